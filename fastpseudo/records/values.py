"""What the distinct values of a column mean: days, patients, codes and numbers. DuckDB is not left to guess."""

import difflib
import re
from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from fastpseudo_kernels.runtime.arrays import Array, Flags, Floats, Ints

from ..core.errors import InputError
from ..core.messages import label_text, listing, shown
from ..core.spelling import spells_number, typeset_number
from ..files.cells import MISSING, typed
from ..inputs.tables.columns import Column
from ..inputs.tables.dates import day_numbers, without_summer_time

_PACKED_DATES = 18_000_101, 99_991_231
_MOST_DAYS = 4_000_000
"""This is more than ten thousand years. Larger numbers count something else."""
_LOOKS_NUMERIC = re.compile(r"[-+]?[\d.,]*\d[\d.,]*([eE][-+]?\d+)?", re.ASCII)


def known(column: Column) -> Flags:
    return np.ones(len(column.values), bool) if column.missing is None else ~column.missing


def _day_counts(column: Column) -> Floats | None:
    """Return a column without gaps as day numbers, or None if it holds calendar dates."""
    if column.kind == "dates" or (column.coded and not all(map(spells_number, column.factor().levels))):
        return None
    numbers = column.numbers()
    if _PACKED_DATES[0] <= numbers.min() and numbers.max() <= _PACKED_DATES[1]:
        return None
    if np.abs(numbers).max() > _MOST_DAYS:
        raise InputError(
            f"Column {shown(column.name)} holds {numbers[np.abs(numbers).argmax()]:.0f}, which is neither a date nor a "
            "number of days. Convert it to dates, or pass its date_format=, such as '%d%m%Y'."
        )
    return numbers


def whole_days(columns: Sequence[Column], date_format: str | None) -> tuple[list[Floats], bool]:
    """Read some columns as whole days, with NaN for a gap. Also say whether they are calendar dates."""
    filled = {at: one.take(np.flatnonzero(known(one))) for at, one in enumerate(columns) if known(one).any()}
    counts = {at: None if date_format else _day_counts(column) for at, column in filled.items()}
    dated = [filled[at] for at, numbers in counts.items() if numbers is None]
    if 0 < len(dated) < len(filled):
        other = next(filled[at] for at, numbers in counts.items() if numbers is not None)
        raise mixed_clocks(dated[0].name, other.name)
    read = map(without_summer_time, day_numbers(dated, date_format)) if dated else counts.values()
    days = [np.full(len(column.values), np.nan) for column in columns]
    for at, numbers in zip(filled, read, strict=True):
        days[at][known(columns[at])] = np.floor(np.asarray(numbers))
    return days, bool(dated)


def mixed_clocks(dates: Hashable, numbers: Hashable) -> InputError:
    return InputError(
        f"{shown(dates)} holds calendar dates, but {shown(numbers)} holds numbers. Give dates in every table, or day "
        "numbers in every table. For packed digits pass date_format=, such as '%m%d%Y'."
    )


def labels_of(column: Column) -> Array:
    """Return a column's numbers as they are, or its text without spare spaces and with "" for a gap."""
    if not column.coded:
        return column.values
    return np.array([*(label_text(level).strip() for level in column.levels), ""], object).take(column.values)


def _as_numbers(name: Hashable, ids: Array) -> pd.Series:
    """Return those of some text identifiers that spell whole numbers, as numbers, by their positions."""
    numbers = {at: int(text.partition(".")[0]) for at, text in enumerate(ids) if re.fullmatch(r"-?\d+(\.0*)?", text)}
    found = pd.Series(list(numbers.values()), list(numbers), dtype=None if numbers else np.int64)
    spellings = pd.Series(ids.take(found.index), found.index).drop_duplicates()
    if (twice := found[spellings.index].duplicated(keep=False)).any():
        first = found[twice.idxmax()]
        raise InputError(
            f"Column {shown(name)} holds identifiers as text, such as {listing(spellings[found == first], 2)}, which "
            "are one number in the table that holds them as numbers. Store them as text in every table."
        )
    return found


def find_patients(ids: Column, patients: Array, patient_column: Hashable) -> Ints:
    """Return the position of each identifier among the ``patients``, or -1. Text is matched with numbers by value."""
    given, everyone = pd.Series(labels_of(ids)), pd.Series(patients)
    if ids.coded and patients.dtype != object:
        given = _as_numbers(ids.name, labels_of(ids))
    elif patients.dtype == object and not ids.coded:
        everyone = _as_numbers(patient_column, patients)
    positions = np.full(len(ids.values), -1)
    positions[given.index] = np.append(everyone.index, -1).take(pd.Index(everyone).get_indexer(given))
    return positions


def _nearest(pattern: str, codes: Sequence[str]) -> list[str]:
    def bare(code: str) -> str:
        return re.sub(r"[\W_]", "", code).casefold().lstrip("0")

    alike = [code for code in codes if bare(code).startswith(bare(pattern))]
    return sorted(alike, key=len)[:3] or difflib.get_close_matches(pattern.rstrip("*"), codes, 3, 0.0)


def matching(codes: Array, patterns: Sequence[str], where: str) -> Flags:
    """Flag the sorted ``codes`` that some patterns match. It is an error if there is none."""
    flags = np.zeros(len(codes), bool)
    for pattern in patterns:
        start, stop = (pattern[:-1], pattern[:-1] + chr(0x10FFFF)) if pattern.endswith("*") else (pattern, pattern)
        flags[codes.searchsorted(start) : codes.searchsorted(stop, "right")] = True
    flags &= codes != ""
    if not flags.any():
        nearest = _nearest(patterns[0], [code for code in codes if code])
        raise InputError(
            f"No code in {where} matches {listing(patterns)}. The nearest there: {listing(nearest) or 'none'}. Check "
            "the dots, the letter case and leading zeros. A final * matches any ending."
        )
    return flags


def numbers_in(column: Column) -> tuple[Floats, Flags]:
    """Read text as numbers, with NaN where it is none. Also flag the text that is neither a number nor a gap."""
    texts = pd.Series([typeset_number(str(text)) for text in labels_of(column)], dtype=object)
    is_number, numbers = texts.map(_LOOKS_NUMERIC.fullmatch).notna().to_numpy(), np.full(len(texts), np.nan)
    if is_number.any():
        read = typed(str(column.name), texts[is_number].reset_index(drop=True))
        numbers[is_number] = pd.to_numeric(read, errors="coerce")
    return numbers, np.isnan(numbers) & ~texts.isin(MISSING).to_numpy()
