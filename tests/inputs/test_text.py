"""Delimited text: what comes late in a file, comments, code pages, and properties over generated files.

For a long search, set FASTPSEUDO_FUZZ to the number of examples.
"""

import os
from unittest.mock import patch

import pandas as pd
import pytest
from hypothesis import HealthCheck, example, given, settings
from hypothesis import strategies as st

import fastpseudo as fp
from fastpseudo.files import records
from tests.inputs.test_formats import WRITERS
from tests.support import quietly, said

LONG = int(os.environ.get("FASTPSEUDO_FUZZ", 0))
SEARCH = settings(derandomize=not LONG, database=None, deadline=None, suppress_health_check=list(HealthCheck))


@pytest.fixture(params=["pyarrow", "pandas"])
def read(request, tmp_path, monkeypatch):
    if request.param == "pandas":
        monkeypatch.setattr(records, "_by_arrow", lambda *_: None)

    def call(content, **options):
        (tmp_path / "a.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
        return fp.read(tmp_path / "a.csv", **options)

    return call


@pytest.mark.parametrize("columns", [None, ["days"]])
def test_a_late_decimal_comma(read, columns):
    points, commas = ("days;dose\n" + f"1{mark}500;2\n90;2\n" * 400 for mark in ".,")
    assert (
        read(points + "90;0.5\n", columns=columns)["days"][0]
        == read(commas + "90;0,5\n", columns=columns)["days"][0]
        == 1.5
    )
    with pytest.raises(fp.InputError, match="decimals or thousands"):
        read(points + "90;0,5\n", columns=columns)


@pytest.mark.parametrize("digits", [18, 25])
def test_late_long_identifiers(read, digits):
    ids = read("id,x\n" + "1,1\n" * 600 + f",1\n{10 ** (digits - 1)},1\n{10 ** (digits - 1) + 1},1\n")["id"]
    assert ids.nunique() == 3 and ids.isna().sum() == 1


@pytest.mark.parametrize(
    ("content", "names"),
    [
        ("# Exported today, by us\n#\nid,arm\n1,a\n# A remark\n2,a\n", ["id", "arm"]),
        ("#Patient,Arm\n#NUMBER,STRING\nid,arm\n1,a\n2,a\n", ["id", "arm"]),
        ("# A title\n#id,arm\n1,a\n2,a\n", ["#id", "arm"]),
        ("id,arm\n#1,a\n#2,a\n", ["id", "arm"]),
    ],
)
def test_comment_lines(read, content, names):
    table = quietly(lambda: read(content))
    assert list(table) == names and table["arm"].tolist() == ["a", "a"]


def test_a_row_that_may_be_a_comment(read):
    with pytest.warns(fp.DiagnosticWarning, match="start with #"):
        assert len(read("id,x\n1,1\n#2,1\n3,1\n", columns=["x"])) == 3


@pytest.mark.parametrize(
    ("page", "label"),
    [("cp1250", "Plzeň"), ("cp1254", "Muğla"), ("cp1252", "Genève"), ("cp932", "女"), ("cp1253", "Θεραπεία")],
)
def test_a_doubtful_code_page_shows_its_guess(read, page, label):
    content = ("x,town\n" + f"1,{label}\n" * 30).encode(page)
    table, (message,) = said(lambda: read(content))
    assert "encoding=" in message and repr(table["town"][0]) in message
    assert quietly(lambda: read(content, encoding=page))["town"][0] == label


def test_codes_for_missing(read):
    table = read("size;stage\n1,5;9\nBlank(s);I\n999,0;II\n9;9\n", na_values={"size": ["Blank(s)", 999], "stage": 9})
    assert table.isna().to_numpy().tolist() == [[False, True], [True, False], [True, False], [False, True]]
    assert table["size"][0] == 1.5
    with pytest.raises(fp.InputError, match="Did you mean 'size'"):
        read("size,b\n1,2\n", na_values={"sizes": [9]})


WORDS = st.text("abcé 女,;\"'", min_size=1, max_size=6).map(lambda word: f"x{word}x")
CELLS = [
    st.integers(-(10**9), 10**9),
    st.none() | st.integers(-(10**7), 10**7).map(lambda k: k / 64 + 1 / 128),
    st.none() | WORDS,
]


@st.composite
def tables(draw):
    count = draw(st.integers(1, 8))
    kinds = draw(st.lists(st.sampled_from(CELLS), min_size=1, max_size=4))
    columns = {
        f"v{k}": [draw(kind.filter(bool)), *draw(st.lists(kind, min_size=count, max_size=count))]
        for k, kind in enumerate(kinds)
    }
    return pd.DataFrame({"id": range(count + 1)} | columns)


@pytest.mark.parametrize("form", WRITERS)
@settings(SEARCH, max_examples=LONG // 100 or 15)
@given(table=tables())
def test_a_table_comes_back_from_every_format(tmp_path, form, table):
    WRITERS[form](table, path := tmp_path / f"a.{form}")
    found = fp.read(path)
    assert found.isna().equals(table.isna()) and all(
        found[c].dropna().tolist() == table[c].dropna().tolist() for c in table
    )


PIECES = [
    *',,,;;\t|\n\n\n\r"# .-+e',
    "\r\n",
    "a",
    "b",
    "1",
    "2.5",
    "1,5",
    "1.234",
    "NA",
    "0x1",
    "inf",
    "true",
    "é",
    "\0",
    "9" * 20,
    "2020-01-01",
]
ROWS = st.lists(st.lists(st.sampled_from(PIECES[11:]), max_size=2).map("".join), min_size=3, max_size=3).map(",".join)
TEXTS = st.lists(st.sampled_from(PIECES), max_size=40).map("".join) | st.lists(ROWS, max_size=5).map("\n".join)


@settings(SEARCH, max_examples=LONG or 300)
@example(head="", body=',","\n,","', tail=b"")
@example(head="a,b,c\n", body='",,\n",,', tail=b"")
@example(head="", body=",,#\n,,#", tail=b"")
@example(head="a,b,c\n", body='1,2,"x\r\ny"', tail=b"")
@given(head=st.sampled_from(["", "a,b,c\n", "a;b\n"]), body=TEXTS, tail=st.binary(max_size=2))
def test_any_text_gives_one_table_from_both_parsers_or_an_input_error(tmp_path, head, body, tail):
    (tmp_path / "a.csv").write_bytes((head + body).encode() + tail)

    def outcome():
        try:
            return fp.read(tmp_path / "a.csv").astype(object).map(str).to_csv()
        except fp.InputError as error:
            # The reader turns any exception into this, so a fault of ours is told by its cause.
            assert isinstance(error.__cause__, UnicodeError | pd.errors.ParserError | None), repr(error.__cause__)
            return None

    first = outcome()
    with patch.object(records, "_by_arrow", lambda *_: None):
        assert outcome() == first
