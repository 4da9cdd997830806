"""scikit-learn's histogram boosting, for the arm and for a hazard."""

import math
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from fastpseudo_kernels.runtime.arrays import Flags, Floats

from ..core.extras import require

MOST_LEVELS = 255
_HELD_OUT = 0.15
_FEWEST_TO_STOP_EARLY = 40
"""Of events, or of rows in the smallest arm. With fewer, a validation set says nothing, and a few trees are grown."""


def _settings(rows: int, informative: int, factors: Flags, seed: int) -> dict[str, Any]:
    """Choose small trees and a slow rate.

    Weights divide by these predictions, so noise costs more than it does in ranking.
    """
    stops = informative >= _FEWEST_TO_STOP_EARLY
    return {
        "learning_rate": 0.1,
        "max_iter": 500 if stops else 10,
        "max_leaf_nodes": 6,
        "min_samples_leaf": int(np.clip(rows / 100, 20, 200)),
        "l2_regularization": 5.0,
        "early_stopping": stops,
        "validation_fraction": _HELD_OUT,
        "n_iter_no_change": 20,
        "categorical_features": factors if factors.any() else None,
        "random_state": seed,
    }


def _ensemble() -> Any:
    return require("sklearn.ensemble", "learners", "learner='boosting'")


@cache
def _pools() -> Any:
    """Find the thread pools, once. Finding the loaded libraries takes as long as a small fit."""
    _ensemble()
    return require("threadpoolctl", "learners", "A learner").ThreadpoolController()


def one_thread(boosted: bool) -> Any:
    """Return a context in which OpenMP's sums come in one order, so that the workers cannot change a result."""
    # A learner of the user's own may have brought its own copy of OpenMP since the last search.
    return (_pools if boosted else _pools.__wrapped__)().limit(limits=1, user_api="openmp")


def classifier(arm: Any, factors: Flags, seed: int) -> Any:
    return _ensemble().HistGradientBoostingClassifier(**_settings(len(arm), np.bincount(arm).min(), factors, seed))


def _edges(values: Floats, weight: Floats) -> Floats | None:
    """Return the upper ends of bins with equal shares of the weight; or None if each value can have a bin of
    its own.
    """
    order = np.argsort(values)
    ordered, passed = values.take(order), np.cumsum(weight.take(order))
    if np.count_nonzero(np.diff(ordered)) < MOST_LEVELS:
        return None
    return np.unique(ordered.take(np.searchsorted(passed, np.arange(1, MOST_LEVELS) / MOST_LEVELS * passed[-1])))


def _binning(covariates: Floats, weight: Floats, seed: int, stops: bool) -> Callable[[Floats], Floats]:
    """Make the function from values to the numbers of their bins, which is all that the trees see.

    The bins have equal shares of the weight, among the rows that scikit-learn is expected not to hold out. Recent
    versions would make the same ones, but find each edge in a pass of its own, which is most of the time of a small
    fit. Any such bins are valid, so nothing rests on that agreement.
    """
    rows = np.arange(len(weight))
    if stops:
        state = np.random.RandomState(seed).randint(np.iinfo(np.uint32).max, dtype=np.uint64)
        rows = np.random.RandomState(state).permutation(rows)[math.ceil(_HELD_OUT * len(rows)) :]
    edges = [_edges(column.take(rows), weight.take(rows)) for column in covariates.T]
    return lambda values: np.column_stack(
        [
            column if cuts is None else np.searchsorted(cuts, column)
            for cuts, column in zip(edges, values.T, strict=True)
        ]
    )


def risk_model(
    covariates: Floats, failed: Flags, exposure: Floats, weight: Floats, factors: Flags, seed: int
) -> Callable[[Floats], Floats]:
    """Fit the function from covariates to relative risks, by a Poisson model.

    ``exposure`` is the marginal cumulative hazard at each row's time.
    """
    seen = exposure > 0
    settings = _settings(int(seen.sum()), int(failed.sum()), factors, seed)
    covariates, weight = covariates[seen], (exposure * weight)[seen]
    binned = _binning(covariates, weight, seed, settings["early_stopping"])
    model = _ensemble().HistGradientBoostingRegressor(loss="poisson", **settings)
    model.fit(binned(covariates), failed[seen] / exposure[seen], sample_weight=weight)
    return lambda values: model.predict(binned(values))
