"""Run the manual's examples, and renew their figures and what they print: ``python -m bench.manual.examples``."""

import argparse
import contextlib
import io
import re
import tempfile
import warnings
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
from PIL import Image

from ..markdown import DOCS
from .diagrams import DIAGRAMS

EXAMPLE = re.compile(r"```python\n(.*?)```\n(?:\n```text\n(.*?)```)?", re.DOTALL)
FIGURE = re.compile(r"\]\(figures/([^)]*)\)")
_WIDTH = 1000


def _with_outputs(text: str) -> str:
    names: dict[str, Any] = {}

    def run(example: re.Match[str]) -> str:
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(example[1], names)
        if example[2] is None or example[2].split() == printed.getvalue().split():
            return example[0]
        lines = "".join(f"{line.rstrip()}\n" for line in printed.getvalue().splitlines())
        return f"```python\n{example[1]}```\n\n```text\n{lines}```"

    return EXAMPLE.sub(run, text)


def renew(page: Path) -> None:
    text = page.read_text(encoding="utf-8")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        page.write_text(_with_outputs(text), encoding="utf-8")
        for name in FIGURE.findall(text):
            if name in DIAGRAMS:
                DIAGRAMS[name]().savefig(name, dpi=200)
            with Image.open(name) as image:
                image.thumbnail((_WIDTH, _WIDTH), Image.Resampling.LANCZOS)
                image.convert("RGB").quantize(128).save(DOCS / "figures" / name, optimize=True)
    plt.close("all")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pages", nargs="*", help="such as tutorial.md (default: all that have a figure)")
    with_figures = [page.name for page in DOCS.glob("*.md") if FIGURE.search(page.read_text(encoding="utf-8"))]
    plt.switch_backend("agg")
    warnings.simplefilter("ignore")
    for name in parser.parse_args().pages or with_figures:
        renew(DOCS / name)
