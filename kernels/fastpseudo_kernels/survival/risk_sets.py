"""Risk sets: who is still at risk at each distinct event time.

Each stratum has one *slot* for each of its event times, after an opening slot that stands for the start of
follow-up. A row belongs to the last slot at which it is at risk. Everything else is a sum over slots, so nothing
after this step needs the rows to be sorted. In the papers' symbols, at the time ``u`` of a slot,

    Y(u) = sum_i c_i 1{entry_i < u <= time_i}        dN(u) = sum_i c_i 1{time_i = u, an event}
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from ..runtime.arrays import Flags, Floats, Ints, case_weights, index_vector, real_vector
from ..runtime.binning import look_up, sum_tails, tally
from ..runtime.compiler import kernel
from ..runtime.sorting import group_order, snap_times, sort_times


@kernel
def _assign(time: Floats, failed: Flags, order: Ints, rows: Ints, slot: Ints, slot_time: Floats, bounds: Ints) -> None:
    current = -1
    for stratum in range(len(rows) - 1):
        current += 1
        slot_time[current] = 0.0
        bounds[stratum] = current
        opened = -1.0
        for position in range(rows[stratum], rows[stratum + 1]):
            row = order[position]
            if failed[row] and time[row] != opened:
                current += 1
                slot_time[current] = opened = time[row]
                # Tied rows that came before this event are at risk at it too.
                tied = position - 1
                while tied >= rows[stratum] and time[order[tied]] == opened:
                    slot[order[tied]] = current
                    tied -= 1
            slot[row] = current
    bounds[len(rows) - 1] = current + 1


@dataclass(frozen=True)
class RiskSets:
    """Each row's slot, each slot's time, and the slots at which the strata start.

    With delayed entry, a row is at risk only at the slots after its ``entered``.
    """

    slot: Ints
    time: Floats
    bounds: Ints
    entered: Ints | None = None

    @classmethod
    def of(cls, time: Floats, failed: Flags, order: Ints | None = None, strata: Ints | None = None) -> "RiskSets":
        """Build from times whose near ties are merged. ``order`` sorts them; without it they are sorted already."""
        order = np.arange(len(time)) if order is None else order
        rows = np.array([0, len(time)])
        if strata is not None:
            order, rows = group_order(order, strata, int(strata.max()) + 1)
        slot, bounds = np.empty_like(order), np.empty_like(rows)
        slot_time = np.empty(np.count_nonzero(failed) + len(rows))
        _assign(time, failed, order, rows, slot, slot_time, bounds)
        return cls(slot, slot_time[: bounds[-1]], bounds)

    def total(self, values: Floats, multiplier: Floats | None = None) -> Floats:
        """Sum over the rows of each slot."""
        return tally(self.slot, len(self.time), values, multiplier)

    def at_risk(self, values: Floats, multiplier: Floats | None = None) -> Floats:
        """Sum over the rows at risk at each slot."""
        sums = self.total(values, multiplier)
        if self.entered is not None:
            sums -= tally(self.entered, len(self.time), values, multiplier)
        return sum_tails(sums, self.bounds)

    def add_exposure(self, out: Floats, by_slot: Floats, multiplier: Floats) -> Floats:
        """Apply the transpose of `at_risk`: add to each row the sum of ``by_slot`` over the slots at which it is at
        risk.
        """
        running = np.cumsum(by_slot, axis=1)
        if len(self.bounds) > 2:
            running -= running[:, self.bounds[:-1]].take(self.stratum(), axis=1)
        if self.entered is not None:
            look_up(out, -running, self.entered, multiplier)
        return look_up(out, running, self.slot, multiplier)

    def entering(self, entry: Floats | None) -> "RiskSets":
        """Return the risk sets with each row at risk only after its ``entry``."""
        if entry is None:
            return self
        if len(self.bounds) == 2:
            return replace(self, entered=np.searchsorted(self.time[1:], entry, "right"))
        stratum = self.stratum()  # numpy orders complex numbers by their real part first.
        found = np.searchsorted(stratum + 1j * self.time, stratum.take(self.slot) + 1j * entry, "right")
        return replace(self, entered=found - 1)

    def leaving_first(self, time: Floats, early: Flags) -> "RiskSets":
        """Return the risk sets with the ``early`` rows gone before their own time, as events are before tied
        censorings.
        """
        closed = self.time.copy()
        closed[self.bounds[:-1]] = -1.0
        return replace(self, slot=self.slot - (early & (closed.take(self.slot) == time)))

    def stratum(self) -> Ints:
        """Return the stratum of each slot."""
        return np.repeat(np.arange(len(self.bounds) - 1), np.diff(self.bounds))


def checked_sets(
    time: ArrayLike, status: ArrayLike, strata: ArrayLike | None, entry: ArrayLike | None = None
) -> tuple[RiskSets, Ints, Floats]:
    """Check a caller's outcomes, and return their risk sets, the status and the sorted times."""
    times = real_vector("time", time)
    if not len(times):
        raise ValueError("time is empty; at least one row is needed")
    codes = index_vector("status", status, len(times))
    groups = None if strata is None else index_vector("strata", strata, len(times), below=len(times))
    order, merged, ordered = sort_times(times)
    starts = None if entry is None else snap_times(real_vector("entry", entry, len(times)), ordered, ordered[-1])
    if starts is not None and (starts >= merged).any():
        raise ValueError("entry must be before time in every row")
    return RiskSets.of(merged, codes > 0, order, groups).entering(starts), codes, ordered


@dataclass(frozen=True)
class RiskTable:
    """One entry for each distinct event time in each stratum, ordered by stratum and then by time.

    Attributes
    ----------
    stratum, time : ndarray of shape (entries,)
    at_risk : ndarray of shape (entries,)
        Total weight of the rows followed to this time or beyond.
    events : ndarray of shape (entries, causes)
        Total weight of the events of each cause at this time.
    causes : ndarray of shape (causes,)
        The positive status codes that occur, sorted.
    """

    stratum: Ints
    time: Floats
    at_risk: Floats
    events: Floats
    causes: Ints


def risk_table(
    time: ArrayLike, status: ArrayLike, *, weight: ArrayLike | None = None, strata: ArrayLike | None = None
) -> RiskTable:
    """Count who is at risk, and who has an event, at each event time.

    Parameters
    ----------
    time : array_like of shape (rows,)
        Follow-up times, in any order. A row censored at an event time is at risk at it.
    status : array_like of int, shape (rows,)
        0 for censored; otherwise the cause.
    weight : array_like of shape (rows,), optional
        Positive case weights.
    strata : array_like of int, shape (rows,), optional
        Codes from 0, below the number of rows.

    Returns
    -------
    RiskTable
    """
    sets, codes, _ = checked_sets(time, status, strata)
    weights = case_weights(weight, len(codes))
    failed = codes > 0
    causes, cause = np.unique(codes[failed], return_inverse=True)
    events = tally(sets.slot[failed] * len(causes) + cause, len(sets.time) * len(causes), weights[failed])
    real = np.delete(np.arange(len(sets.time)), sets.bounds[:-1])
    events = events.reshape(len(sets.time), len(causes))
    return RiskTable(sets.stratum()[real], sets.time[real], sets.at_risk(weights)[real], events[real], causes)
