"""The flow of rows from the table to the arms."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from ..results.masking import count_text
from . import style
from .style import Canvas


def draw(ax: Canvas, table: pd.DataFrame, arms: Mapping[str, float], noun: str) -> Any:
    """Draw the flow diagram. ``table`` is that of `Effects.flow`. The vertical unit is a line of text."""
    width = max(int(78 / len(arms)), 9) if len(arms) <= 6 else 70
    unit = "" if noun == "patients" else f" {noun}"
    boxes = [f"{style.text(name, width)}\n{count_text(count)}{unit}" for name, count in arms.items()]
    if len(arms) > 6:
        boxes = ["\n".join(f"{style.text(name, width)}: {count_text(count)}{unit}" for name, count in arms.items())]
    reasons = [style.text(f"{count_text(excluded)} {why}", 30) for why, _, excluded in table.itertuples(index=False)]
    tall = max([6, *(words.count("\n") + 4 for words in reasons[1:])])
    bottom = tall * (len(table) - 1) + 5
    depth = bottom + max(box.count("\n") for box in boxes) + 2
    ax = style.axes(ax, 6.5, 0.3 + 0.17 * depth)
    ax.set(xlim=(0, 1), ylim=(depth, -0.6))
    ax.set_axis_off()

    def box(x: float, y: float, words: str, ha: str = "center", va: str = "top") -> None:
        ax.text(
            x,
            y,
            words,
            ha=ha,
            va=va,
            fontsize=9,
            bbox={"boxstyle": "square,pad=0.45", "facecolor": "white", "edgecolor": "0.3"},
        )

    def arrow(start: tuple[float, float], end: tuple[float, float]) -> None:
        ax.annotate(
            "",
            end,
            start,
            arrowprops={"arrowstyle": "-|>", "color": "0.3", "shrinkA": 0, "shrinkB": 4, "linewidth": 0.9},
            zorder=1,
        )

    for step, (left, reason) in enumerate(zip(table["rows"], reasons, strict=True)):
        name = "Analysed" if step == len(table) - 1 else "Remaining" if step else "Patients in the data"
        box(0.5, top := tall * step, f"{name}\n{count_text(left)}")
        if step:
            middle = top - tall / 2 + 0.8
            arrow((0.5, top - tall + 1), (0.5, top))
            arrow((0.5, middle), (0.62, middle))
            box(0.62, middle, reason, "left", "center")
    centres = [(position + 0.5) / len(boxes) for position in range(len(boxes))]
    ax.plot(
        [0.5, 0.5, centres[0], centres[-1]], [bottom - 4, *[bottom - 1.8] * 3], color="0.3", linewidth=0.9, zorder=1
    )
    for x, words in zip(centres, boxes, strict=True):
        arrow((x, bottom - 1.8), (x, bottom))
        box(x, bottom, words)
    return ax
