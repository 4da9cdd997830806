"""With a grace period: when each patient's treatment started, and which arm that puts them in."""

from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import Any

import numpy as np

from fastpseudo_kernels.runtime.arrays import Floats
from fastpseudo_kernels.runtime.sorting import TIE_TOLERANCE

from ...core.errors import InputError
from ...core.log import Log
from ...core.messages import counted, find_label, listing, shown
from ..options.plan import Plan
from ..options.times import SINGLE, is_single
from .clock import spans
from .columns import Column

UNTREATED = "Untreated"


def needed_only_with_a_start(treatment: Column, started: Column) -> Column:
    """A blank label is no gap where nothing was started."""
    if treatment.missing is None or started.missing is None:
        return treatment
    gaps = treatment.missing & ~started.missing
    return replace(treatment, missing=gaps if gaps.any() else None)


def start_times(column: Callable[[Hashable], Column], time: Floats, plan: Plan, log: Log) -> Floats:
    """Infinite where there is none. ``column`` gives the rows that are kept, with their gaps."""
    assert plan.grace is not None
    name, start = plan.grace.started, np.full(len(time), np.inf)
    if (gaps := column(name).missing) is None:
        raise InputError(
            f"Every row has a start in {shown(name)}, so the table seems to hold only patients who lived to be "
            "treated. A grace period needs those who never started too, with a blank there. Without them, use "
            "landmark= at a time by which all have started."
        )
    if len(rows := np.flatnonzero(~gaps)):
        own = column(name).take(rows)
        if plan.origin is None and (early := own.numbers() < 0).any():
            raise InputError(
                f"Column {shown(name)} is negative in {counted(int(early.sum()), 'row')}. Treatment that began before "
                "time 0 is no new treatment: correct those starts, or leave the rows out with exclude=."
            )
        start[rows] = spans(lambda key: column(key).take(rows), plan, [name], log)[0]
        # In single precision, a start on the last day of grace may lie a little past it.
        slack = max(TIE_TOLERANCE * time.max(), SINGLE * plan.grace.length * is_single(own.values))
        start[np.abs(start - plan.grace.length) <= slack] = plan.grace.length
        start = np.where(np.abs(start - time) <= slack, time, start)
    if (late := np.isfinite(start) & (start > time)).any():
        raise InputError(
            f"Column {shown(name)} is after {shown(plan.time)} in {counted(int(late.sum()), 'row')}, as with "
            f"{start[late][0]:g} and {time[late][0]:g}. Correct them, or blank a start that came after follow-up ended."
        )
    if not (start <= plan.grace.length).any():
        first = f" The first start is at {start.min():g}." if len(rows) else ""
        raise InputError(f"Nobody starts within grace={plan.grace.length:g}.{first} Check its unit, or lengthen it.")
    return start


def strategy_of(treatment: Column, start: Floats, time: Floats, length: float) -> tuple[Column, Any]:
    """Each patient's arm, and the label of the untreated one if there is one.

    Those who ended while waiting are put in that arm, or else in the first, until they are shared out.
    """
    known = np.arange(len(time)) if treatment.missing is None else np.flatnonzero(~treatment.missing)
    factor, codes = treatment.take(known).factor(), np.full(len(time), -1)
    codes[known], levels, within, never = factor.values, list(factor.levels), start <= length, np.isinf(start)
    if (wrong := never & np.isin(codes, codes[within])).any():
        labels = listing(levels[code] for code in np.unique(codes[wrong]))
        raise InputError(
            f"{counted(int(wrong.sum()), 'row')} in {shown(treatment.name)} {'has' if wrong.sum() == 1 else 'have'} "
            f"the treatment {labels}, but no start. Fill in the start, or blank the label if it was never given. If "
            "that label means untreated, blank the starts of its other rows."
        )
    theirs, untreated = np.unique(codes[never]), None
    code = int(codes[within].min())
    if (~within & (time >= length)).any():
        if len(theirs) == 1 and theirs[0] >= 0:
            code = int(theirs[0])
        elif find_label(UNTREATED, [levels[own] for own in np.unique(codes[within])]) is not None:
            raise InputError(f"Rows with a start are labelled {UNTREATED!r}. Give them the name of their treatment.")
        else:
            code, codes, levels = 0, codes + 1, [UNTREATED, *levels]
        untreated = levels[code]
    return Column(treatment.name, np.where(within, codes, code), "categories", tuple(levels)), untreated
