"""The door through which a table of person-periods enters."""

from collections.abc import Hashable
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from fastpseudo_kernels.runtime.arrays import Flags, Floats, Ints, narrowed

from ...core.errors import InputError
from ...core.limits import MOST_ARMS
from ...core.log import Log
from ...core.messages import find_label, listing, shown, suggestion
from ...core.voice import Message
from ...inputs.formulas.covariates import Covariates
from ...inputs.options.option import Constant
from ...inputs.options.plan import Plan
from ...inputs.tables.columns import Column
from ...inputs.tables.long import ByPatient
from ...inputs.tables.long_intake import LongIntake, LongTable, PatientTable
from ...inputs.tables.outcomes import check_spelling
from ...inputs.tables.selection import Rules, flags_of
from ...inputs.tables.table import Table, complete_rows
from ..protocol import NEVER_ELIGIBLE
from .calendar import Calendar, read_calendar, unit_of_periods
from .options import DURATION, EmulationOptions, options_of
from .periods import PatientPeriods, Periods, Trials

_PER_PATIENT = (
    "It must be the same in all of a patient's rows. To keep a patient out of some trials only, use eligible=."
)


def _codes(column: Column, order: Ints) -> tuple[NDArray[np.int8], tuple[Hashable, ...]]:
    """Code a column of treatments in the sorted order, with -1 for a gap."""
    known = None if column.missing is None else np.flatnonzero(~column.missing)
    if known is not None and not len(known):
        return np.full(len(order), -1, np.int8), ()
    factor = (column if known is None else column.take(known)).factor()
    if len(factor.levels) > MOST_ARMS:
        raise InputError(f"Column {shown(column.name)} has more than {MOST_ARMS} treatments. Cut it into a few groups.")
    codes = np.full(len(order), -1, np.int8)
    codes[slice(None) if known is None else known] = factor.values
    return codes.take(order), factor.levels


def _treatments(
    long: LongTable, found: ByPatient, plan: Plan, log: Log
) -> tuple[NDArray[np.int8], tuple[Hashable, ...]]:
    column = long.column(plan.treatment)
    if column.missing is not None and column.missing.all():  # It stands in the patient's row without a period.
        column = long.in_every_row(plan.treatment)
    codes, labels = _codes(column, found.order)
    check_spelling(plan.treatment, codes, labels, "treatments", log)
    return codes, labels


def _demands(long: LongTable, rule: Hashable, treatments: tuple[Hashable, ...], found: ByPatient) -> NDArray[np.int8]:
    """Return the treatment that a strategy demands in each sorted row, or -1 for any."""
    if isinstance(rule, Constant):
        if (always := find_label(rule.value, treatments)) is None:
            raise InputError(
                f"strategies: {shown(rule.value)} is neither a column nor one of the treatments {listing(treatments)}. "
                + suggestion(rule.value, [*treatments, *long.table.names])
            )
        return np.full(len(found.order), always, np.int8)
    codes, levels = _codes(long.column(rule), found.order)
    positions = [find_label(level, treatments) for level in levels]
    for code in (code for code, position in enumerate(positions) if position is None):
        fault = f"a row in which {shown(rule)} demands the unknown treatment {shown(levels[code])}"
        found.refuse(codes == code, fault, f"Use {listing(treatments)}, or a blank for any.")
    return np.array([*positions, -1], np.int8).take(codes)


def _covariate(long: LongTable, calendar: Calendar, name: Hashable, plan: Plan, log: Log) -> Column:
    """Return a covariate in the sorted rows. One that never varies within a patient need stand in only one row."""
    if name == plan.time:
        return Column(name, calendar.value)
    found = calendar.found
    column = long.column(name).with_repeats(found.order)
    if column.missing is None or (constant := long.if_constant(name)) is None:
        return column
    # Where a gap has a meaning, a value that appears later may be news, which earlier rows must not know.
    if plan.missing == "indicator" and (column.missing[found.opens] & found.any(~column.missing)).any():
        return column
    filled = constant.with_repeats(found.for_each_row(np.arange(len(found))))
    if filled.missing is None or filled.missing.sum() < column.missing.sum():
        words = "No patient has more than one value in {name:covariate}, so that value is used in all of their rows."
        log.remark(Message(words, name=name))
    return filled


