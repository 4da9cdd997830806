"""The library as a guest in another program."""

import csv
import gc
import os
import sys
import warnings
import weakref
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import matplotlib
import numpy as np
import pandas as pd
import pytest
import rdata
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder
from sksurv.linear_model import CoxPHSurvivalAnalysis

import fastpseudo as fp
from tests.support import ROLES, assert_same, cohort, python

DATA = cohort(400)
CALL = ROLES | {"times": 3}


def test_the_callers_names_win_and_are_bound_at_the_fit():
    from math import log  # noqa: F401

    cuts, center = [-0.5, 0.5], 0.3

    def scale(x):
        return np.minimum(x, cuts[1])

    fit = fp.estimate(DATA, **CALL, propensity="scale(x1) + I(x1 > center) + C(np.digitize(x1, cuts)) + log(c)")
    plain = DATA.assign(a=scale(DATA["x1"]), b=DATA["x1"] > center, d=np.digitize(DATA["x1"], cuts))
    right = fp.estimate(plain, **CALL, propensity="a + b + C(d) + np.log(c)")
    cuts[:] = [1.0, 2.0]
    assert_same(fit, right)
    assert_same(fit.bootstrap(4, 0), right.bootstrap(4, 0), 1e-6)


def test_a_deleted_table_is_freed_and_the_callers_locals_stay():
    data = cohort()
    alive = weakref.ref(data)
    fp.estimate(data, **CALL, propensity="I(x1**2)")
    del data
    gc.collect()
    assert alive() is None
    own = locals()
    fp.estimate(DATA, **CALL, propensity="I(x1**2)")
    assert "alive" in own


def test_a_subclass_keeps_its_categories():
    class Column(pd.Series):
        _constructor = property(lambda self: Column)

    class Table(pd.DataFrame):
        _constructor, _constructor_sliced = property(lambda self: Table), Column

    data = DATA.assign(arm=pd.Categorical(DATA["arm"], [1, 0]))
    assert_same(fp.estimate(Table(data), **CALL), fp.estimate(data, **CALL))


def test_a_learner_may_select_columns_by_name_and_take_weights_through_a_search():
    data = DATA.assign(kind=DATA["x2"].map({0: "a", 1: "b"}))

    def by_name(model):
        return make_pipeline(
            make_column_transformer(("passthrough", ["x1"]), (OneHotEncoder(drop="first"), ["kind"])), model
        )

    def robust(learner):
        return fp.estimate(
            data,
            **CALL,
            method="doubly-robust",
            sample_weight="c",
            propensity=fp.Propensity("x1 + kind", learner=learner),
        )

    for learner in (by_name(LogisticRegression()), GridSearchCV(LogisticRegression(), {"C": [1]}, cv=2)):
        assert_same(robust(learner), robust(LogisticRegression()), 1e-6)
    trials = (
        fp.estimate_trial(data, **CALL, covariates="x1 + kind", learner=own)
        for own in (by_name(CoxPHSurvivalAnalysis()), CoxPHSurvivalAnalysis())
    )
    assert_same(*trials, 1e-6)


def public_calls(folder):
    """Each takes a number, so that threads write to different files."""
    from matplotlib.figure import Figure

    fit, call = fp.estimate(DATA, **ROLES, propensity="x1 * x2", times=[2, 4]), CALL | {"propensity": "x1 + x2"}
    rdata.write_rds(folder / "a.rds", DATA)
    for name in ("a.csv", "a.csv.gz", "a.zip"):
        DATA.to_csv(folder / name)
    DATA.to_excel(folder / "a.xlsx")
    DATA.to_parquet(folder / "a.parquet")
    DATA.to_stata(folder / "a.dta")
    tables = [
        name
        for name in dir(fit)
        if not name.startswith(("_", "plot"))
        and name
        not in (
            "predictions",
            "censoring",
            "adherence",
            "period_weights",
            "modification",
            "value",
            "transitions",
            "weights",
            "scores",
            "influence",
            "bootstrap",
        )
    ]
    plots = [name for name in dir(fit) if name.startswith("plot") and name not in ("plot_adherence", "plot_states")]
    return {
        "estimate": lambda k: fp.estimate(
            DATA.assign(x1=DATA["x1"].mask(DATA.index < 9)), **call, missing=fp.Imputation(2)
        ),
        "trial": lambda k: fp.estimate_trial(DATA, **CALL, covariates="x1", learner="cox"),
        "others": lambda k: (
            fp.regress(DATA, time="time", event="event", covariates="x1", times=3),
            fp.pseudo([1, 2], [1, 0], 1),
            fp.pool([fit, fit]),
        ),
        "analyses": lambda k: str(fp.analyses(DATA, vary={"a": {}, "b": {"weights": "ipw"}}, **call)),
        "over time": lambda k: [
            fp.report(entry(design.sample(0), **design.options, times=3), folder / f"{k}.html")
            for entry, design in (
                (fp.estimate, fp.simulate.LateStart(300, grace=2)),
                (fp.emulate, fp.simulate.Visits(300)),
                (fp.estimate_history, fp.simulate.Admissions(300)),
            )
        ],
        "benefit": lambda k: (str(fit.modification("x1")), fit.value({"all": DATA["arm"].iloc[::-1].to_numpy()})),
        "subgroups": lambda k: str(fp.subgroups(DATA, by="x2", **call)),
        "members": lambda k: [getattr(fit, name)() for name in tables] + [fit.bootstrap(2), fit.weights, str(fit)],
        "plots": lambda k: [getattr(fit, name)(Figure().subplots(), save=folder / f"{k}.svg") for name in plots],
        "report": lambda k: fp.report(fit, folder / f"{k}.{['html', 'docx'][k % 2]}"),
        "read": lambda k: [fp.read(path) for path in folder.glob("a.*")],
        "simulate": lambda k: fp.simulate.study(fp.simulate.Cao(200), {"a": {}}, 2, times=2),
    }


