"""Designs over time with the faults of real tables. Each has a ``sample``, its ``options`` and its ``truth``.

A truth is that of the two arms in all patients. It is an average of exact risks over a large draw of covariates.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from fastpseudo_kernels.runtime.arrays import Floats

_LARGE = 400_000
_ARMS = np.arange(2)[:, None]


@dataclass(frozen=True)
class Sustained:
    """Person-periods, with a baseline ``x`` and a marker that both bring treatment and death.

    ``square`` and ``marker_square`` add the squares of those to the first treatment and to the later ones, and to the
    risk. With ``years``, patients enter over so many periods, follow-up closes on one date, and the risk changes with
    the entry by ``year_risk``. Each patient then has ``own_periods`` from 0, or the calendar's. ``uptake_trend`` and
    ``risk_trend`` act on the period, in a design where treatment does nothing and never stops. ``loss`` has each arm's
    hazard of being lost, at any moment within a period.
    """

    n: int = 4000
    periods: int = 8
    switching: bool = True
    square: float = 0.0
    marker_square: float = 0.0
    years: int = 0
    year_risk: float = 0.0
    own_periods: bool = False
    sequential: bool = False
    uptake_trend: float = 0.0
    risk_trend: float = 0.0
    loss: tuple[float, float] = (0.0, 0.0)

    @property
    def options(self) -> dict[str, Any]:
        roles = {"id": "id", "period": "period", "event": "event", "treatment": "treated", "weights": "ipw"}
        more = {"eligible": "naive", "times": self.periods // 2} if self.sequential else {"times": self.periods}
        return roles | more | {"propensity": "x + marker", "adherence": "x + marker" if self.switching else None}

    def _start(self, rng: np.random.Generator, n: int) -> tuple[Floats, Floats, Floats]:
        return rng.normal(size=n), rng.normal(size=n), rng.integers(0, max(self.years, 1), n).astype(float)

    def _hazard(self, x: Floats, marker: Floats, year: Floats, treated: Any, period: int) -> Floats:
        shapes = self.square * np.minimum(x**2 - 1, 4) + self.marker_square * np.minimum(marker**2 - 1, 4)
        trends = self.year_risk * (year / max(self.years, 1) - 0.5) + self.risk_trend * period
        return np.asarray(
            np.exp(-3.5 + 0.4 * x + 0.4 * marker + shapes + trends - 0.4 * treated * (not self.sequential))
        )

    def _treated(self, x: Floats, marker: Floats, previous: Any, period: int) -> Any:
        usual = 0.3 * x + 0.3 * marker
        if self.sequential:
            return np.where(previous, 1.0, expit(-3 + usual + self.uptake_trend * period))
        if not period:
            return expit(usual + self.square * (x**2 - 1))
        return (
            expit(-2.8 + 5.6 * previous + usual + self.marker_square * (marker**2 - 1)) if self.switching else previous
        )

    def sample(self, seed: int) -> pd.DataFrame:
        rng, parts = np.random.default_rng(seed), []
        x, marker, year = self._start(rng, self.n)
        present, previous = np.ones(self.n, bool), np.zeros(self.n, np.int64)
        closing = self.years + self.periods // 2 - year if self.years else np.inf
        for period in range(self.periods):
            treated = (rng.random(self.n) < self._treated(x, marker, previous, period)) * 1
            death = rng.exponential(1 / self._hazard(x, marker, year, treated, period))
            lost = rng.exponential(1 / (np.take(self.loss, treated) + 1e-12))
            columns = {"id": np.arange(self.n), "period": period + year * (not self.own_periods), "year": year}
            columns |= {"x": x, "marker": marker, "treated": treated, "naive": previous == 0}
            columns |= {"event": death < np.minimum(lost, 1), "followed": np.minimum(lost, 1)}
            parts.append(pd.DataFrame(columns)[present])
            present = present & (np.minimum(death, lost) > 1) & (period + 1 < closing)
            marker, previous = 0.7 * marker + 0.71 * rng.normal(size=self.n), treated
        return pd.concat(parts, ignore_index=True)

    def truth(self) -> Floats:
        """Return each arm's survival. In sequential trials only their difference, 0, is known."""
        if self.sequential:
            return np.full(2, np.nan)
        rng, total = np.random.default_rng(0), np.zeros((2, _LARGE))
        x, marker, year = self._start(rng, _LARGE)
        for period in range(self.periods):
            total += self._hazard(x, marker, year, _ARMS, period)
            marker = 0.7 * marker + 0.71 * rng.normal(size=_LARGE)
        return np.asarray(np.exp(-total).mean(axis=1))


