"""The flow of rows from the table to the arms."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from . import style


def draw(ax: Any, table: pd.DataFrame, arms: Mapping[str, int]) -> Any:
    """``table`` is that of `Effects.flow`. The vertical unit is a line of text."""
    width = max(int(78 / len(arms)), 9) if len(arms) <= 6 else 70
    boxes = [f"{style.text(name, width)}\n{count:,}" for name, count in arms.items()]
    if len(arms) > 6:
        boxes = ["\n".join(f"{style.text(name, width)}: {count:,}" for name, count in arms.items())]
    bottom = 6 * (len(table) - 1) + 5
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

    for step, (why, left, excluded) in enumerate(table.itertuples(index=False)):
        box(
            0.5,
            6 * step,
            f"{'In the table' if step == 0 else 'Analysed' if step == len(table) - 1 else 'Left'}\n{left:,}",
        )
        if step:
            arrow((0.5, 6 * step - 5), (0.5, 6 * step))
            arrow((0.5, 6 * step - 2.2), (0.62, 6 * step - 2.2))
            box(0.62, 6 * step - 2.2, style.text(f"{excluded:,} {why}", 30), "left", "center")
    centres = [(position + 0.5) / len(boxes) for position in range(len(boxes))]
    ax.plot(
        [0.5, 0.5, centres[0], centres[-1]], [bottom - 4, *[bottom - 1.8] * 3], color="0.3", linewidth=0.9, zorder=1
    )
    for x, words in zip(centres, boxes, strict=True):
        arrow((x, bottom - 1.8), (x, bottom))
        box(x, bottom, words)
    return ax
