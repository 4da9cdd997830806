"""Weighted products of wide matrices: scores, information matrices and their pull-backs.

Every matrix has shape (columns, rows), and a basis may be in `Blocks` or `Coded`. The weights are applied on the fly,
so no weighted copy of a design is made, and the work runs on our own threads, whatever BLAS is set to. Given ``rows``,
each operand holds either exactly those rows, or all rows, of which those are used.
"""

from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
from numpy import uint64

from ..runtime.arrays import Floats, Ints
from ..runtime.binning import ONES
from ..runtime.compiler import reduction
from ..runtime.parallel import chunks, run, summed
from .blocks import Blocks, Matrix
from .coded import Coded, Stretch

_TILE = 512


@reduction
def _project(
    left: Floats,
    at_left: int,
    right: Floats,
    at_right: int,
    multipliers: Floats,
    at_multipliers: int,
    count: int,
    lower_only: bool,
    weighted: Floats,
    out: Floats,
) -> None:
    # Nine sums and their operands fit the sixteen vector registers of AVX2, while a tile of rows stays in cache. Edge
    # blocks repeat the last column into the padding of ``out``. Unsigned indexes spare the test for negative ones,
    # which would stop vectorisation.
    last_left, last_right = left.shape[0] - 1, right.shape[0] - 1
    for tile in range(0, count, _TILE):
        size = uint64(min(_TILE, count - tile))
        x, y, z = uint64(at_left + tile), uint64(at_right + tile), uint64(at_multipliers + tile)
        for f in range(multipliers.shape[0]):
            for a in range(0, last_left + 1, 3):
                for m in range(min(3, last_left + 1 - a)):
                    for i in range(size):
                        weighted[m, i] = multipliers[f, z + i] * left[a + m, x + i]
                for b in range(0, a + 1 if lower_only else last_right + 1, 3):
                    b1, b2 = min(b + 1, last_right), min(b + 2, last_right)
                    s00 = s01 = s02 = s10 = s11 = s12 = s20 = s21 = s22 = 0.0
                    if a == last_left:
                        for i in range(size):
                            u0, k = weighted[0, i], y + i
                            s00, s01, s02 = s00 + u0 * right[b, k], s01 + u0 * right[b1, k], s02 + u0 * right[b2, k]
                    else:
                        for i in range(size):
                            u0, u1, u2 = weighted[0, i], weighted[1, i], weighted[2, i]
                            v0, v1, v2 = right[b, y + i], right[b1, y + i], right[b2, y + i]
                            s00, s01, s02 = s00 + u0 * v0, s01 + u0 * v1, s02 + u0 * v2
                            s10, s11, s12 = s10 + u1 * v0, s11 + u1 * v1, s12 + u1 * v2
                            s20, s21, s22 = s20 + u2 * v0, s21 + u2 * v1, s22 + u2 * v2
                    sums = (s00, s01, s02, s10, s11, s12, s20, s21, s22)
                    for m in range(9):
                        out[f, a + m // 3, b + m % 3] += sums[m]


@reduction
def _spread(
    coefficients: Floats,
    basis: Floats,
    at_basis: int,
    multipliers: Floats,
    at_multipliers: int,
    count: int,
    out: Floats,
    at_out: int,
) -> None:
    # ``coefficients`` is padded with zeros to a multiple of eight columns.
    last = basis.shape[0] - 1
    for tile in range(0, count, 512):
        size = uint64(min(512, count - tile))
        x, y, z = uint64(at_basis + tile), uint64(at_out + tile), uint64(at_multipliers + tile)
        for a in range(0, last + 1, 8):
            a1, a2, a3, a4 = min(a + 1, last), min(a + 2, last), min(a + 3, last), min(a + 4, last)
            a5, a6, a7 = min(a + 5, last), min(a + 6, last), min(a + 7, last)
            for b in range(out.shape[0]):
                for f in range(multipliers.shape[0]):
                    c0, c1 = coefficients[b, f, a], coefficients[b, f, a + 1]
                    c2, c3 = coefficients[b, f, a + 2], coefficients[b, f, a + 3]
                    c4, c5 = coefficients[b, f, a + 4], coefficients[b, f, a + 5]
                    c6, c7 = coefficients[b, f, a + 6], coefficients[b, f, a + 7]
                    if c0 == c1 == c2 == c3 == c4 == c5 == c6 == c7 == 0.0:  # As in half of a triangular transform.
                        continue
                    for i in range(size):
                        k = x + i
                        total = c0 * basis[a, k] + c1 * basis[a1, k] + c2 * basis[a2, k] + c3 * basis[a3, k]
                        total += c4 * basis[a4, k] + c5 * basis[a5, k] + c6 * basis[a6, k] + c7 * basis[a7, k]
                        out[b, y + i] += multipliers[f, z + i] * total


@reduction
def _dot(first: Floats, second: Floats) -> float:
    total = 0.0
    for i in range(len(first)):
        total += first[i] * second[i]
    return total


def _starts(rows: slice | None, *operands: Matrix) -> tuple[int, list[int]]:
    """Return the number of rows, and where they start in each operand."""
    lengths = [operand.shape[-1] for operand in operands]
    start, stop = (0, lengths[0]) if rows is None else (rows.start, rows.stop)
    count, starts = stop - start, []
    for length in lengths:
        if length != count and (rows is None or length < stop):
            raise ValueError(f"operands of shapes {[operand.shape for operand in operands]} do not cover rows {rows}")
        starts.append(0 if length == count else start)
    return count, starts


def _depth(multipliers: Floats | None) -> int:
    return 1 if multipliers is None or multipliers.ndim == 1 else len(multipliers)


def _multipliers(multipliers: Floats | None, start: int, piece: slice) -> tuple[Floats, int]:
    """Return a piece's multipliers, and where it starts in them."""
    if multipliers is None:
        count = piece.stop - piece.start
        return ONES[None] if count <= len(ONES) else np.ones((1, count)), 0
    return multipliers if multipliers.ndim == 2 else multipliers[None], start + piece.start


def _padded(size: int, multiple: int) -> int:
    return -(-size // multiple) * multiple


def _piece(left: Floats, right: Floats, factors: Floats, stretch: Stretch, lower: bool) -> Floats:
    """Return the sums, (factors, left, right). If ``lower``, those above the diagonal are junk."""
    out, (count, y, x, z) = np.zeros((len(factors), _padded(len(left), 3), _padded(len(right), 3))), stretch
    _project(left, x, right, y, factors, z, count, lower, np.zeros((3, _TILE)), out)
    return out[:, : len(left), : len(right)]


def _symmetric(lower: Floats) -> Floats:
    column = np.arange(lower.shape[1])
    return np.where(column[:, None] >= column, lower, lower.transpose(0, 2, 1))


def _summed(left: Floats, right: Floats, multipliers: Floats | None, rows: slice | None, lower_only: bool) -> Floats:
    count, (x, y, z) = _starts(rows, left, right, right if multipliers is None else multipliers)

    def part(piece: slice) -> Floats:
        at, (factors, at_factors) = piece.start, _multipliers(multipliers, z, piece)
        return _piece(left, right, factors, (piece.stop - at, y + at, x + at, at_factors), lower_only)

    # Each piece holds its own copy of the result, so a large result is summed in one piece.
    size = _depth(multipliers) * len(left) * len(right)
    return summed(part, chunks(0, count, size < 32) if size < 2**20 else [slice(0, count)])


def _part(operand: Floats, start: int, piece: slice) -> Floats:
    return operand[..., start + piece.start : start + piece.stop]


def _summed_blocks(left: Floats, right: Blocks, multipliers: Floats | None, rows: slice | None) -> Floats:
    count, (x, y, z) = _starts(rows, left, right, right if multipliers is None else multipliers)

    def part(piece: slice) -> Floats:
        factors = np.ones((1, 1)) if multipliers is None else _part(np.atleast_2d(multipliers), z, piece)
        return np.array([right.gather(_part(left, x, piece) * factor, y + piece.start) for factor in factors])

    sums = summed(part, chunks(0, count))
    sums[:, :, right.at] = _summed(left, right.dense, multipliers, rows, False)
    return sums


def _gram_of_blocks(basis: Blocks, multipliers: Floats, rows: slice | None) -> Floats:
    count, (x, z) = _starts(rows, basis, multipliers)
    out = np.zeros((_depth(multipliers), len(basis), len(basis)))
    tasks: list[Callable[[], Any]] = [partial(_summed_blocks, basis.dense, basis, multipliers, rows)]
    for weight, square in zip(np.atleast_2d(multipliers), out, strict=True):
        tasks.append(partial(basis.fill_pairs, weight[z : z + count], x, square))
    mixed = run(lambda task: task(), tasks, rows=4 * count)[0]
    out[:, basis.at], out[:, :, basis.at] = mixed, mixed.transpose(0, 2, 1)
    return out


def _summed_coded(left: Floats, right: Coded, multipliers: Floats | None, rows: slice | None) -> Floats:
    count, (x, y, z) = _starts(rows, left, right, right if multipliers is None else multipliers)

    def part(piece: slice) -> Floats:
        at, (factors, at_factors) = piece.start, _multipliers(multipliers, z, piece)
        stretch = piece.stop - at, y + at, x + at, at_factors
        dense = _piece(left, right.dense[1:], factors, stretch, False)
        return right.projections(right.by_cell(left, factors, stretch), dense)

    return summed(part, chunks(0, count, True))


def _gram_of_coded(basis: Coded, multipliers: Floats, rows: slice | None) -> Floats:
    count, (x, z) = _starts(rows, basis, multipliers)

    def part(piece: slice) -> Floats:
        at, (factors, at_factors) = x + piece.start, _multipliers(multipliers, z, piece)
        stretch, numbers = (piece.stop - piece.start, at, at, at_factors), basis.dense[1:]
        return basis.products(factors, stretch, _symmetric(_piece(numbers, numbers, factors, stretch, True)))

    return summed(part, chunks(0, count, True))


def dot(first: Floats, second: Floats) -> float:
    """Multiply two vectors without BLAS, whose threads would be woken for a long one, and go on to spin beside ours."""
    if len(first) != len(second):
        raise ValueError(f"vectors of lengths {len(first)} and {len(second)} have no product")
    return float(_dot(first, second))


def project(values: Floats, basis: Matrix, multipliers: Floats | None = None, rows: slice | None = None) -> Floats:
    """Return ``out[b, f * p + a] = sum_i values[b, i] multipliers[f, i] basis[a, i]``, where ``basis`` has ``p``
    columns.
    """
    if isinstance(basis, Blocks):
        sums = _summed_blocks(values, basis, multipliers, rows)
    elif isinstance(basis, Coded):
        sums = _summed_coded(values, basis, multipliers, rows)
    else:
        sums = _summed(values, basis, multipliers, rows, False)
    return sums.transpose(1, 0, 2).reshape(len(values), len(sums) * len(basis))


def gram(basis: Matrix, multipliers: Floats, rows: slice | None = None) -> Floats:
    """Return ``out[f, a, b] = sum_i multipliers[f, i] basis[a, i] basis[b, i]``."""
    if isinstance(basis, Blocks):
        return _gram_of_blocks(basis, multipliers, rows)
    if isinstance(basis, Coded):
        return _gram_of_coded(basis, multipliers, rows)
    return _symmetric(_summed(basis, basis, multipliers, rows, True))


def grams(basis: Matrix, weight: Floats, groups: Ints) -> Floats:
    """Return the `gram` of each group of rows. They start at ``groups``, which ends with the number of rows."""
    return np.concatenate([gram(basis, weight, slice(*ends)) for ends in pairwise(groups.tolist())])


def projections(values: Floats, basis: Matrix, groups: Ints) -> Floats:
    """Return the sums of one vector times each column, in each of the ``groups`` of `grams`."""
    return np.concatenate([project(values[None], basis, rows=slice(*ends)) for ends in pairwise(groups.tolist())])


def spread(
    out: Floats, coefficients: Floats, basis: Matrix, multipliers: Floats | None = None, rows: slice | None = None
) -> Floats:
    """Apply the transpose of `project`: add ``sum_fa coefficients[b, f * p + a] multipliers[f, i] basis[a, i]`` to
    ``out``.
    """
    count, (x, y, z) = _starts(rows, basis, out, basis if multipliers is None else multipliers)
    coefficients = coefficients.reshape(len(out), _depth(multipliers), len(basis))
    if isinstance(basis, Blocks):
        dense, on_dense = basis.dense, coefficients[:, :, basis.at]
    else:
        dense, on_dense = (
            (basis.dense, coefficients @ basis.on_dense) if isinstance(basis, Coded) else (basis, coefficients)
        )
    padded = np.zeros((len(out), _depth(multipliers), _padded(len(dense), 8)))
    padded[:, :, : len(dense)] = on_dense

    tables = basis.tables(coefficients) if isinstance(basis, Coded) else coefficients

    def part(piece: slice) -> None:
        at, factors = piece.start, _multipliers(multipliers, z, piece)
        _spread(padded, dense, x + at, *factors, piece.stop - at, out, y + at)
        if isinstance(basis, Coded):
            basis.look_up(tables, *factors, slice(x + at, x + piece.stop), out, y + at)
        elif isinstance(basis, Blocks):
            for f in range(_depth(multipliers)):
                sums = basis.scatter(coefficients[:, f], x + at, piece.stop - at)
                _part(out, y, piece)[:] += (
                    sums if multipliers is None else sums * _part(np.atleast_2d(multipliers)[f], z, piece)
                )

    # A single short vector is not worth a thread.
    run(part, chunks(0, count, isinstance(basis, Coded)), rows=count * coefficients.size // 64)
    return out


def combine(coefficients: Floats, basis: Matrix, rows: slice | None = None) -> Floats:
    """Return ``coefficients @ basis[:, rows]``."""
    count = basis.shape[1] if rows is None else rows.stop - rows.start
    return spread(np.zeros((len(coefficients), count)), coefficients, basis, rows=rows)


def as_dense(matrix: Matrix, rows: slice | None = None) -> Floats:
    if isinstance(matrix, np.ndarray):
        return matrix if rows is None else np.ascontiguousarray(matrix[:, rows])
    return combine(np.eye(len(matrix)), matrix, rows)
