"""Tables with several rows for a patient, as people keep them."""

import numpy as np
import pandas as pd
import pytest

import fastpseudo as fp
from tests.support import ROLES, assert_same, cohort, quietly, said

VISITS = fp.simulate.Visits(400, 6).sample(0)[["id", "period", "x", "marker", "treated", "event"]]
PERIODS = {"id": "id", "period": "period", "event": "event", "treatment": "treated", "times": 4}
PERIODS |= {"propensity": "x + marker", "adherence": "x + marker", "censoring": "1"}
ADMISSIONS = fp.simulate.Admissions(500, frailty=0.2).sample(0)
NAMED = ADMISSIONS.assign(event=ADMISSIONS["event"].map({0: "end", 1: "Exacerbation", 2: "death"}))
HISTORY = ROLES | {"id": "id", "terminal": 2, "cause": 1, "propensity": "x", "times": 2}
MONTHS = pd.date_range("2020-10-01", periods=6, freq="MS")


def warned(words, call):
    result, messages = said(call)
    assert sum(words in message for message in messages) == 1, messages
    return result


@pytest.mark.parametrize(
    ("labels", "options", "unit"),
    [
        (7 + 30 * np.arange(6), {}, None),
        (np.arange(6) / 4 + 2020, {}, None),
        (1_600_000_000 + 86_400 * np.arange(6), {}, None),
        (pd.to_timedelta(14 * np.arange(6), unit="D"), {}, "14-day periods"),
        (MONTHS.strftime("%Y%m").astype(int), {}, "months"),
        (MONTHS.strftime("%Y%m%d").astype(int), {}, "months"),
        (MONTHS.strftime("%Y-%m"), {}, "months"),
        (MONTHS.strftime("%d/%m/%Y"), {"date_format": "%d/%m/%Y"}, "months"),
        (MONTHS.strftime("%b %y"), {"date_format": "%b %y"}, "months"),
        (pd.date_range("2020-10-31", periods=6, freq="ME"), {}, "months"),
        (pd.period_range("2020Q3", periods=6, freq="Q").astype(str), {}, "3-month periods"),
        (pd.period_range("2000-08", periods=6, freq="6M"), {}, "6-month periods"),
        (pd.Index([f"Visit {number}" for number in range(8, 14)]), {}, None),
        (pd.date_range("2020-01-01", periods=6, freq="8h"), {}, "8-hour periods"),
        (pd.date_range("2020-02-01", periods=6, freq="MS", tz="Pacific/Auckland").tz_convert("UTC"), {}, "months"),
        (pd.date_range("2020-02-24", periods=6, freq="7D", tz="America/Chicago").tz_convert("UTC"), {}, "weeks"),
    ],
)
def test_periods_in_even_steps_are_0_1_2(labels, options, unit):
    fit = fp.emulate(VISITS.assign(period=labels.take(VISITS["period"].to_numpy())), **PERIODS, **options)
    assert_same(fit, fp.emulate(VISITS, **PERIODS))
    assert (f"read as {unit}" in fit.summary()) == (unit is not None)


@pytest.mark.parametrize(
    ("labels", "words"),
    [
        ([20203, 20204, 20211, 20212, 20213, 20214], "no patient has that period"),
        ([0, 31, 59, 90, 120, 151], "step is 28"),
    ],
)
def test_uneven_steps_are_refused_without_advice_to_add_rows(labels, words):
    with pytest.raises(fp.InputError, match=f"{words}.*number them 0, 1, 2"):
        fp.emulate(VISITS.assign(period=np.take(labels, VISITS["period"])), **PERIODS)


def test_a_unit_that_the_dates_contradict_is_replaced():
    weekly = VISITS.assign(period=pd.Timestamp("2021-01-04") + pd.to_timedelta(7 * VISITS["period"], unit="D"))
    assert (
        "at 4 weeks" in warned("are weeks, and not days", lambda: fp.emulate(weekly, **PERIODS, unit="days")).methods()
    )


def test_a_closing_date_in_mid_month_loses_nobody():
    day = 1 + VISITS["id"] % 28
    dated = VISITS.assign(period=MONTHS.take(VISITS["period"].to_numpy()) + pd.to_timedelta(day - 1, unit="D"))
    last = dated.groupby("id")["period"].transform("max")
    dated = dated[(dated["period"] <= "2021-02-14") & (last > "2021-02-14")]
    assert fp.emulate(dated, **PERIODS).adherence()["lost"].sum() == 0


