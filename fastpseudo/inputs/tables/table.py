"""The user's table, whichever library made it, and arrays passed beside it."""

import copy
import sys
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping
from typing import Any

import numpy as np

from fastpseudo_kernels.runtime.arrays import Floats, Ints
from fastpseudo_kernels.runtime.parallel import run

from ...core.errors import InputError
from ...core.limits import check_memory
from ...core.messages import counted, shown
from .codes import PatientCodes, read_codes
from .columns import Column
from .conversion import library_of, to_column
from .provenance import provenance_of


def index_of(given: Any) -> Any:
    """Return the index of a pandas object; otherwise None."""
    pandas = sys.modules.get("pandas")
    return given.index if pandas is not None and isinstance(given, pandas.Series | pandas.DataFrame) else None


def aligned(name: Hashable, given: Any, index: Any) -> Any:
    """Put a pandas object in the order of ``index``. Anything else is taken by position."""
    given_index = index_of(given)
    if given_index is None or index is None or given_index.equals(index):
        return given
    if given_index.is_unique and index.is_unique and len(given_index) == len(index) and index.isin(given_index).all():
        return given.reindex(index)
    raise InputError(
        f"The index of {shown(name)} does not match that of the other data, so their rows cannot be paired. "
        "Give them the same index, or pass .to_numpy() to pair them by position."
    )


def repeats_of(column: Column) -> Ints:
    """Return each position, as often as a column of frequencies says."""
    complete_rows([column], False, "A frequency is a count of patients. Remove those rows.")
    counts = column.numbers("A frequency is a count of patients.")
    if (odd := (counts < 0) | (counts % 1 != 0)).any() or not counts.any():
        raise InputError(
            f"Column {shown(column.name)} holds {counts[odd.argmax()]:g}, but a frequency is a whole count of "
            "patients, and not all are 0. For sampling weights pass sample_weight=."
        )
    check_memory(int(60 * counts.sum()), f"{counts.sum():,.0f} patients", "For sampling weights use sample_weight=.")
    return np.repeat(np.arange(len(counts)), counts.astype(np.int64))


class Table:
    """A table gives its columns by name, and reads them only when they are asked for."""

    def __init__(self, data: Any) -> None:
        self.index = index_of(data)
        notes = {} if self.index is None else data.attrs
        self.simulated = bool(notes.get("simulated"))
        self.provenance = provenance_of(data) if notes and data.ndim == 2 else None
        self.labels: dict[Hashable, str] = dict(notes["labels"]) if isinstance(notes.get("labels"), Mapping) else {}
        self.codes: dict[Hashable, Any] = dict(notes["codes"]) if isinstance(notes.get("codes"), Mapping) else {}
        if library_of(data) == "narwhals":
            data = data.to_native()
        if isinstance(data, np.ndarray) and data.dtype.names:
            data = {name: data[name] for name in data.dtype.names}
        if isinstance(data, Mapping):
            self.index = next((index for value in data.values() if (index := index_of(value)) is not None), None)
            self.names: list[Hashable] = list(data)
        elif library_of(data) == "pyarrow" and hasattr(data, "column_names"):
            self.names, data = list(data.column_names), _arrow_columns(data)
        else:
            data = data if self.index is not None and data.ndim == 2 else _foreign(data)
            self.names = list(data.columns)
        self._data: Any = data
        self._read, self._added = dict[Hashable, Column](), dict[Hashable, Any]()
        self._code_lists: dict[tuple[Hashable, ...], PatientCodes] = {}
        self.repeats: Ints | None = None
        """With a column of counts, the row of the user's table that each patient is a copy of."""

    def adding(self, columns: Mapping[Hashable, object]) -> "Table":
        """Return the table with more columns, which were passed beside it."""
        table = copy.copy(self)
        table.names, table._added = [*self.names, *columns], self._added | dict(columns)
        table._read = dict(self._read) if columns else self._read
        return table

    def only(self, names: Collection[Hashable]) -> "Table":
        """Return the table without the values of the other columns, which a worker need not be sent."""
        table = copy.copy(self)
        table._data = {name: self.raw(name) for name in self.names if name in names}
        return table

    def __sizeof__(self) -> int:
        # Dask sends an argument to each worker only once if it knows that it is large.
        return sum(8 * len(column) for column in self._data.values()) if isinstance(self._data, dict) else 64

    def repeated(self, repeats: Ints | None) -> "Table":
        table = copy.copy(self)
        table.repeats = repeats
        return table

    def counted(self, frequency: Hashable | None) -> "Table":
        """Return the table with each row as often as a column says."""
        return self if frequency is None else self.repeated(repeats_of(self.columns([frequency])[frequency]))

    def raw(self, name: Hashable) -> Any:
        return aligned(name, self._added[name] if name in self._added else self._data[name], self.index)

    def columns(self, names: Iterable[Hashable]) -> dict[Hashable, Column]:
        names = list(names)
        new = {name: self.raw(name) for name in names if name not in self._read}
        rows = 0 if self.index is None else len(self.index)
        self._read |= zip(new, run(lambda name: to_column(name, new[name]), list(new), rows=rows), strict=True)
        columns = {name: self._read[name] for name in names}
        lengths = {len(column.values): name for name, column in columns.items()}
        if len(lengths) > 1:
            sizes = ", ".join(f"{shown(name)} has {length:,}" for length, name in lengths.items())
            raise InputError(f"The columns must have the same length, but {sizes}.")
        if 0 in lengths:
            raise InputError("The data have no rows. Check the file, or the filter that made them.")
        repeats = self.repeats
        return columns if repeats is None else {name: column.with_repeats(repeats) for name, column in columns.items()}

    def code_lists(self, names: tuple[Hashable, ...]) -> PatientCodes:
        """Return the codes in some columns. Another column must have been read."""
        if names not in self._code_lists:
            rows = len(next(iter(self._read.values())).values)
            self._code_lists[names] = read_codes({name: self.raw(name) for name in names}, rows)
        return self._code_lists[names] if self.repeats is None else self._code_lists[names].take(self.repeats)

    def beside(self, name: str, given: Any, rows: int, used: Callable[[], Ints | None]) -> Floats:
        """Return an array of numbers with one entry, or one block, for each row; or, as a fit gives it, for each row
        ``used``.
        """
        values = _as_floats(name, given)
        if self.repeats is not None:
            count = len(next(iter(self._read.values())).values)
            if values.shape[:1] == (count,):
                return self.repeated(None).beside(name, given, count, lambda: None).take(self.repeats, axis=0)
            given = values  # A row for each patient, whose index has repeats.
        kept = used() if values.ndim and len(values) < rows else None
        if kept is not None and len(kept) == len(values):
            whole = np.zeros((rows, *values.shape[1:]))
            whole[kept] = _as_floats(name, aligned(name, given, None if self.index is None else self.index.take(kept)))
            return whole
        if index_of(given) is not None:
            values = _as_floats(name, aligned(name, given, self.index))
        if values.shape[:1] != (rows,):
            raise InputError(f"{name} has shape {values.shape}, but the data have {counted(rows, 'row')}.")
        return values


