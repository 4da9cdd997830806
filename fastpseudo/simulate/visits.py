"""Person-periods in which a marker both follows treatment and drives it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from fastpseudo_kernels.runtime.arrays import Floats
from fastpseudo_kernels.survival.estimands import ESTIMANDS, payoffs
from fastpseudo_kernels.survival.hazards import HazardCurve

from ..core.errors import InputError
from ..core.messages import choice, fraction, real_number, whole_number
from ..inputs.options.aliases import Estimand, Weights
from ..inputs.options.keywords import check_seed
from ..models.weightings import weighting_for
from .design import fixed_times, marked, truth_table

_LEVELS = np.arange(-2.0, 3.0)
_STATES = np.meshgrid([0, 1], _LEVELS, [0, 1], indexing="ij", sparse=True)
"""Each ``x``, marker and treatment."""
_RULES = ("never", "always", "when_high", "by_period_2")


def _demand(rule: str, period: Any, marker: Any, previous: Any) -> Any:
    """Return what a strategy demands, with NaN for any treatment."""
    if rule == "when_high":
        return 1.0 * ((marker >= 1) | (previous == 1))
    if rule == "by_period_2":
        return np.where((period >= 2) | (previous == 1), 1.0, np.nan) + 0 * marker
    return float(rule == "always") + 0 * marker


@dataclass(frozen=True)
class Visits:
    """Patients are seen once in each period. A high ``marker`` brings treatment, loss and death; treatment lowers it.

    The marker has five levels, and ``x`` two, so the truths are exact sums over the states of a Markov chain. The
    sample's columns ``never``, ``always``, ``when_high`` and ``by_period_2`` are strategies, and ``naive`` marks the
    rows of those who have not been treated before.

    Parameters
    ----------
    n : int
        The number of patients.
    periods : int
    effect : float
        The log odds ratio of death in a treated period, given the marker.
    drive : float
        The log odds ratio of treatment for one level more of the marker. The weights grow quickly with it.
    uptake, persistence : float
        The log odds of treatment at a middling marker, after an untreated period and after a treated one.
    loss : float
        The chance of being lost in a period, at a middling marker.
    """

    n: int = 5000
    periods: int = 8
    effect: float = -0.4
    drive: float = 0.4
    uptake: float = -1.5
    persistence: float = 2.2
    loss: float = 0.02

    def __post_init__(self) -> None:
        whole_number("n", self.n, 1)
        whole_number("periods", self.periods, 2)
        fraction("loss", self.loss)
        for name in ("effect", "drive", "uptake", "persistence"):
            real_number(name, getattr(self, name))

    @property
    def options(self) -> dict[str, Any]:
        """Return the keywords for always against never: ``fp.emulate(sample, **design.options)``."""
        roles = {"id": "id", "period": "period", "event": "event", "treatment": "treated", "weights": "ipw"}
        return roles | {"propensity": "x + marker", "adherence": "x + marker", "censoring": "marker"}

    def _treated(self, x: Any, marker: Any, previous: Any) -> Floats:
        return np.asarray(
            special.expit(np.where(previous, self.persistence, self.uptake) + self.drive * marker + 0.3 * x)
        )

    def _dies(self, x: Any, marker: Any, treated: Any) -> Floats:
        return np.asarray(special.expit(-3.6 + 0.5 * marker + 0.4 * x + self.effect * treated))

    def _lost(self, marker: Any) -> Floats:
        return np.asarray(special.expit(special.logit(self.loss) + 0.3 * marker))

    @staticmethod
    def _next_marker(marker: Any, treated: Any) -> Floats:
        """Return the chance of each level, along a new last axis."""
        return np.asarray(
            special.softmax(-((_LEVELS - np.asarray(0.7 * marker - 0.5 * treated)[..., None]) ** 2) / 1.5, axis=-1)
        )

    def sample(self, seed: int | None = None) -> pd.DataFrame:
        """Draw one data set.

        Parameters
        ----------
        seed : int, optional

        Returns
        -------
        DataFrame
            ``id``, ``period``, ``x``, ``marker``, ``treated``, ``event``, ``naive``, and the strategies.
        """
        rng, parts = np.random.default_rng(check_seed(seed)), []
        who, x = np.arange(self.n), rng.integers(0, 2, self.n)
        marker, previous, naive = np.zeros(self.n), np.zeros(self.n, np.int64), np.ones(self.n, bool)
        for period in range(self.periods):
            marker = _LEVELS.take(
                (self._next_marker(marker, previous).cumsum(axis=1)[:, :-1] < rng.random((len(who), 1))).sum(axis=1)
            )
            treated = (rng.random(len(who)) < self._treated(x, marker, previous)) * 1
            event = (rng.random(len(who)) < self._dies(x, marker, treated)) * 1
            part = {"id": who, "period": np.full(len(who), period), "x": x, "marker": marker, "treated": treated}
            parts.append(
                part
                | {"event": event, "naive": naive}
                | {rule: _demand(rule, period, marker, previous) for rule in _RULES}
            )
            stays = (event == 0) & (rng.random(len(who)) >= self._lost(marker))
            who = who[stays]
            x = x[stays]
            marker = marker[stays]
            previous = treated[stays]
            naive = (naive & (treated == 0))[stays]
        order = np.argsort(np.concatenate([part["id"] for part in parts]), kind="stable")
        return marked({name: np.concatenate([part.pop(name) for part in parts]).take(order) for name in list(parts[0])})

    def _step(self, alive: Floats, chance: Floats) -> tuple[Floats, Floats]:
        """Advance ``alive``, (x, marker, previous), by one period under their ``chance`` of treatment."""
        x, marker, treated = _STATES
        now = np.stack([(alive * (1 - chance)).sum(axis=2), (alive * chance).sum(axis=2)], axis=2)
        deaths = now * self._dies(x, marker, treated)
        return deaths, np.einsum("xma,man->xna", now - deaths, self._next_marker(marker[0], treated[0]))

    def _hazards(self, start: Floats, rule: str, count: int, per_protocol: bool) -> Floats:
        """Return the deaths and the numbers at risk, (2, periods), of trials that start in some states."""
        x, marker, previous = _STATES
        natural, table = self._treated(x, marker, previous), np.zeros((2, self.periods))
        for period in range(count):
            demand = _demand(rule, period, marker, previous) if per_protocol or not period else np.nan
            table[1, period] = start.sum()
            deaths, start = self._step(start, np.where(np.isnan(demand), natural, demand))
            table[0, period] = deaths.sum()
        return table

    def truth(
        self,
        times: ArrayLike,
        estimand: Estimand = "survival",
        *,
        weights: Weights = "ipw",
        focal: int | None = None,
        strategies: Mapping[object, str] | None = None,
        eligible: str | None = None,
        adherence: Any = True,
    ) -> pd.DataFrame:
        """Return each arm's true value, with nobody lost.

        Parameters
        ----------
        times, estimand, weights, focal
            As for `emulate`.
        strategies : dict, optional
            Names, each with one of the sample's strategies. By default, the arms are never and always.
        eligible : {None, "naive"}
            With ``"naive"``, the hazards of all the trials are pooled as `emulate` pools them.
        adherence : optional
            None for intention to treat.

        Returns
        -------
        DataFrame
            ``arm``, ``time`` and ``truth``, in the order of `Effects.arms`.
        """
        rules = {
            name: choice("strategies", rule, _RULES) for name, rule in (strategies or {0: "never", 1: "always"}).items()
        }
        if eligible is not None and (choice("eligible", eligible, ["naive"]) and "by_period_2" in rules.values()):
            raise InputError("by_period_2 counts from the first period, and has no true value in later trials.")
        x, marker, previous = _STATES
        scores = self._treated(x, marker, 0).ravel()
        tilt = weighting_for(weights, focal).tilt(np.array([1 - scores, scores]), focal or 0)[0].reshape(2, -1, 1)
        naive = 0.5 * self._next_marker(0.0, 0)[:, None] * (previous == 0) + 0 * x
        tables = np.zeros((len(rules), 2, self.periods))
        for trial in range(self.periods if eligible else 1):
            tables += [
                self._hazards(naive * tilt, rule, self.periods - trial, adherence is not None)
                for rule in rules.values()
            ]
            staying = naive * (1 - scores.reshape(2, -1, 1)) * (1 - self._lost(marker))
            naive = self._step(staying, np.zeros(1))[1]
        asked, steps = fixed_times(times), np.arange(self.periods + 1.0)
        curves = [HazardCurve(steps, *[np.append(0.0, deaths / at_risk)] * 2) for deaths, at_risk in tables]
        payoff = payoffs(choice("estimand", estimand, ESTIMANDS), asked)
        return truth_table(list(rules), asked, np.array([curve.values(payoff) for curve in curves]).T)
