"""Covariates and formulas, from the awkward to the impossible."""

import warnings

import numpy as np
import pandas as pd
import pytest
from formulaic import model_matrix
from numpy.testing import assert_allclose

import fastpseudo as fp
from tests.support import (
    ROLES,
    SHARED,
    analyse,
    assert_same,
    cohort,
    every_method,
    every_model,
    needs_shared,
    numbers,
    said,
)

DATA = cohort(400).assign(grade=lambda data: np.array(["low", "mid", "high"])[data["site"] % 3])


@every_model
def test_any_name_works_in_a_list_or_between_backticks(entry):
    data = DATA.rename(columns={"x1": "âge (years)", "x2": "stage.1 / 0"})
    clean = analyse(entry, DATA)
    for covariates in (["âge (years)", "stage.1 / 0"], "`âge (years)` + `stage.1 / 0`"):
        assert_same(analyse(entry, data, covariates), clean)
    if entry != "trial":  # Its folds are dealt from the columns, not from the terms.
        assert_same(analyse(entry, data, "I(`âge (years)` + 0) + C(`stage.1 / 0`)"), clean)


@pytest.mark.parametrize("entry", ["pseudo", "nelson-aalen, censoring", "pseudo, outcome", "cox-standardized"])
@pytest.mark.parametrize(
    "formula", ["x1 * grade", "cr(x1, df=4) + grade", "bs(c, df=4) + x1:x2", "C(x2) + np.log(c) + I(x1**2)", "x1:grade"]
)
def test_a_formula_equals_its_columns(entry, formula):
    columns = pd.DataFrame(model_matrix(formula, DATA)).add_prefix("column ")
    assert_same(analyse(entry, DATA, formula), analyse(entry, DATA.join(columns), list(columns)), 1e-7)


def test_a_dot_stands_for_the_other_columns():
    data = DATA[["time", "event", "arm", "x1", "x2", "grade"]]
    assert_same(analyse("pseudo", data, ". - grade"), analyse("pseudo", data))


@every_model
def test_a_stray_word_among_numbers_is_shown(entry):
    with pytest.raises(fp.InputError, match="'x1' should hold numbers, but holds 'unknown'"):
        analyse(entry, DATA.assign(x1=DATA["x1"].astype(str).mask(DATA.index == 7, "unknown")))


@pytest.mark.parametrize(
    "entry", ["pseudo", "pseudo, outcome", "nelson-aalen, censoring", "cox-standardized", "regress"]
)
def test_redundant_columns_are_dropped_and_named(entry):
    data = DATA.assign(fixed=3.3, total=DATA["x1"] - 7 * DATA["x2"], level="one")
    fit = analyse(entry, data, ["fixed", "x1", "x2", "total", "level"])
    assert_same(fit, analyse(entry, DATA))
    assert "constant or collinear: 'fixed', 'total', 'level'" in " ".join(str(fit).split())


def test_a_column_that_is_constant_within_one_arm():
    data = DATA.assign(dose=DATA["c"] * DATA["arm"])
    for option, entry in (("censoring", "nelson-aalen, censoring"), ("outcome", "pseudo, outcome")):
        fit, without = analyse(entry, data, **{option: "x1 + x2 + dose"}), analyse(entry, data)
        assert_allclose(fit.arms().query("arm == 0"), without.arms().query("arm == 0"))
        assert f"{option} model of arm 0 as constant or collinear: 'dose'" in " ".join(str(fit).split())


def test_a_column_that_is_constant_after_trimming():
    data = DATA.assign(flag=(DATA["arm"] == 1) & (DATA.index < 20))
    fit = analyse("pseudo", data, "x1 + flag", trim=("symmetric", 0.01))
    assert_same(fit, analyse("pseudo", data[~data["flag"]], "x1"))
    assert "'flag'" in str(fit)


@pytest.mark.parametrize(
    "entry", ["pseudo", "pseudo, outcome", "nelson-aalen, censoring", "cox-standardized", "pseudo-standardized"]
)
def test_the_scale_of_a_covariate_does_not_matter(entry):
    assert_same(analyse(entry, DATA.assign(x1=DATA["x1"] * 1e9, x2=DATA["x2"] * 1e-9)), analyse(entry, DATA))
    years, centred = (DATA.assign(year=(DATA["site"] + shift).astype("int16")) for shift in (2000, -12))
    assert_same(*(analyse(entry, data, "x1 + year + I(year**2)") for data in (years, centred)), 1e-7)


@every_method
def test_a_hundred_controls_for_each_treated_row(method):
    data = cohort(12_000)
    data = data[(data["arm"] == 0) | (data.index < 130)]
    assert 80 < 1 / data["arm"].mean() < 120
    assert analyse(method, data).balance()["smd_after"].max() < 1e-9


@every_method
@pytest.mark.parametrize("weights", ["overlap", "ipw"])
def test_a_level_that_one_arm_lacks(method, weights):
    data = DATA.assign(grade=DATA["grade"].mask((DATA["arm"] == 1) & (DATA.index < 12), "rare"))
    fit, warned = said(lambda: analyse(method, data, propensity="x1 + grade", weights=weights))
    # Overlap weights leave such rows out, which is only worth a note.
    assert "arm 0 has no row with 'grade=rare'" in " ".join(warned if weights == "ipw" else str(fit).split())
    assert np.isfinite(numbers(fit)).all() and (fit.arms()["se"] < 1).all()
    if method == "kaplan-meier" and weights == "overlap":
        assert_same(fit, analyse(method, data[data["grade"] != "rare"], "x1 + grade"), 1e-7)