def test_no_call_changes_a_global_setting_even_in_threads(tmp_path):
    def state():
        handles = [os.path.realpath(own) for own in Path("/proc/self/fd").glob("*")]
        settings = dict(dict.items(matplotlib.rcParams)), list(warnings.filters), np.geterr(), gc.isenabled()
        return *settings, dict(os.environ), csv.field_size_limit(), [own for own in handles if str(tmp_path) in own]

    for name, call in public_calls(tmp_path).items():
        call(0), call(1)  # Importing a library may add a filter of its own.
        before = state()
        with ThreadPoolExecutor(3) as pool:
            list(pool.map(call, range(3)))
        assert state() == before, name


@pytest.mark.parametrize(
    "setting", [{"text.parse_math": False}, {"text.usetex": True}, {"font.size": 30, "axes.grid": True}]
)
def test_a_report_ignores_the_callers_settings(tmp_path, setting):
    fit = fp.estimate(DATA.assign(arm=DATA["arm"].map({0: "$5", 1: "$9"})), **CALL)
    plain = fp.report(fit, tmp_path / "a.html").read_bytes()
    with matplotlib.rc_context(setting):
        assert fp.report(fit, tmp_path / "a.html").read_bytes() == plain


def test_a_figure_that_fails_leaves_the_earlier_file(tmp_path, monkeypatch):
    (path := tmp_path / "a.png").write_bytes(b"earlier")
    monkeypatch.setattr(Path, "replace", lambda *_: open(tmp_path))  # noqa: SIM115
    with pytest.raises(OSError):
        fp.estimate(DATA, **ROLES).plot(matplotlib.figure.Figure().subplots(), save=path)
    assert path.read_bytes() == b"earlier" and list(tmp_path.iterdir()) == [path]


def test_a_stray_cell_far_from_the_table(tmp_path):
    with pd.ExcelWriter(path := tmp_path / "a.xlsx", engine="openpyxl") as writer:
        for name in ("stray", "clean"):
            DATA.to_excel(writer, sheet_name=name, index=False)
        writer.book["stray"]["CA900000"] = "x"
    with pytest.raises(fp.InputError, match="CA900000"):
        fp.read(path, sheet="stray")
    assert len(fp.read(path, sheet="clean")) == 400


def test_a_very_long_field(tmp_path):
    DATA.assign(note=['a, "b"' * 40_000] + ["y"] * 399).to_csv(tmp_path / "a.csv", index=False)
    assert fp.read(tmp_path / "a.csv")["note"][0] == 'a, "b"' * 40_000


@pytest.mark.skipif(sys.platform != "linux", reason="counts threads in /proc")
@pytest.mark.parametrize("name", ["a.csv", "a.parquet"])
def test_readers_keep_to_the_limit_on_threads(tmp_path, name):
    data = pd.concat([DATA] * 300, ignore_index=True)
    data.to_csv(tmp_path / name) if name == "a.csv" else data.to_parquet(tmp_path / name, row_group_size=10_000)
    code = """
import os, sys, fastpseudo as fp, pyarrow
pyarrow.set_cpu_count(16)
read, before = fp.read, len(os.listdir("/proc/self/task"))
with fp.threads(2):
    read(sys.argv[1])
print(len(os.listdir("/proc/self/task")) - before)
"""
    assert int(python(code, tmp_path / name)) <= 4
