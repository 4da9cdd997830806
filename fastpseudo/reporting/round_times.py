"""A fit on the default grid has no times of the user's, so a report asks it again at round ones."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TypeVar

from fastpseudo_kernels.runtime.arrays import Floats

from ..core.errors import FitError, InputError
from ..core.log import muted
from ..diagnostics.evidence import judged_times
from ..results.analyses import Variants
from ..results.journal import MOST_TIMES_IN_A_TABLE, round_times, shown_times
from ..results.record import Record, asked_again
from ..results.subgroups import Groups

Name = TypeVar("Name")


def _again(records: Mapping[Name, Record], times: Floats) -> dict[Name, Record] | None:
    """Ask several fits for the same times, if all of them are followed for that long."""
    if not len(times) or any(times[-1] > fit.cohort.clock(fit.cohort.last_times.min()) for fit in records.values()):
        return None
    try:
        with muted():
            return {key: asked_again(fit, times, None, None) for key, fit in records.items()}
    except (InputError, FitError):
        return None


def _at_round_times(
    records: Mapping[Name, Record], unit: str | None, wanted: Floats | None = None
) -> dict[Name, Record]:
    """Ask for the ``wanted`` times, or else for round ones that the data of all the fits support."""
    first = next(iter(records.values()))
    supported = min(fit.cohort.clock(fit.grid.times[judged_times(fit.analysis.sample)[-1]]) for fit in records.values())
    start = first.cohort.clock(0.0 if first.cohort.entry is None else first.cohort.entry.min())
    usual = round_times(start, supported, unit, first.plan.design.whole_periods)
    return (wanted is not None and _again(records, wanted)) or _again(records, usual) or dict(records)


def _is_default(record: Record) -> bool:
    return record.plan.times is None and len(record.grid.times) > MOST_TIMES_IN_A_TABLE


def with_round_times(
    record: Record, groups: Groups | None, variants: Variants | None, unit: str | None
) -> tuple[Record, Groups | None, Variants | None]:
    """Return the fits of a report. The others take the main one's times where they can."""
    if was_default := _is_default(record):
        record = _at_round_times({0: record}, unit)[0]
    times = shown_times(record)
    if groups is not None and was_default and len(groups.first.grid.times) > MOST_TIMES_IN_A_TABLE:
        groups = replace(groups, records=_at_round_times(groups.records, unit, times))
    if variants is not None:
        each = {
            name: _at_round_times({0: fit}, unit, times)[0] if _is_default(fit) else fit
            for name, fit in variants.records.items()
        }
        variants = replace(variants, records=each)
    return record, groups, variants
