"""Designs in blocks, and the fits on them, against the same matrices held densely."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from fastpseudo_kernels.regression import products
from fastpseudo_kernels.regression.basis import orthonormal
from fastpseudo_kernels.regression.blocks import Blocks
from fastpseudo_kernels.regression.coded import Coded
from fastpseudo_kernels.regression.inversion import invert, solve
from fastpseudo_kernels.regression.multinomial import fit_logit, refit_logit
from fastpseudo_kernels.survival import cox
from fastpseudo_kernels.survival.risk_sets import RiskSets
from tests.plain import models


def both(count, levels=6, seed=0):
    """An intercept, a code, a number, a factor and a number."""
    rng = np.random.default_rng(seed)
    dense, code, site = rng.normal(size=(3, count)), rng.random(count) < 0.2, rng.integers(levels + 1, size=count)
    dense[0] = 1
    whole = np.vstack([dense[0], code, dense[1], site == np.arange(1, levels + 1)[:, None], dense[2]])
    groups = [(np.flatnonzero(code), 0, 1), (np.flatnonzero(site), site[site > 0] - 1, levels)]
    return Blocks.of(dense, np.array([0, 2, len(whole) - 1]), groups), whole, rng


@pytest.mark.parametrize(("count", "rows"), [(50, None), (70_000, slice(9, 69_000))])
def test_products(count, rows):
    blocks, whole, rng = both(count)
    site = (np.arange(1, 7) @ whole[3:9]).astype(int)
    coded = Coded.of(blocks.dense, blocks.at, [(whole[1], 2), (site, 7), (site * 5, 31)])
    longer, mix = np.vstack([whole, site * 5 == np.arange(1, 31)[:, None]]), rng.normal(size=(4, 40))
    for blocked, matrix in (
        (blocks, whole),
        (blocks[1:], whole[1:]),
        (coded[1:], longer[1:]),
        (coded.mixed(mix), mix @ longer),
    ):
        values, factors = rng.normal(size=(3, count)), rng.normal(size=(2, count))
        x, v, f = (array[:, rows or slice(None)] for array in (matrix, values, factors))
        c = rng.normal(size=(3, 2, len(x)))
        assert_allclose(
            products.project(values, blocked, factors, rows),
            np.einsum("bi,fi,ai->bfa", v, f, x).reshape(3, -1),
            atol=1e-9,
        )
        assert_allclose(products.gram(blocked, factors, rows), np.einsum("fi,ai,bi->fab", f, x, x), atol=1e-8)
        spread = products.spread(np.zeros(v.shape), c, blocked, factors, rows)
        assert_allclose(spread, np.einsum("bfa,fi,ai->bi", c, f, x), atol=1e-12)


@pytest.mark.parametrize(("count", "groups"), [(60, 1), (60, 3), (900, 20), (70_000, 2)])
def test_products_by_group(count, groups):
    blocks, whole, rng = both(count)
    site, other = (np.arange(1, 7) @ whole[3:9]).astype(int), rng.integers(31, size=count)
    coded = Coded.of(blocks.dense, blocks.at, [(whole[1], 2), (site, 7), (other, 31)])
    longer, mix = np.vstack([whole, other == np.arange(1, 31)[:, None]]), rng.normal(size=(4, 40))
    bounds, weight = np.array([0, *np.sort(rng.integers(count, size=groups - 1)), count]), rng.normal(size=count)
    parts = weight * (np.repeat(np.arange(groups), np.diff(bounds)) == np.arange(groups)[:, None])
    for stored, x in ((whole, whole), (blocks, whole), (coded, longer), (coded.mixed(mix), mix @ longer)):
        assert_allclose(products.grams(stored, weight, bounds), [(x * part) @ x.T for part in parts], atol=1e-8)
        assert_allclose(products.projections(weight, stored, bounds), parts @ x.T, atol=1e-9)
        with pytest.raises(ValueError, match="shape"):
            products.grams(stored, weight[:1].repeat(2), np.array([0, count]))


@pytest.mark.parametrize("codes", [1, 2, 3, 4])
@pytest.mark.parametrize("numbers", [0, 1, 2])
def test_odd_and_even_numbers_of_codes_and_of_values(codes, numbers):
    rng = np.random.default_rng(codes)
    dense, levels = np.vstack([np.ones(200), rng.normal(size=(numbers, 200))]), rng.integers(12, size=(codes, 200))
    coded = Coded.of(dense, np.arange(numbers + 1), [(own, 12) for own in levels])
    x = np.vstack([dense, *(own == np.arange(1, 12)[:, None] for own in levels)])
    values, c = rng.normal(size=(numbers + 1, 200)), rng.normal(size=(numbers + 1, len(x)))
    assert len(coded.codes) == codes
    assert_allclose(products.project(values, coded), values @ x.T, atol=1e-11)
    assert_allclose(products.gram(coded, values), np.einsum("fi,ai,bi->fab", values, x, x), atol=1e-11)
    assert_allclose(products.combine(c, coded), c @ x, atol=1e-12)
    bins, mix = rng.integers(7, size=200), rng.normal(size=(3, len(x)))
    in_bins = (bins[:, None] == np.arange(8)) * values[0, :, None]
    assert_allclose(coded.tally(bins, 8, values[0]), x @ in_bins, atol=1e-11)
    assert_allclose(coded.mixed(mix).tally(bins, 8, values[0]), mix @ x @ in_bins, atol=1e-11)


def test_a_column_that_earlier_ones_explain_is_dropped():
    blocks, whole, _ = both(300)
    blocks.dense[1] = whole[2] = whole[3] - 2 * whole[5]
    blocks.dense[2] = whole[-1] = 3 * whole[1] + 1
    basis = orthonormal(blocks, np.ones(300))
    assert_array_equal(basis.kept, [0, 1, 2, 3, 4, 6, 7, 8])
    assert_allclose(products.combine(np.eye(8), basis.values), basis.transform @ whole, atol=1e-10)
    assert_allclose(basis.unexplained(whole[5].copy(), np.ones(300)), 0, atol=1e-10)


@pytest.mark.parametrize("size", [1, 2])
def test_eliminating_a_factor_gives_the_inverse(size):
    rng, levels = np.random.default_rng(0), 3 + np.arange(120 * size).reshape(size, -1).T
    x = np.hstack([rng.normal(size=(2000, 3)), np.zeros((2000, levels.size))])
    x[np.arange(2000)[:, None], levels[rng.integers(1, 120, 2000)]] = rng.normal(size=(2000, size))
    information = x.T @ x / 2000
    inverse, flat = invert(np.zeros(len(information)), information, levels)
    assert_allclose(inverse, np.linalg.pinv(information), atol=1e-8)
    assert_array_equal(np.flatnonzero(flat.any(axis=1)), levels[0])
    definite = information + np.eye(len(information))
    assert_allclose(invert(np.zeros(len(definite)), definite)[0], np.linalg.inv(definite), atol=1e-12)
    stack = np.array([1e6 * definite, definite + information])
    for own in (levels, None):
        assert_allclose(np.einsum("sab,sb->sa", stack, solve(stack, x[:2], own)), x[:2], atol=1e-10)


@pytest.mark.parametrize("late", [False, True])
@pytest.mark.parametrize("kind", ["blocks", "many slots"])
def test_cox_without_stored_centres(kind, late, monkeypatch):
    blocks, whole, rng = both(200)
    time, failed, weight = np.ceil(rng.exponential(20, 200)), rng.random(200) < 0.7, rng.uniform(0.5, 2, 200)
    entry = np.floor(time * rng.random(200) / 2) if late else None
    sets = RiskSets.of(time, failed, np.argsort(time)).entering(entry)
    stored = cox.Cox(whole[1:].copy(), sets.slot, failed, weight, sets.entered)
    monkeypatch.setattr(cox, "_MANY_SLOTS", 0)
    fit = cox.Cox(blocks[1:] if kind == "blocks" else whole[1:].copy(), sets.slot, failed, weight, sets.entered)
    assert_allclose(fit.coefficients, models.cox(time, failed, whole[1:].T, weight, entry=entry)[0], rtol=1e-8)
    assert_allclose(fit.inverse_information, stored.inverse_information, rtol=1e-8)
    on = rng.normal(size=(2, len(fit.hazard))), rng.normal(size=(2, len(whole) - 1))
    assert_allclose(*(model.pull_back(*on, np.zeros((2, 200))) for model in (fit, stored)), atol=1e-9)


@pytest.mark.parametrize("blocked", [False, True])
def test_a_logit_on_many_rows_and_its_refit(blocked):
    blocks, whole, rng = both(9000, 3)
    arm, weight = (np.outer(whole[2], [0, 0.5, 1]) + rng.gumbel(size=(9000, 3))).argmax(axis=1), np.full(9000, 1 / 9000)
    basis = orthonormal(blocks if blocked else whole, weight).values
    fit = fit_logit(basis, arm, weight, np.bincount(arm, weight))
    assert_allclose(fit.point.state.scores.T, models.logit(whole.T, arm, weight)[0], rtol=1e-10)
    other, start = rng.multinomial(9000, weight) / 9000, fit.parameters.reshape(2, -1)
    assert_allclose(
        refit_logit(basis, arm, other, start, fit.inverse).T, models.logit(whole.T, arm, other)[0], rtol=1e-8
    )
    separated = weight * ((arm == 2) == (whole[2] > 0))
    assert refit_logit(basis, arm, separated / separated.sum(), start, fit.inverse) is None


@pytest.mark.parametrize("arms", [2, 4])
@pytest.mark.parametrize("strength", [0.0, 0.4, 4.0])
def test_the_first_leap_does_not_move_the_optimum(arms, strength):
    """It suits normal covariates. These are skewed or rare, and the weights are uneven."""
    rng = np.random.default_rng(arms)
    whole = np.vstack([np.ones(9000), rng.lognormal(size=9000), rng.normal(size=9000), rng.random(9000) < 0.01])
    eta = np.outer([0, 0.2, strength, 1] @ whole, np.linspace(0, 1, arms))
    arm, weight = (eta + rng.gumbel(size=eta.shape)).argmax(axis=1), rng.exponential(size=9000)
    weight /= weight.sum()
    fit = fit_logit(orthonormal(whole, weight).values, arm, weight, np.bincount(arm, weight))
    assert fit.converged and not fit.flat.size
    assert_allclose(fit.point.state.scores.T, models.logit(whole.T, arm, weight)[0], rtol=1e-8)


def test_the_first_leap_leaves_a_level_that_one_arm_lacks_to_be_found():
    rng, weight = np.random.default_rng(0), np.full(9000, 1 / 9000)
    whole = np.vstack([np.ones(9000), rng.normal(size=9000), np.arange(9000) < 30])
    arm = ((whole[1] + rng.logistic(size=9000) > 0) | (whole[2] > 0)).astype(np.int64)
    fit = fit_logit(orthonormal(whole, weight).values, arm, weight, np.bincount(arm, weight))
    assert fit.flat.shape[1] == 1 and fit.point.state.scores[0, :30].max() < 1e-9
    assert_allclose(fit.point.state.scores.T[30:], models.logit(whole[:2, 30:].T, arm[30:], weight[30:])[0], rtol=1e-8)
