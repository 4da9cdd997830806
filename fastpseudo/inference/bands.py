"""The largest standardised error along a curve, whose distribution gives bands and tests of whole curves."""

from dataclasses import dataclass, field
from functools import cache

import numpy as np
from scipy import special

from fastpseudo_kernels.runtime.arrays import Flags, Floats

from ..core.errors import InputError
from ..core.limits import MOST_JOINT_TIMES
from ..core.progress import with_progress
from .covariance import Joint

_DRAWS = 10_000
_USUAL = 100


def _normals(times: int) -> Floats:
    return np.random.default_rng(0).standard_normal((times, _DRAWS))


@cache
def _usual_draws() -> Floats:
    """Draw the normal numbers of a band, once. Those for fewer times are the first of these."""
    return _normals(_USUAL)


@dataclass(frozen=True)
class Band:
    """A ``root`` of the covariance across times, and where each arm has the data for a normal approximation."""

    root: Floats
    supported: Flags
    times: Floats
    drawn: dict[bytes, "Supremum"] = field(default_factory=dict)


@with_progress("Finding the bands")
def band_of(inference: Joint, supported: Flags, times: Floats) -> Band:
    if len(inference.estimates) > MOST_JOINT_TIMES:
        raise InputError(
            f"Bands and tests of whole curves take at most {MOST_JOINT_TIMES:,} distinct times, but this fit has "
            f"{len(inference.estimates):,}. Use a coarser grid; a few hundred times give the same band."
        )
    return Band(inference.root(), supported, times)


class Supremum:
    """These are draws of ``max_t |Z_t|``, for normal ``Z`` with the correlation of the rows of ``root``.

    The seed is fixed and the square root symmetric, so equal correlations give equal draws. The exact bounds, one
    time's value and Bonferroni's, cut off the Monte Carlo error.
    """

    def __init__(self, root: Floats) -> None:
        root = root[np.abs(root).max(axis=1, initial=0.0) > 0]
        root = root / np.abs(root).max(axis=1, keepdims=True, initial=0.0)
        products = root @ root.T
        scale = np.sqrt(products.diagonal())
        variances, directions = np.linalg.eigh(products / scale / scale[:, None])
        root = (directions * np.sqrt(np.where(variances > 1e-10, variances, 0.0))) @ directions.T
        self._count = max(len(root), 1)
        draws = root @ (_usual_draws()[: len(root)] if len(root) <= _USUAL else _normals(len(root)))
        self._maxima = np.abs(draws, out=draws).max(axis=0, initial=0.0)

    def pointwise_tail(self, tail: float) -> float:
        """Return the two-sided error rate at each time that gives ``tail`` along the whole curve."""
        return float(np.clip(2 * special.ndtr(-np.quantile(self._maxima, 1 - tail)), tail / self._count, tail))

    def p_value(self, smallest: float) -> float:
        """Return the p-value of a curve whose smallest pointwise p-value is given."""
        beyond = np.count_nonzero(self._maxima >= -special.ndtri(smallest / 2))
        return float(np.clip((beyond + 1) / (_DRAWS + 1), smallest, min(smallest * self._count, 1.0)))
