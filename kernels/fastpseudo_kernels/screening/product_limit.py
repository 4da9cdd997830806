"""The weighted Kaplan-Meier curves of all arms at once, for the checks.

The rows are sorted by arm and then by time, and the weights are taken as fixed, so each job is one pass. As in
`risk_sets`, an arm has an opening slot and one for each event time. A slot has three *cells*: for the rows that end in
it without an event, with the event of interest, and with a competing one. Those two are the *kinds* of event.
"""

from itertools import pairwise

import numpy as np
from numpy import uint64

from ..runtime.arrays import Floats, Ints
from ..runtime.binning import look_up, sum_tails, tally
from ..runtime.compiler import kernel, reduction
from ..survival.estimands import EVENT_FREE, HORIZON, LEVEL, SLOPE, payoffs

_TIME, _AT_RISK, _OWN, _COMPETING, _BEFORE = range(5)
_ON_TIME = np.empty(0, np.int64)


@kernel
def _sweep(
    time: Floats,
    status: Ints,
    weight: Floats,
    rows: Ints,
    cause: int,
    horizon: float,
    cell: Ints,
    slots: Floats,
    bounds: Ints,
) -> None:
    # Backwards, so that the weight at risk is a running sum. ``slots`` is filled from its end.
    k = len(slots)
    for arm in range(len(rows) - 2, -1, -1):
        bounds[arm + 1], i, opened = k, rows[arm + 1] - 1, 0.0
        at_risk = 0.0
        while opened >= 0:
            k, opened, of_interest, competing = k - 1, -1.0, 0.0, 0.0
            while i >= rows[arm] and time[uint64(i)] >= opened:
                row, kind = uint64(i), 0
                at_risk += weight[row]
                if status[row] > 0 and time[row] <= horizon and weight[row] > 0:
                    opened, kind = time[row], 1 + (status[row] != cause and cause > 0)
                    of_interest += weight[row] * (kind == 1)
                    competing += weight[row] * (kind == 2)
                cell[row], i = 3 * k + kind, i - 1
            slots[k, _TIME], slots[k, _AT_RISK] = max(opened, 0.0), at_risk
            slots[k, _OWN], slots[k, _COMPETING] = of_interest, competing
    bounds[0] = k


@kernel
def _divide(slots: Floats, bounds: Ints) -> None:
    for arm in range(len(bounds) - 1):
        survival = 1.0
        for k in range(bounds[arm], bounds[arm + 1]):
            events = slots[k, _OWN] + slots[k, _COMPETING]
            at_risk = slots[k, _AT_RISK] = max(slots[k, _AT_RISK], events, 1e-300)
            slots[k, _OWN], slots[k, _COMPETING] = slots[k, _OWN] / at_risk, slots[k, _COMPETING] / at_risk
            slots[k, _BEFORE], survival = survival, survival * (1.0 - events / at_risk)


@kernel
def _read(
    slots: Floats, bounds: Ints, payoff: Floats, summed: bool, values: Floats, by_slot: Floats, by_cell: Floats
) -> None:
    # ``value`` is the mean payoff of those who outlive the slot; or, if the hazard is ``summed``, its later sum.
    for arm in range(len(bounds) - 1):
        value = payoff[EVENT_FREE]
        for k in range(bounds[arm + 1] - 1, bounds[arm], -1):
            if slots[k, _TIME] <= payoff[HORIZON]:
                outcome = payoff[LEVEL] + payoff[SLOPE] * slots[k, _TIME]
                wanted = slots[k, _OWN]
                competing = slots[k, _COMPETING]
                on_wanted = 1.0 if summed else slots[k, _BEFORE] * (outcome - value)
                on_competing = 0.0 if summed else -slots[k, _BEFORE] * value
                by_slot[0, k], by_slot[1, k] = on_wanted * wanted, on_competing * competing
                by_cell[k, 1], by_cell[k, 2] = on_wanted / slots[k, _AT_RISK], on_competing / slots[k, _AT_RISK]
                value = wanted * outcome + value * (1.0 if summed else 1.0 - wanted - competing)
        values[arm], exposure = value, 0.0
        for k in range(bounds[arm], bounds[arm + 1]):
            exposure += (by_slot[0, k] + by_slot[1, k]) / slots[k, _AT_RISK]
            for kind in range(3):
                by_cell[k, kind] -= exposure


