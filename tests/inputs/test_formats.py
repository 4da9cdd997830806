"""What statistical formats declare is believed, and archives are opened within limits."""

import bz2
import datetime
import gzip
import io
import lzma
import sys
import zipfile

import numpy as np
import pandas as pd
import pyarrow as pa
import pyreadstat
import pytest
import rdata
import xlwt
from numpy.testing import assert_array_equal
from pyarrow import parquet

import fastpseudo as fp
from fastpseudo.core.limits import container_limits
from tests.support import SHARED, analyse, assert_same, cohort, needs_shared, python, quietly

DATA = cohort(150)[["time", "event", "arm", "x1", "x2"]]


def zipped(content, **more):
    with zipfile.ZipFile(out := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, part in ({"cohort.dat": content} | more).items():
            archive.writestr(name, part)
    return out.getvalue()


def old_excel(table, path):
    sheet = (book := xlwt.Workbook()).add_sheet("Data")
    for row, cells in enumerate([list(table), *table.astype(object).itertuples(index=False)]):
        for column, cell in enumerate(cells):
            sheet.write(row, column, None if pd.isna(cell) else cell)
    book.save(path)


def for_r(table):
    return (
        table.astype({name: object for name in table if table[name].dtype.kind == "O"})
        .where(table.notna(), None)
        .astype({name: dtype for name, dtype in table.dtypes.items() if dtype.kind != "O"})
    )


WRITERS = {
    "csv": lambda table, path: table.to_csv(path, index=False),
    "parquet": lambda table, path: table.to_parquet(path),
    "xlsx": lambda table, path: table.to_excel(path, index=False, engine="openpyxl"),
    "xls": old_excel,
    "dta": lambda table, path: pyreadstat.write_dta(table, str(path)),
    "sav": lambda table, path: pyreadstat.write_sav(table, str(path)),
    "zsav": lambda table, path: pyreadstat.write_sav(table, str(path), compress=True),
    "5.xpt": lambda table, path: pyreadstat.write_xport(table, str(path), file_format_version=5),
    "8.xpt": lambda table, path: pyreadstat.write_xport(table, str(path), file_format_version=8),
    "rds": lambda table, path: rdata.write_rds(path, for_r(table)),
    "rda": lambda table, path: rdata.write_rda(path, {"n": np.ones(2), "cohort": for_r(table)}, compression="xz"),
}
PACKS = {
    "plain": bytes,
    "gzip": gzip.compress,
    "bzip2": lambda b: bz2.compress(b, 3),
    "xz": lzma.compress,
    "zip": zipped,
}


@pytest.mark.parametrize("pack", PACKS)
@pytest.mark.parametrize("form", WRITERS)
def test_every_format_in_every_wrapping(tmp_path, form, pack):
    WRITERS[form](DATA, path := tmp_path / f"a.{form}")
    (tmp_path / "unnamed").write_bytes(PACKS[pack](path.read_bytes()))
    pd.testing.assert_frame_equal(fp.read(tmp_path / "unnamed"), DATA, check_dtype=False, rtol=1e-14)
    assert fp.read(tmp_path / "unnamed", columns=["x2", "time"], na_values={"time": [8]}).isna().sum().tolist() == [
        0,
        (DATA["time"] == 8).sum(),
    ]


@pytest.mark.parametrize("form", [form for form in WRITERS if form != "csv"])
def test_declared_text_stays_text(tmp_path, form):
    table = pd.DataFrame({"icd": ["250", "250.0", "007", "7"], "arm": ["A long name for an arm", "b", "b", "b"]})
    WRITERS[form](table, path := tmp_path / f"a.{form}")
    assert fp.read(path).to_dict() == table.to_dict()


@pytest.mark.parametrize("write", [pyreadstat.write_dta, pyreadstat.write_sav, pyreadstat.write_xport])
def test_dates_and_the_labels_of_columns(tmp_path, write):
    table = DATA.assign(seen=[datetime.date(2020, 2, 29)] * 149 + [None])
    write(table, str(tmp_path / "a"), column_labels={"x1": "Age at diagnosis"})
    found = fp.read(tmp_path / "a")
    assert found["seen"][0] == pd.Timestamp("2020-02-29") and found["seen"].isna().sum() == 1
    assert "Age at diagnosis, mean (SD)" in analyse("pseudo", found).table_one()["Characteristic"].tolist()


def test_stata_months_and_single_precision(tmp_path):
    table = pd.DataFrame({"month": pd.to_datetime(["1999-11-01"]), "time": np.float32([0.3])})
    table.to_stata(tmp_path / "a.dta", convert_dates={"month": "tm"}, write_index=False)
    found = fp.read(tmp_path / "a.dta")
    assert found["month"][0] == table["month"][0] and found["time"].dtype == np.float32


@pytest.mark.parametrize("write", [pyreadstat.write_dta, pyreadstat.write_sav])
def test_value_labels(tmp_path, write):
    table = DATA.assign(age=[999, 90, *range(148)], stage=DATA.index % 3 + 1)
    labels = {
        "age": {999: "Unknown", 90: "90 or older"},
        "event": {0: "Vivant", 1: "Mort"},
        "stage": {1: "Low", 2: "High", 3: "High"},
    }
    write(table, str(path := tmp_path / "a"), variable_value_labels=labels)
    with pytest.warns(fp.DiagnosticWarning, match=r"999 is labelled 'Unknown'.*na_values"):
        found = fp.read(path)
    assert found["age"].tolist() == table["age"].tolist() and found["stage"].cat.categories.tolist() == ["Low", "High"]
    for code in (0, "Vivant", [0]):
        assert_same(analyse("pseudo", found, censored=code), analyse("pseudo", DATA))
    for codes in (["Unknown"], {"age": 999}):
        assert quietly(lambda codes=codes: fp.read(path, na_values=codes))["age"].isna().sum() == 1


def test_the_gaps_that_spss_declares(tmp_path):
    pyreadstat.write_sav(pd.DataFrame({"age": [50.0, 999]}), str(tmp_path / "a.sav"), missing_ranges={"age": [999]})
    assert fp.read(tmp_path / "a.sav")["age"].isna().tolist() == [False, True]


def test_a_transport_file_in_a_code_page(tmp_path):
    WRITERS["5.xpt"](pd.DataFrame({"arm": ["Placebo", "M?dicament"]}), path := tmp_path / "a.xpt")
    path.write_bytes(path.read_bytes().replace(b"M?d", "Méd".encode("cp1252")))
    assert fp.read(path)["arm"][1] == fp.read(path, encoding="latin-1")["arm"][1] == "Médicament"


@needs_shared
def test_sas_data_sets():
    """No library writes these, so they come with the reference data."""
    files = SHARED / "cases" / "files"
    assert len(fp.read(files / "deleted_rows.sas7bdat")) == 32
    assert_array_equal(fp.read(files / "types.sas7bdat")["vdouble"], [3.14, 7, np.nan])


def test_what_r_declares():
    """Made by classes.R."""
    found = fp.read(__file__.replace("test_formats.py", "classes.RData"))
    assert found["arm"].cat.categories.tolist() == ["placebo", "médicament"] and found["sex"].tolist()[:2] == ["F", "M"]
    assert found.iloc[0][["seen", "at", "span"]].tolist() == [
        pd.Timestamp("2020-02-29"),
        pd.Timestamp("2020-01-01 12:00"),
        pd.Timedelta(days=14),
    ]
    assert found.iloc[2].isna().all() and found.attrs["labels"] == {"sex": "Sex at birth"}


def test_files_with_several_tables(tmp_path):
    (tmp_path / "a.zip").write_bytes(
        zipped("a,b\n1,2\n", **{"pilot.csv": "a,b\n3,4\n", "__MACOSX/._x.csv": "", "README.txt": "Hi"})
    )
    rdata.write_rda(tmp_path / "a.rda", {"all": DATA, "pilot": DATA[:1]})
    for name, rows in (("ALL", DATA), ("PILOT", DATA[:1])):
        pyreadstat.write_xport(rows, str(tmp_path / name), table_name=name, file_format_version=5)
    (tmp_path / "a.xpt").write_bytes((tmp_path / "ALL").read_bytes() + (tmp_path / "PILOT").read_bytes()[240:])
    for file, name in (("a.zip", "pilot.csv"), ("a.rda", "pilot"), ("a.xpt", "PILOT")):
        with pytest.raises(fp.InputError, match=f"several.*'{name}'. Choose one with sheet="):
            fp.read(tmp_path / file)
        assert len(fp.read(tmp_path / file, sheet=name)) == len(fp.read(tmp_path / file, sheet=1)) == 1
    assert len(fp.read(tmp_path / "a.xpt", sheet="ALL")) == 150


@pytest.mark.parametrize(
    ("start", "name"),
    [(b"%PDF-1.7", "PDF"), (b"**COMPRESSED** ", "CPORT"), (b'[{"a": 1}]', "JSON"), (b"\x28\xb5\x2f\xfd", "Zstandard")],
)
def test_a_format_that_is_not_read_is_named(tmp_path, start, name):
    (tmp_path / "a.csv").write_bytes(start + b"\n1,2\n")
    with pytest.raises(fp.InputError, match=f"{name}.*not read"):
        fp.read(tmp_path / "a.csv")


def test_parquet_keeps_long_identifiers_and_sorts_dictionaries(tmp_path):
    table = pa.table({"id": [10**17 + 1, None, 10**17 + 2], "arm": pa.array(["b", "a", "b"]).dictionary_encode()})
    parquet.write_table(table, tmp_path / "a")
    found = fp.read(tmp_path / "a")
    assert found["id"].nunique() == 2 and found["arm"].cat.categories.tolist() == ["a", "b"]


BOMB = """
import resource, sys, fastpseudo as fp
fp.read
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 2**30,) * 2)
resource.setrlimit(resource.RLIMIT_CPU, (60, 60))
try:
    fp.read(sys.argv[1])
except fp.InputError as error:
    print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="the caps need Linux")
@pytest.mark.parametrize("pack", ["gzip", "bzip2", "xz"])
def test_a_file_that_expands_too_far(tmp_path, pack):
    """Streams that follow each other are one file, here of 64 GB."""
    (tmp_path / "a").write_bytes(
        PACKS[pack](b"1,2\n" * 2**21) * 2**13 if pack != "gzip" else gzip.compress(bytes(2**23)) * 2**11
    )
    assert "expands from" in python(BOMB, tmp_path / "a")


@pytest.mark.parametrize(
    ("line", "file"), [("0::/a/b/c", "a/memory.max"), ("4:cpu,memory:/a/b/c", "memory/a/b/memory.limit_in_bytes")]
)
def test_a_containers_limit_at_any_level(tmp_path, line, file):
    for name, text in {
        "proc/self/cgroup": line,
        f"sys/fs/cgroup/{file}": "1000\n",
        "sys/fs/cgroup/a/b/c/memory.max": "max",
    }.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert container_limits(tmp_path) == [1000]
