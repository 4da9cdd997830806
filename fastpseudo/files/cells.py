"""What text files and spreadsheets share: finding the header, and giving typed columns."""

import datetime
import re
from collections.abc import Hashable, Iterable, Sequence
from itertools import takewhile
from typing import Any

import numpy as np
import pandas as pd

from ..core.errors import InputError
from ..core.messages import label_text, shown
from ..core.spelling import NUMBER, spells_number, typeset_number

MISSING = ("", "NA", ".", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "<NA>")
"""Not "None", which is often an arm."""
_GROUPED = {
    mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}({re.escape(other)}\d{{3}})+({re.escape(mark)}\d*)?", re.ASCII)
    for mark, other in (".,", ",.")
}
_DOUBTFUL = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}", re.ASCII)
_SPELT = re.compile(r"0\d+(\.\d*)?|\d+\.\d*0", re.ASCII)
_TRUTH = {"true": True, "false": False}


def is_blank(cell: object) -> bool:
    return not cell.strip() if isinstance(cell, str) else bool(pd.isna(cell))


def _is_value(cell: object) -> bool:
    return isinstance(cell, datetime.date) or spells_number(cell.replace(",", ".") if isinstance(cell, str) else cell)


def find_header(rows: Sequence[Sequence[Hashable]]) -> int:
    """Return the position of the header among the first rows: the first that fills the columns that the table uses."""
    counts = [len(row) - sum(map(is_blank, row)) for row in rows]
    for least in (max(counts), max(counts) - 1, max(counts) // 2 + 1):
        for position, row in enumerate(rows):
            values = [_is_value(cell) for cell in row]
            if counts[position] >= max(least, min(2, max(counts))):
                # A header may hold a few numbers, such as years, but not in all the positions where the next row does.
                below = [_is_value(cell) for cell in rows[position + 1]] if position + 1 < len(rows) else values
                earlier = any(count >= counts[position] - 1 > 0 for count in counts[:position])
                if not any(values) or (sum(values) < sum(below) / 2 and not earlier):
                    return position
                break
    raise InputError(
        "No header was found: the first full row looks like data. Add a line of column names, "
        "or give the header's line number with header_line= (--header-line)."
    )


def column_names(header: Sequence[Hashable]) -> list[str]:
    """Name the columns. A column without a name is called by its position."""
    return [
        f"Unnamed: {position}" if is_blank(cell) else label_text(cell).strip() for position, cell in enumerate(header)
    ]


def _as_number(text: str, mark: str) -> str | None:
    """Return the text in Python's notation, if it is a number whose decimal mark is ``mark``."""
    other = "," if mark == "." else "."
    if not text.isascii():  # Brackets and plain spaces could be a label's, and are left for the analysis to refuse.
        text = typeset_number(text)
    if _GROUPED[mark].fullmatch(text):
        text = text.replace(other, "")
    return text.replace(",", ".") if other not in text and NUMBER.fullmatch(text.replace(",", ".")) else None


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """Return the decimal marks for which some cell is proof. 1,234 and 1.234 prove nothing."""
    telling = {cell for cell in map(str.strip, cells) if ("," in cell or "." in cell) and not _DOUBTFUL.fullmatch(cell)}
    return {mark for mark in ".," if any(_as_number(cell, mark) for cell in telling)}


def _numbers(name: str, texts: list[str], decimal: str | None, proven: set[str]) -> list[str] | None:
    """Return the texts as numbers, if they all are."""
    readings = {}
    for mark in decimal or ".,":
        read = list(takewhile(bool, (_as_number(text, mark) or "" for text in texts)))
        if len(read) == len(texts):
            readings[mark] = read
    if len(readings) < 2 or readings["."] == readings[","]:
        return next(iter(readings.values()), None)
    example = next(text for text in texts if "," in text or "." in text)
    # A point is a decimal point unless the file shows otherwise. A comma is one only if the file shows that it is.
    if "." in example and proven != {","}:
        return readings["."]
    if "," in example and proven == {","}:
        return readings[","]
    raise InputError(
        f"Column {shown(name)} holds {shown(example)}, whose mark may separate decimals or thousands. "
        "Name the decimal mark with decimal=',' or decimal='.' (--decimal)."
    )


def spread(labels: list[object], codes: Any) -> pd.Series:
    """Return the column that has ``labels[code]`` in each row, and a gap for -1."""
    values = pd.Series([*labels, np.nan] if len(codes) and codes.min() < 0 else labels, dtype=object)
    known = values.dropna().tolist()
    if known and all(type(label) is int for label in known) and max(map(abs, known)) >= 2**53:
        # Identifiers, whose last digits a float would lose.
        values = (
            values.astype("Int64" if len(known) < len(values) else np.int64) if max(map(abs, known)) < 2**63 else values
        )
    elif known and all(isinstance(label, datetime.date) for label in known):
        values = pd.Series(values.where(values.notna(), None).to_numpy("datetime64[us]"))
    else:
        values = values.infer_objects()
    return pd.Series(values.array.take(codes), dtype=values.dtype, copy=False)


def as_integers(column: pd.Series) -> pd.Series:
    """Return whole numbers without gaps become integers."""
    if column.dtype.kind == "f" and len(column):
        values = column.to_numpy()
        if all((part == np.round(part)).all() and np.abs(part).max() < 2**53 for part in (values[:100], values)):
            return column.astype(np.int64)
    return column


def typed(
    name: str, column: pd.Series, decimal: str | None = None, proven: set[str] | None = None, declared: bool = False
) -> pd.Series:
    """Strip text, and read it as numbers or booleans where all of it is.

    Cells that are ``declared`` to be text stay so if, like 007 and 250.0, they say more than their numbers.
    """
    if column.dtype.kind != "O":
        return as_integers(column)
    found = pd.Index(column.unique(), dtype=column.dtype).dropna().tolist()
    labels = [label.strip() if isinstance(label, str) else label for label in found]
    texts = [label for label in labels if isinstance(label, str) and label not in MISSING]
    others = [label for label in labels if not isinstance(label, str)]
    meaning: dict[Any, Any] = dict.fromkeys(MISSING, np.nan)
    spelt = declared and decimal is None and any(map(_SPELT.fullmatch, texts))
    spelt &= not (proven == {","} and any(map(_DOUBTFUL.fullmatch, texts)))  # 35.190 may then be thousands.
    numbers = None if spelt or not all(map(spells_number, others)) else _numbers(name, texts, decimal, proven or set())
    if numbers is not None:
        meaning |= {
            text: int(n) if n.lstrip("+-").isdecimal() and len(n) < 300 else float(n)
            for text, n in zip(texts, numbers, strict=True)
        }
    elif all(text.lower() in _TRUTH for text in texts) and all(isinstance(label, bool) for label in others):
        meaning |= {text: _TRUTH[text.lower()] for text in texts}
    elif texts:  # A spreadsheet stores the 7 of a score that also holds "<=6" as a number.
        labels = [label_text(label) if spells_number(label) else label for label in labels]
    labels = [meaning.get(label, label) for label in labels]
    if isinstance(column.dtype, pd.StringDtype) and labels == found and found:
        return column
    return as_integers(spread(labels, pd.factorize(column)[0]))


def without_row_numbers(table: pd.DataFrame) -> pd.DataFrame:
    """Return an unnamed first column that tells the rows apart is the index, as R and pandas write it."""
    if list(table.columns[:1]) == ["Unnamed: 0"] and table.iloc[:, 0].is_unique and not table.iloc[:, 0].hasnans:
        table = table.iloc[:, 1:].set_axis(pd.Index(table.iloc[:, 0].array))
    empty = [
        str(name).startswith("Unnamed: ") and table.iloc[:, position].isna().all()
        for position, name in enumerate(table.columns)
    ]
    return table.loc[:, ~np.array(empty, bool)] if any(empty) else table
