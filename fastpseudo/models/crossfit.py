"""Predictions for every row under every arm, each made without the row's own outcome."""

from dataclasses import dataclass

import numpy as np

from fastpseudo_kernels.arrays import Floats, Ints

from ..errors import FitError
from ..inputs.cohort import Cohort
from ..inputs.limits import check_memory
from ..inputs.messages import shown
from ..inputs.plan import Plan, Trial
from ..workers import map_tasks
from .learners import Lesson, learn


def deal_folds(cohort: Cohort, trial: Trial) -> Ints:
    """Deal rows, or whole clusters, into folds, evenly within arms. Outcomes play no part."""
    keys = cohort.unit_keys(trial.seed)
    unit = np.arange(len(cohort)) if cohort.cluster is None else cohort.cluster
    # Units with the same covariates are told apart by their place in the user's table, shuffled.
    first = np.full(cohort.units, cohort.origin.rows)
    np.minimum.at(first, unit, cohort.source)
    lot = np.random.default_rng(trial.seed).random(cohort.origin.rows).take(first)
    # An arm is known by its rows, not by its label.
    arm = np.zeros(cohort.units, np.uint64)
    if cohort.cluster is None:
        for rows in cohort.rows:
            arm[rows] = keys[rows].sum()
    fold = np.empty(cohort.units, np.int64)
    fold[np.lexsort([lot, keys, arm])] = np.arange(cohort.units) % min(trial.folds, cohort.units)
    return fold.take(unit)


@dataclass(frozen=True)
class _Course:
    cohort: Cohort
    covariates: Floats
    fold: Ints
    order: Ints
    trial: Trial
    estimand: str
    times: Floats

    def __sizeof__(self) -> int:
        return self.covariates.nbytes

    def held_out(self, arm: int, fold: int) -> Ints:
        """Fold -1 stands for all the folds in which the arm has no row, which can share one model."""
        if fold < 0:
            return np.flatnonzero(~np.isin(self.fold, self.fold[self.cohort.rows[arm]]))
        return np.flatnonzero(self.fold == fold)


def _predict(course: _Course, task: tuple[int, int]) -> Floats:
    (arm, fold), cohort = task, course.cohort
    rows = course.order[(cohort.arm[course.order] == arm) & (course.fold[course.order] != fold)]
    if not len(rows):
        raise FitError(
            f"Arm {shown(cohort.arms[arm])} has too few rows or clusters to cross-fit. Use estimator='crude'."
        )
    unit = np.cumsum(np.diff(cohort.source[rows], prepend=-1) != 0)
    lesson = Lesson(
        course.covariates[rows], cohort.time[rows], cohort.status[rows] > 0, unit,
        course.covariates[course.held_out(arm, fold)], course.estimand, course.times,
        int(np.random.SeedSequence([course.trial.seed, fold + 1]).generate_state(1)[0]),
    )  # fmt: skip
    return learn(course.trial.learner, lesson)


def cross_fit(cohort: Cohort, plan: Plan, times: Floats) -> Floats:
    """Shape (arms, times, rows)."""
    assert plan.trial is not None and plan.outcome is not None and cohort.fold is not None
    shape = (len(cohort.arms), len(times), len(cohort))
    check_memory(2 * int(np.prod(shape)), f"Predictions at {len(times):,} times", "Ask for fewer times.")
    # The user's own learner sees the covariates in the user's units.
    covariates = cohort.design(plan.outcome, scaled=isinstance(plan.trial.learner, str)).values[1:].T
    order = np.arange(len(cohort))
    if plan.trial.learner != "cox":  # The others draw rows by position, which must not depend on the user's order.
        keys = cohort.unit_keys(plan.trial.seed)
        keys = keys if cohort.cluster is None else keys.take(cohort.cluster)
        order = np.lexsort([cohort.source, cohort.status, cohort.time, keys])
    course = _Course(cohort, covariates, cohort.fold, order, plan.trial, plan.estimand, times)
    tasks, folds = [], len(np.unique(cohort.fold))
    for arm, rows in enumerate(cohort.rows):
        own = np.unique(cohort.fold[rows]).tolist()
        tasks += [(arm, fold) for fold in own + [-1] * (len(own) < folds)]
    out = np.empty(shape)
    for task, predictions in zip(
        tasks, map_tasks(_predict, (course,), tasks, plan.trial.n_jobs, "Cross-fitting"), strict=True
    ):
        out[task[0]][:, course.held_out(*task)] = predictions
    return out
