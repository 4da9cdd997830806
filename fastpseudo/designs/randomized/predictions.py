"""Predictions for every row under every arm, each made without the row's own outcome."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from fastpseudo_kernels.runtime.arrays import Floats, Ints

from ...core.errors import FitError, InputError
from ...core.limits import check_memory
from ...core.messages import shown
from ...core.workers import map_tasks
from ...inputs.options.plan import Learning, Plan
from ...inputs.tables.cohort import Cohort
from ...models.folds import learning_order
from ...models.hazard_models import Hazard, no_hazard
from ...models.learned import KNOTS, SMALLEST_SURVIVAL, ArmEvents, AtKnots, ByFold, arm_events
from ...models.user_learners import Naming
from .learners import Prediction, Proportional, TrainingSet, learn, values_of


@dataclass(frozen=True)
class _CrossFit:
    """What the tasks share. Each arm has its own ``times``."""

    cohort: Cohort
    covariates: Floats
    fold: Ints
    order: Ints
    learning: Learning
    estimand: str
    times: list[Floats]
    naming: Naming | None

    def __sizeof__(self) -> int:
        return self.covariates.nbytes

    def held_out(self, arm: int, fold: int) -> Ints:
        """Return the rows that one model predicts.

        Fold -1 stands for all the folds in which the arm has no row, which can share one model.
        """
        if fold < 0:
            return np.flatnonzero(~np.isin(self.fold, self.fold[self.cohort.rows[arm]]))
        return np.flatnonzero(self.fold == fold)


def _predict(job: _CrossFit, task: tuple[int, int]) -> Prediction:
    (arm, fold), cohort = task, job.cohort
    rows = job.order[(cohort.arm[job.order] == arm) & (job.fold[job.order] != fold)]
    if not len(rows):
        raise FitError(
            f"Arm {shown(cohort.arms[arm])} has too few rows or clusters to cross-fit. Use estimator='crude'."
        )
    training = TrainingSet(
        covariates=job.covariates[rows],
        time=cohort.time[rows],
        failed=cohort.status[rows] > 0,
        patient=np.cumsum(np.diff(cohort.source[rows], prepend=-1) != 0),
        new=job.covariates[job.held_out(arm, fold)],
        estimand=job.estimand,
        times=job.times[arm],
        naming=job.naming,
        seed=int(np.random.SeedSequence([job.learning.seed, fold + 1]).generate_state(1)[0]),
    )
    return learn(job.learning.learner, training)


def _cross_fitted(
    cohort: Cohort, plan: Plan, learning: Learning, estimand: str, times: list[Floats]
) -> Iterator[tuple[int, Ints, Prediction]]:
    """Give each model's arm, the rows that it predicts, and its prediction."""
    assert plan.outcome is not None
    # The user's own learner sees the covariates on their original scale.
    covariates = cohort.matrix(plan.outcome, scaled=isinstance(learning.learner, str))
    order = np.arange(len(cohort)) if learning.learner == "cox" else learning_order(cohort, learning.seed)
    job = _CrossFit(
        cohort=cohort,
        covariates=covariates,
        fold=cohort.patients.carried["fold"],
        order=order,
        learning=learning,
        estimand=estimand,
        times=times,
        naming=None if isinstance(learning.learner, str) else Naming.of(cohort, plan.outcome),
    )
    tasks, folds = [], len(np.unique(cohort.patients.carried["fold"]))
    for arm, rows in enumerate(cohort.rows):
        arm_folds = np.unique(cohort.patients.carried["fold"][rows]).tolist()
        tasks += [(arm, fold) for fold in (arm_folds if len(arm_folds) == folds else [*arm_folds, -1])]
    predictions = map_tasks(_predict, (job,), tasks, learning.n_jobs, "Cross-fitting")
    return ((task[0], job.held_out(*task), found) for task, found in zip(tasks, predictions, strict=True))


def cross_fit(cohort: Cohort, plan: Plan, learning: Learning, times: Floats) -> Floats:
    """Predict every row's outcome under every arm, with shape (arms, times, rows)."""
    shape = (len(cohort.arms), len(times), len(cohort))
    check_memory(2 * int(np.prod(shape)), f"Predictions at {len(times):,} times", "Ask for fewer times.")
    out = np.empty(shape)
    for arm, rows, found in _cross_fitted(cohort, plan, learning, plan.estimand, [times] * len(cohort.arms)):
        out[arm][:, rows] = values_of(found, plan.estimand, times)
    return out


def _knot_times(events: ArmEvents) -> Floats:
    return events.times[events.knots[1:] - 1] if len(events.times) else np.zeros(1)


def _as_hazard(events: ArmEvents, models: list[tuple[Ints, Prediction]], rows: int) -> Hazard:
    """Put one arm's models together. Proportional hazards stay exact, and other curves are kept at some knots."""
    if not len(events.times):
        return no_hazard(rows)
    fold = np.empty(rows, np.int64)
    for number, (held_out, _) in enumerate(models):
        fold[held_out] = number
    proportional = [found for _, found in models if isinstance(found, Proportional)]
    if len(proportional) == len(models) <= KNOTS:
        baselines = (found.hazard.take(found.steps[1:].searchsorted(events.times, "right")) for found in proportional)
        return ByFold(
            events,
            fold,
            [(np.append(0.0, hazard), found.risk) for hazard, found in zip(baselines, proportional, strict=True)],
        )
    curves = (np.clip(values_of(found, "survival", _knot_times(events)), SMALLEST_SURVIVAL, 1.0) for _, found in models)
    return AtKnots(
        events, fold, [(None, np.pad(np.maximum.accumulate(-np.log(part)), [(1, 0), (0, 0)])) for part in curves]
    )


def cross_fit_hazards(cohort: Cohort, plan: Plan, learning: Learning) -> list[list[Hazard]]:
    """Predict every row's whole curve under every arm, as the doubly robust estimator takes it."""
    if learning.learner not in ("cox", "lasso"):
        check_memory(
            2 * KNOTS * len(cohort) * len(cohort.arms), "The learner's curves", "Use learner='cox' or 'lasso'."
        )
    events = [arm_events(cohort, rows, cohort.failed, False) for rows in cohort.rows]
    models: list[list[tuple[Ints, Prediction]]] = [[] for _ in events]
    for arm, rows, found in _cross_fitted(cohort, plan, learning, "survival", list(map(_knot_times, events))):
        models[arm].append((rows, found))
    return [[_as_hazard(*pair, len(cohort)), no_hazard(len(cohort))] for pair in zip(events, models, strict=True)]


def given_predictions(values: Floats, arms: int, plan: Plan) -> Floats:
    """Check the user's own, and turn them to (arms, times, rows)."""
    if plan.times is None:
        raise InputError("predictions belong to particular times. Pass those as times=.")
    shape = (arms, 1 if isinstance(plan.times, str) else len(plan.times))
    values = values[..., None] if values.ndim == 2 else values
    if values.shape[1:] != shape:
        raise InputError(
            f"predictions must have shape (rows, arms, times), here (rows, {shape[0]}, {shape[1]}), not {values.shape}."
        )
    if np.isinf(values).any():
        raise InputError("predictions must be finite, but hold an infinite value.")
    return np.ascontiguousarray(values.transpose(1, 2, 0))
