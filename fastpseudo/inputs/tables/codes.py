"""Columns that hold each patient's codes, as lists or as text with separators. They are never stored densely."""

import importlib.util
from collections.abc import Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any

import numpy as np

from fastpseudo_kernels.regression.code_lists import CodeLists
from fastpseudo_kernels.runtime.arrays import Array, Ints

from ...core.errors import InputError
from ...core.limits import MOST_CODES
from ...core.messages import label_text, shown
from ...core.spelling import composed
from .columns import Column, flagged
from .conversion import library_of

_ROWS_AT_ONCE = 2**15
_SEPARATORS = ",;|"
_TO_SPACES = str.maketrans(_SEPARATORS, " " * len(_SEPARATORS))
Piece = tuple[Array, Array]
"""Some rows: how many entries each has, and the number of each entry."""


@dataclass(frozen=True)
class PatientCodes:
    """Some patients' codes. Each patient is one of the ``rows`` of the table's lists, which are never copied.

    ``names`` has the column and the text of each code.
    """

    table: CodeLists
    names: tuple[tuple[Hashable, str], ...]
    rows: Ints

    def take(self, chosen: Ints) -> "PatientCodes":
        return replace(self, rows=self.rows.take(chosen))

    def occurring(self) -> Ints:
        """Return the codes that some of these patients have."""
        return np.flatnonzero(self.table.by_code(np.bincount(self.rows, minlength=len(self.table))[None])[0])

    def in_use(self) -> tuple[CodeLists, list[tuple[Hashable, str]]]:
        """Return these patients' own lists, over the codes that occur among them, and the names of those codes."""
        used, recode = self.occurring(), np.full(self.table.width, -1)
        recode[used] = range(len(used))
        return self.table.take(self.rows, recode), [self.names[code] for code in used.tolist()]

    def as_numbers(self, name: Hashable) -> Column:
        """Return a column that is equal where the sets of codes are, and has a gap for none."""
        keys = np.random.default_rng(0).integers(2**34, size=(1, self.table.width)).astype(float)
        return flagged(name, self.table.by_row(keys)[0].take(self.rows), self.table.counts.take(self.rows) == 0)


class _Numbers(dict[Any, int]):
    """This numbers one column's entries as they come. ``names`` has those of every column, and "" is a blank."""

    def __init__(self, column: Hashable, names: dict[tuple[Hashable, str], int]) -> None:
        self._column, self._names = column, names
        self._blank = names.setdefault((column, ""), len(names))
        self._most = MOST_CODES + sum(not text for _, text in names)

    def __missing__(self, entry: Any) -> int:
        if isinstance(entry, bool | tuple):
            raise TypeError(f"it holds {shown(entry)}")
        if entry is None or type(entry).__name__ == "NAType" or entry != entry:
            return self._blank
        text = label_text(composed(entry)).strip()
        self[entry] = self._names.setdefault((self._column, text), len(self._names))
        if len(self._names) > self._most:
            raise InputError(
                f"codes: there are more than {MOST_CODES:,} distinct codes, which is the limit. Leave out the rare "
                "ones, "
                "as least= does in a timeline, or cut them to their first characters."
            )
        return self[entry]

    def of(self, entries: Iterable[Any], count: int = -1) -> Array:
        return np.fromiter(map(self.__getitem__, entries), np.uint32, count)


def _as_arrow(values: Any) -> Any:
    """Return a column as an Arrow array of text or of lists if it is stored so, and otherwise None."""
    library = library_of(values)
    if library == "pandas" and hasattr(values.array, "__arrow_array__"):
        values = values.array.__arrow_array__() if "Arrow" in type(values.array).__name__ else None
    elif library == "polars" and importlib.util.find_spec("pyarrow"):
        values = values.to_arrow()
    is_plain = library_of(values) == "pyarrow" and "dictionary" not in str(values.type)
    return values if is_plain and str(values.type).startswith(("string", "large_", "list<")) else None


