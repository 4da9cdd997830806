"""Each row's curve under a Cox model, without a rows-by-event-times matrix."""

import numpy as np

from fastpseudo_kernels.runtime.arrays import Floats
from fastpseudo_kernels.survival.censoring_operator import Survivals
from fastpseudo_kernels.survival.estimands import step_weights


class CoxCurves(Survivals):
    """These are the curves ``exp(-hazard * risk)``, stepping at ``steps`` up to ``horizon``."""

    def __init__(self, steps: Floats, hazard: Floats, risk: Floats, horizon: float) -> None:
        used = np.searchsorted(steps, horizon, "right")
        self.steps, self.hazard = steps[:used], hazard[:used]
        super().__init__(self.hazard, risk)

    def predict(self, estimand: str, times: Floats) -> Floats:
        """Return each row's estimand, (times, rows)."""
        blocks = (step_weights(estimand, self.steps, times[start : start + 8]) for start in range(0, len(times), 8))
        return np.vstack([constant[:, None] + self.over_times(weights) for constant, weights in blocks])
