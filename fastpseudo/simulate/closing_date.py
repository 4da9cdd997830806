"""The design of most registries: staggered enrolment, and one closing date."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from fastpseudo_kernels.runtime.arrays import Floats

from ..core.errors import InputError
from ..core.messages import real_number, whole_number
from .design import Design

_FIRST_YEAR = 2010
_SEVERITIES = 8192


@dataclass(frozen=True)
class ClosingDate(Design):
    """Patients enrol over some years, and follow-up closes on one date, so the later ones are followed for less time.

    The year of diagnosis moves both the choice between two arms and survival. So does ``severity``, which is standard
    normal. Times are in months; 60 is out of reach for the last four years. Both hazards are constant, and about 70%
    survive to 60 months. The truths are sums over the years and a fine grid of severities, good to six digits.

    Parameters
    ----------
    n : int
    trend : float
        The log hazard ratio for one year later. With 0, the closing date does no harm.
    years : int
        The length of enrolment.
    wait : float
        The years from the end of enrolment to the closing date.
    uptake : float
        The log odds ratio of arm 1 for one year later.
    effect : float
        The log hazard ratio of arm 1, given the covariates.
    """

    n: int = 10_000
    trend: float = -0.08
    years: int = 10
    wait: float = 1.0
    uptake: float = 0.25
    effect: float = -0.3
    _width = 2

    def __post_init__(self) -> None:
        super().__post_init__()
        whole_number("years", self.years, 2)
        for name in ("trend", "wait", "uptake", "effect"):
            real_number(name, getattr(self, name))
        if self.wait < 0:
            raise InputError(f"wait={self.wait:g} would close follow-up before enrolment ends. Pass 0 or more.")

    @property
    def covariates(self) -> list[str]:
        return ["severity", "year"]

    def _points(self) -> Floats:
        severity, year = ((np.arange(count) + 0.5) / count for count in (_SEVERITIES, self.years))
        return np.array(np.meshgrid(severity, year)).reshape(2, -1)

    def _covariates(self, uniform: Floats) -> Floats:
        return np.vstack(
            [special.ndtri(np.maximum(uniform[0], 1e-300)), _FIRST_YEAR + np.floor(uniform[1] * self.years)]
        )

    def _from_the_middle(self, x: Floats) -> Floats:
        return x[1] - (_FIRST_YEAR + (self.years - 1) / 2)

    def _log_odds(self, x: Floats) -> Floats:
        return np.outer([0.0, 1.0], 0.5 * x[0] + self.uptake * self._from_the_middle(x))

    def _weibull(self, x: Floats) -> tuple[Floats, Floats]:
        log_rate = np.log(0.006) + 0.6 * x[0] + self.trend * self._from_the_middle(x)
        return log_rate + np.array([[0.0], [self.effect]]), np.ones((2, 1))

    def _censoring(self, x: Floats, rng: np.random.Generator) -> Floats:
        enrolled = x[1] - _FIRST_YEAR + rng.random(self.n)
        return 12 * np.minimum(self.years + self.wait - enrolled, rng.exponential(40, self.n))