def _from_arrow(values: Any, numbers: _Numbers) -> Piece:
    import pyarrow as pa
    from pyarrow import compute

    values = values.combine_chunks() if isinstance(values, pa.ChunkedArray) else values
    if not pa.types.is_nested(values.type):
        values = values.cast(pa.large_string())
        for separator in _SEPARATORS:
            values = compute.replace_substring(values, separator, " ")
        values = compute.utf8_split_whitespace(values)
    entries = compute.dictionary_encode(values.flatten())
    lengths = compute.list_value_length(values).fill_null(0)
    found = numbers.of([*entries.dictionary.to_pylist(), None])
    return lengths.to_numpy(), found.take(entries.indices.fill_null(-1).to_numpy())


def _listed(cell: Any) -> Any:
    if isinstance(cell, str):
        return cell.translate(_TO_SPACES).split()
    return cell if isinstance(cell, list | tuple | set | frozenset | np.ndarray) else (cell,)


def _from_objects(cells: list[Any], numbers: _Numbers) -> Piece:
    lists = [cell if type(cell) is list else _listed(cell) for cell in cells]
    lengths = np.fromiter(map(len, lists), np.int64, len(lists))
    return lengths, numbers.of(chain.from_iterable(lists), int(lengths.sum()))


def _pieces(name: Hashable, values: Any, numbers: _Numbers) -> Iterator[Piece]:
    values = values.to_native() if library_of(values) == "narwhals" else values
    if (arrow := _as_arrow(values)) is None:
        lister = next(
            (getattr(values, way) for way in ("to_pylist", "to_list", "tolist") if hasattr(values, way)), None
        )
        values = list(values) if lister is None else lister()
    try:
        for start in range(0, len(values), _ROWS_AT_ONCE):
            some = slice(start, start + _ROWS_AT_ONCE)
            yield _from_objects(values[some], numbers) if arrow is None else _from_arrow(arrow[some], numbers)
    except (TypeError, NotImplementedError) as error:
        raise InputError(
            f"codes: column {shown(name)} must hold a list of codes for each patient, or text with spaces, commas, "
            f"semicolons or bars between them ({error})."
        ) from error


def _numbered(name: Hashable, values: Any, names: dict[tuple[Hashable, str], int]) -> CodeLists:
    """Read a column. Its codes are added to the ``names`` as they come, after those of the earlier columns."""
    lengths, codes = map(np.concatenate, zip(*_pieces(name, values, _Numbers(name, names)), strict=True))
    return CodeLists(np.append(0, np.cumsum(lengths, dtype=np.int64)), codes, len(names))


def _side_by_side(columns: list[CodeLists]) -> CodeLists:
    if len(columns) == 1:
        return columns[0]
    counts = np.array([lists.counts for lists in columns])
    stacked = CodeLists(np.append(0, np.cumsum(counts)), np.concatenate([c.codes for c in columns]), columns[-1].width)
    order = np.arange(counts.size).reshape(counts.shape).T.ravel()
    interleaved = stacked.take(order)
    return CodeLists(interleaved.bounds[:: len(columns)].copy(), interleaved.codes, stacked.width)


def read_codes(columns: Mapping[Hashable, Any], rows: int) -> PatientCodes:
    """Read some columns of a table. A blank is no code, and a code counts once for a patient."""
    numbers: dict[tuple[Hashable, str], int] = {}
    for name, values in columns.items():
        if len(values) != rows:
            raise InputError(
                f"The columns must have the same length, but {shown(name)} has {len(values):,} of {rows:,}."
            )
    lists = _side_by_side([_numbered(name, values, numbers) for name, values in columns.items()])
    names = sorted((key for key in numbers if key[1]), key=lambda key: (str(key[0]), key[1]))
    if not names:
        raise InputError(f"codes: {shown(next(iter(columns)))} holds no code at all. Check it, or leave codes out.")
    recode = np.full(len(numbers), -1)
    recode[[numbers[key] for key in names]] = range(len(names))
    return PatientCodes(lists.take(np.arange(rows), recode), tuple(names), np.arange(rows))
