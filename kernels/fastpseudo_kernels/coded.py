"""A narrow design that is mostly factors, kept as a few numbers and a few codes for each row.

Several factors share one code, which has a *cell* for each combination of their levels. A product with all their
indicators is then one sum into cells, or one look-up.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

import numpy as np
from numpy import uint64
from numpy.typing import NDArray

from .arrays import Floats, Ints
from .compiler import kernel

MOST_CELLS = 128
"""The table of two codes' pairs then stays in cache."""
Codes = NDArray[np.uint8]


@kernel
def _to_cells(codes: Codes, start: int, values: Floats, at: int, weight: Floats, out: Floats) -> None:
    for g in range(len(codes)):
        for b in range(0, len(values) - 1, 2):
            for i in range(len(weight)):
                cell, k, w = codes[g, uint64(start + i)], uint64(at + i), weight[i]
                first, second = w * values[b, k], w * values[b + 1, k]
                out[g, cell, b] += first
                out[g, cell, b + 1] += second
        last = len(values) - 1
        for i in range(len(weight) * (len(values) % 2)):
            out[g, codes[g, uint64(start + i)], last] += weight[i] * values[last, uint64(at + i)]


@kernel
def _to_pairs(first: Codes, second: Codes, weight: Floats, out: Floats) -> None:
    for i in range(len(weight)):
        out[first[i], second[i]] += weight[i]


@kernel
def _from_cells(codes: Codes, start: int, tables: Floats, weight: Floats, out: Floats, at: int) -> None:
    for b in range(len(out)):
        for g in range(len(codes)):
            for i in range(len(weight)):
                out[b, uint64(at + i)] += weight[i] * tables[b, g, codes[g, uint64(start + i)]]


def packed(sizes: Sequence[int]) -> list[list[int]]:
    """Which factors, of so many levels, share each code."""
    for count in range(1, len(sizes) + 1):
        shared: list[list[int]] = [[] for _ in range(count)]
        for factor in sorted(range(len(sizes)), key=lambda factor: -sizes[factor]):
            min(shared, key=lambda own: math.prod(sizes[k] for k in own)).append(factor)
        if all(math.prod(sizes[k] for k in own) <= MOST_CELLS for own in shared):
            return shared
    return []


@dataclass(frozen=True, kw_only=True)
class Coded:
    """The matrix ``on_dense @ dense + sum_g on_cells[:, g, codes[g]]``. The first of ``dense`` is all ones."""

    dense: Floats
    codes: Codes
    on_dense: Floats
    on_cells: Floats

    @classmethod
    def of(cls, dense: Floats, at: Ints, factors: Sequence[tuple[NDArray[Any], int]]) -> "Coded":
        """Each factor has its codes and its number of levels.

        Their indicators fill the positions that ``at`` leaves.
        """
        sizes = [size for _, size in factors]
        firsts, shared = np.cumsum([0, *(size - 1 for size in sizes)]), packed(sizes)
        width = len(at) + int(firsts[-1])
        codes, on_cells = np.zeros((len(shared), dense.shape[1]), np.uint8), np.zeros((width, len(shared), MOST_CELLS))
        position, cells = np.delete(np.arange(width), at), np.arange(MOST_CELLS)
        for g, own in enumerate(shared):
            stride = 1
            for k in own:
                codes[g] += factors[k][0].astype(np.uint8) * np.uint8(stride)
                on_cells[position[firsts[k] : firsts[k + 1]], g] = (
                    cells // stride % sizes[k] == np.arange(1, sizes[k])[:, None]
                )
                stride *= sizes[k]
        return cls(dense=dense, codes=codes, on_dense=np.eye(width)[:, at], on_cells=on_cells)

    def __len__(self) -> int:
        return len(self.on_dense)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self), self.dense.shape[1]

    def __getitem__(self, columns: slice) -> "Coded":
        return replace(self, on_dense=self.on_dense[columns], on_cells=self.on_cells[columns])

    def mixed(self, transform: Floats) -> "Coded":
        """``transform`` times the matrix, without a pass over the rows."""
        return replace(self, on_dense=transform @ self.on_dense, on_cells=np.tensordot(transform, self.on_cells, 1))

    def take(self, rows: Ints) -> "Coded":
        return replace(self, dense=self.dense.take(rows, axis=1), codes=self.codes.take(rows, axis=1))

    def by_cell(self, values: Floats, at: int, weight: Floats, start: int) -> Floats:
        """The sums, (codes, cells, values), of ``weight`` times the ``values`` from ``at``, over rows from
        ``start``.
        """
        out = np.zeros((len(self.codes), MOST_CELLS, len(values)))
        _to_cells(self.codes, start, values, at, weight, out)
        return out

    def look_up(self, coefficients: Floats, weight: Floats, start: int, out: Floats, at: int) -> None:
        """Add the cells' part of ``coefficients`` times the matrix to ``out`` from ``at``."""
        tables = (coefficients @ self.on_cells.reshape(len(self), -1)).reshape(len(coefficients), -1, MOST_CELLS)
        _from_cells(self.codes, start, tables, weight, out, at)

    def products(self, weight: Floats, start: int, of_dense: Floats) -> Floats:
        """The weighted products of the columns, given those ``of_dense`` without its first column."""
        sums, rows = self.by_cell(self.dense, start, weight, start), slice(start, start + len(weight))
        dense, cells = np.empty((len(self.dense),) * 2), self.on_cells.reshape(len(self), -1)
        dense[0] = dense[:, 0] = sums[0].sum(axis=0)
        dense[1:, 1:] = of_dense
        half = (self.on_dense @ dense / 2 + cells @ sums.reshape(-1, len(dense))) @ self.on_dense.T
        half += (cells * (sums[:, :, 0].ravel() / 2)) @ cells.T
        for g, h in combinations(range(len(self.codes)), 2):
            pairs = np.zeros((MOST_CELLS, MOST_CELLS))
            _to_pairs(self.codes[g, rows], self.codes[h, rows], weight, pairs)
            half += self.on_cells[:, g] @ pairs @ self.on_cells[:, h].T
        return half + half.T
