"""``method="nelson-aalen"`` and ``"kaplan-meier"``: curves from each arm's weighted cause-specific hazards."""

from dataclasses import replace
from functools import partial

import numpy as np

from fastpseudo_kernels.runtime.arrays import Floats
from fastpseudo_kernels.runtime.binning import look_up, tally
from fastpseudo_kernels.runtime.parallel import run
from fastpseudo_kernels.survival.censoring_operator import Exponentials
from fastpseudo_kernels.survival.estimands import ESTIMANDS, payoffs
from fastpseudo_kernels.survival.hazards import HazardCurve
from fastpseudo_kernels.survival.risk_sets import RiskSets

from ..inputs.options.declarations import Method
from ..inputs.options.times import Grid
from ..models.balancing import Balancing
from .base import AnalysisSet, Block


class _RiskSums:
    """The weighted number at risk at each slot."""

    def __init__(self, sets: RiskSets, weight: Floats) -> None:
        self._sets, self._weight = sets, weight
        self.at_risk = sets.at_risk(weight)

    def own(self) -> Floats:
        """Each row's weight at its own slot."""
        return self._weight

    def pull_back(self, on_at_risk: Floats, on_log_own: Floats, out: Floats) -> Floats:
        """Return the derivative with respect to each row's log weight. Any other model adds its part to ``out``."""
        return self._sets.add_exposure(on_log_own, on_at_risk, self._weight)


class _CensoredRiskSums:
    """The same, with each weight divided by the row's chance of being uncensored until just before the slot."""

    def __init__(self, sets: RiskSets, weight: Floats, sample: AnalysisSet, arm: int) -> None:
        assert sample.censoring is not None
        self._fit, self._rows = sample.censoring.of(sample.cohort.rows[arm])
        self._sets, self._weight, self._risk = sets, weight, self._fit.risk[self._rows]
        self._places = self._fit.before(sets.time)
        self._hazard = self._fit.hazard.take(self._places)
        sample.censoring.record(arm, float(self._exponent().max()))
        self._matrix = Exponentials.growing(self._hazard, self._risk, sets.slot)
        self.at_risk, self._moment = self._matrix.over_rows(np.array([weight, weight * self._risk]))

    def _exponent(self) -> Floats:
        return self._hazard.take(self._sets.slot) * self._risk

    def own(self) -> Floats:
        return self._weight * np.exp(self._exponent())

    def pull_back(self, on_at_risk: Floats, on_log_own: Floats, out: Floats) -> Floats:
        products = self._matrix.over_times(np.vstack([on_at_risk, on_at_risk * self._hazard]))
        products *= self._weight
        plain, timed = np.split(products, 2)
        on_hazard = on_at_risk * self._moment + self._sets.total(on_log_own, self._risk)
        on_log_risk = np.add(timed, on_log_own * self._hazard.take(self._sets.slot), out=timed)
        on_log_risk *= self._risk
        self._fit.pull_back(tally(self._places, len(self._fit.hazard), on_hazard), on_log_risk, self._rows, out)
        return np.add(on_log_own, plain, out=on_log_own)


