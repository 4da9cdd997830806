import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from fastpseudo_kernels.regression.basis import orthonormal, rescale
from fastpseudo_kernels.regression.least_squares import LINKS, LeastSquares
from fastpseudo_kernels.regression.multinomial import fit_logit, fit_probit
from fastpseudo_kernels.survival.estimands import payoffs, step_weights
from fastpseudo_kernels.survival.hazards import HazardCurve
from tests.plain import curves, models


def sample(count, seed):
    rng = np.random.default_rng(seed)
    design, weight = np.vstack([np.ones(count), rng.normal(size=(2, count))]), rng.uniform(0.5, 2, count)
    return design, weight / weight.sum(), rng


def test_basis_is_orthonormal_for_nearly_collinear_columns():
    year = np.random.default_rng(0).integers(2000, 2021, 500).astype(float)
    design = np.array([np.ones(500), year, year**2, 3 * year + 1, np.full(500, 0.1), year**3])
    for column in design[1:]:
        rescale(column)
    basis = orthonormal(design, np.ones(500))
    assert_array_equal(basis.kept, [0, 1, 2, 5])
    assert_allclose(basis.values @ basis.values.T / 500, np.eye(4), atol=1e-12)
    assert_allclose(basis.transform @ design, basis.values, atol=1e-8)


@pytest.mark.parametrize("arms", [2, 3, 6])
def test_logit_equals_the_twin(arms):
    design, weight, rng = sample(300, arms)
    arm = (np.outer(design[1], np.arange(arms) / 2) + rng.gumbel(size=(300, arms))).argmax(axis=1)
    fit = fit_logit(orthonormal(design, weight).values, arm, weight, np.bincount(arm, weight))
    assert fit.converged
    assert_allclose(fit.point.state.scores.T, models.logit(design.T, arm, weight)[0], rtol=1e-10)


def test_probit_equals_the_twin():
    design, weight, rng = sample(300, 0)
    arm = (design[1] + rng.normal(size=300) > 0.5).astype(np.int64)
    fit = fit_probit(orthonormal(design, weight).values, arm, weight)
    assert_allclose(fit.point.state.scores.T, models.probit(design.T, arm, weight)[0], rtol=1e-10)


@pytest.mark.parametrize("link", LINKS)
def test_least_squares_equals_the_twin(link):
    design, weight, rng = sample(60, 1)
    values = (rng.random(60) < 1 / (1 + np.exp(-design[1] / 2))) + rng.normal(0, 0.05, 60)
    basis = orthonormal(design, weight)
    fit = LeastSquares(basis.values, values[None], weight, link)
    assert_allclose(fit.parameters @ basis.transform, models.least_squares(design.T, values, weight, link), atol=1e-10)
    numerical = curves.by_log_weight(lambda c: models.least_squares(design.T, values, c, link)[1], weight)
    assert_allclose(fit.pull_back(basis.transform[:, 1])[0], numerical, atol=1e-8)


@pytest.mark.parametrize("estimand", ["survival", "rmst", "cif", "rmtl"])
def test_hazard_curve_and_step_weights_equal_the_twin(estimand):
    steps, times = np.array([0.0, 0.0, 1.0, 2.5, 4.0]), np.array([0.0, 2.5, 3.0, 9.0])
    h = np.array([0.0, 0.1, 0.3, 0.2, 1.0])

    def twin(h, g):
        survival = np.cumprod(1 - h)
        incidence = np.cumsum(np.append(1, survival[:-1]) * g)
        return np.array([curves.summarise(steps, survival, incidence, t, estimand) for t in times])

    payoff, curve, nudges = payoffs(estimand, times), HazardCurve(steps, h, h), 1e-30j * np.eye(5)[1:]
    assert_allclose(curve.values(payoff), twin(h, h), atol=1e-14)
    on_h, on_g = curve.gradient(payoff)
    assert_allclose((on_h + on_g).T[1:], [twin(h + nudge, h + nudge).imag / 1e-30 for nudge in nudges], atol=1e-14)
    constant, weights = step_weights(estimand, steps, times)
    assert_allclose(constant + weights @ np.cumprod(1 - h), twin(h, h), atol=1e-14)
