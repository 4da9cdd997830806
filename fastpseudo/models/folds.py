"""The folds of cross-fitting, and the order in which a learner sees the rows. Neither depends on the user's order."""

import numpy as np

from fastpseudo_kernels.runtime.arrays import Ints

from ..inputs.options.plan import Learning
from ..inputs.tables.cohort import Cohort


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


def learning_order(cohort: Cohort, seed: int) -> Ints:
    """Return the order in which a learner sees the rows.

    Learners draw rows by position, which must not depend on the user's order.
    """
    keys = cohort.cluster_keys(seed)
    return np.lexsort(
        [cohort.source, cohort.status, cohort.time, keys if cohort.cluster is None else keys.take(cohort.cluster)]
    )
