"""The times at which an arm has enough events, and enough rows at risk, for a normal approximation."""

import numpy as np

from fastpseudo_kernels.runtime.arrays import Flags, Floats, Ints

from ..inputs.tables.cohort import Cohort

FEWEST_IN_A_BAND = 15
"""Of effective events, and of effective rows at risk. A band leans on far tails, so it needs more than an interval."""


def counts(cohort: Cohort, times: Floats) -> tuple[Ints, Ints]:
    """Each arm's events of interest by each time, and its rows at risk just before; shape (arms, times)."""
    (events, at_risk), of_cause = np.empty((2, len(cohort.rows), len(times)), np.int64), cohort.of_cause
    for arm, rows in enumerate(cohort.rows):
        time, own = cohort.time[rows], of_cause[rows]
        entered = len(time) if cohort.entry is None else np.sort(cohort.entry[rows]).searchsorted(times)
        ended, at_risk[arm] = time.searchsorted(times, "right"), entered - time.searchsorted(times)
        events[arm] = own.nonzero()[0].searchsorted(ended)
    return events, at_risk


def _kish(weight: Floats, count: Ints) -> Floats:
    """The effective number among the first ``count`` rows."""
    total, squares = (np.append(0.0, np.cumsum(values)).take(count) for values in (weight, weight**2))
    return np.divide(total**2, squares, out=np.zeros_like(total), where=squares > 0)


def band_times(cohort: Cohort, weight: Floats, times: Floats, integrated: bool) -> Flags:
    """Shape (arms, times). An ``integrated`` estimand rests on the whole curve so far, and not on those at risk."""
    (events, at_risk), of_cause, fit = counts(cohort, times), cohort.of_cause, []
    for arm, rows in enumerate(cohort.rows):
        own = weight[rows] / weight[rows].max()
        enough = _kish(own[of_cause[rows]], events[arm]) >= FEWEST_IN_A_BAND
        left = np.minimum(_kish(own[::-1], len(own) - np.searchsorted(cohort.time[rows], times)), at_risk[arm])
        fit.append(enough & (left >= (FEWEST_IN_A_BAND / 3 if integrated else FEWEST_IN_A_BAND)))
    return np.array(fit)
