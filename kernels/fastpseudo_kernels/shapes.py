"""How a number's distribution differs between groups beyond its mean, roughly, from histograms."""

from typing import Any

import numpy as np
from numpy import uint64
from numpy.typing import NDArray

from .arrays import Floats, Ints, plain
from .compiler import kernel

_LANES = 4
"""Neighbouring rows often share a bin, and each sum would wait for the last. So they take turns among copies."""


@kernel
def _histogram(values: NDArray[Any], weight: Floats, rows: Ints, low: float, per_unit: float, out: Floats) -> None:
    bins = out.shape[1]
    for group in range(len(rows) - 1):
        own = out[group]
        for i in range(uint64(rows[group]), uint64(rows[group + 1])):
            k, lane = uint64(int(min(max((values[i] - low) * per_unit + 0.5, 0.0), bins - 1.0))), i % uint64(_LANES)
            share = weight[i]
            own[k, 0, lane] += share
            own[k, 1, lane] += share * share


def histogram(values: NDArray[Any], weight: Floats, rows: Ints, low: float, high: float, bins: int) -> Floats:
    """The sums of the weights and of their squares, (groups, bins, 2), by the nearest of even points from low to high.

    The groups start at ``rows``, which ends with the number of rows.
    """
    out, whole = np.zeros((len(rows) - 1, bins, 2, _LANES)), values.dtype == np.int64
    _histogram(plain(values, np.int64 if whole else float), weight, rows, low, (bins - 1) / (high - low), out)
    return out @ np.ones(_LANES)


@kernel
def _features(sums: Floats, pooled: Floats, cuts: Ints, feature: Floats, out: Floats) -> None:
    columns, groups, bins = sums.shape[:3]
    for c in range(columns):
        centre = 0.0
        for k in range(bins):
            centre += k * pooled[c, k]
        for f in range(cuts.shape[1] + 1):
            mean = slope = spread = left = 0.0
            for k in range(bins):
                feature[k] = (k - centre) * (k - centre) if f == 0 else 1.0 * (k > cuts[c, f - 1])
                mean += feature[k] * pooled[c, k]
                slope += feature[k] * pooled[c, k] * (k - centre)
                spread += pooled[c, k] * (k - centre) * (k - centre)
            for k in range(bins):
                feature[k] -= mean + slope / max(spread, 1e-300) * (k - centre)
                left += feature[k] * feature[k] * pooled[c, k]
            for group in range(groups if left > 1e-9 else 0):
                for k in range(bins):
                    out[0, group, c, f] += feature[k] * sums[c, group, k, 0]
                    out[1, group, c, f] += feature[k] * feature[k] * sums[c, group, k, 1]


def features(sums: Floats, quantiles: Floats) -> tuple[Floats, Floats, Ints]:
    """From a `histogram` for each column, with weights that add up to 1 in each group.

    A column's features are its square, and its being above the bin of each of the ``quantiles``, each less its linear
    part. Returned are their means and the variances of those, (groups, columns, features), and the bins. Both are 0 for
    a feature that is linear.
    """
    pooled = sums[..., 0].sum(axis=1) / sums.shape[1]
    cuts = np.array([own.searchsorted(quantiles) for own in pooled.cumsum(axis=1)])
    out = np.zeros((2, sums.shape[1], len(sums), len(quantiles) + 1))
    _features(sums, pooled, cuts, np.empty(sums.shape[2]), out)
    return out[0], out[1], cuts
