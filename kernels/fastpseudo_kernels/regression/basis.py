"""An orthonormal basis for a design, which makes every fit blind to the scale and collinearity of its columns."""

from dataclasses import dataclass, replace

import numpy as np

from ..runtime.arrays import Floats, Ints
from .blocks import Blocks, Matrix, levels_of
from .coded import Coded
from .inversion import invert
from .products import combine, gram, project

_COLLINEAR = 1e-13
"""A column is dropped when the earlier ones leave less than this share of its sum of squares."""
_WELL_APART = 1e-4
_COLLINEAR_INDICATORS = 1e-10
"""The same among indicators, where the share is judged from cross-products alone, and is either 0 or far from it."""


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
    """This is a basis for the columns of a design.

    ``values = transform @ design[:, rows]``, orthonormal in the weighted mean, from the columns ``kept``.

    In `Blocks` the indicators are only scaled, which keeps them sparse. ``inverse`` then inverts the mean products.
    """

    values: Matrix
    transform: Floats
    kept: Ints
    inverse: Floats | None = None

    def unexplained(self, values: Floats, weight: Floats) -> Floats:
        """Return the residual of a least-squares fit, under the weights that the basis was made with."""
        means = project(values[None], self.values, weight) / weight.sum()
        fitted = combine(means if self.inverse is None else means @ self.inverse, self.values)[0]
        return np.subtract(values, fitted, out=fitted)

    def without_intercept(self) -> "Basis":
        """Return the rest of the basis, whose columns have mean 0."""
        return Basis(self.values[1:], self.transform[1:], self.kept[1:])


def _independent(products: Floats) -> Ints:
    """Return the columns that the earlier ones do not explain, by Cholesky's method.

    Each has the mean square 1, or 0.
    """
    root, kept = np.zeros_like(products), list[int]()
    for column in range(len(products)):
        left = products[column, column:] - root[: len(kept), column] @ root[: len(kept), column:]
        if left[0] > _COLLINEAR_INDICATORS:
            root[len(kept), column:] = left / np.sqrt(left[0])
            kept.append(column)
    return np.array(kept)


def _only(blocks: Blocks, kept: Ints) -> Blocks:
    moved = np.full(len(blocks), -1)
    moved[kept] = range(len(kept))
    dense, position = moved[blocks.at] >= 0, moved[blocks.position]
    return replace(
        blocks,
        width=len(kept),
        dense=blocks.dense if dense.all() else blocks.dense[dense],
        at=moved[blocks.at[dense]],
        position=np.maximum(position, 0),
        value=blocks.value * (position >= 0),
    )


def _scaled(design: Blocks, weight: Floats, rows: slice) -> Basis:
    inner, shares = orthonormal(design.dense, weight, rows), design.gather(weight[None], rows.start)[0, design.position]
    assert isinstance(inner.values, np.ndarray)
    value, at = np.divide(1, np.sqrt(shares), out=np.zeros_like(shares), where=shares > 0), design.at[inner.kept]
    whole = replace(design, dense=inner.values, at=at, starts=design.starts[rows.start : rows.stop + 1], value=value)
    values = _only(whole, kept := np.union1d(at, design.position[shares > 0]))
    products = gram(values, weight)[0]
    inverse, flat = invert(np.zeros(len(kept)), products, levels_of(values))
    if flat.size or np.abs(inverse.diagonal()).max() > 0.01 / _COLLINEAR_INDICATORS:
        independent = _independent(products)
        values, kept = _only(values, independent), kept[independent]
        if len(values.at) < len(at):
            # The later dense columns must not be made from one that is dropped.
            dense = design.dense * np.isin(design.at, kept)[:, None]
            return _scaled(replace(design, dense=dense), weight, rows)
        inverse = invert(np.zeros(len(kept)), products[np.ix_(independent, independent)], levels_of(values))[0]
    transform, used = np.zeros((len(kept), len(design))), values.value != 0
    transform[np.ix_(values.at, design.at)] = inner.transform
    transform[values.position[used], design.position[used]] = value[used]
    return Basis(values, transform, kept, inverse)


def orthonormal(design: Matrix, weight: Floats, rows: slice | None = None) -> Basis:
    """Orthonormalise the columns of ``design``, (columns, rows), in order. The first must be the intercept.

    ``weight`` holds only the ``rows``. Working from cross-products is fast, but squares the rounding error of nearly
    collinear columns. So those are judged on their actual residuals, and the basis then gets a second pass.
    """
    weight = weight / weight.sum()
    if isinstance(design, Blocks):
        return _scaled(design, weight, rows or slice(0, len(weight)))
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
    if isinstance(design, Coded) and worst > _WELL_APART:
        return Basis(design.within(rows).mixed(transform), transform, np.array(kept))
    basis = Basis(combine(transform, design, rows), transform, np.array(kept))
    if worst > _WELL_APART:
        return basis
    again = orthonormal(basis.values, weight)
    return Basis(again.values, again.transform @ transform, basis.kept[again.kept])
