"""Designs whose fault lies in how a sound cohort was recorded, or in who could be treated."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from bench.validation.designs import Cohort
from fastpseudo.simulate import ClosingDate


@dataclass(frozen=True)
class Gaps(Cohort):
    """x1 is missing in a ``lacking`` share: by chance; by x2; or by an early event. ``strength`` is in log odds."""

    lacking: float = 0.3
    by: str = "chance"
    strength: float = 1.0

    def sample(self, seed: int | None = None) -> pd.DataFrame:
        table = super().sample(seed)
        cause = {"chance": 0 * table["x2"], "x2": table["x2"], "death": (table["event"] > 0) & (table["time"] < 5)}[
            self.by
        ]
        chance = special.expit(special.logit(self.lacking) + self.strength * (cause - cause.mean()))
        return table.assign(x1=table["x1"].mask(np.random.default_rng([2, seed or 0]).random(self.n) < chance))


@dataclass(frozen=True)
class Coarse(ClosingDate):
    """Follow-up is rounded up to whole multiples of ``step`` months."""

    step: float = 12.0

    def sample(self, seed: int | None = None) -> pd.DataFrame:
        table = super().sample(seed)
        return table.assign(time=self.step * np.ceil(table["time"] / self.step))


@dataclass(frozen=True)
class Waiting(Cohort):
    """Arm 1 starts about ``wait`` in, and who leaves before that is recorded in arm 0. The treatment does nothing."""

    wait: float = 0.3
    effect: float = 0.0

    def sample(self, seed: int | None = None) -> pd.DataFrame:
        table = super().sample(seed)
        start = np.random.default_rng([2, seed or 0]).gamma(4, self.wait / 4, self.n)
        return table.assign(arm=table["arm"] * (table["time"] > start))


@dataclass(frozen=True)
class LateEntry(Cohort):
    """Two fifths are seen from the start. The others enter later, and sooner with a frailty that no column holds."""

    sick_enter: float = 0.0
    confounding: float = 0.0

    @property
    def options(self) -> dict[str, Any]:
        return super().options | {"propensity": "x2 + x3", "entry": "entry", "method": "kaplan-meier"}

    def sample(self, seed: int | None = None) -> pd.DataFrame:
        table, rng = super().sample(seed), np.random.default_rng([2, seed or 0])
        delay = rng.exponential(3 * np.exp(-self.sick_enter * table["x1"]))
        table["entry"] = delay * (rng.random(self.n) < special.expit(0.4 - self.sick_enter * table["x1"]))
        return table[table["entry"] < table["time"]]


@dataclass(frozen=True)
class Improving(ClosingDate):
    """The hazard falls by ``early`` for each year, in the first year of follow-up; and by ``care`` from the sixth year
    on.
    """

    trend: float = 0.0
    early: float = 0.0
    care: float = 0.0

    def _pieces(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each patient's time of change, and the hazards before and after it."""
        rate, year = np.exp(self._weibull(x)[0]), self._from_the_middle(x)
        if self.care:
            return np.maximum(12 * (1.0 - year), 0.0), rate, rate * np.exp(-self.care)
        return np.full(len(year), 12.0), 2 * rate * np.exp(-self.early * year), rate

    def _survival(self, x: np.ndarray) -> Any:
        change, before, after = self._pieces(x)
        return lambda t: np.exp(-before * np.minimum(t, change) - after * np.maximum(t - change, 0))

    def _failure(self, x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        change, before, after = self._pieces(x)
        needed = rng.exponential(size=before.shape)
        return np.where(needed < before * change, needed / before, change + (needed - before * change) / after)


@dataclass(frozen=True)
class NodePositive(Cohort):
    """x1 is a count that is 0 for a share of the patients, who are never in arm 1 if they are ``barred``."""

    zeros: float = 0.45
    barred: bool = True

    @property
    def options(self) -> dict[str, Any]:
        return super().options | {"propensity": "np.log1p(x1) + x2 + x3"}

    def _covariates(self, uniform: np.ndarray) -> np.ndarray:
        x = super()._covariates(uniform)
        x[0] = np.ceil(np.maximum(-5 * np.log((1 - uniform[0] + 1e-9) / (1 - self.zeros)), 0))
        return x

    def _log_odds(self, x: np.ndarray) -> np.ndarray:
        return np.outer([0, 1], -1.4 + 0.6 * x[1] + (-30 * (x[0] == 0) if self.barred else 0.5 * np.log1p(x[0])))

    def _weibull(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return super()._weibull(np.vstack([np.log1p(x[0]) - 0.8, x[1:]]))


@dataclass(frozen=True)
class Hospitals(Cohort):
    """With a factor of many hospitals of unequal size, which does nothing."""

    hospitals: int = 300

    @property
    def options(self) -> dict[str, Any]:
        return super().options | {"propensity": [*self.covariates, "hospital"]}

    def sample(self, seed: int | None = None) -> pd.DataFrame:
        hospital = (self.hospitals * np.random.default_rng([2, seed or 0]).random(self.n) ** 2).astype(int)
        return super().sample(seed).assign(hospital=pd.Categorical(hospital))
