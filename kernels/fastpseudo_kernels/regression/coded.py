"""A narrow design that is mostly factors, kept as a few numbers and a few codes for each row.

Several factors share one code, which has a *cell* for each combination of their levels. A product with all their
indicators is then one sum into cells, or one look-up.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations, pairwise

import numpy as np
from numpy import uint64
from numpy.typing import NDArray

from ..runtime.arrays import Array, Floats, Ints
from ..runtime.compiler import kernel

MOST_CELLS = 128
"""The table of two codes' pairs then stays in cache."""
_EVERY_CELL = np.ones(MOST_CELLS)
Codes = NDArray[np.uint8]
Stretch = tuple[int, int, int, int]
"""A number of rows, and where they start in the matrix, in the values and in the weights."""


@kernel
def _to_cells(
    codes: Codes, start: int, values: Floats, at: int, weights: Floats, at_weights: int, count: int, out: Floats
) -> None:
    # Two values and two codes at once. ``out``, (weights, codes, cells, values), has room for an odd one's partner.
    for b in range(0, len(values), 2):
        c = min(b + 1, len(values) - 1)
        for f in range(len(weights)):
            for g in range(0, len(codes), 2):
                h = min(g + 1, len(codes) - 1)
                if c == b:
                    for i in range(count):
                        row, first = uint64(start + i), weights[f, uint64(at_weights + i)] * values[b, uint64(at + i)]
                        out[f, g, codes[g, row], b] += first
                        out[f, g + 1, codes[h, row], b] += first
                    continue
                for i in range(count):
                    k, row, weight = uint64(at + i), uint64(start + i), weights[f, uint64(at_weights + i)]
                    first, second = weight * values[b, k], weight * values[c, k]
                    one, other = codes[g, row], codes[h, row]
                    out[f, g, one, b] += first
                    out[f, g, one, b + 1] += second
                    out[f, g + 1, other, b] += first
                    out[f, g + 1, other, b + 1] += second


@kernel
def _to_pairs(first: Codes, second: Codes, weight: Floats, out: Floats) -> None:
    for i in range(len(weight)):
        out[first[i], second[i]] += weight[i]


@kernel
def _from_cells(
    codes: Codes, start: int, tables: Floats, weights: Floats, at_weights: int, count: int, out: Floats, at: int
) -> None:
    # ``tables`` is (rows of out, weights, codes, cells), with a spare code of zeros where their number is odd.
    for b in range(len(out)):
        for f in range(len(weights)):
            for g in range(0, len(codes), 2):
                h = min(g + 1, len(codes) - 1)
                for i in range(count):
                    k = uint64(start + i)
                    both = tables[b, f, g, codes[g, k]] + tables[b, f, g + 1, codes[h, k]]
                    out[b, uint64(at + i)] += weights[f, uint64(at_weights + i)] * both


@kernel
def _to_bins(dense: Floats, codes: Codes, ones: Ints, index: Ints, weight: Floats, out: Floats) -> None:
    # ``ones``, (codes, cells, places), lists the columns of ``out`` that a cell sets, and then holds 0.
    for i in range(len(index)):
        place, amount = uint64(index[i]), weight[i]
        for a in range(len(dense)):
            out[place, a] += amount * dense[a, i]
        for g in range(len(codes)):
            for k in range(ones.shape[2]):
                if ones[g, codes[g, i], k] == 0:
                    break
                out[place, uint64(ones[g, codes[g, i], k])] += amount


def packed(sizes: Sequence[int]) -> list[list[int]]:
    """Say which factors, of so many levels, share each code."""
    for count in range(1, len(sizes) + 1):
        shared: list[list[int]] = [[] for _ in range(count)]
        cells = [1] * count
        for factor in sorted(range(len(sizes)), key=lambda factor: -sizes[factor]):
            emptiest = cells.index(min(cells))
            shared[emptiest].append(factor)
            cells[emptiest] *= sizes[factor]
        if max(cells) <= MOST_CELLS:
            return shared
    return []


