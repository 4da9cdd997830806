"""Dates, delayed entry, landmarks, and gaps that are kept."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fastpseudo as fp
from tests.support import analyse, assert_same, cohort, every_comparison, every_model, numbers

DATA = cohort(300).assign(time=lambda d: 7 * d["time"])
START = pd.Timestamp("2015-01-01") + pd.to_timedelta(DATA.index * 3, "D").to_series(index=DATA.index)
END = START + pd.to_timedelta(DATA["time"], "D")
SPELLINGS = {
    "stored": lambda dates: dates,
    "objects": lambda dates: dates.dt.date,
    "zoned": lambda dates: dates.dt.tz_localize("UTC"),
    "whole numbers": lambda dates: dates.dt.strftime("%Y%m%d").astype(int),
    **{
        form: lambda dates, form=form: dates.dt.strftime(form)
        for form in ("%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d%b%Y")
    },
}


@pytest.mark.parametrize("spell", SPELLINGS.values(), ids=SPELLINGS)
def test_dates_in_any_spelling(spell):
    fit = analyse("pseudo", DATA.assign(start=spell(START), time=spell(END)), origin="start", unit="weeks")
    assert_same(fit, analyse("pseudo", DATA.assign(time=DATA["time"] / 7)))
    assert "weeks from start to time" in str(fit)


@every_model
@pytest.mark.parametrize(("unit", "days"), [("months", 30.4375), ("years", 365.25)])
def test_units_in_every_entry_point(entry, unit, days):
    dated = analyse(entry, DATA.assign(start=START, time=END), origin="start", unit=unit, times=30 / days)
    assert_same(dated, analyse(entry, DATA.assign(time=DATA["time"] / days), times=30 / days), 1e-7)


def test_a_day_and_month_that_could_be_swapped():
    rows = (START.dt.day <= 12) & (END.dt.day <= 12)
    data = DATA.assign(start=START.dt.strftime("%d/%m/%Y"), time=END.dt.strftime("%d/%m/%Y"))[rows]
    with pytest.raises(fp.InputError, match=r"could be swapped.*date_format="):
        analyse("kaplan-meier", data, origin="start", times=20)
    fit = analyse("kaplan-meier", data, origin="start", date_format="%d/%m/%Y", times=20)
    assert_same(fit, analyse("kaplan-meier", DATA[rows], times=20))


@pytest.mark.parametrize(
    ("end", "message"),
    [
        (END.mask(DATA.index == 4, pd.Timestamp("2001-02-03")), "before 'start'.*2001-02-03"),
        (END.dt.strftime("%Y-%m-%d").mask(DATA.index == 4, "2016-02-30"), "'2016-02-30'"),
        (DATA["time"], "leave origin out"),
    ],
)
def test_bad_dates_are_shown(end, message):
    with pytest.raises(fp.InputError, match=message):
        analyse("pseudo", DATA.assign(start=START, time=end), origin="start")


@every_comparison
def test_a_landmark_is_the_analysis_of_those_still_followed(entry):
    late = DATA[DATA["time"] > 14]
    fit = analyse(entry, DATA.assign(arm=DATA["arm"].where(DATA["time"] > 14)), landmark=14, times=[28, 42])
    assert_same(fit, analyse(entry, late.assign(time=late["time"] - 14), times=[14, 28]))
    assert fit.arms()["time"].unique().tolist() == [28, 42]
    with pytest.raises(fp.InputError, match="before landmark"):
        fit.at(7)


@pytest.mark.parametrize("method", ["kaplan-meier", "nelson-aalen", "spline-hazard", "cox-standardized"])
def test_delayed_entry_removes_the_bias_of_late_comers(method):
    rng = np.random.default_rng(0)
    data = cohort(20_000).assign(time=rng.exponential(5, 20_000), event=1, late=rng.uniform(-1, 4, 20_000).clip(0))
    data = data.query("time > late")
    estimates, errors = numbers(analyse(method, data, entry="late", estimand="survival", times=4))[:2].T
    assert (np.abs(estimates - np.exp(-0.8)) < 3 * errors).all()
    assert (numbers(analyse(method, data, estimand="survival", times=4))[:2, 0] > np.exp(-0.8) + 0.1).all()


def test_entry_is_checked():
    data = DATA.assign(late=DATA["time"] * 0.5)
    with pytest.raises(fp.InputError, match=r"cannot take entry.*'kaplan-meier'"):
        analyse("pseudo", data, entry="late")
    with pytest.raises(fp.InputError, match="'late'"):
        analyse("kaplan-meier", data.assign(late=data["late"].mask(data.index == 0, data["time"])), entry="late")
    thin = cohort(400, tied=False).assign(late=lambda d: np.where(d.index < 6, 0.0, 0.97 * d["time"].clip(upper=2)))
    with pytest.warns(fp.DiagnosticWarning, match=r"enter later.*landmark=") as seen:
        analyse("kaplan-meier", thin, entry="late")
    landmark = float(next(str(w.message) for w in seen if "landmark=" in str(w.message)).split("landmark=")[1][:-2])
    assert (
        not analyse("kaplan-meier", thin, entry="late", landmark=landmark)
        .diagnostics()["message"]
        .str.contains("enter later")
        .any()
    )


@every_model
def test_an_indicator_for_gaps(entry):
    gaps = DATA.index % 5 == 0
    data = DATA.assign(x1=DATA["x1"].mask(gaps), x2=DATA["x2"].map({0: "no", 1: "yes"}).mask(DATA.index % 7 == 0))
    filled = data.assign(x1=data["x1"].fillna(data["x1"].median()), x2=data["x2"].fillna("zero"), gap=gaps * 1)
    fit = analyse(entry, data, missing="indicator", times=30)
    if entry != "trial":  # Its folds are dealt by the covariates.
        assert_same(fit, analyse(entry, filled, ["x1", "x2", "gap"], times=30), 1e-7)
    assert "x1 (60)" in str(fit) and "x2 (43)" in str(fit)


def test_balance_with_gaps_uses_the_known_values():
    data = DATA.assign(x1=DATA["x1"].mask(DATA.index % 5 == 0))
    table = analyse("pseudo", data, missing="indicator", times=30).balance().set_index("covariate")
    by_arm = data.groupby("arm")["x1"]
    assert_allclose(
        table.loc["x1", "smd_before"], abs(by_arm.mean().diff()[1]) / np.sqrt(by_arm.var().mean()), rtol=0.01
    )
    assert "x1=(missing)" in table.index