@reduction
def _expect(
    slots: Floats,
    bounds: Ints,
    rows: Ints,
    cell: Ints,
    entered: Ints,
    weight: Floats,
    kind: int,
    table: Floats,
    out: Floats,
) -> None:
    for arm in range(len(rows) - 1):
        hazard = seen = total = 0.0
        for k in range(bounds[arm], bounds[arm + 1]):
            hazard += slots[k, _OWN + kind]
            for ending in range(3):
                table[3 * k + ending, 0], table[3 * k + ending, 1] = ending == kind + 1, hazard
        for i in range(uint64(rows[arm]), uint64(rows[arm + 1])):
            before = table[uint64(entered[i]), 1] if len(entered) else 0.0
            observed, expected = weight[i] * table[uint64(cell[i]), 0], weight[i] * (table[uint64(cell[i]), 1] - before)
            out[0, i], out[1, i], seen, total = observed, expected, seen + observed, total + expected
        scale = seen / total if total > 0 else 0.0
        for i in range(uint64(rows[arm]), uint64(rows[arm + 1])):
            out[1, i] *= scale


class ProductLimits:
    """The arms start at ``rows``, which ends with the number of rows, and their slots likewise at ``bounds``.

    ``cause`` is the status of interest, or None for any. Events after the ``horizon`` get no slot.
    """

    def __init__(
        self,
        time: Floats,
        status: Ints,
        weight: Floats,
        rows: Ints,
        cause: int | None,
        horizon: float,
        entry: Floats | None = None,
    ) -> None:
        self._weight, self._rows = weight, rows
        self._cell, bounds = np.empty(len(time), np.int64), np.empty_like(rows)
        slots = np.empty((np.count_nonzero(status) + len(rows), 5))
        _sweep(time, status, weight, rows, cause or 0, float(horizon), self._cell, slots, bounds)
        self._cell -= 3 * bounds[0]
        self._slots, self.bounds, self._entered = slots[bounds[0] :], bounds - bounds[0], _ON_TIME
        self.slots = [slice(*ends) for ends in pairwise(self.bounds.tolist())]
        self.time, self.at_risk = self._slots[:, _TIME], self._slots[:, _AT_RISK]
        if entry is not None:
            pairs = enumerate(pairwise(rows.tolist()))
            entered = np.concatenate([self.slot_at(arm, entry[start:stop]) for arm, (start, stop) in pairs])
            self._slots[:, _AT_RISK] -= sum_tails(tally(entered, len(self.time), weight), self.bounds)
            self._entered = 3 * entered
        _divide(self._slots, self.bounds)
        self._last: tuple[tuple[str, float], tuple[Floats, Floats, Floats]] | None = None

    def slot_at(self, arm: int, times: Floats) -> Ints:
        """Return an arm's last slot up to each time."""
        arm_slots = self.slots[arm]
        return np.searchsorted(self.time[arm_slots][1:], times, "right") + arm_slots.start

    def slot_of(self, rows: slice) -> Ints:
        """Return the last slot at which each row is at risk."""
        return self._cell[rows] // 3

    def survival(self, arm: int, times: Floats) -> Floats:
        """Return the chance of no event of any kind."""
        slots = self._slots[self.slot_at(arm, times)]
        return slots[:, _BEFORE] * np.maximum(1.0 - slots[:, _OWN] - slots[:, _COMPETING], 0.0)

    def _tables(self, estimand: str, time: float) -> tuple[Floats, Floats, Floats]:
        if (last := self._last) is not None and last[0] == (estimand, time):
            return last[1]
        summed, size = estimand == "cumhaz", len(self.time)
        tables = np.empty(len(self.slots)), np.zeros((2, size)), np.zeros((size, 3))
        _read(self._slots, self.bounds, payoffs("cif" if summed else estimand, np.array([time]))[0], summed, *tables)
        self._last = (estimand, time), tables
        return tables

    def read(self, estimand: str, time: float) -> tuple[Floats, Floats]:
        """Return each arm's estimate, and its derivative, (kinds, slots), with respect to each log hazard.

        ``estimand`` is one of the four with a payoff, or "cumhaz".
        """
        return self._tables(estimand, time)[:2]

    def pull_back(self, estimand: str, time: float) -> Floats:
        """Return the derivative of each row's own arm's estimate with respect to the row's log weight."""
        by_cell = self._tables(estimand, time)[2].reshape(1, -1)
        out = look_up(np.zeros((1, len(self._cell))), by_cell, self._cell, self._weight)
        if len(self._entered):
            look_up(out, -by_cell, self._entered, self._weight)
        return out[0]

    def events(self, kind: int, weight: Floats) -> Floats:
        """Return each row's observed and expected events of one kind, (2, rows), times another ``weight``.

        The expected ones are scaled to the same total in each arm.
        """
        table, out = np.empty((3 * len(self.time), 2)), np.empty((2, len(weight)))
        _expect(self._slots, self.bounds, self._rows, self._cell, self._entered, weight, kind, table, out)
        return out
