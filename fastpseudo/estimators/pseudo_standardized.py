"""``method="pseudo-standardized"``: one regression of the values (Zeng, Appendix B, estimator 5).

    link(E theta_i) = x_i'a + gamma_arm        estimate_j = sum_i h_i inverse_link(x_i'a + gamma_j) / sum_i h_i

``theta_i`` is the value, ``h`` the tilt, and the fit is by least squares.
"""

import numpy as np

from fastpseudo_kernels.regression.least_squares import inverse_link
from fastpseudo_kernels.regression.products import combine, project
from fastpseudo_kernels.runtime.arrays import Floats
from fastpseudo_kernels.survival.estimands import HORIZON, payoffs

from ..inputs.options.declarations import Method
from ..models.balancing import Balancing
from ..models.outcome import OutcomeFit, OutcomeModel
from ..models.terms import with_arms
from ..models.values import values_for
from .base import AnalysisSet, Block, deviations, mean
from .pseudo import WeightedMean


class PseudoStandardized:
    def __init__(self, sample: AnalysisSet, balancing: Balancing) -> None:
        cohort, plan = sample.cohort, sample.plan
        assert plan.outcome is not None
        self._sample = sample
        self._balancing, self._payoff = balancing, payoffs(plan.estimand, sample.times)
        self._values = values_for(cohort, plan, sample.times, sample.censoring)
        design = with_arms(cohort.design(plan.outcome), cohort)
        self._model = OutcomeModel(design, cohort, cohort.everyone, plan, "outcome model", sample.log)
        self._arms, self._everyone = len(cohort.arms), cohort.everyone
        self._covariates, self._target = design.values[self._arms :], balancing.target()

    def _predict(self, fit: OutcomeFit) -> tuple[Floats, Floats]:
        """Return every row's prediction under each arm, and its slope in the linear predictor."""
        coefficients = fit.squares.parameters @ self._model.transform
        levels = coefficients[0] + np.append(0.0, coefficients[1 : self._arms])
        return inverse_link(fit.link, levels[:, None] + combine(coefficients[None, self._arms :], self._covariates))[:2]

    def evaluate(self, block: Block, out: Floats | None) -> Floats:
        payoff = self._payoff[block]
        exact = self._values.at(payoff)
        fits = [self._model.fit(exact[b : b + 1], payoff[b, [HORIZON]]) for b in range(len(payoff))]
        estimates = np.array([mean(self._predict(fit)[0], self._target) for fit in fits]).T
        if out is None:
            return estimates
        if self._values.exact:
            smooth = self._values.at(payoff, smooth=True)
            fits = [self._model.fit(smooth[b : b + 1], payoff[b, [HORIZON]], fit) for b, fit in enumerate(fits)]
        for b, fit in enumerate(fits):
            predicted, slope = self._predict(fit)
            derivatives, amounts = np.zeros((2, *predicted.shape))
            self._balancing.pull_back(derivatives, None, self._everyone, deviations(predicted, self._target))
            totals = mean(slope, self._target)
            on_design = np.column_stack(
                [totals, np.diag(totals)[:, 1:], project(slope, self._covariates, self._target)]
            )
            for arm, on_parameters in enumerate(on_design @ self._model.transform.T):
                on_log_weight, amounts[arm : arm + 1] = fit.squares.pull_back(on_parameters)
                derivatives[arm] += on_log_weight
            self._values.pull_back(payoff[[b] * self._arms], amounts, self._everyone, derivatives)
            out[:, b] += derivatives
        return estimates

    def departure(self, times: Floats, out: Floats | None) -> Floats:
        """Return the gap to each arm's weighted mean of the values, or 0 where the weights balance nothing."""
        if not self._sample.plan.weighs:
            return np.zeros((self._arms, len(times)))
        block, of_means = np.searchsorted(self._sample.times, times), None if out is None else np.zeros_like(out)
        gaps = self.evaluate(block, out) - WeightedMean(self._sample, self._balancing).evaluate(block, of_means)
        if out is not None and of_means is not None:
            out -= of_means
        return gaps


METHODS = [
    Method(
        name="pseudo-standardized",
        build=PseudoStandardized,
        wording="regression of {values}, standardized to the population",
        options=("censoring", "strata", "outcome", "link"),
        required=("outcome",),
        papers=("zeng",),
        censoring_given="nothing",
        weighs_outcomes=True,
        standardizes=True,
        misfit="one regression with one effect for each arm does not fit",
    )
]
