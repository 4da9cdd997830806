"""Figures for a journal. They draw on one set of axes, and change none of matplotlib's settings."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from fastpseudo_kernels.arrays import Floats

from ..inputs.cohort import Cohort
from ..inputs.extras import require
from ..inputs.messages import label_text

# Okabe and Ito's palette. Line styles repeat the distinction, for print in grey.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_STYLES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)))
_MARKERS = "osD^v"


def _text(label: Any) -> str:
    """Text between dollar signs would be set as mathematics."""
    return label_text(label).replace("$", r"\$")


def _look(position: int) -> dict[str, Any]:
    return {"color": _COLOURS[position % len(_COLOURS)], "linestyle": _STYLES[position % len(_STYLES)]}


def _axes(ax: Any, width: float, height: float) -> Any:
    if ax is None:
        ax = require("matplotlib.pyplot", "plot", "A plot").subplots(figsize=(width, height), layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def _legend(ax: Any, handles: Sequence[Any], labels: Sequence[Any], outside: bool = False, **options: Any) -> None:
    position = {"loc": "upper left", "bbox_to_anchor": (1.0, 1.0)} if outside else {}
    legend = ax.legend(
        handles, ["label"] * len(handles), frameon=False, ncols=-(-len(handles) // 20), **position, **options
    )
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set_text(_text(label))  # Given directly, a label that starts with an underscore would be hidden.


def lines(
    ax: Any, table: pd.DataFrame, keys: list[str], steps: bool, names: tuple[Any, str], extra_height: float = 0.0
) -> Any:
    """One curve with its interval for each group. A few times are drawn as points with error bars."""
    groups = list(table.groupby(keys, sort=False, observed=True))
    crowded = len(groups) * len(keys) > 6
    ax = _axes(ax, 9.0 if crowded else 7.0, 4.2 + extra_height)
    handles, few, span = [], table["time"].nunique() < 6, table["time"].max() or 1.0
    for position, (_, group) in enumerate(groups):
        part, look = group.drop_duplicates("time").sort_values("time"), _look(position)
        if "in_band" in part:
            part = part.assign(lower=part["lower"].where(part["in_band"]), upper=part["upper"].where(part["in_band"]))
        time, estimate, lower, upper = (part[name].to_numpy() for name in ("time", "estimate", "lower", "upper"))
        if few:
            time = time + (position - (len(groups) - 1) / 2) * span * min(0.015, 0.08 / len(groups))
            ax.vlines(time, lower, upper, color=look["color"], linewidth=1.3)
            handles += ax.plot(time, estimate, _MARKERS[position % len(_MARKERS)], color=look["color"], markersize=5)
        else:
            shade = {"color": look["color"], "alpha": 0.18 if len(groups) < 4 else 0.1, "linewidth": 0}
            ax.fill_between(time, lower, upper, step="post" if steps else None, **shade)
            handles += ax.plot(time, estimate, drawstyle="steps-post" if steps else "default", linewidth=1.6, **look)
    ax.set_xlim(0, span * (1.12 if few else 1.0))
    ax.set_xlabel(_text(names[0]))
    ax.set_ylabel(_text(names[1]))
    _legend(ax, handles, [" vs ".join(map(label_text, key)) for key, _ in groups], outside=crowded)
    return ax


def arms(ax: Any, table: pd.DataFrame, steps: bool, names: tuple[str, str], at_risk: Cohort | None) -> Any:
    if at_risk is None:
        return lines(ax, table, ["arm"], steps, names)
    ax = lines(ax, table, ["arm"], steps, names, 0.17 * (len(at_risk.arms) + 1))
    numbers_at_risk(ax, at_risk)
    return ax


def contrasts(ax: Any, table: pd.DataFrame, steps: bool, names: tuple[str, str], scale: str) -> Any:
    ax = lines(ax, table, ["arm", "reference"], steps, (names[0], f"{names[1]}: {scale}"))
    ax.axhline(1.0 if scale == "ratio" else 0.0, color="0.4", linewidth=0.8, zorder=1)
    if scale == "ratio":
        ax.set_yscale("log")
    return ax


def numbers_at_risk(ax: Any, cohort: Cohort) -> None:
    """A table of unweighted counts under the ticks of the time axis."""
    ticks = [tick for tick in ax.get_xticks() if 0 <= tick <= ax.get_xlim()[1]]
    ax.set_xticks(ticks)

    def write(text: str, x: float, across: str, shift: float, line: int, **style: Any) -> None:
        where = {
            "xycoords": (across, "axes fraction"),
            "xytext": (shift, -44 - 12 * line),
            "textcoords": "offset points",
        }
        ax.annotate(text, (x, 0), fontsize=8.5, annotation_clip=False, **where, **style)

    indent = -8 - 2.6 * len(f"{len(cohort):,}")
    write("Number at risk", 0, "axes fraction", indent, 0, ha="right", fontweight="bold")
    for position, (label, rows) in enumerate(zip(cohort.arms, cohort.rows, strict=True)):
        write(_text(label), 0, "axes fraction", indent, position + 1, ha="right", color=_look(position)["color"])
        for tick, gone in zip(ticks, np.searchsorted(cohort.time[rows], np.multiply(ticks, 1 - 1e-12)), strict=True):
            write(f"{rows.stop - rows.start - gone:,}", tick, "data", 0, position + 1, ha="center")


def love(ax: Any, table: pd.DataFrame) -> Any:
    table = table.sort_values("smd_before", kind="stable")
    ax = _axes(ax, 6.5, 1.4 + 0.17 * min(max(len(table), 8), 300))
    height, before, after = np.arange(len(table)), table["smd_before"], table["smd_after"]
    ax.hlines(height, np.minimum(before, after), np.maximum(before, after), color="0.85", linewidth=0.8, zorder=1)
    ax.axvline(0.1, color="0.4", linestyle=":", linewidth=1)
    handles = ax.plot(before, height, "o", color=_COLOURS[1], markerfacecolor="white", markersize=5, clip_on=False)
    handles += ax.plot(after, height, "o", color=_COLOURS[0], markersize=4.5, clip_on=False)
    ax.set_yticks(height, [_text(name) for name in table["covariate"]], fontsize=8)
    ax.set_ylim(-0.8, len(table) - 0.2)
    ax.set_xlim(left=0)
    ax.set_xlabel("Largest absolute standardized difference between two arms")
    _legend(ax, handles, ["Before weighting", "After weighting"], loc="lower right")
    return ax


def score_distributions(ax: Any, cohort: Cohort, scores: Floats) -> Any:
    """A strip for each arm's score, holding its histogram in each arm. With two arms, one strip says it all."""
    strips = [1] if len(scores) == 2 else list(range(len(scores)))
    ax = _axes(ax, 7.5, 2.4 + 0.9 * len(strips))
    edges = np.linspace(0, 1, 51)
    for level, strip in enumerate(reversed(strips)):
        shares = np.array(
            [np.histogram(scores[strip, rows], edges)[0] / (rows.stop - rows.start) for rows in cohort.rows]
        )
        base, handles = float(level), []
        for position, heights in enumerate(shares if len(strips) == 1 else base + 0.9 * shares / shares.max()):
            ax.stairs(heights, edges, baseline=base, fill=True, alpha=0.12, color=_look(position)["color"])
            handles.append(ax.stairs(heights, edges, baseline=base, linewidth=1.3, **_look(position)))
    if len(strips) == 1:
        ax.set(xlabel=f"Propensity score for {_text(cohort.arms[1])}", ylabel="Share of the arm's rows")
    else:
        ax.set_yticks(
            np.arange(len(strips)) + 0.4, [f"Score for\n{_text(cohort.arms[strip])}" for strip in reversed(strips)]
        )
        ax.tick_params(axis="y", length=0)
        ax.set_xlabel("Propensity score")
    ax.set_xlim(0, 1)
    ax.set_ylim(bottom=0)
    _legend(ax, handles, cohort.arms, outside=True, title="Arm received")
    return ax
