"""Weighted cause-specific hazards, the curves that they give, and the derivatives of both.

    dA_j(u) = sum_i W_i(u) dN_ij(u) / sum_i W_i(u) Y_i(u)        Deng and Wang, equation 2

With ``dA`` their sum over the causes, the chance of an event at u is ``h = dA`` for the product-limit curve, and
``h = 1 - exp(-dA)`` for the exponential one. The cause of interest has the part ``g = h dA_j / dA``. Then

    S(t) = prod_{u <= t} (1 - h)        F_j(t) = sum_{u <= t} S(u-) g
"""

from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from ..runtime.arrays import Flags, Floats, case_weights, real_vector
from ..runtime.binning import look_up, tally
from ..runtime.compiler import kernel
from ..runtime.sorting import snap_times
from .estimands import EVENT_FREE, HORIZON, LEVEL, SLOPE, payoffs
from .risk_sets import RiskSets, checked_sets


@kernel
def _gradient(time: Floats, before: Floats, h: Floats, g: Floats, payoff: Floats, on_h: Floats, on_g: Floats) -> None:
    for b in range(len(payoff)):
        value = payoff[b, EVENT_FREE]
        for k in range(len(time) - 1, 0, -1):
            if time[k] <= payoff[b, HORIZON]:
                outcome = payoff[b, LEVEL] + payoff[b, SLOPE] * time[k]
                on_h[b, k], on_g[b, k] = -before[k] * value, before[k] * outcome
                value = g[k] * outcome + (1.0 - h[k]) * value


class HazardCurve:
    """The chance ``h`` of any event and ``g`` of the event of interest at each slot, after an opening slot of 0."""

    def __init__(self, time: Floats, h: Floats, g: Floats) -> None:
        self.time, self.h, self.g = time, h, g
        steps = np.ones(len(h) + 1)
        self._before, self._survival = steps[:-1], np.cumprod(1.0 - h, out=steps[1:])
        jumps = self._before * g
        self._incidence, self._moment = np.cumsum(jumps), np.cumsum(jumps * time)

    def values(self, payoff: Floats) -> Floats:
        """Return the mean payoff at each time."""
        t, level, slope, event_free = payoff.T
        k = np.searchsorted(self.time, t, "right") - 1
        return level * self._incidence[k] + slope * self._moment[k] + event_free * self._survival[k]

    def gradient(self, payoff: Floats) -> tuple[Floats, Floats]:
        """Return the derivatives of `values` with respect to ``h`` and to ``g``, each of shape (times, slots)."""
        on_h, on_g = np.zeros((2, len(payoff), len(self.time)))
        _gradient(self.time, self._before, self.h, self.g, payoff, on_h, on_g)
        return on_h, on_g


class Sums(Protocol):
    """These are sums as in `RiskSums`, for weights that may change with time."""

    at_risk: Floats

    def at_exit(self) -> Floats: ...

    def pull_back(self, on_at_risk: Floats, on_log_exit: Floats, out: Floats) -> Floats: ...


class RiskSums:
    """The weighted number at risk at each slot."""

    def __init__(self, sets: RiskSets, weight: Floats) -> None:
        self._sets, self._weight = sets, weight
        self.at_risk = sets.at_risk(weight)

    def at_exit(self) -> Floats:
        """Return each row's weight at its own slot."""
        return self._weight

    def pull_back(self, on_at_risk: Floats, on_log_exit: Floats, out: Floats) -> Floats:
        """Return the derivative with respect to each row's log weight. Any other model adds its part to ``out``."""
        return self._sets.add_exposure(on_log_exit, on_at_risk, self._weight)


