"""Sums from rows into bins, and look-ups from bins back to rows. Each is the transpose of the other."""

import math

import numpy as np
from numpy import uint64

from .arrays import Floats, Ints, plain
from .compiler import kernel

ONES = np.ones(65_536)
"""The multiplier where there is none. It stays in cache, and must never be written to."""


@kernel
def _tally(index: Ints, values: Floats, start: int, multiplier: Floats, out: Floats) -> None:
    # Sorted rows add to the same bin again and again, and each sum waits for the last. Four at once fill the wait.
    fours = len(values) - len(values) % 4
    for b in range(0, fours, 4):
        for i in range(len(index)):
            k, row, f = uint64(index[i]), uint64(start + i), multiplier[i]
            for m in range(4):
                out[uint64(b + m), k] += f * values[uint64(b + m), row]
    for b in range(fours, len(values)):
        for i in range(len(index)):
            out[b, uint64(index[i])] += multiplier[i] * values[b, uint64(start + i)]


@kernel
def _look_up(table: Floats, index: Ints, multiplier: Floats, out: Floats, start: int) -> None:
    for b in range(table.shape[0]):
        for i in range(len(index)):
            out[b, uint64(start + i)] += multiplier[i] * table[b, uint64(index[i])]


@kernel
def _sum_tails(values: Floats, bounds: Ints) -> None:
    for b in range(values.shape[0]):
        for group in range(len(bounds) - 1):
            total = 0.0
            for k in range(bounds[group + 1] - 1, bounds[group] - 1, -1):
                total += values[b, k]
                values[b, k] = total


def tally(index: Ints, size: int, values: Floats, multiplier: Floats | None = None, start: int = 0) -> Floats:
    """Sum values into bins.

    ``out[..., k]`` is the sum of ``multiplier * values`` over the rows, from ``start`` on, whose index is ``k``.
    """
    stack = np.ascontiguousarray(values.reshape(math.prod(values.shape[:-1]), values.shape[-1]))
    index, out = plain(index, np.int64), np.zeros((len(stack), size))
    if multiplier is not None:
        _tally(index, stack, start, multiplier, out)
    else:
        for first in range(0, len(index), len(ONES)):
            _tally(index[first : first + len(ONES)], stack, start + first, ONES, out)
    return out.reshape(*values.shape[:-1], size)


def look_up(out: Floats, table: Floats, index: Ints, multiplier: Floats, start: int = 0) -> Floats:
    """Add ``multiplier * table[:, index]`` to the rows of ``out`` from ``start`` on."""
    _look_up(np.ascontiguousarray(table), index, multiplier, out, start)
    return out


def sum_tails(values: Floats, bounds: Ints | None = None) -> Floats:
    """Sum from each bin to the last one of its group, along the last axis."""
    out = np.array(values, order="C", ndmin=2)
    _sum_tails(out, np.array([0, out.shape[1]]) if bounds is None else bounds)
    return out.reshape(values.shape)
