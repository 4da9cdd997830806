"""What all figures share. They draw on one set of axes, and leave matplotlib's settings as they were."""

import io
import os
import textwrap
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any, Union

from ..core.errors import InputError
from ..core.extras import require
from ..core.messages import label_text
from ..core.writing import write_whole

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Okabe and Ito's palette. Line styles and markers repeat the distinction, for print in grey.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#000000", "#56B4E9")
_STYLES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 2)))
_LOCK = threading.RLock()
_THE_HOSTS = ("backend", "backend_fallback", "interactive", "toolbar")
MARKERS = "osD^vP"


def text(label: Any, width: int = 60) -> str:
    """Wrap a label in lines of about ``width`` Latin letters. Text between dollar signs would be set as mathematics."""
    words = label_text(label)
    wide = sum(character >= "\u2e80" for character in words) / max(len(words), 1)
    return ("\n".join(textwrap.wrap(words, max(int(width / (1 + wide)), 4))) or words).replace("$", r"\$")


def look(position: int) -> dict[str, Any]:
    return {"color": COLOURS[position % len(COLOURS)], "linestyle": _STYLES[position % len(_STYLES)]}


class Detached:
    """This stands in for axes, and asks for a new figure that pyplot does not know about."""


Canvas = Union["Axes", Detached, None]
"""Where to draw. None makes a new figure through pyplot."""


def axes(ax: Canvas, width: float, height: float) -> Any:
    options = {"figsize": (width, height), "layout": "constrained"}
    if ax is None:
        ax = require("matplotlib.pyplot", "plot", "A plot").subplots(**options)[1]
    elif isinstance(ax, Detached):
        ax = require("matplotlib.figure", "plot", "A plot").Figure(**options).subplots()
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def legend(ax: Any, handles: Sequence[Any], names: Sequence[Any], **options: Any) -> None:
    """Put a legend inside the axes if it is small, and otherwise above them."""
    longest, size = max(len(label_text(name)) for name in names), ax.get_position().width * ax.figure.get_figwidth()
    if "loc" not in options and (len(names) > 4 or longest > 24):
        columns = max(int(13 * size / (min(longest, 40) + 8)), 1)
        options |= {"loc": "lower left", "bbox_to_anchor": (0.0, 1.0), "ncols": min(columns, len(names))}
    made = ax.legend(handles, ["label"] * len(handles), frameon=False, fontsize="small", handlelength=2.6, **options)
    for entry, name in zip(made.get_texts(), names, strict=True):
        entry.set_text(text(name, 40))  # Given directly, a label that starts with an underscore would be hidden.


def plain_numbers(axis: Any) -> None:
    """Label a logarithmic axis with 0.5 and 2 in place of powers of ten."""
    from matplotlib import ticker

    low, high = axis.get_view_interval()
    axis.set_major_locator(
        ticker.MaxNLocator(6) if high < 4 * low else ticker.LogLocator(subs=(1, 2, 5) if high < 100 * low else (1,))
    )
    axis.set_major_formatter(ticker.FormatStrFormatter("%g"))
    axis.set_minor_locator(ticker.NullLocator())


@cache
def _font_with(character: str) -> str | None:
    """Return an installed font that has a character, or None if the default has it or none does."""
    from matplotlib import font_manager

    def has(path: Any) -> bool:
        try:
            return bool(font_manager.get_font(path).get_char_index(ord(character)))
        except (OSError, RuntimeError):
            return False

    if has(font_manager.findfont(font_manager.FontProperties())):
        return None
    fonts = [font for font in font_manager.fontManager.ttflist if "Last" not in font.name]
    return next(
        (font.name for font in sorted(fonts, key=lambda font: ("Sans" not in font.name, font.name)) if has(font.fname)),
        None,
    )


def lacks_glyphs(figure: Any) -> bool:
    """Say whether some character is in no installed font."""
    from matplotlib import font_manager
    from matplotlib.text import Text

    default = font_manager.get_font(font_manager.findfont(font_manager.FontProperties()))
    foreign = {
        character for artist in figure.findobj(Text) for character in artist.get_text() if not character.isascii()
    }
    return any(_font_with(character) is None and not default.get_char_index(ord(character)) for character in foreign)


def with_fonts(artists: Sequence[Any]) -> None:
    """Let texts fall back on fonts that have their scripts, and be read as `text` wrote them whatever the settings."""
    for artist in artists:
        artist.set(usetex=False, parse_math=True)
        fonts = {_font_with(character) for character in artist.get_text() if not character.isascii()}
        if others := sorted(font for font in fonts if font is not None and font not in artist.get_fontfamily()):
            artist.set_fontfamily([*artist.get_fontfamily(), *others])


def finished(ax: "Axes", save: str | os.PathLike[str] | None = None) -> "Axes":
    from matplotlib.text import Text

    with_fonts(ax.findobj(Text))
    if save is not None:
        figure = ax.figure.figure
        if Path(save).suffix.lower().lstrip(".") not in figure.canvas.get_supported_filetypes():
            raise InputError(f"A figure needs a file name that ends in .png, .pdf or .svg, not {str(save)!r}.")
        write_whole(Path(save).expanduser(), rendered(figure, Path(save).suffix.lower().lstrip(".")))
    return ax


@contextmanager
def our_settings(everything: bool = False) -> Iterator[None]:
    """Use our settings of matplotlib for a while.

    Text stays text in a vector file, so that a journal can edit it. ``everything`` else may take its default too.

    matplotlib's settings belong to the process, so only one of our threads at a time may be inside.
    """
    import matplotlib

    defaults: dict[Any, Any] = (
        {name: value for name, value in matplotlib.rcParamsDefault.items() if name not in _THE_HOSTS}
        if everything
        else {}
    )
    ours: dict[Any, Any] = {"svg.fonttype": "none", "pdf.fonttype": 42, "ps.fonttype": 42, "svg.hashsalt": "fastpseudo"}
    with _LOCK, matplotlib.rc_context(defaults | ours):
        yield


def rendered(figure: Any, form: str, dpi: int = 300, **options: Any) -> bytes:
    with our_settings():
        figure.savefig(content := io.BytesIO(), format=form, dpi=dpi, bbox_inches="tight", **options)
    return content.getvalue()
