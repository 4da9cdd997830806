"""Pseudo-observations of the Aalen-Johansen functional, and its first two derivatives, in linear time.

    theta_i = n theta - (n - 1) theta_without_i                        Zeng, equations 3 and 4
    u_i = d theta / d c_i        du_i = sum_l a_l d u_i / d c_l        the two derivatives in equation 6

Here ``c`` are the case weights, and ``a`` is a direction in which they move. At the k-th event time (its *slot*; see
`risk_sets`) let ``Y`` be the weight at risk, ``h`` the hazard of any event, ``g`` that of the event of interest and
``v`` its outcome (see `estimands`). The expected outcome of a row that outlives slot k obeys
``V[k-1] = g v + (1 - h) V[k]``, and ``theta`` is ``V[0]``. Changing the hazards to ``h'`` and ``g'``, with survival
``S'``, moves it by exactly

    sum_k S'[k-1] ((g' - g) v - (h' - h) V[k]).

Deleting a row changes only the hazards up to its own slot, and in the same way for all rows that pass a slot, so one
backward and one forward pass serve every row. The change is summed directly: no two curves are subtracted, and
nothing is divided by ``S`` or ``1 - h``. The derivative is the same sum with ``S / Y`` in place of ``S' / (Y - 1)``.

A row's value depends only on its *cell*: its slot, and whether it ends censored, in a competing event or in the event
of interest. The kernels fill tables over cells.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ..runtime.arrays import Flags, Floats, Ints, case_weights, real_vector
from ..runtime.binning import sum_tails, tally
from ..runtime.compiler import kernel
from ..runtime.parallel import run
from ..runtime.sorting import snap_times
from .estimands import EVENT_FREE, HORIZON, LEVEL, SLOPE, of_interest, payoffs
from .risk_sets import RiskSets, checked_sets

_H, _G, _SCALE, _DRIFT = range(4)


@kernel
def _rates(totals: Floats, at_risk: Floats, bounds: Ints, deleted: float, out: Floats) -> None:
    """Return both hazards, and the multipliers ``S / Y`` of a row's own event and of its passing, with ``deleted`` rows
    fewer.
    """
    for stratum in range(len(bounds) - 1):
        survival = 1.0
        for k in range(bounds[stratum] + 1, bounds[stratum + 1]):
            events, others = totals[k, 1] + totals[k, 2], at_risk[k] - deleted
            out[k, _H], out[k, _G] = events / at_risk[k], totals[k, 2] / at_risk[k]
            if others > 0:
                out[k, _SCALE] = out[k, _DRIFT] = survival / others
                survival *= max(1.0 - events / others, 0.0)
            else:  # Without its only row this slot is gone, and the curve is carried forward.
                out[k, _SCALE] = survival


@kernel
def _tangents(totals: Floats, at_risk: Floats, bounds: Ints, rates: Floats, whole: Floats, out: Floats) -> None:
    """Return the derivative of `_rates` when the weights move by amounts that sum to ``totals`` and ``at_risk``."""
    for stratum in range(len(bounds) - 1):
        survival, d_survival = 1.0, 0.0
        for k in range(bounds[stratum] + 1, bounds[stratum + 1]):
            h, inverse = rates[k, _H], 1.0 / whole[k]
            out[k, _H] = (totals[k, 1] + totals[k, 2] - h * at_risk[k]) * inverse
            out[k, _G] = (totals[k, 2] - rates[k, _G] * at_risk[k]) * inverse
            out[k, _SCALE] = (d_survival - rates[k, _SCALE] * at_risk[k]) * inverse
            d_survival = d_survival * (1.0 - h) - survival * out[k, _H]
            survival *= 1.0 - h


@kernel
def _first(time: Floats, bounds: Ints, rates: Floats, payoff: Floats, keep: float, times: Floats, out: Floats) -> None:
    """Return ``keep * theta + times * u`` for each payoff and cell."""
    for b in range(len(payoff)):
        t, level, slope = payoff[b, HORIZON], payoff[b, LEVEL], payoff[b, SLOPE]
        for stratum in range(len(bounds) - 1):
            start, stop = bounds[stratum], bounds[stratum + 1]
            value = payoff[b, EVENT_FREE]
            for k in range(stop - 1, start, -1):
                if time[k] <= t:
                    out[b, k, 0] = value
                    value = rates[k, _G] * (level + slope * time[k]) + (1.0 - rates[k, _H]) * value
            base, passed = keep * value, 0.0
            for k in range(start, stop):
                outcome = value = ending = 0.0
                if k > start and time[k] <= t:
                    outcome, value, ending = level + slope * time[k], out[b, k, 0], times[stratum] * rates[k, _SCALE]
                    passed -= times[stratum] * rates[k, _DRIFT] * (rates[k, _G] * outcome - rates[k, _H] * value)
                out[b, k, 0] = base + passed
                out[b, k, 1] = base + (passed - ending * value)
                out[b, k, 2] = base + (passed + ending * (outcome - value))


@kernel
def _second(time: Floats, bounds: Ints, rates: Floats, moves: Floats, payoff: Floats, mix: Floats, out: Floats) -> None:
    """Return ``mix[0] * d(theta) + mix[1] * u + mix[2] * du``, where ``d`` is the derivative along ``moves``."""
    for b in range(len(payoff)):
        t, level, slope = payoff[b, HORIZON], payoff[b, LEVEL], payoff[b, SLOPE]
        for stratum in range(len(bounds) - 1):
            start, stop = bounds[stratum], bounds[stratum + 1]
            value, d_value = payoff[b, EVENT_FREE], 0.0
            for k in range(stop - 1, start, -1):
                if time[k] <= t:
                    outcome, stay = level + slope * time[k], 1.0 - rates[k, _H]
                    out[b, k, 0], out[b, k, 1] = value, d_value
                    d_value = (moves[k, _G] * outcome - moves[k, _H] * value) + stay * d_value
                    value = rates[k, _G] * outcome + stay * value
            passed = mix[0, stratum] * d_value
            for k in range(start, stop):
                ending = lost = 0.0
                if k > start and time[k] <= t:
                    outcome, value, d_value = level + slope * time[k], out[b, k, 0], out[b, k, 1]
                    scale = mix[1, stratum] * rates[k, _SCALE] + mix[2, stratum] * moves[k, _SCALE]
                    d_scale = mix[2, stratum] * rates[k, _SCALE]
                    passed -= scale * (rates[k, _G] * outcome - rates[k, _H] * value) + d_scale * (
                        moves[k, _G] * outcome - moves[k, _H] * value - rates[k, _H] * d_value
                    )
                    ending, lost = scale * outcome, scale * value + d_scale * d_value
                out[b, k, 0], out[b, k, 1], out[b, k, 2] = passed, passed - lost, passed + (ending - lost)


@kernel
def _jumps(totals: Floats, at_risk: Floats, bounds: Ints, rates: Floats, times: Floats, out: Floats) -> None:
    """Return the jump at each slot of a sum of cumulative incidences, whose amounts add up to ``totals`` and
    ``at_risk``.

    The sum is linear in each ``V[k]``. Its coefficient is ``carried`` forward, and meets the later slots' events.
    """
    for stratum in range(len(bounds) - 1):
        carried = at_risk[bounds[stratum]]
        for k in range(bounds[stratum] + 1, bounds[stratum + 1]):
            ending, passing = times[stratum] * rates[k, _SCALE], times[stratum] * rates[k, _DRIFT] * at_risk[k]
            out[k] = (carried - passing) * rates[k, _G] + ending * totals[k, 2]
            carried += (passing - carried) * rates[k, _H] - ending * (totals[k, 1] + totals[k, 2])


@dataclass(frozen=True)
class Direction:
    """A direction in which the case weights move: its effect on the rates, and its total in each stratum."""

    moves: Floats
    total: Floats


class ProductLimit:
    """The product-limit curve of checked rows. Methods take `payoffs` and return tables of shape (times, cells)."""

    def __init__(self, sets: RiskSets, failed: Flags, of_cause: Flags, weight: Floats) -> None:
        self.sets, self.weight = sets, weight
        self.cell = 3 * sets.slot
        self.cell += failed.view(np.int8) + of_cause.view(np.int8)
        self._totals, self._at_risk = self._count(weight, slice(None))
        self.size = self._at_risk[sets.bounds[:-1]]
        self._rates: dict[bool, Floats] = {}

    def _count(self, weight: Floats, rows: slice) -> tuple[Floats, Floats]:
        totals = tally(self.cell[rows], 3 * len(self.sets.time), weight).reshape(-1, 3)
        return totals, sum_tails(totals[:, 0] + (totals[:, 1] + totals[:, 2]), self.sets.bounds)

    def rates(self, jackknife: bool) -> Floats:
        if jackknife not in self._rates:
            rates = np.zeros((len(self.sets.time), 4))
            _rates(self._totals, self._at_risk, self.sets.bounds, float(jackknife), rates)
            self._rates[jackknife] = rates
        return self._rates[jackknife]

    def _first(self, payoff: Floats, jackknife: bool, keep: float, times: Floats) -> Floats:
        out = np.empty((len(payoff), len(self.sets.time), 3))
        _first(self.sets.time, self.sets.bounds, self.rates(jackknife), payoff, keep, times, out)
        return out.reshape(len(payoff), -1)

    def _second(self, payoff: Floats, direction: Direction, mix: Floats) -> Floats:
        out = np.empty((len(payoff), len(self.sets.time), 3))
        _second(self.sets.time, self.sets.bounds, self.rates(False), direction.moves, payoff, mix, out)
        return out.reshape(len(payoff), -1)

    def values(self, payoff: Floats, jackknife: bool) -> Floats:
        """Return the exact pseudo-observations, which need weights of 1, or the infinitesimal ones ``theta + sum(c)
        u``.
        """
        return self._first(payoff, jackknife, 1.0, self.size - jackknife)

    def running_sum(self, amounts: Floats, rows: slice, jackknife: bool, times: Floats) -> Floats:
        """Return ``amounts`` times the pseudo-observations of the cumulative incidence, summed over ``rows``, at many
        times.
        """
        jumps, order = np.zeros(len(self.sets.time)), np.argsort(self.sets.time, kind="stable")
        _jumps(*self._count(amounts, rows), self.sets.bounds, self.rates(jackknife), self.size - jackknife, jumps)
        return np.cumsum(jumps[order]).take(np.searchsorted(self.sets.time[order], times, "right") - 1)

    def first(self, payoff: Floats) -> Floats:
        """Return ``u``, the derivative of the functional with respect to a row's weight."""
        return self._first(payoff, False, 0.0, np.ones_like(self.size))

    def direction(self, amounts: Floats, rows: slice = slice(None)) -> Direction:
        """Prepare a move of the weights of ``rows`` by ``amounts``."""
        totals, at_risk = self._count(amounts, rows)
        moves = np.zeros((len(totals), 3))
        _tangents(totals, at_risk, self.sets.bounds, self.rates(False), self._at_risk, moves)
        return Direction(moves, at_risk[self.sets.bounds[:-1]])

    def second(self, payoff: Floats, direction: Direction) -> Floats:
        """Return the derivative of ``u`` along a direction."""
        return self._second(payoff, direction, np.outer([0.0, 0.0, 1.0], np.ones_like(self.size)))

    def pull_back(self, payoff: Floats, direction: Direction) -> Floats:
        """Return the derivative of ``sum(amounts * infinitesimal values)`` with respect to a row's weight."""
        return self._second(payoff, direction, np.array([np.ones_like(self.size), direction.total, self.size]))


