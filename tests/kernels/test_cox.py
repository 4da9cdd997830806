import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from statsmodels.duration.hazard_regression import PHReg

from fastpseudo_kernels import CoxFit
from tests.plain import curves, models


def sample(count, seed, tied=True):
    rng = np.random.default_rng(seed)
    covariates = rng.normal(size=(count, 3))
    time = rng.exponential(5 * np.exp(-covariates @ [0.5, -0.3, 0.0]))
    return np.ceil(time) if tied else time, rng.random(count) < 0.7, covariates, rng.uniform(0.5, 2, count)


def test_tied_fit_equals_statsmodels():
    time, event, covariates, _ = sample(600, 0)
    ours, theirs = CoxFit(time, event, covariates), PHReg(time, covariates, event, ties="efron").fit()
    assert_allclose(ours.coefficients, theirs.params, rtol=1e-8)
    assert_allclose(ours.covariance, theirs.cov_params(), rtol=1e-7)
    assert_allclose(ours.log_likelihood, theirs.llf, rtol=1e-12)


@pytest.mark.parametrize("tied", [True, False])
@pytest.mark.parametrize("columns", [0, 3])
def test_fit_and_pull_back_equal_the_twin(tied, columns):
    time, event, covariates, weight = sample(40, 1, tied)
    covariates = covariates[:, :columns]
    centred = covariates - np.average(covariates, axis=0, weights=weight)
    fit = CoxFit(time, event, covariates, weight)

    def twin(c):
        beta, _, hazard = models.cox(time, event, centred, c)
        return np.concatenate([beta, hazard])

    assert_allclose(np.concatenate([fit.coefficients, fit.hazard]), twin(weight), rtol=1e-10)
    every = np.eye(columns + len(fit.times))
    derivatives = fit.pull_back(every[:, :columns], every[:, columns:])
    assert_allclose(derivatives.T, curves.by_log_weight(twin, weight), atol=1e-7)


def test_scale_and_redundant_columns_change_nothing():
    time, event, covariates, _ = sample(200, 2)
    awkward = np.column_stack([covariates * [1e9, 1e-9, 1] + [0, 0, 2000], np.ones(200), covariates.sum(axis=1)])
    plain, fit = CoxFit(time, event, covariates), CoxFit(time, event, awkward)
    assert_array_equal(fit.dropped, [3, 4])
    assert_allclose(fit.coefficients[:3] * [1e9, 1e-9, 1], plain.coefficients, rtol=1e-9)
    assert_allclose(fit.hazard, plain.hazard, rtol=1e-9)


def test_a_group_without_events_gives_the_limit():
    time, event, covariates, _ = sample(200, 3)
    spared = np.arange(200) < 10
    fit = CoxFit(time, event & ~spared, np.column_stack([covariates, spared]))
    assert not fit.finite
    assert_allclose(fit.coefficients[:3], CoxFit(time[10:], event[10:], covariates[10:]).coefficients, atol=1e-8)


def test_no_events_give_no_hazard():
    fit = CoxFit([1, 2, 3], [0, 0, 0], [[1.0], [0.0], [2.0]])
    assert not fit.finite
    assert fit.hazard.size == 0


def test_bad_arguments_are_refused():
    time, event, covariates, weight = sample(20, 4)
    fit = CoxFit(time, event, covariates)
    for call in (
        lambda: CoxFit(time, event, covariates[1:]),
        lambda: CoxFit(time, event, covariates * np.nan),
        lambda: CoxFit(time, event, covariates, weight[1:]),
        lambda: fit.pull_back(np.eye(2)),
        lambda: fit.pull_back(np.eye(3), np.ones((3, 99))),
        lambda: fit.pull_back(np.eye(3), np.ones((2, len(fit.times)))),
    ):
        with pytest.raises(ValueError, match=r"covariates|weight|on_"):
            call()
