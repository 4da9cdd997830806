"""Sums over a sequence of trials that are never written out.

A trial that starts at row m has, in its period k, the weight ``W = w f[m + 1] ... f[m + k]``: its ``opening`` weight
times the ``factor`` of each later row. It is lowered to ``limit[k]``, and then no longer depends on the models.

    Y(k) = sum over trials of W 1{k < length}        dN_c(k) = sum over trials of W 1{k + 1 = length, status = c}

The derivative of ``log W`` with respect to the models' coefficients is a running sum of the rows' scores. So is all
that is kept: memory is that of the rows, and time that of the trials' periods.
"""

from typing import NamedTuple

import numpy as np
from numba import uint64

from ..runtime.arrays import Floats, Ints
from ..runtime.compiler import kernel, reduction

TOTAL, SQUARES, LARGEST = range(3)
"""The columns of `weight_sums`."""


class Followed(NamedTuple):
    """One arm's trials.

    ``first`` is the first row of each one's patient, and ``status`` 0 unless it ends in an event.
    """

    start: Ints
    length: Ints
    status: Ints
    first: Ints
    opening: Floats

    def part(self, own: slice, row: int) -> "Followed":
        """Some of them, with the rows counted from ``row``."""
        return Followed(
            self.start[own] - row, self.length[own], self.status[own], self.first[own] - row, self.opening[own]
        )


@kernel
def _weigh(trials: Followed, factor: Floats, limit: Floats, sums: Floats, last: Floats) -> None:
    for c in range(len(trials.start)):
        weight = used = trials.opening[c]
        for k in range(trials.length[c]):
            if k:
                weight *= factor[trials.start[c] + k]
            used = min(weight, limit[k])
            sums[k, TOTAL] += used
            sums[k, SQUARES] += used * used
            sums[k, LARGEST] = max(sums[k, LARGEST], used)
        last[c] = used


def weight_sums(trials: Followed, factor: Floats, limit: Floats) -> tuple[Floats, Floats]:
    """By period, (periods, 3), the weights' total, sum of squares and largest; and each trial's last weight."""
    sums, last = np.zeros((len(limit), 3)), np.empty(len(trials.start))
    _weigh(trials, factor, limit, sums, last)
    return sums, last


@reduction
def _differentiate(
    trials: Followed,
    factor: Floats,
    limit: Floats,
    at_start: Floats,
    steps: Floats,
    running: Floats,
    out: Floats,
    exposure: Floats,
) -> None:
    for c in range(len(trials.start)):
        weight, free = trials.opening[c], 0.0
        for a in range(len(running)):
            running[a] = at_start[c, a] if a < at_start.shape[1] else 0.0
        for k in range(trials.length[c]):
            row, later = trials.start[c] + k, 1.0 * (k > 0)
            weight *= factor[row] if k else 1.0
            free = weight * (weight <= limit[k])
            exposure[trials.first[c] + k] += min(weight, limit[k])
            for a in range(len(running)):
                running[a] += later * steps[row, a]
                out[0, k, a] += free * running[a]
        for a in range(len(running) if trials.status[c] else 0):
            out[trials.status[c], trials.length[c] - 1, a] += free * running[a]


def weight_slopes(
    trials: Followed, factor: Floats, limit: Floats, at_start: Floats, steps: Floats, causes: int, exposure: Floats
) -> Floats:
    """The derivatives of ``Y`` and of each ``dN_c`` in the coefficients, (1 + causes, periods, coefficients).

    ``steps``, (rows, coefficients), is that of the log of each row's factor, and ``at_start`` that of each trial's log
    opening weight, in the first few. A patient's k-th row of ``exposure`` gets the patient's part of ``Y(k)``.
    """
    out = np.zeros((1 + causes, len(limit), steps.shape[1]))
    _differentiate(trials, factor, limit, at_start, steps, np.empty(steps.shape[1]), out, exposure)
    return out


@reduction
def _by_patient(table: Floats, exposure: Floats, bounds: Ints, out: Floats) -> None:
    for i in range(len(bounds) - 1):
        first, count = uint64(bounds[i]), uint64(min(bounds[i + 1] - bounds[i], table.shape[1]))
        for b in range(len(table)):
            total = 0.0
            for k in range(count):
                total += table[b, k] * exposure[first + k]
            out[b, i] += total


def add_exposure(out: Floats, on_at_risk: Floats, exposure: Floats, bounds: Ints) -> None:
    """Add to ``out``, (functions, patients), the sum over periods of ``on_at_risk`` times each one's exposure."""
    _by_patient(np.ascontiguousarray(on_at_risk), exposure, bounds, out)
