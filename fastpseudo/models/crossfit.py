"""Predictions for every row under every arm, each made without the row's own outcome."""

from dataclasses import dataclass

import numpy as np

from fastpseudo_kernels.runtime.arrays import Floats, Ints

from ..core.errors import FitError
from ..core.limits import check_memory
from ..core.messages import shown
from ..core.workers import map_tasks
from ..inputs.options.plan import Learning, Plan
from ..inputs.tables.cohort import Cohort
from .own_learners import Naming
from .trial_learners import TrainingSet, learn


def deal_folds(cohort: Cohort, learning: Learning, by_status: bool = False) -> Ints:
    """Deal rows, or whole clusters, into folds, evenly within arms. Outcomes play no part unless ``by_status``."""
    keys = cohort.cluster_keys(learning.seed, *([cohort.time / (cohort.time.max() or 1.0)] if by_status else []))
    cluster = np.arange(len(cohort)) if cohort.cluster is None else cohort.cluster
    # Clusters with the same covariates are told apart by their position in the user's table, shuffled.
    first = np.full(cohort.clusters, cohort.origin.rows)
    np.minimum.at(first, cluster, cohort.source)
    lot = np.random.default_rng(learning.seed).random(cohort.origin.rows).take(first)
    # An arm is known by its rows, not by its label.
    arm = np.zeros(cohort.clusters, np.uint64)
    if cohort.cluster is None:
        for rows in cohort.rows:
            arm[rows] = keys[rows].sum()
    events = np.bincount(cluster, cohort.status) if by_status else np.zeros(cohort.clusters)
    if cohort.cluster is not None and by_status:  # Clusters go by the arm that most of their rows are in.
        arm = np.round(np.bincount(cluster, cohort.arm) / np.bincount(cluster)).astype(np.uint64)
    fold = np.empty(cohort.clusters, np.int64)
    fold[np.lexsort([lot, keys, events, arm])] = np.arange(cohort.clusters) % min(learning.folds, cohort.clusters)
    return fold.take(cluster)


@dataclass(frozen=True)
class _CrossFit:
    cohort: Cohort
    covariates: Floats
    fold: Ints
    order: Ints
    trial: Learning
    estimand: str
    times: Floats
    naming: Naming | None

    def __sizeof__(self) -> int:
        return self.covariates.nbytes

    def held_out(self, arm: int, fold: int) -> Ints:
        """Fold -1 stands for all the folds in which the arm has no row, which can share one model."""
        if fold < 0:
            return np.flatnonzero(~np.isin(self.fold, self.fold[self.cohort.rows[arm]]))
        return np.flatnonzero(self.fold == fold)


def _predict(job: _CrossFit, task: tuple[int, int]) -> Floats:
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
        times=job.times,
        naming=job.naming,
        seed=int(np.random.SeedSequence([job.trial.seed, fold + 1]).generate_state(1)[0]),
    )
    return learn(job.trial.learner, training)


def learning_order(cohort: Cohort, seed: int) -> Ints:
    """Learners draw rows by position, which must not depend on the user's order."""
    keys = cohort.cluster_keys(seed)
    return np.lexsort(
        [cohort.source, cohort.status, cohort.time, keys if cohort.cluster is None else keys.take(cohort.cluster)]
    )


def cross_fit(cohort: Cohort, plan: Plan, times: Floats) -> Floats:
    """Shape (arms, times, rows)."""
    assert plan.trial is not None and plan.outcome is not None and cohort.each_row.fold is not None
    shape = (len(cohort.arms), len(times), len(cohort))
    check_memory(2 * int(np.prod(shape)), f"Predictions at {len(times):,} times", "Ask for fewer times.")
    # The user's own learner sees the covariates on their original scale.
    covariates = cohort.matrix(plan.outcome, scaled=isinstance(plan.trial.learner, str))
    order = np.arange(len(cohort)) if plan.trial.learner == "cox" else learning_order(cohort, plan.trial.seed)
    job = _CrossFit(
        cohort=cohort,
        covariates=covariates,
        fold=cohort.each_row.fold,
        order=order,
        trial=plan.trial,
        estimand=plan.estimand,
        times=times,
        naming=None if isinstance(plan.trial.learner, str) else Naming.of(cohort, plan.outcome),
    )
    tasks, folds = [], len(np.unique(cohort.each_row.fold))
    for arm, rows in enumerate(cohort.rows):
        own = np.unique(cohort.each_row.fold[rows]).tolist()
        tasks += [(arm, fold) for fold in (own if len(own) == folds else [*own, -1])]
    out = np.empty(shape)
    for task, predictions in zip(
        tasks, map_tasks(_predict, (job,), tasks, plan.trial.n_jobs, "Cross-fitting"), strict=True
    ):
        out[task[0]][:, job.held_out(*task)] = predictions
    return out
