"""Event codes, follow-up times and requested times, as users bring them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fastpseudo as fp
from tests.plain import curves
from tests.support import (
    METHODS,
    ROLES,
    analyse,
    assert_same,
    cohort,
    every_comparison,
    every_entry,
    every_method,
    every_model,
    numbers,
)

DATA = cohort()
DIED = DATA["event"] == 1
SPELLINGS = [
    (DIED, None),
    (DIED.astype(float), None),
    (DIED.astype("Int8"), None),
    (DIED.astype("boolean"), None),
    (DIED.astype(object), None),
    (DATA["event"].astype(str), None),
    (DIED.map({True: "Yes", False: "NO"}), None),
    (DIED.map({True: "Yes", False: "No"}).astype("category"), None),
    (np.where(DIED, np.resize(["true", "TRUE", " True"], len(DIED)), "False"), None),
    (DIED + 1, 1),
    (DIED.map({True: "Dead", False: "Alive"}), "Alive"),
    (1 - DIED, 1),
    (~DIED, True),
    (DIED.map({True: "no", False: "yes"}), "Yes"),
]


@every_entry
def test_events_in_any_spelling(entry):
    clean = analyse(entry, DATA)
    for event, censored in SPELLINGS:
        assert_same(analyse(entry, DATA.assign(event=event), censored=censored), clean)


@every_entry
@pytest.mark.parametrize(
    ("event", "censored", "message"),
    [
        (DIED + 1, None, "'event' holds 1, 2 and no 0.*censored=1"),
        (DIED.map({True: "Dead", False: "Alive"}), None, "'event' holds 'Alive', 'Dead'. Pass censored="),
        (DIED.map({True: "Dead", False: "Alive"}), "Living", "'Living' does not occur"),
        (DATA["event"] * 0.5, None, "0.5"),
        (-DATA["event"], None, "-1"),
        (DATA["event"].astype(object).mask(DATA.index == 4, "unknown"), None, "'unknown'"),
        (DATA["x1"].abs(), None, "swapped"),
    ],
)
def test_unclear_events_are_refused(entry, event, censored, message):
    with pytest.raises(fp.InputError, match=message):
        analyse(entry, DATA.assign(event=event), censored=censored)


@every_entry
def test_a_column_of_ones_means_that_nobody_is_censored(entry):
    data = DATA.assign(event=1)
    assert_same(analyse(entry, data), analyse(entry, data.assign(event="dead"), censored=0))


@pytest.mark.parametrize("entry", ["pseudo", "nelson-aalen", "pseudo-standardized", "regress", "fp.pseudo"])
def test_several_causes(entry):
    data = cohort(causes=2)
    named = data.assign(event=data["event"].map({0: "alive", 1: "relapse", 2: "death"}))
    fit = analyse(entry, named, estimand="cif", cause="relapse", censored="alive")
    assert_same(fit, analyse(entry, data, estimand="cif", cause=1))
    for cause in (None, "stroke"):
        with pytest.raises(fp.InputError, match="'death', 'relapse'"):
            analyse(entry, named, estimand="cif", cause=cause, censored="alive")
    if entry != "fp.pseudo":
        for cause in ("relapse", "death"):
            assert f"cause {cause}: {(named['event'] == cause).sum()}" in str(fit)


@pytest.mark.parametrize("entry", ["cox-standardized", "weighted-cox", "spline-hazard", "trial"])
def test_models_of_one_curve_refuse_a_competing_risk(entry):
    with pytest.raises(fp.InputError, match="time to any event"):
        analyse(entry, cohort(causes=2), estimand="cif", cause=1)


@every_entry
@pytest.mark.parametrize(
    ("time", "message"),
    [
        (DATA["time"].mask(DATA.index == 3, -2), "'time' holds the negative time -2"),
        (DATA["time"].mask(DATA.index == 3, np.inf), "'time' holds inf"),
        (pd.Timestamp("2020-01-01") + pd.to_timedelta(DATA["time"], "D"), "'time' holds dates.*origin="),
        ((pd.Timestamp("2020-01-01") + pd.to_timedelta(DATA["time"], "D")).dt.date, "'time' holds dates"),
        (DATA["time"].astype(str).mask(DATA.index == 3, "12 days"), "'12 days'"),
        (DIED, "swapped"),
    ],
)
def test_bad_follow_up_is_refused(entry, time, message):
    with pytest.raises(fp.InputError, match=message):
        analyse(entry, DATA.assign(time=time))


@every_entry
def test_a_timedelta_is_read_as_days(entry):
    fit = analyse(entry, DATA.assign(time=pd.to_timedelta(24 * DATA["time"], "h")))
    assert_same(fit, analyse(entry, DATA))
    assert entry == "fp.pseudo" or "read as days" in str(fit)


@every_entry
def test_follow_up_of_0_is_valid(entry):
    assert np.isfinite(numbers(analyse(entry, DATA.assign(time=DATA["time"] - 1)))).all()


@every_entry
def test_nearly_equal_times_are_tied(entry):
    exact = DATA.assign(time=DATA["time"] / 10)
    summed = exact.assign(time=exact["time"].mask((DATA["time"] == 3) & (DATA.index % 2 == 0), 0.1 + 0.2))
    options = {"estimand": "survival", "times": [0.3, 0.6]}
    assert_same(analyse(entry, summed, **options), analyse(entry, exact, **options))
    assert_same(analyse(entry, exact, estimand="survival", times=[0.1 + 0.2, 0.6]), analyse(entry, exact, **options))
    assert_same(analyse(entry, exact.astype({"time": "float32"}), **options), analyse(entry, exact, **options), 1e-5)


@every_model
def test_row_order_does_not_break_ties(entry):
    data = cohort(causes=2)
    assert_same(analyse(entry, data.sample(frac=1, random_state=0)), analyse(entry, data))


def test_pseudo_observations_within_strata_of_any_form():
    data = cohort(60, causes=2)
    time, event, both = data["time"].to_numpy(), data["event"].to_numpy(), 2 * data["arm"] + data["x2"]
    expected = np.column_stack([curves.jackknife(time, event, t, "rmtl", 2, both.to_numpy()) for t in (5, 2)])
    for strata in (both, both.astype(str), data[["arm", "x2"]], data[["arm", "x2"]].to_numpy()):
        assert_allclose(fp.pseudo(time, event, [5, 2], estimand="rmtl", cause=2, strata=strata), expected, atol=1e-10)


@pytest.mark.parametrize("method", ["jackknife", "infinitesimal"])
def test_pseudo_observations_at_the_edges(method):
    assert fp.pseudo([2], [1], [1, 2, 5], method=method).tolist() == [[1, 0, 0]]
    assert fp.pseudo([2], [0], 2, estimand="rmst", method=method).tolist() == [[2]]
    assert fp.pseudo([1, 2, 3], [0, 0, 0], 3, estimand="cif", method=method).tolist() == [[0]] * 3
    assert_allclose(fp.pseudo([3, 1, 2], [1, 1, 1], 9, estimand="rmst", method=method).ravel(), [3, 1, 2])


@pytest.mark.parametrize("method", ["pseudo", "pseudo, censoring", "kaplan-meier"])
def test_without_censoring_the_estimates_are_means(method):
    arms = analyse(method, DATA.assign(event=1), propensity=None, times=8).arms()
    by_arm = DATA.groupby("arm")["time"]
    assert_allclose(arms["estimate"], by_arm.mean())
    assert_allclose(arms["se"], by_arm.std(ddof=0) / np.sqrt(by_arm.size()))


@every_comparison
def test_a_curve_that_reaches_0(entry):
    fit = analyse(entry, DATA.assign(event=DATA["event"] | (DATA["time"] == 8)), estimand="survival", times=8)
    assert np.isfinite(fit.contrasts()).all(axis=None)
    if entry in ("pseudo, censoring", "kaplan-meier"):
        assert (numbers(fit) == 0).all()


@every_comparison
def test_no_events(entry):
    with pytest.warns(fp.DiagnosticWarning, match="no events.*degenerate"):
        fit = analyse(entry, DATA.assign(event=0), estimand="cif")
    assert (numbers(fit) == 0).all()
    with pytest.warns(fp.DiagnosticWarning, match="Arm 1 has no events.*degenerate"):
        fit = analyse(entry, DATA.assign(event=DATA["event"] * (DATA["arm"] == 0)))
    assert np.isfinite(fit.contrasts()).all(axis=None)


@every_entry
def test_everyone_left_is_censored_at_the_time_asked(entry):
    data = DATA.assign(event=DATA["event"] * (DATA["time"] < 8))
    at_end, before = (numbers(analyse(entry, data, estimand="survival", times=t)) for t in (8, 7.5))
    assert_allclose(at_end, before, atol=0.03 if entry == "spline-hazard" else 1e-12)


@pytest.mark.parametrize("method", ["pseudo", "kaplan-meier", "nelson-aalen", "cox-standardized", "weighted-cox"])
def test_a_curve_is_carried_forward_after_the_last_event(method):
    data = DATA.assign(event=DATA["event"] * (DATA["time"] <= 4))
    assert_same(*(analyse(method, data, estimand="survival", times=t) for t in (4, 7)))


@every_comparison
def test_a_time_past_one_arm(entry):
    data = DATA[(DATA["arm"] == 0) | (DATA["time"] < 6)]
    if entry in ("pseudo, censoring", "pseudo-standardized, censoring", "trial"):
        with pytest.raises(fp.InputError, match=r"Arm 1 is followed only to 5.*does not exist"):
            analyse(entry, data)
    else:
        with pytest.warns(fp.DiagnosticWarning, match="Arm 1 is followed only to 5"):
            assert np.isfinite(numbers(analyse(entry, data))).all()


@every_entry
def test_a_time_past_all_follow_up(entry):
    with pytest.raises(fp.InputError, match="ends at 8"):
        analyse(entry, DATA, times=8.5)
    assert_same(analyse(entry, DATA, times="max"), analyse(entry, DATA, times=8))


@pytest.mark.parametrize("entry", ["pseudo", "kaplan-meier", "regress", "fp.pseudo"])
def test_any_time_is_valid_once_the_curve_is_0(entry):
    data = DATA.assign(event=DATA["event"] | (DATA["time"] == 8))
    assert_same(analyse(entry, data, times=50), analyse(entry, data, times=8))


@every_comparison
@pytest.mark.parametrize("estimand", ["survival", "rmst"])
def test_each_time_gets_what_it_would_get_alone(entry, estimand):
    times = [6, 0, 2.5, 6, 0.5, 3]
    together = analyse(entry, DATA, estimand=estimand, times=times).arms()
    alone = pd.concat([analyse(entry, DATA, estimand=estimand, times=t).arms() for t in times], ignore_index=True)
    assert_allclose(together, alone, rtol=1e-9, atol=1e-12)


@every_entry
@pytest.mark.parametrize("times", [-1, [], [1, np.nan], np.inf, "last", ["soon"], [[1, 2]], True])
def test_bad_times_are_refused(entry, times):
    with pytest.raises(fp.InputError, match="times"):
        analyse(entry, DATA, times=times)


@every_method
def test_the_default_grid_lies_within_every_arm(method):
    data = DATA[(DATA["arm"] == 0) | (DATA["time"] < 6)]
    times = fp.estimate(data, **ROLES, **METHODS[method]).arms()["time"].unique()
    assert_allclose(times, np.arange(1, 101) / 20)
