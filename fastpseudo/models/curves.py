"""Each row's curve under a Cox model, without a rows-by-event-times matrix."""

import numpy as np

from fastpseudo_kernels.arrays import Floats
from fastpseudo_kernels.estimands import step_weights
from fastpseudo_kernels.exponential import Survivals


class CoxCurves:
    """``exp(-hazard * risk)``, stepping at ``steps`` up to ``horizon``. Rows are in the order of ``risk``."""

    def __init__(
        self, steps: Floats, hazard: Floats, risk: Floats, horizon: float, order: np.ndarray | None = None
    ) -> None:
        used = np.searchsorted(steps, horizon, "right")
        self.steps, self.hazard = steps[:used], hazard[:used]
        self.order = np.argsort(-risk) if order is None else order
        self._place = np.empty_like(self.order)
        self._place[self.order] = np.arange(len(risk))
        self._matrix = Survivals(self.hazard, risk.take(self.order))

    def over_rows(self, values: Floats) -> Floats:
        return self._matrix.over_rows(values.take(self.order, axis=1))

    def over_times(self, values: Floats) -> Floats:
        return self._matrix.over_times(values).take(self._place, axis=1)

    def predict(self, estimand: str, times: Floats) -> Floats:
        """Each row's estimand, (times, rows)."""
        blocks = (step_weights(estimand, self.steps, times[start : start + 8]) for start in range(0, len(times), 8))
        return np.vstack([constant[:, None] + self.over_times(weights) for constant, weights in blocks])
