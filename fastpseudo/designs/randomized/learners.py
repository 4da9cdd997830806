"""Survival models that predict each row's outcome for a trial."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from fastpseudo_kernels.regression.basis import orthonormal
from fastpseudo_kernels.regression.products import combine
from fastpseudo_kernels.runtime.arrays import Flags, Floats, Ints
from fastpseudo_kernels.survival.cox import Cox, PartialLikelihood
from fastpseudo_kernels.survival.estimands import step_weights
from fastpseudo_kernels.survival.risk_sets import RiskSets

from ...core.errors import FitError
from ...core.extras import require
from ...core.messages import counted
from ...models.cox_curves import CoxCurves
from ...models.user_learners import Fitted, Naming

_FOREST_TIMES = 128
_INNER_FOLDS = 5


class Proportional(NamedTuple):
    """A prediction by proportional hazards: a cumulative ``hazard`` at some ``steps``, and each new row's ``risk``."""

    steps: Floats
    hazard: Floats
    risk: Floats


Prediction = Proportional | Floats
"""The other kind is the estimand itself, (times, new rows)."""


@dataclass(frozen=True)
class TrainingSet:
    """A learner is given training rows, the covariates of the rows to predict, and what to predict.

    Covariates are (rows, columns).

    Copies of one row have the same ``patient``.
    """

    covariates: Floats
    time: Floats
    failed: Flags
    patient: Ints
    new: Floats
    estimand: str
    times: Floats
    seed: int
    naming: Naming | None = None

    def outcomes(self, time: Floats | None = None) -> Any:
        """Return the outcomes in scikit-survival's form."""
        records = np.empty(len(self.time), [("event", bool), ("time", float)])
        records["event"], records["time"] = self.failed, self.time if time is None else time
        return records

    def likelihood(self, rows: Any = slice(None)) -> tuple[RiskSets, PartialLikelihood]:
        time, failed = self.time[rows], self.failed[rows]
        sets = RiskSets.of(time, failed, np.argsort(time, kind="stable"))
        return sets, PartialLikelihood(sets.slot, failed, np.ones(len(time)))

    def proportional(self, eta: Floats, new_eta: Floats) -> Proportional:
        """Predict from log relative risks, with Efron's baseline hazard."""
        sets, likelihood = self.likelihood()
        hazard = likelihood.hazard(likelihood.evaluate(eta)[2])
        return Proportional(sets.time, hazard, np.exp(np.clip(new_eta, -200.0, 200.0)))


def _cox(training: TrainingSet) -> Prediction:
    count, width = training.covariates.shape
    remedy = "Use learner='lasso' or 'forest', or fewer covariates."
    if width >= count:
        raise FitError(
            f"A Cox model cannot be fitted to {counted(width, 'covariate')} on {counted(count, 'row')}. {remedy}"
        )
    basis = orthonormal(np.vstack([np.ones(count), training.covariates.T]).copy(), np.ones(count)).without_intercept()
    cox = Cox(basis.values, training.likelihood()[0].slot, training.failed, np.ones(count))
    if not cox.converged:
        raise FitError(f"The Cox model did not converge with {counted(int(training.failed.sum()), 'event')}. {remedy}")
    slopes = cox.coefficients @ basis.transform
    return training.proportional(
        combine(cox.coefficients[None], basis.values)[0], slopes[0] + training.new @ slopes[1:]
    )


def _ceiling(training: TrainingSet, covariates: Floats, rows: Any = slice(None)) -> float:
    """Return the penalty above which every coefficient is 0: the largest score at 0."""
    sets, likelihood = training.likelihood(rows)
    residual = training.failed[rows] - likelihood.hazard(likelihood.evaluate(np.zeros(len(sets.slot)))[2]).take(
        sets.slot
    )
    return float(np.abs(residual @ covariates[rows]).max(initial=0.0)) / len(residual)


def _path(training: TrainingSet, covariates: Floats, penalties: Floats, rows: Any = slice(None)) -> Floats:
    """Fit the lasso's coefficients, (columns, penalties).

    Where the solver gives up, the last good ones are repeated.
    """
    model = require("sksurv.linear_model", "learners", "learner='lasso'").CoxnetSurvivalAnalysis
    # The solver would take a run of empty fits for the end of the path, so it gets only the penalties after them.
    first = np.count_nonzero(penalties > 0.99 * _ceiling(training, covariates, rows))
    out = np.zeros((covariates.shape[1], len(penalties)))
    for stop in range(len(penalties), first, -5):
        try:
            solver = model(l1_ratio=1.0, alphas=penalties[first:stop], tol=1e-5)
            found = solver.fit(covariates[rows], training.outcomes()[rows]).coef_
        except ArithmeticError:
            continue
        out[:, first:] = found[:, np.minimum(np.arange(len(penalties) - first), found.shape[1] - 1)]
        break
    return out


