"""Every kind of source gives the same tables, and every bad input its error."""

import os
import signal
import tempfile
import threading
import warnings
from functools import partial

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import fastpseudo as fp
from fastpseudo.records.database import database
from tests.records.support import KINDS, frames, people, timeline

TABLES = frames(people(0), dated=True)


def built(tables, **options):
    line = timeline(tables, gap=1, stockpile=True, **options)
    return line.patients("treatment"), line.periods("stroke", days=3)


@pytest.fixture(scope="module")
def expected():
    return built(TABLES)


def assert_same(tables, expected, without=()):
    for table, other in zip(tables, expected, strict=True):
        pd.testing.assert_frame_equal(
            table.drop(columns=list(without)), other.drop(columns=list(without)), check_exact=True
        )


def saved(table, path, **options):
    {".parquet": table.to_parquet, ".xlsx": table.to_excel}.get(path.suffix, table.to_csv)(path, index=False, **options)
    return path


def in_folder(table, path, suffix):
    path.mkdir()
    (path / "_SUCCESS").touch()
    saved(table[::2], path / f"a{suffix}"), saved(table[1::2].iloc[:, ::-1], path / f"b{suffix}")
    return path


def dates_as(table, convert):
    return table.assign(day=convert(table["day"].dt))


FORMS = {
    "pandas": lambda table, _: table,
    "polars": lambda table, _: pl.from_pandas(table),
    "Arrow": lambda table, _: pa.Table.from_pandas(table, preserve_index=False),
    "relation": lambda table, _: duckdb.from_df(table),
    "CSV": lambda table, path: saved(table, path.with_suffix(".csv")),
    "gzip": lambda table, path: saved(table, path.with_suffix(".gz")),
    "Parquet": lambda table, path: saved(table, path.with_name(f"it's [{path.name}]*.parquet")),
}
FORMS_OF_RECORDS = {
    "Excel": lambda table, path: saved(table, path.with_suffix(".xlsx")),
    "European CSV": lambda table, path: saved(
        table, path.with_suffix(".csv"), sep=";", decimal=",", date_format="%d.%m.%Y"
    ),
    "folder of Parquet": lambda table, path: in_folder(table, path, ".parquet"),
    "folder of CSV": lambda table, path: in_folder(table, path, ".csv"),
    "packed dates": lambda table, _: dates_as(table, lambda day: day.strftime("%Y%m%d").astype(int)),
    "late hours": lambda table, _: table.assign(day=table["day"] + pd.Timedelta(hours=23)),
    "a zone": lambda table, path: saved(
        dates_as(table, lambda day: day.tz_localize("Asia/Tokyo")), path.with_suffix(".parquet")
    ),
    "identifiers as text": lambda table, _: table.assign(id=table["id"].map(" {:04}".format)),
    "identifiers as floats": lambda table, path: saved(table.astype({"id": float}), path.with_suffix(".parquet")),
    "categories": lambda table, _: table.astype({"code": "category"}),
}


@pytest.mark.parametrize("form", [*FORMS, *FORMS_OF_RECORDS])
def test_every_source_gives_the_same_tables_in_any_order(form, tmp_path, expected, monkeypatch):
    make, shuffled = (FORMS | FORMS_OF_RECORDS)[form], {n: t.sample(frac=1, random_state=1) for n, t in TABLES.items()}
    tables = shuffled | {name: make(shuffled[name], tmp_path / name) for name in (TABLES if form in FORMS else KINDS)}
    assert_same(built(tables), expected)
    if "CSV" in form:
        monkeypatch.setattr("fastpseudo.records.sources.LARGE_TEXT", 0)
        monkeypatch.setattr("fastpseudo.records.sources.read_chosen", None)
        with fp.threads(1):
            assert_same(built(tables), expected)


def test_codes_and_identifiers_keep_their_zeros_in_a_file(tmp_path):
    (tmp_path / "patients.csv").write_text("id,start,end\n07,0,9\n7,0,9\n")
    (tmp_path / "records.csv").write_text("id,day,code\n07,0,0250\n7,0,250\n7,0,250.0\n")
    line = fp.Timeline(tmp_path / "patients.csv", id="id", start="start", end="end")
    table = line.codes("codes", fp.Records(tmp_path / "records.csv", date="day", code="code"), least=1).patients()
    assert table[["id", "codes"]].to_numpy().tolist() == [["07", ["0250"]], ["7", ["250", "250.0"]]]


def test_names_and_codes_are_never_sql(tmp_path):
    odd = "'\"); DROP TABLE t0; -- %_\\"
    records = pd.DataFrame({odd: [1, 2], odd + "day": 0, odd + "code": [odd, "x"]})
    patients = pd.DataFrame({odd: [1, 2], "start": 0, "end": 9})
    for source in (records, saved(records, tmp_path / "a.parquet"), duckdb.from_df(records)):
        chosen = fp.Records(source, date=odd + "day", code=odd + "code").matching(odd[:-1] + "*")
        table = fp.Timeline(patients, id=odd, start="start", end="end").had(odd + "!", chosen).patients()
        assert table[odd + "!"].tolist() == [True, False]


def changed(kind, column, value, rows=3):
    table = TABLES[kind].astype({column: object}) if isinstance(value, str) else TABLES[kind].copy()
    table.loc[table.index[:rows], column] = value
    return TABLES | {kind: table}


