"""What a model may ask of a design matrix, whether it is dense, in `Blocks` or `Coded`.

Products with any of the three are in `products`.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ..runtime.arrays import Floats, Ints
from .blocks import Matrix


class Stored(Protocol):
    """A matrix of shape (columns, rows), in any storage."""

    @property
    def nbytes(self) -> int: ...

    @property
    def mixed_columns(self) -> Ints:
        """Return the columns that an orthonormal basis mixes with each other. The others are only scaled."""

    def take(self, rows: Ints) -> Matrix:
        """Return some rows, in any order and with or without repeats."""

    def after_first(self, columns: Floats) -> Matrix:
        """Return the matrix with more ``columns`` straight after its first."""

    def ranges(self, rows: slice) -> tuple[Floats, Floats]:
        """Return each column's lowest and highest value in a stretch of the rows."""


@dataclass(frozen=True)
class Dense:
    """A plain array as a `Stored` matrix."""

    values: Floats

    @property
    def nbytes(self) -> int:
        return self.values.nbytes

    @property
    def mixed_columns(self) -> Ints:
        return np.arange(len(self.values))

    def take(self, rows: Ints) -> Floats:
        return self.values.take(rows, axis=1, mode="clip")

    def after_first(self, columns: Floats) -> Floats:
        return np.concatenate([self.values[:1], columns, self.values[1:]])

    def ranges(self, rows: slice) -> tuple[Floats, Floats]:
        return self.values[:, rows].min(axis=1), self.values[:, rows].max(axis=1)


def stored(matrix: Matrix) -> Stored:
    return Dense(matrix) if isinstance(matrix, np.ndarray) else matrix
