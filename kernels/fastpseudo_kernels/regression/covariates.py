"""A caller's matrix of covariates, checked and turned into a basis."""

import numpy as np
from numpy.typing import ArrayLike

from ..runtime.arrays import Floats, real_rows, refuse_masked
from ..runtime.parallel import chunks, run
from .basis import Basis, orthonormal, rescale

_TILE = 1024  # Rows that stay in cache while they are transposed.


def checked_basis(covariates: ArrayLike, weights: Floats) -> tuple[Basis, Floats]:
    """Return the orthonormal basis with an intercept, and what turns its coefficients into those of the covariates."""
    given, count = np.asanyarray(covariates), len(weights)
    if given.ndim != 2 or len(given) != count:
        raise ValueError(f"covariates has shape {given.shape}, but ({count}, columns) is needed")
    refuse_masked(given)
    design = np.empty((given.shape[1] + 1, count))
    design[0] = 1.0

    def transpose(rows: slice) -> None:
        for start in range(rows.start, rows.stop, _TILE):
            tile = slice(start, min(start + _TILE, rows.stop))
            design[1:, tile] = given[tile].T

    def rescaled(column: Floats) -> tuple[float, float]:
        return rescale(real_rows("covariates", column, count)[0])

    run(transpose, chunks(0, count))
    shift, scale = np.array([(0.0, 1.0), *run(rescaled, list(design[1:]), rows=count)]).T
    basis = orthonormal(design, weights)
    transform = basis.transform / scale
    transform[:, 0] -= transform @ shift
    return basis, transform
