"""Sums of products of the rows' derivatives, and of powers of their weights."""

import numpy as np
from numpy import uint64

from ..runtime.arrays import Floats, Ints
from ..runtime.compiler import reduction


@reduction
def _cross(values: Floats, out: Floats) -> None:
    for b in range(values.shape[1]):
        for tile in range(0, values.shape[2], 2048):
            at, size = uint64(tile), uint64(min(2048, values.shape[2] - tile))
            for j in range(len(values)):
                for k in range(j + 1):
                    total = 0.0
                    for i in range(size):
                        total += values[j, b, at + i] * values[k, b, at + i]
                    out[b, j, k] += total
                    out[b, k, j] = out[b, j, k]


def cross_products(values: Floats) -> Floats:
    """``out[b, j, k] = sum_i values[j, b, i] values[k, b, i]``."""
    out = np.zeros((values.shape[1], len(values), len(values)))
    _cross(values, out)
    return out


@reduction
def _shares(weight: Floats, rows: Ints, out: Floats, powers: Floats) -> None:
    for group in range(len(rows) - 1):
        total = second = fourth = 0.0
        for i in range(uint64(rows[group]), uint64(rows[group + 1])):
            total += weight[i]
        for i in range(uint64(rows[group]), uint64(rows[group + 1])):
            out[i] = share = weight[i] / total
            second, fourth = second + share * share, fourth + (share * share) * (share * share)
        powers[0, group], powers[1, group] = second, fourth


def shares(weight: Floats, rows: Ints) -> tuple[Floats, Floats]:
    """The weights scaled to add up to 1 in each group, and each group's sums of their squares and fourth powers.

    The groups start at ``rows``, which ends with the number of rows.
    """
    out, powers = np.empty(len(weight)), np.empty((2, len(rows) - 1))
    _shares(weight, rows, out, powers)
    return out, powers


@reduction
def _powers(values: Floats, weight: Floats, rows: Ints, out: Floats) -> None:
    for group in range(len(rows) - 1):
        total = first = second = 0.0
        for i in range(uint64(rows[group]), uint64(rows[group + 1])):
            own = weight[i] * values[i]
            total, first, second = total + weight[i], first + own, second + own * values[i]
        out[0, group], out[1, group], out[2, group] = total, first, second


def powers(values: Floats, weight: Floats, rows: Ints) -> Floats:
    """The sums of the weights times 1, the values and their squares, (3, groups). ``rows`` is as for `shares`."""
    out = np.empty((3, len(rows) - 1))
    _powers(values, weight, rows, out)
    return out
