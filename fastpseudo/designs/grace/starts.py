"""With a grace period: when each patient's treatment started, and which arm that puts them in."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass

import numpy as np

from fastpseudo_kernels.runtime.arrays import Flags, Floats
from fastpseudo_kernels.runtime.sorting import TIE_TOLERANCE, snap_times

from ...core.errors import InputError
from ...core.log import Log
from ...core.messages import counted, find_label, listing, shown
from ...inputs.options.keywords import Keywords
from ...inputs.options.plan import Plan
from ...inputs.options.times import SINGLE, is_single
from ...inputs.tables.clock import spans
from ...inputs.tables.cohort import Cohort
from ...inputs.tables.columns import Column
from ...inputs.tables.intake import Intake
from ...inputs.tables.selection import NO_RULES, Rules
from ...inputs.tables.table import Table

UNTREATED = "Untreated"


@dataclass(frozen=True, kw_only=True)
class GraceCohort(Cohort):
    """These patients carry the ``"start"`` of their treatment.

    ``untreated`` is the arm of those who start nothing in time, if any.
    """

    untreated: int | None

    @property
    def start(self) -> Floats:
        """Return each patient's start of treatment, infinite where there is none."""
        return self.patients.carried["start"]


def is_waiting(start: Floats, time: Floats, length: float) -> Flags:
    """Flag those who end without a start while others still start. At a tie, they end half-way through those starts."""
    return (start > length) & ((time < length) | ((time == length) & (start == length).any()))


def admit_with_starts(
    table: Table, plan: Plan, name: Hashable, length: float, beside: Keywords, log: Log
) -> GraceCohort:
    """Take the patients, whose treatment starts at the times in the column ``name``."""
    treatment, started = table.columns([plan.treatment, name]).values()
    rules = NO_RULES
    if treatment.missing is not None and started.missing is not None:  # A blank label is no gap without a start.
        rules = Rules(gaps={plan.treatment: treatment.missing & ~started.missing})
    intake = Intake(table, plan, log, beside, rules)
    start = start_times(intake.with_gaps, intake.time, plan, name, length, log)
    labels, untreated = strategy_of(intake.with_gaps(plan.treatment), start, intake.time, length)
    cohort = intake.cohort(labels, start=start).about(plan)
    start = cohort.patients.carried["start"]
    cohort = cohort.carrying(start=np.where(start < length, snap_times(start, np.sort(cohort.time), length), start))
    return cohort.extended(GraceCohort, untreated=None if untreated is None else cohort.arms.index(untreated))


def start_times(
    column: Callable[[Hashable], Column], time: Floats, plan: Plan, name: Hashable, length: float, log: Log
) -> Floats:
    """Read the starts in the column ``name``, infinite where there is none.

    ``column`` gives the rows that are kept, with their gaps.
    """
    start = np.full(len(time), np.inf)
    if (gaps := column(name).missing) is None:
        raise InputError(
            f"Every row has a start in {shown(name)}, so the table seems to hold only patients who lived to be "
            "treated. A grace period needs those who never started too, with a blank there. Without them, use "
            "landmark= at a time by which all have started."
        )
    if len(rows := np.flatnonzero(~gaps)):
        started = column(name).take(rows)
        if plan.origin is None and (early := started.numbers() < 0).any():
            raise InputError(
                f"Column {shown(name)} is negative in {counted(int(early.sum()), 'row')}. Treatment that began before "
                "time 0 is no new treatment: correct those starts, or leave the rows out with exclude=."
            )
        start[rows] = spans(lambda key: column(key).take(rows), plan, [name], log)[0]
        # In single precision, a start on the last day of grace may lie a little past it.
        slack = max(TIE_TOLERANCE * time.max(), SINGLE * length * is_single(started.values))
        start[np.abs(start - length) <= slack] = length
        start = np.where(np.abs(start - time) <= slack, time, start)
    if (late := np.isfinite(start) & (start > time)).any():
        raise InputError(
            f"Column {shown(name)} is after {shown(plan.time)} in {counted(int(late.sum()), 'row')}, as with "
            f"{start[late][0]:g} and {time[late][0]:g}. Correct them, or blank a start that came after follow-up ended."
        )
    if not (start <= length).any():
        first = f" The first start is at {start.min():g}." if len(rows) else ""
        raise InputError(f"Nobody starts within grace={length:g}.{first} Check its unit, or lengthen it.")
    return start


def strategy_of(treatment: Column, start: Floats, time: Floats, length: float) -> tuple[Column, Hashable]:
    """Return each patient's arm, and the label of the untreated one if there is one.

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
    if (~within & ~is_waiting(start, time, length)).any():
        if len(theirs) == 1 and theirs[0] >= 0:
            code = int(theirs[0])
        elif find_label(UNTREATED, [levels[level] for level in np.unique(codes[within])]) is not None:
            raise InputError(f"Rows with a start are labelled {UNTREATED!r}. Give them the name of their treatment.")
        else:
            code, codes, levels = 0, codes + 1, [UNTREATED, *levels]
        untreated = levels[code]
    return Column(treatment.name, np.where(within, codes, code), "categories", tuple(levels)), untreated
