"""Faults in how a cohort was recorded: each is named, and its remedy clears it."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastpseudo as fp
from bench.validation import trust
from bench.validation.designs import Cohort
from bench.validation.records import Coarse, Gaps, Hospitals, Improving, LateEntry, NodePositive, Waiting
from tests.diagnostics.support import KM, ROBUST, finding, run
from tests.support import ROLES, quietly, said

IMPUTE = {"missing": fp.Imputation(4)}
FAULTS = {
    "gaps among early deaths": (
        Gaps(5000, lacking=0.12, by="death"),
        {"missing": "drop"},
        "rows",
        "missing='impute'",
        IMPUTE,
    ),
    "an indicator": (Gaps(5000), {"missing": "indicator"}, "indicator", "missing='impute'", IMPUTE),
    "whole years": (Coarse(20_000, 0, uptake=0), KM | {"times": 60}, "ties", "too high", None),
    "a late start": (Waiting(10_000), {}, "immortal-time", "grace=", {"landmark": 1}),
    "the sick enter sooner": (
        LateEntry(8000, sick_enter=0.8),
        {},
        "entry",
        "sooner",
        {"method": "cox-standardized", "outcome": "x1 + x2 + x3"},
    ),
    "early deaths fall": (
        Improving(20_000, early=0.12),
        ROBUST | {"times": 60},
        "fit",
        "changes with time",
        {"times": 11},
    ),
    "no node, no treatment": (
        NodePositive(3000),
        {},
        "overlap",
        "I(x1 < 1)",
        {"propensity": "I(x1 < 1) + np.log1p(x1) + x2 + x3"},
    ),
}


@pytest.mark.parametrize(("design", "call", "check", "words", "remedy"), FAULTS.values(), ids=FAULTS)
def test_a_fault_and_its_remedy(design, call, check, words, remedy):
    fit, messages = said(lambda: run(design, call))
    found = finding(fit, check)
    assert not found["passed"] and words in found["message"] and found["message"] in messages
    if remedy is not None:
        quietly(lambda: run(design, call | remedy))


def test_the_gap_of_ties_is_that_to_the_actuarial_curve():
    data = Coarse(20_000, 0, uptake=0).sample(0)
    fit = fp.estimate(data, **ROLES, **KM, times=60)
    found = finding(fit, "ties")
    own = data[data["arm"] == found["arm"]]
    counts = [
        (
            ((own["time"] == t) & (own["event"] > 0)).sum(),
            (own["time"] >= t).sum() - ((own["time"] == t) & (own["event"] == 0)).sum() / 2,
        )
        for t in range(12, 61, 12)
    ]
    ours = fit.arms().iloc[found["arm"]]
    assert_allclose(found["value"], (ours["estimate"] - np.prod([1 - d / n for d, n in counts])) / ours["se"], rtol=0.1)


@pytest.mark.parametrize(
    ("design", "call", "note"),
    [(Gaps(3000, lacking=0.25), {"missing": "drop"}, "only precision"), (Hospitals(6000), {}, "no chance of an arm")],
)
def test_what_is_harmless_is_a_remark(design, call, note):
    assert note in " ".join(str(quietly(lambda: run(design, call))).split())


def test_a_standardized_difference_in_table_one_fails_balance():
    data = Cohort(6000, prognosis=0, confounding=2).sample(0)
    fit = fp.estimate(data, **ROLES, propensity="I(x1 > 0) + x2", times=10)
    found = finding(fit, "balance")
    assert not found["passed"] and "'x1'" in found["message"]
    assert_allclose(found["value"], fit.balance()["smd_after"].max(), rtol=1e-3)


def test_a_skewed_covariate_is_offered_the_spline_of_its_logarithm():
    data = Cohort(8000, confounding=2).sample(0).assign(x1=lambda d: np.exp(d["x1"]))
    message = finding(fp.estimate(data, **ROLES, propensity="x1 + x2 + x3", times=10), "balance")["message"]
    assert "cr(np.log(x1), df=6)" in message
    assert "Note" not in str(
        quietly(lambda: fp.estimate(data, **ROLES, propensity="x1 + x2 + x3 + cr(np.log(x1), df=6)", times=10))
    )


def test_a_loss_of_precision_is_named():
    data = Cohort(600, 0).sample(0)
    noise = np.random.default_rng(0).uniform(0, 1.3, (600, 2))
    fit = fp.estimate_trial(data, **ROLES, predictions=noise, times=10)
    assert "times that of its own Kaplan-Meier curve" in finding(fit, "pooling")["message"]


def test_no_passing_row_is_beyond_its_limit_without_a_reason():
    for seed in range(6):
        checks = fp.estimate(Cohort(150).sample(seed), **ROLES, propensity="x1 + x2 + x3", times=10).diagnostics()
        beyond = checks[checks["passed"] & (checks["limit"] == 0.45) & (checks["value"] > 0.45)]
        assert beyond["message"].str.contains("chance can explain").all()


@pytest.mark.parametrize(
    "name", ["IPW; a c-statistic of 0.8", "Plain; the medians of a fit at an early time", "Competing risks; Deng"]
)
def test_few_false_alarms(name):
    assert trust.rates(*trust.BENIGN[name], 40).told <= 0.1
