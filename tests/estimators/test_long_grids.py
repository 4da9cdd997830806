import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastpseudo as fp
from fastpseudo.api.effects import record_of
from fastpseudo.inference.derivatives import derivatives_of
from tests.support import METHODS, ROLES, cohort, every_method, numbers

GRID = np.linspace(0, 8, 41)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"estimand": "rmst", "weights": "ipw", "sample_weight": "c"},
        {"estimand": "rmtl", "cause": 2, "strata": "x2", "weights": "entropy"},
        {"estimand": "cif", "cause": 1, "propensity": np.random.default_rng(0).dirichlet([9, 9, 9], 900)},
        {"propensity": None, "strata": "arm"},
    ],
)
def test_summing_by_cells_gives_the_sum_over_rows(options):
    fit = fp.estimate(cohort(900, 3, 2), **ROLES, times=GRID, **{"propensity": "x1 + x2"} | options)
    derivatives = derivatives_of(record_of(fit).analysis)
    estimates, covariance = derivatives.estimator.by_cells()
    assert_allclose(estimates, derivatives.estimates(), atol=1e-13)
    assert_allclose(covariance, [fit.influence(t).T @ fit.influence(t) for t in GRID], rtol=1e-9, atol=1e-16)


@every_method
def test_a_time_in_a_long_grid_gets_what_it_would_get_alone(method):
    data, grid = cohort(900, 3), np.linspace(0, 8, 161)
    call = {**ROLES, "propensity": "x1 + x2", "estimand": "rmst", **METHODS[method]}
    whole = fp.estimate(data, times=grid, **call)
    for place in (0, 70, 160):
        rows = [3 * place + arm + table * 3 * len(grid) for table in range(2) for arm in range(3)]
        assert_allclose(numbers(whole)[rows], numbers(fp.estimate(data, times=grid[place], **call)), atol=1e-11)


@every_method
def test_the_number_of_threads_changes_nothing(method):
    data, results = cohort(70_000, tied=False), []
    for count in (1, 3):
        with fp.threads(count):
            results.append(
                numbers(fp.estimate(data, **ROLES, propensity="x1", times=np.arange(1, 7, 1.1), **METHODS[method]))
            )
    np.testing.assert_array_equal(*results)
