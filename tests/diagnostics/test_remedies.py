"""Following a remedy that a message names clears the finding."""

import re

import numpy as np
import pytest
from sklearn.ensemble import HistGradientBoostingClassifier as Boosting
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures

import fastpseudo as fp
from bench.validation.designs import Cohort
from fastpseudo.simulate import Cao, Zeng
from tests.diagnostics.support import CLOSING, CROSSING, G_FORMULA, IPW, KM, ROBUST, SQUARE, TRIAL, X, finding, run
from tests.support import analyse, cohort


def learned(learner):
    return ROBUST | {"propensity": fp.Propensity(X, learner=learner)}


QUADRATIC, HASTY = make_pipeline(PolynomialFeatures(2), LogisticRegression()), Boosting(learning_rate=0.5, max_iter=40)
ENTROPY = KM | IPW | {"propensity": None, "calibrate": X}
NAMED = "the number in the message"
# The design, the call, the check, the words of a remedy, and the keywords that follow it.
CASES = [
    (CLOSING, KM | {"times": 60}, "dependent-censoring", "'year'.*method='doubly-robust'", ROBUST),
    (CLOSING, KM | {"times": 60}, "dependent-censoring", r"earlier time \(times=([\d.]+)", {"times": NAMED}),
    (
        Cohort(6000, 0, sick_leave=0.8),
        TRIAL,
        "dependent-censoring",
        r"censoring model \(censoring='x1'",
        {"censoring": X},
    ),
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
        r"adding x1\*x2",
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
        "overlap weights.*without trimming",
        {"weights": "overlap", "trim": None},
    ),
    (Cohort(20_000, 2), KM | {"trim": ("truncate", 0.2)}, "balance", "calibrate='x1'", {"calibrate": X}),
    (Cao(2000, 6), IPW | {"times": 2}, "overlap", "weights='overlap'", {"weights": "overlap"}),
    (Cao(2000, 6), IPW | {"times": 2}, "overlap", r"trim=\('symmetric', 0.1", {"trim": ("symmetric", 0.1)}),
    (Cohort(400), KM | {"times": 0.1}, "few-events", "a later time", {"times": 5}),
    (Cohort(500, leave=0.12), KM | {"times": 25}, "few-events", r"earlier time \(up to ([\d.]+)", {"times": NAMED}),
    (Cohort(110), {"propensity": "poly(x1, 12) + poly(x2, 12)"}, "few-events", "fewer covariates", {"propensity": X}),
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
    (Cohort(3000, 3), {"trim": ("symmetric", 0.35)}, "rows", "Try no trimming", {"trim": None}),
    (SQUARE, learned(LogisticRegression()), "balance", "another learner", learned(QUADRATIC)),
    (SQUARE, ENTROPY, "balance", r"adding cr\(x1, df=6\) to calibrate", {"calibrate": "cr(x1, df=6) + x2 + x3"}),
    (
        Cohort(2000, 3),
        learned(HASTY),
        "overlap",
        "a smoother learner",
        learned(Boosting(learning_rate=0.05, max_iter=40)),
    ),
    (Cohort(2000, 6), learned(LogisticRegression()), "overlap", "too sure.*trimming", {"trim": ("symmetric", 0.1)}),
    (
        Cohort(3000, 0, sick_leave=1.5, leave=0.15, rate=0.003),
        TRIAL | {"estimator": "augmented", "censoring": X, "times": 5},
        "range",
        "estimator='residual'",
        {"estimator": "residual"},
    ),
    (
        Cohort(3000, arm_leaves=2, leave=0.3, rate=0.005),
        {"outcome": X, "times": 5},
        "pooling",
        "'kaplan-meier' and no outcome",
        KM | {"outcome": None},
    ),
    (
        CROSSING,
        G_FORMULA | {"propensity": None, "times": 3},
        "fit",
        r"outcome model's covariates \(propensity='x1",
        KM | {"outcome": None, "propensity": X},
    ),
    (
        Cohort(2000, sick_leave=1, leave=0.2, rate=0.03, prognosis=0.3),
        ROBUST,
        "follow-up",
        "five rows.*an earlier time",
        {"times": 2},
    ),
    (
        Zeng(2000, "B", "good", "covariate"),
        {"times": 60},
        "follow-up",
        r"almost no chance.*\(times=([\d.]+)",
        {"times": NAMED},
    ),
]


