"""Tables that describe the cohort: its flow and its follow-up."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from fastpseudo_kernels.runtime.arrays import Floats
from fastpseudo_kernels.survival.risk_sets import RiskSets

from ..inference.quantiles import RiskCurves
from ..inputs.tables.cohort import Cohort
from .disclosure import events_by, hidden_at_risk, hidden_events
from .masking import Masking, hiding
from .record import Record
from .tables import arm_labels


def flow_table(record: Record, masking: Masking) -> pd.DataFrame:
    """Tabulate the exclusions.

    A small exclusion is hidden together with the one before it, so that only their sum can be had.
    """
    earlier = record.cohort.origin.earlier_steps
    steps = {"in the database" if earlier else "in the table": 0} | earlier
    for reason, count in record.cohort.left_out.items():
        steps[reason] = steps.get(reason, 0) + count
    excluded = np.array(list(steps.values()))
    left = record.cohort.origin.patients + sum(earlier.values()) - np.cumsum(excluded)
    hidden = masking.along(left[::-1], [0])[::-1]
    beside = hidden | np.append(False, hidden[:-1])
    return pd.DataFrame({"step": list(steps), "rows": hiding(left, hidden), "excluded": hiding(excluded, beside)})


def _potential(cohort: Cohort, rows: slice) -> Floats:
    """Return the median and the quartiles of the reverse Kaplan-Meier curve of the time under observation."""
    time = cohort.time[rows] - (0.0 if cohort.entry is None else cohort.entry[rows])
    failed, portion = cohort.failed[rows], cohort.portion[rows]
    sets = RiskSets.of(time, ~failed, np.argsort(time, kind="stable")).leaving_first(time, failed)
    censored = 1 - np.cumprod(1 - sets.total(portion * ~failed)[1:] / sets.at_risk(portion)[1:])
    curves = RiskCurves(sets.time[1:], time.max(keepdims=True), censored[None], np.asarray)
    quartiles = curves.reaching(np.array([[0.5, 0.25, 0.75]]))[0][0]
    return np.asarray(cohort.clock(quartiles) if cohort.entry is None else quartiles)


def follow_up_table(record: Record, masking: Masking, until: float | None = None) -> pd.DataFrame:
    cohort, stop = record.cohort, record.stop(until)
    sizes, events = cohort.count(), events_by(record, np.array([stop]))[:, 0]
    observed = np.minimum(cohort.time, stop) - (0.0 if cohort.entry is None else np.minimum(cohort.entry, stop))
    person_time = np.bincount(cohort.arm, observed * cohort.portion)
    rate = np.divide(events, person_time, out=np.where(events > 0, np.inf, 0.0), where=person_time > 0)
    hidden = hidden_events(record, np.array([stop]), masking)[:, 0]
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
    table = table.assign(**record.design.follow_up_columns(cohort, stop, masking, hidden))
    if cohort.entry is None:
        return table
    late = cohort.count(cohort.entry > 0)
    return table.assign(late_entries=hiding(late, masking.small(late) | masking.small(sizes - late)))


@dataclass(frozen=True)
class NumbersAtRisk:
    """These are the numbers under a curve.

    ``weighted`` ones are scaled to start at the arm's size.
    """

    record: Record
    weighted: bool
    masking: Masking

    def at(self, arm: int, ticks: Floats) -> tuple[Floats, Floats]:
        """Return those at risk, and the events so far; NaN where they are hidden."""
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
        hidden = hidden_at_risk(self.record, arm, ticks, left, masking)
        censored = masking.along(size - left - events, [0])
        with_events = masking.along(events, [0, size]) | censored
        if self.weighted:
            left, events = counts(self.record.analysis.balancing.share(rows) * size)
        return np.where(hidden, np.nan, left), np.where(with_events, np.nan, events)
