"""``method="cox-standardized"``: the g-formula, from one Cox model (Zeng, Appendix B, estimator 1).

    S_j(t) = sum_i h_i exp(-L(t) exp(x_i'b + gamma_j)) / sum_i h_i

``L`` is the baseline cumulative hazard, ``b`` and ``gamma`` the slopes of the covariates and arms, and ``h`` the tilt.
"""

import numpy as np

from fastpseudo_kernels.regression.products import combine, project
from fastpseudo_kernels.runtime.arrays import Floats
from fastpseudo_kernels.runtime.binning import sum_tails
from fastpseudo_kernels.runtime.parallel import run
from fastpseudo_kernels.survival.cox import Cox
from fastpseudo_kernels.survival.estimands import step_weights
from fastpseudo_kernels.survival.risk_sets import RiskSets

from ..inputs.formulas.design import Design
from ..inputs.options.declarations import Method
from ..models.balancing import Balancing
from ..models.cox_curves import CoxCurves
from ..models.terms import Coefficients, Terms, check_cox, cox_coefficients, empty_levels, with_arms
from .base import AnalysisSet, Block, deviations


def _fit(sample: AnalysisSet) -> tuple[Design, Terms, RiskSets, Cox]:
    cohort, covariates, failed = sample.cohort, sample.plan.outcome, sample.cohort.failed
    assert covariates is not None
    design = with_arms(cohort.design(covariates), cohort)
    terms = Terms(design, cohort.weight, cohort.everyone, "Cox model of the outcome", sample.log)
    sets = RiskSets.of(cohort.time, failed, np.argsort(cohort.time, kind="stable")).entering(cohort.entry)
    cox = Cox(terms.basis.values[1:], sets.slot, failed, cohort.weight, sets.entered)
    check_cox(
        cox, terms, lambda: empty_levels(cohort, covariates, cohort.everyone, failed), "nobody has an event", sample.log
    )
    return design, terms, sets, cox


class CoxStandardized:
    def __init__(self, sample: AnalysisSet, balancing: Balancing) -> None:
        self._sample, self._balancing, self._target = sample, balancing, balancing.target()
        design, self._terms, self._sets, self._cox = sample.once("Cox model", lambda: _fit(sample))
        cohort, sets, cox = sample.cohort, self._sets, self._cox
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

    def whole_curves(self, times: Floats) -> Floats:
        return np.array([1 - sums[0, np.searchsorted(curves.steps, times, "right") - 1] for curves, sums in self._arms])

    def residuals(self) -> list[tuple[Floats, Floats]]:
        return [(self._sample.cohort.failed.astype(float), self._cox.expected())]

    def departure(self, times: Floats, out: Floats | None) -> Floats:
        """Return, to first order, the gap to an arm's curve if its expected events were replaced by the observed ones.

        Unlike the gap to the weighted Kaplan-Meier curve itself, this needs neither a propensity model nor censoring
        that is independent of the covariates.
        """
        cohort, sets, cox = self._sample.cohort, self._sets, self._cox
        weights = step_weights(self._sample.plan.estimand, self._arms[0][0].steps, times)[1]
        gaps = np.empty((len(self._arms), len(times)))
        for arm, (_, (survival, _)) in enumerate(self._arms):
            weight = self._balancing.weight * (cohort.arm == arm)
            at_risk, by_slot = sets.at_risk(weight), np.zeros((len(times), len(sets.time)))
            by_slot[:, : len(survival)] = sum_tails(weights * survival)
            by_slot *= np.divide(1, at_risk, out=np.zeros_like(at_risk), where=at_risk > 1e-9 * at_risk.max())
            expected = np.array([cox.expected(one) * weight for one in by_slot])
            terms = by_slot.take(sets.slot, axis=1) * (weight * cohort.failed) - expected
            gaps[arm] = terms.sum(axis=1)
            if out is not None:
                out[arm] += terms
                on_jump = by_slot * -sets.at_risk(weight, cox.risk)
                cox.pull_back(-np.diff(on_jump, append=0.0), cox.project(-expected), out[arm])
        return gaps

    def coefficients(self) -> Coefficients:
        return cox_coefficients(self._cox, self._terms, 0)


METHODS = [
    Method(
        name="cox-standardized",
        build=CoxStandardized,
        wording="Cox model, standardized to the population (g-formula)",
        options=("outcome", "entry"),
        required=("outcome",),
        competing_risks=False,
        papers=("zeng",),
        censoring_given="outcome",
        standardizes=True,
        misfit="the hazards are not proportional",
    )
]
