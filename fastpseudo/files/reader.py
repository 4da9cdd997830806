"""`read`, which finds a file's format and hands it to that format's reader."""

import json
import os
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from ..core.errors import InputError
from ..core.extras import require
from ..core.log import Log
from ..core.messages import shown, spell_checked, suggestion
from ..core.progress import with_progress
from .cells import without_row_numbers
from .delimited import read_delimited
from .excel import read_excel
from .r_data import read_r
from .records import arrow_threads
from .request import Layout, Request
from .source import Source, unpacked

_TAKES = {
    "text": ("sep", "decimal", "encoding", "header_line"),
    "Excel": ("decimal", "header_line", "sheet"),
    "SAS transport": ("encoding", "sheet"),
    "R": ("encoding", "sheet"),
    "Parquet": (),
    "SPSS portable": (),
}


def _parquet(source: Source, request: Request) -> pd.DataFrame:
    parquet = require("pyarrow.parquet", "files", "A Parquet file")
    with source.seekable() as stream:
        schema = parquet.read_schema(stream)
        index = (schema.pandas_metadata or {}).get("index_columns", [])
        names = [name for name in schema.names if name not in index]
        chosen = [names[position] for position in request.choose(names)]
        stream.seek(0)
        file, threads = parquet.ParquetFile(stream), arrow_threads()
        table = file.read(chosen, use_threads=threads, use_pandas_metadata=True).to_pandas(use_threads=threads)
        table.attrs = json.loads((schema.metadata or {}).get(b"PANDAS_ATTRS", "{}"))
        for name in table:
            column = table[name]
            if isinstance(column.dtype, pd.CategoricalDtype) and not column.cat.ordered and not schema.pandas_metadata:
                column = column.cat.reorder_categories(column.cat.categories.sort_values())
            elif (
                column.dtype == float
                and str(schema.field(str(name)).type).endswith("int64")
                and column.abs().max() >= 2**53
            ):
                column = pd.array(file.read([name], use_threads=False)[0].to_pylist())
            table[name] = request.blanked(str(name), column)
    return table


def _by_format(source: Source, request: Request, kind: str) -> pd.DataFrame:
    for option, value in vars(request.layout).items():
        if value is not None and option not in _TAKES.get(kind, ("encoding",)):
            raise InputError(f"{source.name} is read as {kind}, for which {option} would be ignored. Leave it out.")
    if reader := {"text": read_delimited, "Excel": read_excel, "Parquet": _parquet, "R": read_r}.get(kind):
        return reader(source, request)
    from .statistical import read_statistical

    return read_statistical(source, request, kind)


def existing_file(path: object) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must be the name of a file, not of type {type(path).__name__}.")
    file = Path(path).expanduser()
    if file.exists() and not file.is_file():
        raise InputError(f"{str(file)!r} is a folder or a stream. Pass the name of a saved file.")
    if not file.exists():
        near = [other.name for other in file.parent.iterdir()] if file.parent.is_dir() else []
        hint = suggestion(file.name, near) if near else ""
        raise InputError(f"There is no file {str(file)!r}. {hint if hint.startswith('Did') else 'Check the path.'}")
    return file


@with_progress("Reading the file")
def read_chosen(
    path: object,
    wanted: Callable[[list[str]], Sequence[Any]] | None,
    log: Log,
    layout: Layout,
    na_values: Callable[[list[str]], Any],
    as_text: Collection[Hashable] = (),
) -> pd.DataFrame:
    """Read the columns that ``wanted`` picks, once it has seen the names of them all."""
    file, kind = existing_file(path), "a compressed file"
    try:
        source, sheet = unpacked(file, layout.sheet)
        kind = source.format()
        table = _by_format(source, Request(replace(layout, sheet=sheet), log, wanted, na_values, as_text), kind)
    except (InputError, ImportError, MemoryError, KeyboardInterrupt, SystemExit):
        raise
    except PermissionError as error:
        raise InputError(f"{file.name} may not be read: {error.strerror}. Check its permissions.") from error
    except BaseException as error:  # Each reader has errors of its own, and one written in Rust panics.
        about_text = isinstance(error, UnicodeError)
        remedy = "Pass its encoding= (--encoding)." if about_text else "Check that it is whole, or save it again."
        raise InputError(f"{file.name} cannot be read as {kind}: {str(error).rstrip('.')}. {remedy}") from error
    return without_row_numbers(table)


@spell_checked
def read(
    path: str | os.PathLike[str],
    *,
    columns: Sequence[str] | None = None,
    sep: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    header_line: int | None = None,
    sheet: str | int | None = None,
    na_values: Sequence[Hashable] | Mapping[str, Sequence[Hashable]] | None = None,
) -> pd.DataFrame:
    """Read a CSV, Excel, Parquet, Stata, SPSS, SAS or R file, also in gzip, bzip2, xz or zip.

    The format is told from the content, and the types, dates and gaps that it declares are believed. A text file's
    encoding, separator, decimal mark and header are found out, and where that cannot be done safely the error names the
    keyword that settles it. Nothing, ``NA`` and ``.`` are missing; ``None`` is a label.

    Parameters
    ----------
    path : str or path-like
        A local file.
    columns : list of str, optional
        Keep only these, in this order.
    sep : str, optional
        The character between fields, or ``"tab"``.
    decimal : {".", ","}, optional
        The decimal mark. The other one then separates thousands.
    encoding : str, optional
    header_line : int, optional
        The line that holds the column names, counted from 1.
    sheet : str or int, optional
        Where a file holds several tables, the name of one or its position from 0: an Excel sheet, a data set in a
        SAS transport file, a data frame in an R workspace, or a file in a zip archive.
    na_values : list, or dict of lists, optional
        More codes or value labels that mean missing, for all columns or for each.

    Returns
    -------
    DataFrame
        ``attrs["labels"]`` holds the file's labels for its columns, which tables and reports then use.
    """
    if columns is not None and (isinstance(columns, str) or not len(columns)):
        raise InputError(f"columns must be a list of one or more names, not {shown(columns)}.")
    wanted, log = None if columns is None else lambda _: columns, Log()
    layout = Layout(sep=sep, decimal=decimal, encoding=encoding, header_line=header_line, sheet=sheet)
    table = read_chosen(path, wanted, log, layout, lambda _: na_values)
    log.emit()
    return table
