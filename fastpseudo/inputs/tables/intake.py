"""The one door through which a table enters."""

from collections.abc import Hashable, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any, cast

import numpy as np

from fastpseudo_kernels.runtime.arrays import Flags, Ints
from fastpseudo_kernels.runtime.parallel import run
from fastpseudo_kernels.runtime.sorting import group_order, sort_times

from ...core.errors import InputError
from ...core.limits import MOST_ARMS
from ...core.log import Log
from ...core.messages import arm_position, find_label, listing, shown
from ...core.spelling import lookalikes
from ..formulas.variables import for_models
from ..options.plan import Plan
from ..options.times import is_single
from .beside import column_labels, given_predictions, known_scores
from .clock import checked_entry, spans, unit_of
from .cohort import Cohort, Dropped, Origin
from .columns import Column
from .conversion import to_column
from .outcomes import cause_code, check_causes, event_status, one_censored_code
from .patients import Patients
from .selection import INCOMPLETE, Selection, sample_weights, select
from .starts import start_times, strategy_of
from .table import Table, joint_codes


def arms_of(column: Column, plan: Plan, log: Log) -> tuple[Ints, tuple[Any, ...]]:
    # A look at the first rows refuses a continuous treatment without sorting all of it.
    for rows in (column.take(np.arange(min(len(column.values), 1000))), column):
        factor = rows.factor()
        if len(factor.levels) > MOST_ARMS:
            raise InputError(
                f"Column {shown(column.name)} has more than {MOST_ARMS} arms, such as {listing(factor.levels[:3])}. "
                "Cut a continuous treatment into a few groups."
            )
    arms = factor.levels
    if len(arms) < 2:
        raise InputError(
            f"Column {shown(column.name)} holds only the arm {shown(arms[0])}. A comparison needs two or more."
        )
    if twins := lookalikes(arms):
        log.warn(
            f"The arms {listing(twins)} differ only in case or spaces. Recode {shown(column.name)} if they are one arm."
        )
    if plan.focal is not None:
        arm_position("focal", plan.focal, arms)
    if len(arms) > plan.weights.most_arms:
        raise InputError(
            f"weights={plan.weights.name!r} is for two arms, but there are {len(arms)}. Use 'treated', with the "
            "target arm as focal=."
        )
    if len(arms) > 2 and plan.propensity_link == "probit":
        raise InputError(f"link='probit' is for two arms, but there are {len(arms)}. Use the logit.")
    if len(arms) > 2 and plan.trim is not None and plan.trim[0] != "symmetric":
        raise InputError(f"trim={plan.trim[0]!r} is for two arms, but there are {len(arms)}. Use 'symmetric'.")
    return factor.values.astype(np.int64), arms


def _dropped(
    columns: dict[Hashable, Column], rows: Ints, plan: Plan, arms: tuple[Any, ...], status: Ints | None
) -> Dropped | None:
    def known(rows: Ints, *names: Hashable) -> Flags:
        gaps = [gap.take(rows) for name in names if name is not None and (gap := columns[name].missing) is not None]
        return ~np.logical_or.reduce([np.zeros(len(rows), bool), *gaps])

    if not len(rows := rows[known(rows, plan.treatment)]):
        return None
    arm, time = np.zeros(len(rows), np.int64), np.full(len(rows), np.nan)
    if plan.treatment is not None:
        factor = columns[plan.treatment].take(rows).factor()
        arm = np.array([arms.index(level) if level in arms else -1 for level in factor.levels]).take(factor.values)
    if status is not None and plan.entry is None and (seen := known(rows, plan.time, plan.origin, plan.event)).any():
        with suppress(InputError):  # Rows that are not analysed need not be valid.
            time[seen] = spans(lambda name: columns[name].take(rows[seen]), plan, [plan.time])[0]
    ends, own = np.zeros(len(rows), np.int64) if status is None else status.take(rows), arm >= 0
    return Dropped(rows[own], arm[own], time[own] - (plan.landmark or 0.0), ends[own])


def _every_status(event: Column, censored: Any) -> tuple[Ints | None, tuple[Any, ...]]:
    """The codes as the whole table has them, with -1 for a gap; or None if a row that is left out may be to blame."""
    known = None if event.missing is None else np.flatnonzero(~event.missing)
    if known is not None and not len(known):
        return None, ()
    try:
        codes, causes = event_status(event if known is None else event.take(known), censored, Log())
    except InputError:
        return None, ()
    if known is None:
        return codes, causes
    status = np.full(len(event.values), -1)
    status[known] = codes
    return status, causes


