"""The one door through which a table enters."""

from collections.abc import Mapping
from typing import Any, cast

import numpy as np

from fastpseudo_kernels.runtime.arrays import Flags, Floats, Ints
from fastpseudo_kernels.runtime.parallel import run
from fastpseudo_kernels.runtime.sorting import group_order, snap_times, sort_times

from ...core.errors import InputError
from ...core.limits import MOST_ARMS, check_memory
from ...core.log import Log
from ...core.messages import arm_position, listing, shown
from ...core.spelling import lookalikes
from ..formulas.variables import for_models
from ..options.plan import Plan
from ..options.times import Grid, beyond, check_follow_up, check_strata, is_single, match_precision
from .beside import column_labels, given_predictions, known_scores
from .clock import checked_entry, spans, unit_of
from .cohort import Cohort, Origin
from .columns import Column
from .conversion import to_column
from .outcomes import cause_code, event_status, one_censored_code
from .patients import Patients
from .selection import sample_weights, select
from .table import Table, joint_codes


def _arms(column: Column, plan: Plan, log: Log) -> tuple[Ints, tuple[Any, ...]]:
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
    if len(arms) > 2 and plan.propensity_link == "probit":
        raise InputError(f"link='probit' is for two arms, but there are {len(arms)}. Use the logit.")
    if len(arms) > 2 and plan.trim is not None and plan.trim[0] != "symmetric":
        raise InputError(f"trim={plan.trim[0]!r} is for two arms, but there are {len(arms)}. Use 'symmetric'.")
    return factor.values.astype(np.int64), arms


def _incomplete_by_arm(treatment: Column | None, rows: Ints, arms: tuple[Any, ...]) -> tuple[int, ...]:
    """How many of the dropped ``rows`` are known to be in each arm."""
    if treatment is not None and treatment.missing is not None:
        rows = rows[~treatment.missing[rows]]
    if treatment is None or not len(rows):
        return (0,) * len(arms)
    factor = treatment.take(rows).factor()
    counts = dict(zip(factor.levels, np.bincount(factor.values).tolist(), strict=True))
    return tuple(counts.get(arm, 0) for arm in arms)


def _check_dropped(dropped: int, status: Ints, event: Column, log: Log) -> None:
    if dropped and event.missing is not None and status.all():
        log.warn(
            f"missing='drop' has left only events. If a blank in {shown(event.name)} means that the row is censored, "
            "pass censored=np.nan."
        )


def _clusters(column: Column, log: Log) -> Ints | None:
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


def admit(
    table: Table, plan: Plan, log: Log, given: Mapping[str, Any] | None = None, only: Flags | None = None
) -> Cohort:
    """Check the columns that the plan uses, and copy them in order.

    ``given`` holds the arrays that were passed beside the table, and ``only`` flags a subgroup.
    """
    columns = table.columns(plan.columns)
    count = len(columns[plan.time].values)
    given = {name: values for name, values in (given or {}).items() if values is not None}
    columns[plan.event], censored = one_censored_code(
        columns[plan.event], plan.censored, table.codes.get(plan.event, {}), log
    )
    beside = {
        name: table.beside(name, values, count, lambda: select(columns, [], plan, only).kept)
        for name, values in given.items()
    }
    holes = [
        to_column(name, np.where(np.isnan(v).reshape(count, -1).any(axis=1), np.nan, 0)) for name, v in beside.items()
    ]
    selection = select(columns, holes, plan, only)
    column, kept = selection.column, selection.kept
    time, *entry = spans(column, plan, [name for name in (plan.time, plan.entry) if name is not None])
    arm, arms = np.zeros(len(time), np.int64), cast(tuple[Any, ...], ("all",))
    if plan.treatment is not None:
        arm, arms = _arms(column(plan.treatment), plan, log)
    status, causes = event_status(column(plan.event), censored, log)
    _check_dropped(len(selection.incomplete), status, columns[plan.event], log)
    order, time, ordered = sort_times(time)
    entry = [checked_entry(values, time, ordered, plan) for values in entry]
    order = group_order(order, arm, len(arms))[0]
    source, landmark = order if kept is None else kept.take(order), plan.landmark or 0.0
    variables = run(lambda name: for_models(columns[name], source, plan.models, log), plan.variables, rows=count // 4)
    origin = Origin(
        rows=count,
        index=table.index,
        excluded=selection.excluded,
        incomplete_by_arm=_incomplete_by_arm(columns.get(plan.treatment), selection.incomplete, arms),
        landmark=landmark,
        unit=unit_of(columns[plan.time], plan),
        float32=is_single(columns[plan.time].values),
        simulated=table.simulated,
        labels=table.labels,
    )
    outcomes: list[Any] = [time, status, arm]
    time, status, arm = run(lambda values: values.take(order), outcomes, rows=count // 4)
    weight = (
        np.ones(len(order)) if plan.sample_weight is None else sample_weights(columns[plan.sample_weight].take(source))
    )
    patients = Patients(
        weight=weight if plan.sample_weight is None else weight / weight.mean(),
        source=source,
        variables={variable.name: variable for variable in variables},
        cluster=None if plan.cluster is None else _clusters(columns[plan.cluster].take(source), log),
    )
    cohort = Cohort(
        patients=patients,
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
    if "propensity" in beside:
        labels = column_labels(given["propensity"])
        cohort = cohort.with_patients(scores=known_scores(beside["propensity"][source], labels, arm, arms, log))
    if "predictions" in beside:
        cohort = cohort.with_patients(predictions=given_predictions(beside["predictions"][source], len(arms), plan))
    return cohort


def lay_grid(cohort: Cohort, plan: Plan) -> Grid:
    """Settle the times, once the rows are final."""
    ends, landmark = cohort.time[[rows.stop - 1 for rows in cohort.rows]], cohort.origin.landmark
    if plan.times is None:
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
    times = (match_precision(asked, cohort.clock(cohort.time)) if cohort.origin.float32 else asked) - landmark
    for rows in cohort.rows:
        times = snap_times(times, cohort.time[rows], cohort.clock(ends.max()))
    if beyond(times, ends.max()):
        check_follow_up(cohort.clock(times), cohort.clock(cohort.time), cohort.status)
    return Grid(asked, *np.unique(times, return_inverse=True))


def check_arms(cohort: Cohort, plan: Plan, times: Floats, log: Log) -> None:
    """Refuse a time for which an arm's censoring weight does not exist."""
    weighs_outcomes = plan.method.weighs_outcomes and (plan.censoring is not None or plan.trial is not None)
    for label, rows in zip(cohort.arms, cohort.rows, strict=True):
        last = cohort.time[rows.stop - 1]
        if weighs_outcomes and beyond(times, last):
            if plan.censoring is None and cohort.status[rows][cohort.time[rows] == last].all():
                continue  # A trial's curve has reached 0.
            name = "The cohort" if plan.treatment is None else f"Arm {shown(label)}"
            raise InputError(
                f"{name} is followed only to {cohort.clock(last):.12g}, and time {cohort.clock(times[-1]):.12g} is "
                "past that, where its censoring weight does not exist. Ask for an earlier time."
            )
    if plan.strata != (plan.treatment,):
        check_strata(cohort.time, cohort.status, cohort.strata, times, log, cohort.origin.landmark)
