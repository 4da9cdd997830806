"""``frequency``, ``exclude``, the controls' population, and what is decided on the whole table."""

import numpy as np
import pandas as pd
import pytest

import fastpseudo as fp
from tests.support import ROLES, analyse, assert_same, cohort, every_model

DATA = cohort(300).assign(count=lambda d: d["site"] % 4)
REPEATED = DATA.loc[DATA.index.repeat(DATA["count"])]


@every_model
def test_a_frequency_is_the_rows_repeated(entry):
    assert_same(analyse(entry, DATA, frequency="count"), analyse(entry, REPEATED))


def test_so_are_its_members():
    scores = pd.Series(np.linspace(0.3, 0.7, 300))
    one = analyse("pseudo", DATA, frequency="count", propensity=scores, landmark=1)
    two = analyse("pseudo", REPEATED, propensity=scores[REPEATED.index].to_numpy(), landmark=1)
    for member in ("flow", "follow_up", "hazard_ratios", "quantiles"):
        pd.testing.assert_frame_equal(getattr(one, member)(), getattr(two, member)())
    pd.testing.assert_series_equal(one.weights, two.weights)
    pd.testing.assert_frame_equal(one.table_one(DATA[["c"]]), two.table_one(REPEATED[["c"]]))
    assert_same(one.bootstrap(4, 0), two.bootstrap(4, 0))
    groups = (
        fp.subgroups(data, by="x2", **ROLES, times=3, **own)
        for data, own in ((DATA, {"frequency": "count"}), (REPEATED, {}))
    )
    pd.testing.assert_frame_equal(*(own.contrasts() for own in groups))


@pytest.mark.parametrize("count", [1.5, -1, np.nan])
def test_a_frequency_is_a_whole_count(count):
    with pytest.raises(fp.InputError, match="frequency is a"):
        analyse("pseudo", DATA.assign(count=DATA["count"].mask(DATA.index == 3, count)), frequency="count")


@every_model
def test_exclusions_come_before_all_else(entry):
    data = DATA.assign(
        young=DATA["x1"] < -1, x2=DATA["x2"].mask(DATA["x1"] < -1), time=DATA["time"].mask(DATA["site"] == 0, -5)
    )
    fit = analyse(entry, data, exclude={"too young": "young", "at site 0": data["site"] == 0})
    assert_same(fit, analyse(entry, DATA.query("x1 >= -1 and site > 0")))
    if entry != "regress":
        counts = [0, data["young"].sum(), (~data["young"] & (data["site"] == 0)).sum()]
        assert fit.flow()[["step", "excluded"]].to_numpy().T.tolist() == [
            ["in the table", "too young", "at site 0"],
            counts,
        ]


@pytest.mark.parametrize(
    ("exclude", "words"),
    [
        ({"a": "site"}, "True or False"),
        (["site"], "must be a dict"),
        ({"a": "sight"}, "Did you mean"),
        ({"a": [True] * 300}, "No row is left"),
        ({"a": [None] + [False] * 299}, "missing in 1 row"),
    ],
)
def test_bad_exclusions(exclude, words):
    with pytest.raises(fp.InputError, match=words):
        analyse("pseudo", DATA, exclude=exclude)


@pytest.mark.parametrize("entry", ["pseudo", "doubly-robust"])
def test_the_controls_are_the_other_arm(entry):
    assert_same(analyse(entry, DATA, weights="ATC", focal=1), analyse(entry, DATA, weights="ATT", focal=0))
    with pytest.raises(fp.InputError, match="two arms"):
        analyse(entry, cohort(arms=3), weights="ATC", focal=1)


def test_rows_that_end_before_a_landmark_are_no_gaps():
    data = DATA.assign(arm=DATA["arm"].where(DATA["time"] > 1))
    assert analyse("pseudo", data, landmark=1, missing="drop").flow()["excluded"].tolist() == [
        0,
        (DATA["time"] <= 1).sum(),
    ]


@pytest.mark.parametrize("missing", ["raise", "drop"])
def test_a_time_that_only_the_dead_have(missing):
    with pytest.raises(fp.InputError, match="end of follow-up") as error:
        analyse("pseudo", DATA.assign(time=DATA["time"].where(DATA["event"] > 0)), missing=missing)
    assert "drop" not in str(error.value)


def test_a_landmark_may_leave_nobody_censored():
    data = DATA.assign(event=np.where(DATA["time"] > 2, "Dead", "Alive"))
    assert_same(
        analyse("pseudo", data, censored="Alive", landmark=2), analyse("pseudo", DATA.assign(event=1), landmark=2)
    )


def test_a_subgroup_may_lack_a_cause_a_censoring_or_a_covariate():
    data = cohort(600, causes=2)
    data = data.assign(
        event=data["event"].mask(data["x2"] == 1, 2).map({0: "Alive", 1: "Cancer", 2: "Other"}),
        c=data["c"].where(data["x2"] == 0),
    )
    call = ROLES | {"censored": "Alive", "estimand": "cif", "cause": "Cancer", "propensity": "x1 + c", "times": 3}
    for missing in ("indicator", fp.Imputation(2)):
        groups = fp.subgroups(data, by="x2", **call, missing=missing)
        assert not groups.failures and not groups.fits["x2", 1].arms()["estimate"].any()
    assert groups.fits["x2", 0].flow()["excluded"].tolist() == [0, data["x2"].sum()]
