"""The systematic error that negative controls show, and estimates that are calibrated on it."""

from dataclasses import dataclass

import numpy as np
from scipy import optimize, special

from fastpseudo_kernels.runtime.arrays import Floats


@dataclass(frozen=True)
class SystematicError:
    """The bias of a log ratio is normal, with a ``mean`` and an ``sd``.

    So many ``controls`` gave the mean a variance.
    """

    controls: int
    mean: float
    sd: float
    mean_variance: float

    @classmethod
    def of(cls, logs: Floats, errors: Floats) -> "SystematicError":
        """Estimate the spread by restricted maximum likelihood, and then the mean as a weighted one."""

        def deviance(sd: float) -> float:
            weight = 1 / (sd**2 + errors**2)
            return float(
                weight @ (logs - weight @ logs / weight.sum()) ** 2 - np.log(weight).sum() + np.log(weight.sum())
            )

        grid = np.ptp(logs) * np.linspace(0, 1, 41) ** 2  # The likelihood can have two peaks.
        best = int(np.argmin([deviance(sd) for sd in grid]))
        bounds = grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]
        refined = optimize.minimize_scalar(deviance, bounds=bounds, method="bounded", options={"xatol": 1e-10}).x
        sd = float(min(grid[best], refined, key=deviance))
        weight = 1 / (sd**2 + errors**2)
        return cls(len(logs), float(weight @ logs / weight.sum()), sd, float(1 / weight.sum()))

    @property
    def degrees(self) -> int:
        return self.controls - 2

    @property
    def expected_absolute(self) -> float:
        """Return the mean size of the bias."""
        if self.sd <= 1e-8 * abs(self.mean) or not self.sd:
            return abs(self.mean)
        z = self.mean / self.sd
        return float(self.sd * np.sqrt(2 / np.pi) * np.exp(-(z**2) / 2) + self.mean * special.erf(z / np.sqrt(2)))

    def widened(self, errors: Floats) -> Floats:
        """Return the standard errors of calibrated log ratios, given those of the uncalibrated ones."""
        return np.sqrt(errors**2 + self.sd**2 + self.mean_variance)