def _statuses(
    event: Column, censored: Any, selection: Selection, whole: tuple[Ints | None, tuple[Any, ...]], plan: Plan, log: Log
) -> tuple[Ints, tuple[Any, ...], Ints | None]:
    """The kept rows' status and causes, and every row's status in the same codes.

    Causes that no kept row has go last.
    """
    every, causes = whole
    try:
        status, own = event_status(selection.of(event), censored, log)
    except InputError:  # The rows that are kept may happen to lack the code for censored.
        if every is None:
            raise
        check_causes(event.name, causes, log)
        return every if selection.kept is None else every.take(selection.kept), causes, every
    if (
        plan.cause is not None
        and find_label(plan.cause, own) is None
        and (asked := find_label(plan.cause, causes)) is not None
    ):
        own += (causes[asked],)
    recode = np.array([0, *(own.index(cause) + 1 if cause in own else len(own) + 1 for cause in causes), -1])
    return status, own, None if every is None or selection.kept is None else recode.take(every)


def _check_dropped(dropped: int, status: Ints, event: Column, log: Log) -> None:
    if dropped and event.missing is not None and status.all():
        log.warn(
            f"missing='drop' has left only events. If a blank in {shown(event.name)} means that the row is censored, "
            "pass censored=np.nan."
        )


def cluster_codes(column: Column, log: Log) -> Ints | None:
    if column.values.dtype.kind == "f" and column.values.max() >= 2 ** (np.finfo(column.values.dtype).nmant + 1):
        log.warn(
            f"Column {shown(column.name)} holds identifiers too long for its floats, so that different clusters may "
            "have become one. Read it as text or as integers."
        )
    cluster = joint_codes([column])
    if cluster is not None and not cluster.any():
        raise InputError(
            f"Column {shown(column.name)} holds one cluster, but a variance needs several. Leave cluster out."
        )
    return cluster


def _check_stretches(cohort: Cohort, plan: Plan, log: Log) -> None:
    """Rows that take up where another of their cluster ends are stretches of one patient."""
    if cohort.entry is None or cohort.cluster is None:
        return
    later = cohort.entry > 0
    joined = np.isin((cohort.cluster + 1j * cohort.entry)[later], cohort.cluster + 1j * cohort.time)
    if later.any() and joined.mean() > 0.9:
        log.remark(
            f"The {len(cohort):,} rows seem to be stretches of the follow-up of {cohort.clusters:,} patients in "
            f"{shown(plan.cluster)}, and all counts and weights are of rows. For events that recur, use "
            "fp.estimate_history."
        )


