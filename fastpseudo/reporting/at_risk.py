"""The table of numbers at risk under a time axis. It needs matplotlib, and so is imported late."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist

from fastpseudo_kernels.runtime.arrays import Floats

from .style import text, with_fonts

_LINE = 12.0  # Points.
_FIRST = 44.0
_SHORT = 14
_SIZE, _SMALLEST = 8.5, 6.0
_DIGIT = 0.64
"""The width of a digit, as a share of the size of its font."""


def _name_lines(names: Sequence[str], beside: bool) -> list[int]:
    """Return the lines that each name takes above its numbers."""
    return [0 if beside else text(name).count("\n") + 1 for name in names]


def height(names: Sequence[str]) -> float:
    """Return the table's height in inches."""
    return (1 + len(names) + sum(_name_lines(names, max(map(len, names)) <= _SHORT))) * _LINE / 72


class AtRisk(Artist):
    """This is the table of numbers at risk.

    It writes its numbers again whenever the ticks or the limits change. ``cells`` gives them, (arms, ticks).
    """

    def __init__(
        self,
        ax: Any,
        title: str,
        names: Sequence[str],
        colours: Sequence[Any],
        cells: Callable[[Floats], list[list[str]]],
    ) -> None:
        super().__init__()
        self._ax, self._title, self._names, self._colours, self._cells = ax, title, names, colours, cells
        # Without a layout engine nothing makes room at the side, so the names then go above their numbers.
        managed = ax.figure.figure.get_layout_engine() is not None
        self._above = _name_lines(names, managed and max(map(len, names)) <= _SHORT)
        self._texts: list[Any] = []
        self._ticks: list[float] | None = None
        self._room = 0.0
        if not managed:
            box = ax.get_position()
            room = (1.5 + len(names) + sum(self._above)) * _LINE / ax.figure.bbox.height * ax.figure.dpi / 72
            room = min(room, 0.6 * box.height)
            ax.set_position([box.x0, box.y0 + room, box.width, box.height - room])
        self.set(zorder=-np.inf, in_layout=False)
        ax.add_artist(self)
        ax.callbacks.connect("xlim_changed", self._refresh)
        self._refresh()

    def _write(self, words: str, x: float, across: str, shift: float, line: float, **style: Any) -> None:
        where = {
            "xycoords": (across, "axes fraction"),
            "xytext": (shift, -_FIRST - _LINE * line),
            "textcoords": "offset points",
        }
        self._texts.append(
            self._ax.annotate(words, (x, 0), annotation_clip=False, **where, **{"fontsize": _SIZE} | style)
        )

    def _refresh(self, *_: Any) -> bool:
        low, high = sorted(self._ax.get_xlim())
        ticks = [tick for tick in self._ax.get_xticks() if low - 1e-9 * high <= tick <= high * (1 + 1e-9)]
        room = self._ax.bbox.width * 72 / self._ax.figure.dpi * min(np.diff(ticks), default=np.inf) / (high - low)
        if ticks == self._ticks and np.isclose(room, self._room, rtol=0.02):
            return False
        for old in self._texts:
            old.set_visible(False)
            if old in self._ax.texts:
                old.remove()
        self._ticks, self._texts, cells, line = ticks, [], self._cells(np.array(ticks, float)), 0
        self._room, widest = room, _DIGIT * (1 + max((len(cell) for row in cells for cell in row), default=0))
        every = max(math.ceil(_SMALLEST * widest / room), 1)  # Long numbers get smaller, and then fewer.
        size = min(_SIZE, every * room / widest)
        indent = -8 - 2.7 * max((len(row[0]) for row in cells if row), default=0)
        self._write(self._title, 0, "axes fraction", indent + 8, 0, fontweight="bold")
        for name, colour, above, row in zip(self._names, self._colours, self._above, cells, strict=True):
            line += above + 1
            if above:
                self._write(text(name), 0, "axes fraction", indent + 8, line - 1, color=colour)
            else:
                self._write(text(name), 0, "axes fraction", indent, line, ha="right", color=colour)
            for tick, cell in zip(ticks[::every], row[::every], strict=True):
                self._write(cell, tick, "data", 0, line, ha="center", fontsize=size)
        with_fonts(self._texts)
        return True

    def draw(self, renderer: Any) -> None:
        if self._refresh():  # The axes have already listed what they will draw.
            for new in self._texts:
                new.draw(renderer)
