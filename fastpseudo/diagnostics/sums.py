"""Sums over each arm's rows. The arms start at ``bounds``, which ends with the number of rows."""

import numpy as np

from fastpseudo_kernels.runtime.arrays import Floats, Ints


def shares(weight: Floats, bounds: Ints) -> tuple[Floats, Floats]:
    """Return the weights scaled to add up to 1 in each arm, and each arm's sums of their squares and fourth powers."""
    share = weight / np.repeat(np.add.reduceat(weight, bounds[:-1]), np.diff(bounds))
    squares = share * share
    return share, np.array([np.add.reduceat(power, bounds[:-1]) for power in (squares, squares * squares)])


def powers(values: Floats, weight: Floats, bounds: Ints) -> Floats:
    """Return the sums of the weights times 1, the values and their squares, (3, arms)."""
    weighted = weight * values
    return np.array([np.add.reduceat(terms, bounds[:-1]) for terms in (weight, weighted, weighted * values)])
