"""Sums of products of the rows' derivatives."""

import numpy as np
from numpy import uint64

from ..runtime.arrays import Floats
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
    """Return ``out[b, j, k] = sum_i values[j, b, i] values[k, b, i]``."""
    out = np.zeros((values.shape[1], len(values), len(values)))
    _cross(values, out)
    return out
