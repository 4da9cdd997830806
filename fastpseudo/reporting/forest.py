"""Drawing a forest plot, with its numbers in a column beside it."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ..results.journal import interval_texts
from ..results.masking import HIDDEN
from . import style
from .numbers import p_text


@dataclass(frozen=True)
class Entry:
    """This is one row of a forest plot.

    ``table`` has a ``pair``, an ``estimate`` and its limits in each row. Without one, ``instead`` is shown.
    """

    name: str
    table: pd.DataFrame | None
    instead: str = "could not be fitted"

    def withheld(self) -> "Entry":
        return Entry(self.name, None, f"{HIDDEN} withheld")


@dataclass(frozen=True)
class Cluster:
    """The entries under one heading, which may be empty, and the test that they are equal."""

    heading: str
    entries: list[Entry] = field(default_factory=list)
    p_value: float | None = None


@dataclass(frozen=True)
class Forest:
    """This is a forest plot to draw. ``digits`` is the fewest decimals to print."""

    clusters: Sequence[Cluster]
    axis: str
    column: str
    ratio: bool
    digits: int

    def _laid_out(
        self,
    ) -> tuple[float, list[tuple[float, str, bool]], list[tuple[float, Any]], list[tuple[float, str]]]:
        """Return the height in lines; and the labels, the points and the notes, each with its own height."""
        y, lines, points, notes = 0.0, [], [], []
        for cluster in self.clusters:
            if cluster.heading:
                lines.append((y + (heading := style.text(cluster.heading, 30)).count("\n") / 2, heading, True))
                if cluster.p_value is not None:
                    equals = "" if cluster.p_value < 0.001 else "= "
                    notes.append((y, f"P {equals}{p_text(cluster.p_value)} for interaction"))
                y += 1 + heading.count("\n")
            for entry in cluster.entries:
                name = style.text(entry.name.replace("(n = ", "(n\0=\0"), 32).replace("\0", " ")
                rows = [] if entry.table is None else list(entry.table.itertuples())
                tall = max(len(rows), name.count("\n") + 1)
                lines.append((y + (tall - 1) / 2, name, False))
                points += [(y + (tall - len(rows)) / 2 + step, row) for step, row in enumerate(rows)]
                notes += [] if rows else [(y + (tall - 1) / 2, entry.instead)]
                y += tall + 0.15
            y += 0.4
        return y, lines, points, notes

    def draw(self, ax: Any) -> Any:
        height, lines, points, notes = self._laid_out()
        pairs, handles = list(dict.fromkeys(row.pair for _, row in points)), dict[Hashable, Any]()
        ax = style.axes(ax, 6.5, 1.3 + 0.2 * height + 0.2 * len(pairs))
        table = pd.DataFrame([row for _, row in points], columns=None if points else ["estimate", "lower", "upper"])
        for (y, row), cell in zip(points, interval_texts(table, self.digits), strict=True):
            notes.append((y, cell))
            if np.isfinite(row.upper):
                colour, marker = style.look(at := pairs.index(row.pair))["color"], "soD^vP"[at % 6]
                ax.hlines(y, row.lower, row.upper, color=colour, linewidth=1.3)
                handles[row.pair] = ax.plot(row.estimate, y, marker, color=colour, markersize=4.5)[0]
        beside = {"xycoords": ("axes fraction", "data"), "textcoords": "offset points", "annotation_clip": False}
        for y, words in notes:
            ax.annotate(words, (1, y), (6, 0), va="center", fontsize=8, **beside)
        ax.annotate(
            style.text(self.column, 24), (1, -0.7), (6, 0), fontsize=8, fontweight="bold", va="bottom", **beside
        )
        ax.axvline(1.0 if self.ratio else 0.0, color="0.4", linewidth=0.8, zorder=1)
        if self.ratio:
            ax.set_xscale("log")
            style.plain_numbers(ax.xaxis)
        else:
            ax.locator_params(axis="x", nbins=5)
        ax.set_yticks([line[0] for line in lines], [line[1] for line in lines], fontsize=8.5)
        for tick, (_, _, heading) in zip(ax.get_yticklabels(), lines, strict=True):
            tick.set_fontweight("bold" if heading else "normal")
        ax.set_ylim(height - 0.8, -0.8)
        ax.spines["left"].set_visible(False)
        ax.tick_params(axis="y", length=0)
        ax.set_xlabel(style.text(self.axis, 44))
        if handles:
            style.legend(ax, list(handles.values()), list(handles), loc="lower center", bbox_to_anchor=(0.5, 1))
        return ax
