"""Typeset numbers, fixed-width records and stray cells; and the files that a report replaces."""

import os
import zipfile

import pandas as pd
import pytest

import fastpseudo as fp
from fastpseudo.core import writing
from tests.support import ROLES, cohort


@pytest.mark.parametrize("cells", [["\u22121.5", "2"], ["\u20131.5", "2.0"], ["\u2212 1,5", "2"]])
def test_a_typographic_minus_in_a_file_is_a_minus(cells, tmp_path):
    (tmp_path / "a.csv").write_text("a;b\n" + "".join(f"{cell};1\n" for cell in cells), "utf-8")
    assert fp.read(tmp_path / "a.csv")["a"].tolist() == [-1.5, 2]


@pytest.mark.parametrize("odd", ["\u22122", "(2)", "1 200", "1\u00a0200.5"])
def test_a_typeset_number_never_makes_a_factor(odd):
    data = cohort().assign(z=lambda rows: rows["x2"].map({0: "3", 1: odd}))
    with pytest.raises(fp.InputError, match="should hold numbers"):
        fp.estimate(data, **ROLES, propensity="z", times=3)
    assert len(fp.estimate(data, **ROLES, propensity="C(z)", times=3).coefficients()) == 2


@pytest.mark.parametrize("form", ["{0:<8}{1:>4}  {2}\n", "{0:08}{1:09}{2:06}\n", "{0} {1} {2}\n"])
def test_fixed_width_records_are_named(form, tmp_path):
    (tmp_path / "a.txt").write_text("".join(form.format(1000 + row, row % 7, row % 2) for row in range(50)))
    with pytest.raises(fp.InputError, match="read_fwf"):
        fp.read(tmp_path / "a.txt")


def test_one_column_of_words_is_no_fixed_width_file(tmp_path):
    (tmp_path / "a.csv").write_text("arm\n" + "Drug A\nDrug B\n" * 9)
    assert fp.read(tmp_path / "a.csv").shape == (18, 1)


def test_a_far_cell_with_only_a_format_is_ignored(tmp_path):
    pd.DataFrame({"a": [1, 2], "b": [3, 4]}).to_excel(tmp_path / "a.xlsx", index=False)
    with zipfile.ZipFile(tmp_path / "a.xlsx") as old, zipfile.ZipFile(tmp_path / "b.xlsx", "w") as new:
        for name in old.namelist():
            far = b'<row r="999999"><c r="ZZ999999" s="0"></c></row></sheetData>'
            new.writestr(name, old.read(name).replace(b"</sheetData>", far))
    assert fp.read(tmp_path / "b.xlsx").shape == (2, 2)


def test_a_replaced_file_keeps_its_mode_and_a_read_only_one_stays(tmp_path):
    (file := tmp_path / "a.html").write_text("old")
    file.chmod(0o640)
    writing.write_whole(file, b"new")
    assert (file.read_text(), file.stat().st_mode & 0o777) == ("new", 0o640)
    file.chmod(0o440)
    with pytest.raises(PermissionError, match=r"read-only.*a\.html"):
        writing.write_whole(file, b"newer")
    with pytest.raises(FileNotFoundError, match=r"absent.b\.png"):
        writing.write_whole(tmp_path / "absent" / "b.png", b"")
    assert os.listdir(tmp_path) == ["a.html"] and file.read_text() == "new"


def test_a_file_that_cannot_be_replaced_is_written_in_place(tmp_path, monkeypatch):
    def refuse(*_):
        raise PermissionError

    (file := tmp_path / "a.html").write_text("the earlier one")
    monkeypatch.setattr(writing, "_replace", refuse)
    writing.write_whole(file, b"new")
    assert file.read_text() == "new"
