"""Calls that could give a wrong answer without a word."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sksurv.ensemble import RandomSurvivalForest

import fastpseudo as fp
from bench.validation.designs import Cohort
from tests.support import ROLES, analyse, assert_same, cohort, numbers, quietly

DATA = cohort(500, tied=False)


@pytest.mark.parametrize("method", ["cox-standardized", "pseudo-standardized"])
def test_the_treated_without_a_propensity_model(method):
    data, call = cohort(20_000), ROLES | {"method": method, "outcome": "x1 + x2", "times": 4}
    alone, scored = (
        fp.estimate(data, weights="treated", focal=1, propensity=model, **call) for model in (None, "x1 + x2")
    )
    assert_allclose(numbers(alone)[:2, 0], numbers(scored)[:2, 0], atol=0.002)
    assert np.abs(numbers(alone) - numbers(fp.estimate(data, **call)))[:2, 0].min() > 0.02


def test_a_study_scores_an_estimator_against_its_own_population():
    design = Cohort(200, confounding=2)
    found = fp.simulate.study(
        design, {"g": {"method": "cox-standardized", "outcome": "x1", "propensity": None}}, 2, times=5
    )
    assert_allclose(found["truth"][:2], design.truth(5, weights="ipw")["truth"])


def test_the_model_estimator_needs_its_learner():
    with pytest.warns(fp.DiagnosticWarning, match="leave out the learner's variance"):
        analyse("trial", DATA, None, estimator="model", predictions=np.ones((500, 2, 2)))


def test_a_fitted_learner_forgets_its_rows():
    outcomes = np.rec.fromarrays([DATA["event"] > 0, DATA["time"]], names="event,time")
    fresh, fitted = (RandomSurvivalForest(5, warm_start=True, random_state=0) for _ in range(2))
    assert_same(
        *(analyse("trial", DATA, learner=own) for own in (fresh, fitted.fit(DATA[["x1", "x2"]].to_numpy(), outcomes)))
    )


@pytest.mark.parametrize(
    "make",
    [lambda e: pd.Series(1 - e, name="a"), lambda e: pd.DataFrame({"p_a": 1 - e}), lambda e: {"b": e, "a": 1 - e}],
)
def test_a_score_belongs_to_the_arm_that_names_it(make):
    data, e = DATA.assign(arm=DATA["arm"].map({0: "a", 1: "b"})), 1 / (1 + np.exp(-0.6 * DATA["x1"]))
    assert_same(analyse("pseudo", data, propensity=make(e)), analyse("pseudo", data, propensity=e.to_numpy()))


def test_weights_made_elsewhere_are_not_called_unadjusted():
    assert "not adjusted" not in fp.estimate(DATA, **ROLES, sample_weight="c", times=3).methods()
    assert "not adjusted" in fp.estimate(DATA, **ROLES, times=3).methods()


@pytest.mark.parametrize(("estimand", "spared"), [("survival", 0), ("rmst", 10)])
def test_a_band_keeps_to_the_times_that_have_enough_events_and_rows(estimand, spared):
    data = Cohort(400, leave=0.15).sample(0)
    fit = quietly(lambda: fp.estimate(data, **ROLES, method="kaplan-meier", estimand=estimand))
    times, found = fit.arms()["time"].unique(), fit.test().curves.iloc[0]
    counts = [
        [
            min(((own["time"] <= t) & (own["event"] > 0)).sum(), (own["time"] >= t).sum() + spared)
            for _, own in data.groupby("arm")
        ]
        for t in times
    ]
    assert [found["start"], found["stop"]] == times[np.min(counts, axis=1) >= 15][[0, -1]].tolist()
    last = fit.contrasts(band=True).iloc[-1]
    assert last[["band_start", "band_stop"]].tolist() == [found["start"], found["stop"]]
    assert last["lower"] == (-last["time"] if spared else -1)


def test_the_closing_date_design_gives_its_truth():
    design = fp.simulate.ClosingDate(60_000)
    arms = fp.estimate(design.sample(0), **design.options, method="doubly-robust", times=[12, 60]).arms()
    assert (np.abs(arms["estimate"] - design.truth([12, 60])["truth"]) < 3 * arms["se"]).all()
