"""Array types, and the checks that stand between a caller and loops that do not check bounds."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array = NDArray[Any]
"""An array whose type depends on the user's data."""
Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Flags = NDArray[np.bool_]


def refuse_masked(values: ArrayLike) -> None:
    if type(values).__name__ == "MaskedArray" and np.ma.is_masked(values):
        raise ValueError("a masked value is missing; leave out those rows")


def plain(values: ArrayLike, dtype: type) -> NDArray[Any]:
    """Return a contiguous, writable array, so that each kernel is compiled for one signature only."""
    if type(values) is np.ndarray and values.dtype == dtype and values.flags.carray:
        return values
    refuse_masked(values)
    return np.require(values, dtype, ["C", "A", "W", "E"])


def _check_vector(name: str, values: Array, length: int | None) -> None:
    if values.ndim != 1:
        raise ValueError(f"{name} must have one dimension, but has shape {values.shape}")
    if length is not None and len(values) != length:
        raise ValueError(f"{name} has length {len(values)}, but {length} is needed")


def real_vector(name: str, values: ArrayLike, length: int | None = None, *, signed: bool = False) -> Floats:
    """Check a vector of finite numbers, which are not negative unless ``signed``."""
    vector = plain(values, np.float64)
    _check_vector(name, vector, length)
    lowest, highest = vector.min(initial=0.0), vector.max(initial=0.0)
    if not (np.isfinite(lowest) and np.isfinite(highest)):
        raise ValueError(f"{name} must be finite")
    if lowest < 0 and not signed:
        raise ValueError(f"{name} must not be negative, but holds {lowest}")
    return vector


def real_rows(name: str, values: ArrayLike, length: int) -> Floats:
    """Check one vector or a stack of them, and return shape (vectors, length)."""
    stack = plain(np.atleast_2d(np.asanyarray(values)), np.float64)
    if stack.ndim != 2 or stack.shape[1] != length:
        raise ValueError(f"{name} has shape {np.shape(values)}, but its last axis must have length {length}")
    if not np.isfinite(stack).all():
        raise ValueError(f"{name} must be finite")
    return stack


def index_vector(name: str, values: ArrayLike, length: int | None = None, *, below: int | None = None) -> Ints:
    """Check a vector of whole numbers from 0 up to, but without, ``below``."""
    given = np.asanyarray(values)
    _check_vector(name, given, length)
    if given.size and given.dtype.kind not in "biu":
        raise ValueError(f"{name} must hold integers or booleans, not {given.dtype}")
    vector = plain(given, np.int64)
    if vector.min(initial=0) < 0 or (below is not None and vector.size and vector.max() >= below):
        allowed = "0 or more" if below is None else f"from 0 to {below - 1}"
        raise ValueError(f"{name} is out of range: it runs from {vector.min()} to {vector.max()}, not {allowed}")
    return vector


def case_weights(weight: ArrayLike | None, length: int) -> Floats:
    """Check positive case weights, which are 1 by default."""
    if weight is None:
        return np.ones(length)
    vector = real_vector("weight", weight, length)
    if not vector.all():
        raise ValueError("weight must be positive; leave out the rows that weigh nothing")
    return vector


def divided(values: Floats, sizes: Floats) -> Floats:
    """Divide, with 0 where a size is not positive."""
    return np.divide(values, sizes, out=np.zeros_like(values), where=sizes > 0)


def narrowed(counts: Array) -> Array:
    """Return whole numbers from 0 up in 32 bits, if they fit. That is for keeping: kernels take `Ints`."""
    return counts.astype(np.int32) if counts.max(initial=0) < 2**31 - 1 else counts
