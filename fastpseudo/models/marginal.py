"""Marginal hazard ratios and their tests: a Cox model on the arm alone, with stabilised balancing weights."""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from fastpseudo_kernels.regression.newton import Optimum
from fastpseudo_kernels.runtime.arrays import Floats, Ints
from fastpseudo_kernels.runtime.binning import look_up, sum_tails, tally
from fastpseudo_kernels.survival.arm_cox import ArmCox
from fastpseudo_kernels.survival.risk_sets import RiskSets

from ..core.errors import FitError
from ..inputs.tables.cohort import Cohort
from .balancing import Balancing
from .censoring import CensoringFit
from .terms import Coefficients

NO_EVENT = "No event occurs in that follow-up, so there is no hazard ratio. Use a later until=."


class Stabilised:
    """The balancing weights times each arm's share of the rows, scaled to a mean of 1."""

    def __init__(self, cohort: Cohort, balancing: Balancing) -> None:
        self._cohort, self._balancing = cohort, balancing
        self._sizes = np.array([cohort.weight[rows].sum() for rows in cohort.rows])
        self.weight = balancing.weight * self._sizes.take(cohort.arm)
        self.weight /= self.weight.mean()

    def pull_back(self, on_log_weight: Floats, out: Floats) -> None:
        cohort = self._cohort
        self._balancing.pull_back(out, on_log_weight, cohort.everyone)
        overall = on_log_weight.sum(axis=1) / self._sizes.sum()
        for rows, size in zip(cohort.rows, self._sizes, strict=True):  # The arms' shares are estimated too.
            out[:, rows] += np.outer(on_log_weight[:, rows].sum(axis=1) / size - overall, cohort.weight[rows])


class _Lingering:
    """These are Fine and Gray's risk sets in one arm: after a competing event at T, a row weighs ``w G(u-) / G(T-)`` at
    u.

    ``G`` is the arm's own reverse Kaplan-Meier curve, under the same weights.
    """

    def __init__(self, cohort: Cohort, rows: slice, sets: RiskSets, weight: Floats) -> None:
        self._fit = fit = CensoringFit(cohort, rows, None, np.maximum(weight, 1e-150))
        time, self._before, self._slot = cohort.time[rows], fit.before(sets.time), sets.slot[rows]
        closed = time[-1] if not cohort.failed[rows][time == time[-1]].all() else np.inf
        self._chance = np.exp(-fit.hazard.take(self._before)) * (sets.time <= closed)
        self._inflated = (weight * (cohort.failed & ~cohort.of_cause))[rows] * np.exp(fit.hazard.take(fit.slot))
        sums = tally(self._slot, len(sets.time), self._inflated)
        self.at_risk = (np.cumsum(sums) - sums) * self._chance

    def pull_back(self, on_at_risk: Floats, on_log_weight: Floats) -> None:
        """Add to the derivative with respect to the log weights, (1, all rows)."""
        scaled, size = on_at_risk * self._chance, len(self._fit.hazard)
        on_inflated = (sum_tails(scaled) - scaled).take(self._slot) * self._inflated
        on_log_weight[0, self._fit.rows] += on_inflated
        on_hazard = tally(self._fit.slot, size, on_inflated) - tally(self._before, size, on_at_risk * self.at_risk)
        self._fit.pull_back(on_hazard[None], on_inflated[None], self._fit.rows, on_log_weight)


