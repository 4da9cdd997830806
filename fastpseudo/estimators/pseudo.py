"""``method="pseudo"``: each arm's weighted mean of the values (Zeng, equation 5).

    estimate_j = sum_i 1{arm_i = j} w_i theta_i / sum_i 1{arm_i = j} w_i

``w`` is the balancing weight, and ``theta_i`` row i's pseudo-observation, or with ``censoring`` its weighted outcome.
The derivative has the three terms of Zeng's Theorem 1: the deviations of the values, the propensity model (both in
`Balancing.pull_back`), and the second-order term (in `PseudoValues.pull_back`).
"""

import numpy as np

from fastpseudo_kernels.runtime.arrays import Floats
from fastpseudo_kernels.survival.estimands import payoffs

from ..inputs.options.declarations import Method
from ..models.balancing import Balancing
from ..models.values import PseudoValues, values_for
from .augmented import Augmented
from .base import AnalysisSet, Block, Estimator, deviations, mean
from .long_grids import CellSums


class WeightedMean:
    def __init__(self, sample: AnalysisSet, balancing: Balancing) -> None:
        self._cohort = cohort = sample.cohort
        self.balancing, self.payoff = balancing, payoffs(sample.plan.estimand, sample.times)
        self.values = values_for(cohort, sample.plan, sample.times, sample.censoring)
        self.arms = [(rows, balancing.share(rows)) for rows in cohort.rows]
        self._sums: CellSums | None = None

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

    def whole_curves(self, times: Floats) -> Floats | None:
        if not isinstance(values := self.values, PseudoValues):
            return None
        return np.array([values.curve.running_sum(share, rows, values.exact, times) for rows, share in self.arms])

    def by_cells(self) -> tuple[Floats, Floats] | None:
        if isinstance(self.values, PseudoValues):
            self._sums = CellSums.of(self._cohort, self.balancing, self.values, len(self.payoff))
        return None if self._sums is None else self._sums.pointwise(self.payoff)

    def across_times(self) -> Floats | None:
        return None if self._sums is None else self._sums.joint(self.payoff)


def _build(sample: AnalysisSet, balancing: Balancing) -> Estimator:
    return WeightedMean(sample, balancing) if sample.plan.outcome is None else Augmented(sample, balancing)


METHODS = [
    Method(
        name="pseudo",
        build=_build,
        wording="weighted mean of {values}",
        with_outcome=", augmented by an outcome model",
        options=("censoring", "strata", "outcome", "link", "calibrate"),
        papers=("zeng",),
        censoring_given="nothing",
        weighs_outcomes=True,
    )
]
