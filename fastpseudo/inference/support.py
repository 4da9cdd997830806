"""The times at which an arm has enough events, and enough rows at risk, for a normal approximation."""

import numpy as np

from fastpseudo_kernels.runtime.arrays import Flags, Floats, Ints

from ..inputs.tables.cohort import Cohort

FEWEST_IN_A_BAND = 15
"""Of effective events, and of effective rows at risk. A band leans on far tails, so it needs more than an interval."""


def at_risk(cohort: Cohort, arm: int, times: Floats) -> Ints:
    """An arm's rows at risk just before each time."""
    time, entry = cohort.time[cohort.rows[arm]], cohort.entry_of(cohort.rows[arm])
    return (len(time) if entry is None else np.sort(entry).searchsorted(times)) - time.searchsorted(times)


def counts(cohort: Cohort, times: Floats) -> tuple[Ints, Ints]:
    """Each arm's events of interest by each time, and its rows `at_risk`; shape (arms, times)."""
    of_cause = cohort.of_cause
    events = [cohort.time[rows][of_cause[rows]].searchsorted(times, "right") for rows in cohort.rows]
    return np.array(events), np.array([at_risk(cohort, arm, times) for arm in range(len(events))])


def _kish(weight: Floats, count: Ints) -> Floats:
    """The effective number among the first ``count`` rows."""
    total, squares = (np.append(0.0, np.cumsum(values)).take(count) for values in (weight, weight**2))
    return np.divide(total**2, squares, out=np.zeros_like(total), where=squares > 0)


def band_times(cohort: Cohort, weight: Floats, times: Floats, integrated: bool) -> Flags:
    """Shape (arms, times). An ``integrated`` estimand rests on the whole curve so far, and not on those at risk."""
    (events, present), of_cause, fit = counts(cohort, times), cohort.of_cause, []
    for arm, rows in enumerate(cohort.rows):
        own = weight[rows] / weight[rows].max()
        enough = _kish(own[of_cause[rows]], events[arm]) >= FEWEST_IN_A_BAND
        left = np.minimum(_kish(own[::-1], len(own) - np.searchsorted(cohort.time[rows], times)), present[arm])
        fit.append(enough & (left >= (FEWEST_IN_A_BAND / 3 if integrated else FEWEST_IN_A_BAND)))
    return np.array(fit)
