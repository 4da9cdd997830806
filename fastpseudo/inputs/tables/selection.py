"""Which rows are analysed, and how many each reason leaves out."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from fastpseudo_kernels.runtime.arrays import Flags, Floats, Ints
from fastpseudo_kernels.runtime.sorting import TIE_TOLERANCE

from ...core.errors import InputError
from ...core.messages import counted, listing, shown
from ..options.plan import Plan
from ..options.times import is_single, match_precision
from .clock import spans
from .columns import Column, flagged
from .outcomes import as_code
from .table import complete_rows

OUTSIDE, INCOMPLETE = "outside the subgroup", "dropped for missing values"
WEIGHTLESS, EARLY = "with a sampling weight of 0", "not followed past the landmark"


def sample_weights(column: Column) -> Floats:
    weight = column.numbers()
    if weight.min() < 0 or not weight.any():
        raise InputError(
            f"Column {shown(column.name)} holds {weight.min():g}, but sampling weights cannot be negative, or all 0."
        )
    return weight / weight.max()


@dataclass(frozen=True)
class Selection:
    """This says which rows are analysed. ``kept`` is None for all the rows.

    Otherwise ``reason`` is each row's position in ``reasons``, or -1 if it is kept.
    """

    kept: Ints | None = None
    reasons: tuple[str, ...] = ()
    reason: NDArray[np.int16] | None = None

    @property
    def excluded(self) -> dict[str, int]:
        """Say how many each reason left out, in the order that they were applied."""
        counts = {why: len(self.rows(why)) for why in self.reasons}
        return {why: count for why, count in counts.items() if count}

    def rows(self, why: str) -> Ints:
        if self.reason is None or why not in self.reasons:
            return np.empty(0, np.int64)
        return np.flatnonzero(self.reason == self.reasons.index(why))

    def within(self, subgroup: Flags) -> "Selection":
        earlier = np.full(len(subgroup), -1, np.int16) if self.reason is None else self.reason
        reason = np.where(subgroup, earlier + (earlier >= 0), 0).astype(np.int16)
        return Selection(np.flatnonzero(reason < 0), (OUTSIDE, *self.reasons), reason)

    def of(self, column: Column) -> Column:
        return column if self.kept is None else column.take(self.kept)

    def with_gaps(self, column: Column) -> Column:
        return column if self.kept is None else column.with_repeats(self.kept)


def flags_of(column: Column, option: str, matter: Flags | None = None) -> Flags:
    """Read a boolean column. Its gaps are an error where they ``matter``."""
    known = np.arange(len(column.values)) if column.missing is None else np.flatnonzero(~column.missing)
    if column.missing is not None and (gaps := column.missing if matter is None else column.missing & matter).any():
        raise InputError(
            f"{option}: {shown(column.name)} is missing in {counted(int(gaps.sum()), 'row')}. Fill it with True or "
            "False."
        )
    flags = np.zeros(len(column.values), bool)
    if len(known):
        factor = column.take(known).factor()
        codes = [as_code(level) for level in factor.levels]
        if strays := [level for level, code in zip(factor.levels, codes, strict=True) if code not in (0, 1)]:
            raise InputError(
                f"{option}: {shown(column.name)} must be True or False, or 1 or 0, but holds {listing(strays, 3)}."
            )
        flags[known] = np.array(codes, bool).take(factor.values)
    return flags


def _before_landmark(columns: dict[Hashable, Column], plan: Plan, kept: Flags) -> Flags:
    """Return the rows that are known to end by the landmark."""
    assert plan.landmark is not None
    early = np.zeros(len(columns[plan.time].values), bool)
    gaps = [columns[name].missing for name in (plan.time, plan.origin) if name is not None]
    known = np.flatnonzero(~np.logical_or.reduce([~kept, *(gap for gap in gaps if gap is not None)]))
    if len(known):
        (time,), landmark = spans(lambda name: columns[name].take(known), plan, [plan.time]), np.array([plan.landmark])
        landmark = match_precision(landmark, time) if is_single(columns[plan.time].values) else landmark
        early[known] = time <= landmark[0] + TIE_TOLERANCE * time.max()
        if early[known].all():
            raise InputError(f"No row is followed past landmark={plan.landmark:g}: follow-up ends at {time.max():g}.")
    return early


def _remedy(plan: Plan, gaps: list[Column]) -> str:
    if any(gap.name == plan.event for gap in gaps):
        return (
            f"If a blank in {shown(plan.event)} means that the row is censored, pass censored=np.nan. "
            "If it is unknown, pass missing='drop' to leave out those rows."
        )
    if plan.missing != "raise":
        return f"missing={plan.missing!r} is for covariates. Remove those rows first, or pass missing='drop'."
    return (
        "Pass missing='impute' to impute gaps in covariates, missing='indicator' to mark them, or missing='drop' to "
        "leave out those rows."
    )


def _check_open_ends(time: Column, event: Column, status: Ints | None, matter: Flags) -> None:
    """Refuse a time that only those with an event have.

    A time that only the dead have is a time of death, and the living are not rows with a gap.
    """
    if time.missing is None or status is None:
        return
    lacking, censored = time.missing[matter], status[matter] == 0
    if censored.any() and (status[matter] > 0).any() and lacking[censored].mean() > 0.9 > 9 * lacking[~censored].mean():
        raise InputError(
            f"Column {shown(time.name)} is missing in {lacking[censored].sum():,} of the {censored.sum():,} rows "
            f"that {shown(event.name)} calls censored, so it seems to hold only the times of events. Fill in the end "
            "of follow-up for the others, such as the last contact or the closing date."
        )


@dataclass(frozen=True)
class Rules:
    """What a design adds to the selection of patients.

    ``left_out`` are more reasons, after the user's. ``gaps`` flags where a column is needed and lacking, in place of
    its own gaps. ``refuse`` raises the design's own error for columns with gaps.
    """

    left_out: Mapping[str, Flags] = field(default_factory=dict)
    gaps: Mapping[Hashable, Flags] = field(default_factory=dict)
    refuse: Callable[[list[Column]], None] | None = None


NO_RULES = Rules()


def select(
    columns: dict[Hashable, Column], holes: list[Column], plan: Plan, status: Ints | None, rules: Rules
) -> Selection:
    """Choose the rows. ``holes`` mark the gaps in arrays beside the table, and ``status`` is -1 where it is unknown."""
    names = plan.roles if plan.missing in ("indicator", "impute") else plan.roles + plan.variables
    marked = {name: flagged(name, flags, flags) for name, flags in rules.gaps.items()}
    needed = [*({name: columns[name] for name in names} | marked).values(), *holes]
    selective = plan.landmark is not None or plan.sample_weight is not None or plan.exclude or rules.left_out
    if not selective and all(column.missing is None for column in needed):
        return Selection()
    reason, reasons = np.full(len(columns[plan.time].values), -1, np.int16), list[str]()

    def exclude(why: str, rows: Flags) -> None:
        reason[rows & (reason < 0)] = len(reasons)
        reasons.append(why)

    for why, name in plan.exclude.items():
        exclude(why, flags_of(columns[name], "exclude", reason < 0))
    for why, rows in rules.left_out.items():
        exclude(why, rows)
    if plan.landmark is not None:  # Those who leave before it often lack an arm, which is no gap.
        exclude(EARLY, _before_landmark(columns, plan, reason < 0))
    matter = reason < 0
    _check_open_ends(columns[plan.time], columns[plan.event], status, matter)
    gaps = [
        replace(c, missing=c.missing & matter) for c in needed if c.missing is not None and (c.missing & matter).any()
    ]
    if gaps:
        if rules.refuse is not None and plan.missing != "drop":
            rules.refuse(gaps)
        complete_rows(gaps, plan.missing == "drop", _remedy(plan, gaps))
        exclude(INCOMPLETE, np.logical_or.reduce([gap.missing for gap in gaps if gap.missing is not None]))
    if plan.sample_weight is not None and (kept := reason < 0).any():
        weightless = np.zeros(len(reason), bool)
        weightless[kept] = sample_weights(columns[plan.sample_weight].take(np.flatnonzero(kept))) == 0
        exclude(WEIGHTLESS, weightless)
    selection = Selection(np.flatnonzero(reason < 0), tuple(reasons), reason)
    if not (reason < 0).any():
        raise InputError(
            f"No row is left: {'; '.join(f'{count:,} {why}' for why, count in selection.excluded.items())}."
        )
    return selection if selection.excluded else Selection()
