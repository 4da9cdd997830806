"""`emulate`: each arm's weighted Kaplan-Meier or Aalen-Johansen curve over the periods, with all trials pooled.

    dA_c(k) = sum W dN_c(k) / sum W Y(k)

The sums are over trials. ``W`` is the balancing weight at the trial's start, over the chances of keeping to the arm and
of staying in follow-up up to period k. Derivatives are by patient.
"""

from dataclasses import dataclass
from typing import cast

import numpy as np

from fastpseudo_kernels.runtime.arrays import Floats
from fastpseudo_kernels.runtime.binning import tally
from fastpseudo_kernels.survival.estimands import ESTIMANDS, payoffs
from fastpseudo_kernels.survival.hazards import HazardCurve

from ...core.errors import FitError
from ...estimators.analysis import Analysis
from ...estimators.base import AnalysisSet, Block
from ...inputs.options.declarations import Method
from ...inputs.tables.admitted import Admitted
from ...models.balancing import Balancing
from ...models.marginal import NO_EVENT, ArmModel
from .weights import ArmTable, EmulatedTrials

EMULATED = "emulation"
"""Where an analysis set keeps the models."""


def curve_of(table: ArmTable, cause: int | None, scale: Floats | float = 1.0) -> HazardCurve:
    """Make an arm's curve, with its hazards times some ``scale``."""
    hazards = (np.append(0.0, np.minimum(table.hazard(kind) * scale, 1.0)) for kind in (None, cause))
    return HazardCurve(np.arange(len(table.count) + 1.0), *hazards)


def values_of(curve: HazardCurve, estimand: str, times: Floats) -> Floats:
    return (curve.time <= times[:, None]) @ curve.g if estimand == "cumhaz" else curve.values(payoffs(estimand, times))


class PooledTrials:
    """The estimator, whose ``fit`` reaches the last of its times."""

    def __init__(self, sample: AnalysisSet, balancing: Balancing) -> None:
        self.fit: EmulatedTrials = sample.fitted[EMULATED].until(sample.times[-1])
        self._times, self._estimand, self._cause = sample.times, sample.plan.estimand, sample.cohort.cause
        self._curves = [curve_of(table, self._cause) for table in self.fit.arms]

    def evaluate(self, block: Block, out: Floats | None) -> Floats:
        times = self._times[block]
        if out is not None:
            for arm, curve in enumerate(self._curves):
                if self._estimand == "cumhaz":
                    on_wanted = (curve.time <= times[:, None]).astype(float)
                    on_any = np.zeros_like(on_wanted)
                else:
                    on_any, on_wanted = curve.gradient(payoffs(self._estimand, times))
                self.fit.pull_back(arm, on_any[:, 1:], on_wanted[:, 1:], self._cause, out[arm])
        return np.array([values_of(curve, self._estimand, times) for curve in self._curves])

    def whole_curves(self, times: Floats) -> Floats:
        return np.array([curve.values(payoffs("cif", times)) for curve in self._curves])


EMULATION = Method(
    name="emulate",
    build=PooledTrials,
    wording="{weighted}{curve} estimator over the periods of follow-up",
    estimands=(*ESTIMANDS, "cumhaz"),
    censoring_given="arm",
)


class PeriodCox(ArmModel):
    """Breslow's hazard ratio comes from each arm's count at risk, and that count times its weighted hazard."""

    def __init__(self, fit: EmulatedTrials, cause: int | None, until: float) -> None:
        self._fit, self._cause = fit, cause
        self._inside = np.arange(1, len(fit.arms[0].count) + 1) <= until
        at_risk = np.array([table.size for table in fit.arms])
        failing = at_risk * [table.hazard(cause) for table in fit.arms] * self._inside
        if not failing.any():
            raise FitError(NO_EVENT)
        super().__init__(
            at_risk, failing, failing.any(axis=0).astype(np.int64), failing.sum(axis=0) / at_risk.sum(axis=0)
        )

    def _pull_back(self, logs: Floats, terms: list[tuple[Floats, Floats]], out: Floats) -> None:
        parts = [
            [self._cox.pull_back(logs, trend, direction) for direction in directions] for trend, directions in terms
        ]
        on_at_risk, on_failing = (np.sum(parts, axis=0) * self._inside).transpose(1, 2, 0, 3)
        for arm, table in enumerate(self._fit.arms):
            on_hazard = on_failing[arm] * table.size
            on_count = on_at_risk[arm] + on_failing[arm] * table.hazard(self._cause)
            self._fit.pull_back(arm, 0 * on_hazard, on_hazard, self._cause, out)
            on_trials = np.cumsum(on_count, axis=1).take(table.trials.length - 1, axis=1)
            out += tally(table.trials.patient, out.shape[1], on_trials, table.case)


@dataclass(frozen=True)
class EmulationAnalysis(Analysis):
    """A fitted emulation, whose derivatives go straight to its patients."""

    @property
    def units(self) -> Admitted:
        return self.admitted

    def arm_model(self, until: float, subdistribution: bool) -> ArmModel:
        return PeriodCox(fit_of(self).until(until), self.sample.cohort.cause, until)


def fit_of(analysis: Analysis | None) -> EmulatedTrials:
    assert analysis is not None
    return cast(PooledTrials, analysis.estimator).fit
