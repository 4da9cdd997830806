"""`subgroups`, for one analysis within each value of some columns."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from fastpseudo_kernels.runtime.arrays import Flags, Ints

from ..core.errors import FitError, InputError
from ..core.log import Log
from ..core.messages import counted, shown, without_annotations
from ..core.progress import with_progress
from ..core.spelling import check_name
from ..core.voice import Message, joined, reason_of
from ..designs.base import design_of
from ..inputs.formulas.variables import with_gaps
from ..inputs.options.aliases import ColumnName, Data
from ..inputs.options.plan import Plan
from ..inputs.tables.admitted import Admitted
from ..inputs.tables.table import Table
from ..results.subgroups import Key, key_text
from .effects import Effects, record_of
from .entry_points import chosen
from .fitting import admit, record_for, with_exclusions
from .subgroup_fits import Subgroups

_MOST_SUBGROUPS = 50


def _members(table: Table, name: ColumnName, plan: Plan, whole: Admitted, log: Log) -> dict[Key, Flags]:
    if name in (plan.time, plan.event, plan.treatment):
        raise InputError(
            f"by={shown(name)} is the time, the event or the arm. Subgroups must be known before treatment."
        )
    column = table.columns([name, plan.time])[name]
    source = whole.baseline_rows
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


@without_annotations
@with_progress("Fitting the subgroups")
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
    (entry, every), log = chosen("subgroups", keywords), Log()
    table, named = with_exclusions(Table(data), every)
    plan = entry.plan(table.names, named)
    names = [check_name("by", name, table.names) for name in (by if isinstance(by, list | tuple) else [by])]
    if not names:
        raise InputError("by must name at least one column.")
    (table, whole), admitted = admit(table, plan, named, log), log.joined()
    members = {key: flags for name in names for key, flags in _members(table, name, plan, whole, log).items()}
    plan, shared = replace(plan, times=design_of(plan).shared_times(whole, plan, members.values())), set(log.warnings)
    fits, failures = dict[Key, Effects](), dict[Key, str]()
    for key, flags in members.items():
        try:
            record = record_for(whole.subgroup(flags), plan, admitted.joined())
            if fits and record.cohort.arms != record_of(next(iter(fits.values()))).cohort.arms:
                raise InputError(Message("It has other arms than the rest: {arms:values}.", arms=record.cohort.arms))
        except (InputError, FitError) as error:
            failures[key] = reason_of(error)
            log.warn(f"Subgroup {key_text(key)} could not be fitted. {error}")
            continue
        fits[key] = Effects(record)
        for message, check in record.full_log().warnings.items():
            if message not in shared:
                log.warn(joined(f"In subgroup {key_text(key)}:", message), check)
    if not fits:
        raise FitError(
            "No subgroup could be fitted. "
            + " ".join(f"{key_text(key)}: {why}" for key, why in list(failures.items())[:3])
        )
    log.emit()
    cluster: Ints | None = None
    if whole.cluster is not None or design_of(plan).noun != "patients":
        cluster = np.zeros(whole.origin.patients, np.int64)  # A patient's rows may lie in several subgroups.
        cluster[whole.source] = np.arange(len(whole)) if whole.cluster is None else whole.cluster
    return Subgroups(fits, failures, cluster)
