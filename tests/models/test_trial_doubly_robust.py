"""The doubly robust estimator of a trial, against its definition."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastpseudo as fp
from fastpseudo.api.effects import record_of
from tests.estimators.test_derivatives import assert_derivative
from tests.plain import estimators, models
from tests.support import ROLES, cohort, said

CALL = ROLES | {"covariates": ["x1", "x2"], "estimator": "doubly-robust", "folds": 3}
STEPS = np.arange(1.0, 9)


class Known:
    """A learner that ignores its data."""

    def fit(self, covariates, outcomes):
        return self

    def predict_survival_function(self, covariates):
        return [
            Curve(np.exp(-((STEPS / 8) ** np.exp(0.2 * row[1])) * np.exp(0.4 * row[0])))
            for row in np.asarray(covariates)
        ]


class Curve:
    x = STEPS

    def __init__(self, values):
        self._values = values

    def __call__(self, times):
        return np.append(1.0, self._values)[np.searchsorted(STEPS, times, "right")]


def cox_curves(data, fold, arm):
    x, out = data[["x1", "x2"]].to_numpy(), np.empty((len(data), len(STEPS)))
    for number in np.unique(fold):
        rows = (data["arm"] == arm).to_numpy() & (fold != number)
        beta, steps, hazard = models.cox(
            data["time"].to_numpy()[rows], data["event"].to_numpy()[rows] > 0, x[rows], np.ones(rows.sum())
        )
        out[fold == number] = np.exp(
            -np.outer(np.exp(x[fold == number] @ beta), np.append(0, hazard)[np.searchsorted(steps, STEPS, "right")])
        )
    return out


def twin(data, c, curves, censoring):
    """The restricted mean to 6."""
    estimates = []
    for arm, survival in enumerate(curves):
        rows, time, failed = (data["arm"] == arm).to_numpy(), data["time"].to_numpy(), data["event"].to_numpy() > 0
        steps = np.unique(time[rows & failed & (time <= 6)])
        at_steps = np.column_stack([np.ones(len(data)), survival[:, steps.astype(int) - 1]])
        chance = (
            estimators.uncensored(data, c, censoring)
            if censoring
            else estimators.reverse_kaplan_meier(data[rows], c[rows])
        )
        value, residual = np.full(len(data), 6.0), 0.0
        for k, u in reversed(list(enumerate(steps))):
            p, fails = 1 - at_steps[:, k + 1] / at_steps[:, k], failed & (time == u)
            residual = residual + (time >= u) / chance(np.minimum(time, u)) * (fails - p) * (u - value)
            value = p * u + (1 - p) * value
        estimates.append(np.average(value, weights=c) + np.average(residual[rows], weights=c[rows]))
    return np.array(estimates)


@pytest.mark.parametrize(("learner", "censoring"), [("cox", None), ("cox", ["x1"]), (Known(), None)])
def test_against_the_twin(learner, censoring):
    data = cohort(160)
    fit = fp.estimate_trial(
        data, **CALL, learner=learner, censoring=censoring, estimand="rmst", times=6, sample_weight="c"
    )
    patients = record_of(fit).cohort.patients
    fold, c = patients.carried["fold"][np.argsort(patients.source)], data["c"].to_numpy()
    known = np.array([curve(STEPS) for curve in Known().predict_survival_function(data[["x1", "x2"]])])
    curves = [cox_curves(data, fold, arm) if learner == "cox" else known for arm in (0, 1)]
    # A learner's own curves are kept in single precision.
    assert_allclose(fit.arms()["estimate"], twin(data, c, curves, censoring), rtol=1e-8 if learner == "cox" else 1e-6)
    assert_derivative(fit.influence(6), lambda c: twin(data, c, curves, censoring), c)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"covariates": None, "predictions": np.zeros((200, 2))}, "cannot take predictions"),
        ({"estimand": "cif", "cause": 1}, "one of the causes"),
        ({"covariates": None}, "needs covariates="),
    ],
)
def test_what_it_refuses(options, words):
    with pytest.raises(fp.InputError, match=words):
        fp.estimate_trial(cohort(causes=2), **CALL | options, learner="cox", times=4)


def test_a_contrast_that_loses_precision_names_it_and_it_does_better():
    rng, n = np.random.default_rng(0), 3000
    x, end = rng.normal(size=n), rng.uniform(3, 6, n)
    death = rng.exponential(np.where(rng.random(n) < 0.5, 1.0, 60.0) * np.exp(-0.3 * x))
    data = {
        "x1": x,
        "x2": rng.normal(size=n),
        "arm": np.arange(n) % 2,
        "time": np.minimum(death, end),
        "event": death < end,
    }
    call = CALL | {"learner": "cox", "times": 5.3}
    usual, warnings = said(lambda: fp.estimate_trial(data, **call | {"estimator": "residual"}))
    assert len(warnings) == 1 and "estimator='doubly-robust'" in warnings[0]
    plain = fp.estimate(data, **ROLES, method="kaplan-meier", times=5.3).contrasts()["se"].item()
    assert (
        fp.estimate_trial(data, **call).contrasts()["se"].item() < 1.01 * plain < usual.contrasts()["se"].item() / 1.1
    )
