"""scikit-learn's histogram boosting, for the arm and for a hazard."""

from functools import cache
from typing import Any

import numpy as np

from fastpseudo_kernels.runtime.arrays import Flags, Floats

from ..core.extras import require

MOST_LEVELS = 255
_FEWEST_TO_STOP_EARLY = 40
"""Of events, or of rows in the smallest arm. With fewer, a validation set says nothing, and a few trees are grown."""


def _settings(rows: int, informative: int, factors: Flags, seed: int) -> dict[str, Any]:
    """Small trees and a slow rate. Weights divide by these predictions, so noise costs more than it does in ranking."""
    stops = informative >= _FEWEST_TO_STOP_EARLY
    return {
        "learning_rate": 0.1,
        "max_iter": 500 if stops else 10,
        "max_leaf_nodes": 6,
        "min_samples_leaf": int(np.clip(rows / 100, 20, 200)),
        "l2_regularization": 5.0,
        "early_stopping": stops,
        "validation_fraction": 0.15,
        "n_iter_no_change": 20,
        "categorical_features": factors if factors.any() else None,
        "random_state": seed,
    }


def _ensemble() -> Any:
    return require("sklearn.ensemble", "learners", "learner='boosting'")


@cache
def _pools() -> Any:
    """Finding the loaded libraries takes as long as a small fit."""
    _ensemble()
    return require("threadpoolctl", "learners", "A learner").ThreadpoolController()


def one_thread(boosted: bool) -> Any:
    """A context in which OpenMP's sums come in one order, so that the workers cannot change a result."""
    # A learner of the user's own may have brought its own copy of OpenMP since the last search.
    return (_pools if boosted else _pools.__wrapped__)().limit(limits=1, user_api="openmp")


def binned(values: Floats) -> Floats:
    """A column as the numbers of at most `MOST_LEVELS` bins with equal shares of the rows, which is all that trees see.

    scikit-learn would otherwise find weighted quantiles in every fit, one at a time. No outcome is looked at, so the
    folds may share the bins.
    """
    ordered = np.sort(values)
    if np.count_nonzero(np.diff(ordered)) < MOST_LEVELS:
        return values
    edges = np.unique(ordered[np.arange(1, MOST_LEVELS) * len(values) // MOST_LEVELS - 1])
    return np.searchsorted(edges, values).astype(float)


def classifier(arm: Any, factors: Flags, seed: int) -> Any:
    return _ensemble().HistGradientBoostingClassifier(**_settings(len(arm), np.bincount(arm).min(), factors, seed))


def risk_model(covariates: Floats, failed: Flags, exposure: Floats, weight: Floats, factors: Flags, seed: int) -> Any:
    """A Poisson fit, whose ``exposure`` is the marginal cumulative hazard at each row's time.

    It predicts relative risks.
    """
    seen = exposure > 0
    settings = _settings(int(seen.sum()), int(failed.sum()), factors, seed)
    model = _ensemble().HistGradientBoostingRegressor(loss="poisson", **settings)
    return model.fit(covariates[seen], failed[seen] / exposure[seen], sample_weight=(exposure * weight)[seen])
