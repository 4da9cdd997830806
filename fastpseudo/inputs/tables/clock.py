"""The study's clock: follow-up and entry, as durations in one unit."""

from collections.abc import Callable, Hashable
from dataclasses import replace

import numpy as np

from fastpseudo_kernels.runtime.arrays import Floats
from fastpseudo_kernels.runtime.sorting import snap_times

from ...core.errors import InputError
from ...core.log import Log
from ...core.messages import shown
from ..options.plan import Plan
from .columns import Column
from .dates import DAYS_IN, durations
from .outcomes import follow_up


def unit_of(time: Column, plan: Plan) -> str | None:
    """Return the unit of the times. Numbers have no unit unless the user names it."""
    return plan.unit or ("days" if plan.origin is not None or time.kind == "days" else None)


def spans(
    column: Callable[[Hashable], Column], plan: Plan, names: list[Hashable], log: Log | None = None
) -> list[Floats]:
    """Return some of the time and entry columns, without gaps, as durations."""
    columns, unit = [column(name) for name in names], plan.unit or "days"
    if plan.origin is not None:
        return durations(column(plan.origin), columns, unit, plan.date_format, log or Log())
    return [
        follow_up(replace(duration, values=duration.values / DAYS_IN[unit]) if duration.kind == "days" else duration)
        for duration in columns
    ]


def checked_entry(entry: Floats, time: Floats, ordered: Floats, plan: Plan) -> Floats:
    """Refuse a row that is never at risk.

    ``ordered`` holds the sorted times. An entry that nearly equals one of them is tied with it.
    """
    entry = snap_times(entry, ordered, ordered[-1])
    if (late := np.flatnonzero(entry >= time)).size:
        raise InputError(
            f"Column {shown(plan.entry)} is not before {shown(plan.time)} in {len(late):,} of the rows, as with "
            f"{entry[late[0]]:g} and {time[late[0]]:g}. Such a row is never at risk: correct it or remove it."
        )
    return entry
