"""``method="nelson-aalen"`` and ``"kaplan-meier"``: curves from each arm's weighted cause-specific hazards."""

from functools import partial

import numpy as np

from fastpseudo_kernels.arrays import Floats
from fastpseudo_kernels.binning import look_up, tally
from fastpseudo_kernels.estimands import ESTIMANDS, payoffs
from fastpseudo_kernels.exponential import Exponentials
from fastpseudo_kernels.hazards import HazardCurve
from fastpseudo_kernels.parallel import run
from fastpseudo_kernels.risk_sets import RiskSets

from ..inputs.declarations import Method
from ..models.balancing import Balancing
from .base import AnalysisSet, Block


class _RiskSums:
    """The weighted number at risk at each slot, and each row's weight at its own slot."""

    def __init__(self, sets: RiskSets, weight: Floats) -> None:
        self._sets, self._weight = sets, weight
        self.at_risk, self.own = sets.at_risk(weight), weight

    def pull_back(self, on_at_risk: Floats, on_log_own: Floats, out: Floats) -> Floats:
        """Return the derivative with respect to each row's log weight. Any other model adds its part to ``out``."""
        return look_up(on_log_own, np.cumsum(on_at_risk, axis=1), self._sets.slot, self._weight)


class _CensoredRiskSums:
    """The same, with each weight divided by the row's chance of being uncensored until just before the slot."""

    def __init__(self, sets: RiskSets, weight: Floats, sample: AnalysisSet, arm: int) -> None:
        assert sample.censoring is not None
        self._fit, self._rows = sample.censoring.of(sample.cohort.rows[arm])
        self._sets, self._weight, self._risk = sets, weight, self._fit.risk[self._rows]
        self._places = self._fit.before(sets.time)
        self._hazard = self._fit.hazard.take(self._places)
        self._exponent = self._hazard.take(sets.slot) * self._risk
        sample.censoring.record(arm, float(self._exponent.max()))
        self._matrix = Exponentials.growing(self._hazard, self._risk, sets.slot + 1)
        self.at_risk, self._moment = self._matrix.over_rows(np.array([weight, weight * self._risk]))
        self.own = weight * np.exp(self._exponent)

    def pull_back(self, on_at_risk: Floats, on_log_own: Floats, out: Floats) -> Floats:
        products = self._matrix.over_times(np.vstack([on_at_risk, on_at_risk * self._hazard]))
        products *= self._weight
        plain, timed = np.split(products, 2)
        on_hazard = on_at_risk * self._moment + self._sets.total(on_log_own, self._risk)
        on_log_risk = timed * self._risk + on_log_own * self._exponent
        self._fit.pull_back(tally(self._places, len(self._fit.hazard), on_hazard), on_log_risk, self._rows, out)
        return plain + on_log_own


class _Arm:
    def __init__(self, sample: AnalysisSet, balancing: Balancing, arm: int, exponential: bool) -> None:
        cohort, self._estimand = sample.cohort, sample.plan.estimand
        self.rows = rows = cohort.rows[arm]
        weight, status = balancing.share(rows), cohort.status[rows]
        counted = (cohort.time[rows] <= sample.times[-1]) & (weight > 0)
        failed = (status > 0) & counted
        paid = failed if cohort.cause is None else (status == cohort.cause) & counted
        self._sets = sets = RiskSets.of(cohort.time[rows], failed)
        self._sums = (
            _RiskSums(sets, weight) if sample.censoring is None else _CensoredRiskSums(sets, weight, sample, arm)
        )
        self._cell, self._events = 2 * sets.slot + paid, self._sums.own * failed
        competing, wanted = tally(self._cell, 2 * len(sets.time), self._events).reshape(-1, 2).T
        at_risk = self._sums.at_risk
        if len(sets.time) > 1 and not (weight * ~failed)[sets.slot == len(sets.time) - 1].any():
            at_risk[-1] = competing[-1] + wanted[-1]  # Everyone left fails: the hazard is 1 exactly.
        self._any, self._own = np.minimum((competing + wanted) / at_risk, 1.0), wanted / at_risk
        # The chance of an event is ``ratio`` times its hazard, and ``bend`` is the derivative of that ratio.
        self._ratio, self._bend = np.ones_like(at_risk), np.zeros_like(at_risk)
        if exponential:
            safe = np.maximum(self._any, 1e-300)
            self._ratio = -np.expm1(-safe) / safe
            self._bend = np.where(safe < 1e-5, safe / 3 - 0.5, (np.exp(-safe) - self._ratio) / safe)
        self._curve = HazardCurve(sets.time, self._ratio * self._any, self._ratio * self._own)

    def values(self, times: Floats) -> Floats:
        if self._estimand == "cumhaz":
            return np.cumsum(self._own)[np.searchsorted(self._sets.time, times, "right") - 1]
        return self._curve.values(payoffs(self._estimand, times))

    def pull_back(self, times: Floats, out: Floats) -> Floats:
        """Return the derivative with respect to each row's log weight; the censoring model's part goes to ``out``."""
        if self._estimand == "cumhaz":
            on_own = (self._sets.time <= times[:, None]).astype(float)
            on_any = np.zeros_like(on_own)
        else:
            on_h, on_g = self._curve.gradient(payoffs(self._estimand, times))
            on_any = on_h * (self._ratio + self._bend * self._any) + on_g * (self._bend * self._own)
            on_own = on_g * self._ratio
        on_any /= self._sums.at_risk
        on_own /= self._sums.at_risk
        by_cell = np.stack([on_any, on_any + on_own], axis=2).reshape(len(times), -1)
        on_log_own = look_up(np.zeros((len(times), len(self._cell))), by_cell, self._cell, self._events)
        return self._sums.pull_back(-(on_any * self._any + on_own * self._own), on_log_own, out)


class WeightedHazards:
    """Survival is the product of one minus each hazard, or else the ``exponential`` of minus their sum."""

    def __init__(self, sample: AnalysisSet, balancing: Balancing, exponential: bool = False) -> None:
        self._balancing, self._times, self._count = balancing, sample.times, len(sample.cohort)
        self._arms = run(
            lambda arm: _Arm(sample, balancing, arm, exponential), range(len(sample.cohort.arms)), rows=self._count
        )

    def evaluate(self, block: Block, out: Floats | None) -> Floats:
        times = self._times[block]
        if out is not None:

            def pull_back(pair: tuple[_Arm, Floats]) -> None:
                arm, derivatives = pair
                self._balancing.pull_back(derivatives, arm.pull_back(times, derivatives), arm.rows)

            run(pull_back, list(zip(self._arms, out, strict=True)), rows=self._count)
        return np.array([arm.values(times) for arm in self._arms])


METHODS = [
    Method(
        name=name.lower(),
        build=partial(WeightedHazards, exponential=exponential),
        wording=f"weighted {name} hazards",
        options=("censoring",),
        estimands=(*ESTIMANDS, "cumhaz"),
        censoring_given="arm",
    )
    for name, exponential in (("Kaplan-Meier", False), ("Nelson-Aalen", True))
]
