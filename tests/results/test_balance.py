"""Balance, overlap and the warning for a variance that a few rows dominate."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import fastpseudo as fp
from tests.support import ROLES, SHARED, analyse, cohort, needs_shared

DATA = cohort(500, arms=3).assign(grade=lambda data: np.array(["low", "mid", "high"])[data["site"] % 3])


@pytest.mark.parametrize(("covariate", "values"), [("x1", DATA["x1"]), ("grade=mid", (DATA["grade"] == "mid") * 1.0)])
def test_balance_equals_its_definition(covariate, values):
    fit = analyse("pseudo", DATA, "x1 + grade", weights="ipw", trim=("symmetric", 0.2))
    row = fit.balance().set_index("covariate").loc[covariate]
    spread, arms = np.sqrt(values.groupby(DATA["arm"]).var().mean()), [DATA["arm"] == arm for arm in range(3)]
    for stage, weight in (("before", 1 + 0 * values), ("after", fit.weights.reindex(DATA.index, fill_value=0))):
        means = [np.average(values, weights=weight * arm) for arm in arms]
        curves = [[np.average(values <= cut, weights=weight * arm) for cut in values.unique()] for arm in arms]
        assert_allclose(row[[f"{stage}_{arm}" for arm in range(3)]], means)
        assert_allclose(row[[f"smd_{stage}", f"ks_{stage}"]], [np.ptp(means) / spread, np.ptp(curves, axis=0).max()])


def test_balance_of_covariates_outside_the_model():
    data = cohort(300)
    table = analyse("pseudo", data, "x2").balance(data[["x1", "x2"]][::-1])
    assert_allclose(table["ks_before"][0], stats.ks_2samp(*(data["x1"][data["arm"] == j] for j in (0, 1))).statistic)
    assert table["smd_after"][0] > 0.3 and table["smd_after"][1] < 1e-10
    with pytest.raises(fp.InputError, match="no covariates"):
        fp.estimate(data, **ROLES).balance()


def test_overlap_equals_its_definition():
    fit = analyse("pseudo", DATA, weights="ipw", trim=("symmetric", 0.2))
    weights, table = fit.weights.groupby(DATA["arm"]), fit.overlap()
    assert (table["trimmed"] == DATA.groupby("arm").size() - weights.size()).all() and table["trimmed"].all()
    assert_allclose(table["effective_size"], weights.apply(lambda w: w.sum() ** 2 / (w @ w)))
    assert_allclose(table[["largest_weight", "own_score_min"]].T, [weights.max(), 1 / weights.max()])
    assert_allclose(table[["score_min", "score_max"]].T, [fit.scores.min(), fit.scores.max()])


def test_the_smallest_censoring_probability():
    data = pd.DataFrame({"time": [1, 2, 3, 4] * 2, "event": [0, 0, 1, 1, 1, 1, 1, 0], "arm": [0] * 4 + [1] * 4})
    table = fp.estimate(data, **ROLES, censoring="1", times=3).censoring()
    assert_allclose(table, [[0, 2, np.exp(-1 / 4 - 1 / 3)], [1, 1, 1]])


@needs_shared
def test_overlap_weights_balance_the_catheterization_study_exactly():
    data = fp.read(SHARED / "data" / "rhc.csv")
    table = fp.estimate(data, time="days", event="death", treatment="swang1", propensity=".", times=180).balance()
    assert len(table) > 50 and (table["after_RHC"] - table["after_No RHC"]).abs().max() < 1e-8


@pytest.mark.parametrize("source", ["simulated", pytest.param("tutorial", marks=needs_shared)])
@pytest.mark.parametrize("method", ["nelson-aalen", "pseudo"])
def test_dominance_warns_for_ipw_and_not_for_overlap_weights(source, method):
    design = fp.simulate.Cao(2000, gamma=8)
    options = design.options | {"times": 2, "method": method}
    if source == "tutorial":
        data, options = (
            fp.read(SHARED / "data" / "tutorial.csv"),
            options | {"event": "delta", "treatment": "z", "times": 8},
        )
    else:
        data = design.sample(0)
    with pytest.warns(fp.DiagnosticWarning, match="A few rows .*overlap weights.*trimming"):
        fp.estimate(data, weights="ipw", **options)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "A few rows")
        fp.estimate(data, **options)
