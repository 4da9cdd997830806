"""Hundreds of indicators are kept in blocks, which changes no result and no message."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fastpseudo as fp
from fastpseudo.api.effects import record_of
from fastpseudo.inference import bootstrap
from fastpseudo.inputs.formulas import design
from fastpseudo.simulate.cohort import COVARIATES
from fastpseudo_kernels.regression.blocks import Blocks
from fastpseudo_kernels.regression.coded import Coded
from tests.support import ROLES, analyse, assert_same, cohort, every_model, numbers, said

_RNG = np.random.default_rng(0)
CODES = {f"code{k}": (_RNG.random(6000) < 0.1) * 1 for k in range(4)}
DATA = cohort(6000).assign(
    **CODES, ward=pd.Categorical(_RNG.integers(50, size=6000)), big=_RNG.integers(110, size=6000)
)
X = ["x1", "code0", "ward", "x2", "code1", "code2", "code3"]


def both(call, monkeypatch):
    blocked = said(call)
    monkeypatch.setattr(design, "MANY_INDICATORS", 10**6)
    return blocked, said(call)


@every_model
def test_every_method(entry, monkeypatch):
    (blocked, words), (dense, same) = both(lambda: analyse(entry, DATA, X, sample_weight="c"), monkeypatch)
    assert_same(blocked, dense, 1e-7)
    assert [word[:20] for word in words] == [word[:20] for word in same]


@pytest.mark.parametrize("options", [{}, {"weights": "ipw", "calibrate": True}, {"times": np.arange(1, 8, 0.25)}])
@pytest.mark.parametrize("arms", [2, 3])
def test_a_large_factor_is_eliminated(options, arms, monkeypatch):
    data = DATA.assign(arm=DATA["arm"] + (DATA.index % 2) * DATA["arm"] * (arms - 2))
    (blocked, _), (dense, _) = both(lambda: analyse("pseudo", data, "x1 + C(big) + code0", **options), monkeypatch)
    assert isinstance(record_of(blocked).analysis.balancing.model.basis, Blocks)
    assert_same(blocked, dense, 1e-7)
    pd.testing.assert_frame_equal(blocked.coefficients(), dense.coefficients(), rtol=1e-6)


@pytest.mark.parametrize("level", [0, 7])
def test_collinear_columns_and_a_level_that_an_arm_lacks(level, monkeypatch):
    data = DATA.assign(arm=DATA["arm"] * (DATA["big"] != level), region=DATA["big"] // 40, twin=DATA["code0"], none=0)
    formula = "x1 + C(region) + code0 + C(big) + twin + none"
    (blocked, _), (dense, _) = both(lambda: analyse("kaplan-meier", data, formula), monkeypatch)
    assert_same(blocked, dense, 1e-5)
    assert record_of(blocked).log.remarks == record_of(dense).log.remarks != {}
    assert any(f"arm 1 has no row with 'big={level}'" in word for word in record_of(blocked).log.remarks)


@pytest.mark.parametrize("options", [{}, {"cluster": "site", "sample_weight": "c"}, {"trim": ("truncate", 0.05)}])
@pytest.mark.parametrize("covariates", [["x1", "x2"], X])
def test_a_replicate_that_starts_from_the_full_fit_is_the_same(covariates, options, monkeypatch):
    fit = fp.estimate(DATA, **ROLES, propensity=covariates, outcome="x1", times=4, **options)
    assert bootstrap._near(record_of(fit).analysis) is not None
    quick = fit.bootstrap(6, seed=1)
    monkeypatch.setattr(bootstrap, "_near", lambda analysis: None)
    assert_allclose(numbers(quick), numbers(fit.bootstrap(6, seed=1)), rtol=1e-7)


def test_a_spline_is_made_again_in_each_replicate():
    assert bootstrap._near(record_of(analyse("pseudo", DATA, "cr(x1, df=4)")).analysis) is None


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"times": np.arange(1, 60)},
        {"method": "doubly-robust", "weights": "ipw", "cluster": "hospital"},
        {"propensity": [*COVARIATES, "twin", "alone"], "trim": ("symmetric", 0.02)},
        {"propensity": [*COVARIATES, "twin", "alone"]},
    ],
)
def test_factors_that_share_codes_change_nothing(options, monkeypatch):
    data = fp.simulate.registry(9500)
    data = data.assign(twin=data["stage"] == "cT3-4", alone=(data["treatment"] == "RP") & (data.index % 400 == 0))
    call = {
        "time": "months",
        "event": "death",
        "treatment": "treatment",
        "propensity": COVARIATES,
        "times": 40,
    } | options
    coded, words = said(lambda: fp.estimate(data, **call))
    resampled = coded.bootstrap(2, 0)
    assert isinstance(record_of(coded).analysis.balancing.model.basis, Coded)
    monkeypatch.setattr(design, "MANY_ROWS", 10**9)
    dense, same = said(lambda: fp.estimate(data, **call))
    assert_same(coded, dense, 1e-7)
    assert_same(resampled, dense.bootstrap(2, 0), 1e-6)
    assert words == same and record_of(coded).log.remarks == record_of(dense).log.remarks
    assert_allclose(coded.diagnostics()["value"], dense.diagnostics()["value"], rtol=1e-5)
