"""Propensity scores and hazards from learners. Each row's come from models that were fitted on the other folds."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fastpseudo_kernels.runtime.arrays import Flags, Floats, Ints
from fastpseudo_kernels.survival.cox import PartialLikelihood
from fastpseudo_kernels.survival.risk_sets import RiskSets

from ..core.errors import FitError, InputError
from ..core.limits import check_memory
from ..core.messages import counted, shown
from ..core.workers import map_tasks
from ..inputs.formulas.covariates import Covariates
from ..inputs.options.plan import Learning, Plan
from ..inputs.tables.cohort import Cohort
from . import boosting
from .folds import deal_folds, learning_order
from .hazard_models import Hazard, no_hazard
from .user_learners import Fitted, Naming, weight_keyword

KNOTS = 128
"""The times at which the curves of a user's model are kept. Between them they follow the marginal hazard."""
SMALLEST_SURVIVAL = 1e-200


def with_folds(cohort: Cohort, plan: Plan) -> Cohort:
    """Deal the learners' folds, once, so that the copies of a row in a bootstrap sample share a fold."""
    folds = [deal_folds(cohort, learning, by_status=True) for learning in plan.learners.values()]
    return cohort.carrying(learner_folds=np.array(folds)) if folds else cohort


def _with_factors(cohort: Cohort, covariates: Covariates) -> tuple[Floats, Flags]:
    """Make the covariates for boosting, in which a factor is one column of codes.

    Beyond the most that it takes, the rarest levels share one.
    """
    columns, factors = [], []
    for name in covariates.variables:
        column = (
            cohort.variables[name].factor()
            if name in covariates.factors
            else covariates.reading(cohort.variables[name])
        )
        values = column.values
        if len(column.levels) > boosting.MOST_LEVELS:
            rank = np.argsort(np.argsort(-np.bincount(values, minlength=len(column.levels)), kind="stable"))
            values = np.minimum(rank, boosting.MOST_LEVELS - 1).take(values)
        columns.append(values)
        factors.append(column.coded)
    made = tuple(term for term in covariates.computed if not str(term).startswith("C("))
    columns += list(cohort.matrix(replace(covariates, terms=made, computed=made), True).T)
    return np.array(columns, float).T, np.pad(factors, (0, len(columns) - len(factors)))


@dataclass(frozen=True, kw_only=True)
class _Job:
    option: str
    learning: Learning
    cohort: Cohort
    covariates: Floats
    factors: Flags
    fold: Ints
    order: Ints
    weighted: bool
    naming: Naming | None

    def __sizeof__(self) -> int:
        return self.covariates.nbytes

    @property
    def boosted(self) -> bool:
        return isinstance(self.learning.learner, str)

    def seed(self, fold: int) -> int:
        return int(np.random.SeedSequence([self.learning.seed, fold]).generate_state(1)[0])

    def fit(self, learner: Any, fold: int, rows: Ints, outcomes: Any) -> Fitted:
        keywords = {}
        if self.weighted:
            if (name := weight_keyword(learner)) is None:
                raise InputError(
                    f"The learner in {self.option} takes no sample_weight. Use one that does, or 'boosting'."
                )
            keywords[name] = self.cohort.weight[rows]
        return Fitted(learner, self.seed(fold), self.naming, self.covariates[rows], outcomes, **keywords)


def _job(cohort: Cohort, plan: Plan, option: str) -> _Job:

    learning, model = plan.learners[option], getattr(plan, option)
    if isinstance(learning.learner, str):
        covariates, factors = _with_factors(cohort, model)
    else:
        covariates, factors = cohort.matrix(model, scaled=False), np.zeros(0, bool)
    return _Job(
        option=option,
        learning=learning,
        cohort=cohort,
        covariates=covariates,
        factors=factors,
        fold=cohort.each_row.carried["learner_folds"][list(plan.learners).index(option)],
        order=learning_order(cohort, learning.seed),
        weighted=plan.case_weighted,
        naming=None if isinstance(learning.learner, str) else Naming.of(cohort, model),
    )


def _guarded(task: Any, job: _Job, item: Any) -> Any:
    try:
        with boosting.one_thread(job.boosted):
            return task(job, item)
    except InputError:
        raise
    except (ValueError, ArithmeticError) as error:
        raise FitError(f"The learner in {job.option} failed: {error} Try another learner, or a formula.") from error


