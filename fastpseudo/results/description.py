"""Tables that describe the cohort: its flow and its follow-up."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from fastpseudo_kernels.runtime.arrays import Floats
from fastpseudo_kernels.survival.risk_sets import RiskSets

from ..inference.quantiles import RiskCurves
from ..inputs.tables.cohort import Cohort
from ..models.grace import waiting_rows
from .masking import Masking, hiding
from .record import Record
from .tables import arm_labels


def flow_table(record: Record, masking: Masking) -> pd.DataFrame:
    """A small exclusion is hidden together with the one before it, so that only their sum can be had."""
    steps = {"in the table": 0} | record.cohort.left_out
    excluded = np.array(list(steps.values()))
    left = record.cohort.origin.patients - np.cumsum(excluded)
    hidden = masking.along(left[::-1], [0])[::-1]
    beside = hidden | np.append(False, hidden[:-1])
    return pd.DataFrame({"step": list(steps), "rows": hiding(left, hidden), "excluded": hiding(excluded, beside)})


def _potential(cohort: Cohort, rows: slice) -> Floats:
    """The median and the quartiles of the reverse Kaplan-Meier curve of the time under observation."""
    time = cohort.time[rows] - (0.0 if cohort.entry is None else cohort.entry[rows])
    failed, portion = cohort.failed[rows], cohort.portion[rows]
    sets = RiskSets.of(time, ~failed, np.argsort(time, kind="stable")).leaving_first(time, failed)
    censored = 1 - np.cumprod(1 - sets.total(portion * ~failed)[1:] / sets.at_risk(portion)[1:])
    curves = RiskCurves(sets.time[1:], time.max(keepdims=True), censored[None], np.asarray)
    quartiles = curves.reaching(np.array([[0.5, 0.25, 0.75]]))[0][0]
    return np.asarray(cohort.clock(quartiles) if cohort.entry is None else quartiles)


def events_by(record: Record, times: Floats) -> NDArray[Any]:
    """Each arm's events of interest by each time, (arms, times)."""
    cohort, whole = record.cohort, record.cohort.count().dtype
    running = [(np.append(0.0, np.cumsum(cohort.portion.take(rows))), when) for rows, when in cohort.events]
    return np.array([sums[when.searchsorted(times, "right")] for sums, when in running]).astype(whole)


def follow_up_table(record: Record, masking: Masking, until: float | None = None) -> pd.DataFrame:
    cohort, stop = record.cohort, record.stop(until)
    sizes, events = cohort.count(), events_by(record, np.array([stop]))[:, 0]
    observed = np.minimum(cohort.time, stop) - (0.0 if cohort.entry is None else np.minimum(cohort.entry, stop))
    person_time = np.bincount(cohort.arm, observed * cohort.portion)
    rate = np.divide(events, person_time, out=np.where(events > 0, np.inf, 0.0), where=person_time > 0)
    hidden = masking.small(events) | masking.small(sizes - events)
    table = pd.DataFrame(
        {
            "arm": arm_labels(cohort.arms, range(len(cohort.arms))),
            "rows": sizes,
            "events": hiding(events, hidden),
            "person_time": person_time,
            "rate": hiding(rate, hidden),
        }
    )
    table[["median", "lower_quartile", "upper_quartile"]] = [_potential(cohort, rows) for rows in cohort.rows]
    if (waiting := waiting_rows(cohort)) is not None:
        table["shared"] = hiding(shared := cohort.count(waiting), masking.parts(shared[:, None]))
    if cohort.starts is not None and cohort.portions is not None:
        patients = np.array([len(np.unique(cohort.portions.patient[rows])) for rows in cohort.rows])
        distinct = np.array([when.searchsorted(stop, "right") for _, when in cohort.onsets])
        table["patients"] = hiding(patients, masking.small(patients))
        table["distinct_events"] = hiding(
            distinct, hidden | masking.small(distinct) | masking.small(patients - distinct)
        )
    return table


@dataclass(frozen=True)
class NumbersAtRisk:
    """``weighted`` ones are scaled to start at the arm's size. ``beside`` are events that are shown elsewhere."""

    record: Record
    weighted: bool
    masking: Masking
    beside: Floats | None

    def at(self, arm: int, ticks: Floats) -> tuple[Floats, Floats]:
        """Those at risk, and the events so far; NaN where they are hidden."""
        cohort, masking = self.record.cohort, self.masking
        rows, size = cohort.rows[arm], cohort.sizes[arm]
        time, ticks = cohort.time[rows], cohort.inside(ticks)

        def counts(weight: Floats) -> tuple[Floats, Floats]:
            entry = cohort.entry_of(rows)
            entered = np.array([size if entry is None else weight @ (entry < max(tick, 1e-300)) for tick in ticks])
            gone = np.append(0.0, np.cumsum(weight))[np.searchsorted(time, ticks * (1 - 1e-12))]
            failing, when = cohort.events[arm]
            events = np.append(0.0, np.cumsum(weight.take(failing - rows.start)))
            return entered - gone, events[np.searchsorted(when, ticks * (1 + 1e-12), "right")]

        left, events = counts(cohort.portion[rows])
        printed = np.zeros(0) if self.beside is None else self.beside[arm]
        hidden = masking.along(left, [0, size, *(size - printed)])
        censored = masking.along(size - left - events, [0])
        with_events = masking.along(events, [0, size]) | censored
        if self.weighted:
            left, events = counts(self.record.analysis.balancing.share(rows) * size)
        return np.where(hidden, np.nan, left), np.where(with_events, np.nan, events)
