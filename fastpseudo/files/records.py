"""The records of delimited text below its header, parsed by pyarrow where that is safe and otherwise by pandas."""

import codecs
import csv
import importlib.util
import io
import re
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass
from functools import cache
from itertools import chain, islice
from typing import Any

import pandas as pd

from fastpseudo_kernels.runtime.parallel import thread_count

from ..core.errors import InputError
from .cells import MISSING, is_blank
from .source import Source
from .text import open_text

# Older parsers can miss a number's last digit unless they are told not to. Newer ones warn if they are told.
_EXACT = {"float_precision": "round_trip"} if tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1) else {}


@dataclass(frozen=True, kw_only=True)
class Shape:
    """The header ends on line ``above``.

    A record has ``width`` fields, and may lack those after the first ``needed``.
    """

    encoding: str
    sep: str
    above: int
    width: int
    needed: int


@cache
def _csv() -> Any:
    """Return a copy of the csv parser, so that lifting its limit on the length of a field leaves the host's as
    it is.
    """
    spec = importlib.util.find_spec("_csv")
    assert spec is not None and spec.loader is not None
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
    module.field_size_limit(2**31 - 1)
    return module


def arrow_threads() -> bool:
    """Return pyarrow has one pool for the process, so it is used only where all of it is within our limit."""
    import pyarrow

    return bool(1 < pyarrow.cpu_count() <= thread_count())


def split(lines: Iterable[str], sep: str) -> Iterator[tuple[int, list[str]]]:
    """Return each record with the number of its last line."""
    reader = _csv().reader(lines, delimiter=sep, skipinitialspace=True)
    return ((reader.line_num, row) for row in reader)


def is_comment(line: str) -> bool:
    return line.startswith("#") and not line.startswith("#N/A")


class _Records(io.TextIOBase):
    """The records after the header, without the empty ones. A record with too many or too few fields is an error.

    pandas would fill up a short record, and does not look at a long one when it reads only some columns.
    """

    def __init__(self, lines: Iterator[str], shape: Shape) -> None:
        sep = self._sep = shape.sep
        self._lines, self._width, self._needed, self._number = lines, shape.width, shape.needed, shape.above
        self._filler = f" \t\n\xa0\x1a{sep}"
        self._quoted = re.compile(rf'(?<![^{re.escape(sep)}]) *"[^"]*(?:""[^"]*)*"')

    def read(self, size: int | None = -1) -> str:
        parts: list[str] = []
        for line in self._lines:
            self._number += 1
            if "\0" in line:
                raise InputError(
                    f"Line {self._number:,} holds a null character, which text never does. Save the file again."
                )
            if line.replace('""', "").lstrip(self._filler):
                bare = self._quoted.sub("", line) if '"' in line else line
                if bare.count(self._sep) == self._width - 1 and '"' not in bare:
                    parts.append(line)
                elif not is_comment(line) or bare.count(self._sep) >= max(self._needed - 1, 1):
                    parts.append(self._checked(line))
                if len(parts) == 1000:
                    break
        return "".join(parts)

    def _checked(self, line: str) -> str:
        count, row = next(split(chain([line], self._lines), self._sep))
        if len(row) < self._needed or not all(map(is_blank, row[self._width :])):
            raise InputError(
                f"Line {self._number:,} has {len(row):,} fields, but the header has {self._needed:,}: "
                f"{line.strip()[:80]!r}. Remove notes below the table, and put quotes around text that holds "
                f"{self._sep!r}. If the separator or the header was misjudged, pass sep= (--sep) or header_line= "
                "(--header-line)."
            )
        self._number += count - 1
        text = io.StringIO()
        csv.writer(text, delimiter=self._sep, lineterminator="\n").writerow((row + [""] * self._width)[: self._width])
        return text.getvalue()