@dataclass(frozen=True)
class Recurrent:
    """Admissions (1) with a frailty whose log has the deviation ``spread``, and death (2), over four years.

    After each admission a patient has the chance ``leave`` of soon dropping out. With ``entry``, two thirds are seen
    only from a random time up to then, and ``frail_enter`` makes the frail come later. With ``visits``, events and
    dropouts are found at so many visits a year.
    """

    n: int = 1500
    rate: float = 0.6
    spread: float = 0.7
    leave: float = 0.0
    entry: float = 0.0
    frail_enter: float = 0.0
    visits: int = 0
    estimand: str = "count"

    @property
    def options(self) -> dict[str, Any]:
        roles = {"id": "id", "time": "time", "event": "event", "treatment": "arm", "terminal": 2, "cause": 1}
        question = {"propensity": "x", "weights": "ipw", "estimand": self.estimand, "times": 3}
        return roles | question | {"entry": "entry" if self.entry else None}

    def _rates(self, x: Floats, frailty: Floats, arm: Any) -> Floats:
        return np.asarray(self.rate * np.exp(0.3 * x + self.spread * frailty - self.spread**2 / 2 - 0.3 * arm))

    def sample(self, seed: int) -> pd.DataFrame:
        rng = np.random.default_rng(seed)
        x, frailty, noise = rng.normal(size=(3, self.n))
        arm, death = (rng.random(self.n) < expit(0.4 * x)) * 1, rng.exponential(10, self.n)
        who = np.repeat(np.arange(self.n), rng.poisson(4 * self._rates(x, frailty, arm)))
        when, dropout = rng.uniform(0, 4, len(who)), np.minimum(rng.exponential(12, self.n), 4)
        leaving = rng.random(len(who)) < self.leave
        np.minimum.at(dropout, who[leaving], when[leaving] + rng.exponential(0.05, leaving.sum()))
        if self.visits:
            when, death, dropout = (np.ceil(self.visits * time) / self.visits for time in (when, death, dropout))
        end = np.minimum(death, dropout)
        entry = self.entry * np.maximum(1.5 * expit(1.7 * (noise + self.frail_enter * frailty)) - 0.5, 0)
        rows = pd.DataFrame(
            {
                "id": (who := np.append(who, np.arange(self.n))),
                "time": np.append(when, end),
                "event": np.append(np.ones(len(when), int), 2 * (death <= dropout)),
            }
        ).assign(arm=arm[who], x=x[who], entry=entry[who])
        return rows[(rows["time"] <= end[who]) & (rows["time"] > entry[who])]

    def truth(self) -> Floats:
        x, frailty = np.random.default_rng(0).normal(size=(2, _LARGE))
        if self.estimand == "state":
            return np.asarray(np.exp(-0.3) * -np.expm1(-3 * self._rates(x, frailty, _ARMS)).mean(axis=1))
        steps = np.arange(3 * self.visits) / self.visits if self.visits else None
        alive = 10 * -np.expm1(-0.3) if steps is None else np.exp(-steps / 10).sum() / self.visits
        return np.asarray(self.rate * np.exp(0.045 - 0.3 * np.arange(2)) * alive)


@dataclass(frozen=True)
class WholeMonths:
    """A treatment that does nothing starts after a wait, and the registry keeps only whole months."""

    n: int = 10_000
    rate: float = 0.05
    wait: float = 1.5

    @property
    def options(self) -> dict[str, Any]:
        roles = {"time": "time", "event": "event", "treatment": "arm", "started": "started", "grace": 3}
        return roles | {"propensity": "x", "weights": "ipw", "method": "kaplan-meier", "times": 12}

    def sample(self, seed: int) -> pd.DataFrame:
        rng = np.random.default_rng(seed)
        x = rng.normal(size=self.n)
        start = np.where(rng.random(self.n) < expit(0.8 - 0.5 * x), rng.exponential(self.wait, self.n), np.inf)
        time = np.minimum(death := rng.exponential(1 / (self.rate * np.exp(0.5 * x))), 36.5)
        started = np.where(start <= time, np.floor(start), np.nan)
        return pd.DataFrame(
            {"x": x, "time": np.floor(time), "event": death <= time, "started": started, "arm": 1 * (start <= time)}
        )

    def truth(self) -> Floats:
        return np.full(2, np.exp(-13 * self.rate * np.exp(0.5 * np.random.default_rng(0).normal(size=_LARGE))).mean())


@dataclass(frozen=True)
class OneRow:
    """One row for each patient. A ``term`` of ``x`` confounds, and ``x`` is missing in a share of the rows, by ``z``.

    In a ``trial`` the arm is random, and follow-up closes on a date.
    """

    n: int = 2000
    term: str = "I(x**2)"
    strength: float = 0.4
    lacking: float = 0.3
    trial: bool = False

    @property
    def options(self) -> dict[str, Any]:
        roles = {"time": "time", "event": "event", "treatment": "arm", "times": 5}
        if self.trial:
            return roles | {"covariates": "x + z", "learner": "cox", "estimator": "doubly-robust"}
        return roles | {"propensity": f"x + z + {self.term}", "method": "kaplan-meier", "missing": "impute"}

    def _draw(self, rng: np.random.Generator, n: int) -> tuple[Floats, Floats, Floats, Floats]:
        """Return the covariates, the chance of arm 1, and the hazard in arm 0."""
        z = rng.normal(size=n)
        x = 0.3 * z + 0.95 * rng.normal(size=n)
        term = self.strength * (1.5 * x * z if ":" in self.term else x**2 - 1)
        chance = np.full(n, 0.5) if self.trial else expit(0.3 * x + 0.3 * z + term)
        return x, z, chance, 0.1 * np.exp(0.4 * x + 0.4 * z + term)

    def sample(self, seed: int) -> pd.DataFrame:
        x, z, chance, hazard = self._draw(rng := np.random.default_rng(seed), self.n)
        arm = (rng.random(self.n) < chance) * 1
        death, end = rng.exponential(np.exp(0.3 * arm) / hazard), rng.uniform(2, 7 if self.trial else 15, self.n)
        x = np.where(rng.random(self.n) < 2 * self.lacking * expit(z), np.nan, x)
        return pd.DataFrame({"x": x, "z": z, "arm": arm, "time": np.minimum(death, end), "event": death <= end})

    def truth(self) -> Floats:
        """Return each arm's survival in the overlap population."""
        _, _, chance, hazard = self._draw(np.random.default_rng(0), _LARGE)
        return np.asarray(np.average(np.exp(-5 * hazard * np.exp(-0.3 * _ARMS)), 1, chance * (1 - chance)))
