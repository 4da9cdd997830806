"""The times at which an arm has enough events, and enough rows at risk, for a normal approximation."""

import numpy as np

from fastpseudo_kernels.runtime.arrays import Flags, Floats, Ints, divided

from ..inputs.tables.cohort import Cohort

FEWEST_IN_A_BAND = 15
"""Of effective events, and of effective rows at risk. A band leans on far tails, so it needs more than an interval."""


def _among_first(portion: Floats, rows: Ints) -> Ints:
    """Say how many patients so many rows make."""
    return np.append(0.0, np.cumsum(portion)).take(rows).round().astype(np.int64)


def at_risk(cohort: Cohort, arm: int, times: Floats) -> Ints:
    """Return an arm's patients at risk just before each time."""
    time, entry = cohort.time[rows := cohort.rows[arm]], cohort.entry_of(cohort.rows[arm])
    if cohort.portions is not None:
        return _among_first(cohort.portion[rows][::-1], len(time) - time.searchsorted(times))
    return (len(time) if entry is None else np.sort(entry).searchsorted(times)) - time.searchsorted(times)


def counts(cohort: Cohort, times: Floats) -> tuple[Ints, Ints]:
    """Return each arm's patients with an event of interest by each time, and those `at_risk`; shape (arms, times)."""
    events = []
    for rows, when in cohort.onsets:
        found = when.searchsorted(times, "right")
        events.append(found if cohort.portions is None else _among_first(cohort.portion.take(rows), found))
    return np.array(events), np.array([at_risk(cohort, arm, times) for arm in range(len(events))])


def _kish(weight: Floats, count: Ints) -> Floats:
    """Return the effective number among the first ``count`` rows."""
    total, squares = (np.append(0.0, np.cumsum(values)).take(count) for values in (weight, weight**2))
    return divided(total**2, squares)


def band_times(cohort: Cohort, weight: Floats, times: Floats, integrated: bool) -> Flags:
    """Flag where each arm supports a band, with shape (arms, times).

    An ``integrated`` estimand rests on the whole curve so far, and not on those at risk.
    """
    fit = []
    for arm, (rows, (failing, when)) in enumerate(zip(cohort.rows, cohort.onsets, strict=True)):
        relative = weight[rows] / (largest := weight[rows].max())
        enough = _kish(weight.take(failing) / largest, when.searchsorted(times, "right")) >= FEWEST_IN_A_BAND
        left = _kish(relative[::-1], len(relative) - np.searchsorted(cohort.time[rows], times))
        left = np.minimum(left, at_risk(cohort, arm, times))
        fit.append(enough & (left >= (FEWEST_IN_A_BAND / 3 if integrated else FEWEST_IN_A_BAND)))
    return np.array(fit)
