"""The manual's drawings of time, which no example makes."""

from collections.abc import Callable
from typing import Any

from matplotlib.figure import Figure

BLUE, ORANGE, GREY = "#0072B2", "#D55E00", "0.55"


def _axes(rows: list[str], right: float, unit: str, left: float = 0) -> Any:
    ax = Figure(figsize=(7.5, 1.1 + 0.48 * len(rows)), layout="constrained").subplots()
    ax.set(xlim=(left, right), ylim=(len(rows) - 0.4, -0.9), xlabel=unit)
    ax.set_yticks(range(len(rows)), rows)
    ax.tick_params(axis="y", length=0)
    ax.spines[["top", "right", "left"]].set_visible(False)
    return ax


def _span(ax: Any, row: int, start: float, stop: float, colour: str, words: str = "") -> None:
    ax.plot([start, stop], [row, row], color=colour, linewidth=5, solid_capstyle="butt")
    ax.text((start + stop) / 2, row - 0.17, words, ha="center", fontsize=8, color=colour)


def grace_period() -> Figure:
    rows = ["Starts in time: treated arm", "Starts too late: untreated arm", "Never starts: untreated arm"]
    ax = _axes([*rows, "Dies waiting: a part in each arm"], 18, "Months from diagnosis")
    ax.axvspan(0, 6, color="0.93")
    ax.text(3, -0.62, "Grace period", ha="center", fontsize=9)
    for row, (start, stop) in enumerate([(4, 17), (9, 15), (13, 13), (2.5, 2.5)]):
        _span(ax, row, 0, start, GREY, "waiting" if row == 0 else "")
        _span(ax, row, start, stop, BLUE, "on treatment" if row == 0 else "")
    ax.plot([15, 2.5], [1, 3], "x", color="black", markersize=9, markeredgewidth=2)
    return ax.figure


def sequential_trials() -> Figure:
    rows = ["One patient", *(f"Trial of period {period}: untreated arm" for period in range(3))]
    ax = _axes([*rows, "Trial of period 3: treated arm"], 8.2, "Period")
    _span(ax, 0, 0, 3, GREY, "eligible and untreated")
    _span(ax, 0, 3, 8, BLUE, "treated")
    for period in range(3):
        _span(ax, period + 1, period, 3, GREY)
        ax.plot([3, 8], [period + 1] * 2, color=GREY, linestyle=":")
    ax.text(5.5, 0.83, "intention to treat goes on; per protocol censors", ha="center", fontsize=8, color="0.3")
    _span(ax, 4, 3, 8, BLUE)
    ax.plot(range(4), range(1, 5), "o", color="black", clip_on=False)
    ax.text(2.85, 4.07, "time 0 of a trial", ha="right", fontsize=8)
    return ax.figure


def washout() -> Figure:
    rows = [
        "Observation",
        "washout=365",
        "A covariate, within=180",
        "Treatment, gap=30",
        'follow="treatment"',
        'follow="all"',
    ]
    ax = _axes(rows, 420, "Days from the first dispensing", -480)
    ax.axvline(0, color="black", linewidth=0.8)
    ax.text(0, -0.62, " Time 0", fontsize=9)
    _span(ax, 0, -460, 400, GREY)
    _span(ax, 1, -365, 0, ORANGE, "observed, and no dispensing")
    _span(ax, 2, -180, 0, ORANGE, "day 0 included")
    _span(ax, 3, 0, 180, BLUE, "two supplies")
    _span(ax, 3, 180, 210, "#8FC3E3", "gap")
    ax.plot([0, 90], [3, 3], "o", color="black", markersize=5)
    _span(ax, 4, 0, 210, "0.25", "outcomes, from day 1")
    _span(ax, 5, 0, 400, "0.25")
    return ax.figure


DIAGRAMS: dict[str, Callable[[], Figure]] = {
    f"{draw.__name__}.png": draw for draw in (grace_period, sequential_trials, washout)
}
