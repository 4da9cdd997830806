"""`read`, and the formats that are not text."""

import mmap
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from ...errors import InputError
from ..extras import require
from ..log import Log
from ..messages import choice, listing, shown, spell_checked, suggestion, whole_number
from ..table import check_name
from .cells import column_names, find_header, is_blank, typed, without_row_numbers
from .delimited import read_delimited
from .text import code_page, unicode_encoding

Choose = Callable[[list[str]], list[int]]
_MAGIC = {
    b"PAR1": "Parquet",
    b"PK\x03\x04": "Excel",
    b"\xd0\xcf\x11\xe0": "Excel",
    b"<stata_dta>": "Stata",
    b"HEADER RECORD*******": "SAS transport",
    bytes(12) + b"\xc2\xea\x81\x60": "SAS",
}
_TAKES = {"text": ("sep", "decimal", "encoding", "header_line"), "Excel": ("decimal", "header_line", "sheet")}


def _excel(
    path: Path, choose: Choose, sheet: str | int | None, decimal: str | None, header_line: int | None
) -> pd.DataFrame:
    require("openpyxl", "files", "An Excel file")
    with path.open("rb") as stream, pd.ExcelFile(stream, engine="openpyxl") as book:
        sheets = book.sheet_names
        if sheet is None:
            used = [name for name in sheets if not pd.read_excel(book, name, header=None, nrows=50).empty]
            if len(used) != 1:
                raise InputError(
                    f"{path.name} has {len(used)} sheets with data: {listing(used)}. Choose one with sheet= (--sheet)."
                )
            sheet = used[0]
        elif sheet not in sheets and sheet not in range(len(sheets)):
            raise InputError(f"{path.name} has no sheet {shown(sheet)}. {suggestion(sheet, sheets)}")
        cells = pd.read_excel(
            book, sheet, header=None, dtype=object, keep_default_na=False, skiprows=(header_line or 1) - 1
        )
    cells = cells[~cells.map(is_blank).all(axis=1)]
    if len(cells) < 2:
        raise InputError(f"Sheet {shown(sheet)} of {path.name} has no rows under a header.")
    cells = cells.loc[:, ~cells.map(is_blank).all(axis=0)]
    position = 0 if header_line else find_header(cells.head(500).to_numpy().tolist())
    names = column_names(cells.iloc[position].tolist())
    return _typed(
        cells.iloc[position + 1 :].reset_index(drop=True).set_axis(names, axis=1).iloc[:, choose(names)], decimal
    )


def _typed(table: pd.DataFrame, decimal: str | None = None) -> pd.DataFrame:
    columns = [typed(str(name), table.iloc[:, position], decimal) for position, name in enumerate(table.columns)]
    return pd.concat(columns, axis=1).set_axis(table.columns, axis=1)


def _parquet(path: Path, choose: Choose) -> pd.DataFrame:
    schema = require("pyarrow.parquet", "files", "A Parquet file").read_schema(path)
    index = (schema.pandas_metadata or {}).get("index_columns", [])
    names = [name for name in schema.names if name not in index]
    with path.open("rb") as stream:
        return pd.read_parquet(stream, columns=[names[position] for position in choose(names)])


def _stata(path: Path, choose: Choose) -> pd.DataFrame:
    with path.open("rb") as stream, pd.read_stata(stream, iterator=True) as reader:
        names = list(reader.variable_labels())
        return _typed(reader.read(columns=[names[position] for position in choose(names)]))


def _check_one_member(path: Path) -> None:
    """pandas would read a transport file's later data sets as rows of the first."""
    mark = b"HEADER RECORD*******MEMBER"
    with path.open("rb") as stream, mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ) as content:
        if content.find(mark, content.find(mark) + 1) >= 0:
            raise InputError(f"{path.name} holds several data sets. Export the one to analyse to a file of its own.")


def _sas(path: Path, choose: Choose, kind: str, encoding: str | None) -> pd.DataFrame:
    def decoded(cell: Any) -> Any:
        try:
            return cell.decode(encoding or "utf-8") if isinstance(cell, bytes) else cell
        except UnicodeDecodeError:
            return cell.decode("cp1252", "replace")

    if kind == "xport":
        _check_one_member(path)
    parts, chosen = [], None
    with path.open("rb") as stream, pd.read_sas(stream, format=kind, encoding=None, chunksize=50_000) as reader:
        for part in reader:
            chosen = chosen or choose([decoded(name) for name in part.columns])
            parts.append(part.iloc[:, chosen].rename(columns=decoded))
    # pandas reads a transport file's zero as the smallest number of its format.
    table = pd.concat(parts, ignore_index=True)
    return _typed(table.apply(lambda v: v.mask(v.abs() < 1e-78, 0.0) if v.dtype.kind == "f" else v.map(decoded)))


