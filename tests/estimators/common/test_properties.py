"""Derivatives, row order, ties, sampling weights, clusters and the bootstrap."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fastpseudo as fp
from fastpseudo.estimators.registry import methods
from fastpseudo.models.weightings import WEIGHTINGS
from tests.support import METHODS, analyse, assert_same, cohort, every_comparison, every_method, every_model, numbers

DATA = cohort(400, tied=False)


def assert_own_derivative(entry, data, **options):
    """The influence against differences of the method's own estimates, along random changes of the weights."""

    def fit(c):
        return analyse(entry, data.assign(c=c), times=5, sample_weight="c", **options)

    influence = fit(data["c"]).influence(5)
    for direction in np.random.default_rng(0).normal(size=(2, len(data))):
        up, down = (fit(data["c"] * np.exp(step * direction)).arms()["estimate"] for step in (1e-5, -1e-5))
        assert_allclose(direction @ influence, (up - down) / 2e-5, rtol=1e-5, atol=1e-8)


@every_method
@pytest.mark.parametrize("tied", [True, False])
def test_the_derivative_of_every_estimand(method, tied):
    declared = methods()[METHODS[method]["method"]]
    data = cohort(200, 3, causes=2 if declared.competing_risks else 1, tied=tied)
    for estimand in declared.estimands:
        assert_own_derivative(method, data, estimand=estimand, cause=None if estimand in ("survival", "rmst") else 1)


@every_method
@pytest.mark.parametrize("weights", WEIGHTINGS)
def test_the_derivative_under_every_kind_of_weights(method, weights):
    data = cohort(150, min(WEIGHTINGS[weights].most_arms, 3))
    assert_own_derivative(method, data, weights=weights, focal=1 if WEIGHTINGS[weights].needs_focal else None)


@every_model
def test_the_order_of_tied_rows_does_not_matter(entry):
    data = cohort(300, 3)
    assert_same(analyse(entry, data), analyse(entry, data.sample(frac=1, random_state=0)))


@every_model
def test_times_that_differ_by_rounding_are_tied(entry):
    data = cohort(300)
    noise = np.random.default_rng(0).choice([0, 1e-15, -1e-15], len(data))
    assert_same(analyse(entry, data), analyse(entry, data.assign(time=data["time"] * (1 + noise))))


@every_method
def test_whole_sampling_weights_are_repeated_rows(method):
    """Efron's rule takes the copies of a row for ties, and a spline's knots and penalty count rows.

    Those agree only nearly.
    """
    data = cohort(1500, tied=False).assign(c=lambda rows: rows["site"] % 4, one=1)
    weighted = analyse(method, data, sample_weight="c")
    copies = data.loc[data.index.repeat(data["c"])].reset_index()
    repeated = analyse(method, copies, cluster="index", sample_weight="one")
    assert "with a sampling weight of 0" in str(weighted)
    smooth = methods()[METHODS[method]["method"]].smooth
    if smooth or "Cox" in str(weighted):
        (estimates, errors), (others, other_errors) = numbers(weighted).T, numbers(repeated).T
        assert (np.abs(estimates - others) < (0.5 if smooth else 0.1) * errors).all()
        assert_allclose(errors, other_errors, rtol=0.1 if smooth else 0.03)
    else:
        assert_same(weighted, repeated)


@every_model
def test_clusters_sum_the_influence(entry):
    fit = analyse(entry, DATA, times=5, cluster="site")
    d = fit.influence() if entry == "regress" else fit.influence(5)
    assert_allclose(numbers(fit)[: d.shape[1], 1], np.linalg.norm(pd.DataFrame(d).groupby(DATA["site"]).sum(), axis=0))
    with pytest.warns(fp.DiagnosticWarning, match="only 5 clusters"):
        analyse(entry, DATA.assign(site=DATA["site"] % 5), cluster="site")


@every_model
def test_the_scale_of_sampling_weights_does_not_matter(entry):
    assert_same(*(analyse(entry, DATA.assign(c=DATA["c"] * scale), sample_weight="c") for scale in (1, 1e7)))


@every_comparison
def test_the_bootstrap_agrees_with_the_closed_form(entry):
    """The Monte Carlo error of a standard error from 150 replicates is 6%. A trial's needs randomized arms."""
    fit = analyse(entry, DATA.assign(arm=DATA.index % 2) if entry == "trial" else DATA, times=4)
    resampled = fit.bootstrap(150, seed=0)
    assert_array_equal(numbers(resampled)[:, 0], numbers(fit)[:, 0])
    assert_allclose(numbers(resampled)[:, 1], numbers(fit)[:, 1], rtol=0.2)
