"""The door through which a table of person-periods enters."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastpseudo_kernels.runtime.arrays import Flags, Floats, Ints

from ...core.errors import InputError
from ...core.limits import MOST_ARMS
from ...core.log import Log
from ...core.messages import find_label, listing, shown
from ..options.plan import DURATION, Emulation, Plan
from .calendar import period_numbers
from .cohort import Cohort, Origin
from .columns import Column
from .intake import censored_labels, cluster_codes, long_status, subgroup_of
from .long import ByPatient
from .outcomes import cause_code
from .patients import Patients
from .periods import Periods, Trials
from .selection import INCOMPLETE, Selection, flags_of
from .table import Table, repeats_of

NEVER_ELIGIBLE = "never eligible"
_PER_PATIENT = "It must be the same in all of a patient's rows."


def _sorted(columns: dict[Hashable, Column], plan: Plan, emulation: Emulation) -> tuple[ByPatient, Floats, str | None]:
    numbers, unit = period_numbers(columns[plan.time], columns[emulation.id])
    found = ByPatient.of(columns[emulation.id], numbers)
    period, name = numbers.take(found.order), shown(plan.time)
    steps = np.where(found.opens, 1.0, np.diff(period, prepend=0.0))
    found.refuse(period % 1 != 0, f"a period in {name} that is no whole step", "Periods must be of one length.")
    found.refuse(steps == 0, f"a period twice in {name}", "Keep one row for each patient and period.")
    found.refuse(
        steps > 1,
        f"a period missing in {name}",
        "Add its row, with the last values carried forward, or end follow-up before it.",
    )
    return found, period, unit


def _codes(column: Column, order: Ints) -> tuple[NDArray[np.int8], tuple[Any, ...]]:
    """In the sorted order, with -1 for a gap."""
    known = None if column.missing is None else np.flatnonzero(~column.missing)
    if known is not None and not len(known):
        return np.full(len(order), -1, np.int8), ()
    factor = (column if known is None else column.take(known)).factor()
    if len(factor.levels) > MOST_ARMS:
        raise InputError(f"Column {shown(column.name)} has more than {MOST_ARMS} treatments. Cut it into a few groups.")
    codes = np.full(len(order), -1, np.int8)
    codes[slice(None) if known is None else known] = factor.values
    return codes.take(order), factor.levels


def _demands(column: Column, treatments: tuple[Any, ...], found: ByPatient) -> NDArray[np.int8]:
    codes, levels = _codes(column, found.order)
    positions = [find_label(level, treatments) for level in levels]
    for code in (code for code, position in enumerate(positions) if position is None):
        fault = f"a row in which {shown(column.name)} demands the unknown treatment {shown(levels[code])}"
        found.refuse(codes == code, fault, f"Use {listing(treatments)}, or a blank for any.")
    return np.array([*positions, -1], np.int8).take(codes)


def _statuses(
    table: Table, plan: Plan, found: ByPatient, log: Log
) -> tuple[Ints, tuple[Any, ...], tuple[Any, ...], Flags]:
    """Each patient's last status; the causes; the labels for censored; and who has a gap."""
    spelt = table.columns([plan.event])[plan.event]
    status, causes = long_status(spelt, plan, table, log)
    ends = (status := status.take(found.order)).take(found.bounds[1:] - 1)
    found.refuse(
        np.append(False, status[:-1] > 0) & ~found.opens,
        "a row after an event",
        "Remove the later rows. For events that recur, see fp.estimate_history.",
    )
    labels = censored_labels(spelt, found.order.take(found.bounds[1:] - 1), ends)
    return np.maximum(ends, 0), causes, labels, found.any(status < 0)


def _covariate_gaps(periods: Periods, plan: Plan, emulation: Emulation) -> dict[Hashable, Flags]:
    """For each covariate, the patients who lack it in a row that one of its models uses."""
    if plan.missing == "indicator" or all(column.missing is None for column in periods.columns.values()):
        return {}
    trials, gaps = Trials(periods, emulation.adherence is not None), dict[Hashable, Flags]()
    uses = (
        (plan.propensity, periods.eligible),
        (emulation.adherence, trials.may_leave),
        (emulation.loss, trials.may_be_lost),
    )
    for model, rows in uses:
        for name in model.variables if model is not None else ():
            if name in periods.columns and (missing := periods.columns[name].missing) is not None:
                gaps[name] = periods.any(missing & rows) | gaps.get(name, False)
    return gaps


