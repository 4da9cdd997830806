"""Recurrent events and states: against their twin, against the truth, and with every member."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import fastpseudo as fp
from fastpseudo.cli import main
from tests.estimators.test_derivatives import assert_derivative
from tests.plain import over_time
from tests.reporting.support import Page
from tests.support import assert_same, cohort, numbers, quietly, said

ROLES = {"id": "id", "time": "time", "event": "event", "treatment": "arm"}
CALL = ROLES | {"terminal": [3, 4], "propensity": "x", "times": [1, 3]}
COUNT = CALL | {"cause": 1}


def messy(n, tied=True):
    """Two kinds of admission and of death. Tied events of one patient are of one kind, or a death."""
    data, rng = fp.simulate.Admissions(n, sick_leave=0.3).sample(0), np.random.default_rng(0)
    data["time"] = np.ceil(4 * data["time"]) / 4 if tied else data["time"]
    kind = (np.floor(4 * data["time"] + data["id"]) % 3 == 0) * 1
    data["event"] = np.select([data["event"] == 1, data["event"] == 2], [1 + kind, 3 + kind], 0)
    return data.assign(c=rng.uniform(0.5, 2, n)[data["id"]], site=data["id"] % 25)


DATA = messy(700)


def checked_against_the_twin(data, estimand, cause, options):
    fit = fp.estimate_history(
        data, **CALL | {"times": 3.1}, estimand=estimand, cause=cause, sample_weight="c", **options
    )

    def twin(c):
        return over_time.history(data, c, 3.1, estimand, cause, [3, 4], **options)

    assert_allclose(fit.arms()["estimate"], twin(c := data.groupby("id")["c"].first().to_numpy()), rtol=1e-8)
    assert_derivative(fit.influence(3.1), twin, c)
    return fit


@pytest.mark.parametrize(
    ("estimand", "cause"), [("count", 1), ("rate", [1, 2]), ("state", 2), ("state", None), ("time-in-state", [1, 3])]
)
@pytest.mark.parametrize(
    ("tied", "options"), [(True, {"censoring": ["x"]}), (False, {"weights": "ipw"}), (False, {"censoring": ["x"]})]
)
def test_against_the_twin(estimand, cause, tied, options):
    data = messy(60, tied)
    fit = checked_against_the_twin(data, estimand, cause, options)
    assert_allclose(fit.arms()["se"], np.linalg.norm(fit.influence(3.1), axis=0))


@pytest.mark.parametrize(
    "options", [{}, {"censoring": "x1", "cluster": "site"}, {"calibrate": "c", "trim": ("symmetric", 0.2)}], ids=str
)
def test_with_terminal_events_alone_it_is_kaplan_meier(options):
    data = cohort(400, 3, 2).assign(id=range(400))
    call = {"time": "time", "event": "event", "treatment": "arm", "propensity": "x1 + x2", "times": [2, 6]} | options
    for ours, theirs, cause in (
        ("state", "survival", None),
        ("time-in-state", "rmst", None),
        ("count", "cif", 2),
        ("time-in-state", "rmtl", 1),
    ):
        fit = fp.estimate_history(data, id="id", terminal=[1, 2], estimand=ours, cause=cause, **call)
        assert_same(fit, fp.estimate(data, method="kaplan-meier", estimand=theirs, cause=cause, **call))


def test_the_states_add_up_to_one():
    fit = fp.estimate_history(DATA, **COUNT, censoring="x")
    each = [fit.at(estimand="state", cause=cause) for cause in (None, 1, 2, 3, 4)]
    assert_allclose(sum(own.arms()["estimate"] for own in each), 1)
    assert_allclose(sum(own.influence(3) for own in each), 0, atol=1e-12)
    assert_same(each[1].at(cause=0), each[0])
    tops = [layer.get_paths()[0].vertices for layer in fit.plot_states(Figure().subplots()).collections[5:]]
    drawn = [own[own[:, 0] == 3, 1] for own in tops]
    chances = np.cumsum([own.arms()["estimate"][3] for own in each])
    assert all(np.isclose(own, chance).any() for own, chance in zip(drawn, chances, strict=True))


@pytest.mark.parametrize(("estimand", "cause"), [("count", 1), ("rate", 1), ("state", 1), ("time-in-state", None)])
def test_against_the_truth(estimand, cause):
    design = fp.simulate.Admissions(30_000, contagion=1.5, harm=2, sick_leave=0.4)
    found = quietly(
        lambda: fp.estimate_history(
            design.sample(0), **design.options | {"estimand": estimand, "cause": cause}, times=[1, 4]
        )
    ).arms()
    assert (abs(found["estimate"] - design.truth([1, 4], estimand, cause=cause)["truth"]) < 3.5 * found["se"]).all()


def test_the_checks_are_about_the_events_that_were_asked_about():
    design = fp.simulate.Admissions(20_000, sick_leave=0.7)
    data, call = design.sample(0), design.options | {"times": 4}
    assert "Censoring depends on 'x'" in " ".join(
        said(lambda: fp.estimate_history(data, **call | {"censoring": None}))[1]
    )
    rare = DATA.assign(event=DATA["event"].mask((DATA["event"] == 2) & (DATA["id"] > 5), 1))
    fits = [fp.estimate_history(rare, **CALL, cause=cause) for cause in (1, 2)]
    assert [fit.diagnostics().set_index("check")["passed"]["few-events"] for fit in fits] == [True, False]


def test_dates_words_start_and_stop_rows_and_covariates_on_one_row():
    day = pd.Timestamp("2012-01-01") + pd.to_timedelta(DATA["id"], "D")
    names = {0: "alive", 1: "heart", 2: "lung", 3: "death", 4: "other death"}
    data = DATA.assign(day=day, x=DATA["x"].where(DATA["id"].diff() != 0))
    data = pd.concat([data, data.groupby("id").head(1).assign(event=0, time=0.0)]).sample(frac=1, random_state=0)
    data = data.assign(
        time=data["day"] + pd.to_timedelta(4 * data["time"].to_numpy(), "D"), event=data["event"].map(names)
    )
    call = CALL | {"terminal": ["death", "other death"], "times": [4, 12]}
    assert_same(
        fp.estimate_history(data, **call, cause="heart", censored="alive", origin="day"),
        fp.estimate_history(DATA, **COUNT),
    )


def test_gaps_exclusions_and_frequencies_take_whole_patients():
    gappy = DATA.assign(x=DATA["x"].mask(DATA["id"] % 10 == 0))
    fit = fp.estimate_history(gappy, **COUNT, missing="drop", exclude={"odd": DATA["id"] % 7 == 1})
    assert_same(fit, fp.estimate_history(gappy.dropna().query("id % 7 != 1"), **COUNT))
    assert fit.flow()["rows"].tolist() == [700, 600, 540] and fit.weights.index[:2].tolist() == [2, 3]
    twice = pd.concat([DATA, DATA[DATA["site"] < 9].assign(id=lambda d: d["id"] + 5000)])
    assert_same(
        fp.estimate_history(DATA.assign(n=1 + (DATA["site"] < 9)), **COUNT, frequency="n"),
        fp.estimate_history(twice, **COUNT),
    )
    imputed = fp.estimate_history(gappy, **COUNT, missing=fp.Imputation(3))
    assert_allclose(numbers(imputed), numbers(fp.estimate_history(DATA, **COUNT)), atol=0.05)


def test_the_members():
    fit = fp.estimate_history(DATA, **COUNT)
    assert_allclose(numbers(fit.bootstrap(100, 0))[:, 1], numbers(fit)[:, 1], rtol=0.25)
    assert_same(fit.at(2, estimand="rate"), fp.estimate_history(DATA, **COUNT | {"times": 2}, estimand="rate"))
    curve = fit.at(np.linspace(0.25, 4, 16))
    band, plain = curve.arms(band=True).query("time == 4"), curve.arms().query("time == 4")
    assert (
        (plain["upper"] < band["upper"]).all()
        and (band["upper"] < 2 * plain["upper"]).all()
        and curve.test().curves["p_value"][0] < 1
    )
    assert fit.at(estimand="state", cause=4).arms(0.9999)[["lower", "upper"]].stack().between(0, 1).all()
    assert fit.follow_up()["events"].tolist() == DATA[DATA["event"] == 1].groupby("arm").size().tolist()
    assert fit.table_one(DATA[["c"]]).columns[1] == f"0 (n = {DATA.query('arm == 0')['id'].nunique()})"
    moves = (
        DATA.assign(before=DATA.groupby("id")["event"].shift(fill_value=0)).groupby(["arm", "before", "event"]).size()
    )
    found = fit.transitions().replace({"start": 0, "censored": 0}).set_index(["arm", "from", "to"])["count"]
    assert found[found > 0].to_dict() == moves.to_dict()
    groups = fp.subgroups(DATA.assign(big=DATA["site"] > 10), by="big", **COUNT)
    assert_same(groups.fits["big", True], fp.estimate_history(DATA[DATA["site"] > 10], **COUNT))
    for member in (
        "quantiles",
        "quantile_contrasts",
        "hazard_ratios",
        "logrank",
        "proportional_hazards",
        "nnt",
        "e_values",
        "adherence",
    ):
        with pytest.raises(fp.InputError, match=member):
            getattr(fit, member)()


DEAD = DATA[DATA["event"] == 3].index[DATA[DATA["event"] == 3]["time"].argmax()]


@pytest.mark.parametrize(
    ("extra", "options", "message"),
    [
        ({"time": 9.0, "event": 1}, {}, "Patient {} has a row after a terminal event"),
        ({"time": 0.01, "event": 1, "arm": 5}, {}, "Patient {} has more than one value in 'arm'"),
        ({"time": 0.01, "event": 1, "x": 5.0}, {}, "Patient {} has more than one value in 'x'"),
        ({"time": 0.01, "event": [1, 2]}, {"estimand": "state"}, "Patient {} has two states at one time"),
        ({"time": 0.01, "event": 1}, {"cause": None}, "needs cause="),
        ({"time": 0.01, "event": 1}, {"terminal": 9}, "terminal=9 does not occur"),
        ({"time": 0.01, "event": 1}, {"estimand": "survival"}, "is not known"),
    ],
)
def test_bad_input(extra, options, message):
    with pytest.raises(fp.InputError, match=message.format(DATA["id"][DEAD])):
        fp.estimate_history(pd.concat([DATA, DATA.loc[[DEAD, DEAD]].assign(**extra)]), **COUNT | options)


def test_what_was_assumed_is_said():
    assert "No code is terminal" in str(fp.estimate_history(DATA, **COUNT | {"terminal": None}))
    assert "taken to end there" in " ".join(
        said(lambda: fp.estimate_history(DATA[DATA["event"] > 0], **COUNT, censored=[]))[1]
    )


def test_stretches_of_one_patient_are_not_called_patients():
    data = messy(300, tied=False).assign(entry=lambda d: d.groupby("id")["time"].shift(fill_value=0))
    fit = fp.estimate(
        data, time="time", event="event", treatment="arm", entry="entry", cluster="id", method="kaplan-meier", times=2
    )
    assert "fp.estimate_history" in str(fit) and f"{len(data):,} simulated records" in fit.methods()


def test_the_command_line_and_the_report(tmp_path):
    DATA.to_csv(tmp_path / "a.csv")
    flags = (
        "--id id --time time --event event --treatment arm --terminal 3 4 --estimand state --cause 1 2 "
        "--propensity x --times 1 3 --report"
    )
    assert main(["estimate-history", str(tmp_path / "a.csv"), *flags.split(), str(tmp_path / "a.html")]) == 0
    fit, page = fp.estimate_history(DATA, **CALL, estimand="state", cause=[1, 2]), Page(tmp_path / "a.html")
    assert page.tables["results"][1:] == fit.results_table().to_numpy().tolist() and "Datta" in page.text
    crude = fp.estimate_history(DATA, **CALL | {"propensity": None}, estimand="state", cause=[1, 2]).arms()["estimate"]
    assert page.column("results", "Crude") == [f"{100 * own:.1f}" for own in crude]
    columns = zip(*(page.column("transitions", name) for name in ("From", "To", "1")), strict=True)
    entering = sum(int(count) for start, end, count in columns if start == "No event yet" and end in ("1", "2"))
    assert page.column("results", "Events")[-1].startswith(f"{entering} /")


@pytest.mark.parametrize(
    ("estimand", "cause"), [("count", 1), ("rate", [1, 2]), ("state", 2), ("time-in-state", [1, 3])]
)
@pytest.mark.parametrize(
    ("first_entry", "options"), [(0.0, {}), (0.0, {"censoring": ["x"]}), (0.25, {"weights": "ipw"})]
)
def test_late_entry_and_initial_states_against_the_twin(estimand, cause, first_entry, options):
    data = messy(90).assign(entry=lambda rows: first_entry + (rows["id"] % 3 == 0) * (rows["id"] % 5) / 4)
    data = data[data.groupby("id")["time"].transform("max") > data["entry"]]
    data = data.assign(id=pd.factorize(data["id"])[0], state=(data["id"] % 7) % 3).reset_index(drop=True)
    options = options | {"entry": "entry", "initial": "state"}
    fit = checked_against_the_twin(data, estimand, cause, options)
    text = " ".join(fit.summary().split())
    assert "those who lived to enter" in text and ("conditional on that time" in text) == bool(first_entry)


def test_start_and_stop_rows_enter_at_their_first_start_and_a_gap_is_named():
    data = messy(300, tied=False)
    rows = data.assign(start=data.groupby("id")["time"].shift(fill_value=0.0))
    assert_same(quietly(lambda: fp.estimate_history(rows, **COUNT, entry="start")), fp.estimate_history(data, **COUNT))
    late = data[data.groupby("id")["time"].transform("max") > 0.5].assign(start=lambda rows: 0.5 * (rows["id"] % 2))
    assert not [words for words in said(lambda: fp.estimate_history(late, **COUNT, entry="start"))[1] if "gap" in words]
    gappy = rows.assign(
        start=np.where((rows["start"] > 0) & (rows["id"] < 9), (rows["start"] + rows["time"]) / 2, rows["start"])
    )
    fit, warnings = said(lambda: fp.estimate_history(gappy, **COUNT, entry="start"))
    assert_same(fit, fp.estimate_history(data, **COUNT))
    assert len(warnings) == 1 and "leave a gap" in warnings[0]


def test_an_initial_state_may_be_one_that_no_event_leads_to():
    data = DATA.assign(state=np.where(DATA["id"] % 2, "frail", "0"))
    call = CALL | {"propensity": None, "estimand": "state", "initial": "state", "times": [0, 3]}
    fit = fp.estimate_history(data, **call, cause="frail")
    assert_allclose(
        fit.arms()["estimate"][:2],
        (data.groupby("id").first()["state"] == "frail").groupby(data.groupby("id")["arm"].first()).mean(),
    )
    assert "frail" in fit.transitions()["from"].tolist()
    for changed, cause, words in (
        (data, None, "initial needs cause="),
        (data.assign(state=3), 1, "a terminal state in 'state'"),
        (data.assign(state=data["state"].mask(data["id"] == 5)), 1, "'state' has 1"),
    ):
        with pytest.raises(fp.InputError, match=words):
            fp.estimate_history(changed, **call, cause=cause)