@dataclass(frozen=True, kw_only=True)
class Coded:
    """The matrix ``on_dense @ dense + on_levels @ indicators``. The first of ``dense`` is all ones.

    A row's indicators are ``sum_g levels[:, g, codes[g]]``. Those of code ``g`` start at ``firsts[g]``.
    """

    dense: Floats
    codes: Codes
    on_dense: Floats
    on_levels: Floats
    levels: Floats
    firsts: Ints

    @classmethod
    def of(cls, dense: Floats, at: Ints, factors: Sequence[tuple[Array, int]]) -> "Coded":
        """Pack some factors into codes. Each factor has its codes and its number of levels.

        Their indicators fill the positions that ``at`` leaves.
        """
        sizes = [size for _, size in factors]
        starts, shared = np.cumsum([0, *(size - 1 for size in sizes)]), packed(sizes)
        identity, cells = np.eye(len(at) + starts[-1]), np.arange(MOST_CELLS)
        codes = np.zeros((len(shared), dense.shape[1]), np.uint8)
        levels = np.zeros((starts[-1], len(shared), len(cells)))
        order, firsts = list[int](), [0]
        for g, members in enumerate(shared):
            stride = 1
            for k in members:
                codes[g] += factors[k][0].astype(np.uint8) * np.uint8(stride)
                new = slice(len(order), len(order) + sizes[k] - 1)
                levels[new, g] = cells // stride % sizes[k] == np.arange(1, sizes[k])[:, None]
                order += range(starts[k], starts[k + 1])
                stride *= sizes[k]
            firsts.append(len(order))
        on_dense, on_levels = identity[:, at], np.delete(identity, at, axis=1)[:, order]
        return cls(
            dense=dense, codes=codes, on_dense=on_dense, on_levels=on_levels, levels=levels, firsts=np.array(firsts)
        )

    def __len__(self) -> int:
        return len(self.on_dense)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self), self.dense.shape[1]

    @property
    def _cells(self) -> Floats:
        return self.levels.reshape(len(self.levels), -1)

    def __getitem__(self, columns: slice) -> "Coded":
        return replace(self, on_dense=self.on_dense[columns], on_levels=self.on_levels[columns])

    def mixed(self, transform: Floats) -> "Coded":
        """Return ``transform`` times the matrix, without a pass over the rows."""
        return replace(self, on_dense=transform @ self.on_dense, on_levels=transform @ self.on_levels)

    def take(self, rows: Ints) -> "Coded":
        return replace(self, dense=self.dense.take(rows, axis=1), codes=self.codes.take(rows, axis=1))

    @property
    def nbytes(self) -> int:
        return self.dense.nbytes + self.codes.nbytes

    @property
    def mixed_columns(self) -> Ints:
        return np.arange(len(self))

    def after_first(self, columns: Floats) -> "Coded":
        count, places = len(columns), [1] * len(columns)
        on_dense = np.insert(np.pad(self.on_dense, [(0, 0), (0, count)]), places, 0.0, axis=0)
        on_dense[1 : count + 1, -count:] = np.eye(count)
        on_levels = np.insert(self.on_levels, places, 0.0, axis=0)
        return replace(self, dense=np.concatenate([self.dense, columns]), on_dense=on_dense, on_levels=on_levels)

    def ranges(self, rows: slice) -> tuple[Floats, Floats]:
        indicators = sum(self.levels[:, code].take(cells[rows], axis=1) for code, cells in enumerate(self.codes))
        values = self.on_dense @ self.dense[:, rows] + self.on_levels @ indicators
        return values.min(axis=1), values.max(axis=1)

    def within(self, rows: slice | None) -> "Coded":
        """Return only a stretch of the rows."""
        inside = rows or slice(None)
        return replace(
            self, dense=np.ascontiguousarray(self.dense[:, inside]), codes=np.ascontiguousarray(self.codes[:, inside])
        )

    def by_cell(self, values: Floats, weights: Floats, stretch: Stretch) -> Floats:
        """Return the sums, (weights, codes times cells, values), of each weight times each of ``values``."""
        codes, width, (count, start, at, at_weights) = len(self.codes), len(values), stretch
        out = np.zeros((len(weights), codes + codes % 2, MOST_CELLS, width + width % 2))
        _to_cells(self.codes, start, values, at, weights, at_weights, count, out)
        return out[:, :codes, :, :width].reshape(-1, codes * MOST_CELLS, width)

    def tally(self, index: Ints, size: int, weight: Floats) -> Floats:
        """Sum ``weight`` times each column into the bins that ``index`` gives the rows; (columns, bins)."""
        columns = self.levels.transpose(1, 2, 0).astype(np.int64) * (len(self.dense) + np.arange(len(self.levels)))
        ones = np.ascontiguousarray(np.sort(columns)[..., ::-1])
        sums = np.zeros((size, len(self.dense) + len(self.levels)))
        _to_bins(self.dense, self.codes, ones, index, weight, sums)
        return np.einsum("ac,kc->ak", np.hstack([self.on_dense, self.on_levels]), sums)

    def tables(self, coefficients: Floats) -> Floats:
        """Return the cells' part of ``coefficients``, (functions, weights, columns), times the matrix, for
        `look_up`.
        """
        codes = len(self.codes)
        tables = np.zeros((*coefficients.shape[:2], codes + codes % 2, MOST_CELLS))
        tables[:, :, :codes] = (coefficients @ self.on_levels @ self._cells).reshape(
            *coefficients.shape[:2], codes, MOST_CELLS
        )
        return tables

    def look_up(self, tables: Floats, weights: Floats, at_weights: int, rows: slice, out: Floats, at: int) -> None:
        """Add the ``weights`` times the rows' entries in the `tables` to ``out`` from ``at``."""
        _from_cells(self.codes, rows.start, tables, weights, at_weights, rows.stop - rows.start, out, at)

    def projections(self, by_cell: Floats, on_dense: Floats) -> Floats:
        """Assemble the sums, (weights, values, columns), from `by_cell` and those with ``dense`` without its first
        column.
        """
        ones = (_EVERY_CELL @ by_cell[:, :MOST_CELLS])[:, :, None]
        by_level = (self._cells @ by_cell).transpose(0, 2, 1)
        return np.concatenate([ones, on_dense], axis=2) @ self.on_dense.T + by_level @ self.on_levels.T

    def products(self, weights: Floats, stretch: Stretch, of_dense: Floats) -> Floats:
        """Return the products of the columns, stacked as in `by_cell`, given those ``of_dense`` without its first."""
        sums, cells = self.by_cell(self.dense, weights, stretch), self._cells
        dense = np.empty((len(sums), len(self.dense), len(self.dense)))
        dense[:, 0] = dense[:, :, 0] = _EVERY_CELL @ sums[:, :MOST_CELLS]
        dense[:, 1:, 1:] = of_dense
        by_code = [slice(*ends) for ends in pairwise(self.firsts.tolist())]
        levels = [self.levels[some, g] for g, some in enumerate(by_code)]
        # Half of the indicators' products with each other: those within a code, and then between two codes.
        among, pairs = np.zeros((len(sums), len(cells), len(cells))), np.empty((MOST_CELLS, MOST_CELLS))
        for g, some in enumerate(by_code):
            totals = sums[:, None, g * MOST_CELLS : (g + 1) * MOST_CELLS, 0]
            among[:, some, some] = (levels[g] * totals / 2) @ levels[g].T
        count, start, _, at = stretch
        rows = slice(start, start + count)
        for weight, out in zip(weights, among, strict=True):
            for g, h in combinations(range(len(self.codes)), 2):
                pairs.fill(0.0)
                _to_pairs(self.codes[g, rows], self.codes[h, rows], weight[at : at + count], pairs)
                out[by_code[g], by_code[h]] = levels[g] @ pairs @ levels[h].T
        half = self.on_levels @ among @ self.on_levels.T
        half += (self.on_dense @ dense / 2 + self.on_levels @ (cells @ sums)) @ self.on_dense.T
        return np.asarray(half + half.transpose(0, 2, 1))
