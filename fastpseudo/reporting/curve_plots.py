"""Curves over time, with their intervals."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from fastpseudo_kernels.runtime.arrays import Floats

from ..core.extras import require
from . import style
from .style import Canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes

FEWEST_FOR_A_LINE = 6
_MARGIN = 0.015


@dataclass(frozen=True, kw_only=True)
class Curve:
    """This is one curve to draw.

    ``table`` has ``time``, ``estimate``, ``lower`` and ``upper``. ``fine`` has the line's own times and values.
    """

    name: str
    table: pd.DataFrame
    look: dict[str, Any]
    fine: tuple[Floats, Floats] | None = None


@dataclass(frozen=True, kw_only=True)
class Frame:
    """These are the axes around some curves.

    ``start`` is the time at which every curve has the value ``first``, if there is such a value.
    """

    time_name: str
    value_name: str
    steps: bool
    start: float
    first: float | None
    percent: bool = False
    ticks: Sequence[float] | None = None


def _refined(values: Floats, fine: tuple[Floats, Floats], frame: Frame) -> Floats:
    """Put a curve's limits on the fine grid of its line.

    The limits keep their distances from the line, which are interpolated between the fit's own times.
    """
    time, estimate = fine
    known, gaps = values[0], values[2:] - values[1]
    if frame.first is not None and known[0] > frame.start:
        known, gaps = np.append(frame.start, known), np.pad(gaps, [(0, 0), (1, 0)])
    inside = (time >= max(known[0], frame.start)) & np.isfinite(estimate)
    time, estimate = time[inside], estimate[inside]
    return np.array([time, estimate, *(estimate + np.interp(time, known, gap) for gap in gaps)])


def _segment(times: list[float], values: list[float], colour: str) -> Any:
    """Make a piece of line that is no line of the axes, whose lines stay those of the arms."""
    from matplotlib.patches import Polygon

    return Polygon(np.column_stack([times, values]), closed=False, edgecolor=colour, linewidth=1.6, zorder=2)


def _line(ax: Any, curve: Curve, frame: Frame, values: Floats, crowded: bool) -> Any:
    values = values if curve.fine is None else _refined(values, curve.fine, frame)
    if frame.first is not None and values[0, 0] > frame.start:
        if curve.fine is not None or values[0, 0] - frame.start <= 2 * np.diff(values[0]).max():
            values = np.column_stack([[frame.start, *[frame.first] * 3], values])
        else:  # The fit says nothing about the way from the start to its first time.
            ax.annotate(
                "",
                values[:2, 0],
                (frame.start, frame.first),
                arrowprops={"arrowstyle": "-", "color": curve.look["color"], "linewidth": 0.5, "linestyle": ":"},
            )
            ax.update_datalim([(frame.start, frame.first)])
    time, estimate, lower, upper = values
    shade = {"color": curve.look["color"], "alpha": 0.1 if crowded else 0.18, "linewidth": 0}
    if frame.steps:  # The last step runs on a little, or it would be hidden in the edge.
        edge = time[-1] + _MARGIN * (time[-1] - frame.start)
        ax.fill_between(np.append(time, edge), *np.pad([lower, upper], [(0, 0), (0, 1)], "edge"), step="post", **shade)
        ax.add_artist(_segment([time[-1], edge], [estimate[-1]] * 2, curve.look["color"]))
    else:
        ax.fill_between(time, lower, upper, **shade)
    return ax.plot(time, estimate, drawstyle="steps-post" if frame.steps else "default", linewidth=1.6, **curve.look)[0]


def lines(ax: Canvas, curves: Sequence[Curve], frame: Frame, extra_height: float = 0.0) -> "Axes":
    """Draw curves with their intervals. A few times are drawn as points with error bars."""
    ax, handles = style.axes(ax, 6.5, 4.0 + extra_height + (0.7 if len(curves) > 4 else 0.0)), []
    times = np.unique(np.concatenate([curve.table["time"] for curve in curves]))
    few, span = len(times) < FEWEST_FOR_A_LINE and curves[0].fine is None, (times[-1] - frame.start) or 1.0
    for position, curve in enumerate(curves):
        table = curve.table.drop_duplicates("time").sort_values("time")
        values = table[["time", "estimate", "lower", "upper"]].to_numpy(float, copy=True).T
        if "band_start" in table:
            values[2:, ~table["time"].between(table["band_start"], table["band_stop"]).to_numpy()] = np.nan
        if few or len(table) < 2:
            time = values[0] + (position - (len(curves) - 1) / 2) * span * min(0.015, 0.08 / len(curves))
            ax.vlines(time, values[2], values[3], color=curve.look["color"], linewidth=1.3)
            marker = style.MARKERS[position % len(style.MARKERS)]
            handles += ax.plot(time, values[1], marker, color=curve.look["color"], markersize=5)
        else:
            handles.append(_line(ax, curve, frame, values, len(curves) > 3))
    ax.set_xlim(frame.start, frame.start + span * (1.12 if few else 1 + _MARGIN * frame.steps))
    if frame.ticks is not None:
        ax.set_xticks(frame.ticks)
        if not few and len(frame.ticks) > 1:
            ax.set_xlim(right=max(frame.ticks) + _MARGIN * frame.steps * (max(frame.ticks) - frame.start))
    if frame.percent:
        ax.yaxis.set_major_formatter(lambda share, _: f"{round(100 * share, 9):zg}%")
    ax.set_xlabel(style.text(frame.time_name))
    ax.set_ylabel(style.text(frame.value_name, 42))
    style.legend(ax, handles, [curve.name for curve in curves])
    return ax


def arms(
    ax: Any, curves: Sequence[Curve], frame: Frame, table: tuple[str, Callable[[Floats], list[list[str]]]] | None
) -> Any:
    """Draw the arms' curves. ``table`` is the title of the numbers at risk, and what gives them."""
    if table is None:
        return lines(ax, curves, frame)
    require("matplotlib", "plot", "A plot")
    from . import at_risk

    names = [curve.name for curve in curves]
    ax = lines(ax, curves, frame, at_risk.height(names))
    at_risk.AtRisk(ax, table[0], names, [curve.look["color"] for curve in curves], table[1])
    return ax


def contrasts(ax: Canvas, curves: Sequence[Curve], frame: Frame, ratio: bool) -> Any:
    ax = lines(ax, curves, frame)
    ax.axhline(1.0 if ratio else 0.0, color="0.4", linewidth=0.8, zorder=1)
    if ratio:
        ax.set_yscale("log")
        style.plain_numbers(ax.yaxis)
    return ax