@pytest.mark.parametrize("where", ["first", "last", "own"])
def test_what_belongs_to_the_patient_need_stand_in_one_row_only(where):
    start = pd.Timestamp("2020-01-01") + pd.to_timedelta(ADMISSIONS["id"], unit="D")
    dated = ADMISSIONS.assign(start=start, time=start + pd.to_timedelta(np.ceil(365 * ADMISSIONS["time"]), unit="D"))
    for function, data, names, call in (
        (fp.emulate, VISITS, ["x"], PERIODS),
        (fp.estimate_history, dated, ["x", "arm", "start"], HISTORY | {"origin": "start", "times": 700}),
    ):
        if where == "own":
            sparse = pd.concat(
                [data.drop(columns=names), data.drop_duplicates("id")[["id", *names]]], ignore_index=True
            )
        else:
            sparse = data.assign(**data[names].mask(data["id"].duplicated(keep=where), axis=0))
        assert_same(function(sparse, **call), function(data, **call))
    with pytest.raises(fp.InputError, match="more than one value in 'start'"):
        fp.estimate_history(dated.assign(start=dated["time"]), **call)


def test_a_value_that_appears_later_is_not_carried_back_where_gaps_have_a_meaning():
    news = VISITS.assign(flag=np.where((VISITS["period"] >= 2) & (VISITS["id"] % 2 == 0), 1.0, np.nan))
    call = PERIODS | {"adherence": "x + marker + flag"}
    assert_same(fp.emulate(news, **call, missing="indicator"), fp.emulate(news.fillna(0), **call), 1e-7)


def test_a_blank_treatment_matters_only_where_it_is_used():
    first_only = VISITS.assign(treated=VISITS["treated"].where(VISITS["period"] == 0))
    plain = PERIODS | {"adherence": None, "censoring": None}
    assert_same(fp.emulate(first_only, **plain), fp.emulate(VISITS, **plain))
    with pytest.raises(fp.InputError, match="give it a label") as error:
        fp.emulate(first_only, **PERIODS)
    assert "forward" not in str(error.value) and "drop" not in str(error.value)


def test_a_blank_outcome_in_the_last_period_is_explained():
    blank = VISITS.assign(event=VISITS["event"].mask(~VISITS["id"].duplicated(keep="last") & (VISITS["id"] < 30)))
    with pytest.raises(fp.InputError, match=r"lost to follow-up.*competing event") as error:
        fp.emulate(blank, **PERIODS)
    assert "drop" not in str(error.value)
    warned("overstates the risk", lambda: fp.emulate(blank, **PERIODS, missing="drop"))


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"part": 12.0}, "12 in 'part'.*Divide days"),
        ({"part": np.nan}, "share of that period"),
        ({"gone": "maybe"}, "True or False"),
    ],
)
def test_bad_shares_and_losses(changes, words):
    with pytest.raises(fp.InputError, match=words):
        fp.emulate(VISITS.assign(**{"part": 1.0, "gone": True} | changes), **PERIODS, followed="part", lost="gone")


def test_near_misses_are_named_and_other_labels_are_not():
    call = HISTORY | {"terminal": "death", "censored": "end", "cause": "Exacerbation"}
    slip = NAMED.assign(
        event=NAMED["event"].mask((NAMED["event"] == "Exacerbation") & (NAMED["id"] < 9), "Exacerbaton")
    )
    warned("'Exacerbaton', 'Exacerbation'", lambda: fp.estimate_history(slip, **call))
    drugs = (
        VISITS["treated"]
        .map({0: "Diet", 1: "Statin"})
        .mask((VISITS["period"] == 3) & (VISITS["treated"] == 1), "statin")
    )
    warned("'statin', 'Statin'", lambda: fp.emulate(VISITS.assign(treated=drugs), **PERIODS))
    patients = cohort(900, tied=False).assign(arm=lambda rows: np.where(rows.index % 7, "Drug A", "Drug B"))
    quietly(lambda: fp.estimate(patients, **ROLES, method="kaplan-meier", times=3))


def test_repeated_events_warn_unless_coarse_times_explain_them():
    repeated = pd.concat([ADMISSIONS, ADMISSIONS[ADMISSIONS["event"] == 1][:3]])
    warned("3 events repeated", lambda: fp.estimate_history(repeated, **HISTORY))
    quietly(lambda: fp.estimate_history(repeated, **HISTORY, estimand="state"))
    coarse = ADMISSIONS.assign(time=np.ceil(12 * ADMISSIONS["time"]) / 12)
    assert "events repeated" in quietly(lambda: fp.estimate_history(coarse, **HISTORY)).summary()
    warned(
        "events repeated",
        lambda: fp.estimate_history(pd.concat([coarse, coarse[coarse["event"] == 1][::2]]), **HISTORY),
    )


