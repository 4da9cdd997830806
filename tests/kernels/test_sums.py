"""The kernels that only sort, multiply and add, against numpy."""

import threading

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from fastpseudo.diagnostics.sums import powers, shares
from fastpseudo_kernels import threads
from fastpseudo_kernels.regression import moments, products
from fastpseudo_kernels.runtime import binning, parallel, sorting


@pytest.mark.parametrize(("count", "width"), [(1, 1), (7, 3), (1030, 9), (70_001, 5)])
@pytest.mark.parametrize("part", [False, True])
def test_products_equal_einsum(count, width, part):
    rng = np.random.default_rng(count)
    rows = slice(count // 3, count) if part else None
    basis, factors, values = rng.normal(size=(width, count)), rng.normal(size=(2, count)), rng.normal(size=(5, count))
    x, f, v = (array[:, rows or slice(None)].copy() for array in (basis, factors, values))
    coefficients = rng.normal(size=(5, 2, width))
    projected = np.einsum("bi,fi,ai->bfa", v, f, x).reshape(5, -1)
    assert_allclose(products.project(v, basis, factors, rows), projected, atol=1e-10)
    assert_allclose(products.gram(basis, f, rows), np.einsum("fi,ai,bi->fab", f, x, x), atol=1e-10)
    assert_allclose(products.combine(coefficients[:, 0], basis, rows), coefficients[:, 0] @ x, atol=1e-12)
    expected = values.copy()
    expected[:, rows or slice(None)] += np.einsum("bfa,fi,ai->bi", coefficients, f, x)
    assert_allclose(products.spread(values, coefficients, basis, factors, rows), expected, atol=1e-12)


@pytest.mark.parametrize("count", [1, 2048, 5000])
def test_cross_products_equal_einsum(count):
    values = np.random.default_rng(count).normal(size=(3, 2, count))
    assert_allclose(moments.cross_products(values), np.einsum("jbi,kbi->bjk", values, values), atol=1e-10)


@pytest.mark.parametrize("bounds", [[0, 1], [0, 3, 4, 1030]])
def test_shares_and_powers_by_group(bounds):
    rng = np.random.default_rng(0)
    weight, values = rng.exponential(size=bounds[-1]), rng.normal(size=bounds[-1])
    groups = list(zip(np.split(weight, bounds[1:-1]), np.split(values, bounds[1:-1]), strict=True))
    scaled, sums = shares(weight, np.array(bounds))
    assert_allclose(scaled, np.concatenate([w / w.sum() for w, _ in groups]))
    assert_allclose(sums, [[np.sum((w / w.sum()) ** k) for w, _ in groups] for k in (2, 4)])
    assert_allclose(powers(values, weight, np.array(bounds)), [[w @ v**k for w, v in groups] for k in range(3)])


def test_a_long_tally_equals_bincount():
    rng = np.random.default_rng(0)
    index, values = rng.integers(0, 9, 70_001), rng.random(70_004)
    assert_allclose(binning.tally(index, 9, values, start=3), np.bincount(index, values[3:]))


def test_binning_equals_an_indicator_matrix():
    rng = np.random.default_rng(0)
    index, factor, values, table = rng.integers(0, 6, 40), rng.random(40), rng.random((9, 40)), rng.random((9, 6))
    matrix = np.eye(6)[index] * factor[:, None]
    assert_allclose(binning.tally(index, 6, values, factor), values @ matrix)
    assert_allclose(binning.look_up(np.zeros((9, 43)), table, index, factor, 3)[:, 3:], table @ matrix.T)
    tails = [[row[k : 2 if k < 2 else 6].sum() for k in range(6)] for row in table]
    assert_allclose(binning.sum_tails(table, np.array([0, 2, 6])), tails)


@pytest.mark.parametrize("kind", ["spread", "tied", "zeros", "crowded", "tiny"])
def test_sort_equals_numpy(kind):
    rng = np.random.default_rng(0)
    time = {
        "spread": rng.exponential(size=5000),
        "tied": rng.integers(0, 9, 5000) / 10,
        "zeros": np.zeros(5),
        "crowded": np.append(1 + rng.permutation(5000) * 1e-10, 50.0),
        "tiny": rng.random(50) * 1e-300,
    }[kind]
    order, merged, ordered = sorting.sort_times(time)
    assert_array_equal(order, np.argsort(time, kind="stable"))
    assert_array_equal(merged, time)
    assert_array_equal(ordered, np.sort(time))
    group = rng.integers(0, 3, len(time))
    assert_array_equal(sorting.group_order(order, group, 3)[0], np.lexsort([time, group]))


def test_a_crowd_of_near_ties_becomes_one_time():
    time = np.append(1 + np.random.default_rng(0).permutation(3000) * 2.3e-16, 1e6)
    assert_array_equal(sorting.sort_times(time)[1], np.append(np.ones(3000), 1e6))


def test_threads_keep_the_order_and_raise_the_first_error():
    both = threading.Barrier(2, timeout=60)
    with threads(2):
        assert parallel.run(lambda item: (both.wait(), item)[1], [3, 4, 5, 6]) == [3, 4, 5, 6]
        with pytest.raises(ZeroDivisionError):
            parallel.run(lambda item: 1 / item, [1, 0, "a"])
    with threads(1):
        assert set(parallel.run(lambda _: threading.get_ident(), range(9))) == {threading.get_ident()}


def test_a_bad_number_of_threads_is_refused(monkeypatch):
    with pytest.raises(ValueError, match="whole number"), threads(0):
        pass
    monkeypatch.setenv("FASTPSEUDO_THREADS", "many")
    with pytest.raises(ValueError, match="FASTPSEUDO_THREADS"):
        parallel.run(abs, [1, 2])


@pytest.mark.parametrize("count", [0, 1, 70_001])
def test_dot_and_a_sum_over_pieces_equal_numpy(count):
    first, second = np.random.default_rng(count).normal(size=(2, count))
    total = parallel.summed(lambda rows: products.dot(first[rows], second[rows]), parallel.chunks(0, count))
    assert_allclose(total, (first * second).sum(), atol=1e-9)
    with pytest.raises(ValueError, match="lengths"):
        products.dot(first, np.ones(count + 1))