def _endings(long: LongTable, calendar: Calendar, status: Ints, emulation: EmulationOptions) -> tuple[Flags, Floats]:
    """Say whether each patient's follow-up ends by the closing of the study, and what share of its last period
    it has.
    """
    found = calendar.found
    last, event_free = found.bounds[1:] - 1, status == 0
    closing, followed = calendar.period.take(last) == calendar.period.max(), np.ones(len(found))
    if emulation.lost is not None:
        rows = found.order.take(last)[asked := event_free & ~closing]
        closing[asked] = ~flags_of(long.column(emulation.lost).with_repeats(rows), "lost") if len(rows) else False
    if emulation.followed is not None and event_free.any():
        column = long.column(emulation.followed).with_repeats(found.order.take(last)[event_free])
        remedy = "In a last row without an event it is the share of that period which was followed, from 0 to 1."
        complete_rows([column], False, remedy)
        followed[event_free] = column.numbers(remedy)
        if (outside := (followed < 0) | (followed > 1)).any():
            fault = f"{followed[outside][0]:g} in {shown(column.name)}"
            found.refuse(found.for_each_row(outside), fault, f"{remedy} Divide days by the length of a period.")
    return closing, followed


def _gaps(periods: Periods, plan: Plan, imputed: list[Hashable]) -> dict[Hashable, Flags]:
    """Flag, for the treatment and each covariate, the patients who lack it in a row where it is used."""
    emulation = options_of(plan)
    lacking = {name: c.missing for name, c in periods.columns.items() if c.missing is not None and name not in imputed}
    lacking = {} if plan.missing == "indicator" else lacking
    if not lacking and periods.treatment.min() >= 0:
        return {}
    trials, gaps = Trials(periods, emulation.per_protocol), dict[Hashable, Flags]()
    used = periods.eligible.copy()
    for model, rows in (
        (plan.propensity, periods.eligible),
        (emulation.adherence_model, trials.may_leave),
        (emulation.loss_model, trials.may_be_lost),
    ):
        if model is not None:
            used |= rows | (emulation.counts_duration and DURATION in model.variables)
            for name in filter(lacking.__contains__, model.variables):
                gaps[name] = periods.any(lacking[name] & rows) | gaps.get(name, False)
    return {plan.treatment: periods.any(used & (periods.treatment < 0))} | gaps


def _refuse_gaps(table: PatientTable, plan: Plan, gaps: list[Column]) -> None:
    """Name a patient who has a gap. One takes the whole patient, so that no rows are torn apart."""
    everyone, name = table.long.everyone, gaps[0].name
    lacking = np.zeros(len(everyone), bool)
    lacking[table.long.patient] = gaps[0].missing
    remedy = "Fill it in, or pass missing='drop' to leave out those patients."
    if name == plan.treatment:
        remedy = (
            "If a blank means no treatment, give it a label, such as 'none'. If the treatment is unknown, end that "
            "patient's follow-up before it."
        )
    elif name == plan.event:
        remedy = "If a blank means that there was no event, fill it with 0."
    elif name in plan.variables and table.long.if_constant(name) is not None:
        remedy = (
            "Pass missing='impute' to impute it, missing='indicator' to mark the gaps, or missing='drop' to leave out "
            "those patients."
        )
    elif name in plan.variables:
        remedy = (
            "It changes over time, so it cannot be imputed. Carry the last value forward, or pass missing='indicator' "
            "to mark the gaps."
        )
    everyone.refuse(everyone.for_each_row(lacking), f"a missing value in {shown(name)}", remedy)


def _check_outcomes(found: ByPatient, status: Ints, plan: Plan, log: Log) -> None:
    remedy = "Remove the later rows. For events that recur, see fp.estimate_history."
    found.refuse(np.append(False, status[:-1] > 0) & ~found.opens, "a row after an event", remedy)
    last = np.append(found.opens[1:], True)
    if not (blank := last & (status < 0)).any():
        return
    remedy = (
        "If they were lost to follow-up in that period, remove that row alone. If a competing event ended it, give "
        "that event a code of its own. If a blank means no event, fill it with 0."
    )
    if plan.missing != "drop":
        found.refuse(blank, f"no outcome in {shown(plan.event)} in their last row", remedy)
    words = (
        "{count:count patient} have no outcome in their last row, and were dropped whole, although they were seen to "
        "be free of events until then. That overstates the risk."
    )
    log.warn(Message(words, remedy, count=int(blank.sum())))


