"""``method="cox-standardized"``: the g-formula, from one Cox model on the arm and covariates."""

import numpy as np

from fastpseudo_kernels.arrays import Floats
from fastpseudo_kernels.cox import Cox
from fastpseudo_kernels.estimands import step_weights
from fastpseudo_kernels.parallel import run
from fastpseudo_kernels.products import combine, project
from fastpseudo_kernels.risk_sets import RiskSets

from ..inputs.declarations import Method
from ..models.balancing import Balancing
from ..models.curves import CoxCurves
from ..models.terms import Coefficients, Terms, check_cox, cox_coefficients, empty_levels, with_arms
from .base import AnalysisSet, Block, deviations


class CoxStandardized:
    def __init__(self, sample: AnalysisSet, balancing: Balancing) -> None:
        cohort, covariates, failed = sample.cohort, sample.plan.outcome, sample.cohort.failed
        assert covariates is not None
        self._sample, self._balancing, self._target = sample, balancing, balancing.target()
        design = with_arms(cohort.design(covariates), cohort)
        self._terms = Terms(design, cohort, cohort.everyone, "Cox model of the outcome", sample.log)
        sets = RiskSets.of(cohort.time, failed, np.argsort(cohort.time, kind="stable"))
        self._cox = cox = Cox(self._terms.basis.values[1:], sets.slot, failed, cohort.weight)
        check_cox(
            cox,
            self._terms,
            lambda: empty_levels(cohort, covariates, cohort.everyone, failed),
            "nobody has an event",
            sample.log,
        )
        # Under arm j a row's relative risk is ``risk * ratios[j]``.
        arms, self._transform = len(cohort.arms), self._terms.basis.transform[1:]
        slopes, self._covariates = cox.coefficients @ self._transform, design.values[arms:]
        self._risk = np.exp(np.clip(slopes[0] + combine(slopes[None, arms:], self._covariates)[0], -300.0, 300.0))
        self._ratios = np.exp(np.clip(np.append(0.0, slopes[1:arms]), -300.0, 300.0))

        def average(ratio: float) -> tuple[CoxCurves, Floats]:
            curves = CoxCurves(sets.time, cox.hazard * ratio, self._risk, sample.times[-1])
            return curves, curves.over_rows(np.array([self._target, self._target * self._risk]))

        self._arms = run(average, self._ratios.tolist(), rows=len(cohort))

    def evaluate(self, block: Block, out: Floats | None) -> Floats:
        constant, weights = step_weights(self._sample.plan.estimand, self._arms[0][0].steps, self._sample.times[block])
        if out is not None:
            run(lambda arm: self._pull_back(arm, weights, out[arm]), range(len(out)), rows=len(self._risk))
        return np.array([constant + np.einsum("bk,k->b", weights, sums[0]) for _, sums in self._arms])

    def _pull_back(self, arm: int, weights: Floats, out: Floats) -> None:
        curves, (_, moment) = self._arms[arm]
        predicted, timed = np.split(curves.over_times(np.vstack([weights, weights * curves.hazard])), 2)
        self._balancing.pull_back(out, None, self._sample.cohort.everyone, deviations(predicted, self._target))
        on_log_risk = timed * -(self._target * self._risk)
        on_design = np.zeros((len(out), self._transform.shape[1]))
        on_design[:, 0] = on_design[:, arm] = on_log_risk.sum(axis=1)
        on_design[:, len(self._arms) :] = project(on_log_risk, self._covariates)
        on_hazard = np.zeros((len(out), len(self._cox.hazard)))
        on_hazard[:, : len(moment)] = weights * (-self._ratios[arm] * moment)
        self._cox.pull_back(on_hazard, on_design @ self._transform.T, out)

    def coefficients(self) -> Coefficients:
        return cox_coefficients(self._cox, self._terms, 0)


METHODS = [
    Method(
        name="cox-standardized",
        build=CoxStandardized,
        wording="Cox model, standardized to the population (g-formula)",
        options=("outcome",),
        required=("outcome",),
        competing_risks=False,
        censoring_given="outcome",
        standardizes=True,
    )
]