def _by_pandas(
    source: Source, shape: Shape, chosen: list[int], mark: str, texts: Collection[int]
) -> dict[int, pd.Series]:
    with open_text(source, shape.encoding) as stream:
        table = pd.read_csv(
            _Records(islice(stream, shape.above, None), shape),
            sep=shape.sep,
            header=None,
            names=range(shape.width),
            usecols=chosen,
            dtype=dict.fromkeys(texts, object),
            index_col=False,
            skipinitialspace=True,
            keep_default_na=False,
            na_values=MISSING,
            decimal=mark,
            low_memory=False,
            **_EXACT,
        )
    return {position: table[position] for position in chosen}


def _quotes(source: Source, sep: str) -> int | None:
    """Count the quotes in a text, or return None if pyarrow would misread it."""
    padded, last, quotes = f"{sep} ".encode(), b"", 0
    with source.open() as stream:
        while part := stream.read(2**20):
            quotes, part = quotes + (part.count(b'"') if b'"' in part else 0), last + part
            if b"\0" in part or (
                b'"' in part and b' "' in part and re.search(rb"(%b|\n ) *\"" % re.escape(padded), part)
            ):
                return None
            if (b"x" in part or b"X" in part) and re.search(rb"0[xX](?<![\w.]0.)[\da-fA-F]", part):
                return None
            last = part[-64:]
    return None if quotes % 2 else quotes


def _by_arrow(
    source: Source, shape: Shape, chosen: list[int], mark: str, texts: Collection[int]
) -> dict[int, pd.Series] | None:
    """Read with pyarrow, or return None unless every record is whole and plain; pandas then reads it and finds the
    fault.
    """
    try:
        import pyarrow as pa
        from pyarrow import csv as arrow
    except ImportError:
        return None
    unicode = codecs.lookup(shape.encoding).name in ("utf-8", "utf-8-sig")
    if (
        not unicode
        or not shape.sep.isascii()
        or shape.sep in (" ", mark)
        or (quotes := _quotes(source, shape.sep)) is None
    ):
        return None
    with open_text(source, shape.encoding) as stream:
        if not all(map(str.strip, islice(stream, shape.above))):
            return None
    convert = arrow.ConvertOptions(
        include_columns=list(map(str, chosen)),
        column_types={str(position): pa.string() for position in texts},
        null_values=MISSING,
        strings_can_be_null=True,
        true_values=[],
        false_values=[],
        decimal_point=mark,
    )
    names = list(map(str, range(shape.width)))
    try:
        with source.open() as raw:
            table = arrow.read_csv(
                raw if source.path is None else pa.OSFile(str(source.path)),
                arrow.ReadOptions(skip_rows=shape.above, column_names=names, use_threads=arrow_threads()),
                arrow.ParseOptions(delimiter=shape.sep, newlines_in_values=quotes > 0),
                convert,
            )
    except pa.ArrowInvalid:
        return None
    plain = (pa.int64(), pa.float64(), pa.string())
    if not len(table) or any(kind not in (*plain, pa.null()) for kind in table.schema.types):
        return None
    columns = {
        position: (values.cast(pa.float64()) if values.type == pa.null() else values).to_pandas(use_threads=False)
        for position, values in zip(chosen, table.columns, strict=True)
    }
    if quotes and any(
        column.dtype.kind == "O" and column.str.contains("\r", regex=False).any() for column in columns.values()
    ):
        return None  # A line break inside quotes keeps its Windows form here.
    empty = pd.Series(True, range(len(table)))
    for column in sorted(columns.values(), key=lambda column: column.dtype.kind == "O"):
        blank = [] if column.dtype.kind != "O" else [text for text in column.dropna().unique() if is_blank(text)]
        empty &= column.isna() | column.isin(blank) if blank else column.isna()
        if not empty.any():
            return columns
    return None


def parse(source: Source, shape: Shape, chosen: list[int], mark: str, texts: Collection[int]) -> dict[int, pd.Series]:
    """Return the ``chosen`` columns: numbers where all of a column is, with the decimal ``mark``, and otherwise
    text.
    """
    return _by_arrow(source, shape, chosen, mark, texts) or _by_pandas(source, shape, chosen, mark, texts)