def test_missing_end_rows_warn_and_a_row_for_each_visit_does_not():
    had_event = ADMISSIONS.groupby("id")["event"].transform("max") > 0
    warned(
        "Add a row for the end",
        lambda: fp.estimate_history(ADMISSIONS[(ADMISSIONS["event"] > 0) | ~had_event], **HISTORY),
    )
    rng, who = np.random.default_rng(0), np.repeat(np.arange(400), 6)
    panel = pd.DataFrame({"id": who, "arm": who % 2, "time": np.tile(np.arange(1, 7), 400) + rng.uniform(0, 0.3, 2400)})
    quietly(lambda: fp.estimate_history(panel.assign(event=1 * (rng.random(2400) < 0.4)), **ROLES, id="id", times=4))


def test_returns_to_the_state_that_is_the_censored_code_warn_and_the_advice_mends_it():
    paths = [[0, 1, 0, 0], [0, 0, 1, 0], [0, 1, 1, 1], [0, 0, 0, 0]]
    rows = [(i, i // 4 % 2, week, state) for i in range(160) for week, state in enumerate(paths[i % 4])]
    data = pd.DataFrame(rows, columns=["id", "arm", "time", "event"])
    call = ROLES | {"id": "id", "cause": 1, "times": 2}
    counts = fp.estimate_history(data, **call)
    warned("censored=[]", lambda: counts.at(estimand="state", cause=1))
    assert quietly(lambda: fp.estimate_history(data, **call, estimand="state", censored=[])).arms()[
        "estimate"
    ].tolist() == pytest.approx([0.5, 0.5])


def test_two_states_at_one_time_name_the_patient_the_time_and_the_states():
    row = NAMED[NAMED["event"] == "Exacerbation"][:1]
    call = HISTORY | {"terminal": "death", "censored": "end", "cause": "Stroke", "estimand": "state"}
    with pytest.raises(
        fp.InputError, match=f"Patient {row['id'].item()} .*'Exacerbation' and 'Stroke' at {row['time'].item():g}"
    ):
        fp.estimate_history(pd.concat([NAMED, row.assign(event="Stroke")]), **call)


def stretches():
    patients = cohort(400, tied=False).assign(who=range(400))
    rows = patients.loc[patients.index.repeat(np.ceil(patients["time"]).astype(int))].reset_index(drop=True)
    stop = np.minimum(rows.groupby("who").cumcount() + 1, rows["time"])
    return rows.assign(tstart=np.ceil(stop) - 1, event=rows["event"] * (stop == rows["time"]), time=stop)


@pytest.mark.parametrize(
    ("table", "options", "words"),
    [
        (stretches, {"cluster": "who"}, "follow on in time"),
        (lambda: stretches().drop(columns="tstart"), {"cluster": "who"}, "follow on in time"),
        (lambda: stretches().assign(event=1), {"cluster": "who"}, "follow on in time"),
        (lambda: stretches().rename(columns={"who": "patient_id"}), {}, "'patient_id' repeats"),
        (
            lambda: pd.concat([stretches()] * 40).assign(SUBJID=lambda rows: np.arange(len(rows)) // 3),
            {},
            "'SUBJID' repeats",
        ),
        (stretches, {"cluster": "who", "entry": "tstart", "propensity": "x1"}, "distorts the weights"),
        (lambda: pd.concat([cohort().assign(PARAMCD=name) for name in ("OS", "PFS")]), {}, "patient and endpoint"),
        (lambda: pd.concat([cohort().assign(**{".imp": number}) for number in (1, 2)]), {}, "fp.pool"),
    ],
)
def test_several_rows_do_not_pass_for_patients(table, options, words):
    warned(words, lambda: fp.estimate(table(), **ROLES, method="kaplan-meier", times=3, **options))


def test_what_is_sound_in_such_tables_draws_no_warning():
    call = ROLES | {"method": "kaplan-meier", "times": 3}
    quietly(lambda: fp.estimate(stretches(), **call, cluster="who", entry="tstart"))
    patients = cohort(400, tied=False).assign(USUBJID=range(400))
    quietly(lambda: fp.estimate(patients, **call, cluster="site"))
    quietly(lambda: fp.subgroups(pd.concat([patients.assign(PARAMCD=name) for name in "AB"]), by="PARAMCD", **call))


def test_frequencies_are_refused_by_the_rows_that_they_stand_for(monkeypatch):
    monkeypatch.setattr("fastpseudo.core.limits.available_memory", lambda: 5e8)
    with pytest.raises(fp.InputError, match="rows that 'n' stands for"):
        fp.emulate(VISITS.assign(n=2000), **PERIODS, frequency="n")