def admit(table: Table, plan: Plan, log: Log, given: Mapping[str, Any] | None = None) -> Cohort:
    """Check the columns that the plan uses, and copy them in order. ``given`` holds arrays passed beside the table."""
    columns = table.columns(plan.columns)
    count = len(columns[plan.time].values)
    given = {name: values for name, values in (given or {}).items() if values is not None}
    event, censored = one_censored_code(columns[plan.event], plan.censored, table.codes.get(plan.event, {}), log)
    spelt, columns[plan.event] = columns[plan.event], event
    selective = plan.landmark is not None or plan.exclude or any(own.missing is not None for own in columns.values())
    whole = _every_status(event, censored) if selective else (None, ())
    beside = {
        name: table.beside(name, values, count, lambda: select(columns, [], plan, whole[0]).kept)
        for name, values in given.items()
    }
    holes = [
        to_column(name, np.where(np.isnan(v).reshape(count, -1).any(axis=1), np.nan, 0)) for name, v in beside.items()
    ]
    selection = select(columns, holes, plan, whole[0])

    def column(name: Hashable) -> Column:
        return selection.of(columns[name])

    time, *entry = spans(column, plan, [name for name in (plan.time, plan.entry) if name is not None], log)
    arm, arms = np.zeros(len(time), np.int64), cast(tuple[Any, ...], ("all",))
    start, untreated = None, None
    if plan.grace is not None:
        start = start_times(lambda name: selection.with_gaps(columns[name]), time, plan, log)
        labels, untreated = strategy_of(selection.with_gaps(columns[plan.treatment]), start, time, plan.grace.length)
        arm, arms = arms_of(labels, plan, log)
    elif plan.treatment is not None:
        arm, arms = arms_of(column(plan.treatment), plan, log)
    status, causes, every_status = _statuses(event, censored, selection, whole, plan, log)
    _check_dropped(len(selection.rows(INCOMPLETE)), status, event, log)
    order, time, ordered = sort_times(time)
    entry = [checked_entry(values, time, ordered, plan) for values in entry]
    order = group_order(order, arm, len(arms))[0]
    source, landmark = order if selection.kept is None else selection.kept.take(order), plan.landmark or 0.0
    outcomes: list[Any] = [time, status, arm]
    time, status, arm = run(lambda values: values.take(order), outcomes, rows=count // 4)
    origin = Origin(
        rows=count,
        index=table.index,
        repeats=table.repeats,
        selection=selection,
        dropped=_dropped(columns, selection.rows(INCOMPLETE), plan, arms, every_status),
        landmark=landmark,
        unit=unit_of(columns[plan.time], plan),
        float32=is_single(columns[plan.time].values),
        simulated=table.simulated,
        labels=table.labels,
        names=tuple(table.names),
        censored=censored_labels(spelt, source, status),
        untreated=None if untreated is None else arms.index(untreated),
    )
    cohort = Cohort(
        patients=patients_of(columns, source, plan, log),
        time=time - landmark if landmark else time,
        entry=np.maximum(entry[0].take(order) - landmark, 0.0) if entry else None,
        status=status,
        arm=arm,
        arms=arms,
        causes=causes,
        cause=cause_code(plan.estimand, plan.cause, causes),
        origin=origin,
        strata=joint_codes(columns[name].take(source) for name in plan.strata),
    )
    _check_stretches(cohort, plan, log)
    if start is not None:
        cohort = cohort.with_patients(start=start.take(order))
    if "propensity" in beside:
        names = column_labels(given["propensity"])
        cohort = cohort.with_patients(scores=known_scores(beside["propensity"][source], names, arm, arms, log))
    if "predictions" in beside:
        cohort = cohort.with_patients(predictions=given_predictions(beside["predictions"][source], len(arms), plan))
    return cohort


def censored_labels(event: Column, source: Ints, status: Ints) -> tuple[Any, ...]:
    if not event.coded and status.max(initial=0) <= 1 and event.values.max() <= 1:
        return ()  # A plain flag.
    rows = source[status == 0]
    rows = rows if event.missing is None else rows[~event.missing.take(rows)]
    return event.take(rows).factor().levels if len(rows) else ()


def patients_of(columns: dict[Hashable, Column], source: Ints, plan: Plan, log: Log) -> Patients:
    """Those at the rows ``source`` of the table."""
    models = plan.models + plan.auxiliary
    names = list(dict.fromkeys(name for model in models for name in model.variables))
    variables = run(lambda name: for_models(columns[name], source, models, log), names, rows=len(source) // 4)
    weight = np.ones(len(source))
    if plan.sample_weight is not None:
        weight = sample_weights(columns[plan.sample_weight].take(source))
        weight /= weight.mean()
    return Patients(
        weight=weight,
        source=source,
        variables=dict(zip(names, variables, strict=True)),
        cluster=None if plan.cluster is None else cluster_codes(columns[plan.cluster].take(source), log),
    )


def subgroup_of(whole: Cohort, members: Flags) -> Cohort:
    """``members`` flags rows of the user's table. What was decided from a column stays as the whole table had it."""
    cohort, origin = whole.take(np.flatnonzero(members.take(whole.source))), whole.origin
    if absent := [arm for arm, rows in zip(cohort.arms, cohort.rows, strict=True) if rows.start == rows.stop]:
        raise InputError(f"It has no row in arm {listing(absent)}.")
    if cohort.patients.cluster is not None and cohort.clusters < 2:
        raise InputError("It holds one cluster, but a variance needs several.")
    origin = replace(
        origin, selection=origin.selection.within(members), dropped=origin.dropped and origin.dropped.within(members)
    )
    variables = {name: column.compacted() for name, column in cohort.variables.items()}
    return replace(cohort, origin=origin).with_patients(variables=variables)


def long_status(column: Column, plan: Plan, table: Table, log: Log) -> tuple[Ints, tuple[Any, ...]]:
    """The status of each row of a table with several for each patient, -1 for a gap; and the causes."""
    event, censored = one_censored_code(column, plan.censored, table.codes.get(plan.event, {}), log)
    if event.missing is None:
        return event_status(event, censored, log)
    if event.missing.all():
        raise InputError(f"Column {shown(column.name)} is empty. If a blank means censored, pass censored=np.nan.")
    status, known = np.full(len(event.values), -1), np.flatnonzero(~event.missing)
    status[known], causes = event_status(event.take(known), censored, log)
    return status, causes
