"""A report as one HTML file that loads nothing."""

import re
import warnings
from contextlib import ExitStack
from importlib.resources import files

from ..core.extras import require
from .document import Document, Picture
from .style import lacks_glyphs


def _svg(picture: Picture) -> str:
    """Render a figure for a page. matplotlib has escaped its texts.

    Inside HTML it needs no prologue and no namespaces.
    """
    with ExitStack() as stack:
        if lacks_glyphs(picture.figure):  # That is no fault here, where the reader's browser chooses the fonts.
            stack.enter_context(warnings.catch_warnings())
            warnings.filterwarnings("ignore", "Glyph .* missing")
        svg = picture.rendered("svg").decode()
    svg = re.sub(r"<metadata>.*?</metadata>|<!--.*?-->", "", svg[svg.index("<svg") :], flags=re.DOTALL)
    opening, _, rest = svg.partition(">")
    opening = re.sub(r' (xmlns[:\w]*|height)="[^"]*"', "", opening)
    return opening + ">" + re.sub(r'<g id="[\w.]+_\d+"', "<g", rest)


def render(document: Document) -> bytes:
    jinja = require("jinja2", "report", "An HTML report")
    environment = jinja.Environment(
        autoescape=True, trim_blocks=True, lstrip_blocks=True, undefined=jinja.StrictUndefined
    )
    template = environment.from_string((files(__package__) / "page.html").read_text(encoding="utf-8"))
    return str(template.render(document=document, svg=_svg, kind=lambda block: type(block).__name__)).encode(
        "utf-8", "replace"
    )
