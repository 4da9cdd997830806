"""Warnings for the two ways in which a table of starts can mislead, which no check of a fit could see."""

import numpy as np

from fastpseudo_kernels.runtime.arrays import Flags, Ints

from ..core.log import Log
from ..core.messages import counted
from .cohort import StudyCohort

_MATERIAL_SHARE, _FEWEST_EVENTS = 0.02, 5
_EARLY_DAYS, _LATER_DAYS, _CROWDED = 90, 365, 2.0


def check_unseen_starts(cohort: StudyCohort, untreated: Flags, day: Ints, stop: Ints, days: int, log: Log) -> None:
    """Warn of events that follow a start of treatment within a period that counts as untreated.

    ``untreated`` flags the patients whose event, on day ``stop``, is in such a period, which begins on ``day``.
    """
    if cohort.episodes is None or days == 1 or not untreated.any():
        return
    start = cohort.episodes.next_change(cohort.patient[untreated], day[untreated], np.zeros(untreated.sum(), int))
    unseen, events = int(np.count_nonzero(start < stop[untreated])), int(untreated.sum())
    if unseen >= max(_FEWEST_EVENTS, _MATERIAL_SHARE * events):
        log.warn(
            f"Of the {events:,} events in untreated periods, {unseen:,} followed a start of treatment within that "
            f"period, and count against 'Untreated'. An early harm or benefit is then misjudged. Pass fewer days than "
            f"{days}."
        )


def check_prevalent_users(cohort: StudyCohort, washout: int, log: Log) -> None:
    """Warn if first dispensings come much faster just after the washout than in the year after that."""
    enrolment = cohort.enrolment
    first, last = (days - enrolment.start - washout for days in (cohort.first_dispensing, enrolment.last))
    waited, started = np.minimum(first, last), first < last
    (early, early_time), (later, later_time) = (
        (int(np.count_nonzero(started & (first >= begin) & (first < end))), (waited.clip(begin, end) - begin).sum())
        for begin, end in ((0, _EARLY_DAYS), (_EARLY_DAYS, _EARLY_DAYS + _LATER_DAYS))
    )
    if not later_time or not early:
        return
    # This is the share of these starts that would be early if they came twice as fast then.
    share = _CROWDED * early_time / (_CROWDED * early_time + later_time)
    if early - share * (early + later) > max(3 * np.sqrt(share * (1 - share) * (early + later)), 5):
        after = f"after the washout of {counted(washout, 'day')}" if washout else "of observation"
        log.warn(
            f"{early:,} first dispensings are in the first {_EARLY_DAYS} days {after}, where the following year's rate "
            f"would give {later * early_time / later_time:,.0f}. Many of those patients were probably taking the "
            "treatment already, and only look like starters. Pass a longer washout=, such as 365."
        )