@pytest.mark.parametrize("entry", ["pseudo, censoring", "nelson-aalen, censoring", "trial", "regress"])
def test_a_level_in_which_nobody_is_censored(entry):
    data = DATA.assign(grade=DATA["grade"].mask((DATA["event"] == 1) & (DATA.index < 30), "rare"))
    with pytest.warns(fp.DiagnosticWarning, match="nobody is censored with 'grade=rare'"):
        fit = analyse(entry, data, censoring="x1 + grade")
    assert np.isfinite(numbers(fit)).all() and (numbers(fit)[:, 1] < 1).all()


@every_method
@pytest.mark.parametrize("link", ["logit", "probit"])
def test_complete_separation(method, link):
    with pytest.raises(fp.FitError, match=r"eparation.*'tell'.*Remove"):
        analyse(method, DATA.assign(tell=DATA["arm"] + DATA["c"] / 3), propensity=fp.Propensity("x1 + tell", link))


def test_more_censoring_covariates_than_censorings():
    data = DATA.assign(event=(DATA.index > 3) * 1)
    with pytest.raises(fp.FitError, match=r"4 covariates but only .* censoring.*Use fewer"):
        analyse("nelson-aalen, censoring", data, censoring="x1 + x2 + c + site")


def test_censoring_that_differs_by_arm():
    data = cohort(20_000, tied=False)
    early = np.where(data["arm"] == 1, np.random.default_rng(0).exponential(4, len(data)), np.inf)
    data = data.assign(time=np.minimum(data["time"], early), event=data["event"] * (data["time"] <= early))
    with pytest.warns(fp.DiagnosticWarning, match="Censoring differs by arm.*method='kaplan-meier'"):
        analyse("pseudo", data, covariates=["x2"], times=6)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "Censoring differs")
        analyse("pseudo", data, times=3, strata="arm")
        analyse("pseudo", data, times=3, censoring="x1")
        fp.estimate(fp.simulate.registry(5000), time="months", event="death", treatment="treatment", times=24)


@pytest.mark.parametrize("entry", ["pseudo, censoring", "nelson-aalen, censoring"])
def test_censoring_probabilities_near_0(entry):
    data = cohort(3000, tied=False)
    early = np.random.default_rng(0).exponential(np.exp(-1.5 * data["x1"]))
    data = data.assign(time=np.minimum(data["time"], early), event=data["event"] * (data["time"] <= early))
    data.loc[:1, ["time", "event", "x1", "arm"]] = [[6.0, 1, 0.3, 0], [6.0, 1, 0.3, 1]]
    with pytest.warns(fp.DiagnosticWarning, match="(chance of being followed|smallest censoring probability).*Try"):
        assert (analyse(entry, data).censoring()["smallest_probability"] < 0.01).all()


@pytest.mark.parametrize("entry", ["pseudo, censoring", "nelson-aalen, censoring"])
def test_a_censoring_probability_too_small_to_represent(entry):
    """One row outlasts a very high risk of censoring, and weighs too little to move the fit."""
    data = cohort(3000, tied=False)
    early = np.random.default_rng(0).exponential(np.exp(-3 * data["x1"]))
    data = data.assign(time=np.minimum(data["time"], early), event=data["event"] * (data["time"] <= early))
    data.loc[0, ["time", "event", "x1", "c"]] = [6.0, 1, 3.0, 1e-12]
    with pytest.raises(fp.FitError, match=r"too small to represent.*earlier time"):
        analyse(entry, data, sample_weight="c")


@needs_shared
def test_the_raw_catheterization_study():
    data = fp.read(SHARED / "data" / "rhc_raw.csv")
    data["time"] = data["dthdte"].fillna(data["lstctdte"]) - data["sadmdte"]
    options = ROLES | {"event": "death", "treatment": "swang1", "estimand": "rmst", "times": 180}
    with pytest.raises(fp.InputError, match=f"'urin1' has {data['urin1'].isna().sum():,}"):
        fp.estimate(data, propensity="age + cat1 + urin1", **options)
    fit = fp.estimate(data, propensity="age + cat1 + urin1", missing="drop", **options)
    clean = data.dropna(subset="urin1").assign(death=lambda rows: (rows["death"] == "Yes") * 1)
    assert_same(fit, fp.estimate(clean, propensity="age + cat1 + urin1", **options))
    assert fit.arms()["arm"].tolist() == ["No RHC", "RHC"] and "3,028 rows dropped" in str(fit)


@pytest.mark.parametrize(("cell", "warns"), [("#DIV/0!", True), ("2-", True), ("4+", False), (">3", False)])
def test_a_faulty_cell_does_not_make_a_factor_in_silence(cell, warns):
    data = cohort(400).assign(score=[cell, *(str(row % 4) for row in range(399))])
    for propensity, expected in (("score", warns), ("C(score)", False)):
        messages = said(lambda propensity=propensity: fp.estimate(data, **ROLES, propensity=propensity, times=3))[1]
        assert any("is taken as a factor" in message for message in messages) == expected


@pytest.mark.parametrize(("cells", "warns"), [(["1-", "0", "1"], True), (["1-", "0", "1+"], False)])
def test_a_trailing_minus_does_not_make_a_factor_in_silence(cells, warns):
    data = cohort(300).assign(score=cells * 100)
    messages = said(lambda: fp.estimate(data, **ROLES, propensity="score", times=3))[1]
    assert any("is taken as a factor" in message for message in messages) == warns
