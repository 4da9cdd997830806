"""Cross-fitting and the learners."""

import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sksurv.linear_model import CoxPHSurvivalAnalysis
from sksurv.tree import SurvivalTree

import fastpseudo as fp
from fastpseudo.api.effects import record_of
from fastpseudo.inference.bootstrap import resample
from tests.plain import models
from tests.support import ROLES, analyse, assert_same, cohort, numbers

DATA = cohort(80, tied=False)


@pytest.mark.parametrize("learner", ["cox", "lasso", "forest", SurvivalTree(max_features=1)], ids=str)
def test_no_outcome_reaches_its_own_prediction(learner):
    before = analyse("trial", DATA, learner=learner).predictions
    for row in (0, 1):
        changed = DATA.copy()
        changed.loc[row, ["time", "event"]] = 0.01, 1
        after = analyse("trial", changed, learner=learner).predictions
        assert_allclose(after[row], before[row], rtol=1e-12)
        assert np.abs(after - before).max() > 1e-3


def test_leave_one_out_equals_a_plain_cox_model():
    predictions = analyse("trial", DATA, folds="loo", estimand="survival", times=4).predictions
    for row, arm in np.ndindex(3, 2):
        rest = DATA.drop(row).query(f"arm == {arm}")
        beta, steps, hazard = models.cox(
            rest["time"].to_numpy(), rest["event"].to_numpy() > 0, rest[["x1", "x2"]].to_numpy(), np.ones(len(rest))
        )
        risk = np.exp(DATA.loc[row, ["x1", "x2"]] @ beta)
        assert_allclose(predictions[row, arm], np.exp(-hazard[steps <= 4][-1] * risk), rtol=1e-7)


@pytest.mark.parametrize("estimand", ["survival", "rmst"])
def test_a_users_cox_model_equals_ours(estimand):
    data, own = DATA.assign(event=DATA["event"] * (DATA["time"] < 8)), CoxPHSurvivalAnalysis()
    assert_same(*(analyse("trial", data, learner=learner, estimand=estimand) for learner in (own, "cox")), 1e-5)
    assert not hasattr(own, "coef_")


def test_predictions_can_be_passed_back():
    fit = analyse("trial", DATA, times=[6, 3])
    assert_same(analyse("trial", DATA, None, predictions=fit.predictions, times=[6, 3]), fit)
    given = analyse("trial", DATA, None, predictions=fit.predictions, times=[6, 3])
    for time in (3, 6):
        assert_same(given.at(time), analyse("trial", DATA, times=time))
    with pytest.raises(fp.InputError, match=r"\(rows, 2, 1\)"):
        analyse("trial", DATA, None, predictions=fit.predictions, times=3)


def test_the_seed_decides_and_the_workers_do_not():
    one, two, other = (
        numbers(analyse("trial", DATA, learner="forest", seed=seed, n_jobs=jobs))
        for seed, jobs in ((1, 1), (1, 2), (2, 1))
    )
    assert_array_equal(one, two)
    assert not np.array_equal(one, other)


def test_more_covariates_than_rows():
    design = fp.simulate.Dai(120, p=150, k=3, s0=1.5, s1=1.5)
    data, options = design.sample(0), design.options | {"folds": 3}
    for learner in ("lasso", "forest"):
        predicted = fp.estimate_trial(data, learner=learner, **options).predictions[:, 0, 0]
        assert np.corrcoef(predicted, data["x1"])[0, 1] < -0.5
    with pytest.raises(fp.FitError, match=r"150 covariates.*'lasso' or 'forest'"):
        fp.estimate_trial(data, learner="cox", **options)


@pytest.mark.filterwarnings("error::UserWarning:fastpseudo")
def test_the_lasso_quietly_shrinks_noise():
    design = fp.simulate.Dai(100, p=3, k=0)
    options, samples = design.options, [design.sample(seed) for seed in range(4)]
    lasso, cox = (
        np.mean([fp.estimate_trial(data, **options, learner=learner).predictions.std(axis=0) for data in samples])
        for learner in ("lasso", "cox")
    )
    assert lasso < cox


def test_the_model_estimator_is_bootstrapped_with_copies_in_one_fold():
    fit = analyse("trial", DATA, estimator="model", replicates=20)
    assert_allclose(fit.arms()["estimate"], fit.predictions.mean(axis=0).T.ravel())
    assert "bootstrap" in str(fit) and (fit.arms()["se"] > 0).all()
    sample = resample(record_of(fit).analysis.whole, 0, 0)
    assert (
        len(set(zip(sample.source, sample.patients.carried["fold"], strict=True)))
        == len(set(sample.source))
        < len(DATA)
    )
    with pytest.raises(fp.InputError, match="no influence function"):
        fit.influence(3)


def test_a_cluster_stays_in_one_fold():
    rows = record_of(analyse("trial", DATA, cluster="site", folds=4)).analysis.whole
    assert len(set(zip(rows.cluster, rows.patients.carried["fold"], strict=True))) == rows.clusters


@pytest.mark.parametrize(("learner", "module"), [("lasso", "sksurv.linear_model"), ("forest", "sksurv.ensemble")])
def test_a_missing_extra_says_how_to_install_it(monkeypatch, learner, module):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match="pip install scikit-survival"):
        analyse("trial", DATA, learner=learner)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "needs covariates= or predictions="),
        ({"covariates": "x1", "learner": "forrest"}, "Did you mean 'forest'"),
        ({"covariates": "x1", "learner": SurvivalTree}, "an instance"),
        ({"covariates": "x1", "folds": 1}, "2 or more"),
        ({"covariates": "x1", "n_jobs": 0}, "n_jobs"),
        ({"covariates": "x1", "predictions": np.zeros((80, 2, 1))}, "would be ignored"),
        ({"predictions": np.full((80, 2, 1), np.nan)}, "missing"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(fp.InputError, match=message):
        fp.estimate_trial(DATA, **ROLES, times=3, **options)
