"""``method="pseudo"``: each arm's weighted mean of the values."""

import numpy as np

from fastpseudo_kernels.arrays import Floats
from fastpseudo_kernels.estimands import payoffs

from ..models.balancing import Balancing
from ..models.values import values_for
from .base import Setting, deviations, mean


class WeightedMean:
    def __init__(self, setting: Setting, balancing: Balancing) -> None:
        cohort = setting.cohort
        self._balancing, self._payoff = balancing, payoffs(setting.plan.estimand, setting.times)
        self._values = values_for(cohort, setting.plan, setting.times, setting.censoring, setting.log)
        self._arms = [(rows, balancing.share(rows)) for rows in cohort.rows]

    def evaluate(self, block: slice, out: Floats | None) -> Floats:
        payoff = self._payoff[block]
        values = self._values.at(payoff)
        estimates = np.array([mean(values[:, rows], share) for rows, share in self._arms])
        if out is not None:
            values = self._values.at(payoff, smooth=True) if self._values.exact else values
            for (rows, share), derivatives in zip(self._arms, out, strict=True):
                self._balancing.pull_back(derivatives, deviations(values[:, rows], share), rows)
                self._values.pull_back(payoff, share, rows, derivatives)
        return estimates
