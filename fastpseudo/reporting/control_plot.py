"""The figure of negative controls: each ratio against its standard error, with the regions of significance."""

from collections.abc import Collection, Hashable
from typing import Any

import numpy as np
from scipy import special

from ..core.messages import capital, label_text
from ..results.controls import Contrast
from ..results.labels import Labels
from . import style
from .style import Canvas

_MOST_NAMED = 5


def draw(
    ax: Canvas, contrast: Contrast, scale: str, level: float, labels: Labels, hidden: Collection[Hashable] = ()
) -> Any:
    """Draw one contrast, without the analyses that are ``hidden``."""
    ratios = contrast.ratios[[name not in hidden for name in contrast.ratios["analysis"]]]
    ax, error, tail = style.axes(ax, 6.5, 4.6), contrast.error, (1 + level) / 2
    se = np.linspace(0, 1.2 * np.max(ratios["se"].to_numpy(), initial=0.05), 200)
    plain, wide = special.ndtri(tail) * se, special.stdtrit(error.degrees, tail) * error.widened(se)
    reach = 1.1 * max(
        np.max(np.abs(ratios["log"].to_numpy()), initial=0), abs(error.mean) + wide[0], plain[-1] / 1.5, 0.4
    )
    for side in (-1, 1):
        edge = side * reach
        inner = np.clip(error.mean + side * wide, -reach, reach)
        shaded = ax.fill_betweenx(se, np.exp(inner), np.exp(edge), color=style.COLOURS[1], alpha=0.2, linewidth=0)
        (dashed,) = ax.plot(np.exp(side * plain), se, color="0.35", linestyle="--", linewidth=1)
    ax.axvline(1, color="0.6", linewidth=0.8)
    controls, others = ratios[ratios["control"]], ratios[~ratios["control"]]
    handles = ax.plot(np.exp(controls["log"]), controls["se"], "o", color=style.COLOURS[0], alpha=0.7, markersize=5)
    names = ["Negative controls"]
    if len(others):
        handles += ax.plot(np.exp(others["log"]), others["se"], "D", color="0.1", markerfacecolor="gold", markersize=7)
        names.append(style.text(label_text(others["analysis"].iloc[0]), 30) if len(others) == 1 else "Other outcomes")
    for row in others.itertuples() if 1 < len(others) <= _MOST_NAMED else ():
        place = np.exp(row.log), row.se
        ax.annotate(style.text(label_text(row.analysis), 24), place, (6, 4), textcoords="offset points", fontsize=8)
    alpha, (arm, base) = f"{1 - level:.2g}", map(labels.arm, contrast.pair)
    ax.set(xscale="log", xlim=np.exp([-reach, reach]), ylim=(0, se[-1]), ylabel="Standard error of the log ratio")
    ax.set_xlabel(style.text(f"{capital(scale)} before calibration, {arm} against {base}", 80))
    style.plain_numbers(ax.xaxis)
    names += [f"Below it, p < {alpha} before calibration", f"p < {alpha} after calibration"]
    style.legend(ax, [*handles, dashed, shaded], names, loc="lower left", bbox_to_anchor=(0, 1), ncols=2)
    return ax
