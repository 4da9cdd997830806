"""``method="nelson-aalen"`` and ``"kaplan-meier"``: curves from each arm's weighted cause-specific hazards.

    dA_j(u) = sum_i W_i(u) dN_ij(u) / sum_i W_i(u) Y_i(u)        Deng and Wang, equation 2; Cao, equation 2

``dN_ij`` marks row i's event of cause j, and ``Y_i`` that it is at risk. ``W_i(u)`` is its balancing weight, divided by
its chance ``G(u- | x_i)`` of being uncensored if there is a censoring model.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from fastpseudo_kernels.runtime.arrays import Floats
from fastpseudo_kernels.runtime.binning import tally
from fastpseudo_kernels.runtime.parallel import run
from fastpseudo_kernels.survival.censoring_operator import Exponentials
from fastpseudo_kernels.survival.estimands import ESTIMANDS, payoffs
from fastpseudo_kernels.survival.hazards import CauseHazards, HazardCurve, RiskSums, Sums
from fastpseudo_kernels.survival.risk_sets import RiskSets

from ..inputs.options.declarations import Method
from ..inputs.options.times import Grid
from ..models.balancing import Balancing
from ..models.exposure import Exposure, ExposureDerivative
from .base import AnalysisSet, Block


class _CensoredRiskSums:
    """These are `RiskSums` with each weight divided by the row's chance of being uncensored until just before
    the slot.
    """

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

    def at_exit(self) -> Floats:
        return self._weight * np.exp(self._exponent())

    def pull_back(self, on_at_risk: Floats, on_log_exit: Floats, out: Floats) -> Floats:
        products = self._matrix.over_times(np.vstack([on_at_risk, on_at_risk * self._hazard]))
        products *= self._weight
        plain, timed = np.split(products, 2)
        on_hazard = on_at_risk * self._moment + self._sets.total(on_log_exit, self._risk)
        on_log_risk = np.add(timed, on_log_exit * self._hazard.take(self._sets.slot), out=timed)
        on_log_risk *= self._risk
        self._fit.pull_back(tally(self._places, len(self._fit.hazard), on_hazard), on_log_risk, self._rows, out)
        return np.add(on_log_exit, plain, out=on_log_exit)


class _EnteringRiskSums:
    """The same with delayed entry, where the chance is that of staying uncensored from the row's entry on."""

    def __init__(self, sets: RiskSets, weight: Floats, sample: AnalysisSet, arm: int) -> None:
        rows, self._row = sample.cohort.rows[arm], np.arange(len(weight))
        assert sample.censoring is not None and sets.entered is not None and sample.cohort.entry is not None
        self._slot = sets.slot
        self._exposure = Exposure(weight, sets.time, sample.censoring, rows, sample.cohort.entry[rows])
        self._exposure.record(sample.censoring, arm, sets.slot)
        sign = np.repeat([1.0, -1.0], len(weight))
        self._spells = self._exposure.spells(np.tile(self._row, 2), np.append(sets.slot, sets.entered), sign)
        self.at_risk = self._spells.at_risk.copy()

    def at_exit(self) -> Floats:
        return self._exposure.at(self._row, self._slot)

    def pull_back(self, on_at_risk: Floats, on_log_exit: Floats, out: Floats) -> Floats:
        derivative = ExposureDerivative(self._exposure, len(on_at_risk))
        derivative.add_points(self._row, self._slot, on_log_exit)
        derivative.add_spells(self._spells, on_at_risk)
        return derivative.finished(out)


def arm_hazards(sample: AnalysisSet, weight: Floats, arm: int, exponential: bool = False) -> CauseHazards:
    """Fit one arm's weighted hazards. Events after the last time that is asked for change nothing, and get no slot."""
    cohort, rows = sample.cohort, sample.cohort.rows[arm]
    counted = (cohort.time[rows] <= sample.times[-1]) & (weight > 0)
    failed = (cohort.status[rows] > 0) & counted
    of_cause = failed if cohort.cause is None else (cohort.status[rows] == cohort.cause) & counted
    sets = RiskSets.of(cohort.time[rows], failed).entering(cohort.entry_of(rows))
    censored = _CensoredRiskSums if sets.entered is None else _EnteringRiskSums
    sums: Sums = RiskSums(sets, weight) if sample.censoring is None else censored(sets, weight, sample, arm)
    return CauseHazards(sets, failed, of_cause, sums, exponential)


class WeightedHazards:
    """Survival is the product of one minus each hazard, or else the ``exponential`` of minus their sum."""

    def __init__(self, sample: AnalysisSet, balancing: Balancing, exponential: bool = False) -> None:
        self._balancing, self._times, self._count = balancing, sample.times, len(sample.cohort)
        self._estimand, self._rows = sample.plan.estimand, (rows := sample.cohort.rows)
        self.arms = run(
            lambda arm: arm_hazards(sample, balancing.share(rows[arm]), arm, exponential),
            range(len(rows)),
            rows=self._count,
        )

    def at(self, times: Floats, out: Floats | None) -> Floats:
        if out is not None:

            def pull_back(arm: int) -> None:
                on_weight = self.arms[arm].pull_back(self._estimand, times, out[arm])
                self._balancing.pull_back(out[arm], on_weight, self._rows[arm])

            run(pull_back, range(len(out)), rows=self._count)
        return np.array([arm.values(self._estimand, times) for arm in self.arms])

    def evaluate(self, block: Block, out: Floats | None) -> Floats:
        return self.at(self._times[block], out)

    def whole_curves(self, times: Floats) -> Floats:
        return np.array([arm.curve.values(payoffs("cif", times)) for arm in self.arms])

    def departure(self, times: Floats, out: Floats | None) -> Floats:
        """Return the gap to the product-limit curve.

        The product-limit curve comes from the same hazards, so the gap has next to no noise.
        """
        limits = [
            arm.values(self._estimand, times, HazardCurve(arm.sets.time, arm.any, arm.wanted)) for arm in self.arms
        ]
        return self.at(times, None) - limits


def less_kaplan_meier(
    estimates: Floats, sample: AnalysisSet, balancing: Balancing, times: Floats, out: Floats | None
) -> Floats:
    """Subtract each arm's weighted Kaplan-Meier estimate, and from ``out`` its derivative."""
    of_curves = None if out is None else np.zeros_like(out)
    plain = replace(sample, censoring=None, grid=Grid.of(times))
    gaps = estimates - WeightedHazards(plain, balancing).at(times, of_curves)
    if out is not None and of_curves is not None:
        out -= of_curves
    return gaps


METHODS = [
    Method(
        name=name.lower(),
        build=partial(WeightedHazards, exponential=exponential),
        wording="{weighted}Nelson-Aalen estimator{of_causes}" if exponential else "{weighted}{curve} estimator",
        options=("censoring", "calibrate", "entry"),
        estimands=(*ESTIMANDS, "cumhaz"),
        papers=("cao", "deng"),
        censoring_given="arm",
        misfit="many events are tied, which Nelson-Aalen's curve understates" if exponential else "",
    )
    for name, exponential in (("Kaplan-Meier", False), ("Nelson-Aalen", True))
]
