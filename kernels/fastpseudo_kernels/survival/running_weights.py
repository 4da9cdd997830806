"""Sums over a sequence of spells that are never written out.

A spell that starts at row m has, in its period k, the weight ``W = w f[m + 1] ... f[m + k]``: its ``opening`` weight
times the ``factor`` of each later row. It is lowered to ``limit[k]``, and then no longer depends on the models.

    Y(k) = sum over spells of c W 1{k < length}        dN_s(k) = sum over spells of c W 1{k + 1 = length, status = s}

``c`` is the spell's ``case`` weight. In its last period it counts in ``Y`` with only its ``share``.

The derivative of ``log W`` with respect to the models' coefficients is a running sum of the rows' scores. So is all
that is kept: memory is that of the rows, and time that of the spells' periods.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numba import uint64

from ..runtime.arrays import Array, Flags, Floats, Ints
from ..runtime.compiler import kernel, reduction
from ..runtime.parallel import stop_if_interrupted
from ..runtime.sorting import positions_within

TOTAL, SQUARES, LARGEST, AT_RISK = range(4)
"""The columns of `weight_sums`."""
EVERYONE, KEEPERS, REWEIGHTED = range(3)
"""The groups of `covariate_sums`."""
_AT_ONCE = 2**25
"""A kernel cannot be interrupted, so it is given about this many steps at a time."""
_STEPS_A_SPELL = 256
"""Each spell counts as this many more, so that a piece of short ones is small too."""


class Followed(NamedTuple):
    """Some of the `Spells` as the kernels take them, with the facts of each one's patient written out."""

    start: Ints
    length: Ints
    status: Ints
    first: Ints
    opening: Floats
    case: Floats
    share: Floats


@dataclass(frozen=True, kw_only=True)
class Spells:
    """One arm's spells, in integers of any width. A ``status`` is 0 unless the spell ends in an event.

    The last three arrays have an entry for each ``patient``: the ``first`` row, the ``case`` weight, and the ``share``
    of the last row that was followed. That share applies to the spells which have ``ended`` with that row.
    """

    start: Array
    length: Array
    status: Array
    patient: Array
    opening: Floats
    ended: Flags
    first: Ints
    case: Floats
    share: Floats

    def pieces(self, width: int = 1, chosen: slice = slice(0, None), row: int = 0) -> Iterator[tuple[slice, Followed]]:
        """Write out the ``chosen`` spells in pieces that each take a moment, at ``width`` steps for each period.

        Each comes with its place among the chosen ones, and its rows are counted from ``row``.
        """
        work = np.cumsum(self.length[chosen].astype(np.int64) * (width + 4) + _STEPS_A_SPELL)
        cuts = work.searchsorted(np.arange(_AT_ONCE, work[-1] if len(work) else 0, _AT_ONCE)).tolist()
        for low, high in pairwise([0, *cuts, len(work)]):
            stop_if_interrupted()
            yield slice(low, high), self._written(slice(chosen.start + low, chosen.start + high), row)

    def _written(self, some: slice, row: int) -> Followed:
        patient = self.patient[some].astype(np.int64)
        return Followed(
            start=self.start[some].astype(np.int64) - row,
            length=self.length[some].astype(np.int64),
            status=self.status[some].astype(np.int64),
            first=self.first.take(patient) - row,
            opening=self.opening[some],
            case=self.case.take(patient),
            share=np.where(self.ended[some], self.share.take(patient), 1.0),
        )


@kernel
def _weigh(spells: Followed, factor: Floats, limit: Floats, sums: Floats, last: Floats) -> None:
    for c in range(len(spells.start)):
        weight = used = spells.opening[c]
        for k in range(spells.length[c]):
            if k:
                weight *= factor[spells.start[c] + k]
            used = spells.case[c] * min(weight, limit[k])
            sums[k, TOTAL] += used
            sums[k, SQUARES] += used * used
            sums[k, LARGEST] = max(sums[k, LARGEST], min(weight, limit[k]))
            sums[k, AT_RISK] += used * (spells.share[c] if k + 1 == spells.length[c] else 1.0)
        last[c] = used


def weight_sums(spells: Spells, factor: Floats, limit: Floats) -> tuple[Floats, Floats]:
    """Sum the weights.

    By period, (periods, 4), they are the total, the sum of squares, the largest ``W``, and ``Y``. Each spell's last
    weight is returned too.
    """
    sums, last = np.zeros((len(limit), 4)), np.empty(len(spells.start))
    for place, piece in spells.pieces():
        _weigh(piece, factor, limit, sums, last[place])
    return sums, last