def _lasso(training: TrainingSet) -> Prediction:
    """Predict from a Cox lasso.

    The penalty maximises Verweij and van Houwelingen's cross-validated partial likelihood.
    """
    mean, spread = training.covariates.mean(axis=0), training.covariates.std(axis=0)
    varying = np.ptp(training.covariates, axis=0) > 0
    covariates, new = (((rows - mean)[:, varying] / spread[varying]) for rows in (training.covariates, training.new))
    whole, largest = training.likelihood()[1], _ceiling(training, covariates)
    if largest < 1e-10 or training.failed.sum() < _INNER_FOLDS:
        return training.proportional(np.zeros(len(covariates)), np.zeros(len(new)))
    penalties = largest * np.geomspace(1, 0.01 if training.failed.sum() > 5 * varying.sum() else 0.1, 25)
    score = np.zeros(len(penalties))
    for fold in range(_INNER_FOLDS):
        rows = training.patient % _INNER_FOLDS != fold
        if training.failed[rows].any():
            part, path = training.likelihood(rows)[1], _path(training, covariates, penalties, rows)
            for position, eta in enumerate(np.clip(path.T @ covariates.T, -50, 50)):
                score[position] += whole.evaluate(eta)[0] * whole.events - part.evaluate(eta[rows])[0] * part.events
    slopes = _path(training, covariates, penalties)[:, score.argmax()]
    return training.proportional(np.clip(covariates @ slopes, -50, 50), new @ slopes)


def _forest(training: TrainingSet) -> Prediction:
    """Predict from a random survival forest.

    Every node of these trees holds a curve, so both the nodes and the times are capped, to keep memory linear.
    """
    model = require("sksurv.ensemble", "learners", "learner='forest'").RandomSurvivalForest
    time = training.time
    if len(np.unique(time)) > _FOREST_TIMES:
        grid = np.quantile(time, np.linspace(0, 1, _FOREST_TIMES), method="higher")
        time = grid[np.searchsorted(grid, time)]
    forest = model(n_estimators=100, min_samples_leaf=max(5, len(time) // 200), random_state=training.seed)
    return _from_curves(forest.fit(training.covariates, training.outcomes(time)), training)


def _from_curves(model: Any, training: TrainingSet) -> Floats:
    out, chunk = np.empty((len(training.times), len(training.new))), max(2**22 // len(training.time), 16)
    events, steps = np.unique(training.time[training.failed]), np.empty(0)
    for start in range(0, len(training.new), chunk):
        for row, curve in enumerate(model.predict_survival_function(training.new[start : start + chunk]), start):
            if not np.array_equal(curve_times := np.asarray(getattr(curve, "x", events), float), steps):
                steps = curve_times
                constant, weights = step_weights(training.estimand, np.append(0.0, steps), training.times)
            out[:, row] = constant + weights[:, 0] + weights[:, 1:] @ np.asarray(curve(steps), float)
    return out


def _users_learner(learner: object, training: TrainingSet) -> Floats:
    return _from_curves(
        Fitted(learner, training.seed, training.naming, training.covariates, training.outcomes()), training
    )


def values_of(prediction: Prediction, estimand: str, times: Floats) -> Floats:
    """Return the predicted estimand, (times, new rows)."""
    return (
        CoxCurves(*prediction, times[-1]).predict(estimand, times)
        if isinstance(prediction, Proportional)
        else prediction
    )


def learn(learner: object, training: TrainingSet) -> Prediction:
    """Fit a learner, and predict for the new rows."""
    if not training.failed.any() or not training.covariates.shape[1] or len(training.time) < 2:
        return training.proportional(np.zeros(len(training.time)), np.zeros(len(training.new)))
    try:
        if isinstance(learner, str):
            predictions = {"cox": _cox, "lasso": _lasso, "forest": _forest}[learner](training)
        else:
            predictions = _users_learner(learner, training)
    except (ValueError, ArithmeticError) as error:
        raise FitError(
            f"The learner failed on {counted(len(training.time), 'row')}: {error} Try another learner."
        ) from error
    if not all(
        np.isfinite(part).all() for part in (predictions if isinstance(predictions, Proportional) else [predictions])
    ):
        raise FitError("The learner predicted values that are not finite. Try another learner, or fewer covariates.")
    return predictions
