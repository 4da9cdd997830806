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
from .base import AnalysisSet, Block, Estimator
from .long_grids import CellSums
from .two_sums import ArmSummands, Summands, TwoSums


class WeightedMean(TwoSums):
    def __init__(self, sample: AnalysisSet, balancing: Balancing) -> None:
        super().__init__(sample.cohort, balancing)
        self.payoff = payoffs(sample.plan.estimand, sample.times)
        self.values = values_for(sample.cohort, sample.plan, sample.times, sample.censoring)
        self._sums: CellSums | None = None

    def summands(self, block: Block, derive: bool) -> ArmSummands:
        payoff = self.payoff[block]
        exact = self.values.at(payoff)
        smooth = self.values.at(payoff, smooth=True) if self.values.exact and derive else exact

        def of_arm(arm: int, _: Floats, amounts: Floats, out: Floats | None) -> tuple[Summands, Summands]:
            rows = self.cohort.rows[arm]
            if out is not None:
                self.values.pull_back(payoff, amounts, rows, out)
            return Summands(None, exact[:, rows]), Summands(None, smooth[:, rows])

        return of_arm

    def whole_curves(self, times: Floats) -> Floats | None:
        if not isinstance(values := self.values, PseudoValues):
            return None
        arms = zip(self.cohort.rows, self.shares, strict=True)
        return np.array([values.curve.running_sum(share, rows, values.exact, times) for rows, share in arms])

    def by_cells(self) -> tuple[Floats, Floats] | None:
        if isinstance(self.values, PseudoValues):
            self._sums = CellSums.of(self.cohort, self.balancing, self.values, len(self.payoff))
        return None if self._sums is None else self._sums.pointwise(self.payoff)

    def across_times(self) -> Floats | None:
        return None if self._sums is None else self._sums.joint(self.payoff)


def _build(sample: AnalysisSet, balancing: Balancing) -> Estimator:
    return WeightedMean(sample, balancing) if sample.plan.outcome is None else Augmented(sample, balancing)


METHODS = [
    Method(
        name="pseudo",
        build=_build,
        wording="{weighted}mean of {values}",
        with_outcome=", augmented by an outcome model",
        options=("censoring", "strata", "outcome", "link", "calibrate"),
        papers=("zeng",),
        censoring_given="nothing",
        weighs_outcomes=True,
    )
]
