"""Dates and statuses as registries write them."""

import datetime as dt
import re

import numpy as np
import pandas as pd
import polars as pl
import pyreadstat
import pytest
import rdata
from numpy.testing import assert_allclose

import fastpseudo as fp
from tests.support import ROLES, assert_same, cohort, said

CALL = ROLES | {"method": "kaplan-meier", "times": [30, 90, 180]}


def dated(seed=0):
    data, rng = cohort(250, seed=seed)[["time", "event", "arm"]], np.random.default_rng(seed)
    start = pd.Timestamp("2008-01-01") + pd.to_timedelta(rng.integers(0, 2000, 250), "D")
    return data.assign(
        days=30 * data["time"], start=start, time=start + pd.to_timedelta(30 * data["time"].to_numpy(), "D")
    )


def expected(data):
    return fp.estimate(data, **CALL | {"time": "days"})


def both(data, spell):
    return data.assign(start=spell(data["start"]), time=spell(data["time"]))


def fit(data, **options):
    return fp.estimate(data, **CALL, origin="start", **options)


SPELLINGS = dict.fromkeys(
    ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%Y%m%d", "%d%b%Y", "%B %d, %Y", "%Y-%m-%dT00:00:00"], False
)
SPELLINGS |= dict.fromkeys(["%m%d%Y", "%d%m%Y", "%y%m%d", "%d/%m/%y"], True)
WRITERS = {
    "csv": lambda data, path: data.to_csv(path, index=False),
    "xlsx": lambda data, path: data.to_excel(path, index=False),
    "parquet": lambda data, path: data.to_parquet(path),
    "dta": lambda data, path: pyreadstat.write_dta(data, str(path)),
    "sav": lambda data, path: pyreadstat.write_sav(data, str(path)),
    "xpt": lambda data, path: pyreadstat.write_xport(data, str(path)),
    "rds": lambda data, path: rdata.write_rds(path, data),
}


@pytest.mark.parametrize("form", WRITERS)
@pytest.mark.parametrize(("seed", "spelling"), list(enumerate([None, *SPELLINGS])))
def test_one_cohort_in_every_format_and_spelling(tmp_path, form, seed, spelling):
    data = dated(seed)
    if spelling is None and form == "rds":
        spelling = "%Y-%m-%d"  # This writer has no dates. test_formats reads those that R wrote.
    stored = data if spelling is None else both(data, lambda dates: dates.dt.strftime(spelling).astype(object))
    WRITERS[form](stored, path := tmp_path / f"a.{form}")
    found, messages = said(lambda: fit(fp.read(path), date_format=spelling if SPELLINGS.get(spelling) else None))
    assert_same(found, expected(data))
    assert messages == said(lambda: expected(data))[1]


@pytest.mark.parametrize("zone", ["Europe/Berlin", "America/New_York", "Australia/Adelaide"])
@pytest.mark.parametrize("form", ["pandas", "polars", "utc", "text"])
def test_a_change_of_the_clocks_moves_nothing(zone, form):
    data = dated()
    local = both(data, lambda dates: dates.dt.tz_localize(zone))
    forms = {
        "pandas": local,
        "polars": pl.from_pandas(local),
        "utc": both(local, lambda d: d.dt.tz_convert(None)),
        "text": both(local, lambda d: d.map(pd.Timestamp.isoformat)),
    }
    assert_same(fit(forms[form]), expected(data))


@pytest.mark.parametrize(
    ("column", "date"),
    [("time", "9999-12-31"), ("time", "2099-12-31"), ("start", "1900-01-01"), ("time", "1900-01-01")],
)
def test_placeholders_are_counted(column, date):
    data = both(dated(), lambda dates: dates.dt.strftime("%Y-%m-%d"))
    data.loc[:6, column] = date
    try:
        message = " ".join(said(lambda: fit(data))[1])
    except fp.InputError as error:
        message = str(error)
    assert date in message and (
        re.search(r"\b7 (rows|of the rows).*placeholder", message) or "should hold dates" in message
    )


def test_dates_that_a_spreadsheet_half_converted():
    def entered(day):
        return day.strftime("%d/%m/%Y") if day.day > 12 else dt.date(day.year, day.day, day.month)

    for spell in (entered, lambda day: str(entered(day))):
        with pytest.raises(fp.InputError, match="day and month swapped"):
            fit(both(dated(), lambda dates, spell=spell: dates.map(spell)))
    mixed = both(
        dated(), lambda dates: dates.map(lambda day: day.strftime("%d/%m/%Y") if day.month % 2 else day.date())
    )
    assert_same(fit(mixed), expected(dated()))


def test_an_end_without_an_hour_on_the_day_of_the_start():
    data = dated()
    data.loc[:2, "time"], data.loc[:2, "days"] = data["start"][:3], 0
    late = data.assign(start=data["start"] + pd.Timedelta(hours=14))
    assert_same(fit(late), expected(data))


def test_serial_numbers_get_the_line_that_converts_them():
    data = dated()
    serial = both(data, lambda dates: (dates - pd.Timestamp("1899-12-30")).dt.days)
    with pytest.raises(fp.InputError, match="serial numbers") as error:
        fit(serial)
    code = re.search(r"pd.to_datetime\(.*?\)", str(error.value))[0]
    assert_same(fit(both(serial, lambda column: eval(code, {"pd": pd, "column": column}))), expected(data))


def test_the_order_of_day_and_month_is_decided_on_the_whole_table():
    data = dated().assign(early=lambda d: (d["start"].dt.day <= 12) & (d["time"].dt.day <= 12))
    text = both(data, lambda dates: dates.dt.strftime("%d/%m/%Y"))
    assert_same(fit(text, exclude={"late": ~data["early"]}), expected(data[data["early"]]))


@pytest.mark.parametrize("censored", ["Still well", ["Still well", "Moved away"]])
@pytest.mark.parametrize(
    ("stray", "warns"),
    [("Stil well", True), ("Still wlel", True), ("Alvie", True), ("N/A not seq 0-59", True), ("Stroke", False)],
)
def test_a_status_that_is_a_near_miss(censored, stray, warns):
    data = cohort().assign(event=lambda d: d["event"].map({0: "Still well", 1: "Dead"}).mask(d.index < 5, stray))
    data.loc[5, "event"] = np.ravel(censored)[-1]
    messages = said(lambda: fp.estimate(data, **ROLES, censored=censored, times=3))[1]
    assert any(stray in message for message in messages) == warns


@pytest.mark.parametrize("kind", [np.float32, float])
@pytest.mark.parametrize("asked", [np.float32, float])
def test_single_precision_is_matched_wherever_a_time_is_named(kind, asked):
    data = cohort(400).assign(time=lambda d: (d["time"] / 10).round(1))
    right = fp.estimate(data, **ROLES, times=[0.3, 0.5, 0.7], landmark=0.1)
    own = fp.estimate(data.astype({"time": kind}), **ROLES, times=np.array([0.3, 0.5, 0.7], asked), landmark=asked(0.1))
    for member in (
        lambda f, t: f.average(t(0.3), t(0.7)),
        lambda f, t: f.hazard_ratios(until=t(0.7)),
        lambda f, t: f.at(t(0.7)).arms(),
    ):
        assert_allclose(member(own, asked)["estimate"], member(right, float)["estimate"], rtol=1e-6)
    assert_allclose(own.influence(0.7), right.influence(0.7), atol=1e-9)


def test_a_date_in_table_one():
    data = dated()
    cell = fit(data).table_one(data[["start"]]).iloc[0, 1]
    assert cell.startswith(str(data["start"][data["arm"] == 0].median().date()) + " (")
