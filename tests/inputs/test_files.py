"""One table, saved in every way that people save one."""

import bz2
import gzip
import lzma

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import fastpseudo as fp
from fastpseudo.cli.commands import main
from tests.support import cohort

_BASE = cohort(120, tied=False)
TABLE = pd.DataFrame(
    {
        "time": (_BASE["time"] + 0.01).round(2),
        "event": _BASE["event"],
        "arm": _BASE["arm"].map({0: "None", 1: "Médicament"}),
        "x1": _BASE["x1"].round(4).mask(_BASE.index % 30 == 7),
        "x2": _BASE["x2"].map({0: "no", 1: "yes; a, b"}),
    }
)
CSV = TABLE.to_csv(index=False, lineterminator="\n")
FLAGS = ["--time", "time", "--event", "event", "--treatment", "arm", "--propensity", "x1 + x2", "--missing", "drop"]


def text(content, encoding="utf-8", pack=bytes):
    return lambda path: path.write_bytes(pack(content.encode(encoding)))


def csv(**options):
    return lambda path: TABLE.to_csv(path, **({"index": False} | options))


def titled_sheet(path):
    with pd.ExcelWriter(path, engine="openpyxl") as book:
        pd.DataFrame().to_excel(book, sheet_name="Notes")
        TABLE.to_excel(book, sheet_name="Data", index=False, startrow=3, startcol=1)
        book.sheets["Data"]["B1"] = "Registry extract"


WAYS = {
    "mark.csv": text(CSV, "utf-8-sig"),
    "utf16.csv": text(CSV, "utf-16"),
    "utf16be.csv": text(CSV, "utf-16-be"),
    "utf16.txt": csv(sep="\t", encoding="utf-16"),
    "windows.csv": text(CSV, "cp1252"),
    "semicolons.csv": csv(sep=";", decimal=","),
    "european.csv": csv(sep=";", decimal=",", encoding="cp1252", na_rep="NA", lineterminator="\r\n"),
    "quoted commas.csv": csv(decimal=","),
    "tabs.tsv": csv(sep="\t"),
    "titles.csv": text("Registry extract\nExported on 1 May, 2020\n\n" + CSV),
    "filled titles.csv": text("Registry extract,,,,\n,,,,\n" + CSV),
    "empty rows.csv": text(CSV.replace("\n", "\n\n,,,,\n", 5) + "\n\n"),
    "padded.csv": text(TABLE.to_csv(index=False, sep="|").replace("|", "  |  ")),
    "crlf.csv": text(CSV.replace("\n", "\r\n")),
    "row numbers.csv": csv(index=True),
    "r row names.csv": csv(index=True, index_label=False),
    "all quoted.csv": csv(quoting=1),
    "na.csv": csv(na_rep="NA"),
    "dots.csv": csv(na_rep="."),
    "table.csv.gz": text(CSV, pack=gzip.compress),
    "table.csv.bz2": text(CSV, pack=bz2.compress),
    "table.csv.xz": text(CSV, "utf-16", lzma.compress),
    "table.xlsx": lambda path: TABLE.to_excel(path, index=False),
    "titled.xlsx": titled_sheet,
    "table.parquet": TABLE.to_parquet,
    "misnamed.csv": TABLE.to_parquet,
    "table.dta": lambda path: TABLE.to_stata(path, write_index=False, version=118),
    "old.dta": lambda path: TABLE.to_stata(path, write_index=False),
    "table.xpt": lambda path: pyreadstat.write_xport(TABLE, str(path), file_format_version=5),
}


@pytest.mark.parametrize("name", WAYS)
def test_every_way_gives_the_same_table_and_output(name, tmp_path, capsys):
    WAYS[name](tmp_path / name)
    table = fp.read(tmp_path / name).reset_index(drop=True)
    pd.testing.assert_frame_equal(table, TABLE, check_dtype=False, rtol=1e-14)
    text(CSV)(tmp_path / "plain.csv")
    outputs = []
    for file in ("plain.csv", name):
        assert main(["estimate", str(tmp_path / file), *FLAGS, "--times", "2", "5"]) == 0
        outputs.append(capsys.readouterr().out)
    assert outputs[0] == outputs[1] and "None: " in outputs[0] and "4 rows dropped" in outputs[0]


def written(tmp_path, content):
    path = tmp_path / "table.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