def _text(path: Path, choose: Choose, log: Log, encoding: str | None, **layout: Any) -> pd.DataFrame:
    guess = unicode_encoding(path)
    try:
        return read_delimited(path, choose, encoding or guess, **layout)
    except UnicodeError:
        if encoding is not None or guess != "utf-8":
            raise
    return read_delimited(path, choose, code_page(path, log), **layout)


def read_chosen(
    path: Any,
    wanted: Callable[[list[str]], Sequence[Any]] | None,
    log: Log,
    *,
    sep: str | None,
    decimal: str | None,
    encoding: str | None,
    header_line: int | None,
    sheet: str | int | None,
) -> pd.DataFrame:
    """Read the columns that ``wanted`` picks, once it has seen the names of them all."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must be the name of a file, not of type {type(path).__name__}.")
    path, sep = Path(path).expanduser(), "\t" if sep in ("tab", "\\t") else sep
    if path.exists() and not path.is_file():
        raise InputError(f"{str(path)!r} is a folder or a stream. Pass the name of a saved file.")
    if not path.exists():
        near = [other.name for other in path.parent.iterdir()] if path.parent.is_dir() else []
        hint = suggestion(path.name, near) if near else ""
        raise InputError(f"There is no file {str(path)!r}. {hint if hint.startswith('Did') else 'Check the path.'}")
    if sep is not None and (not isinstance(sep, str) or len(sep) != 1):
        raise InputError(f"sep must be one character, or 'tab', not {shown(sep)}.")
    decimal = decimal and choice("decimal", decimal, (".", ","))
    header_line = None if header_line is None else whole_number("header_line", header_line, 1)

    def choose(names: list[str]) -> list[int]:
        if wanted is None:
            return list(range(len(names)))
        picked = wanted([name for position, name in enumerate(names) if name != f"Unnamed: {position}"])
        return [names.index(str(check_name("columns", name, names))) for name in dict.fromkeys(picked)]

    kind = "text"
    try:
        with path.open("rb") as stream:
            start = stream.read(32)
        kind = next(
            (name for magic, name in _MAGIC.items() if start.startswith(magic)),
            "Stata" if path.suffix.lower() == ".dta" else kind,
        )
        given = {"sep": sep, "decimal": decimal, "encoding": encoding, "header_line": header_line, "sheet": sheet}
        for option, value in given.items():
            if value is not None and option not in _TAKES.get(kind, ("encoding",) * kind.startswith("SAS")):
                raise InputError(f"{path.name} is read as {kind}, for which {option} would be ignored. Leave it out.")
        if kind == "text":
            table = _text(path, choose, log, encoding, sep=sep, decimal=decimal, header_line=header_line)
        elif kind == "Excel":
            table = _excel(path, choose, sheet, decimal, header_line)
        elif kind in ("Parquet", "Stata"):
            table = (_parquet if kind == "Parquet" else _stata)(path, choose)
        else:
            table = _sas(path, choose, "sas7bdat" if kind == "SAS" else "xport", encoding)
    except (InputError, ImportError, MemoryError):
        raise
    except Exception as error:  # Each reader has errors of its own for a damaged file.
        remedy = (
            "Pass its encoding= (--encoding)."
            if isinstance(error, UnicodeError)
            else "Check that it is whole, or save it again."
        )
        raise InputError(f"{path.name} cannot be read as {kind}: {str(error).rstrip('.')}. {remedy}") from error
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
) -> pd.DataFrame:
    """Read a CSV, Excel, Parquet, Stata or SAS file. The format is told from the content.

    Text may be compressed. Its encoding, separator, decimal mark and header are found out, and where that cannot be
    done safely the error names the keyword that settles it. Nothing, ``NA`` and ``.`` are missing; ``None`` is a label.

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
        The name of an Excel sheet, or its position from 0. It is needed if several hold data.

    Returns
    -------
    DataFrame
    """
    if columns is not None and (isinstance(columns, str) or not len(columns)):
        raise InputError(f"columns must be a list of one or more names, not {shown(columns)}.")
    wanted, log = None if columns is None else lambda _: columns, Log()
    table = read_chosen(
        path, wanted, log, sep=sep, decimal=decimal, encoding=encoding, header_line=header_line, sheet=sheet
    )
    log.emit()
    return table