def _as_floats(name: str, given: Any) -> Floats:
    try:
        if index_of(given) is not None:
            return given.to_numpy(float, na_value=np.nan)
        if (
            isinstance(given, Mapping)
            or hasattr(given, "columns")
            or getattr(getattr(given, "dtype", None), "names", None)
        ):
            table = Table(given)
            columns = table.columns(table.names).values()
            return np.column_stack(
                [c.numbers() if c.missing is None else np.where(c.missing, np.nan, c.values) for c in columns]
            )
        return np.ma.filled(given.astype(float), np.nan) if np.ma.isMaskedArray(given) else np.asarray(given, float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of numbers: {error}") from error


def _arrow_columns(table: Any) -> dict[Hashable, object]:
    """Return an Arrow table's columns. A dictionary that was a pandas category keeps the order of its levels."""
    arrow, columns = sys.modules["pyarrow"], dict(zip(table.column_names, table.columns, strict=True))
    for entry in (table.schema.pandas_metadata or {}).get("columns", []):
        column = columns.get(entry.get("field_name"))
        if entry.get("pandas_type") == "categorical" and column is not None and arrow.types.is_dictionary(column.type):
            parts = [
                arrow.DictionaryArray.from_arrays(c.indices, c.dictionary, ordered=True)
                for c in getattr(column, "chunks", [column])
            ]
            columns[entry["field_name"]] = arrow.chunked_array(parts) if parts else column
    return columns


def _foreign(data: Any) -> Any:
    import narwhals as nw

    try:
        return nw.from_native(data, eager_only=True)
    except TypeError as error:
        raise InputError(
            f"data must be a pandas, polars or Arrow table, or a dict of arrays, not of type {type(data).__name__}. "
            "Read a file with fp.read, and collect a lazy table first."
        ) from error


def complete_rows(columns: Iterable[Column], drop: bool, remedy: str) -> Ints | None:
    """Return the rows in which nothing is missing, or None if that is all of them."""
    gaps = {column.name: column.missing for column in columns if column.missing is not None}
    if not gaps:
        return None
    rows = np.flatnonzero(~np.logical_or.reduce(list(gaps.values())))
    counts = ", ".join(f"{shown(name)} has {missing.sum():,}" for name, missing in gaps.items())
    if not drop:
        raise InputError(f"Values are missing: {counts}. {remedy}")
    if not len(rows):
        raise InputError(f"Every row has a missing value: {counts}. Leave out the emptiest columns.")
    return rows


def joint_codes(columns: Iterable[Column]) -> Ints | None:
    """Return one code, from 0, for each combination of the columns' values."""
    codes = None
    for column in columns:
        factor = column.factor()
        levels = factor.values.astype(np.int64)
        codes = levels if codes is None else np.unique(codes * len(factor.levels) + levels, return_inverse=True)[1]
    return codes
