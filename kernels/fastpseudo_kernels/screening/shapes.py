"""Rough sums of numbers that are rounded to one byte each: their histograms and products, and z-scores from those.

The groups of rows start at ``rows``, which ends with the number of rows.
"""

import math
from itertools import pairwise

import numpy as np
from numpy import float32, int32, uint64
from numpy.typing import NDArray

from ..regression.coded import Codes
from ..runtime.arrays import Array, Floats, Ints, plain
from ..runtime.binning import ONES
from ..runtime.compiler import kernel, reduction

BINS = 48
_TILE = 4096
_LANES = 4
"""Neighbouring rows often share a bin, and each sum would wait for the last. So they take turns among copies."""


@kernel
def _coarsen(values: Floats, low: float, per_unit: float, out: Codes) -> None:
    for i in range(len(out)):
        at = (values[i] - low) * per_unit + 0.5
        at = at if at > 0.0 else 0.0
        out[i] = int32(at if at < BINS - 1.0 else BINS - 1.0)


def coarsen(values: Array, low: float, step: float, out: Codes) -> None:
    """Fill ``out`` with the nearest whole number of steps from ``low``, kept between 0 and ``BINS - 1``."""
    _coarsen(plain(values, np.float64), low, 1 / step, out)


@kernel
def _histograms(coarse: Codes, weight: Floats, rows: Ints, out: Floats) -> None:
    for group in range(len(rows) - 1):
        for a in range(len(coarse)):
            histogram = out[group, a]
            for i in range(uint64(rows[group]), uint64(rows[group + 1])):
                k, share = uint64(2) * (coarse[a, i] + i % uint64(_LANES) * uint64(BINS)), weight[i]
                histogram[k] += share
                histogram[k + uint64(1)] += share * share


def histograms(coarse: Codes, weight: Floats, rows: Ints) -> Floats:
    """Return the sums of the weights and of their squares, (groups, columns, bins, 2)."""
    out = np.zeros((len(rows) - 1, len(coarse), _LANES * BINS * 2))
    _histograms(coarse, weight, rows, out)
    return (ONES[:_LANES] @ out.reshape(-1, _LANES, BINS * 2)).reshape(len(out), len(coarse), BINS, 2)


@reduction
def _products(coarse: Codes, columns: Ints, weight: NDArray[float32], at: int, out: Floats) -> None:
    # Single precision halves the work, and short tiles keep its rounding small. ``weight`` starts at row ``at``.
    for tile in range(0, len(weight), _TILE):
        for a in range(len(columns)):
            for b in range(a + 1):
                first, second, total = coarse[columns[a]], coarse[columns[b]], float32(0.0)
                for i in range(uint64(tile), uint64(tile + _TILE if tile + _TILE < len(weight) else len(weight))):
                    total += weight[i] * float32(int32(first[uint64(at) + i] * second[uint64(at) + i]))
                out[a, b] = out[b, a] = out[a, b] + total


def products(coarse: Codes, columns: Ints, weight: Floats, rows: Ints) -> Floats:
    """Return the weighted sums of the products of some ``columns``, (groups, columns, columns), to about six digits."""
    out = np.zeros((len(rows) - 1, len(columns), len(columns)))
    for sums, (start, stop) in zip(out, pairwise(rows.tolist()), strict=True):
        _products(coarse, columns, weight[start:stop].astype(float32), start, sums)
    return out


@kernel
def _rough_z(means: Floats, variances: Floats, out: Floats) -> None:
    groups = len(means)
    for k in range(len(out)):
        total, noise = 0.0, 1e-300
        for group in range(groups):
            total, noise = total + means[group, k], noise + variances[group, k]
        for group in range(groups):
            z = abs(groups * means[group, k] - total) / math.sqrt(noise + groups * (groups - 2) * variances[group, k])
            out[k] = z if z > out[k] else out[k]


def rough_z(means: Floats, variances: Floats) -> Floats:
    """Return the largest z-score of a group, which is the first axis of both arrays, against the mean of the others."""
    out = np.zeros(means.shape[1:])
    _rough_z(*(plain(moments.reshape(len(moments), -1), float) for moments in (means, variances)), out.reshape(-1))
    return out