@pytest.mark.parametrize(
    ("content", "message", "option", "expected"),
    [
        ("a;b\n1,234;2\n5,678;3\n", r"'1,234'.*decimal=", {"decimal": ","}, [1.234, 5.678]),
        ("a;b\n1,234;2\n5,678;3\n", "--decimal", {"decimal": "."}, [1234, 5678]),
        ("a;b,c\n1;2,3\n4;5,6\n", "--sep", {"sep": ";"}, [1, 4]),
        ("a,2020\n1,2\n3,4\n", "--header-line", {"header_line": 1}, [1, 3]),
    ],
)
def test_a_doubt_names_the_option_that_settles_it(tmp_path, content, message, option, expected):
    with pytest.raises(fp.InputError, match=message):
        fp.read(written(tmp_path, content))
    assert fp.read(written(tmp_path, content), **option)["a"].tolist() == expected


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("a,b\n", "no rows"),
        ("1,2\n3,4\n", "No header"),
        ("a,b,c\n" + "1,2,3\n" * 600 + "4,5\n", "Line 602 has 2 fields"),
        ("a,b,c\n" + "1,2,3\n" * 600 + "4,5,6,7\n", "Line 602 has 4 fields"),
        (gzip.compress(CSV.encode())[:300], "cannot be read"),
        (b"PAR1 and no more", "cannot be read as Parquet"),
        (b"PK\x03\x04 and no more", "cannot be read as Excel"),
        (bytes(12) + b"\xc2\xea\x81\x60" + bytes(400), "cannot be read as SAS"),
    ],
    ids=range(9),
)
def test_a_damaged_file_is_refused(tmp_path, content, message):
    with pytest.raises(fp.InputError, match=message):
        fp.read(written(tmp_path, content))


def test_a_code_page_that_is_not_western_is_named(tmp_path):
    labels = ["Лучевая терапия", "Хирургическое лечение"] * 20
    path = written(tmp_path, pd.DataFrame({"arm": labels, "x": 1}).to_csv(index=False).encode("cp1251"))
    with pytest.warns(fp.DiagnosticWarning, match="cp1251.*--encoding"):
        assert fp.read(path)["arm"].tolist() == labels
    assert fp.read(path, encoding="cp1251")["arm"].tolist() == labels


def test_text_that_first_appears_late_in_a_file(tmp_path):
    path = written(tmp_path, ("x,arm\n" + "1.5,a\n" * 20_000 + "unknown,é\n").encode("cp1252"))
    assert fp.read(path).iloc[-1].tolist() == ["unknown", "é"]


def test_quoted_text_may_hold_line_breaks_and_quotes(tmp_path):
    table = pd.DataFrame({"x": [1, 2, 3], "note": ["one,\ntwo", 'a "b", c', "plain"], "y": [4, 5, 6]})
    assert fp.read(written(tmp_path, table.to_csv(index=False))).to_dict() == table.to_dict()


def test_every_digit_is_read(tmp_path):
    values = np.random.default_rng(0).normal(size=500)
    assert fp.read(written(tmp_path, "x,y\n" + "".join(f"{x!r},1\n" for x in values.tolist())))["x"].tolist() == list(
        values
    )


@pytest.mark.parametrize("name", ["crlf.csv", "table.xlsx", "table.parquet", "table.dta", "table.xpt"])
def test_some_columns(name, tmp_path):
    WAYS[name](tmp_path / name)
    assert list(fp.read(tmp_path / name, columns=["x1", "time"])) == ["x1", "time"]
    with pytest.raises(fp.InputError, match="Did you mean 'time'"):
        fp.read(tmp_path / name, columns=["tmie"])


def test_the_command_line_leaves_other_columns_unread(tmp_path):
    TABLE.assign(cost="1,234").to_csv(path := tmp_path / "wide.csv", index=False)
    with pytest.raises(fp.InputError, match="'cost'"):
        fp.read(path)
    assert main(["estimate", str(path), *FLAGS]) == 0


def test_a_workbook_with_two_tables(tmp_path):
    with pd.ExcelWriter(path := tmp_path / "book.xlsx") as book:
        TABLE.to_excel(book, sheet_name="All", index=False)
        TABLE[:9].to_excel(book, sheet_name="Pilot", index=False)
    with pytest.raises(fp.InputError, match=r"'All', 'Pilot'.*--sheet"):
        fp.read(path)
    assert len(fp.read(path, sheet="Pilot")) == len(fp.read(path, sheet=1)) == 9
    with pytest.raises(fp.InputError, match="sep would be ignored"):
        fp.read(path, sep=";")


def test_a_transport_file_with_two_data_sets(tmp_path):
    WAYS["table.xpt"](path := tmp_path / "two.xpt")
    path.write_bytes(path.read_bytes() + path.read_bytes()[240:])
    with pytest.raises(fp.InputError, match="several data sets"):
        fp.read(path)


def test_stata_value_labels_keep_their_order(tmp_path):
    arms = pd.Categorical(["placebo", "drug"], ["placebo", "drug"])
    pd.DataFrame({"arm": arms}).to_stata(tmp_path / "arms.dta", write_index=False)
    assert fp.read(tmp_path / "arms.dta")["arm"].cat.categories.tolist() == ["placebo", "drug"]


def test_points_in_a_workbook_whose_text_has_decimal_commas(tmp_path):
    table = pd.DataFrame({"age": ["64,2", "70,5", "58,0"], "income": ["35.190", "8.125", 950]})
    table.to_excel(path := tmp_path / "a.xlsx", index=False)
    with pytest.raises(fp.InputError, match=r"35\.190.*decimals or thousands"):
        fp.read(path)
    assert fp.read(path, decimal=",").to_dict("list") == {"age": [64.2, 70.5, 58.0], "income": [35190, 8125, 950]}
