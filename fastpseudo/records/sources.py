"""A table of records, in memory or in files, becomes a query with one column for each role."""

import glob
import importlib.util
import sys
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd

from fastpseudo_kernels.runtime.arrays import Array

from ..core.errors import InputError
from ..core.log import Log
from ..core.spelling import check_name
from ..files.cells import MISSING
from ..files.delimited import plain_shape
from ..files.reader import existing_file, read_chosen
from ..files.request import Layout
from ..files.source import Source, unpacked
from ..inputs.tables.columns import Column
from ..inputs.tables.conversion import to_column
from ..inputs.tables.table import Table
from .database import Database
from .definitions import RecordTable, is_path

LARGE_TEXT = 2**25
"""Text files of more bytes than this are not loaded, but parsed in a stream."""
_LABELS = ("id", "code")
_QUARTER_HOUR = 900_000
_INTEGERS = {sign + kind for sign in ("", "U") for kind in ("TINYINT", "SMALLINT", "INTEGER", "BIGINT")}


@dataclass(frozen=True)
class Field:
    """This says what a column of the query holds.

    That is the user's numbers or text, positions among some ``levels``, days since 1970, or quarters of an hour since
    then, whose day depends on the ``zone``.
    """

    name: Hashable
    holds: Literal["numbers", "text", "positions", "days", "quarters"]
    levels: tuple[Any, ...] = ()
    zone: str = "UTC"

    def column(self, values: Array) -> Column:
        """Return what some of the query's values stand for."""
        if self.holds == "positions":
            return to_column(self.name, pd.Series(self.levels, dtype=object).take(values))
        if self.holds == "days":
            return to_column(self.name, np.datetime_as_string(values.astype("datetime64[D]")))
        if self.holds == "quarters":
            moments = pd.Series((values * _QUARTER_HOUR).astype("datetime64[ms]")).dt.tz_localize("UTC")
            return to_column(self.name, moments.dt.tz_convert(self.zone).dt.date)
        return to_column(self.name, values)


@dataclass(frozen=True)
class Opened:
    """This is a query whose columns are called after their roles."""

    query: str
    fields: Mapping[str, Field]


def is_relation(source: object) -> bool:
    duckdb = sys.modules.get("duckdb")
    return duckdb is not None and isinstance(source, duckdb.DuckDBPyRelation)


def _positions(columns: Mapping[str, Hashable], names: Sequence[Hashable]) -> dict[str, int]:
    return {role: names.index(check_name(role, name, names)) for role, name in columns.items()}


def _in_memory(database: Database, data: Any, columns: Mapping[str, Hashable]) -> Opened:
    table = Table(data)
    names = {role: check_name(role, name, table.names) for role, name in columns.items()}
    read, arrays, fields, selected = table.columns(names.values()), {}, {}, []
    for role, name in names.items():
        column = read[name]
        arrays[role] = column.values.astype(np.int8) if column.values.dtype.kind == "b" else column.values
        fields[role] = Field(name, "positions" if column.coded else "numbers", column.levels)
        if column.missing is None:
            selected.append(f'"{role}"')
        else:
            arrays[f"no_{role}"] = column.missing
            selected.append(f'CASE WHEN NOT no_{role} THEN "{role}" END AS "{role}"')
    return Opened(f"SELECT {', '.join(selected)} FROM {database.add(arrays)}", fields)


def _zone(file: Path, name: str) -> str:
    """Return the time zone that pandas, polars or Arrow noted for a column of a Parquet file."""
    if importlib.util.find_spec("pyarrow") is None:
        return "UTC"
    from pyarrow import parquet

    return getattr(parquet.read_schema(file).field(name).type, "tz", None) or "UTC"


