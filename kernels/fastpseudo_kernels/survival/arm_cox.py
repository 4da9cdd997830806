"""The Cox model on the arm alone, from each arm's weight at risk and failing at each slot. Ties follow Efron's rule.

At the l-th of d tied events, whose total weight is W, arm j has the share ``p_j`` of ``exp(b_j) (Y_j - D_j l / d)``.
The score for the arm times a function ``g`` of time is ``sum_k g_k (D_jk - W_k / d_k sum_l p_j)``.
"""

import numpy as np

from ..regression.newton import Optimum, Point, maximise
from ..runtime.arrays import Floats, Ints
from ..runtime.binning import tally


class ArmCox:
    """This is a Cox model on the arm alone. ``at_risk`` and ``failing`` have shape (arms, slots).

    Log hazard ratios and scores are those of the later arms.
    """

    def __init__(self, at_risk: Floats, failing: Floats, ties: Ints) -> None:
        self._failing, self._ties = failing, np.maximum(ties, 1)
        self._slot = slot = np.repeat(np.arange(len(ties)), ties)
        self._gone = (np.arange(len(slot)) - (np.cumsum(ties) - ties).take(slot)) / ties.take(slot)
        self._left = np.maximum(at_risk.take(slot, axis=1) - self._gone * failing.take(slot, axis=1), 0.0)
        self._weight = (failing.sum(axis=0) / self._ties).take(slot)
        self.events = float(failing.sum())

    def _shares(self, logs: Floats) -> tuple[Floats, Floats, Floats]:
        """Return each arm's hazard ratio, and at each event their weighted total and each arm's share of it."""
        ratios = np.exp(np.append(0.0, logs))[:, None]
        parts = ratios * self._left
        total = parts.sum(axis=0)
        return ratios, total, parts / total

    def _score(self, shares: Floats, trend: Floats) -> tuple[Floats, Floats]:
        weighted = shares[1:] * (self._weight * trend.take(self._slot))
        expected = weighted.sum(axis=1)
        information = np.diag(expected) - np.einsum("ji,ki->jk", weighted, shares[1:])
        return np.einsum("jk,k->j", self._failing[1:], trend) - expected, information

    def score(self, logs: Floats, trend: Floats) -> tuple[Floats, Floats]:
        """Return the score for the arms times ``trend``, and minus its derivative with respect to ``logs``."""
        return self._score(self._shares(logs)[2], trend)

    def fit(self) -> Optimum[None]:
        """Maximise the partial likelihood.

        The objective is the log partial likelihood for each unit of the events' weight.
        """
        ones, observed = np.ones(len(self._ties)), self._failing[1:].sum(axis=1)

        def objective(logs: Floats) -> Point[None]:
            _, total, shares = self._shares(logs)
            score, information = self._score(shares, ones)
            value = observed @ logs - np.einsum("i,i", self._weight, np.log(total))
            return Point(float(value) / self.events, score / self.events, information / self.events, None)

        return maximise(objective, np.zeros(len(observed)))

    def pull_back(self, logs: Floats, trend: Floats, direction: Floats) -> tuple[Floats, Floats]:
        """Return the derivatives of ``direction @ score`` with respect to ``at_risk`` and to ``failing``."""
        (ratios, total, shares), slots = self._shares(logs), len(self._ties)
        centred = np.append(0.0, direction)[:, None] - np.einsum("j,ji->i", direction, shares[1:])
        on_left = centred * ratios * (-self._weight / total)
        on_failing = tally(self._slot, slots, centred) / self._ties - tally(self._slot, slots, on_left, self._gone)
        return tally(self._slot, slots, on_left) * trend, on_failing * trend
