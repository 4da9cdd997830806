"""An orthonormal basis for a design, which makes every fit blind to the scale and collinearity of its columns."""

from dataclasses import dataclass

import numpy as np

from .arrays import Floats, Ints
from .products import combine, gram, project

_COLLINEAR = 1e-13
"""A column is dropped when the earlier ones leave less than this share of its sum of squares."""


def rescale(column: Floats) -> tuple[float, float]:
    """Bring a column near the unit range in place, without rounding, and return the shift and the scale.

    A column that varies only by rounding error becomes 0.
    """
    low, high = float(column.min()), float(column.max())
    size = max(abs(low), abs(high))
    if high - low <= 1e-14 * size:
        column[:] = 0.0
        return low, 1.0
    # Subtraction is exact within a factor of two, and so is scaling by a power of two.
    shift = low if high - low <= size / 2 else 0.0
    scale = float(np.ldexp(1.0, np.clip(np.frexp(max(abs(high - shift), abs(low - shift)))[1] - 1, -1000, 1000)))
    if shift:
        column -= shift
    if scale != 1.0:
        column *= 1.0 / scale
    return shift, scale


@dataclass(frozen=True)
class Basis:
    """``values = transform @ design[:, rows]``, orthonormal in the weighted mean, from the columns ``kept``."""

    values: Floats
    transform: Floats
    kept: Ints

    def unexplained(self, values: Floats, weight: Floats) -> Floats:
        """The residual of a least-squares fit, under the weights that the basis was made with."""
        return values - combine(project(values[None], self.values, weight) / weight.sum(), self.values)[0]

    def without_intercept(self) -> "Basis":
        """The rest of the basis, whose columns have mean 0."""
        return Basis(self.values[1:], self.transform[1:], self.kept[1:])


def orthonormal(design: Floats, weight: Floats, rows: slice | None = None) -> Basis:
    """Orthonormalise the columns of ``design``, (columns, rows), in order. The first must be the intercept.

    ``weight`` holds only the ``rows``. Working from cross-products is fast, but squares the rounding error of nearly
    collinear columns. So those are judged on their actual residuals, and the basis then gets a second pass.
    """
    weight = weight / weight.sum()
    products = gram(design, weight, rows)[0]
    transform = np.zeros_like(products)
    kept: list[int] = []
    worst = 1.0
    for column in np.flatnonzero(products.diagonal()).tolist():
        upto, whole = slice(column + 1), products[column, column]
        earlier = transform[: len(kept), upto]
        overlap = earlier @ products[column, upto]
        left, row = whole - overlap @ overlap, -overlap @ earlier
        row[column] = 1.0
        if left < 1e-8 * whole:
            residual = combine(row[None], design[upto], rows)
            overlap = earlier @ project(residual, design[upto], weight, rows)[0]
            left, row = gram(residual, weight).item() - overlap @ overlap, row - overlap @ earlier
        if left > _COLLINEAR * whole:
            transform[len(kept), upto] = row / np.sqrt(left)
            kept.append(column)
            worst = min(worst, left / whole)
    transform = transform[: len(kept)]
    basis = Basis(combine(transform, design, rows), transform, np.array(kept))
    if worst > 1e-4:
        return basis
    again = orthonormal(basis.values, weight)
    return Basis(again.values, again.transform @ transform, basis.kept[again.kept])
