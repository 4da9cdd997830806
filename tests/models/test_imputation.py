"""``missing="impute"``."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fastpseudo as fp
from bench.validation.messy_designs import OneRow
from bench.validation.records import Gaps
from fastpseudo.api.effects import record_of
from tests.support import ROLES, analyse, assert_same, cohort, every_model

FEW = fp.Imputation(3)


def gappy(count=900):
    data = cohort(count).assign(stage=lambda d: pd.cut(d["x1"] + d["c"], [-9, 0.8, 1.8, 9], labels=["I", "II", "III"]))
    return data.assign(x1=data["x1"].mask(data.index % 4 == 0), stage=data["stage"].mask(data.index % 5 == 0))


def test_it_removes_the_confounding_that_an_indicator_leaves():
    design = Gaps(30_000, by="x2", lacking=0.4)
    data, truth = design.sample(0), design.truth(10)["truth"]
    imputed, marked = (
        fp.estimate(data, **design.options, times=10, missing=own) for own in (fp.Imputation(5), "indicator")
    )
    errors = [
        abs(fit.contrasts()["estimate"].item() - truth.diff()[1]) / fit.contrasts()["se"].item()
        for fit in (imputed, marked)
    ]
    assert errors[0] < 2.5 and errors[1] > 4


def test_known_values_stay_and_gaps_get_values_that_occur():
    data = gappy()
    parts = record_of(fp.estimate(data, **ROLES, propensity="x1 + stage", times=3, missing=FEW)).parts
    filled = np.array([part.cohort.variables["x1"].values[part.cohort.in_user_order()] for part in parts])
    known = data["x1"].notna().to_numpy()
    assert (filled[:, known] == data["x1"][known].to_numpy()).all() and np.isin(filled, data["x1"]).all()
    assert (filled[0] != filled[1])[~known].mean() > 0.9 and parts[0].cohort.variables["stage"].levels == (
        "I",
        "II",
        "III",
    )
    assert np.corrcoef(filled[0][~known], cohort(900)["x1"][~known])[0, 1] > 0.5


@every_model
def test_every_model_takes_it_and_without_gaps_nothing_changes(entry):
    fit = analyse(entry, gappy(), ["x1", "stage"], missing=FEW)
    assert "3 imputed" in " ".join(str(fit).split())
    assert_same(analyse(entry, cohort(), missing="impute"), analyse(entry, cohort()))


def test_one_seed_gives_one_result_on_any_workers():
    one, two, other = (
        analyse("pseudo", gappy(), missing=own) for own in (FEW, fp.Imputation(3, n_jobs=2), fp.Imputation(3, seed=1))
    )
    assert_same(one, two)
    assert not np.allclose(one.arms()["estimate"], other.arms()["estimate"], rtol=1e-9)


def test_an_auxiliary_column_sharpens_it_and_enters_no_model():
    data = gappy().assign(twin=cohort(900)["x1"] * 2)
    sharp, whole = analyse("pseudo", data, missing=fp.Imputation(3, auxiliary="twin")), analyse("pseudo", cohort(900))
    assert_allclose(sharp.arms()["estimate"], whole.arms()["estimate"], atol=3e-3)
    assert "twin" not in set(sharp.balance()["covariate"])


def test_every_member_works():
    call = ROLES | {
        "propensity": "x1 + stage",
        "censoring": "x1",
        "times": [2, 4],
        "missing": FEW,
        "cluster": "site",
        "trim": ("symmetric", 0.2),
    }
    fit, groups = fp.estimate(gappy(), **call), fp.subgroups(gappy(), by="x2", **call)
    tables = [
        fit.balance(),
        fit.overlap(),
        fit.censoring(),
        fit.coefficients(),
        fit.scores,
        fit.weights.to_frame(),
        fit.follow_up(),
    ]
    tables += [fit.quantiles(0.2), fit.hazard_ratios(), fit.bootstrap(4, 0).contrasts(), pd.DataFrame(fit.influence(2))]
    for table in [*tables, groups.contrasts(small_sample=True), groups.test()]:
        assert len(table) and np.isfinite(table.select_dtypes("number")).all(axis=None)
    assert "Imputed" in fit.table_one().to_string() and "White" in fit.methods()


def test_what_cannot_be_imputed():
    with pytest.raises(fp.InputError, match=r"'time' has 1.*for covariates"):
        analyse("pseudo", gappy().assign(time=lambda d: d["time"].mask(d.index == 0)), missing="impute")
    with pytest.raises(fp.InputError, match="count must be"):
        fp.Imputation(1)


def test_pool_refuses_other_patients():
    with pytest.raises(fp.InputError, match="different patients"):
        fp.pool([analyse("pseudo", cohort(seed=seed)) for seed in (0, 1)])


def filled_in(fit, name):
    """The column in each completed table, in the order of the patients."""
    return np.array([part.cohort.patients.variables[name].values[part.cohort.in_user_order()] for part in fit.parts])


@pytest.mark.parametrize("kind", ["number", "factor"])
def test_the_parameters_of_the_imputation_model_are_drawn_too(kind):
    """With 25 gaps for each known value, the model's own uncertainty is most of the spread between the tables."""
    data, rng = cohort(5000), np.random.default_rng(1)
    value = data["x1"] + 0.5 * rng.normal(size=len(data))
    value = value if kind == "number" else pd.Series(np.where(rng.random(len(data)) < 0.5, "a", "b"))
    lacking = data.index % 26 > 0
    fit = fp.estimate(data.assign(z=value.mask(lacking)), **ROLES, propensity="x1 + z", times=3, missing="impute")
    tables = filled_in(record_of(fit), "z")[:, lacking].astype(float)
    from_the_values_alone = 0.5 / np.sqrt(lacking.sum())
    assert tables.mean(axis=1).std() > 2.5 * from_the_values_alone


def test_the_wait_in_a_grace_period_predicts_the_gaps():
    design = fp.simulate.LateStart(1500)
    data = design.sample(0)
    waited, lacking = np.log1p(data["started"].fillna(data["time"])), data.index % 3 == 0
    call = design.options | {"propensity": ["x1", "z"], "times": 12, "missing": fp.Imputation(2)}
    filled = filled_in(record_of(fp.estimate(data.assign(z=waited.mask(lacking)), **call)), "z")[0]
    starters = lacking & data["started"].notna()
    assert np.corrcoef(filled[starters], waited[starters])[0, 1] > 0.9


def test_the_events_of_a_history_predict_the_gaps():
    design = fp.simulate.Admissions(900)
    data = design.sample(0)
    admitted = np.log1p((data["event"] == 1).groupby(data["id"]).sum())
    lacking = admitted.index % 3 == 0
    call = design.options | {"propensity": ["x", "z"], "times": 2, "missing": fp.Imputation(2)}
    fit = fp.estimate_history(data.assign(z=data["id"].map(admitted.mask(lacking))), **call)
    assert np.corrcoef(filled_in(record_of(fit), "z")[0][lacking], admitted[lacking])[0, 1] > 0.9


@pytest.mark.parametrize("term", ["I(x**2)", "cr(x, df=4)", "x:z"])
def test_a_square_a_spline_or_a_product_that_confounds_survives(term):
    design = OneRow(30_000, term)
    fit = fp.estimate(design.sample(0), **design.options | {"missing": fp.Imputation(2)}).contrasts()
    assert abs(fit["estimate"].item() - np.diff(design.truth()).item()) < 2.5 * fit["se"].item() < 0.025
