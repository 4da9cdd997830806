"""The wider types of Arrow, polars and numpy give what the plain column gives."""

import unicodedata
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import fastpseudo as fp
from tests.support import ROLES, analyse, assert_same, cohort

DATA = (
    cohort(300)
    .sort_values("arm", ascending=False, ignore_index=True)
    .assign(arm=lambda d: d["arm"].map({0: "a", 1: "é"}))
)
PLAIN = analyse("pseudo", DATA, cluster="site")
IDS = [10**17 + site for site in DATA["site"].tolist()]
HALVES = DATA["arm"].tolist()[:150], DATA["arm"].tolist()[150:]
COLUMNS = {
    "dictionary": ("arm", pa.array(DATA["arm"]).dictionary_encode()),
    "dictionaries that differ": ("arm", pa.chunked_array([pa.array(half).dictionary_encode() for half in HALVES])),
    "dictionary in pandas": (
        "arm",
        pd.Series(pd.arrays.ArrowExtensionArray(pa.array(DATA["arm"]).dictionary_encode())),
    ),
    "two Unicode forms": (
        "arm",
        [unicodedata.normalize("NFD" if k % 2 else "NFC", arm) for k, arm in enumerate(DATA["arm"])],
    ),
    "bytes": ("arm", pa.array([arm.encode() for arm in DATA["arm"]])),
    "polars categories": ("arm", pl.Series(DATA["arm"].tolist(), dtype=pl.Categorical)),
    "decimals": ("time", pa.array([Decimal(int(t)) for t in DATA["time"]])),
    "polars decimals": ("time", pl.Series(DATA["time"].to_numpy()).cast(pl.Decimal(10, 2))),
    "half precision": ("time", DATA["time"].to_numpy(np.float16)),
    "other byte order": ("x1", DATA["x1"].to_numpy().astype(">f8")),
    "sparse": ("x2", DATA["x2"].astype("Sparse[int]")),
    "masked": ("x1", np.ma.masked_invalid(DATA["x1"].to_numpy())),
    "long decimals": ("site", [Decimal(value) for value in IDS]),
    "very long integers": ("site", [value * 10**6 for value in IDS]),
    "128 bits": ("site", pl.Series(IDS, dtype=pl.Int128)),
    "nullable": ("site", pa.array(IDS)),
}


@pytest.mark.parametrize(("name", "values"), COLUMNS.values(), ids=COLUMNS)
def test_as_the_plain_column(name, values):
    fit = analyse("pseudo", dict(DATA) | {name: values}, cluster="site")
    assert_same(fit, PLAIN)
    assert fit.arms()["arm"].tolist()[:2] == ["a", "é"]


@pytest.mark.parametrize(
    "values",
    [
        pa.array([None, *DATA["arm"][1:]]).dictionary_encode(),
        pa.array([None, *DATA["arm"][1:]]).dictionary_encode(null_encoding="encode"),
        pl.Series([None, *DATA["arm"][1:]], dtype=pl.Enum(["a", "é"])),
        np.ma.masked_array(DATA["arm"].to_numpy(str), DATA.index == 0),
    ],
)
def test_nulls_are_missing(values):
    assert_same(analyse("pseudo", dict(DATA) | {"arm": values}, missing="drop"), analyse("pseudo", DATA[1:]))


def test_an_arrow_table_keeps_a_declared_order_and_may_repeat_other_names():
    table = pa.Table.from_pandas(DATA.astype({"arm": pd.CategoricalDtype(["é", "a"])}))
    table = table.append_column("c", table["c"])
    assert analyse("pseudo", table).arms()["arm"].tolist()[:2] == ["é", "a"]
    with pytest.raises(fp.InputError, match="2 columns are called 'c'"):
        analyse("pseudo", table, ["c"])


@pytest.mark.parametrize(
    "values",
    [
        pa.array([[1]] * 300),
        pa.array([{"a": 1}] * 300),
        pl.Series([[1]] * 300),
        pl.Series([{"a": 1}] * 300),
        pl.Series([None] * 300),
    ],
)
def test_no_other_librarys_error_gets_through(values):
    with pytest.raises(fp.InputError, match="'x1'"):
        analyse("pseudo", dict(DATA) | {"x1": values})


def test_identifiers_that_floats_have_spoilt():
    with pytest.warns(fp.DiagnosticWarning, match="too long for its floats"):
        analyse("pseudo", DATA.assign(site=np.array(IDS, float)), cluster="site")


def test_names_in_the_other_unicode_form():
    data = DATA.rename(columns={"x1": unicodedata.normalize("NFD", "âge")})
    for covariates in (["âge", "x2"], "scale(âge) + x2"):
        assert_same(analyse("pseudo", data, covariates, cluster="site"), PLAIN)


def test_times_that_were_once_in_single_precision():
    data = DATA.assign(time=(DATA["time"] / 10).astype(np.float32).astype(float))
    assert_same(
        analyse("pseudo", data, estimand="survival", times=0.3), analyse("pseudo", DATA, estimand="survival", times=3)
    )


@pytest.mark.parametrize("library", [pa.table, pl.DataFrame, dict])
def test_scores_go_by_name_in_any_table(library):
    scores = PLAIN.scores
    named = library({name: scores[name].to_numpy() for name in ("é", "a")})
    assert_same(analyse("pseudo", DATA, propensity=named), analyse("pseudo", DATA, propensity=scores.to_numpy()))


def test_what_a_fit_gives_out_is_taken_back_after_dropped_rows():
    data, options = DATA.assign(time=DATA["time"].mask(DATA.index % 9 == 0)), {"missing": "drop", "landmark": 1}
    scores = analyse("pseudo", data, **options).scores
    expected = analyse("pseudo", data.loc[scores.index], propensity=scores, landmark=1)
    for given in (scores, scores[::-1], scores.to_numpy()):
        assert_same(analyse("pseudo", data, propensity=given, **options), expected)
    trial = analyse("trial", data, **options)
    assert_same(analyse("trial", data, None, predictions=trial.predictions, **options), trial)
    with pytest.raises(fp.InputError, match="'propensity' has 1"):
        fp.estimate(DATA, **ROLES, propensity=np.ma.masked_array(np.full(300, 0.5), DATA.index == 0))


def test_an_end_of_follow_up_in_single_precision():
    fit = analyse("pseudo", DATA.assign(time=(DATA["time"] / 10).astype(np.float32)), times=0.3)
    assert fit.logrank(until=0.3).equals(analyse("pseudo", DATA).logrank(until=3))
