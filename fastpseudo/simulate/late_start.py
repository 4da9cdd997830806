"""A registry in which treatment starts some time after diagnosis."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from fastpseudo_kernels.runtime.arrays import Floats

from ..core.errors import InputError
from ..core.messages import real_number, whole_number
from ..inputs.options.keywords import check_seed
from .design import Design, marked

_SEVERITIES, _STARTS = 1024, 200


@dataclass(frozen=True)
class LateStart(Design):
    """Each patient is meant for one arm, and a treatment starts at some time within the grace period.

    Whoever dies or is censored first is recorded in arm 0, the untreated one, without a start. The hazard is constant
    until the start and after it. Times are in months. ``x1``, which is standard normal, and the binary ``x2`` move the
    arm and survival. The truths are sums over fine grids of ``x1`` and of the start, good to five digits.

    Parameters
    ----------
    n : int
    arms : int
        With the untreated one.
    effect : float
        The log hazard ratio from the start on; for a second treatment twice that, and so on.
    timing : float
        How much sooner those with a higher ``x1`` start. With 0, starts are uniform over the grace period.
    rate : float
        The monthly hazard of a typical untreated patient.
    grace : float
        The length of the grace period.
    """

    n: int = 5000
    arms: int = 2
    effect: float = -0.3
    timing: float = 0.0
    rate: float = 0.025
    grace: float = 6.0

    _width = 2

    def __post_init__(self) -> None:
        super().__post_init__()
        whole_number("arms", self.arms, 2)
        for name in ("effect", "timing", "rate", "grace"):
            real_number(name, getattr(self, name))
        if min(self.rate, self.grace) <= 0:
            raise InputError("rate and grace must be above 0.")

    @property
    def options(self) -> dict[str, Any]:
        return super().options | {"started": "started", "grace": self.grace, "method": "kaplan-meier"}

    def _points(self) -> Floats:
        return np.array(np.meshgrid((np.arange(_SEVERITIES) + 0.5) / _SEVERITIES, [0.25, 0.75])).reshape(2, -1)

    def _covariates(self, uniform: Floats) -> Floats:
        return np.vstack([special.ndtri(np.maximum(uniform[0], 1e-300)), uniform[1] > 0.5])

    def _log_odds(self, x: Floats) -> Floats:
        return np.outer(np.linspace(0, 1, self.arms), 0.3 - 0.5 * x[0] + 0.4 * x[1])

    def _weibull(self, x: Floats) -> tuple[Floats, Floats]:
        """Return each arm's log rate and shape from the start of treatment on."""
        untreated = np.log(self.rate) + 0.5 * x[0] - 0.3 * x[1]
        return untreated + self.effect * np.arange(self.arms)[:, None], np.ones((self.arms, 1))

    def _start(self, x: Floats, uniform: Floats) -> Floats:
        return self.grace * uniform ** np.exp(self.timing * x[0])

    def _censoring(self, x: Floats, rng: np.random.Generator) -> Floats:
        return np.minimum(rng.exponential(120, self.n), 72.0)

    def _survival(self, x: Floats) -> Callable[[float], Floats]:
        rates = np.exp(self._weibull(x)[0])[:, None]
        start = self._start(x, (np.arange(_STARTS)[:, None] + 0.5) / _STARTS)
        return lambda t: np.exp(-rates[0] * np.minimum(start, t) - rates * np.maximum(t - start, 0.0)).mean(axis=1)

    def sample(self, seed: int | None = None) -> pd.DataFrame:
        """Draw one data set.

        Parameters
        ----------
        seed : int, optional

        Returns
        -------
        DataFrame
            ``time``, ``event``, ``arm``, ``started``, ``x1`` and ``x2``.
        """
        rng = np.random.default_rng(check_seed(seed))
        x = self._covariates(rng.random((2, self.n)))
        arm = (self._log_odds(x) + rng.gumbel(size=(self.arms, self.n))).argmax(axis=0)
        rates = np.exp(self._weibull(x)[0])
        start = self._start(x, rng.random(self.n))
        exposure = rng.exponential(size=self.n)
        later = start + (exposure - rates[0] * start) / rates[arm, np.arange(self.n)]
        failure, censoring = np.where(exposure < rates[0] * start, exposure / rates[0], later), self._censoring(x, rng)
        time = np.minimum(failure, censoring)
        arm *= start <= time
        columns = {
            "time": time,
            "event": (failure <= censoring) * 1,
            "arm": arm,
            "started": np.where(arm > 0, start, np.nan),
        }
        return marked(columns | {"x1": x[0], "x2": x[1]})
