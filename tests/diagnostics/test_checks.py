"""Each check fails where it should, and each remedy that its message names clears it."""

import re

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastpseudo as fp
from bench import trust
from bench.designs import Cohort
from fastpseudo.simulate import Cao, ClosingDate
from tests.support import analyse, cohort, every_model, quietly, said

X, KM, IPW = ["x1", "x2", "x3"], {"method": "kaplan-meier"}, {"weights": "ipw"}
ROBUST, TRIAL = {"method": "doubly-robust"}, {"propensity": None, "covariates": X, "learner": "cox"}
SQUARE, CROSSING = Cohort(8000, shape_effects=(0.4, 0.3)), Cohort(4000, shapes=(0.7, 1.4))
CLOSING, G_FORMULA = ClosingDate(40_000), {"method": "cox-standardized", "outcome": X}
NAMED = "the number in the message"
# The design, the call, the check, the words of a remedy, and the keywords that follow it.
CASES = [
    (CLOSING, KM | {"times": 60}, "dependent-censoring", "'year'.*method='doubly-robust'", ROBUST),
    (CLOSING, KM | {"times": 60}, "dependent-censoring", r"earlier time \(times=([\d.]+)", {"times": NAMED}),
    (Cohort(6000, 0, sick_leave=0.8), TRIAL, "dependent-censoring", "censoring model with 'x1'", {"censoring": X}),
    (
        Cohort(8000, sick_leave=0.8),
        G_FORMULA | {"outcome": "x2"},
        "dependent-censoring",
        "adding 'x1' to outcome",
        {"outcome": X},
    ),
    (Cohort(10_000, arm_leaves=1.5, prognosis=0.1, effect=0.8), {}, "pooling", "method='kaplan-meier'", KM),
    (Cohort(3000, 0, arm_leaves=1), TRIAL | {"estimator": "augmented"}, "pooling", "censoring='1'", {"censoring": "1"}),
    (
        CLOSING,
        {"times": 60, "censoring": "severity + year"},
        "follow-up",
        "'year' of 2016 to 2019.*doubly-robust",
        ROBUST,
    ),
    (Cohort(2000, arm_leaves=3), KM | {"times": 30}, "follow-up", "followed only to.*earlier time", {"times": 3}),
    (
        Cohort(3000, 0, arm_leaves=-2, leave=0.3, rate=0.005),
        TRIAL | {"estimator": "crude", "times": 5},
        "range",
        "censoring='1'",
        {"censoring": "1"},
    ),
    (SQUARE, {}, "balance", r"adding cr\(x1, df=6\) to propensity", {"propensity": "cr(x1, df=6) + x2 + x3"}),
    (SQUARE, G_FORMULA, "balance", r"adding cr\(x1, df=6\) to outcome", {"outcome": "cr(x1, df=6) + x2 + x3"}),
    (
        Cohort(8000, shape="product", shape_effects=(0.4, 0.3)),
        {},
        "balance",
        "adding x1:x2",
        {"propensity": "x1 * x2 + x3"},
    ),
    (
        Cohort(4000),
        KM | {"propensity": "x2", "censoring": "x1"},
        "balance",
        "adding 'x1' to propensity",
        {"propensity": "x1 + x2"},
    ),
    (
        Cohort(20_000, 2),
        KM | IPW | {"trim": ("truncate", 0.2)},
        "balance",
        "overlap weights",
        {"weights": "overlap", "trim": None},
    ),
    (Cohort(20_000, 2), KM | {"trim": ("truncate", 0.2)}, "balance", "calibrate='x1'", {"calibrate": X}),
    (Cao(2000, 6), IPW | {"times": 2}, "overlap", "weights='overlap'", {"weights": "overlap"}),
    (Cao(2000, 6), IPW | {"times": 2}, "overlap", r"trim=\('symmetric', 0.1", {"trim": ("symmetric", 0.1)}),
    (Cohort(400), KM | {"times": 0.1}, "few-events", "a later time", {"times": 5}),
    (Cohort(500, leave=0.12), KM | {"times": 25}, "few-events", r"earlier time \(up to ([\d.]+)", {"times": NAMED}),
    (Cohort(200), {"propensity": "poly(x1, 12) + poly(x2, 12)"}, "few-events", "fewer covariates", {"propensity": X}),
    (CROSSING, {"method": "weighted-cox", "times": 3}, "fit", "method='kaplan-meier'", KM),
    (CROSSING, G_FORMULA | {"times": 3}, "fit", "'kaplan-meier' and no outcome", KM | {"outcome": None}),
    (Cohort(100_000, lognormal=True), {"method": "spline-hazard", "times": 0.25}, "fit", "kaplan-meier", KM),
    (
        Cohort(3000, 3),
        IPW | {"trim": ("symmetric", 0.35)},
        "rows",
        "overlap weights.*without trimming",
        {"weights": "overlap", "trim": None},
    ),
]


