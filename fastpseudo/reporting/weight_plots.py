"""Figures of balance and overlap."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from fastpseudo_kernels.runtime.arrays import Floats

from . import style
from .style import Canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes

EDGES = np.linspace(0, 1, 51)
_NAMED = 5


def love(ax: Canvas, table: pd.DataFrame) -> Any:
    table = table.sort_values("smd_before", kind="stable")
    names = [style.text(name, 46) for name in table["covariate"]]
    lines = np.array([name.count("\n") + 1 for name in names])
    ax = style.axes(ax, 6.5, 1.4 + 0.17 * min(max(lines.sum(), 8), 300))
    height, before, after = np.cumsum(lines) - (lines + 1) / 2, table["smd_before"], table["smd_after"]
    ax.hlines(height, np.minimum(before, after), np.maximum(before, after), color="0.85", linewidth=0.8, zorder=1)
    ax.axvline(0.1, color="0.4", linestyle=":", linewidth=1)
    handles = ax.plot(before, height, "o", color=style.COLOURS[1], markerfacecolor="white", markersize=5, clip_on=False)
    handles += ax.plot(after, height, "o", color=style.COLOURS[0], markersize=4.5, clip_on=False)
    ax.set_yticks(height, names, fontsize=8)
    ax.set_ylim(-0.8, lines.sum() - 0.2)
    ax.set_xlim(left=0)
    ax.set_xlabel("Largest absolute standardized difference")
    style.legend(
        ax, handles, ["Before weighting", "After weighting"], loc="lower right", bbox_to_anchor=(1, 1), ncols=2
    )
    return ax


def before_against_after(ax: Canvas, table: pd.DataFrame) -> Any:
    """Draw a dot for each covariate and code, and name the worst few."""
    table = table[np.isfinite(table["smd_before"]) & np.isfinite(table["smd_after"])]
    ax, before, after = style.axes(ax, 5.5, 5.2), table["smd_before"], table["smd_after"]
    top = 1.08 * max(before.max(), after.max(), 0.12)
    ax.plot([0, top], [0, top], color="0.75", linewidth=0.8)
    ax.axhline(0.1, color="0.4", linestyle=":", linewidth=1)
    dots = {"markersize": 3.5, "markeredgewidth": 0, "alpha": 0.5, "rasterized": len(table) > 2000, "clip_on": False}
    ax.plot(before, after, "o", color=style.COLOURS[0], **dots)
    worst, right = table.loc[np.maximum(before, after).nlargest(_NAMED).index], top
    line = {"arrowstyle": "-", "color": "0.6", "linewidth": 0.6, "relpos": (0.5, 0)}
    for row in worst.sort_values("smd_before", ascending=False).itertuples():
        right = min(row.smd_before, right - 0.035 * top)  # The names stand upright, side by side.
        name, place = style.text(row.covariate, 60), (right, row.smd_after + 0.05 * top)
        ax.annotate(
            name,
            (row.smd_before, row.smd_after),
            place,
            rotation=90,
            ha="center",
            va="bottom",
            fontsize=8,
            arrowprops=line,
        )
    ax.set(xlim=(0, top), ylim=(0, top))
    ax.set(xlabel="Absolute standardized difference before weighting", ylabel="After weighting")
    return ax


def mirrored(ax: Canvas, names: Sequence[str], before: Floats, after: Floats) -> "Axes":
    """Draw the later arm's histogram above the axis and the earlier arm's below. Each is of shape (arms, bins)."""
    from matplotlib.ticker import FuncFormatter

    ax, handles, entries = style.axes(ax, 6.5, 4.2), [], []
    for arm, sign in ((1, 1), (0, -1)):
        colour = style.look(arm)["color"]
        handles.append(ax.stairs(sign * before[arm], EDGES, linewidth=1.3, **style.look(arm)))
        handles.append(ax.stairs(sign * after[arm], EDGES, fill=True, alpha=0.25 if arm else 0.5, color=colour))
        entries += [f"{names[arm]}, before weighting", f"{names[arm]}, after weighting"]
    ax.axhline(0, color="0.2", linewidth=0.8)
    ax.yaxis.set_major_formatter(FuncFormatter(lambda share, _: f"{100 * abs(share):g}%"))
    ax.set(xlim=(0, 1), xlabel=style.text(f"Propensity score for {names[1]}"), ylabel="Share of the arm")
    style.legend(ax, handles, entries, loc="lower left", bbox_to_anchor=(0, 1), ncols=2)
    return ax


def strips(ax: Canvas, names: Sequence[str], shares: Floats) -> "Axes":
    """Draw a strip for each arm's score, holding its histogram in each arm. With two arms, one strip says it all.

    ``shares`` has shape (scores, arms, bins).
    """
    shown = [1] if len(names) == 2 else list(range(len(names)))
    ax = style.axes(ax, 6.5, 2.8 + 0.8 * len(shown))
    for level, strip in enumerate(reversed(shown)):
        base, handles = float(level), []
        for arm, heights in enumerate(
            shares[strip] if len(shown) == 1 else base + 0.9 * shares[strip] / shares[strip].max()
        ):
            ax.stairs(heights, EDGES, baseline=base, fill=True, alpha=0.12, color=style.look(arm)["color"])
            handles.append(ax.stairs(heights, EDGES, baseline=base, linewidth=1.3, **style.look(arm)))
    if len(shown) == 1:
        ax.set(xlabel=style.text(f"Propensity score for {names[1]}"), ylabel="Share of the arm")
    else:
        ax.set_yticks(
            np.arange(len(shown)) + 0.4,
            [style.text(f"Score for {names[strip]}", 24) for strip in reversed(shown)],
            fontsize=8,
        )
        ax.tick_params(axis="y", length=0)
        ax.set_xlabel("Propensity score")
    ax.set_xlim(0, 1)
    ax.set_ylim(bottom=0)
    columns = min(len(names), 3 if max(map(len, names)) < 20 else 2)
    style.legend(ax, handles, names, title="Arm received", loc="lower center", bbox_to_anchor=(0.45, 1), ncols=columns)
    return ax