def _scores(job: _Job, fold: int) -> Floats:
    rows, arms = job.order[job.fold[job.order] != fold], job.cohort.arms
    arm = job.cohort.arm[rows]
    if not (counts := np.bincount(arm, minlength=len(arms))).all():
        raise FitError(f"Arm {shown(arms[counts.argmin()])} has too few rows or clusters to cross-fit. Use a formula.")
    model = boosting.classifier(arm, job.factors, job.seed(fold)) if job.boosted else job.learning.learner
    return np.asarray(job.fit(model, fold, rows, arm).predict_proba(job.covariates[job.fold == fold]), float).T


def learned_scores(cohort: Cohort, plan: Plan) -> Floats:
    """Learn the propensity scores, with shape (arms, rows)."""
    job = _job(cohort, plan, "propensity")
    folds, scores = np.unique(job.fold).tolist(), np.empty((len(cohort.arms), len(cohort)))
    for fold, part in zip(
        folds, map_tasks(_guarded, (_scores, job), folds, job.learning.n_jobs, "Propensity"), strict=True
    ):
        scores[:, job.fold == fold] = part
    if impossible := int(np.count_nonzero(~(scores[cohort.arm, np.arange(len(cohort))] > 0))):
        raise FitError(
            f"The learner in propensity gives {counted(impossible, 'row')} no chance of the arm that it is in, and so "
            "an infinite weight. Use a smoother learner, such as 'boosting', or larger leaves."
        )
    return np.maximum(scores, 1e-150)  # Only to keep a tilt finite. The check of overlap reports such scores.


def _baseline(time: Floats, failed: Flags, early: Flags, weight: Floats, log_risk: Floats) -> tuple[RiskSets, Floats]:
    """Return efron's cumulative hazard for given risks.

    The ``early`` rows leave before the events that are tied with them.
    """
    sets = RiskSets.of(time, failed, np.argsort(time, kind="stable")).leaving_first(time, early)
    likelihood = PartialLikelihood(sets.slot, failed, weight)
    return sets, likelihood.hazard(likelihood.evaluate(log_risk)[2])


@dataclass(frozen=True)
class ArmEvents:
    """One kind of event in one arm. ``marginal`` is its cumulative hazard at ``times``, after a leading 0."""

    rows: slice
    failed: Flags
    early: Flags
    predicted: slice
    times: Floats
    marginal: Floats

    @property
    def knots(self) -> Ints:
        return np.unique(np.linspace(0, len(self.times), KNOTS + 1).round().astype(int))


def _curves(model: Any, covariates: Floats, times: Floats) -> Any:
    out = np.zeros((len(times) + 1, len(covariates)), np.float32)
    for start in range(0, len(covariates), 1024):
        for row, curve in enumerate(model.predict_survival_function(covariates[start : start + 1024]), start):
            steps = np.asarray(getattr(curve, "x", times), float)
            survival = np.append(1.0, curve(steps))[np.searchsorted(steps, times, "right")]
            out[1:, row] = np.maximum.accumulate(-np.log(np.clip(survival, SMALLEST_SURVIVAL, 1.0)))
    if not np.isfinite(out).all():
        raise ValueError("It predicted values that are not finite.")
    return out


def _hazard(job: _Job, task: tuple[ArmEvents, int]) -> tuple[object, object]:
    """Return a boosted model's baseline and the fold's risks; or the fold's curves from the user's model."""
    (event, fold), cohort = task, job.cohort
    rows = job.order[(event.rows.start <= job.order) & (job.order < event.rows.stop) & (job.fold[job.order] != fold)]
    new = job.covariates[event.predicted][job.fold[event.predicted] == fold]
    time, failed, early, weight = cohort.time[rows], event.failed[rows], event.early[rows], cohort.weight[rows]
    if not failed.any() or not len(new):
        return np.zeros(len(event.marginal)), np.ones(len(new)) if job.boosted else np.zeros(
            (len(event.knots), len(new))
        )
    if not job.boosted:
        outcomes = np.rec.fromarrays([failed, time], dtype=[("event", bool), ("time", float)])
        model = job.fit(job.learning.learner, fold, rows, np.asarray(outcomes))
        return None, _curves(model, new, event.times[event.knots[1:] - 1])
    sets, marginal = _baseline(time, failed, early, weight, np.zeros(len(rows)))
    risks = boosting.risk_model(
        job.covariates[rows], failed, marginal.take(sets.slot), weight, job.factors, job.seed(fold)
    )
    hazard = _baseline(time, failed, early, weight, np.log(risks(job.covariates[rows])))[1]
    return np.append(0.0, hazard[np.searchsorted(sets.time[1:], event.times, "right")]), risks(new)


