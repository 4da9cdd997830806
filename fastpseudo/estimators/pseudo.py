"""``method="pseudo"``: each arm's weighted mean of the values."""

import numpy as np

from fastpseudo_kernels.arrays import Floats
from fastpseudo_kernels.estimands import payoffs

from ..models.balancing import Balancing
from ..models.values import values_for
from .base import Block, Setting, deviations, mean


class WeightedMean:
    def __init__(self, setting: Setting, balancing: Balancing) -> None:
        cohort = setting.cohort
        self.balancing, self.payoff = balancing, payoffs(setting.plan.estimand, setting.times)
        self.values = values_for(cohort, setting.plan, setting.times, setting.censoring, setting.log)
        self.arms = [(rows, balancing.share(rows)) for rows in cohort.rows]

    def evaluate(self, block: Block, out: Floats | None) -> Floats:
        payoff = self.payoff[block]
        values = self.values.at(payoff)
        estimates = np.array([mean(values[:, rows], share) for rows, share in self.arms])
        if out is not None:
            values = self.values.at(payoff, smooth=True) if self.values.exact else values
            for (rows, share), derivatives in zip(self.arms, out, strict=True):
                self.balancing.pull_back(derivatives, deviations(values[:, rows], share), rows)
                self.values.pull_back(payoff, share, rows, derivatives)
        return estimates