@kernel
def _write(spells: Followed, factor: Floats, limit: Floats, out: Floats) -> None:
    place = 0
    for c in range(len(spells.start)):
        weight = spells.opening[c]
        for k in range(spells.length[c]):
            weight *= factor[spells.start[c] + k] if k else 1.0
            out[place] = min(weight, limit[k])
            place += 1


def each_weight(spells: Spells, factor: Floats, limit: Floats) -> Floats:
    """Write out ``W`` for every period of one spell after another."""
    out, written = np.empty(int(spells.length.sum())), 0
    for _, piece in spells.pieces():
        _write(piece, factor, limit, out[written:])
        written += int(piece.length.sum())
    return out


@reduction
def _compare(
    spells: Followed, leaves: Ints, factor: Floats, stayed: Floats, limit: Floats, values: Floats, out: Floats
) -> None:
    for c in range(len(spells.start)):
        weight = spells.opening[c]
        for k in range(1, min(spells.length[c] + leaves[c], len(limit))):
            row, keeps = spells.start[c] + k, 1.0 * (k < spells.length[c])
            before = spells.case[c] * min(weight, limit[k - 1]) * stayed[row]
            weight *= factor[row]
            after = keeps * spells.case[c] * min(weight, limit[k])
            for a in range(values.shape[1]):
                out[EVERYONE, k, a] += before * values[row, a]
                out[KEEPERS, k, a] += keeps * before * values[row, a]
                out[REWEIGHTED, k, a] += after * values[row, a]


def covariate_sums(
    spells: Spells, leaves: Ints, factor: Floats, stayed: Floats, limit: Floats, values: Floats
) -> Floats:
    """Sum the weighted ``values``, (rows, columns), in each period after the first; (3, periods, columns).

    ``leaves`` is 1 for a spell that could have gone on for another period. The groups are those who could have left
    and those who did not, both weighted as before that choice, in which ``stayed`` is the rest of the ``factor``; and
    the second of those with their new weights.
    """
    out = np.zeros((3, len(limit), values.shape[1]))
    for place, piece in spells.pieces(3 * values.shape[1]):
        _compare(piece, leaves[place], factor, stayed, limit, values, out)
    return out


@reduction
def _differentiate(
    spells: Followed,
    factor: Floats,
    limit: Floats,
    at_start: Floats,
    steps: Floats,
    running: Floats,
    out: Floats,
    exposure: Floats,
) -> None:
    for c in range(len(spells.start)):
        weight, free = spells.opening[c], 0.0
        for a in range(len(running)):
            running[a] = at_start[spells.start[c], a] if a < at_start.shape[1] else 0.0
        for k in range(spells.length[c]):
            row, later = spells.start[c] + k, 1.0 * (k > 0)
            weight *= factor[row] if k else 1.0
            counted = spells.case[c] * (spells.share[c] if k + 1 == spells.length[c] else 1.0)
            free = counted * weight * (weight <= limit[k])
            exposure[spells.first[c] + k] += counted * min(weight, limit[k])
            for a in range(len(running)):
                running[a] += later * steps[row, a]
                out[0, k, a] += free * running[a]
        for a in range(len(running) if spells.status[c] else 0):
            out[spells.status[c], spells.length[c] - 1, a] += free * running[a]


def weight_slopes(
    spells: Spells,
    rows: slice,
    factor: Floats,
    limit: Floats,
    at_start: Floats,
    steps: Floats,
    causes: int,
    exposure: Floats,
) -> Floats:
    """Return the derivatives of ``Y`` and of each ``dN_s`` in the coefficients, (1 + causes, periods, coefficients).

    They are of the spells in some patients' ``rows``, and the spells must be sorted by their starts. ``steps`` and
    ``at_start`` hold only those rows. They are the derivatives of the log of the row's factor, and of the log opening
    weight of a spell that starts there, in the first few coefficients. A patient's k-th row of ``exposure`` gets the
    patient's part of ``Y(k)``.
    """
    out, running = np.zeros((1 + causes, len(limit), steps.shape[1])), np.empty(steps.shape[1])
    for _, piece in spells.pieces(steps.shape[1], positions_within(spells.start, rows), rows.start):
        _differentiate(piece, factor[rows], limit, at_start, steps, running, out, exposure[rows])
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
