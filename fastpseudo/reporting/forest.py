"""The forest plot of subgroups."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from ..core.messages import Labels, named
from ..results.subgroups import Key
from . import style
from .numbers import decimals_for, p_text


@dataclass(frozen=True, kw_only=True)
class Rows:
    """The contrasts at one time; each subgroup's rows; those that failed; and each column's test."""

    table: pd.DataFrame
    sizes: Mapping[Key, int]
    failures: Sequence[Key]
    p_values: Mapping[Hashable, float]


def draw(ax: Any, rows: Rows, axis: str, ratio: bool, level: float, labels: Labels) -> Any:
    table, keys = rows.table, [*rows.sizes, *rows.failures]
    pairs = list(dict.fromkeys(zip(table["arm"], table["reference"], strict=True)))
    digits, y, handles = decimals_for(table["se"], 2), 0.0, {}
    lines: list[tuple[float, str, bool]] = []
    points: list[tuple[float, Any]] = []
    notes: list[tuple[float, str]] = []
    for column in dict.fromkeys(key[0] for key in keys):
        lines.append((y, style.text(named(column, labels), 34), True))
        if column in rows.p_values:
            notes.append(
                (y, f"heterogeneity p {'' if rows.p_values[column] < 0.001 else '= '}{p_text(rows.p_values[column])}")
            )
        y += 1 + lines[-1][1].count("\n")
        for key in (key for key in keys if key[0] == column):
            size = f" (n = {rows.sizes[key]:,})" if key in rows.sizes else ""
            name = style.text(named(key[1], labels) + size, 36)
            own = [row for row in table.itertuples() if (row.subgroup, row.value) == key]
            tall = max(len(own), name.count("\n") + 1)
            lines.append((y + (tall - 1) / 2, name, False))
            points += [(y + (tall - len(own)) / 2 + step, row) for step, row in enumerate(own)]
            if not own:
                notes.append((y, "could not be fitted"))
            y += tall + 0.15
        y += 0.4
    ax = style.axes(ax, 6.5, 1.5 + 0.2 * y + 0.2 * len(pairs))
    for height, row in points:
        pair = pairs.index((row.arm, row.reference))
        colour, marker = style.look(pair)["color"], style.MARKERS[pair % len(style.MARKERS)]
        ax.hlines(height, row.lower, row.upper, color=colour, linewidth=1.3)
        handles[pair] = ax.plot(row.estimate, height, marker, color=colour, markersize=4.5)[0]
        notes.append((height, f"{row.estimate:z.{digits}f} ({row.lower:z.{digits}f} to {row.upper:z.{digits}f})"))
    for height, words in notes:
        ax.annotate(
            words,
            (1, height),
            (6, 0),
            xycoords=("axes fraction", "data"),
            textcoords="offset points",
            va="center",
            fontsize=8,
            annotation_clip=False,
        )
    ax.axvline(1.0 if ratio else 0.0, color="0.4", linewidth=0.8, zorder=1)
    if ratio:
        ax.set_xscale("log")
        style.plain_numbers(ax.xaxis)
    ax.set_yticks([line[0] for line in lines], [line[1] for line in lines], fontsize=8.5)
    for tick, (_, _, heading) in zip(ax.get_yticklabels(), lines, strict=True):
        tick.set_fontweight("bold" if heading else "normal")
    ax.set_ylim(y - 0.8, -0.8)
    ax.spines["left"].set_visible(False)
    ax.tick_params(axis="y", length=0)
    if ax.get_xscale() == "linear":
        ax.locator_params(axis="x", nbins=5)
    ax.set_xlabel(style.text(f"{axis}, with {100 * level:g}% intervals", 48))
    names = [" vs ".join(named(arm, labels) for arm in pairs[pair]) for pair in handles]
    style.legend(ax, list(handles.values()), names, loc="lower center", bbox_to_anchor=(0.5, 1))
    return ax
