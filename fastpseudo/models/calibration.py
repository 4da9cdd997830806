"""Exact balance. Each arm's weights are multiplied by ``exp(x'l)``, so that their sums of ``x`` are the
population's.
"""

import numpy as np

from fastpseudo_kernels.regression.blocks import levels_of
from fastpseudo_kernels.regression.newton import Point, maximise
from fastpseudo_kernels.regression.products import combine, gram, project, spread
from fastpseudo_kernels.regression.storage import stored
from fastpseudo_kernels.runtime.arrays import Floats
from fastpseudo_kernels.runtime.parallel import run

from ..core.errors import FitError
from ..core.log import Log
from ..core.messages import shown
from ..inputs.formulas.covariates import Covariates
from ..inputs.formulas.design import Design
from ..inputs.tables.cohort import Cohort
from .terms import Terms

_REMEDY = "Leave it out of calibrate, merge rare levels, or use overlap weights or trimming."


def _check_ranges(design: Design, target: Floats, rows: slice, arm: str) -> None:
    low, high = stored(design.values).ranges(rows)
    for a in np.flatnonzero((target < low - 1e-9) | (target > high + 1e-9))[:1]:
        wanted, least, most = design.shift[a] + design.scale[a] * np.array([target[a], low[a], high[a]])
        raise FitError(
            f"Calibration cannot reach the population's mean of {shown(design.names[a])}, {wanted:.4g}: in arm {arm} "
            f"it runs from {least:.4g} to {most:.4g}. {_REMEDY}"
        )


class Calibration:
    """These weights balance some means exactly.

    ``weight`` is the calibrated one. The intercept is among ``x``, so every arm weighs as much as the population.
    """

    def __init__(self, cohort: Cohort, covariates: Covariates, weight: Floats, tilt: Floats, log: Log) -> None:
        design = cohort.design(covariates)
        self._terms, self._rows = Terms(design, cohort.weight, cohort.everyone, "calibration", log), cohort.rows
        self._basis, self._tilt, self._total = self._terms.basis.values, tilt, tilt.sum()
        self._target = project(tilt[None], self._basis)[0] / self._total
        means, self.weight = project(tilt[None], design.values)[0] / self._total, np.empty(len(cohort))

        def fit(arm: int) -> Floats:
            rows, label = self._rows[arm], shown(cohort.arms[arm])
            _check_ranges(design, means, rows, label)
            return self._fit(rows, weight[rows] / weight[rows].sum(), label)

        self._inverses = run(fit, range(len(self._rows)), rows=len(cohort))

    def _fit(self, rows: slice, share: Floats, label: str) -> Floats:
        def objective(parameters: Floats) -> Point[Floats]:
            moved = share * np.exp(combine(parameters[None], self._basis, rows)[0])
            # The first row holds the sums, since the first column is 1.
            information = gram(self._basis, moved, rows)[0]
            return Point(
                float(parameters @ self._target - moved.sum()), self._target - information[0], information, moved
            )

        optimum = maximise(objective, np.zeros(len(self._basis)), levels_of(self._basis))
        if not optimum.converged or np.abs(optimum.point.gradient).max() > 1e-7:
            named = self._terms.culprits(optimum.parameters[:, None])
            raise FitError(
                f"Calibration cannot reach the population's mean of {' and '.join(map(shown, named[:4]))} in arm "
                f"{label}, together with the other means. {_REMEDY}"
            )
        self.weight[rows] = optimum.point.state * self._total
        return optimum.inverse / self._total

    def pull_back(self, on_weight: Floats, rows: slice) -> tuple[Floats, Floats]:
        """Turn the derivative in the log calibrated weights of one arm or all into those in the log weights and
        tilt.
        """
        earlier, on_target = on_weight.copy(), np.zeros((len(on_weight), len(self._basis)))
        for arm, inverse in zip(self._rows, self._inverses, strict=True):
            if rows.start <= arm.start < rows.stop:
                within = slice(arm.start - rows.start, arm.stop - rows.start)
                solved = project(np.ascontiguousarray(on_weight[:, within]), self._basis, rows=arm) @ inverse
                earlier[:, within] -= combine(solved, self._basis, arm) * self.weight[arm]
                on_target += solved
        return earlier, spread(np.zeros((len(on_weight), len(self._tilt))), on_target, self._basis, self._tilt)
