"""The moves between states, and the chance of each state: as a table, as a figure, and in a report."""

from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from fastpseudo_kernels.runtime.arrays import Floats
from fastpseudo_kernels.survival.states import Occupancy

from ...reporting import style, wording
from ...reporting.draft import Draft, Piece
from ...reporting.style import Canvas
from ...results.labels import Labels
from ...results.masking import Masking, count_text, hiding
from ...results.record import Record
from ...results.tables import arm_labels
from .estimator import States
from .events import History, history_of, states_before

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_POINTS = 600
_GAP = 1.3
"""From the foot of one arm's panel to that of the next."""


def _ends(history: History) -> tuple[str, str]:
    """Name the first state and censoring. A name that an event has too is put in brackets."""
    first, last = (f"({name})" if name in history.codes else name for name in ("start", "censored"))
    return first, last


def transitions_table(
    record: Record, masking: Masking, until: float | None = None, as_moves: bool = False
) -> pd.DataFrame:
    """Count the events by the state before them. ``as_moves`` keeps only those that change the state."""
    history, cohort, parts, stop = history_of(record.cohort), record.cohort, [], record.stop(until)
    size = len(history.terminal)
    for rows in cohort.rows:
        row, time, code = history.within(rows)
        before = states_before(row, code, history.initial)
        if as_moves:
            row, time, before, code = history.moves(rows)
        kept = (time <= stop) & ((before != code) | (not as_moves))
        final = history.state_at(rows, stop)
        final = final if cohort.entry is None else final[cohort.entry[rows] < stop]
        cells = np.append((before * size + code)[kept], final[~history.terminal.take(final)] * size)
        parts.append(np.bincount(cells, minlength=size * size).reshape(size, size))
    counts = np.roll(parts, -1, axis=2).reshape(len(parts), -1)  # Censoring comes last.
    seen = np.flatnonzero(counts.any(axis=0))
    first, last = _ends(history)
    sources, targets = [first, *history.codes], [*history.codes, last]
    # What enters a state must leave it, so one small count could be had from the others. They are all hidden then.
    hidden = np.full(len(seen) * len(parts), bool(masking.small(counts).any()))
    return pd.DataFrame(
        {
            "arm": arm_labels(cohort.arms, np.repeat(np.arange(len(parts)), len(seen))),
            "from": pd.Series([sources[cell // size] for cell in seen] * len(parts), dtype=object),
            "to": pd.Series([targets[cell % size] for cell in seen] * len(parts), dtype=object),
            "count": hiding(counts[:, seen].ravel(), hidden),
        }
    )


def state_curves(record: Record, times: Floats) -> Floats:
    """Return the chance of every state, (arms, states, times)."""
    history, each = history_of(record.cohort), []
    for part in record.each:
        sample = part.analysis.sample
        sample = replace(
            sample,
            cohort=sample.cohort.about(plan := replace(sample.plan, estimand="state", cause=None)),
            plan=plan,
            censoring=sample.censoring and sample.censoring.unused(),
        )
        arms = [States(sample, part.analysis.balancing, arm) for arm in range(len(sample.cohort.arms))]
        states = np.eye(len(history.terminal), dtype=bool)
        each.append(
            [
                [Occupancy(arm.moves, state, arm.start).curve.take(arm.exposure.slots(times)) for state in states]
                for arm in arms
            ]
        )
    return np.asarray(np.mean(each, axis=0))


def plot_states(record: Record, canvas: Canvas, labels: Labels) -> "Axes":
    """Draw a panel for each arm, the first on top, with the terminal states at the top of each."""
    times = np.linspace(0, record.grid.times[-1], _POINTS)
    curves, history, arms = state_curves(record, times), history_of(record.cohort), record.cohort.arms
    curves, drawn = np.pad(curves, [(0, 0), (0, 0), (0, 1)], "edge"), np.append(times, 1.015 * times[-1])
    ax, order = style.axes(canvas, 6.5, 1.2 + 1.9 * len(arms)), np.argsort(history.terminal, kind="stable")
    names = ["No event yet", *map(labels.cause, history.codes)]
    colours = ["0.85", *(style.look(position)["color"] for position in range(len(history.codes)))]
    feet = _GAP * np.arange(len(arms))[::-1]
    for arm, foot, chances in zip(arms, feet, curves, strict=True):
        tops = foot + np.cumsum(chances[order], axis=0)
        handles = [
            ax.fill_between(drawn, top - chances[state], top, step="post", color=colours[state], linewidth=0)
            for state, top in zip(order, tops, strict=True)
        ]
        ax.text(0, foot + 1.03, style.text(labels.arm(arm), 70), fontweight="bold", fontsize=9, va="bottom")
    ax.set_yticks(np.add.outer(feet, [0, 0.5, 1]).ravel(), ["0%", "50%", "100%"] * len(arms))
    time = wording.axis_names(record, labels)[0]
    ax.set(
        xlim=(0, 1.015 * times[-1] or 1),
        ylim=(0, feet[0] + 1.18),
        xlabel=style.text(time),
        ylabel="Probability of each state",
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


def states_for_readers(draft: Draft) -> Iterator[Piece]:
    brief, history = draft.brief, history_of(draft.brief.record.cohort)
    if not history.clash:
        caption = (
            f"The probability of each state{', adjusted' if brief.record.description.is_adjusted else ''}. An event "
            "moves the "
            "patient "
            "to the state of its kind."
        )
        yield draft.picture(caption, plot_states(brief.record, style.Detached(), brief.labels))
    table = transitions_table(brief.record, brief.masking, brief.record.horizon, not history.counted)
    names = dict(zip(_ends(history), ["No event yet", f"Censored, or followed to {brief.horizon}"], strict=True))
    ties = "" if history.counted else " An event at the time of a terminal one, or of the kind before it, is no move."
    ties += " Each patient starts in their state at entry." if history.initial.any() else ""

    moves = table[: len(table) // len(brief.record.cohort.arms)]
    columns = {
        side.capitalize(): [names.get(code) or brief.labels.cause(code) for code in moves[side]]
        for side in ("from", "to")
    }
    for arm, arm_moves in table.groupby("arm", sort=False, observed=True):
        columns[brief.labels.arm(arm)] = list(map(count_text, arm_moves["count"]))
    yield draft.table(
        "transitions",
        f"The transitions that were seen up to {brief.horizon}, without weights.{ties}",
        pd.DataFrame(columns),
        2,
    )