def _selection(
    reasons: dict[str, Flags], gaps: dict[Hashable, Flags], found: ByPatient, plan: Plan
) -> NDArray[np.int16]:
    """Why each patient is left out, as in `Selection`.

    A gap takes the whole patient, so that no rows are torn apart.
    """
    reason = np.full(len(found), -1, np.int16)
    for position, flags in enumerate(reasons.values()):
        reason[flags & (reason < 0)] = position
    for name, lacking in gaps.items():
        lacking = lacking & (reason < 0)
        if plan.missing != "drop":
            more = ", or missing='indicator' to mark the gaps" if name in plan.variables else ""
            remedy = f"Carry the last value forward, or pass missing='drop' to leave out those patients{more}."
            found.refuse(np.repeat(lacking, np.diff(found.bounds)), f"a missing value in {shown(name)}", remedy)
        reason[lacking] = len(reasons)
    if (reason >= 0).all():
        raise InputError(
            "No patient is left after the exclusions and the gaps. Check exclude= and the emptiest columns."
        )
    return reason


def admit_periods(table: Table, plan: Plan, log: Log) -> Cohort:
    """A cohort with a row for each patient, who carries the `Periods`. Its one arm stands for all."""
    emulation, columns = plan.emulation, table.columns(plan.columns)
    assert emulation is not None
    found, period, unit = _sorted(columns, plan, emulation)
    status, causes, censored, unknown = _statuses(table, plan, found, log)
    treatment, treatments = _codes(columns[plan.treatment], found.order)
    eligible = found.opens
    if emulation.eligible is not None:
        eligible = flags_of(columns[emulation.eligible], "eligible").take(found.order)
        if not eligible.any():
            raise InputError(
                f"Nobody is eligible: {shown(emulation.eligible)} is false in every row, from patient "
                f"{shown(found.ids[0])} on. A trial starts at each row where it is true."
            )
    demands = [_demands(columns[name], treatments, found) for name in emulation.strategies.values()]
    covariates = {name: columns[name] for name in (*plan.variables, *emulation.variables)}
    periods = Periods(
        bounds=found.bounds,
        treatment=treatment,
        treatments=treatments,
        eligible=eligible,
        demands=np.array(demands, np.int8).reshape(len(demands), len(treatment)),
        source=found.order,
        columns={
            name: Column(name, period) if name == plan.time else own.with_repeats(found.order)
            for name, own in covariates.items()
        },
        status=status,
        closing=period.take(found.bounds[1:] - 1) == period.max(),
    )
    later = f"{_PER_PATIENT} To keep a patient out of some trials only, use eligible=."
    reasons = {why: flags_of(found.constant(columns[name], later), "exclude") for why, name in plan.exclude.items()}
    gaps = {plan.event: unknown, plan.treatment: found.any(treatment < 0)} | _covariate_gaps(periods, plan, emulation)
    cluster = None if plan.cluster is None else found.constant(columns[plan.cluster], _PER_PATIENT)
    if cluster is not None and cluster.missing is not None:
        gaps[plan.cluster] = cluster.missing
    reason = _selection(reasons := reasons | {NEVER_ELIGIBLE: ~found.any(eligible)}, gaps, found, plan)
    each = np.arange(len(found))
    if plan.frequency is not None:
        each = repeats_of(found.constant(columns[plan.frequency], _PER_PATIENT))
    staying = np.flatnonzero((reason := reason.take(each)) < 0)
    selection, kept = Selection(staying, (*reasons, INCOMPLETE), reason), each.take(staying)
    periods = periods if np.array_equal(kept, np.arange(len(found))) else periods.take(kept)
    origin = Origin(
        rows=len(treatment),
        index=table.index,
        repeats=None,
        selection=selection,
        dropped=None,
        landmark=0.0,
        unit=plan.unit or unit,
        float32=False,
        simulated=table.simulated,
        labels=table.labels,
        names=(*table.names, DURATION),
        censored=censored,
        ids=found.ids.take(each),
    )
    clusters = None if cluster is None else cluster_codes(cluster.take(kept), log)
    return Cohort(
        patients=Patients(weight=np.ones(len(kept)), source=staying, variables={}, cluster=clusters),
        time=np.diff(periods.bounds).astype(float),
        status=periods.status,
        arm=np.zeros(len(kept), np.int64),
        arms=("all",),
        causes=causes,
        cause=cause_code(plan.estimand, plan.cause, causes),
        origin=origin,
        periods=periods,
    )


def starting_within(whole: Cohort, members: Flags) -> Cohort:
    """A subgroup of trials. ``members`` flags the rows of the user's table at which they may start."""
    assert whole.periods is not None
    periods = replace(whole.periods, eligible=whole.periods.eligible & members.take(whole.periods.source))
    inside = np.zeros(whole.origin.patients, bool)
    inside[whole.source] = periods.any(periods.eligible)
    return subgroup_of(replace(whole, periods=periods), inside)
