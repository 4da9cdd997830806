"""`subgroups`, for one analysis within each value of some columns."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from fastpseudo_kernels.runtime.arrays import Flags, Ints

from ..core.errors import FitError, InputError
from ..core.log import Log
from ..core.messages import counted, listing, shown
from ..core.spelling import check_name
from ..inputs.formulas.variables import with_gaps
from ..inputs.options.aliases import ColumnName, Data
from ..inputs.options.plan import Plan
from ..inputs.tables.cohort import Cohort
from ..inputs.tables.grid import lay_grid
from ..inputs.tables.intake import subgroup_of
from ..inputs.tables.period_intake import starting_within
from ..inputs.tables.table import Table
from ..models.trials import clones_of, trials_of
from ..results.subgroups import Key, key_text
from .effects import Effects, record_of
from .entry_points import chosen
from .fitting import opened
from .subgroup_fits import Subgroups

_MOST_SUBGROUPS = 50


def _members(table: Table, name: ColumnName, plan: Plan, whole: Cohort, log: Log) -> dict[Key, Flags]:
    if name in (plan.time, plan.event, plan.treatment):
        raise InputError(
            f"by={shown(name)} is the time, the event or the arm. Subgroups must be known before treatment."
        )
    column = table.columns([name, plan.time])[name]
    source = whole.source if whole.periods is None else whole.periods.source[whole.periods.eligible]
    gaps = np.zeros(len(source), bool) if column.missing is None else column.missing[source]
    if gaps.any() and plan.missing == "raise":
        raise InputError(
            f"Values are missing: {shown(name)} has {gaps.sum():,}. Pass missing='drop' to leave those rows out of its "
            "subgroups, or missing='indicator' to give them one of their own."
        )
    if gaps.any() and plan.missing == "drop":
        log.warn(f"{shown(name)} is missing in {counted(int(gaps.sum()), 'row')}, which none of its subgroups holds.")
    rows = (
        np.flatnonzero(~column.missing)
        if column.missing is not None and plan.missing in ("raise", "drop")
        else np.arange(len(column.values))
    )
    factor = with_gaps(column, rows, True).factor()
    codes = np.full(len(column.values), -1)
    codes[rows] = factor.values
    used = np.unique(codes[source][codes[source] >= 0]).tolist()
    if len(used) > _MOST_SUBGROUPS:
        raise InputError(
            f"by={shown(name)} has {len(used):,} values, but the limit is {_MOST_SUBGROUPS}. Cut it into a few groups."
        )
    return {(name, factor.levels[code]): codes == code for code in used}


def _within(whole: Cohort, flags: Flags) -> Cohort:
    return subgroup_of(whole, flags) if whole.periods is None else starting_within(whole, flags)


def _clones(admitted: Cohort, plan: Plan) -> Cohort:
    return clones_of(admitted, trials_of(admitted, plan), plan, Log())[0]


def _periods_followed(whole: Cohort, plan: Plan, members: dict[Key, Flags]) -> Iterator[float]:
    """In every arm, for each subgroup of an emulation."""
    for flags in members.values():
        with suppress(InputError):
            clones = _clones(_within(whole, flags), plan)
            yield float(clones.time[clones.bounds[1:] - 1].min())


def _shared_times(whole: Cohort, plan: Plan, members: dict[Key, Flags]) -> Plan:
    """Every subgroup answers at the same times. The default ones lie within the follow-up of all."""
    if plan.times is None and plan.emulation is not None:
        return replace(plan, times=np.arange(1.0, min(_periods_followed(whole, plan, members), default=1.0) + 1))
    if plan.emulation is not None:
        return replace(plan, times=lay_grid(_clones(whole, plan), plan).asked)
    if plan.times is None:
        ends = [
            whole.time[rows][flags[whole.source[rows]]].max(initial=0)
            for flags in members.values()
            for rows in whole.rows
        ]
        last = min((end for end in ends if end > 0), default=0.0)
        return replace(plan, times=whole.clock(np.linspace(0, last, 101)[1:]))
    return replace(plan, times=lay_grid(whole, plan).asked)


def subgroups(data: Data, *, by: ColumnName | Sequence[ColumnName], **keywords: Any) -> Subgroups:
    """Run one analysis within each subgroup, with every model refitted there.

    Parameters
    ----------
    data : table
    by : column name or list
        Each column is taken in turn, and each of its values is a subgroup.
    **keywords
        Those of `estimate`. With ``period`` they are those of `emulate`, whose subgroups go by the row at which a trial
        starts; with ``id`` alone, of `estimate_history`; and with ``covariates``, ``learner``, ``estimator`` or
        ``predictions``, of `estimate_trial`.

    Returns
    -------
    Subgroups
        A subgroup that cannot be fitted is named in a warning and in ``failures``, and the others still appear.
    """
    (entry, keywords), log = chosen("subgroups", keywords), Log()
    table, plan = opened(Table(data), keywords, entry.plan)
    names = [check_name("by", name, table.names) for name in (by if isinstance(by, list | tuple) else [by])]
    if not names:
        raise InputError("by must name at least one column.")
    whole, admitted = entry.admit(table, plan, keywords, log), log.joined()
    members = {key: flags for name in names for key, flags in _members(table, name, plan, whole, log).items()}
    plan, shared = _shared_times(whole, plan, members), set(log.warnings)
    fits, failures = dict[Key, Effects](), dict[Key, str]()
    for key, flags in members.items():
        try:
            record = entry.record(_within(whole, flags), plan, admitted.joined())
            if fits and record.cohort.arms != record_of(next(iter(fits.values()))).cohort.arms:
                raise InputError(f"It has other arms than the rest: {listing(record.cohort.arms)}.")
        except (InputError, FitError) as error:
            failures[key] = str(error)
            log.warn(f"Subgroup {key_text(key)} could not be fitted. {error}")
            continue
        fits[key] = Effects(record)
        for message, check in record.said().warnings.items():
            if message not in shared:
                log.warn(f"In subgroup {key_text(key)}: {message}", check)
    if not fits:
        raise FitError(
            "No subgroup could be fitted. "
            + " ".join(f"{key_text(key)}: {why}" for key, why in list(failures.items())[:3])
        )
    log.emit()
    cluster: Ints | None = None
    if whole.cluster is not None or (plan.emulation and plan.emulation.eligible is not None):
        cluster = np.zeros(whole.origin.patients, np.int64)  # A patient's trials may lie in several subgroups.
        cluster[whole.source] = np.arange(len(whole)) if whole.cluster is None else whole.cluster
    return Subgroups(fits, failures, cluster)