def _from_parquet(
    database: Database, files: list[Path], columns: Mapping[str, Hashable], by_role: bool = False
) -> Opened:
    """Scan some files. Those that we wrote ourselves have their columns named ``by_role``."""
    paths = database.constant([glob.escape(str(file)) for file in files])
    scan = f"read_parquet({paths}, union_by_name = true, hive_types_autocast = false)"
    described, fields, selected = database.types(f"FROM {scan}"), {}, []
    wanted = {role: role for role in columns} if by_role else columns
    for role, position in _positions(wanted, [name for name, _ in described]).items():
        (stored_name, kind), value, name = described[position], f"c{position}", columns[role]
        if kind == "TIMESTAMP WITH TIME ZONE":
            value = f"floor(epoch_ms({value}) / {_QUARTER_HOUR})::BIGINT"
            fields[role] = Field(name, "quarters", zone=_zone(files[0], stored_name))
        elif kind.startswith(("DATE", "TIMESTAMP")):
            value, fields[role] = f"{value}::DATE - DATE '1970-01-01'", Field(name, "days")
        elif kind in _INTEGERS:
            fields[role] = Field(name, "numbers")
        elif kind in ("FLOAT", "DOUBLE", "BOOLEAN") or (kind.startswith("DECIMAL") and role not in _LABELS):
            value, fields[role] = f"nullif({value}::DOUBLE, 'NaN'::DOUBLE)", Field(name, "numbers")
        else:
            value, fields[role] = f"{value}::VARCHAR", Field(name, "text")
        selected.append(f'{value} AS "{role}"')
    cells = ", ".join(f"c{position}" for position in range(len(described)))
    return Opened(f"SELECT {', '.join(selected)} FROM {scan} AS file({cells})", fields)


def _chosen(columns: Mapping[str, Hashable], names: Sequence[Hashable]) -> str:
    return ", ".join(f'#{position + 1} AS "{role}"' for role, position in _positions(columns, names).items())


def _streamed(database: Database, source: Source, columns: Mapping[str, Hashable]) -> Path | None:
    """Copy some columns of a plain text file to Parquet, all as text, so that it is parsed once and not guessed at."""
    if (plain := plain_shape(source)) is None:
        return None
    (shape, names), path = plain, database.constant(glob.escape(str(source.path)))
    texts = ", ".join(f"'c{position}': 'VARCHAR'" for position in range(shape.width))
    scan = (
        f"read_csv({path}, auto_detect = false, header = false, skip = {shape.above}, columns = {{{texts}}}, "
        f"delim = {database.constant(shape.sep)}, quote = '\"', escape = '\"', hive_partitioning = false, "
        f"nullstr = {database.constant(list(MISSING))})"
    )
    cells = ", ".join(f"c{position}" for position in range(shape.width))
    query = f"SELECT {_chosen(columns, names)} FROM {scan} WHERE coalesce({cells}) IS NOT NULL"
    try:
        return database.write(query, f"Reading {source.name}")
    except (sys.modules["duckdb"].InvalidInputException, sys.modules["duckdb"].ConversionException):
        return None  # Our own reader takes what is irregular, or says what is wrong with it.


def _files(path: Any) -> list[Path]:
    folder = Path(path).expanduser()
    if not folder.is_dir():
        return [existing_file(path).resolve()]
    files = [
        file.resolve()
        for file in sorted(folder.rglob("*"))
        if file.is_file() and not any(part.startswith((".", "_")) for part in file.relative_to(folder).parts)
    ]
    if not files:
        raise InputError(
            f"The folder {folder.name!r} holds no files. Pass a file, or a folder of CSV or Parquet files."
        )
    return files


def _is_parquet(file: Path) -> bool:
    with file.open("rb") as stream:
        return stream.read(4) == b"PAR1"


def _from_files(database: Database, path: Any, columns: Mapping[str, Hashable], log: Log) -> Opened:
    files = _files(path)
    if all(map(_is_parquet, files)):
        return _from_parquet(database, files, columns)
    if sum(file.stat().st_size for file in files) > LARGE_TEXT:
        copies = [_streamed(database, unpacked(file, None)[0], columns) for file in files]
        if None not in copies:
            return _from_parquet(database, [copy for copy in copies if copy], columns, by_role=True)

    def wanted(names: list[str]) -> list[Hashable]:
        return [check_name(role, name, names) for role, name in columns.items()]

    as_text = [name for role, name in columns.items() if role in _LABELS]
    parts = [read_chosen(file, wanted, log, Layout(), lambda _: None, as_text) for file in files]
    return _in_memory(database, pd.concat(parts, ignore_index=True), columns)


def open_records(database: Database, table: RecordTable, id_column: Hashable, log: Log) -> Opened:
    columns = {"id": id_column, **table.columns}
    if is_path(table.source):
        return _from_files(database, table.source, columns, log)
    if is_relation(table.source):  # It belongs to another connection, from which ours cannot read.
        copy = database.new_file()
        table.source.project(_chosen(columns, table.source.columns)).write_parquet(str(copy))
        return _from_parquet(database, [copy], columns, by_role=True)
    return _in_memory(database, table.source, columns)
