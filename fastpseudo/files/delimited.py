"""Delimited text: finding its encoding, separator, header and decimal mark."""

import re
from collections import Counter
from itertools import islice, takewhile

import numpy as np
import pandas as pd

from fastpseudo_kernels.runtime.parallel import run

from ..core.errors import InputError
from ..core.messages import listing, shown
from ..core.spelling import spells_number
from .cells import MISSING, column_names, decimal_marks, find_header, is_blank, typed
from .records import Shape, is_comment, parse, split
from .request import Layout, Request
from .source import Source
from .text import code_page, foreign_lines, open_text, unicode_encoding

_SAMPLE_LINES = 500


def _find_separator(lines: list[str], name: str) -> str:
    """Return the separator that cuts the most records, the header among them, into the same number of fields."""
    if declared := re.fullmatch(r'"?sep=(.)"?\s*', lines[0]):
        return declared[1]
    scores = {}
    for sep in "\t;|,":
        rows = [row for _, row in split(lines, sep) if any(map(str.strip, row))]
        if not rows:
            continue
        width, count = Counter(map(len, rows)).most_common(1)[0]
        wide = [row for row in rows if len(row) > 1]
        if width > 1 or len(wide) >= len(rows) / 2:
            scores[sep] = (len(wide), count)
    best = [sep for sep, score in scores.items() if score == max(scores.values())]
    if len(best) > 1:
        raise InputError(f"The columns of {name} could be separated by {listing(best)}. Say which with sep= (--sep).")
    return best[0] if best else ","


def _is_fixed_width(lines: list[str], sep: str) -> bool:
    """Say whether lines without separators have blanks in the same places, or are long and all of one length."""
    rows = [line.rstrip("\r\n") for line in lines if line.strip() and not is_comment(line)]
    if len(rows) < 3 or sum(sep in row for row in rows) > len(rows) / 2:
        return False
    body, shortest = rows[1:], min(len(row.rstrip()) for row in rows[1:])
    blank = "".join(" " if all(row[place] == " " for row in body) else "x" for place in range(shortest)).strip()
    padded = " " in blank and (any("  " in row for row in body) or all(spells_number(row.split()[-1]) for row in body))
    return padded or (len(set(map(len, rows))) == 1 and len(rows[0]) >= 20 and not rows[0][:3].isalpha())


def _header(records: list[tuple[int, list[str]]], comments: list[str], sep: str) -> tuple[int, list[str]]:
    """Return the header's position among the records, and its cells.

    At -1 it is the last of the ``comments`` above them.
    """
    rows = [row for _, row in records]
    last = next(split([comments[-1]], sep))[1] if comments else []
    try:
        position = find_header(rows)
    except InputError:
        if len(last) != len(rows[0]):
            raise
        return -1, last
    header = rows[position]
    # A row of words that come again in their columns is data, and the header above it only looks like a comment.
    repeated = len(last) == len(header) and any(
        row[at : at + 1] == [cell] for row in rows[1:] for at, cell in enumerate(header) if not is_blank(cell)
    )
    if position == 0 and len(last) == len(header) and (repeated or any(map(spells_number, header))):
        return -1, last
    return position, header


def _survey(source: Source, encoding: str, layout: Layout) -> tuple[Shape, list[str], list[list[str]]]:
    """Return the shape of the records, the columns' names, and the first records."""
    start = (layout.header_line or 1) - 1
    with open_text(source, encoding) as stream:
        above = [] if layout.header_line else list(takewhile(lambda line: is_comment(line) or not line.strip(), stream))
    with open_text(source, encoding) as stream:
        lines = list(islice(stream, start + len(above), start + len(above) + _SAMPLE_LINES))
    if not lines:  # Every row starts with #.
        above, lines = [], above[:_SAMPLE_LINES]
    if not any(map(str.strip, lines)):
        raise InputError(f"{source.name} is empty from that line on." if start else f"{source.name} is empty.")
    if "\0" in "".join(lines):
        raise InputError(
            f"{source.name} is not a text file in {encoding}. Save it as CSV, or pass encoding= (--encoding)."
        )
    sep = layout.sep or _find_separator([line for line in lines if not is_comment(line)] or lines, source.name)
    if not layout.sep and _is_fixed_width(lines, sep):
        raise InputError(
            f"{source.name} has no separators, and seems to hold fixed-width records. Read it with pandas.read_fwf, "
            "and the positions of the columns from its documentation."
        )
    records = [(start + len(above) + number, row) for number, row in split(lines, sep) if any(map(str.strip, row))]
    if not records:
        raise InputError(f"{source.name} holds nothing but separators.")
    comments = [(number, line) for number, line in enumerate(above, 1) if line.strip()]
    position, header = (0, records[0][1]) if layout.header_line else _header(records, [c for _, c in comments], sep)
    number = comments[-1][0] if position < 0 else records[position][0]
    body = [row for _, row in records[position + 1 :] if not is_comment(row[0]) or len(row) >= len(header)]
    if not body:
        raise InputError(f"{source.name} has a header, but no rows.")
    # R writes row names without a name for them, or even an empty field.
    longer = all(len(row) == len(header) + 1 for row in body[:-1] or body)
    if longer and not all(is_blank(row[-1]) for row in body) and len({row[0] for row in body}) == len(body):
        header = ["", *header]
    needed = max(position for position, cell in enumerate(header, 1) if not is_blank(cell))
    return Shape(encoding=encoding, sep=sep, above=number, width=len(header), needed=needed), column_names(header), body