@pytest.mark.parametrize(("design", "call", "check", "words", "change"), CASES, ids=[f"{c[2]}: {c[3]}" for c in CASES])
def test_following_a_remedy_clears_the_finding(design, call, check, words, change):
    found = finding(run(design, call), check)
    named = re.search(words, found["message"])
    assert not found["passed"] and named, found["message"]
    change = {name: float(named[1]) if value is NAMED else value for name, value in change.items()}
    after = run(design, call | change).diagnostics().query("check == @check")
    assert after["passed"].all(), after["message"].item()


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


def test_trimming_is_not_offered_to_those_who_trim():
    found = finding(run(Cohort(2000, 3), learned(HASTY) | {"trim": ("symmetric", 0.1)}), "overlap")
    assert found["message"].endswith("Try a smoother learner.")


def test_trimming_is_not_offered_without_scores_to_trim():
    found = finding(run(Cohort(1000, 8), ENTROPY), "overlap")
    assert not found["passed"] and "trim" not in found["message"]


def test_another_method_is_offered_without_what_it_would_refuse():
    data = Cohort(8000, sick_leave=0.8).sample(0)
    few = data[(data["arm"] == 0) | (data["event"] == 1) | (data.index < 8)]
    fit = fp.estimate(few, **Cohort().options, **KM, times=10, calibrate=True)
    assert "(outcome='x1 + x2 + x3') and no calibrate" in finding(fit, "dependent-censoring")["message"]


def test_an_earlier_time_is_not_offered_where_it_would_have_too_few_events():
    data = cohort(60, tied=False).assign(arm=np.arange(60) % 2, time=np.arange(1.0, 61), event=np.arange(60) >= 24)
    found = finding(analyse("kaplan-meier", data, ["x1"], estimand="survival", times=50), "few-events")
    assert "at risk" in found["message"] and "earlier" not in found["message"]


def test_small_sample_intervals_cover_where_they_are_offered():
    design, covered = Cohort(1200, sites=(60, 4)), []
    truth = design.truth(10)["truth"][1]
    for seed in range(200):
        fit = fp.estimate(design.sample(seed), **design.options, times=10, cluster="site")
        ends = [fit.arms(small_sample=small).loc[1, ["lower", "upper"]] for small in (False, True)]
        covered.append([lower <= truth <= upper for lower, upper in ends])
    plain, small = np.mean(covered, axis=0)
    assert plain < 0.88 and small > 0.91


def test_a_trial_out_of_range_is_cleared_by_each_arms_own_curve():
    data = Cohort(400, 0, rate=0.0005).sample(0)
    roles = {"time": "time", "event": "event", "treatment": "arm", "times": 10}
    predictions = np.where(data[["arm"]].to_numpy() == [0, 1], 0.9, 1.0)[:, :, None]
    found = finding(fp.estimate_trial(data, **roles, predictions=predictions, censoring="1"), "range")
    assert not found["passed"] and "fp.estimate with method='kaplan-meier'" in found["message"]
    assert finding(fp.estimate(data, **roles, **KM), "range")["passed"]


def test_dropped_rows_are_cleared_by_imputing():
    data = cohort(900)
    gaps = data.assign(x1=data["x1"].mask((data.index % 2 == 0) & (data["time"] < 3)))
    assert "missing='impute'" in finding(analyse("pseudo", gaps, missing="drop"), "rows")["message"]
    assert finding(analyse("pseudo", gaps, missing=fp.Imputation(3)), "rows")["passed"]


def test_a_tiny_arm_among_three_is_cleared_by_merging_it():
    data = cohort(600).assign(arm=lambda d: d["arm"].mask(d.index < 12, 2))
    assert "merging it" in finding(analyse("pseudo", data), "few-events")["message"]
    assert finding(analyse("pseudo", data.assign(arm=data["arm"].clip(upper=1))), "few-events")["passed"]


def test_with_too_few_censorings_for_their_model_the_g_formula_is_offered():
    design = Cohort(8000, sick_leave=0.8)
    data = design.sample(0)
    few = data[(data["arm"] == 0) | (data["event"] == 1) | (data.index < 8)]
    found = finding(fp.estimate(few, **design.options, **KM, times=10), "dependent-censoring")
    assert not found["passed"] and "'cox-standardized' with the covariates (outcome=" in found["message"]
    assert finding(fp.estimate(few, **design.options, **G_FORMULA, times=10), "dependent-censoring")["passed"]


def test_a_covariate_with_few_values_is_cleared_as_a_factor():
    data = SQUARE.sample(0).assign(x1=lambda d: d["x1"].round().clip(-2, 2))
    call = SQUARE.options | {"times": 10}
    assert "adding C(x1) to propensity=" in finding(fp.estimate(data, **call), "balance")["message"]
    assert finding(fp.estimate(data, **call | {"propensity": "C(x1) + x2 + x3"}), "balance")["passed"]
