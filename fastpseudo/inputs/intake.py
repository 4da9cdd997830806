"""The one door through which a table enters."""

from collections.abc import Hashable
from typing import Any

import numpy as np

from fastpseudo_kernels.arrays import Floats, Ints
from fastpseudo_kernels.parallel import run
from fastpseudo_kernels.sorting import group_order, snap_times, sort_times

from ..errors import InputError
from .beside import column_labels, given_predictions, known_scores
from .cohort import Cohort, Origin
from .columns import Column, lookalikes, to_column
from .covariates import as_covariate
from .limits import MOST_ARMS, check_memory
from .log import Log
from .messages import arm_position, listing, shown
from .outcomes import cause_code, event_status, follow_up
from .plan import Plan
from .table import Table, complete_rows, joint_codes
from .times import Grid, beyond, check_follow_up, check_strata, match_precision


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


def _sample_weights(column: Column) -> Floats:
    weight = column.numbers()
    if weight.min() < 0 or not weight.any():
        raise InputError(
            f"Column {shown(column.name)} holds {weight.min():g}, but sampling weights cannot be negative, or all 0."
        )
    return weight / weight.max()


def _incomplete_by_arm(treatment: Column | None, rows: Ints, arms: tuple[Any, ...]) -> tuple[int, ...]:
    """How many of the dropped ``rows`` are known to be in each arm."""
    if treatment is not None and treatment.missing is not None:
        rows = rows[~treatment.missing[rows]]
    if treatment is None or not len(rows):
        return (0,) * len(arms)
    factor = treatment.take(rows).factor()
    counts = dict(zip(factor.levels, np.bincount(factor.values).tolist(), strict=True))
    return tuple(counts.get(arm, 0) for arm in arms)


def admit(table: Table, plan: Plan, log: Log, scores: Any = None, predictions: Any = None) -> Cohort:
    """Check the columns that the plan uses, and copy them in order."""
    columns = table.columns(plan.columns)
    count = len(columns[plan.time].values)
    given = {"propensity": scores, "predictions": predictions}
    beside = {name: table.beside(name, values, count) for name, values in given.items() if values is not None}
    holes = [
        to_column(name, np.where(np.isnan(v).reshape(count, -1).any(axis=1), np.nan, 0)) for name, v in beside.items()
    ]
    remedy = "Pass missing='drop' to leave out those rows, or impute the values and combine the fits with fp.pool."
    kept = complete_rows([*columns.values(), *holes], plan.drop_missing, remedy)

    def column(name: Hashable) -> Column:
        return columns[name] if kept is None else columns[name].take(kept)

    incomplete = np.empty(0, int) if kept is None else np.setdiff1d(np.arange(count), kept, assume_unique=True)
    complete, weight = count if kept is None else len(kept), None
    if plan.sample_weight is not None:
        weight = _sample_weights(column(plan.sample_weight))
        if not weight.all():
            kept, weight = np.flatnonzero(weight) if kept is None else kept[weight > 0], weight[weight > 0]
    times = column(plan.time)
    arm, arms = (np.zeros(len(times.values), np.int64), ("all",))
    if plan.treatment is not None:
        arm, arms = _arms(column(plan.treatment), plan, log)
    status, causes = event_status(column(plan.event), plan.censored, log)
    order, time, _ = sort_times(follow_up(times))
    order = group_order(order, arm, len(arms))[0]
    source = order if kept is None else kept.take(order)
    factors = frozenset().union(*(model.factors for model in plan.models))
    variables = run(
        lambda name: as_covariate(columns[name].take(source), name in factors), plan.variables, rows=count // 4
    )
    cluster = None if plan.cluster is None else joint_codes([columns[plan.cluster].take(source)])
    if cluster is not None and not cluster.any():
        raise InputError(
            f"Column {shown(plan.cluster)} holds one cluster, but a variance needs several. Leave cluster out."
        )
    origin = Origin(
        rows=count,
        index=table.index,
        incomplete=count - complete,
        weightless=complete - len(order),
        days=times.kind == "days",
        float32=times.values.dtype == np.float32,
        simulated=table.simulated,
        incomplete_by_arm=_incomplete_by_arm(columns.get(plan.treatment), incomplete, arms),
    )
    outcomes: list[Any] = [time, status, arm]
    time, status, arm = run(lambda values: values.take(order), outcomes, rows=count // 4)
    return Cohort(
        time=time,
        status=status,
        arm=arm,
        weight=np.ones(len(order)) if weight is None else weight.take(order) / weight.mean(),
        source=source,
        arms=arms,
        causes=causes,
        cause=cause_code(plan.estimand, plan.cause, causes),
        variables={variable.name: variable for variable in variables},
        origin=origin,
        strata=joint_codes(columns[name].take(source) for name in plan.strata),
        cluster=cluster,
        scores=None
        if scores is None
        else known_scores(beside["propensity"][source], column_labels(scores), arm, arms, log),
        predictions=None if predictions is None else given_predictions(beside["predictions"][source], len(arms), plan),
    )


def lay_grid(cohort: Cohort, plan: Plan) -> Grid:
    """Settle the times, once the rows are final."""
    ends = cohort.time[[rows.stop - 1 for rows in cohort.rows]]
    if plan.times is None:
        asked = np.linspace(0, ends.min(), 101)[1:]
    else:
        asked = np.array([ends.max()]) if isinstance(plan.times, str) else plan.times
    check_memory(4 * len(asked) * len(ends) ** 2, f"{len(asked):,} times for {len(ends)} arms", "Use a coarser grid.")
    times = match_precision(asked, cohort.time) if cohort.origin.float32 else asked
    for rows in cohort.rows:
        times = snap_times(times, cohort.time[rows], ends.max())
    check_follow_up(times, cohort.time, cohort.status)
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
        check_strata(cohort.time, cohort.status, cohort.strata, times, log)