class ArmHazards:
    """One arm's hazards of ``any`` event and of its ``own``, that of interest, at the slots of ``sets``."""

    def __init__(self, sample: AnalysisSet, weight: Floats, arm: int, exponential: bool = False) -> None:
        cohort, self._estimand = sample.cohort, sample.plan.estimand
        self.rows = rows = cohort.rows[arm]
        self.weight, status = weight, cohort.status[rows]
        counted = (cohort.time[rows] <= sample.times[-1]) & (weight > 0)
        self.failed = failed = (status > 0) & counted
        self.paid = paid = failed if cohort.cause is None else (status == cohort.cause) & counted
        self.sets = sets = RiskSets.of(cohort.time[rows], failed).entering(cohort.entry_of(rows))
        self._sums = (
            _RiskSums(sets, weight) if sample.censoring is None else _CensoredRiskSums(sets, weight, sample, arm)
        )
        # Where no event competes, a slot is one cell, and the two hazards are one array.
        self._kinds = 1 if paid is failed else 2
        self._cell, self._events = sets.slot if paid is failed else 2 * sets.slot + paid, self._sums.own() * failed
        events = tally(self._cell, self._kinds * len(sets.time), self._events)
        wanted, total = (events, events) if paid is failed else (events[1::2], events[::2] + events[1::2])
        self.at_risk = at_risk = self._sums.at_risk
        if sets.entered is not None:
            at_risk[0] = 1.0  # Nobody has entered at the opening slot, which has no events.
        last = np.searchsorted(sets.slot, len(sets.time) - 1)
        staying = (weight[last:] > 0) & ~failed[last:]
        if sets.entered is not None:
            staying &= sets.entered[last:] < sets.slot[last:]
        if len(sets.time) > 1 and not staying.any():
            at_risk[-1] = total[-1]  # Everyone left fails: the hazard is 1 exactly.
        self.any = np.minimum(total / at_risk, 1.0)
        self.own = self.any if paid is failed else wanted / at_risk
        self._exponential, h, g = exponential, self.any, self.own
        if exponential:
            h = -np.expm1(-self.any)
            g = h if paid is failed else self._ratio() * self.own
        self.curve = HazardCurve(sets.time, h, g)

    def _ratio(self) -> Floats:
        """Of the chance of an event to its hazard, on the exponential curve."""
        safe = np.maximum(self.any, 1e-300)
        return -np.expm1(-safe) / safe

    def values(self, times: Floats, curve: HazardCurve | None = None) -> Floats:
        if self._estimand == "cumhaz":
            return np.cumsum(self.own)[np.searchsorted(self.sets.time, times, "right") - 1]
        return (curve or self.curve).values(payoffs(self._estimand, times))

    def gradient(self, times: Floats) -> tuple[Floats, Floats]:
        """The derivatives of `values` with respect to ``any`` and to ``own``, each with the other held still."""
        if self._estimand == "cumhaz":
            on_own = (self.sets.time <= times[:, None]).astype(float)
            return np.zeros_like(on_own), on_own
        on_h, on_g = self.curve.gradient(payoffs(self._estimand, times))
        if not self._exponential:
            return on_h, on_g
        ratio, staying = self._ratio(), 1.0 - self.curve.h
        bend = np.where(self.any < 1e-5, self.any / 3 - 0.5, (staying - ratio) / np.maximum(self.any, 1e-5))
        return on_h * staying + on_g * (bend * self.own), on_g * ratio

    def pull_back(self, times: Floats, out: Floats) -> Floats:
        """Return the derivative with respect to each row's log weight; the censoring model's part goes to ``out``."""
        on_any, on_own = self.gradient(times)
        on_any /= self.at_risk
        on_own /= self.at_risk
        by_cell = on_any + on_own
        if self._kinds == 2:
            by_cell = np.stack([on_any, by_cell], axis=2).reshape(len(times), -1)
        on_log_own = look_up(np.zeros((len(times), len(self._cell))), by_cell, self._cell, self._events)
        return self._sums.pull_back(-(on_any * self.any + on_own * self.own), on_log_own, out)


class WeightedHazards:
    """Survival is the product of one minus each hazard, or else the ``exponential`` of minus their sum."""

    def __init__(self, sample: AnalysisSet, balancing: Balancing, exponential: bool = False) -> None:
        self._balancing, self._times, self._count = balancing, sample.times, len(sample.cohort)
        rows = sample.cohort.rows
        self.arms = run(
            lambda arm: ArmHazards(sample, balancing.share(rows[arm]), arm, exponential),
            range(len(rows)),
            rows=self._count,
        )

    def at(self, times: Floats, out: Floats | None) -> Floats:
        if out is not None:

            def pull_back(pair: tuple[ArmHazards, Floats]) -> None:
                arm, derivatives = pair
                self._balancing.pull_back(derivatives, arm.pull_back(times, derivatives), arm.rows)

            run(pull_back, list(zip(self.arms, out, strict=True)), rows=self._count)
        return np.array([arm.values(times) for arm in self.arms])

    def evaluate(self, block: Block, out: Floats | None) -> Floats:
        return self.at(self._times[block], out)

    def whole_curves(self, times: Floats) -> Floats:
        return np.array([arm.curve.values(payoffs("cif", times)) for arm in self.arms])

    def departure(self, times: Floats, out: Floats | None) -> Floats:
        """The product-limit curve comes from the same hazards, so the gap has next to no noise."""
        limits = [arm.values(times, HazardCurve(arm.sets.time, arm.any, arm.own)) for arm in self.arms]
        return self.at(times, None) - limits


def less_kaplan_meier(
    estimates: Floats, sample: AnalysisSet, balancing: Balancing, times: Floats, out: Floats | None
) -> Floats:
    """Subtract each arm's weighted Kaplan-Meier estimate, and from ``out`` its derivative."""
    own = None if out is None else np.zeros_like(out)
    plain = replace(sample, censoring=None, grid=Grid.of(times))
    gaps = estimates - WeightedHazards(plain, balancing).at(times, own)
    if out is not None and own is not None:
        out -= own
    return gaps


METHODS = [
    Method(
        name=name.lower(),
        build=partial(WeightedHazards, exponential=exponential),
        wording=f"weighted {name} hazards",
        options=("censoring", "calibrate", "entry"),
        estimands=(*ESTIMANDS, "cumhaz"),
        papers=("cao", "deng"),
        censoring_given="arm",
        misfit="many events are tied, which Nelson-Aalen's curve understates" if exponential else "",
    )
    for name, exponential in (("Kaplan-Meier", False), ("Nelson-Aalen", True))
]
