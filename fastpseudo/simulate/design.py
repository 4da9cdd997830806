"""What all simulation designs share: drawing a sample, and integrating the true values."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from fastpseudo_kernels.runtime.arrays import Floats, Ints
from fastpseudo_kernels.survival.estimands import ESTIMANDS

from ..core.errors import InputError
from ..core.messages import arm_position, choice, whole_number
from ..inputs.options.aliases import Estimand, Trim, Weights
from ..inputs.options.keywords import check_seed, check_trim
from ..inputs.options.times import asked_times
from ..inputs.tables.outcomes import cause_code, check_cause
from ..models.weightings import weighting_for

ROLES: dict[str, Any] = {"time": "time", "event": "event", "treatment": "arm", "censored": 0}
"""The code for censored is spelt out, since a sample with two causes may have no censored row."""
_POINTS = 16  # As a power of two.
_NODES = 32


def population_of(scores: Floats, weights: object, focal: int | None, trim: tuple[str, float] | None) -> Floats:
    tilt = weighting_for(weights, focal).tilt(
        scores, 0 if focal is None else arm_position("focal", focal, range(len(scores)))
    )[0]
    if trim is not None and trim[0] == "symmetric":
        tilt = tilt * (scores.min(axis=0) >= trim[1])
    elif trim is not None and trim[0] == "asymmetric" and len(scores) == 2:
        low, high = (
            np.quantile(scores[1], q, weights=scores[j], method="inverted_cdf")
            for j, q in ((1, trim[1]), (0, 1 - trim[1]))
        )
        tilt = tilt * ((low <= scores[1]) & (scores[1] <= high))
    if not tilt.any() or (trim is not None and trim[0] != "symmetric" and len(scores) > 2):
        raise InputError(
            f"trim={trim} leaves no population in this design, or needs two arms. Trim symmetrically, and less."
        )
    return tilt / tilt.sum()


def marked(columns: dict[str, object]) -> pd.DataFrame:
    """Return a table that every summary calls simulated."""
    table = pd.DataFrame(columns)
    table.attrs["simulated"] = True
    return table


def fixed_times(times: ArrayLike) -> Floats:
    if isinstance(asked := asked_times(times), str):
        raise InputError("A true value needs fixed times, not 'max'. Pass numbers.")
    return asked


def truth_table(arms: list[Hashable], times: Floats, values: Floats) -> pd.DataFrame:
    """Tabulate true values. ``values`` has shape (times, arms)."""
    return pd.DataFrame({"arm": arms * len(times), "time": times.repeat(len(arms)), "truth": values.ravel()})


@dataclass(frozen=True)
class Design(ABC):
    """A way to simulate a study of ``n`` rows, in which the truth is known.

    `study` needs only `sample`, `truth` and `options`, so any object that has those three can be a design.
    """

    n: int

    def __post_init__(self) -> None:
        whole_number("n", self.n, 1)

    @property
    @abstractmethod
    def _width(self) -> int:
        """Return the number of covariates."""

    @abstractmethod
    def _covariates(self, uniform: Floats) -> Floats:
        """Turn independent uniform numbers, (covariates, rows), into covariates."""

    @abstractmethod
    def _log_odds(self, x: Floats) -> Floats:
        """Return the log odds of each arm, (arms, rows)."""

    @abstractmethod
    def _weibull(self, x: Floats) -> tuple[Floats, Floats]:
        """Return each arm's log rate and shape: the cumulative hazard is ``rate * t ** shape``."""

    @abstractmethod
    def _censoring(self, x: Floats, rng: np.random.Generator) -> Floats: ...

    def _censoring_in(self, arm: Ints, x: Floats, rng: np.random.Generator) -> Floats:
        """Return the censoring times in each arm, for a design whose censoring depends on it."""
        return self._censoring(x, rng)

    def _survival(self, x: Floats) -> Callable[[float], Floats]:
        log_rate, shape = self._weibull(x)
        rate = np.exp(log_rate)
        return lambda t: np.exp(-rate * t**shape)

    def _failure(self, x: Floats, rng: np.random.Generator) -> Floats:
        """Return every potential event time, (arms, rows)."""
        log_rate, shape = self._weibull(x)
        return (rng.exponential(size=log_rate.shape) * np.exp(-log_rate)) ** (1 / shape)

    def _first_cause(self, x: Floats, t: Floats | float) -> Floats | None:
        """Return the chance that an event at ``t`` is of cause 1, if there are two."""
        return None

    @property
    def covariates(self) -> list[str]:
        """Return the names of the covariates."""
        return [f"x{number}" for number in range(1, self._width + 1)]

    @property
    def options(self) -> dict[str, Any]:
        """Return the keywords with which the paper analyses a sample: ``fp.estimate(sample, **design.options)``."""
        return ROLES | {"propensity": self.covariates}

    def sample(self, seed: int | None = None) -> pd.DataFrame:
        """Draw one data set.

        Parameters
        ----------
        seed : int, optional

        Returns
        -------
        DataFrame
            ``time``, ``event``, ``arm`` (from 0) and the covariates ``x1``, ``x2``, ...
        """
        rng, rows = np.random.default_rng(check_seed(seed)), np.arange(self.n)
        x = self._covariates(rng.random((self._width, self.n)))
        odds = self._log_odds(x)
        arm = (odds + rng.gumbel(size=odds.shape)).argmax(axis=0)
        failure, censoring = self._failure(x, rng)[arm, rows], self._censoring_in(arm, x, rng)
        event = (failure <= censoring).astype(np.int64)
        if (first := self._first_cause(x, failure)) is not None:
            event *= 1 + (rng.random(self.n) > first[arm, rows])
        outcomes = {"time": np.minimum(failure, censoring), "event": event, "arm": arm}
        return marked(outcomes | dict(zip(self.covariates, x, strict=True)))

    def scores(self, sample: pd.DataFrame) -> Floats:
        """Return the true propensity scores.

        Parameters
        ----------
        sample : DataFrame

        Returns
        -------
        ndarray of shape (rows, arms)
        """
        return special.softmax(self._log_odds(sample[self.covariates].to_numpy(float).T), axis=0).T

    def truth(
        self,
        times: ArrayLike,
        estimand: Estimand = "survival",
        *,
        cause: int | None = None,
        weights: Weights = "overlap",
        focal: int | None = None,
        trim: Trim | None = None,
    ) -> pd.DataFrame:
        """Return each arm's true value in a target population.

        Covariates are integrated over 65,536 Sobol points, and time by Gauss-Legendre quadrature, to about four digits.

        Parameters
        ----------
        times, estimand, cause, weights, focal, trim
            As for `estimate`. Truncation changes the weights, but not the population that they aim at.

        Returns
        -------
        DataFrame
            ``arm``, ``time`` and ``truth``, in the order of `Effects.arms`.
        """
        check_cause(choice("estimand", estimand, (*ESTIMANDS, "cumhaz")), cause)
        asked, x = fixed_times(times), self._covariates(self._points())
        share = population_of(special.softmax(self._log_odds(x), axis=0), weights, focal, check_trim(trim))
        code = cause_code(estimand, cause, (1,) if self._first_cause(x, 0.0) is None else (1, 2))
        values = np.array([self._integrate(x, share, t, estimand, code) for t in asked])
        return truth_table(list(range(values.shape[1])), asked, values)

    def _points(self) -> Floats:
        from scipy.stats import qmc

        return np.clip(qmc.Sobol(self._width, seed=0).random_base2(_POINTS).T, 1e-12, 1 - 1e-12)

    def _integrate(self, x: Floats, share: Floats, t: float, estimand: str, cause: int | None) -> Floats:
        survival = self._survival(x)
        # Nodes crowd towards 0, where the highest risks make the curve fall fastest.
        nodes, widths = np.polynomial.legendre.leggauss(_NODES)
        nodes, widths = t * ((nodes + 1) / 2) ** 2, t * widths * (nodes + 1) / 2
        if cause is None:
            alive = (
                widths @ [survival(u) @ share for u in nodes] if estimand in ("rmst", "rmtl") else survival(t) @ share
            )
            return (
                {"cif": 1 - alive, "rmtl": t - alive}.get(estimand, alive) if estimand != "cumhaz" else -np.log(alive)
            )
        log_rate, shape = self._weibull(x)
        total = np.zeros(len(log_rate))
        for u, width in zip(nodes, widths, strict=True):
            first, alive = np.asarray(self._first_cause(x, u)), survival(u)
            density = (
                shape * u ** (shape - 1) * np.exp(log_rate) * alive * (first if cause == 1 else 1 - first)
            ) @ share
            total += (
                width * density * {"cif": 1.0, "rmtl": t - u, "cumhaz": 1 / np.maximum(alive @ share, 1e-300)}[estimand]
            )
        return total
