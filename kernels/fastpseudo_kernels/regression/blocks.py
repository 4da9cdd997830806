"""A design in blocks: a few dense columns, and many indicators of which each row has only a few.

The indicators are kept as a list for each row, so a product costs as much as there are ones.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy import uint64
from numpy.typing import NDArray

from ..runtime.arrays import Floats, Ints
from ..runtime.compiler import kernel, reduction
from ..runtime.sorting import gathered
from .coded import Coded

Lists = NDArray[np.uint16]


@kernel
def _gather(starts: Ints, ones: Lists, amounts: Floats, out: Floats) -> None:
    for b in range(len(amounts)):
        for i in range(len(starts) - 1):
            amount = amounts[b, i]
            for entry in range(uint64(starts[i]), uint64(starts[i + 1])):
                out[b, ones[entry]] += amount


@kernel
def _scatter(starts: Ints, ones: Lists, coefficients: Floats, out: Floats) -> None:
    for b in range(len(coefficients)):
        for i in range(len(starts) - 1):
            total = 0.0
            for entry in range(uint64(starts[i]), uint64(starts[i + 1])):
                total += coefficients[b, ones[entry]]
            out[b, i] = total


@kernel
def _pairs(starts: Ints, ones: Lists, position: Ints, value: Floats, weight: Floats, out: Floats) -> None:
    for i in range(len(starts) - 1):
        first, last = uint64(starts[i]), uint64(starts[i + 1])
        for entry in range(first, last):
            a, amount = uint64(position[ones[entry]]), weight[i] * value[ones[entry]]
            for other in range(first, entry + uint64(1)):
                out[a, uint64(position[ones[other]])] += amount * value[ones[other]]
    for j in range(len(out)):
        for k in range(j):
            if out[j, k] != 0:
                out[k, j] = out[j, k]


@reduction
def _running_products(
    dense: Floats,
    starts: Ints,
    ones: Lists,
    position: Ints,
    value: Floats,
    rows: Ints,
    steps: Floats,
    where: Ints,
    x: Floats,
    sums: Floats,
    out: Floats,
) -> None:
    # ``where`` and ``x`` hold one row's entries, and ``where`` starts with the positions of the dense columns.
    for step in range(len(rows)):
        i, size = rows[step], len(dense)
        for a in range(size):
            x[a] = dense[a, i]
        for entry in range(starts[i], starts[i + 1]):
            where[size], x[size] = position[ones[entry]], value[ones[entry]]
            size += 1
        for a in range(size):
            sums[0, where[a]] += steps[step, 0] * x[a] / 2
        for a in range(size if steps[step, 2] != 0 or steps[step, 3] != 0 else 0):
            first, second, column = steps[step, 2] * x[a], steps[step, 3] * x[a], uint64(where[a])
            for b in range(out.shape[1]):
                out[column, b] += first * sums[0, b] + second * sums[1, b]
        for a in range(size):
            sums[0, where[a]] += steps[step, 0] * x[a] / 2
            sums[1, where[a]] += steps[step, 1] * x[a]


@dataclass(frozen=True, kw_only=True)
class Blocks:
    """A matrix of ``width`` columns, of which the ``dense`` ones, (columns, rows), stand ``at`` some positions.

    Row i has the indicators ``ones[starts[i]:starts[i + 1]]``. Indicator c stands at ``position[c]``, and is worth
    ``value[c]`` where it is set; one that is left out is worth 0. ``levels`` lists indicators that exclude each other.
    """

    width: int
    dense: Floats
    at: Ints
    starts: Ints
    ones: Lists
    position: Ints
    value: Floats
    levels: Ints

    @classmethod
    def of(cls, dense: Floats, at: Ints, groups: Sequence[tuple[Ints, Ints | int, int]]) -> "Blocks":
        """Make the blocks.

        Each of the ``groups`` has the rows that hold one of its indicators, which one each holds, and their number.

        The indicators fill, in order, the positions that ``at`` leaves free.
        """
        starts, sizes = np.zeros(dense.shape[1] + 1, np.int64), [size for _, _, size in groups]
        for rows, _, _ in groups:
            starts[1:][rows] += 1
        free, firsts = np.cumsum(starts, out=starts)[:-1].copy(), np.cumsum([0, *sizes])
        ones, widest = np.empty(starts[-1], np.uint16), int(np.argmax(sizes))
        for (rows, which, _), first in zip(groups, firsts, strict=False):
            ones[free[rows]] = first + which
            free[rows] += 1
        width = len(at) + int(firsts[-1])
        return cls(
            width=width,
            dense=dense,
            at=at,
            starts=starts,
            ones=ones,
            position=np.delete(np.arange(width), at),
            value=np.ones(firsts[-1]),
            levels=np.arange(firsts[widest], firsts[widest + 1]),
        )

    def __len__(self) -> int:
        return self.width

    @property
    def shape(self) -> tuple[int, int]:
        return self.width, len(self.starts) - 1

    @property
    def exclusive(self) -> Ints:
        """Return the positions of the ``levels``, whose products with each other are all 0."""
        return self.position[self.levels[self.value[self.levels] != 0]]

    def __getitem__(self, later: slice) -> "Blocks":
        """Leave out the first few columns, which must be dense."""
        gone = later.start
        return replace(
            self,
            width=self.width - gone,
            dense=self.dense[gone:],
            at=self.at[gone:] - gone,
            position=np.maximum(self.position - gone, 0),
        )

    @property
    def nbytes(self) -> int:
        return self.dense.nbytes + self.starts.nbytes + self.ones.nbytes

    @property
    def mixed_columns(self) -> Ints:
        return self.at

    def take(self, rows: Ints) -> "Blocks":
        entries, starts = gathered(self.starts, rows)
        return replace(self, dense=self.dense.take(rows, axis=1), starts=starts, ones=self.ones.take(entries))

    def ranges(self, rows: slice) -> tuple[Floats, Floats]:
        count, used = rows.stop - rows.start, self.value != 0
        seen = np.bincount(self.ones[self.starts[rows.start] : self.starts[rows.stop]], minlength=len(self.value))
        low, high = np.zeros((2, self.width))
        low[self.position[used]], high[self.position[used]] = (self.value * [seen == count, seen > 0])[:, used]
        low[self.at], high[self.at] = self.dense[:, rows].min(axis=1), self.dense[:, rows].max(axis=1)
        return low, high

    def after_first(self, columns: Floats) -> "Blocks":
        """Insert more dense ``columns`` straight after the first."""
        count = len(columns)
        return replace(
            self,
            width=self.width + count,
            dense=np.concatenate([self.dense[:1], columns, self.dense[1:]]),
            at=np.concatenate([np.arange(count + 1), self.at[1:] + count]),
            position=self.position + count,
        )

    def gather(self, amounts: Floats, start: int) -> Floats:
        """Return the sums of ``amounts``, (sums, rows from ``start`` on), times each column; 0 for the dense ones."""
        sums, out = np.zeros((len(amounts), len(self.value))), np.zeros((len(amounts), self.width))
        _gather(self.starts[start : start + amounts.shape[1] + 1], self.ones, np.ascontiguousarray(amounts), sums)
        used = self.value != 0
        out[:, self.position[used]] = sums[:, used] * self.value[used]
        return out

    def scatter(self, coefficients: Floats, start: int, count: int) -> Floats:
        """Apply the transpose of `gather`."""
        out, scaled = np.empty((len(coefficients), count)), coefficients.take(self.position, axis=1) * self.value
        _scatter(self.starts[start : start + count + 1], self.ones, scaled, out)
        return out

    def fill_pairs(self, weight: Floats, start: int, out: Floats) -> None:
        """Fill a matrix of zeros with the weighted products of the indicators with each other."""
        _pairs(self.starts[start : start + len(weight) + 1], self.ones, self.position, self.value, weight, out)

    def running_products(self, rows: Ints, steps: Floats) -> Floats:
        """Return sums of products with two running sums, ``A`` and ``F``, made symmetric by adding their transpose.

        At a step ``(a, f, c, d)`` the row ``x`` adds ``x (c A + d F)'``, midway through adding ``a x`` to ``A``.
        Then it adds ``f x`` to ``F``.
        """
        where, out = np.zeros(len(self.at) + len(self.value), np.int64), np.zeros((self.width, self.width))
        where[: len(self.at)] = self.at
        scratch = np.empty(len(where)), np.zeros((2, self.width))
        _running_products(
            self.dense, self.starts, self.ones, self.position, self.value, rows, steps, where, *scratch, out
        )
        return out + out.T


Matrix = Floats | Blocks | Coded


def levels_of(matrix: Matrix, copies: int = 1) -> Ints | None:
    """Say where the largest factor's levels stand among the parameters of a model with ``copies`` of the columns."""
    return matrix.exclusive[:, None] + len(matrix) * np.arange(copies) if isinstance(matrix, Blocks) else None
