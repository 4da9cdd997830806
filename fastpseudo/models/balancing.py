"""Balancing weights: ``w = h / e_j`` in arm j, for the score ``e_j`` and the tilt ``h`` (Zeng, equation 2)."""

import numpy as np

from fastpseudo_kernels.runtime.arrays import Floats
from fastpseudo_kernels.runtime.parallel import chunks, run

from ..core.errors import InputError
from ..core.log import Log
from ..core.messages import arm_position, shown
from ..inputs.options.plan import Plan
from ..inputs.tables.cohort import Cohort
from .calibration import Calibration
from .propensity import PropensityModel
from .trimming import truncated


class Balancing:
    """These are the balancing weights of a cohort.

    ``weight`` and ``tilt`` include the sampling weight. ``model`` is None for known scores.

    ``tilt`` weighs the population. It is ``expected_tilt``, ``h``, unless the plan calls for the observed one.
    """

    def __init__(self, cohort: Cohort, plan: Plan, model: PropensityModel | None, scores: Floats, log: Log) -> None:
        slope = None if model is None else model.slope
        if plan.trim is not None and plan.trim[0] == "truncate":
            scores, free = truncated(scores, plan.trim[1])
            slope = np.where(free, 1.0 if slope is None else slope, 0.0)
        self.model, self.scores = model, scores
        self.weight, self.expected_tilt = np.empty((2, len(cohort)))
        self.tilt = np.empty(len(cohort)) if plan.observes_tilt else self.expected_tilt
        self.weight_slopes, self._tilt_slopes = np.empty((2, len(scores) - 1, len(cohort)))
        focal = 0 if plan.focal is None else arm_position("focal", plan.focal, cohort.arms)
        weighting, observed = plan.weights, plan.observes_tilt
        whole = None if weighting.piecewise else weighting.tilt(scores, focal)

        def fill(piece: tuple[int, slice]) -> None:
            arm, rows = piece
            piece_scores = scores[:, rows]
            tilt, slopes = weighting.tilt(piece_scores, focal) if whole is None else (whole[0][rows], whole[1][:, rows])
            np.multiply(tilt, cohort.weight[rows], out=self.expected_tilt[rows])
            np.divide(self.expected_tilt[rows], piece_scores[arm], out=self.weight[rows])
            np.add(slopes, piece_scores[1:], out=self.weight_slopes[:, rows])
            if arm > 0:
                self.weight_slopes[arm - 1, rows] -= 1
            if observed:
                tilt, slopes = weighting.observed(piece_scores, focal, arm)
                np.multiply(tilt, cohort.weight[rows], out=self.tilt[rows])
            self._tilt_slopes[:, rows] = slopes
            if slope is not None:
                self._tilt_slopes[:, rows] *= slope[rows]
                self.weight_slopes[:, rows] *= slope[rows]

        pieces = [(arm, piece) for arm, rows in enumerate(cohort.rows) for piece in chunks(rows.start, rows.stop)]
        run(fill, pieces, rows=len(cohort) // 2)
        for label, rows in zip(cohort.arms, cohort.rows, strict=True):
            if not self.weight[rows].any():
                raise InputError(
                    f"The function in weights is 0 for every row of arm {shown(label)}. Widen its support."
                )
        self.calibration = None
        if plan.calibrate is not None:
            self.calibration = Calibration(cohort, plan.calibrate, self.weight, self.tilt, log)
            self.weight = self.calibration.weight

    def share(self, rows: slice) -> Floats:
        """Return the weights of one arm, scaled to add up to 1."""
        return self.weight[rows] / self.weight[rows].sum()

    def target(self) -> Floats:
        """Return each row's share of the target population."""
        return self.tilt / self.tilt.sum()

    def pull_back(self, out: Floats, on_weight: Floats | None, rows: slice, on_tilt: Floats | None = None) -> None:
        """Pull back derivatives with respect to the log ``weight`` of ``rows``, and to the log ``tilt`` of all rows."""
        if self.calibration is not None and on_weight is not None:
            on_weight, through_target = self.calibration.pull_back(on_weight, rows)
            on_tilt = through_target if on_tilt is None else on_tilt + through_target
        gradients = []
        for amounts, slopes, where in (
            (on_weight, self.weight_slopes, rows),
            (on_tilt, self._tilt_slopes, slice(0, len(self.tilt))),
        ):
            if amounts is not None:
                out[:, where] += amounts
                if self.model is not None:
                    gradients.append(self.model.project(amounts, slopes, where))
        if self.model is not None:
            self.model.pull_back(np.sum(gradients, axis=0), out)