def run(design, options):
    call = {name: value for name, value in (design.options | {"times": 10} | options).items() if value is not None}
    return (fp.estimate_trial if "covariates" in call else fp.estimate)(design.sample(0), **call)


def finding(fit, check):
    return fit.diagnostics().set_index("check").loc[check]


@pytest.mark.parametrize(("design", "call", "check", "words", "change"), CASES, ids=[f"{c[2]}: {c[3]}" for c in CASES])
def test_following_a_remedy_clears_the_finding(design, call, check, words, change):
    found = finding(run(design, call), check)
    named = re.search(words, found["message"])
    assert not found["passed"] and named, found["message"]
    change = {name: float(named[1]) if value is NAMED else value for name, value in change.items()}
    after = run(design, call | change).diagnostics().query("check == @check")
    assert after["passed"].all(), after["message"].item()


@pytest.mark.parametrize(
    "name", ["Closing date, a small cohort", "The sick drop out; Kaplan-Meier, RMST", "A tiny arm", "IPW; Cao, gamma 5"]
)
def test_few_silent_misses(name):
    """The limit of 7% is for 500 samples. These 40 add a Monte Carlo error of 3."""
    assert trust.rates(*trust.HOSTILE[name], 40).silent <= 0.1


@pytest.mark.parametrize(
    "name",
    ["Plain, a small cohort", "Rare events", "The default grid, a small cohort", "Overlap weights; Cao, gamma 5"],
)
def test_few_false_alarms(name):
    assert trust.rates(*trust.BENIGN[name], 40).told <= 0.1


def test_the_likely_bias_is_near_the_true_one():
    design = Cohort(60_000, sick_leave=0.5)
    fit = run(design, KM)
    found, arms = finding(fit, "dependent-censoring"), fit.arms()
    assert_allclose(
        found["value"], ((arms["estimate"] - design.truth(10)["truth"]) / arms["se"])[found["arm"]], rtol=0.4
    )
    assert "too high" in found["message"]


def test_a_warning_carries_its_check_and_stays_with_the_fit():
    with pytest.warns(fp.DiagnosticWarning) as seen:
        fit = run(SQUARE, {})
    assert [warning.message.check for warning in seen] == ["balance"]
    assert list(fit.diagnostics()) == ["check", "passed", "arm", "time", "value", "limit", "message"]
    for later in (quietly(lambda: fit.bootstrap(3, 0)), fp.pool([fit, fit])):
        assert not finding(later, "balance")["passed"] and "cr(x1" in str(later)


def test_one_cause_gives_one_warning():
    fit, messages = said(lambda: run(CLOSING, {"times": 60, "censoring": "severity + year"}))
    assert len(messages) == 1 and not finding(fit, "follow-up")["passed"]


def test_the_doubly_robust_method_says_what_rests_on_its_model():
    assert "rests on the outcome model" in " ".join(str(quietly(lambda: run(CLOSING, ROBUST | {"times": 60}))).split())


