"""Tables of treatment and events over time: when each arm started, who kept to it, and the moves between states."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from fastpseudo_kernels.runtime.arrays import Floats
from fastpseudo_kernels.survival.states import Occupancy
from fastpseudo_kernels.survival.trials import LARGEST, TOTAL

from ..core.errors import InputError
from ..estimators.histories import States
from ..inputs.tables.cohort import about_cause
from ..inputs.tables.history import History, states_before
from ..inputs.tables.periods import Periods
from ..models.grace import waiting_rows
from ..models.trials import ArmTable
from .masking import Masking, hiding
from .record import Record
from .tables import arm_labels

FIRST_STATE, CENSORED = "start", "censored"


def starts_by_arm(record: Record) -> list[Floats]:
    """Those of each arm's own patients, in order. The untreated arm's come after the grace period."""
    cohort, start, waiting = record.cohort, record.cohort.each_row.start, waiting_rows(record.cohort)
    assert start is not None and waiting is not None
    return [np.sort(start[rows][np.isfinite(start[rows]) & ~waiting[rows]]) for rows in cohort.rows]


def _starts(record: Record, masking: Masking) -> pd.DataFrame:
    cohort, starts, waiting = record.cohort, starts_by_arm(record), waiting_rows(record.cohort)
    assert waiting is not None
    own, shared, started = (
        np.bincount(cohort.arm[~waiting]),
        cohort.count(waiting),
        np.array([len(times) for times in starts]),
    )
    hidden = masking.parts(shared[:, None]) | masking.small(own)
    few = hidden | masking.small(started) | masking.small(own - started)
    table = pd.DataFrame(
        {
            "arm": arm_labels(cohort.arms, range(len(starts))),
            "patients": hiding(own, hidden),
            "shared": hiding(shared, hidden),
            "started": hiding(started, few),
        }
    )
    quartiles = [np.quantile(times, [0.5, 0.25, 0.75]) if len(times) else np.full(3, np.inf) for times in starts]
    table[["median", "lower_quartile", "upper_quartile"]] = np.where(masking.small(started)[:, None], np.nan, quartiles)
    return table


def _kept_to(arm: Any, table: ArmTable, periods: Periods, masking: Masking) -> pd.DataFrame:
    trials, ended, count = table.trials, table.ended, np.count_nonzero(table.count)
    lost = ended & (trials.status == 0) & ~periods.closing.take(table.patient)
    left, lost, events = (
        np.bincount(trials.length[own] - 1, minlength=count) for own in (~ended, lost, trials.status > 0)
    )
    at_risk, sums = table.count[:count].astype(np.int64), table.sums[:count]
    ends = np.array([left, lost, events, -np.diff(at_risk, append=0) - left - lost - events])
    hidden, gone = masking.along(at_risk, [0]), np.full(count, bool(masking))
    if masking:  # A period's ends are shown only if none is small, and the numbers at risk around them are shown too.
        gone = masking.small(ends).any(axis=0) | hidden | np.append(hidden[1:], False)
    columns = {"arm": [arm] * count, "period": np.arange(1, count + 1), "at_risk": hiding(at_risk, hidden)}
    columns |= {name: hiding(own, gone) for name, own in (("left", left), ("lost", lost), ("events", events))}
    weights = {
        "mean_weight": sums[:, TOTAL] / at_risk,
        "largest_weight": sums[:, LARGEST],
        "effective_size": table.effective_size[:count],
    }
    return pd.DataFrame(columns | {name: hiding(own, hidden) for name, own in weights.items()})


def adherence_table(record: Record, masking: Masking) -> pd.DataFrame:
    if record.plan.grace is not None:
        return _starts(record, masking)
    if (fit := record.analysis.emulated) is None:
        raise InputError(
            "adherence is for a grace period (started= and grace=), or for fp.emulate. This fit is neither."
        )
    arms = zip(record.cohort.arms, fit.arms, strict=True)
    return pd.concat([_kept_to(*arm, fit.trials.periods, masking) for arm in arms], ignore_index=True)


def _history_of(record: Record, member: str) -> History:
    if record.cohort.history is None:
        raise InputError(f"{member} is for fp.estimate_history. This fit has one event for each patient.")
    return record.cohort.history


def transitions_table(record: Record, masking: Masking, until: float | None = None) -> pd.DataFrame:
    history, cohort, parts, stop = _history_of(record, "transitions"), record.cohort, [], record.stop(until)
    size = len(history.terminal)
    for rows in cohort.rows:
        row, time, code = history.within(rows)
        row, code = row[time <= stop], code[time <= stop]
        final = np.zeros(rows.stop - rows.start, np.int64)
        final[row - rows.start] = code
        cells = np.append(states_before(row, code) * size + code, final[~history.terminal.take(final)] * size)
        parts.append(np.bincount(cells, minlength=size * size).reshape(size, size))
    counts = np.roll(parts, -1, axis=2).reshape(len(parts), -1)  # Censoring comes last.
    seen, sources, targets = (
        np.flatnonzero(counts.any(axis=0)),
        [FIRST_STATE, *history.codes],
        [*history.codes, CENSORED],
    )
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
    """The chance of every state, (arms, states, times)."""
    history, each = _history_of(record, "plot_states"), []
    for part in record.each:
        sample = part.analysis.sample
        sample = replace(
            sample,
            cohort=about_cause(sample.cohort, plan := replace(sample.plan, estimand="state", cause=None)),
            plan=plan,
            censoring=sample.censoring and sample.censoring.unused(),
        )
        arms = [States(sample, part.analysis.balancing, arm) for arm in range(len(sample.cohort.arms))]
        states = np.eye(len(history.terminal), dtype=bool)
        each.append(
            [[Occupancy(arm.moves, own).curve.take(arm.exposure.slots(times)) for own in states] for arm in arms]
        )
    return np.asarray(np.mean(each, axis=0))