@pytest.mark.parametrize(
    ("tables", "words"),
    [
        (changed("patients", "id", 5), "more than one row for 1 patient"),
        (changed("patients", "end", pd.Timestamp("2019-01-01")), "'end' is before 'start' for 3 patients"),
        (changed("patients", "start", pd.NaT), "missing for 3 patients"),
        (changed("diagnoses", "day", pd.NaT), "missing in 3 records"),
        (changed("diagnoses", "day", " "), "missing in 3 records"),
        (changed("diagnoses", "day", "soon"), "should hold dates"),
        (changed("diagnoses", "day", pd.Timestamp("1700-01-01")), "in 3 rows, which looks like a placeholder"),
        (changed("diagnoses", "day", "03/04/2020", 10_000), "could be swapped"),
        (changed("diagnoses", "code", "I6.3", 10_000), r"matches 'E1\*'. The nearest there: 'I6.3'"),
        (changed("diagnoses", "id", "x", 10_000), "No identifier in column 'id'"),
        (changed("dispensings", "number", np.nan, 1), "supply is missing in 1 dispensing of"),
        (changed("dispensings", "number", -30, 1), "supply is negative in 1 dispensing"),
        (changed("dispensings", "number", "a month", 1), "no number, such as 'a month'"),
        (changed("labs", "number", "<5", 10_000), "holds text, such as '<5'"),
        (TABLES | {"labs": TABLES["labs"].assign(day=3)}, "day numbers in every table"),
        (TABLES | {"labs": TABLES["labs"][:0]}, "no rows"),
        (TABLES | {"labs": TABLES["labs"].assign(id=lambda d: np.where(d.index % 2, "07", "7"))}, "one number"),
        (TABLES | {"labs": TABLES["labs"].rename(columns={"day": "days"})}, "Did you mean 'days'"),
        (TABLES | {"labs": "nowhere.csv"}, "There is no file"),
        (TABLES | {"patients": TABLES["patients"].assign(visits=1)}, "which the timeline makes too"),
    ],
)
def test_bad_tables(tables, words):
    with pytest.raises(fp.InputError, match=words):
        timeline(tables).patients()


RECORDS = fp.Records("unread.csv", date="day")
LINE = fp.Timeline("unread.csv", id="id", start="start", end="end")


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: RECORDS.matching("A"), "code="),
        (lambda: fp.Records("a", date="a", code="b").matching([]), "one or more"),
        (lambda: fp.Records("a", date="a", supply="b", until="c"), "only one"),
        (lambda: LINE.treatment({"A": RECORDS}), "supply= or until="),
        (lambda: LINE.latest("a", RECORDS), "value="),
        (lambda: LINE.had("a", "a.csv"), "needs fp.Records"),
        (lambda: LINE.had("a", RECORDS, within=-1), "within must be"),
        (lambda: LINE.outcome("a", RECORDS).had("a_days", RECORDS), "already makes"),
        (lambda: LINE.new_users(washout=1), "needs the treatments"),
        (lambda: LINE.patients("treatment"), "needs the treatments"),
        (lambda: LINE.outcome("a"), "death="),
        (lambda: LINE.outcome("stroke", RECORDS).periods("strok"), "Did you mean"),
        (lambda: timeline(TABLES, washout=1, origin="start"), "both say when time 0 is"),
        (lambda: timeline(TABLES, washout=500).patients(), "No patient is left"),
        (lambda: timeline(TABLES, closed=40).patients(), "day numbers in every table"),
    ],
)
def test_bad_definitions(call, words):
    with pytest.raises(fp.InputError, match=words):
        call()


def test_unknown_patients_and_empty_supplies_are_noted():
    line = timeline(changed("diagnoses", "id", 999), washout=0)
    fit = fp.estimate(line.patients(), time="stroke_days", event="stroke", treatment="treatment", times=3)
    for text in (repr(line), " ".join(str(fit).split())):
        assert "3 records" in text and "supply of 0 counted as one day" in text


def test_a_stray_end_is_not_silently_taken_for_the_close_of_the_data():
    tables = changed("patients", "end", pd.Timestamp("2020-09-01"), 1)
    with pytest.warns(fp.DiagnosticWarning, match="end on 2020-09-01.* others by 2020-04-19"):
        timeline(tables).flow()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        timeline(TABLES).flow(), timeline(tables, closed="2020-04-19").flow()


def test_the_database_keeps_within_our_limits_and_leaves_nothing(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    monkeypatch.setattr("fastpseudo.records.database.available_memory", lambda: 2**28)
    names = ["threads", "memory_limit", "autoinstall_known_extensions", "autoload_known_extensions"]
    with fp.threads(1), database() as opened:
        query = "SELECT " + ", ".join(f"current_setting('{name}')" for name in names)
        assert opened.run(query, "").fetchone() == (1, "128.0 MiB", False, False)
        opened.write("SELECT 1", "")
        assert any(tmp_path.iterdir())
    assert not any(tmp_path.iterdir())


def test_ctrl_c_stops_a_query(tmp_path, monkeypatch, request):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    # A job in the background starts with Ctrl-C ignored.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(partial(signal.signal, signal.SIGINT, before))
    with pytest.raises(KeyboardInterrupt), database() as opened:
        threading.Timer(0.3, os.kill, (os.getpid(), signal.SIGINT)).start()
        opened.fetch("SELECT sum(hash(range) % 7) FROM range(20_000_000_000)", "")
    assert not any(tmp_path.iterdir())