def test_a_regression_is_checked_too():
    call = {"time": "time", "event": "event", "covariates": "severity + year", "times": 60}
    assert not finding(fp.regress(CLOSING.sample(0), censoring="year", **call), "follow-up")["passed"]


def test_nelson_aalen_on_heavy_ties():
    data = cohort(5000).assign(time=lambda d: np.ceil(d["time"] / 4))
    assert "tied" in finding(analyse("nelson-aalen", data, estimand="survival", times=1), "fit")["message"]


@every_model
@pytest.mark.parametrize(("lost", "passed"), [((0.15, 0.15), True), ((0.25, 0.25), False), ((0.0, 0.2), False)])
def test_dropped_rows(entry, lost, passed):
    data = cohort(1000)
    data["x1"] = data["x1"].mask(data.index % 20 < 20 * np.take(lost, data["arm"]))
    found = finding(analyse(entry, data, missing="drop"), "rows")
    assert found["passed"] == (passed or (entry == "regress" and lost[0] == 0))
    if not found["passed"]:
        assert (
            "missing='indicator'" in found["message"]
            and finding(analyse(entry, data, missing="indicator"), "rows")["passed"]
        )


def test_small_sample_intervals_are_not_offered_to_those_who_have_them():
    fit = run(Cohort(3000, sites=(60, 6)), {"cluster": "site"})
    assert "small_sample=True" in finding(fit, "few-events")["message"]
    assert "small_sample" not in str(fit.bootstrap(3, 0))
    widths = [np.ptp(fit.arms(small_sample=small).loc[1, ["lower", "upper"]]) for small in (False, True)]
    assert widths[1] > 1.2 * widths[0]


def test_a_tiny_arm_among_three_is_cleared_by_leaving_it_out():
    data = cohort(600).assign(arm=lambda d: d["arm"].mask(d.index < 12, 2))
    assert re.search(
        "Arm 2 has only 12 rows.*leaving it out", finding(analyse("pseudo", data), "few-events")["message"]
    )
    assert finding(analyse("pseudo", data[12:]), "few-events")["passed"]


def test_a_bias_of_two_thirds_of_a_standard_error_is_material():
    found = finding(run(Cohort(20_000, sick_leave=0.14), KM), "dependent-censoring")
    assert 0.5 < found["value"] < 0.85 and not found["passed"]


def test_a_pooled_fit_fails_a_check_if_half_of_its_parts_do():
    data = SQUARE.sample(0)
    bad, good = (fp.estimate(data.assign(x2=x2), **SQUARE.options, times=10) for x2 in (data["x2"], data["x1"] ** 2))
    assert [
        finding(fp.pool(fits), "balance")["passed"] for fits in ([good, good, bad], [good, bad], [good, bad, bad])
    ] == [True, False, False]


@pytest.mark.parametrize(("rows", "passed"), [(24, False), (25, True)])
def test_an_arm_needs_25_rows(rows, passed):
    data = cohort(300).assign(arm=lambda d: (d.index < rows) * 1, event=1)
    assert finding(analyse("kaplan-meier", data, ["x1"], times=3), "few-events")["passed"] == passed


@pytest.mark.parametrize(("unlikely", "passed"), [(4, False), (2, True)])
def test_rows_that_would_have_carried_the_weight_count_too(unlikely, passed):
    data = cohort(1000).assign(arm=lambda d: (d.index >= 500) * 1)
    scores = np.where(data.index < unlikely, 0.02, 0.5)
    found = finding(analyse("kaplan-meier", data, propensity=scores, weights="ipw"), "overlap")
    assert_allclose(found["value"], np.sum(1 / scores) ** 2 / np.sum(scores**-3))
    assert found["passed"] == passed


def test_dropping_most_rows_gives_one_warning():
    data = cohort(900).assign(x1=lambda d: d["x1"].mask(d.index % 3 > 0))
    assert len(said(lambda: analyse("doubly-robust", data, missing="drop", times=3))[1]) == 1