def _prepare(
    time: ArrayLike,
    status: ArrayLike,
    times: ArrayLike,
    estimand: str,
    cause: int | None,
    weight: ArrayLike | None,
    strata: ArrayLike | None,
) -> tuple[ProductLimit, Floats]:
    sets, codes, ordered = checked_sets(time, status, strata)
    payoff = payoffs(estimand, snap_times(real_vector("times", np.atleast_1d(times)), ordered, ordered[-1]))
    if cause is not None and (estimand in ("survival", "rmst") or cause < 1):
        raise ValueError(f"cause must be a positive status code, and goes only with cif and rmtl; got {cause}")
    return ProductLimit(sets, codes > 0, of_interest(codes, cause), case_weights(weight, len(codes))), payoff


def _to_rows(curve: ProductLimit, payoff: Floats, table: Callable[[Floats], Floats]) -> Floats:
    """Look up each row's values, (rows, times), from a few tables at a time."""
    out = np.empty((len(payoff), len(curve.cell)))
    step = min(max(2**15 // len(curve.sets.time), 1), 8)

    def fill(start: int) -> None:
        for b, values in enumerate(table(payoff[start : start + step]), start):
            values.take(curve.cell, out=out[b], mode="clip")

    run(fill, range(0, len(payoff), step), rows=out.size // 8)
    return out.T


def pseudo_observations(
    time: ArrayLike,
    status: ArrayLike,
    times: ArrayLike,
    *,
    estimand: str = "survival",
    cause: int | None = None,
    strata: ArrayLike | None = None,
    method: str = "jackknife",
    weight: ArrayLike | None = None,
) -> Floats:
    """Return pseudo-observations ``n theta - (n - 1) theta_without_i``, in O(rows) for each time after one sort.

    Parameters
    ----------
    time : array_like of shape (rows,)
        Follow-up times, in any order.
    status : array_like of int, shape (rows,)
        0 for censored; otherwise the cause.
    times : array_like of shape (times,)
        Where to evaluate. A curve is carried forward past its last row.
    estimand : {"survival", "rmst", "cif", "rmtl"}
    cause : int, optional
        The status code of interest for ``"cif"`` and ``"rmtl"``; by default, any event.
    strata : array_like of int, shape (rows,), optional
        Codes from 0, below the number of rows. Each stratum has its own curve.
    method : {"jackknife", "infinitesimal"}
        The second gives ``theta + sum(weight) * d(theta) / d(weight_i)``.
    weight : array_like of shape (rows,), optional
        Positive case weights, for ``method="infinitesimal"`` only.

    Returns
    -------
    ndarray of shape (rows, times)
    """
    if method not in ("jackknife", "infinitesimal"):
        raise ValueError(f"method must be 'jackknife' or 'infinitesimal', not {method!r}")
    if method == "jackknife" and weight is not None:
        raise ValueError("the exact jackknife takes no weight; use method='infinitesimal'")
    curve, payoff = _prepare(time, status, times, estimand, cause, weight, strata)
    return _to_rows(curve, payoff, lambda block: curve.values(block, method == "jackknife"))


def first_derivative(
    time: ArrayLike,
    status: ArrayLike,
    times: ArrayLike,
    *,
    estimand: str = "survival",
    cause: int | None = None,
    strata: ArrayLike | None = None,
    weight: ArrayLike | None = None,
) -> Floats:
    """Return the first von Mises derivative ``d(theta) / d(weight_i)``, where ``theta`` belongs to row i's stratum.

    Parameters
    ----------
    time, status, times, estimand, cause, strata, weight
        As for `pseudo_observations`.

    Returns
    -------
    ndarray of shape (rows, times)
    """
    curve, payoff = _prepare(time, status, times, estimand, cause, weight, strata)
    return _to_rows(curve, payoff, curve.first)


def second_derivative(
    time: ArrayLike,
    status: ArrayLike,
    times: ArrayLike,
    direction: ArrayLike,
    *,
    estimand: str = "survival",
    cause: int | None = None,
    strata: ArrayLike | None = None,
    weight: ArrayLike | None = None,
) -> Floats:
    """Return the second derivative applied to a vector: ``sum_l direction_l d2(theta) / d(weight_i) d(weight_l)``.

    Parameters
    ----------
    time, status, times, estimand, cause, strata, weight
        As for `pseudo_observations`.
    direction : array_like of shape (rows,)

    Returns
    -------
    ndarray of shape (rows, times)
    """
    curve, payoff = _prepare(time, status, times, estimand, cause, weight, strata)
    along = curve.direction(real_vector("direction", direction, len(curve.cell), signed=True))
    return _to_rows(curve, payoff, lambda block: curve.second(block, along))