class _Learned:
    def __init__(self, event: ArmEvents) -> None:
        self._event = event

    def _slots(self, times: Floats, before: bool) -> Ints:
        return np.searchsorted(self._event.times, times, "left" if before else "right")

    def _predicted(self, rows: slice) -> slice:
        return slice(rows.start - self._event.predicted.start, rows.stop - self._event.predicted.start)


class ByFold(_Learned):
    """These are proportional hazards, with a baseline for each fold."""

    def __init__(self, event: ArmEvents, fold: Ints, parts: list[tuple[Floats, Floats]]) -> None:
        super().__init__(event)
        self._fold, self._hazards, self._risk = fold, np.array([hazard for hazard, _ in parts]).T, np.empty(len(fold))
        for number, (_, risk) in enumerate(parts):
            self._risk[fold == number] = risk

    def table(self, times: Floats, rows: slice, before: bool = False) -> Floats:
        return self._hazards[self._slots(times, before)].take(self._fold[self._predicted(rows)], axis=1)

    def risk(self, rows: slice) -> Floats:
        return self._risk[self._predicted(rows)]

    def before_exit(self, times: Floats, rows: slice) -> Floats:
        return self._hazards[self._slots(times, True), self._fold[self._predicted(rows)]] * self.risk(rows)


class AtKnots(_Learned):
    """A curve for each row."""

    def __init__(self, event: ArmEvents, fold: Ints, parts: list[tuple[Any, Floats]]) -> None:
        super().__init__(event)
        self._curves = np.empty((len(event.knots), len(fold)), np.float32)
        for number, (_, curves) in enumerate(parts):
            self._curves[:, fold == number] = curves

    def _between(self, times: Floats, before: bool) -> tuple[Ints, Floats]:
        marginal, knots = self._event.marginal, self._event.knots
        position = np.interp(marginal.take(self._slots(times, before)), marginal[knots], np.arange(len(knots)))
        low = np.minimum(position.astype(int), len(knots) - 2)
        return low, position - low

    def table(self, times: Floats, rows: slice, before: bool = False) -> Floats:
        (low, share), curves = self._between(times, before), self._curves[:, self._predicted(rows)]
        return curves[low] * (1 - share[:, None]) + curves[low + 1] * share[:, None]

    def risk(self, rows: slice) -> Floats:
        return np.ones(rows.stop - rows.start)

    def before_exit(self, times: Floats, rows: slice) -> Floats:
        (low, share) = self._between(times, True)
        curves = self._curves[:, self._predicted(rows)]
        each = np.arange(len(times))
        return curves[low, each] * (1 - share) + curves[low + 1, each] * share


def arm_events(cohort: Cohort, rows: slice, failed: Flags, censoring: bool) -> ArmEvents:
    time = cohort.time[rows]
    early = cohort.failed if censoring else np.zeros(len(cohort), bool)
    if censoring:  # As for the Cox model, those who leave at the last time say nothing.
        failed = failed & (cohort.time < time[-1])
    sets, marginal = _baseline(time, failed[rows], early[rows], cohort.weight[rows], np.zeros(len(time)))
    return ArmEvents(rows, failed, early, rows if censoring else cohort.everyone, sets.time[1:], marginal)


def learned_hazards(cohort: Cohort, plan: Plan, option: str, kinds: list[Flags]) -> list[list[Hazard]]:
    """Learn for each arm a model of each kind of event. One of censoring predicts for the arm's own rows alone."""
    job = _job(cohort, plan, option)
    folds, fold = np.unique(job.fold, return_inverse=True)
    events = [[arm_events(cohort, rows, failed, option == "censoring") for failed in kinds] for rows in cohort.rows]
    tasks = [(event, number) for of_arm in events for event in of_arm if len(event.times) for number in folds.tolist()]
    if not job.boosted:
        check_memory(
            KNOTS * len(cohort) * len(tasks) // len(folds), f"The curves of the learner in {option}", "Use 'boosting'."
        )
    parts = iter(map_tasks(_guarded, (_hazard, job), tasks, job.learning.n_jobs, option.capitalize()))

    def assembled(event: ArmEvents) -> Hazard:
        if not len(event.times):
            return no_hazard(len(cohort))
        return (ByFold if job.boosted else AtKnots)(event, fold[event.predicted], [next(parts) for _ in folds])

    return [[assembled(event) for event in of_arm] for of_arm in events]
