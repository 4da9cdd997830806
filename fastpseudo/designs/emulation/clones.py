"""The trials as the rows of a cohort, and their weights in the period in which they start."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fastpseudo_kernels.runtime.arrays import Floats, Ints, narrowed
from fastpseudo_kernels.runtime.sorting import group_order

from ...core.errors import InputError
from ...core.log import Log
from ...core.voice import Message
from ...inputs.formulas.covariates import Covariates
from ...inputs.formulas.design import Design, Storage, build_design
from ...inputs.formulas.variables import for_models
from ...inputs.options.plan import Plan
from ...inputs.tables.cohort import Cohort
from ...inputs.tables.columns import Column
from ...inputs.tables.intake import arms_of
from ...inputs.tables.patients import Patients, Whole
from ...models.balancing import Balancing
from ...models.propensity import PropensityModel
from .later_models import RowModel
from .options import options_of
from .periods import PatientPeriods, Periods, Trials


def _by_arm_and_length(arm: Ints, length: Ints, arms: int) -> Ints:
    return group_order(group_order(np.arange(len(arm)), length, int(length.max()) + 1)[0], arm, arms)[0]


@dataclass(frozen=True, kw_only=True)
class TrialCohort(Cohort):
    """Each row is one trial in one arm. ``starts`` is what was known at its start, and ``first`` its first period."""

    periods: Periods
    starts: Patients
    first: Ints

    @cached_property
    def each_row(self) -> Patients:
        return self.starts

    @property
    def onsets(self) -> list[tuple[Ints, Floats]]:
        return self.first_events

    def in_order_of_start(self, rows: slice = slice(0, None)) -> Ints:
        """Sort some rows by their first period, which must differ among them."""
        place: Ints = np.full(len(self.periods), -1, np.int32 if len(self) < 2**31 else np.int64)
        place[self.first[rows]] = np.arange(len(self))[rows]
        return place[place >= 0].astype(np.int64)

    def followed_to_the_end(self, chosen: Ints) -> tuple["TrialCohort", Ints]:
        """Return some of the trials as by intention to treat, and which row here each of them was."""
        patient = self.patient_of(chosen)
        length = self.periods.bounds.take(patient + 1) - self.first.take(chosen)
        order = _by_arm_and_length(self.arm.take(chosen), length, len(self.arms))
        rows, patient = chosen.take(order), patient.take(order)
        trials = replace(
            self,
            first=self.first.take(rows),
            time=length.take(order).astype(float),
            status=self.periods.status.take(patient),
            arm=self.arm.take(rows),
            portions=Whole(patient, np.ones(len(rows))),
            starts=self.starts.take(rows),
        )
        return trials, rows

    def design(self, covariates: Covariates, storage: Storage = "blocks", scaled: bool = True) -> Design:
        return build_design(covariates, self.starts.variables, len(self), scaled, storage)


def _as_cohort(
    admitted: PatientPeriods,
    trials: Trials,
    plan: Plan,
    start: Ints,
    stop: Ints,
    arm: Ints,
    arms: tuple[Hashable, ...],
    log: Log,
) -> TrialCohort:
    """Return some trials as the rows of a cohort."""
    periods = trials.periods
    order = _by_arm_and_length(arm, stop - start, len(arms))
    patient = periods.for_each_row(np.arange(len(periods.status))).take(start := start.take(order))
    stop = stop.take(order)
    variables = {}
    for name in plan.variables:
        column, watched = periods.columns[name], name not in plan.weighed
        if watched and column.missing is not None and column.missing.take(start).any():
            variables[name] = Column(name, np.zeros(len(start)))  # Not known at the start, so nothing to check there.
        else:
            imputed = None if column.imputed is None else column.imputed.take(start)
            variables[name] = replace(for_models(column, start, plan.models, log), imputed=imputed)
    cluster = None if admitted.patients.cluster is None else admitted.patients.cluster.take(patient)
    return admitted.extended(
        TrialCohort,
        first=start,
        time=(stop - start).astype(float),
        status=periods.status.take(patient) * (stop == periods.bounds.take(patient + 1)),
        arm=arm.take(order),
        arms=arms,
        portions=Whole(patient, np.ones(len(start))),
        starts=Patients(
            weight=admitted.patients.weight.take(patient),
            source=periods.source.take(start).astype(np.int64),
            variables=variables,
            cluster=cluster,
        ),
    )


def _by_treatment(admitted: PatientPeriods, trials: Trials, plan: Plan, stop: Ints, log: Log) -> TrialCohort:
    periods = trials.periods
    column = Column(plan.treatment, periods.treatment.take(trials.starts), "categories", periods.treatments)
    if len(periods.demands):  # Strategies may all begin with one treatment.
        arm, arms = (factor := column.factor()).values.astype(np.int64), factor.levels
    else:
        arm, arms = arms_of(column, plan, Log())  # The intake has already looked at their spelling.
    return _as_cohort(admitted, trials, plan, trials.starts, stop, arm, arms, log)


def clones_of(admitted: PatientPeriods, trials: Trials, plan: Plan, log: Log) -> TrialCohort:
    """Return the rows that the curves sum."""
    clones = trials.clones()
    if not (arms := tuple(options_of(plan).strategies)):
        return _by_treatment(admitted, trials, plan, clones.stop, log)
    if not (sizes := np.bincount(clones.strategy, minlength=len(arms))).all():
        words = "Nobody follows {name:arm strategy} even in the first period."
        raise InputError(Message(words, "Check what it demands.", name=arms[sizes.argmin()]))
    return _as_cohort(admitted, trials, plan, *clones, arms, log)


def trials_of(admitted: PatientPeriods, plan: Plan) -> Trials:
    return Trials(admitted.periods, options_of(plan).per_protocol)


class BaselineWeights:
    """The weights at the trials' starts.

    ``by_treatment`` has a row for each trial, and ``cohort`` one for each clone.
    """

    def __init__(self, admitted: PatientPeriods, trials: Trials, plan: Plan, log: Log) -> None:
        self.cohort = self.by_treatment = clones_of(admitted, trials, plan, log)
        periods, start = trials.periods, self.cohort.first
        if len(periods.demands):
            self.by_treatment = _by_treatment(admitted, trials, plan, trials.starts + 1, log)
        self._order, trial_rows = narrowed(self.by_treatment.in_order_of_start()), self.by_treatment
        self._rows = trials.starts
        self._model = PropensityModel(trial_rows, plan, log) if len(trial_rows.arms) > 1 else None
        scores = np.ones((1, len(trial_rows))) if self._model is None else self._model.scores
        self.balancing = self.of_trials = Balancing(trial_rows, plan, self._model, scores, log)
        if len(periods.demands):
            # A clone's score is its chance of keeping to a strategy in the first period.
            chances = np.full((len(periods.treatments) + 1, len(trial_rows)), 1e-150)
            chances[[periods.treatments.index(arm) for arm in trial_rows.arms]], chances[-1] = scores, 1.0
            trial = self._order.take(trials.starts.searchsorted(start))
            self.balancing = Balancing(self.cohort, plan, None, chances[periods.demands[:, start], trial], log)

    @cached_property
    def model(self) -> tuple[RowModel, Floats] | None:
        """Return the propensity model, and the slopes of each trial's log weight in its predictors."""
        if (model := self._model) is None:
            return None
        fitted = model.coefficients()
        by_period = RowModel(
            rows=self._rows,
            order=self._order,
            basis=model.basis,
            residual=model.residual,
            inverse=model.inverse,
            labels=fitted.labels,
            to_original=model.terms.each_to_original(len(model.residual)),
            estimates=fitted.estimates,
        )
        return by_period, self.of_trials.weight_slopes
