"""Each check fails where it should, and its finding reaches the user."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastpseudo as fp
from bench.validation import trust
from bench.validation.designs import Cohort
from tests.diagnostics.support import CLOSING, KM, ROBUST, SQUARE, finding, run
from tests.support import analyse, cohort, every_model, quietly, said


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


@pytest.mark.parametrize("options", [{}, {"entry": "start"}])
def test_the_likely_bias_where_most_leave_at_one_time(options):
    design = Cohort(60_000, prognosis=0.3, leave=1e-9)
    data = design.sample(0).assign(start=0.0)
    leaves = (data["time"] > 2) & (np.random.default_rng(1).random(len(data)) < np.where(data["x1"] > 0, 0.92, 0.78))
    cut = data.assign(time=data["time"].mask(leaves, 2.0), event=data["event"].mask(leaves, 0))
    fit = fp.estimate(cut, **design.options, **KM, **options, times=10)
    found, arms = finding(fit, "dependent-censoring"), fit.arms()
    assert not found["passed"]
    assert_allclose(
        found["value"], ((arms["estimate"] - design.truth(10)["truth"]) / arms["se"])[found["arm"]], rtol=0.4
    )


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
@pytest.mark.parametrize(("lost", "passed"), [((0.25, 0.25), True), ((0.6, 0.6), False), ((0.0, 0.2), False)])
def test_dropped_rows(entry, lost, passed):
    data = cohort(1000)
    data["x1"] = data["x1"].mask(data.index % 20 < 20 * np.take(lost, data["arm"]))
    found = finding(analyse(entry, data, missing="drop"), "rows")
    assert found["passed"] == (passed or (entry == "regress" and lost[0] == 0))
    if not found["passed"]:
        assert (
            "missing='impute'" in found["message"]
            and finding(analyse(entry, data, missing="indicator"), "rows")["passed"]
        )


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


@pytest.mark.parametrize(("unlikely", "passed"), [(4, False), (0, True)])
def test_rows_that_would_have_carried_the_weight_count_too(unlikely, passed):
    data = cohort(1000).assign(arm=lambda d: (d.index >= 500) * 1)
    scores = np.where(data.index < unlikely, 0.001, 0.5)
    found = finding(analyse("kaplan-meier", data, propensity=scores, weights="ipw"), "overlap")
    assert_allclose(found["value"], np.sum(1 / scores) ** 2 / np.sum(scores**-3))
    assert found["passed"] == passed


def test_dropping_most_rows_gives_one_warning():
    data = cohort(900).assign(x1=lambda d: d["x1"].mask(d.index % 3 > 0))
    assert len(said(lambda: analyse("doubly-robust", data, missing="drop", times=3))[1]) == 1


@pytest.mark.parametrize("crossing", ["propensity", "outcome", "censoring", "calibrate"])
def test_one_model_may_cross_columns_that_the_others_name(crossing):
    models = dict.fromkeys(["propensity", "outcome", "censoring", "calibrate"], "x2 + x1") | {crossing: "x1 * x2"}
    assert finding(run(Cohort(1000), models), "balance")["passed"]