class CauseHazards:
    """The hazards of ``any`` event and of the ``wanted`` one, at the slots of ``sets``.

    Where no event competes, ``of_cause`` must be the very array ``failed``.
    """

    def __init__(self, sets: RiskSets, failed: Flags, of_cause: Flags, sums: Sums, exponential: bool = False) -> None:
        self.sets, self._sums, weight = sets, sums, sums.at_exit()
        # Where no event competes, a slot is one cell, and the two hazards are one array.
        self._kinds = 1 if of_cause is failed else 2
        self._cell, self._events = sets.slot if of_cause is failed else 2 * sets.slot + of_cause, weight * failed
        events = tally(self._cell, self._kinds * len(sets.time), self._events)
        wanted, total = (events, events) if of_cause is failed else (events[1::2], events[::2] + events[1::2])
        self.at_risk = at_risk = self._sums.at_risk
        if sets.entered is not None:
            at_risk[0] = 1.0  # Nobody has entered at the opening slot, which has no events.
        last = np.flatnonzero(sets.slot == len(sets.time) - 1)
        staying = (weight[last] > 0) & ~failed[last]
        if sets.entered is not None:
            staying &= sets.entered[last] < sets.slot[last]
        if len(sets.time) > 1 and not staying.any():
            at_risk[-1] = total[-1]  # Everyone left fails: the hazard is 1 exactly.
        self.any = np.minimum(total / at_risk, 1.0)
        self.wanted = self.any if of_cause is failed else wanted / at_risk
        self._exponential, h, g = exponential, self.any, self.wanted
        if exponential:
            h = -np.expm1(-self.any)
            g = h if of_cause is failed else self._ratio() * self.wanted
        self.curve = HazardCurve(sets.time, h, g)

    def _ratio(self) -> Floats:
        """Return the ratio of the chance of an event to its hazard, on the exponential curve."""
        safe = np.maximum(self.any, 1e-300)
        return -np.expm1(-safe) / safe

    def values(self, estimand: str, times: Floats, curve: HazardCurve | None = None) -> Floats:
        if estimand == "cumhaz":
            return np.cumsum(self.wanted)[np.searchsorted(self.sets.time, times, "right") - 1]
        return (curve or self.curve).values(payoffs(estimand, times))

    def gradient(self, estimand: str, times: Floats) -> tuple[Floats, Floats]:
        """Return the derivatives of `values` with respect to ``any`` and to ``wanted``, each with the other
        held still.
        """
        if estimand == "cumhaz":
            on_wanted = (self.sets.time <= times[:, None]).astype(float)
            return np.zeros_like(on_wanted), on_wanted
        on_h, on_g = self.curve.gradient(payoffs(estimand, times))
        if not self._exponential:
            return on_h, on_g
        ratio, staying = self._ratio(), 1.0 - self.curve.h
        bend = np.where(self.any < 1e-5, self.any / 3 - 0.5, (staying - ratio) / np.maximum(self.any, 1e-5))
        return on_h * staying + on_g * (bend * self.wanted), on_g * ratio

    def pull_back(self, estimand: str, times: Floats, out: Floats) -> Floats:
        """Return the derivative with respect to each row's log weight; any other model's part goes to ``out``."""
        on_any, on_wanted = self.gradient(estimand, times)
        on_any /= self.at_risk
        on_wanted /= self.at_risk
        by_cell = on_any + on_wanted
        if self._kinds == 2:
            by_cell = np.stack([on_any, by_cell], axis=2).reshape(len(times), -1)
        on_log_exit = look_up(np.zeros((len(times), len(self._cell))), by_cell, self._cell, self._events)
        return self._sums.pull_back(-(on_any * self.any + on_wanted * self.wanted), on_log_exit, out)


class HazardFit:
    """The weighted Kaplan-Meier or Aalen-Johansen curve of one group.

    Parameters
    ----------
    time : array_like of shape (rows,)
        Follow-up times, in any order.
    status : array_like of int, shape (rows,)
        0 for censored; otherwise the cause.
    weight : array_like of shape (rows,), optional
        Positive weights.
    cause : int, optional
        The status code of interest for ``"cif"``, ``"rmtl"`` and ``"cumhaz"``; by default, any event.
    entry : array_like of shape (rows,), optional
        A row is at risk only after this time.
    exponential : bool
        Take survival as ``exp(-cumulative hazard)``, as Nelson and Aalen do, and not as a product.
    """

    def __init__(
        self,
        time: ArrayLike,
        status: ArrayLike,
        weight: ArrayLike | None = None,
        *,
        cause: int | None = None,
        entry: ArrayLike | None = None,
        exponential: bool = False,
    ) -> None:
        sets, codes, self._ordered = checked_sets(time, status, None, entry)
        if cause is not None and cause < 1:
            raise ValueError(f"cause must be a positive status code, not {cause}")
        self._cause, failed = cause, codes > 0
        sums = RiskSums(sets, case_weights(weight, len(codes)).copy())
        self._hazards = CauseHazards(sets, failed, failed if cause is None else codes == cause, sums, exponential)

    def _times(self, times: ArrayLike, estimand: str) -> Floats:
        if self._cause is not None and estimand in ("survival", "rmst"):
            raise ValueError(f"{estimand} is free of any event, so it needs a fit without a cause")
        return snap_times(real_vector("times", np.atleast_1d(times)), self._ordered, self._ordered[-1])

    def values(self, times: ArrayLike, estimand: str = "survival") -> Floats:
        """Read the curve, which is carried forward past its last row.

        Parameters
        ----------
        times : array_like of shape (times,)
        estimand : {"survival", "rmst", "cif", "rmtl", "cumhaz"}

        Returns
        -------
        ndarray of shape (times,)
        """
        return self._hazards.values(estimand, self._times(times, estimand))

    def pull_back(self, times: ArrayLike, estimand: str = "survival") -> Floats:
        """Differentiate `values` with respect to the log of each row's weight.

        Parameters
        ----------
        times, estimand
            As for `values`.

        Returns
        -------
        ndarray of shape (times, rows)
        """
        return self._hazards.pull_back(estimand, self._times(times, estimand), np.empty(0))
