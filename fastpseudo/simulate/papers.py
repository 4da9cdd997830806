"""The designs of the four papers."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from fastpseudo_kernels.runtime.arrays import Floats

from ..core.errors import InputError
from ..core.messages import choice, real_number, whole_number
from ..inputs.options.models import Propensity
from .design import ROLES, Design


def _normal(uniform: Floats, covariance: Any) -> Floats:
    return np.linalg.cholesky(covariance) @ special.ndtri(np.maximum(uniform, 1e-300))


def _linear(coefficients: Any, x: Floats) -> Floats:
    """Return a linear predictor. The first coefficient is the intercept."""
    table = np.atleast_2d(coefficients)
    return table[:, :1] + np.einsum("ja,ai->ji", table[:, 1:], x)


@dataclass(frozen=True)
class Zeng(Design):
    """This design has three arms and four covariates, from Zeng, Li, Hu and Li.

    Arms 1 and 2 are equally harmful. They look at time 60.

    Parameters
    ----------
    n : int
    outcome : {"A", "B"}
        Weibull proportional hazards, or log-normal times, whose hazards are not proportional.
    overlap : {"good", "poor", "trial"}
    censoring : {"random", "covariate"}
        Uniform up to 115, or Weibull with the covariates. `options` models the second.
    """

    n: int = 300
    outcome: str = "A"
    overlap: str = "good"
    censoring: str = "random"
    _width = 4

    def __post_init__(self) -> None:
        super().__post_init__()
        choice("outcome", self.outcome, ("A", "B"))
        choice("overlap", self.overlap, ("good", "poor", "trial"))
        choice("censoring", self.censoring, ("random", "covariate"))

    @property
    def options(self) -> dict[str, Any]:
        return super().options | ({"censoring": self.covariates} if self.censoring == "covariate" else {})

    def _covariates(self, uniform: Floats) -> Floats:
        third = uniform[2] < 0.5
        return np.vstack([_normal(uniform[:2], [[2.0, 0.5], [0.5, 2.0]]), third, uniform[3] < 0.4 + 0.2 * third])

    def _log_odds(self, x: Floats) -> Floats:
        last = {"good": [-0.4, 0.85, 0.9, 0.45, -0.25], "poor": [1.2, 1.5, 1.0, -1.5, -1.0], "trial": [0.0] * 5}
        return _linear(np.outer([0.0, 0.2, 1.0], last[self.overlap]), x)

    def _harm(self, x: Floats) -> Floats:
        return _linear([0.0, 2.0, 1.5, -1.0, 1.0], x) + np.array([[0.0], [1.0], [1.0]])

    def _weibull(self, x: Floats) -> tuple[Floats, Floats]:
        return np.log(1e-4) + self._harm(x), np.full((3, 1), 3.0)

    def _survival(self, x: Floats) -> Callable[[float], Floats]:
        centre = 3.5 - self._harm(x)
        return (
            super()._survival(x) if self.outcome == "A" else lambda t: special.ndtr((centre - np.log(t + 1e-300)) / 0.8)
        )

    def _failure(self, x: Floats, rng: np.random.Generator) -> Floats:
        return super()._failure(x, rng) if self.outcome == "A" else rng.lognormal(3.5 - self._harm(x), 0.8)

    def _censoring(self, x: Floats, rng: np.random.Generator) -> Floats:
        if self.censoring == "random":
            return rng.uniform(0, 115, self.n)
        return (rng.exponential(size=self.n) * np.exp(-_linear([np.log(1e-4), 1.0, 0.5, -0.5, 0.5], x)[0])) ** (1 / 2.7)


@dataclass(frozen=True)
class Cao(Design):
    """This design has two arms, six covariates and censoring that depends on them, from Cao and others.

    They look at times 2, 5 and 10.

    Parameters
    ----------
    n : int
    gamma : float
        The strength of confounding: 1, 3 and 5 give strong, moderate and weak overlap.
    censoring : {"cox", "log-logistic"}
        Under the second, the Cox model for censoring in `options` is wrong.
    """

    n: int = 1000
    gamma: float = 1.0
    censoring: str = "cox"
    _width = 6

    def __post_init__(self) -> None:
        super().__post_init__()
        real_number("gamma", self.gamma)
        choice("censoring", self.censoring, ("cox", "log-logistic"))

    @property
    def options(self) -> dict[str, Any]:
        return super().options | {"censoring": self.covariates, "method": "nelson-aalen", "estimand": "rmst"}

    def _covariates(self, uniform: Floats) -> Floats:
        return np.vstack([_normal(uniform[:3], 0.5 + 0.5 * np.eye(3)), uniform[3:] < 0.5])

    def _log_odds(self, x: Floats) -> Floats:
        return _linear(np.outer([0.0, self.gamma], [0.35, 0.15, 0.3, 0.3, -0.2, -0.25, -0.25]), x)

    def _weibull(self, x: Floats) -> tuple[Floats, Floats]:
        control, treated = [-1.4, 0.0, -0.2, -0.3, -0.5, -0.6, -0.7], [-1.0, 0.4, 0.2, 0.1, -0.1, -0.2, -0.3]
        return _linear([control, treated], x), np.ones((2, 1))

    def _censoring(self, x: Floats, rng: np.random.Generator) -> Floats:
        eta = _linear([0.0, -0.3, 0.5, 0.5, 0.2, -0.4, -0.5], x)[0]
        if self.censoring == "cox":
            return rng.exponential(np.exp(1.6 - eta))
        # The appendix prints the intercept -1.6, which would censor most rows at once. The authors' code has 2.
        return np.exp(2.0 + eta + rng.logistic(size=self.n))


@dataclass(frozen=True)
class Deng(Design):
    """This design has two arms, three covariates and two competing causes, from Deng and Wang.

    They look at cause 1, at times 1 to 8.

    Parameters
    ----------
    n : int
    propensity : {"right", "probit", "constant"}
        The propensity model in `options`. The data are the same.
    hazards : {"printed", "tables"}
        The baseline hazards ``t**2 / 5`` and ``t / 3`` of the paper's text, or the cumulative hazards ``(t / 5)**2``
        and ``t / 3``, which reproduce its tables.
    """

    n: int = 500
    propensity: str = "right"
    hazards: str = "printed"
    _width = 3

    def __post_init__(self) -> None:
        super().__post_init__()
        choice("propensity", self.propensity, ("right", "probit", "constant"))
        choice("hazards", self.hazards, ("printed", "tables"))

    @property
    def options(self) -> dict[str, Any]:
        model = {"right": self.covariates, "probit": Propensity(self.covariates, "probit"), "constant": None}[
            self.propensity
        ]
        return super().options | {
            "propensity": model,
            "method": "nelson-aalen",
            "weights": "ipw",
            "estimand": "cif",
            "cause": 1,
        }

    def _covariates(self, uniform: Floats) -> Floats:
        return _normal(uniform, np.eye(3))

    def _log_odds(self, x: Floats) -> Floats:
        return _linear([[0.0] * 4, [0.2, 0.5, -0.5, 0.0]], x)

    def _weibull(self, x: Floats) -> tuple[Floats, Floats]:
        rates, shapes = ([1 / 6, 1 / 15], [2.0, 3.0]) if self.hazards == "printed" else ([1 / 3, 1 / 25], [1.0, 2.0])
        return _linear([[np.log(rates[0]), 0.0, 1 / 3, -1 / 3], [np.log(rates[1]), 0.0, 0.2, 0.2]], x), np.array(
            shapes
        )[:, None]

    def _first_cause(self, x: Floats, t: Floats | float) -> Floats:
        return special.expit(
            _linear([[0.0, 0.2, -0.1, 0.1], [-0.1, 0.2, 0.2, 0.2]], x) + np.array([[0.05], [0.03]]) * t
        )

    def _censoring(self, x: Floats, rng: np.random.Generator) -> Floats:
        return rng.uniform(6, 12, self.n)


@dataclass(frozen=True)
class Dai(Design):
    """A randomized trial with many correlated covariates, from Dai, Zheng and Zhang. `options` suit `estimate_trial`.

    Parameters
    ----------
    n : int
    beta : float
        The log hazard ratio of the treatment.
    p, k : int
        The number of covariates, and how many of them matter. The j-th has the coefficient ``s / j``.
    s0, s1 : float
        That strength ``s`` under control and under treatment.
    """

    n: int = 100
    beta: float = 0.5
    p: int = 50
    k: int = 10
    s0: float = 0.5
    s1: float = 0.5

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("beta", "s0", "s1"):
            real_number(name, getattr(self, name))
        if whole_number("k", self.k, 0) > whole_number("p", self.p, 1):
            raise InputError(f"k={self.k} covariates cannot matter when there are only p={self.p}.")

    @property
    def _width(self) -> int:
        return self.p

    @property
    def options(self) -> dict[str, Any]:
        """Return the keywords with the paper's time, the median of the observed times."""
        x = self._covariates(self._points())
        survival, (low, high) = self._survival(x), (0.0, 2.5)
        while high - low > 1e-4:
            middle = (low + high) / 2
            low, high = (middle, high) if survival(middle).mean() * (1 - middle / 2.5) > 0.5 else (low, middle)
        return ROLES | {"covariates": self.covariates, "times": round(low, 3)}

    def _covariates(self, uniform: Floats) -> Floats:
        return _normal(uniform, 0.8 ** np.abs(np.subtract.outer(range(self.p), range(self.p))))

    def _log_odds(self, x: Floats) -> Floats:
        return np.zeros((2, x.shape[1]))

    def _weibull(self, x: Floats) -> tuple[Floats, Floats]:
        slopes = np.outer([self.s0, self.s1], 1 / np.arange(1, self.k + 1))
        return _linear(np.column_stack([[0.0, self.beta], slopes]), x[: self.k]), np.ones((2, 1))

    def _censoring(self, x: Floats, rng: np.random.Generator) -> Floats:
        return rng.uniform(0, 2.5, self.n)
