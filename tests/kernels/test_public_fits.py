"""The fits that other libraries build on, against the slow twins."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from fastpseudo_kernels import CoxFit, HazardFit, LogitFit
from tests.plain import curves, estimators, models
from tests.support import cohort

DATA = cohort(60, arms=3, causes=2).assign(entry=lambda data: np.floor(data["time"] * (data["site"] % 3) / 4))
TIME, STATUS, ARM, WEIGHT = (DATA[name].to_numpy() for name in ("time", "event", "arm", "c"))
X = DATA[["x1", "x2"]].to_numpy() * [1, 50] + [2000, 0]


def test_the_logit():
    centred = estimators.design(DATA, ["x1", "x2"])
    fit, direction = LogitFit(ARM, np.column_stack([X, X[:, 0]]), WEIGHT), np.random.default_rng(0).normal(size=(60, 3))
    assert_allclose(fit.scores, models.logit(centred, ARM, WEIGHT)[0], rtol=1e-8)
    assert_allclose(
        fit.coefficients[:, :3] @ np.vstack([np.ones(60), X.T]), np.log(fit.scores.T[1:] / fit.scores.T[0]), atol=1e-8
    )
    assert fit.dropped.tolist() == [2] and fit.finite
    numerical = curves.by_log_weight(lambda c: (models.logit(centred, ARM, c)[0] * direction).sum(), WEIGHT)
    assert_allclose(fit.pull_back(direction[None])[0], numerical, atol=1e-7)


@pytest.mark.parametrize("late", [False, True])
@pytest.mark.parametrize("method", ["kaplan-meier", "nelson-aalen"])
@pytest.mark.parametrize(("estimand", "cause"), [("survival", None), ("rmst", None), ("rmtl", 2), ("cumhaz", 1)])
def test_the_hazard_curve(estimand, cause, method, late):
    data = DATA if late else DATA.drop(columns="entry")
    fit = HazardFit(TIME, STATUS, WEIGHT, cause=cause, entry=data.get("entry"), exponential=method == "nelson-aalen")

    def twin(c):
        return estimators.hazard_curve(data, ARM >= 0, c, np.ones_like, 5, estimand, cause, method)

    assert_allclose(fit.values(5, estimand), twin(WEIGHT), rtol=1e-12)
    assert_allclose(fit.pull_back(5, estimand)[0], curves.by_log_weight(twin, WEIGHT), atol=1e-8)


@pytest.mark.parametrize("late", [False, True])
def test_cox_with_strata_and_entry(late):
    entry, x = DATA["entry"].to_numpy() * late, DATA[["x1", "x2"]].to_numpy()
    x = x - np.average(x, axis=0, weights=WEIGHT)
    fit = CoxFit(TIME, STATUS, x, WEIGHT, entry=entry if late else None, strata=ARM)

    def twin(c):  # Strata that follow each other on one clock never share a risk set.
        beta, steps, hazard = models.cox(TIME + 100 * ARM, STATUS > 0, x, c, entry=entry + 100 * ARM)
        jumps = np.diff(hazard, prepend=0)
        return np.concatenate([beta, *(np.cumsum(jumps[steps // 100 == j]) for j in range(3))])

    assert_allclose(np.concatenate([fit.coefficients, fit.hazard]), twin(WEIGHT), rtol=1e-9)
    every = np.eye(2 + len(fit.times))
    assert_allclose(fit.pull_back(every[:, :2], every[:, 2:]).T, curves.by_log_weight(twin, WEIGHT), atol=1e-7)
    assert np.array_equal(np.unique(TIME[STATUS > 0] + 100 * ARM[STATUS > 0]), fit.times + 100 * fit.stratum)


@pytest.mark.parametrize(
    "call",
    [
        lambda: LogitFit(ARM * 2, X),
        lambda: LogitFit(ARM, X[1:]),
        lambda: LogitFit(ARM, X).pull_back(np.ones((60, 3))),
        lambda: LogitFit(ARM, np.ma.masked_equal(X, 0)),
        lambda: HazardFit(TIME, STATUS, entry=TIME),
        lambda: HazardFit(TIME, STATUS, cause=1).values(3),
        lambda: HazardFit(TIME, STATUS).values(3, "median"),
        lambda: HazardFit(np.ma.masked_equal(TIME, 8), STATUS),
    ],
)
def test_bad_arguments(call):
    with pytest.raises(ValueError):
        call()
