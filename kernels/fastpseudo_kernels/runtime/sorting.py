"""The one sort of the follow-up times, and the one rule for times that are nearly equal."""

import numpy as np
from numpy.typing import NDArray

from .arrays import Array, Floats, Ints
from .compiler import kernel

TIE_TOLERANCE = 1e-12
"""Times closer than this share of the largest time are the same time."""


@kernel
def _digits(time: Floats, largest: float, keys: NDArray[np.uint16]) -> None:
    """Return a coarse time in two digits, the lower first.

    The root spreads out the early times, where most rows are.
    """
    for i in range(len(time)):
        coarse = np.int64(np.sqrt(time[i] / largest) * (2.0**32 - 1))
        keys[0, i], keys[1, i] = coarse & 0xFFFF, coarse >> 16


@kernel
def _settle(order: Ints, ordered: Floats, tolerance: float, merged: Floats) -> bool:
    """Finish a nearly complete sort by insertion, then merge near ties. Give up before it turns quadratic."""
    moves = 4 * len(order)
    for position in range(1, len(order)):
        value, row, hole = ordered[position], order[position], position
        while hole > 0 and ordered[hole - 1] > value:
            ordered[hole], order[hole] = ordered[hole - 1], order[hole - 1]
            hole -= 1
        if hole < position:
            ordered[hole], order[hole] = value, row
            moves -= position - hole
            if moves < 0:
                return False
    previous = first = -np.inf
    for position in range(len(order)):
        value = ordered[position]
        first = value if value - previous >= tolerance else first
        previous = value
        if first != value:
            ordered[position] = merged[order[position]] = first
    return True


@kernel
def _deal(order: Ints, group: Ints, next_free: Ints, out: Ints) -> None:
    for row in order:
        out[next_free[group[row]]] = row
        next_free[group[row]] += 1


def sort_times(time: Floats) -> tuple[Ints, Floats, Floats]:
    """Sort checked times.

    Returns the order, the times in the caller's order with each run of near ties set to its earliest member,
    and those same times sorted.
    """
    largest = float(time.max(initial=0.0)) or 1.0
    # numpy sorts 16-bit keys by radix, which is quick on every processor. Its sort of floats is not.
    keys = np.empty((2, len(time)), np.uint16)
    _digits(time, largest, keys)
    order = np.lexsort(keys)
    merged, ordered = time.copy(), time.take(order)
    if not _settle(order, ordered, TIE_TOLERANCE * largest, merged):
        order = np.argsort(time, kind="stable")
        ordered = time.take(order)
        _settle(order, ordered, TIE_TOLERANCE * largest, merged)
    return order, merged, ordered


def snap_times(times: Floats, ordered: Floats, largest: float) -> Floats:
    """Move each of ``times`` onto the sorted observed time that it nearly equals, if there is one."""
    tolerance = TIE_TOLERANCE * largest
    nearest = ordered[np.minimum(np.searchsorted(ordered, times - tolerance), len(ordered) - 1)]
    return np.where(np.abs(nearest - times) < tolerance, nearest, times)


def group_order(order: Ints, group: Ints, count: int) -> tuple[Ints, Ints]:
    """Rearrange ``order`` by group, keeping it within each. Also return where each group starts, and the end."""
    bounds = np.concatenate([[0], np.cumsum(np.bincount(group, minlength=count))])
    grouped = np.empty_like(order)
    _deal(order, group, bounds.copy(), grouped)
    return grouped, bounds


def gathered(bounds: Ints, chosen: Ints) -> tuple[Ints, Ints]:
    """Return the members of some groups, which start at ``bounds``, and where each chosen group then starts."""
    sizes = np.diff(bounds).take(chosen)
    starts = np.append(0, np.cumsum(sizes))
    return np.repeat(bounds.take(chosen) - starts[:-1], sizes) + np.arange(starts[-1]), starts


def positions_within(ascending: Array, values: slice) -> slice:
    """Say where a range of ``values`` lies among some sorted integers."""
    # With the ends in another type, numpy would convert the whole array to that.
    return slice(*ascending.searchsorted(np.array([values.start, values.stop], ascending.dtype)).tolist())
