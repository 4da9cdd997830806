"""One family of cohorts, in which each fault that the diagnostics look for can be switched on."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from fastpseudo.simulate import Design
from fastpseudo.simulate.cohort import COVARIATES, registry


@dataclass(frozen=True)
class Cohort(Design):
    """Two arms, two normal covariates and a binary one. About half have an event by time 10, unless ``rate`` is
    changed.

    ``confounding`` scales the covariates' effect on the arm; 0 is a trial. A ``shape`` of the covariates acts on the
    arm and on the hazard with the two ``shape_effects``. ``sick_leave`` is the effect of x1 on the log hazard of
    censoring, and ``arm_leaves`` that of arm 1. ``shapes`` are the arms' Weibull shapes. Each of the ``sites`` in an
    arm has a frailty of spread ``site_effect``. Arm 1 has a log hazard that is lower by ``effect``.
    """

    n: int = 2000
    confounding: float = 1.0
    prognosis: float = 0.6
    share: float = 0.5
    rate: float = 0.07
    leave: float = 0.04
    sick_leave: float = 0.0
    arm_leaves: float = 0.0
    shape: str = "square"
    shape_effects: tuple[float, float] = (0.0, 0.0)
    shapes: tuple[float, float] = (1.0, 1.0)
    lognormal: bool = False
    sites: tuple[int, int] | None = None
    site_effect: float = 0.4
    effect: float = 0.25
    _width = 3

    def _covariates(self, uniform: np.ndarray) -> np.ndarray:
        return np.vstack([special.ndtri(np.clip(uniform[:2], 1e-9, 1 - 1e-9)), uniform[2] < 0.4])

    def _shape(self, x: np.ndarray) -> np.ndarray:
        shapes = {"square": x[0] ** 2 - 1, "threshold": 2.0 * (x[0] > 0.8) - 0.4, "product": x[0] * x[1]}
        return sum(shapes.values()) if self.shape == "all" else shapes[self.shape]

    def _log_odds(self, x: np.ndarray) -> np.ndarray:
        linear = self.confounding * (0.5 * x[0] - 0.3 * x[1] + 0.4 * (x[2] - 0.4))
        return np.outer([0, 1], special.logit(self.share) + linear + self.shape_effects[0] * self._shape(x))

    def _weibull(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        risk = self.prognosis * (x[0] - 0.5 * x[1] + 0.5 * x[2]) + self.shape_effects[1] * self._shape(x)
        shapes = np.array(self.shapes)[:, None]  # The arms' curves cross near time 10.
        return np.log(10 * self.rate) - shapes * np.log(10) + risk - np.array([[0.0], [self.effect]]), shapes

    def _survival(self, x: np.ndarray) -> Any:
        log_rate, shape = self._weibull(x)
        if self.lognormal:
            return lambda t: special.ndtr(-log_rate - np.log(t + 1e-300))
        if self.sites is None:
            return super()._survival(x)
        nodes, weights = np.polynomial.hermite_e.hermegauss(12)
        frailties = np.exp(self.site_effect * nodes)
        return lambda t: np.exp(-(np.exp(log_rate) * t**shape)[..., None] * frailties) @ weights / weights.sum()

    def _failure(self, x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return rng.lognormal(-self._weibull(x)[0]) if self.lognormal else super()._failure(x, rng)

    def _censoring(self, x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return rng.exponential(np.exp(-self.sick_leave * x[0]) / self.leave)

    def _censoring_in(self, arm: np.ndarray, x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return self._censoring(x, rng) * np.exp(-self.arm_leaves * arm)

    def sample(self, seed: int | None = None) -> pd.DataFrame:
        table = super().sample(seed)
        if self.sites is None:
            return table
        rng, arm = np.random.default_rng([1, seed or 0]), table["arm"].to_numpy()
        site = rng.integers(np.take(self.sites, arm)) + arm * self.sites[0]
        x = table[self.covariates].to_numpy().T
        frailty = np.exp(self.site_effect * rng.normal(size=sum(self.sites)))
        failure, censoring = self._failure(x, rng)[arm, np.arange(self.n)] / frailty[site], self._censoring(x, rng)
        return table.assign(time=np.minimum(failure, censoring), event=(failure <= censoring) * 1, site=site)


@dataclass(frozen=True)
class Registry:
    """The demo's table, which has no true values here, and so can only be benign."""

    n: int = 44_551

    def sample(self, seed: int) -> pd.DataFrame:
        return registry(self.n, seed)

    @property
    def options(self) -> dict[str, Any]:
        return {"time": "months", "event": "death", "treatment": "treatment", "propensity": COVARIATES}
