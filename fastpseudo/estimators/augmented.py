"""``method="pseudo"`` with ``outcome`` (Zeng, equation 9).

    estimate_j = sum_i h_i m_j(x_i) / sum_i h_i  +  sum_{i in j} w_i (theta_i - m_j(x_i)) / sum_{i in j} w_i

``h`` is the tilt, ``w`` the balancing weight, ``theta_i`` the value and ``m_j`` its regression in arm j.
"""

from functools import cache

import numpy as np

from fastpseudo_kernels.regression.least_squares import inverse_link
from fastpseudo_kernels.regression.products import combine, project
from fastpseudo_kernels.runtime.arrays import Floats
from fastpseudo_kernels.survival.estimands import HORIZON, payoffs

from ..models.balancing import Balancing
from ..models.outcome import OutcomeFit, OutcomeModel
from ..models.terms import arm_model, check_levels
from ..models.values import values_for
from .base import AnalysisSet, Block
from .two_sums import ArmSummands, Summands, TwoSums


class Augmented(TwoSums):
    arms_at_once = True

    def __init__(self, sample: AnalysisSet, balancing: Balancing) -> None:
        cohort, plan, log = sample.cohort, sample.plan, sample.log
        assert plan.outcome is not None
        super().__init__(cohort, balancing)
        self._payoff = payoffs(plan.estimand, sample.times)
        self._values = values_for(cohort, plan, sample.times, sample.censoring)
        design = cohort.design(plan.outcome)
        self._design, self._models = design.values, []
        for arm, (label, rows) in enumerate(zip(cohort.arms, cohort.rows, strict=True)):
            model = OutcomeModel(design, cohort, rows, plan, arm_model("outcome", label), log)
            self._models.append(model)
            if len(model.transform) < len(design.names):
                check_levels(cohort, plan.outcome, arm, log)

    def _predict(self, model: OutcomeModel, fits: list[OutcomeFit]) -> tuple[Floats, Floats]:
        """Return every row's prediction at each time, and its slope in the linear predictor."""
        eta = combine(np.array([fit.squares.parameters for fit in fits]) @ model.transform, self._design)
        if model.link == "identity":
            return eta, np.ones((len(fits), 1))
        pairs = [inverse_link(fit.link, row)[:2] for fit, row in zip(fits, eta, strict=True)]
        return np.array([pair[0] for pair in pairs]), np.array([pair[1] for pair in pairs])

    def summands(self, block: Block, derive: bool) -> ArmSummands:
        payoff = self._payoff[block]
        exact = self._values.at(payoff)
        smooth = self._values.at(payoff, smooth=True) if self._values.exact and derive else exact

        @cache
        def fitted(arm: int) -> tuple[tuple[Summands, Summands], list[OutcomeFit], Floats]:
            rows, model = self.cohort.rows[arm], self._models[arm]
            fits = [model.fit(exact[b : b + 1, rows], payoff[b, [HORIZON]]) for b in range(len(payoff))]
            predicted, slope = self._predict(model, fits)
            first = Summands(predicted, exact[:, rows] - predicted[:, rows])
            if smooth is exact:
                return (first, first), fits, slope
            fits = [model.fit(smooth[b : b + 1, rows], payoff[b, [HORIZON]], fit) for b, fit in enumerate(fits)]
            predicted, slope = self._predict(model, fits)
            return (first, Summands(predicted, smooth[:, rows] - predicted[:, rows])), fits, slope

        def of_arm(
            arm: int, on_predictions: Floats, on_residuals: Floats, out: Floats | None
        ) -> tuple[Summands, Summands]:
            found, fits, slope = fitted(arm)
            if out is not None:
                on_predictions = on_predictions.copy()
                on_predictions[self.cohort.rows[arm]] -= on_residuals
                self._through_fits(arm, payoff, fits, slope * on_predictions, on_residuals, out)
            return found

        return of_arm

    def _through_fits(
        self, arm: int, payoff: Floats, fits: list[OutcomeFit], on_predictors: Floats, on_residuals: Floats, out: Floats
    ) -> None:
        """Add the derivatives through one arm's outcome model, and through the values."""
        rows, model = self.cohort.rows[arm], self._models[arm]
        on_parameters = project(on_predictors, self._design) @ model.transform.T
        amounts = np.empty((len(fits), len(on_residuals)))
        for b, fit in enumerate(fits):
            on_log_weight, on_values = fit.squares.pull_back(on_parameters[b])
            out[b, rows] += on_log_weight
            amounts[b] = on_residuals + on_values[0]
        # A linear fit is the same linear map of the values at every time.
        self._values.pull_back(payoff, amounts[0] if model.link == "identity" else amounts, rows, out)
