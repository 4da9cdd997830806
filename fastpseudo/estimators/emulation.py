"""`emulate`: each arm's weighted Kaplan-Meier or Aalen-Johansen curve over the periods, with all trials pooled.

    dA_c(k) = sum W dN_c(k) / sum W Y(k)

The sums are over trials. ``W`` is the balancing weight at the trial's start, over the chances of keeping to the arm and
of staying in follow-up up to period k. Derivatives are by patient.
"""

import numpy as np

from fastpseudo_kernels.runtime.arrays import Floats
from fastpseudo_kernels.survival.estimands import ESTIMANDS, payoffs
from fastpseudo_kernels.survival.hazards import HazardCurve

from ..inputs.options.declarations import Method
from ..models.balancing import Balancing
from ..models.trials import Emulated
from .base import AnalysisSet, Block

EMULATED = "emulation"
"""Where an analysis set keeps the models."""


class PooledTrials:
    def __init__(self, sample: AnalysisSet, balancing: Balancing) -> None:
        self.fit: Emulated = sample.fitted[EMULATED]
        self._times, self._estimand, self._cause = sample.times, sample.plan.estimand, sample.cohort.cause
        self._curves = [
            HazardCurve(
                np.arange(len(table.count) + 1.0), *(np.append(0.0, table.hazard(kind)) for kind in (None, self._cause))
            )
            for table in self.fit.arms
        ]

    def evaluate(self, block: Block, out: Floats | None) -> Floats:
        times, estimates = self._times[block], []
        for arm, curve in enumerate(self._curves):
            if self._estimand == "cumhaz":
                on_own = (curve.time <= times[:, None]).astype(float)
                values, on_any = on_own @ curve.g, 0 * on_own
            else:
                values, (on_any, on_own) = (
                    curve.values(payoff := payoffs(self._estimand, times)),
                    curve.gradient(payoff),
                )
            estimates.append(values)
            if out is not None:
                self.fit.pull_back(arm, on_any[:, 1:], on_own[:, 1:], self._cause, out[arm])
        return np.array(estimates)

    def whole_curves(self, times: Floats) -> Floats:
        return np.array([curve.values(payoffs("cif", times)) for curve in self._curves])


EMULATION = Method(
    name="emulate",
    build=PooledTrials,
    wording="weighted Kaplan-Meier hazards in each period of follow-up",
    estimands=(*ESTIMANDS, "cumhaz"),
    censoring_given="arm",
)