class ArmModel(ABC):
    """A Cox model on the arm alone, from each arm's table over time, (arms, slots)."""

    def __init__(self, at_risk: Floats, failing: Floats, ties: Ints, pooled: Floats) -> None:
        """``pooled`` is the hazard of all arms together at each slot."""
        self._cox, self._ones, self._later = ArmCox(at_risk, failing, ties), np.ones(len(ties)), len(at_risk) - 1
        self._risk_so_far = np.append(0.0, 1 - np.cumprod(1 - pooled)[:-1])

    @abstractmethod
    def _pull_back(self, logs: Floats, terms: list[tuple[Floats, Floats]], out: Floats) -> None:
        """Pull back some scores. Each term is a trend, with one direction in its score for each row of ``out``."""

    @cached_property
    def _optimum(self) -> Optimum[None]:
        if not (optimum := self._cox.fit()).converged:
            raise FitError("The weighted Cox model did not converge. Use less extreme weights.")
        return optimum

    @property
    def flat(self) -> Floats:
        """Return the directions, (later arms, directions), in which the log ratios have no finite estimate."""
        return self._optimum.flat

    def _fitted(self) -> tuple[Floats, Floats]:
        return self._optimum.parameters, self._optimum.inverse / self._cox.events

    def log_ratios(self) -> Coefficients:
        """Return the log hazard ratio of each later arm against the first."""
        logs, inverse = self._fitted()
        return Coefficients({}, logs, lambda out: self._pull_back(logs, [(self._ones, inverse)], out))

    def logrank_score(self) -> Coefficients:
        """Return the score where no arm differs."""
        logs, each = np.zeros(self._later), np.eye(self._later)
        score = self._cox.score(logs, self._ones)[0]
        return Coefficients({}, score, lambda out: self._pull_back(logs, [(self._ones, each)], out))

    def trend_score(self) -> Coefficients:
        """Return the score for each arm times the pooled risk so far, which is held fixed, at the fitted hazard
        ratios.
        """
        logs, inverse = self._fitted()
        score, information = self._cox.score(logs, self._risk_so_far)
        terms = [(self._risk_so_far, np.eye(len(logs))), (self._ones, -information @ inverse)]
        return Coefficients({}, score, lambda out: self._pull_back(logs, terms, out))


class MarginalCox(ArmModel):
    """This model uses the follow-up to ``until``, for the cohort's event of interest."""

    def __init__(
        self, cohort: Cohort, balancing: Balancing, until: float = np.inf, subdistribution: bool = False
    ) -> None:
        self._cohort, self._weights = cohort, Stabilised(cohort, balancing)
        weight, arms = self._weights.weight, len(cohort.arms)
        failed = cohort.of_cause & (cohort.time <= until) & (weight > 0)
        if not failed.any():
            raise FitError(NO_EVENT)
        sets = RiskSets.of(cohort.time, failed, np.argsort(cohort.time, kind="stable")).entering(cohort.entry)
        # With the arms as strata that share their slots, one pass serves them all.
        slots = len(sets.time)
        shift = cohort.arm * slots
        entered = None if sets.entered is None else sets.entered + shift
        self._sets = RiskSets(sets.slot + shift, np.tile(sets.time, arms), np.arange(arms + 1) * slots, entered)
        self._event_weight = weight * failed
        at_risk = self._sets.at_risk(weight).reshape(arms, slots)
        failing = self._sets.total(self._event_weight).reshape(arms, slots)
        hazard = failing.sum(axis=0)[1:] / at_risk.sum(axis=0)[1:]
        self._lingering = [_Lingering(cohort, rows, sets, weight) for rows in cohort.rows] if subdistribution else []
        for arm, lingering in enumerate(self._lingering):
            at_risk[arm] += lingering.at_risk
        super().__init__(at_risk, failing, np.bincount(sets.slot[failed], minlength=slots), np.append(0.0, hazard))

    def _pull_back(self, logs: Floats, terms: list[tuple[Floats, Floats]], out: Floats) -> None:
        on_log_weight = np.zeros_like(out)
        for b in range(len(out)):
            parts = [self._cox.pull_back(logs, trend, directions[b]) for trend, directions in terms]
            on_at_risk, on_failing = np.sum(parts, axis=0)
            on_one = on_log_weight[b : b + 1]
            self._sets.add_exposure(on_one, on_at_risk.reshape(1, -1), self._weights.weight)
            look_up(on_one, on_failing.reshape(1, -1), self._sets.slot, self._event_weight)
            for arm, lingering in enumerate(self._lingering):
                lingering.pull_back(on_at_risk[arm], on_one)
        self._weights.pull_back(on_log_weight, out)
