"""Which rows are analysed, and how many each reason leaves out."""

from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np

from fastpseudo_kernels.runtime.arrays import Flags, Floats, Ints
from fastpseudo_kernels.runtime.sorting import TIE_TOLERANCE

from ...core.errors import InputError
from ...core.messages import shown
from ..options.plan import Plan
from ..options.times import is_single, match_precision
from .clock import spans
from .columns import Column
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
    """``kept`` is None for all the rows.

    ``excluded`` counts the others by reason, in the order that they were applied.
    """

    columns: dict[Hashable, Column]
    kept: Ints | None
    excluded: dict[str, int]
    incomplete: Ints

    def column(self, name: Hashable) -> Column:
        return self.columns[name] if self.kept is None else self.columns[name].take(self.kept)


def _before_landmark(columns: dict[Hashable, Column], plan: Plan) -> Flags:
    """The rows that are known to end by the landmark."""
    assert plan.landmark is not None
    early = np.zeros(len(columns[plan.time].values), bool)
    gaps = [columns[name].missing for name in (plan.time, plan.origin) if name is not None]
    known = np.flatnonzero(~np.logical_or.reduce([early, *(gap for gap in gaps if gap is not None)]))
    if len(known):
        (time,), landmark = spans(lambda name: columns[name].take(known), plan, [plan.time]), np.array([plan.landmark])
        landmark = match_precision(landmark, time) if is_single(columns[plan.time].values) else landmark
        early[known] = time <= landmark[0] + TIE_TOLERANCE * time.max()
        if early[known].all():
            raise InputError(f"No row is followed past landmark={plan.landmark:g}: follow-up ends at {time.max():g}.")
    return early


def _remedy(plan: Plan, gaps: list[Column]) -> str:
    if plan.missing == "indicator" and all(gap.name != plan.event for gap in gaps):
        return "missing='indicator' is for covariates. Remove those rows first, or pass missing='drop'."
    if any(gap.name == plan.event for gap in gaps):
        return (
            f"If a blank in {shown(plan.event)} means that the row is censored, pass censored=np.nan. "
            "If it is unknown, pass missing='drop' to leave out those rows."
        )
    return (
        "Pass missing='drop' to leave out those rows, or missing='indicator' to keep gaps in covariates; or impute the "
        "values and combine the fits with fp.pool."
    )


def select(columns: dict[Hashable, Column], holes: list[Column], plan: Plan, only: Flags | None) -> Selection:
    """``holes`` mark the gaps in arrays that were passed beside the table."""
    count, excluded = len(columns[plan.time].values), {}
    needed = [*(columns[name] for name in (plan.roles if plan.missing == "indicator" else columns)), *holes]
    if only is None and plan.landmark is None and plan.sample_weight is None and all(c.missing is None for c in needed):
        return Selection(columns, None, {}, np.empty(0, np.int64))
    kept = np.ones(count, bool)

    def exclude(why: str, rows: Flags) -> None:
        if left_out := int(np.count_nonzero(kept & rows)):
            excluded[why] = left_out
            kept[rows] = False

    if only is not None:
        exclude(OUTSIDE, ~only)
    early = np.zeros(count, bool) if plan.landmark is None else _before_landmark(columns, plan)
    # Those who leave before a landmark often lack an arm, which is no fault.
    matter = kept if plan.missing == "drop" else kept & ~early
    gaps = [
        replace(c, missing=c.missing & matter) for c in needed if c.missing is not None and (c.missing & matter).any()
    ]
    incomplete = np.zeros(count, bool)
    if gaps:
        complete_rows(gaps, plan.missing == "drop", _remedy(plan, gaps))
        incomplete = np.logical_or.reduce([gap.missing for gap in gaps if gap.missing is not None])
    exclude(INCOMPLETE, incomplete)
    exclude(EARLY, early)
    if not kept.any():
        raise InputError(f"No row is left: {'; '.join(f'{number:,} {why}' for why, number in excluded.items())}.")
    if plan.sample_weight is not None:
        weightless = np.zeros(count, bool)
        weightless[kept] = sample_weights(columns[plan.sample_weight].take(np.flatnonzero(kept))) == 0
        exclude(WEIGHTLESS, weightless)
    return Selection(columns, np.flatnonzero(kept) if excluded else None, excluded, np.flatnonzero(incomplete))
