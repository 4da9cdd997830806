"""Figures of treatment and events over time."""

from typing import Any

import numpy as np

from ..results.labels import Labels
from ..results.masking import Masking
from ..results.over_time import adherence_table, starts_by_arm, state_curves
from ..results.record import Record
from . import style, wording
from .terms import capital

_POINTS = 600
_GAP = 1.3
"""From the foot of one arm's panel to that of the next."""


def _starts(record: Record, ax: Any, labels: Labels) -> Any:
    assert record.plan.grace is not None
    length, handles, names = record.plan.grace.length, [], []
    for arm, times in enumerate(starts_by_arm(record)):
        if arm != record.cohort.origin.untreated:
            steps = np.unique([0.0, *times[:: len(times) // _POINTS + 1], times[-1], length])
            shares = 100 * times.searchsorted(steps, "right") / len(times)
            handles += ax.plot(steps, shares, drawstyle="steps-post", linewidth=1.6, **style.look(arm))
            names.append(labels.arm(record.cohort.arms[arm]))
    time = wording.axis_names(record.cohort, record.plan, labels)[0]
    ax.set(xlim=(0, length), ylim=(0, 102), xlabel=style.text(time), ylabel="Started, % of the arm's starters")
    style.legend(ax, handles, names)
    return ax


def adherence(record: Record, ax: Any, labels: Labels) -> Any:
    table, ax = adherence_table(record, Masking()), style.axes(ax, 6.5, 4.0)
    if record.plan.grace is not None:
        return _starts(record, ax, labels)
    handles, names = [], []
    for arm, (label, own) in enumerate(table.groupby("arm", sort=False, observed=True)):
        own, colour = own[own["period"] <= max(record.horizon, 1)], style.look(arm)["color"]
        for column, line, words in (("at_risk", "-", "still followed"), ("effective_size", ":", "effective size")):
            handles += ax.plot(
                own["period"], own[column], line, color=colour, linewidth=1.6, marker="." * (len(own) < 3)
            )
            names.append(f"{labels.arm(label)}, {words}")
    ax.set(xlabel="Period of follow-up", ylabel=capital(record.noun))
    ax.set_ylim(bottom=0)
    ax.locator_params(axis="x", integer=True)
    style.legend(ax, handles, names)
    return ax


def states(record: Record, ax: Any, labels: Labels) -> Any:
    """A panel for each arm, the first on top, with the terminal states at the top of each."""
    times = np.linspace(0, record.grid.times[-1], _POINTS)
    curves, history, arms = state_curves(record, times), record.cohort.history, record.cohort.arms
    assert history is not None
    ax, order = style.axes(ax, 6.5, 1.2 + 1.9 * len(arms)), np.argsort(history.terminal, kind="stable")
    names = ["No event yet", *map(labels.cause, history.codes)]
    colours = ["0.85", *(style.look(position)["color"] for position in range(len(history.codes)))]
    feet = _GAP * np.arange(len(arms))[::-1]
    for arm, foot, own in zip(arms, feet, curves, strict=True):
        tops = foot + np.cumsum(own[order], axis=0)
        handles = [
            ax.fill_between(times, top - own[state], top, step="post", color=colours[state], linewidth=0)
            for state, top in zip(order, tops, strict=True)
        ]
        ax.text(0, foot + 1.03, style.text(labels.arm(arm), 70), fontweight="bold", fontsize=9, va="bottom")
    ax.set_yticks(np.add.outer(feet, [0, 0.5, 1]).ravel(), ["0%", "50%", "100%"] * len(arms))
    time = wording.axis_names(record.cohort, record.plan, labels)[0]
    ax.set(
        xlim=(0, times[-1] or 1), ylim=(0, feet[0] + 1.18), xlabel=style.text(time), ylabel="Probability of each state"
    )
    ax.spines["left"].set_visible(False)
    style.legend(
        ax,
        handles,
        [names[state] for state in order],
        loc="lower center",
        bbox_to_anchor=(0.5, 1),
        ncols=min(len(names), 4),
    )
    return ax
