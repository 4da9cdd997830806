"""Learners in the doubly robust method, and calibration."""

import inspect

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.ensemble import RandomForestClassifier
from sklearn.ensemble._hist_gradient_boosting.binning import _BinMapper
from sklearn.linear_model import LogisticRegression
from sklearn.tree import DecisionTreeClassifier
from sksurv.linear_model import CoxPHSurvivalAnalysis

import fastpseudo as fp
from bench.validation.designs import Cohort
from fastpseudo.api.effects import record_of
from fastpseudo.models import boosting
from tests.plain import models
from tests.support import ROLES, analyse, cohort, numbers

X, DATA = ["x1", "x2"], cohort(600, tied=False)
KINDS = {"propensity": fp.Propensity, "censoring": fp.Censoring, "outcome": fp.Outcome}


def robust(data=DATA, learners=None, covariates=X, learning=None, **options):
    learners = dict.fromkeys(KINDS, "boosting") if learners is None else learners
    given = {
        name: KINDS[name](covariates, learner=own, **{"folds": 2} | (learning or {})) for name, own in learners.items()
    }
    return fp.estimate(
        data, **ROLES | {"method": "doubly-robust", "times": 5, "propensity": covariates} | given | options
    )


def test_scores_come_from_the_other_folds():
    learner = LogisticRegression(C=np.inf, solver="newton-cholesky", tol=1e-12)
    fit = robust(learners={"propensity": learner}, learning={"folds": 3})
    own = record_of(fit).cohort
    fold, x = own.patients.carried["learner_folds"][0][own.in_user_order()], np.column_stack([np.ones(600), DATA[X]])
    for k in range(3):
        (beta,) = models.logit(x[fold != k], DATA["arm"].to_numpy()[fold != k], np.ones((fold != k).sum()))[1]
        assert_allclose(fit.scores[1][fold == k], 1 / (1 + np.exp(-x[fold == k] @ beta)), rtol=1e-6)
    assert not hasattr(learner, "coef_")
    assert np.ptp(pd.crosstab(fold, [DATA["arm"], DATA["event"]]).to_numpy(), axis=0).max() <= 1


@pytest.mark.parametrize("options", [{}, {"estimand": "cif", "cause": 1}, {"estimand": "rmst", "weights": "ipw"}])
@pytest.mark.parametrize("learner", ["boosting", CoxPHSurvivalAnalysis()], ids=["boosting", "cox"])
def test_learners_agree_with_right_formulas(learner, options):
    data = cohort(2000, causes=2, tied=False)
    learned = numbers(robust(data, {"outcome": learner, "censoring": learner}, learning={"folds": 3}, **options))
    formulas = numbers(robust(data, {}, **options))
    assert (np.abs(learned[:, 0] - formulas[:, 0]) < 0.5 * formulas[:, 1]).all()
    assert_allclose(learned[:, 1], formulas[:, 1], rtol=0.1)


def test_boosting_finds_what_linear_formulas_miss():
    design = Cohort(8000, shape="all", shape_effects=(0.25, 0.25))
    truth = np.diff(design.truth(10, weights="ipw")["truth"]).item()
    fits = (robust(design.sample(0), own, design.covariates, weights="ipw", times=10) for own in ({}, None))
    linear, boosted = (abs(estimate - truth) / se for estimate, se in (numbers(fit)[-1] for fit in fits))
    assert linear > 4 and boosted < 2.5


def test_one_seed_gives_one_result_on_any_workers_and_in_any_order():
    from dask.distributed import Client
    from joblib import parallel_config

    first = numbers(robust())
    assert_array_equal(numbers(robust(learning={"n_jobs": 2})), first)
    assert_allclose(numbers(robust(DATA.sample(frac=1, random_state=0))), first, rtol=1e-9)
    with Client(processes=False, n_workers=2, dashboard_address=None), parallel_config("dask"):
        assert_array_equal(numbers(robust(learning={"n_jobs": 2})), first)
    assert (numbers(robust(learning={"seed": 1})) != first).all()


def test_whole_clusters_share_a_fold():
    own = record_of(robust(learners={"propensity": "boosting"}, cluster="site")).cohort
    assert (pd.Series(own.patients.carried["learner_folds"][0]).groupby(own.cluster).nunique() == 1).all()


def test_a_factor_goes_in_as_a_factor(monkeypatch):
    seen, real = [], boosting.classifier
    monkeypatch.setattr(
        boosting, "classifier", lambda arm, factors, seed: seen.append(factors) or real(arm, factors, seed)
    )
    robust(learners={"propensity": "boosting"}, covariates="x1 + C(site)")
    assert seen[0].tolist() == [False, True]


def test_scores_near_0_are_told_and_not_clipped():
    with pytest.raises(fp.FitError, match="no chance of the arm"):
        robust(learners={"propensity": DecisionTreeClassifier()})
    data = DATA.assign(arm=DATA["arm"].mask(DATA["x1"] > 0.8, 1))
    with pytest.warns(fp.DiagnosticWarning, match="not clipped"):
        fit = robust(data, {"propensity": RandomForestClassifier(20, min_samples_leaf=20, max_features=None)})
    assert fit.scores.min(axis=None) < 1e-3


def test_other_methods_refuse_a_learner():
    with pytest.raises(fp.InputError, match="doubly-robust"):
        robust(learners={"propensity": "boosting"}, method="kaplan-meier")


@pytest.mark.parametrize("propensity", [None, "x2"])
def test_calibration_balances_exactly(propensity):
    data = cohort(500, 3)
    fit = fp.estimate(data, **ROLES, times=4, propensity=propensity, weights="ATE", calibrate="x1 + I(x1**2)")
    for _, rows in data.groupby("arm"):
        means = [np.average(rows["x1"] ** k, weights=fit.weights[rows.index]) for k in (1, 2)]
        assert_allclose(means, [(data["x1"] ** k).mean() for k in (1, 2)], atol=1e-10)


def test_a_mean_out_of_reach_is_named():
    data = DATA.assign(dose=DATA["c"] + 5 * DATA["arm"])
    with pytest.raises(fp.FitError, match="cannot reach the population's mean of 'dose'"):
        analyse("pseudo", data, weights="ipw", calibrate=["x1", "dose"])


def test_binning_beforehand_changes_no_prediction(monkeypatch):
    ours = numbers(robust(cohort(2000, tied=False)))
    monkeypatch.setattr(boosting, "_binning", lambda *_: np.asarray)
    theirs = numbers(robust(cohort(2000, tied=False)))
    # Older versions of scikit-learn make their bins without the weights.
    if "sample_weight" in inspect.signature(_BinMapper.fit).parameters:
        assert_allclose(ours, theirs, rtol=1e-9)
    assert (np.abs(ours[:, 0] - theirs[:, 0]) < 0.5 * theirs[:, 1]).all()