def _late_proof(source: Source, shape: Shape) -> set[str]:
    """Return the decimal marks that the first records to prove any do prove, in whichever of their columns."""
    with open_text(source, shape.encoding) as stream:
        records = split(islice(stream, shape.above, None), shape.sep)
        while part := list(islice(records, 5000)):
            if proven := decimal_marks({cell for _, row in part for cell in row if "." in cell or "," in cell}):
                return proven
    return set()


def _needs_a_mark(column: pd.Series) -> bool:
    if column.dtype.kind == "O":
        return any(isinstance(text, str) and re.fullmatch(r"[-+\d., ]*,[\d., ]*", text) for text in column.unique())
    return bool(column.dtype.kind == "f" and (column.notna().all() or (column % 1 > 0).any()))


def _remark_on_hashes(column: pd.Series, request: Request) -> None:
    marked = [text for text in column.dropna().unique() if is_comment(str(text))] if column.dtype.kind == "O" else []
    if marked and (count := column.isin(marked).sum()) < len(column) / 2:
        request.log.warn(
            f"{count:,} of the rows start with #, as {shown(marked[0])} does, but have all their fields. They are read "
            "as data. Delete them if they are comments."
        )


def _read(source: Source, encoding: str, request: Request) -> pd.DataFrame:
    shape, names, body = _survey(source, encoding, request.layout)
    chosen, decimal = request.choose(names), request.layout.decimal
    proven = decimal_marks({cell for row in body for cell in row})
    mark = decimal or ("," if proven == {","} else ".")
    seen = {at: {row[at].strip() for row in body if len(row) > at}.difference(MISSING) for at in chosen}
    texts = [
        at
        for at in chosen
        if names[at] in request.as_text or not all(spells_number(cell.replace(mark, ".")) for cell in seen[at])
    ]
    # The first column is always read, to see the rows that may be comments.
    read = chosen if 0 in chosen else [0, *chosen]
    columns = parse(source, shape, read, mark, texts)
    _remark_on_hashes(columns[0], request)
    if not decimal and not proven and any(_needs_a_mark(columns[at]) for at in chosen):
        proven = _late_proof(source, shape)
        if proven == {","}:
            columns = parse(source, shape, read, mark := ",", texts)
    inexact = [
        at for at in chosen if columns[at].dtype.kind == "f" and max(columns[at].max(), -columns[at].min()) >= 2**53
    ]
    if inexact := [at for at in inexact if not np.isinf(columns[at]).any()]:  # Identifiers, with gaps or very long.
        columns = parse(source, shape, read, mark, [*texts, *inexact])

    def finished(at: int) -> pd.Series:
        if names[at] in request.as_text:
            return columns.pop(at)
        return request.blanked(
            names[at], typed(names[at], request.blanked(names[at], columns.pop(at)), decimal, proven)
        )

    table = run(finished, chosen, rows=len(columns[0]))
    return pd.concat(table, axis=1).set_axis([names[at] for at in chosen], axis=1)


def plain_shape(source: Source) -> tuple[Shape, list[str]] | None:
    """Return the shape and the columns' names of an uncompressed text in UTF-8, which others can then parse."""
    if source.path is None or source.format() != "text" or unicode_encoding(source) not in ("utf-8", "utf-8-sig"):
        return None
    try:
        return _survey(source, unicode_encoding(source), Layout())[:2]
    except UnicodeError:
        return None


def read_delimited(source: Source, request: Request) -> pd.DataFrame:
    guess, given = unicode_encoding(source), request.layout.encoding
    try:
        return _read(source, given or guess, request)
    except UnicodeError:
        if given is not None or guess != "utf-8":
            raise
    if b"\0" in source.read(4096):
        raise InputError(
            f"{source.name} is not text, nor in a format that is read. Export the table as CSV or Parquet."
        )
    return _read(source, code_page(source.name, foreign_lines(source), request.log), request)
