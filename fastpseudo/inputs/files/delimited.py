"""Delimited text. pandas parses the records; this module finds out how, and checks that none is shifted."""

import csv
import io
import re
from collections import Counter
from collections.abc import Callable, Iterator
from itertools import chain, islice
from pathlib import Path

import pandas as pd

from ...errors import InputError
from ..messages import listing
from .cells import MISSING, column_names, decimal_marks, find_header, is_blank, typed
from .text import open_text

_SAMPLE_LINES = 500
# Older parsers can miss a number's last digit unless they are told not to. Newer ones warn if they are told.
_EXACT = {"float_precision": "round_trip"} if tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1) else {}


def _split(lines: Iterator[str] | list[str], sep: str) -> Iterator[tuple[int, list[str]]]:
    """Each record with the number of its last line."""
    reader = csv.reader(lines, delimiter=sep, skipinitialspace=True)
    return ((reader.line_num, row) for row in reader)


def _find_separator(lines: list[str], name: str) -> str:
    """The separator that cuts the most records, the header among them, into the same number of fields."""
    if declared := re.fullmatch(r'"?sep=(.)"?\s*', lines[0]):
        return declared[1]
    scores = {}
    for sep in "\t;|,":
        rows = [row for _, row in _split(lines, sep) if any(map(str.strip, row))]
        width, count = Counter(map(len, rows)).most_common(1)[0]
        wide = [row for row in rows if len(row) > 1]
        if width > 1 or len(wide) >= len(rows) / 2:
            scores[sep] = (len(wide), count)
    best = [sep for sep, score in scores.items() if score == max(scores.values())]
    if len(best) > 1:
        raise InputError(f"The columns of {name} could be separated by {listing(best)}. Say which with sep= (--sep).")
    return best[0] if best else ","


class _Records(io.TextIOBase):
    """The records after the header, without the empty ones. A record with too many or too few fields is an error.

    pandas would fill up a short record, and does not look at a long one when it reads only some columns.
    """

    def __init__(self, lines: Iterator[str], sep: str, width: int, needed: int, number: int) -> None:
        self._lines, self._sep, self._width, self._needed, self._number = lines, sep, width, needed, number
        self._filler = f' \t\n\xa0"{sep}'
        self._quoted = re.compile(rf'(?<![^{re.escape(sep)}]) *"[^"]*(?:""[^"]*)*"')

    def read(self, size: int | None = -1) -> str:
        parts: list[str] = []
        for line in self._lines:
            self._number += 1
            if line.lstrip(self._filler):
                bare = self._quoted.sub("", line) if '"' in line else line
                parts.append(
                    line if bare.count(self._sep) == self._width - 1 and '"' not in bare else self._checked(line)
                )
                if len(parts) == 1000:
                    break
        return "".join(parts)

    def _checked(self, line: str) -> str:
        count, row = next(_split(chain([line], self._lines), self._sep))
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


def read_delimited(
    path: Path,
    choose: Callable[[list[str]], list[int]],
    encoding: str,
    sep: str | None,
    decimal: str | None,
    header_line: int | None,
) -> pd.DataFrame:
    with open_text(path, encoding) as stream:
        lines = list(islice(stream, (header_line or 0) + _SAMPLE_LINES))
        start = (header_line or 1) - 1
        if not any(map(str.strip, lines[start:])):
            raise InputError(f"{path.name} is empty from that line on." if start else f"{path.name} is empty.")
        if "\0" in "".join(lines):
            raise InputError(
                f"{path.name} is not a text file in {encoding}. Save it as CSV, or pass encoding= (--encoding)."
            )
        sep = sep or _find_separator(lines[start:], path.name)
        records = [(start + number, row) for number, row in _split(lines[start:], sep) if any(map(str.strip, row))]
        if not records:
            raise InputError(f"{path.name} holds nothing but separators.")
        position = 0 if header_line else find_header([row for _, row in records])
        (number, header), body = records[position], [row for _, row in records[position + 1 :]]
        # R writes row names without a name for them, or even an empty field.
        if (
            body
            and all(len(row) == len(header) + 1 for row in body[:-1] or body)
            and not all(is_blank(row[-1]) for row in body)
        ):
            labels = [row[0] for row in body]
            if len(set(labels)) == len(labels):
                header = ["", *header]
        names, proven = column_names(header), decimal_marks(cell for row in body for cell in row)
        chosen, needed = choose(names), max(position for position, cell in enumerate(header, 1) if not is_blank(cell))
        if not body:
            raise InputError(f"{path.name} has a header, but no rows.")
        mark = decimal or ("," if proven == {","} else ".")
        table = pd.read_csv(
            _Records(chain(lines[number:], stream), sep, len(names), needed, number),
            sep=sep,
            header=None,
            names=range(len(names)),
            usecols=chosen,
            index_col=False,
            skipinitialspace=True,
            keep_default_na=False,
            na_values=MISSING,
            decimal=mark,
            low_memory=False,
            **_EXACT,
        )
    columns = [typed(names[position], table[position], decimal, proven) for position in chosen]
    return pd.concat(columns, axis=1).set_axis([names[position] for position in chosen], axis=1)
