"""The times of an analysis, settled against the rows."""

import numpy as np

from fastpseudo_kernels.runtime.arrays import Floats
from fastpseudo_kernels.runtime.sorting import snap_times

from ...core.errors import InputError
from ...core.limits import check_memory
from ...core.log import Log
from ...core.messages import shown
from ..options.plan import Plan
from ..options.times import Grid, beyond, check_follow_up, check_strata
from .cohort import Cohort


def lay_grid(cohort: Cohort, plan: Plan) -> Grid:
    """Settle the times, once the rows are final."""
    ends, landmark = cohort.last_times, cohort.origin.landmark
    if plan.times is None and plan.design.whole_periods:
        asked = np.arange(1.0, ends.min() + 1)
    elif plan.times is None:
        start = 0.0 if cohort.entry is None else min(cohort.entry.min(), ends.min())
        asked = cohort.clock(np.linspace(start, ends.min(), 101)[1:])
    else:
        asked = cohort.clock(np.array([ends.max()])) if isinstance(plan.times, str) else plan.times
    if asked.min() < landmark:
        raise InputError(
            f"Time {asked.min():g} is before landmark={landmark:g}, where the curves start. Times stay on the original "
            "clock."
        )
    check_memory(4 * len(asked) * len(ends) ** 2, f"{len(asked):,} times for {len(ends)} arms", "Use a coarser grid.")
    times = cohort.inside(asked)
    for rows in cohort.rows:
        times = snap_times(times, cohort.time[rows], cohort.clock(ends.max()))
    if beyond(times, ends.max()):
        check_follow_up(cohort.clock(times), cohort.clock(cohort.time), cohort.status)
    return Grid(asked, *np.unique(times, return_inverse=True))


def check_arms(cohort: Cohort, plan: Plan, times: Floats, log: Log) -> None:
    """Refuse a time for which an arm's censoring weight does not exist."""
    weighs_outcomes = plan.method.weighs_outcomes and plan.weighs_censoring
    for label, rows in zip(cohort.arms, cohort.rows, strict=True):
        last = cohort.time[rows.stop - 1]
        if weighs_outcomes and beyond(times, last):
            if plan.censoring is None and cohort.status[rows][cohort.time[rows] == last].all():
                continue  # The arm's curve has reached 0.
            name = "The cohort" if plan.treatment is None else f"Arm {shown(label)}"
            raise InputError(
                f"{name} is followed only to {cohort.clock(last):.12g}, and time {cohort.clock(times[-1]):.12g} is "
                "past that, where its censoring weight does not exist. Ask for an earlier time."
            )
    if plan.strata != (plan.treatment,):
        check_strata(cohort.time, cohort.status, cohort.strata, times, log, cohort.origin.landmark)
