import subprocess
import sys
from fractions import Fraction

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fastpseudo_kernels as kernels
from tests.plain import curves

ESTIMANDS = [("survival", None), ("rmst", None), ("cif", 1), ("rmtl", 2), ("cif", None)]
TIMES = np.array([2.0, 0.0, 7.0, 3.5, 2.0])


def tiny(seed):
    """Tied, unsorted, with time 0, two causes, and strata that may hold one row."""
    rng = np.random.default_rng(seed)
    count = rng.integers(1, 13)
    strata = rng.integers(0, min(3, count), count) if seed % 2 else None
    return rng.integers(0, 6, count).astype(float), rng.integers(0, 3, count), strata, rng.uniform(0.3, 3, count)


def columns(function):
    return np.column_stack([function(t) for t in TIMES])


def test_fractions_derived_on_paper():
    # S(3) is 3/4 * 1/2. Without each row in turn it is 1/2, 1/3, 2/3 and 0.
    expected = [4 * Fraction(3, 8) - 3 * rest for rest in (Fraction(1, 2), Fraction(1, 3), Fraction(2, 3), 0)]
    values = kernels.pseudo_observations([1, 2, 3, 4], [1, 0, 1, 0], 3)
    assert_allclose(values[:, 0], np.array(expected, float), atol=1e-15)


@pytest.mark.parametrize(("estimand", "cause"), ESTIMANDS)
def test_jackknife_equals_deletion(estimand, cause):
    for seed in range(150):
        time, status, strata, _ = tiny(seed)
        values = kernels.pseudo_observations(time, status, TIMES, estimand=estimand, cause=cause, strata=strata)
        expected = np.column_stack([curves.jackknife(time, status, t, estimand, cause, strata) for t in TIMES])
        assert_allclose(values, expected, rtol=0, atol=1e-10)


@pytest.mark.parametrize(("estimand", "cause"), ESTIMANDS)
@pytest.mark.parametrize("seed", range(12))
def test_derivatives_equal_numerical_ones(estimand, cause, seed):
    time, status, strata, weight = tiny(seed)
    options = {"estimand": estimand, "cause": cause, "strata": strata, "weight": weight}
    direction = np.random.default_rng(seed).normal(size=len(time))

    def first(c):
        return columns(lambda t: curves.first_derivative(time, status, c, t, estimand, cause, strata))

    second = (first(weight + 1e-5 * direction) - first(weight - 1e-5 * direction)) / 2e-5
    smooth = columns(lambda t: curves.infinitesimal(time, status, weight, t, estimand, cause, strata))
    assert_allclose(kernels.first_derivative(time, status, TIMES, **options), first(weight), atol=1e-12)
    assert_allclose(kernels.second_derivative(time, status, TIMES, direction, **options), second, atol=1e-7)
    values = kernels.pseudo_observations(time, status, TIMES, method="infinitesimal", **options)
    assert_allclose(values, smooth, atol=1e-11)


def test_ten_million_uncensored_rows_return_their_outcomes():
    rng = np.random.default_rng(0)
    time, status = rng.permutation(10_000_000) / 2e6, rng.integers(1, 3, 10_000_000)
    for estimand, cause in ESTIMANDS[:4]:
        values = kernels.pseudo_observations(time, status, 3.0, estimand=estimand, cause=cause)[:, 0]
        assert np.abs(values - curves.outcome(time, status, 3.0, estimand, cause)).max() < 1e-9


@pytest.mark.parametrize("seed", range(20))
def test_risk_table_equals_counting(seed):
    time, status, strata, weight = tiny(seed)
    table = kernels.risk_table(time, status, weight=weight, strata=strata)
    strata = np.zeros(len(time), int) if strata is None else strata
    entries = sorted(set(zip(strata[status > 0], time[status > 0], strict=True)))
    assert list(zip(table.stratum, table.time, strict=True)) == entries
    assert_array_equal(table.causes, np.unique(status[status > 0]))
    for entry, (stratum, t) in enumerate(entries):
        inside = weight * (strata == stratum)
        assert_allclose(table.at_risk[entry], inside @ (time >= t))
        assert_allclose(table.events[entry], [inside @ ((time == t) & (status == cause)) for cause in table.causes])


def test_near_ties_are_ties_also_in_the_requested_times():
    rough = kernels.pseudo_observations([0.3, 0.1 + 0.2, 0.1, 1.0], [0, 1, 1, 0], [0.7 - 0.4])
    assert_allclose(rough, kernels.pseudo_observations([0.3, 0.3, 0.1, 1.0], [0, 1, 1, 0], [0.3]), atol=1e-15)


@pytest.mark.parametrize(
    "change",
    [
        {"status": [1, 0]},
        {"status": [1, -1, 0]},
        {"status": [1.5, 0, 0]},
        {"time": [1, np.nan, 3]},
        {"time": [1, -2, 3]},
        {"time": [], "status": []},
        {"time": [[1, 2, 3]]},
        {"times": [np.inf]},
        {"strata": [0, 1]},
        {"strata": [0, 3, 0]},
        {"strata": [0, -1, 0]},
        {"weight": [1, 1]},
        {"weight": [1, 0, 1]},
        {"direction": [1, 1]},
        {"estimand": "mean"},
        {"cause": 1},
    ],
)
def test_bad_arguments_are_refused(change):
    arguments = {"time": [1, 2, 3], "status": [1, 0, 1], "times": [2], "direction": [1, 1, 1]} | change
    with pytest.raises(ValueError, match=next(iter(change))):
        kernels.second_derivative(**arguments)


def test_importing_the_kernels_leaves_pandas_alone():
    code = "import sys, fastpseudo_kernels; sys.exit('pandas' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
