"""Curves from cause-specific hazards, and their derivative with respect to each hazard."""

import numpy as np

from ..runtime.arrays import Floats
from ..runtime.compiler import kernel


@kernel
def _gradient(time: Floats, before: Floats, h: Floats, g: Floats, payoff: Floats, on_h: Floats, on_g: Floats) -> None:
    for b in range(len(payoff)):
        value = payoff[b, 3]
        for k in range(len(time) - 1, 0, -1):
            if time[k] <= payoff[b, 0]:
                paid = payoff[b, 1] + payoff[b, 2] * time[k]
                on_h[b, k], on_g[b, k] = -before[k] * value, before[k] * paid
                value = g[k] * paid + (1.0 - h[k]) * value


class HazardCurve:
    """The chance ``h`` of any event and ``g`` of the event of interest at each slot, after an opening slot of 0."""

    def __init__(self, time: Floats, h: Floats, g: Floats) -> None:
        self.time, self.h, self.g = time, h, g
        steps = np.ones(len(h) + 1)
        self._before, self._survival = steps[:-1], np.cumprod(1.0 - h, out=steps[1:])
        mass = self._before * g
        self._incidence, self._moment = np.cumsum(mass), np.cumsum(mass * time)

    def survival(self, times: Floats) -> Floats:
        return np.asarray(self._survival[np.searchsorted(self.time, times, "right") - 1], float)

    def values(self, payoff: Floats) -> Floats:
        """The mean payoff at each time."""
        t, level, slope, alive = payoff.T
        k = np.searchsorted(self.time, t, "right") - 1
        return level * self._incidence[k] + slope * self._moment[k] + alive * self._survival[k]

    def gradient(self, payoff: Floats) -> tuple[Floats, Floats]:
        """The derivatives of `values` with respect to ``h`` and to ``g``, each of shape (times, slots)."""
        on_h, on_g = np.zeros((2, len(payoff), len(self.time)))
        _gradient(self.time, self._before, self.h, self.g, payoff, on_h, on_g)
        return on_h, on_g