def _eligible(long: LongTable, name: Hashable | None, found: ByPatient) -> Flags:
    eligible = found.opens if name is None else flags_of(long.column(name), "eligible").take(found.order)
    if not eligible.any():
        raise InputError(
            f"Nobody is eligible: {shown(name)} is false in every row, from patient {shown(found.ids[0])} on. A trial "
            "starts at each row where it is true."
        )
    return eligible


def _read_periods(long: LongTable, calendar: Calendar, plan: Plan, log: Log) -> Periods:
    emulation, found = options_of(plan), calendar.found
    _check_outcomes(found, status := long.status.take(found.order), plan, log)
    status = np.where(found.any(status < 0), -1, status.take(found.bounds[1:] - 1))
    treatment, treatments = _treatments(long, found, plan, log)
    demands = [_demands(long, rule, treatments, found) for rule in emulation.strategies.values()]
    closing, followed = _endings(long, calendar, status, emulation)
    return Periods(
        bounds=found.bounds,
        treatment=treatment,
        treatments=treatments,
        eligible=_eligible(long, emulation.eligible, found),
        demands=np.array(demands, np.int8).reshape(len(demands), len(treatment)),
        source=narrowed(found.order if long.rows is None else long.rows.take(found.order)),
        columns={
            name: _covariate(long, calendar, name, plan, log)
            for name in dict.fromkeys((*plan.variables, *emulation.variables))
        },
        status=status,
        closing=closing,
        followed=followed,
        first_period=calendar.value.take(found.bounds[:-1]),
        labels=long.table.columns([plan.time])[plan.time],
        step=calendar.step,
    )


def _to_impute(long: LongTable, plan: Plan) -> Covariates:
    """Return the covariates that belong to the patient, which are the ones that an imputation can fill."""
    names = [name for name in plan.variables if name != plan.time] if plan.imputation else []
    constant = tuple(name for name in names if long.if_constant(name) is not None)
    return Covariates("imputation", constant, (), constant)


def admit_periods(table: Table, plan: Plan, log: Log) -> PatientPeriods:
    """Check the rows, and take the patients through the common intake."""
    long = LongTable(table, plan, _PER_PATIENT, log)
    calendar = read_calendar(long.column(plan.time), long.column(plan.id), plan.date_format, log)
    periods, imputed = _read_periods(long, calendar, plan, log), _to_impute(long, plan)
    lengths = {plan.time: np.diff(periods.bounds).astype(float)}
    patients = PatientTable(long, plan, lengths, periods.status, unit_of_periods(calendar, plan.unit, log))
    gaps = _gaps(replace(periods, status=np.maximum(periods.status, 0)), plan, list(imputed.variables))
    rules = Rules(
        left_out={NEVER_ELIGIBLE: patients.of_rows(~periods.any(periods.eligible), False)},
        gaps={name: patients.of_rows(lacking, False) for name, lacking in gaps.items()},
        refuse=partial(_refuse_gaps, patients, plan),
    )
    # The treatment and the other covariates belong to the periods, and not to the patient.
    intake = LongIntake(patients, replace(plan, treatment=None, propensity=None, watched=(imputed,)), log, rules=rules)
    admitted = intake.admitted(np.arange(len(intake.time)), intake.time)
    if not np.array_equal(kept := patients.place.take(admitted.source), np.arange(len(periods.status))):
        periods = periods.take(kept)
    weight = None if plan.sample_weight is None else admitted.patients.weight
    origin = replace(
        admitted.origin, rows=len(long.everyone.order), repeats=None, float32=False, in_own_steps=calendar.step == 1
    )
    periods = replace(periods, status=admitted.status, weight=weight)
    return admitted.extended(PatientPeriods, origin=origin, periods=periods).about(plan)
