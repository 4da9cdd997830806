"""Wald's test that contrasts are equal across subgroups."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from fastpseudo_kernels.regression.moments import cross_products
from fastpseudo_kernels.runtime.arrays import Floats, Ints
from fastpseudo_kernels.runtime.binning import tally

from .covariance import Pointwise
from .curves import wald
from .derivatives import Derivatives


def independent(parts: Sequence[Pointwise], positions: Sequence[Ints]) -> Floats:
    """Return the covariance of all the subgroups' arms at each time, which stands at ``positions`` among each one's
    own.
    """
    each = [part.covariance[position] for part, position in zip(parts, positions, strict=True)]
    return np.array([block_diag(*blocks) for blocks in zip(*each, strict=True)])


def clustered(parts: Sequence[Derivatives], positions: Sequence[Ints], clusters: Sequence[Ints]) -> Floats:
    """Return the same as `independent` where the subgroups share ``clusters``, which are numbered across them all."""
    size, covariances = max(int(codes.max()) for codes in clusters) + 1, []
    for at in zip(*positions, strict=True):
        sums = [
            tally(codes, size, part.cohort.by_patient(part.at(slice(b, b + 1))[1][:, 0]))
            for part, b, codes in zip(parts, at, clusters, strict=True)
        ]
        covariances.append(cross_products(np.vstack(sums)[:, None])[0])
    return np.array(covariances)


def heterogeneity(estimates: Floats, covariance: Floats, ratio: bool, noise: Floats) -> dict[str, Any]:
    """Test that the contrasts are equal across subgroups.

    ``estimates`` has shape (times, subgroups, arms). For ratios they must be positive.
    """
    times, groups, arms = estimates.shape
    values = estimates.reshape(times, -1)
    if ratio:
        values, covariance = np.log(values), covariance / values[:, None] / values[:, :, None]
    matrix = np.kron(np.diff(np.eye(groups), axis=0), np.diff(np.eye(arms), axis=0))
    return wald(values @ matrix.T, matrix @ covariance @ matrix.T, np.full(times, np.inf), noise)
