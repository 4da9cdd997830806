"""Rows that each have a few of very many codes, and their products as a matrix of indicators."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from ..runtime.arrays import Array, Floats, Ints
from ..runtime.compiler import kernel, reduction
from ..runtime.parallel import run, summed

Codes = NDArray[np.uint32]
_ENTRIES_A_PIECE, _MOST_PIECES = 400_000, 8
_TOGETHER = 4
"""So many vectors share one pass over the codes."""


@reduction
def _sum_by_row(bounds: Ints, codes: Codes, table: Floats, start: int, stop: int, out: Floats) -> None:
    """Set ``out[b, i]`` to the sum of ``table[k, b]`` over the codes k of row i."""
    for row in range(start, stop):
        listed = codes[bounds[row] : bounds[row + 1]]
        a = b = c = d = 0.0
        if table.shape[1] == 1:
            for position in range(len(listed)):
                a += table[listed[position], 0]
        else:
            for position in range(len(listed)):
                code = listed[position]
                a, b, c, d = a + table[code, 0], b + table[code, 1], c + table[code, 2], d + table[code, 3]
            out[1, row], out[2, row], out[3, row] = b, c, d
        out[0, row] = a


@kernel
def _sum_by_code(bounds: Ints, codes: Codes, values: Floats, start: int, stop: int, table: Floats) -> None:
    """Add ``values[b, i]`` to ``table[k, b]`` for each code k of row i."""
    for row in range(start, stop):
        listed, a = codes[bounds[row] : bounds[row + 1]], values[0, row]
        if table.shape[1] == 1:
            for position in range(len(listed)):
                table[listed[position], 0] += a
        else:
            b, c, d = values[1, row], values[2, row], values[3, row]
            for position in range(len(listed)):
                code = listed[position]
                table[code, 0] += a
                table[code, 1] += b
                table[code, 2] += c
                table[code, 3] += d


@kernel
def _copy_rows(bounds: Ints, codes: Codes, rows: Ints, recode: Ints, seen: Ints, new_bounds: Ints, out: Codes) -> None:
    """Copy some rows with their codes renumbered, each once, and without those that become -1."""
    count = 0
    for new_row in range(len(rows)):
        for position in range(bounds[rows[new_row]], bounds[rows[new_row] + 1]):
            code = recode[codes[position]]
            if code >= 0 and seen[code] != new_row:
                seen[code], out[count] = new_row, code
                count += 1
        new_bounds[new_row + 1] = count


def _groups(count: int) -> list[slice]:
    """Cut so many vectors into groups of four, and then of one."""
    whole = count - count % _TOGETHER
    edges = [*range(0, whole, _TOGETHER), *range(whole, count + 1)]
    return [slice(*ends) for ends in pairwise(edges)]


@dataclass(frozen=True)
class CodeLists:
    """Row i has the ``codes`` from ``bounds[i]`` to ``bounds[i + 1]``, each of them below ``width``."""

    bounds: Ints
    codes: Codes
    width: int

    def __len__(self) -> int:
        return len(self.bounds) - 1

    @property
    def counts(self) -> Ints:
        """Return the number of codes in each row."""
        return np.diff(self.bounds)

    def take(self, rows: Ints, recode: Ints | None = None) -> "CodeLists":
        """Return some rows, without repeats of a code. ``recode`` gives each code's new number, or -1 to drop it."""
        width = self.width if recode is None else int(recode.max(initial=-1)) + 1
        recode = np.arange(width) if recode is None else recode
        bounds, codes = np.zeros(len(rows) + 1, np.int64), np.empty(self.counts.take(rows).sum(), np.uint32)
        _copy_rows(self.bounds, self.codes, np.array(rows, np.int64), recode, np.full(width, -1), bounds, codes)
        return CodeLists(bounds, codes[: bounds[-1]], width)

    @cached_property
    def _pieces(self) -> list[slice]:
        count = min(len(self.codes) // _ENTRIES_A_PIECE + 1, _MOST_PIECES)
        return [slice(*ends) for ends in pairwise(len(self) * piece // count for piece in range(count + 1))]

    def by_row(self, by_code: Floats) -> Floats:
        """Sum some vectors, (vectors, codes), over the codes of each row."""
        out = np.empty((len(by_code), len(self)))

        def fill(group: slice) -> None:
            table = np.array(by_code[group].T, order="C")
            run(
                lambda rows: _sum_by_row(self.bounds, self.codes, table, rows.start, rows.stop, out[group]),
                self._pieces,
            )

        for group in _groups(len(out)):
            fill(group)
        return out

    def by_code(self, by_row: Array) -> Floats:
        """Sum some vectors, (vectors, rows), over the rows that have each code."""

        def sums_of(values: Floats) -> Floats:
            def part(rows: slice) -> Floats:
                table = np.zeros((self.width, len(values)))
                _sum_by_code(self.bounds, self.codes, values, rows.start, rows.stop, table)
                return table

            return np.asarray(summed(part, self._pieces)).T

        by_row = np.require(by_row, float, ["C", "W"])
        return np.concatenate([sums_of(by_row[group]) for group in _groups(len(by_row))])
