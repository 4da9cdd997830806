"""``missing="impute"``."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fastpseudo as fp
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
