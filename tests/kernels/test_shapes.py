"""The rough sums of rounded numbers, against numpy."""

from itertools import pairwise

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from fastpseudo_kernels.screening.shapes import BINS, coarsen, histograms, products, rough_z


@pytest.mark.parametrize("dtype", ["float64", "float32", "int64", "int16"])
def test_a_number_goes_to_the_nearest_step(dtype):
    values, out = np.random.default_rng(0).normal(60, 30, 1001).astype(dtype), np.empty(1001, np.uint8)
    values[:2] = -30_000, 30_000
    coarsen(values, 20.1, 1.7, out)
    assert_array_equal(out, np.abs(values[:, None] - (20.1 + 1.7 * np.arange(BINS))).argmin(axis=1))


@pytest.mark.parametrize("bounds", [[0, 1], [5, 5, 40, 41], [3, 4099, 12_300]])
def test_histograms_and_products(bounds):
    rng, rows = np.random.default_rng(0), np.array(bounds)
    coarse, weight = rng.integers(BINS, size=(4, bounds[-1])).astype(np.uint8), rng.exponential(size=bounds[-1])
    columns, groups = np.array([3, 0, 2]), [slice(*ends) for ends in pairwise(bounds)]
    counted = [[[np.bincount(x[own], weight[own] ** k, BINS) for k in (1, 2)] for x in coarse] for own in groups]
    assert_allclose(histograms(coarse, weight, rows), np.swapaxes(counted, 2, 3))
    x = coarse[columns].astype(float)
    crossed = [(x[:, own] * weight[own]) @ x[:, own].T for own in groups]
    assert_allclose(products(coarse, columns, weight, rows), crossed, rtol=2e-6)


def test_the_rounding_of_products_does_not_grow_with_the_rows():
    count = 3_000_000
    found = products(np.ones((1, count), np.uint8), np.array([0]), np.full(count, 1 / count), np.array([0, count]))
    assert_allclose(found, 1, rtol=1e-5)


@pytest.mark.parametrize("arms", [2, 4])
def test_the_rough_z_score_is_of_the_worst_arm_against_the_rest(arms):
    means, variances = np.random.default_rng(arms).random((2, arms, 5))
    contrasts = np.where(np.eye(arms), 1, -1 / (arms - 1))
    assert_allclose(rough_z(means, variances), (abs(contrasts @ means) / np.sqrt(contrasts**2 @ variances)).max(axis=0))
