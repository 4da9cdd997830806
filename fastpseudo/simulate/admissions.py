"""Admissions that recur until death."""

from dataclasses import dataclass
from typing import Any, get_args

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from fastpseudo_kernels.runtime.arrays import Floats

from ..core.errors import InputError
from ..core.messages import as_labels, choice, real_number, whole_number
from ..inputs.options.aliases import RepeatedEstimand, Trim, Weights
from ..inputs.options.keywords import check_seed, check_trim
from .design import fixed_times, marked, population_of, truth_table

_SEVERITIES, _FRAILTIES, _NODES = 512, 24, 48
_DEATH, _CLOSE = 0.12, 5.0


@dataclass(frozen=True)
class Admissions:
    """This design has two arms, with admissions (code 1) and death (code 2).

    Times are in years, and follow-up closes at 5.

    A gamma frailty multiplies both hazards. ``x``, which is standard normal, moves the arm and both hazards. From
    the first admission on, the rate of admissions is ``contagion`` times what it was, and death is ``harm`` times as
    likely. With a frailty the states are not Markov. The truths are by quadrature, good to five digits.

    Parameters
    ----------
    n : int
        The number of patients.
    rate : float
        A typical patient's admissions in a year.
    effect : float
        The log rate ratio of arm 1 for admissions. That for death is half of it.
    frailty : float
        Its variance.
    contagion, harm : float
    sick_leave : float
        The log hazard ratio of censoring for one more of ``x``.
    """

    n: int = 2000
    rate: float = 0.8
    effect: float = -0.3
    frailty: float = 0.5
    contagion: float = 1.0
    harm: float = 1.0
    sick_leave: float = 0.0

    def __post_init__(self) -> None:
        whole_number("n", self.n, 1)
        for name in ("rate", "effect", "frailty", "contagion", "harm", "sick_leave"):
            real_number(name, getattr(self, name))
        if min(self.rate, self.contagion, self.harm) <= 0 or self.frailty < 0:
            raise InputError("rate, contagion and harm must be above 0, and frailty cannot be negative.")

    @property
    def options(self) -> dict[str, Any]:
        """Return the keywords for the mean count: ``fp.estimate_history(sample, **design.options)``."""
        roles = {"id": "id", "time": "time", "event": "event", "treatment": "arm", "terminal": 2, "propensity": "x"}
        return roles | {"estimand": "count", "cause": 1} | ({"censoring": "x"} if self.sick_leave else {})

    def _rates(self, x: Any, frailty: Any, arm: Any) -> tuple[Floats, Floats]:
        """Return the rates of admission and of death, before the first admission."""
        return self.rate * frailty * np.exp(0.4 * x + self.effect * arm), _DEATH * frailty * np.exp(
            0.5 * x + self.effect / 2 * arm
        )

    def sample(self, seed: int | None = None) -> pd.DataFrame:
        """Draw one data set.

        Parameters
        ----------
        seed : int, optional

        Returns
        -------
        DataFrame
            ``id``, ``time``, ``event``, ``arm`` and ``x``, with a row for each event and for a censored end.
        """
        rng, n = np.random.default_rng(check_seed(seed)), self.n
        x = rng.normal(size=n)
        arm = (rng.random(n) < special.expit(0.6 * x)) * 1
        admitted, dying = self._rates(x, rng.gamma(1 / self.frailty, self.frailty, n) if self.frailty else 1.0, arm)
        censoring = np.minimum(rng.exponential(8 * np.exp(-self.sick_leave * x)), _CLOSE)
        first, early = rng.exponential(1 / admitted), rng.exponential(1 / dying)
        death = np.where(early < first, early, first + rng.exponential(1 / (self.harm * dying)))
        end = np.minimum(death, censoring)
        some = np.flatnonzero(first < end)
        again = np.repeat(some, rng.poisson(self.contagion * admitted[some] * (end - first)[some]))
        who = np.concatenate([some, again, np.arange(n)])
        time = np.concatenate([first[some], rng.uniform(first[again], end[again]), end])
        event = np.concatenate([np.ones(len(some) + len(again), np.int64), 2 * (death <= censoring)])
        who, time, event = who[order := np.lexsort([time, who])], time[order], event[order]
        return marked({"id": who, "time": time, "event": event, "arm": arm[who], "x": x[who]})

    def truth(
        self,
        times: ArrayLike,
        estimand: RepeatedEstimand = "count",
        *,
        cause: Any = None,
        weights: Weights = "overlap",
        focal: int | None = None,
        trim: Trim | None = None,
    ) -> pd.DataFrame:
        """Return each arm's true value in a target population.

        Parameters
        ----------
        times, estimand, cause, weights, focal, trim
            As for `estimate_history`. A count is of admissions.

        Returns
        -------
        DataFrame
            ``arm``, ``time`` and ``truth``, in the order of `Effects.arms`.
        """
        choice("estimand", estimand, get_args(RepeatedEstimand))
        x, frailty, chances = special.ndtri((np.arange(_SEVERITIES) + 0.5) / _SEVERITIES), np.ones(1), np.ones(1)
        if self.frailty:
            nodes, chances = special.roots_genlaguerre(_FRAILTIES, 1 / self.frailty - 1)
            frailty = nodes * self.frailty
        share = np.outer(
            population_of(special.expit(np.outer([-0.6, 0.6], x)), weights, focal, check_trim(trim)),
            chances / chances.sum(),
        )
        admitted, dying = self._rates(x[:, None], frailty, np.arange(2)[:, None, None])

        def at(t: float) -> Floats:
            """Return the chances of the three states, and the rate of admissions; (4, arms)."""
            well, gap = np.exp(-(admitted + dying) * t), admitted + dying - self.harm * dying
            ill = (
                admitted
                * t
                * np.exp(-np.minimum(admitted + dying, self.harm * dying) * t)
                * special.exprel(-np.abs(gap) * t)
            )
            return np.einsum(
                "saxf,xf->sa", [well, ill, 1 - well - ill, admitted * (well + self.contagion * ill)], share
            )

        def value(t: float) -> Floats:
            nodes, widths = np.polynomial.legendre.leggauss(_NODES)
            states = [0 if label is None else int(label) for label in as_labels(cause)]
            if estimand == "state":
                return np.asarray(at(t)[states].sum(axis=0))
            areas = np.einsum("k,ksa->sa", widths * t / 2, [at(u) for u in t * (nodes + 1) / 2])
            if estimand == "time-in-state":
                return np.asarray(areas[states].sum(axis=0))
            return np.asarray(areas[3] / (areas[0] + areas[1]) if estimand == "rate" and t else areas[3])

        asked = fixed_times(times)
        return truth_table([0, 1], asked, np.array([value(t) for t in asked]))
