"""``method="pseudo"`` with ``outcome`` (Zeng, equation 9).

    estimate_j = sum_i h_i m_j(x_i) / sum_i h_i  +  sum_{i in j} w_i (theta_i - m_j(x_i)) / sum_{i in j} w_i

``h`` is the tilt, ``w`` the balancing weight, ``theta_i`` the value and ``m_j`` its regression in arm j.
"""

import numpy as np

from fastpseudo_kernels.regression.least_squares import inverse_link
from fastpseudo_kernels.regression.products import combine, project
from fastpseudo_kernels.runtime.arrays import Floats
from fastpseudo_kernels.runtime.parallel import run
from fastpseudo_kernels.survival.estimands import HORIZON, payoffs

from ..core.messages import listing, shown
from ..models.balancing import Balancing
from ..models.outcome import OutcomeFit, OutcomeModel
from ..models.terms import empty_levels
from ..models.values import values_for
from .base import AnalysisSet, Block, deviations, mean


class Augmented:
    def __init__(self, sample: AnalysisSet, balancing: Balancing) -> None:
        cohort, plan, log = sample.cohort, sample.plan, sample.log
        assert plan.outcome is not None
        self._balancing, self._payoff = balancing, payoffs(plan.estimand, sample.times)
        self._values = values_for(cohort, plan, sample.times, sample.censoring)
        design = cohort.design(plan.outcome)
        self._design, self._target, self._arms = design.values, balancing.target(), []
        for arm, (label, rows) in enumerate(zip(cohort.arms, cohort.rows, strict=True)):
            model = OutcomeModel(design, cohort, rows, plan, f"outcome model of arm {shown(label)}", log)
            self._arms.append((rows, balancing.share(rows), model))
            lost = len(model.transform) < len(design.names)
            if lost and (levels := empty_levels(cohort, plan.outcome, cohort.everyone, cohort.arm == arm)):
                log.warn(
                    f"Arm {shown(label)} has no row with {listing(levels)}, so its outcome model predicts such rows "
                    "from another level. Consider merging levels."
                )

    def _predict(self, model: OutcomeModel, fits: list[OutcomeFit]) -> tuple[Floats, Floats]:
        """Every row's prediction at each time, and its slope in the linear predictor."""
        eta = combine(np.array([fit.squares.parameters for fit in fits]) @ model.transform, self._design)
        if model.link == "identity":
            return eta, np.ones((len(fits), 1))
        pairs = [inverse_link(fit.link, row)[:2] for fit, row in zip(fits, eta, strict=True)]
        return np.array([pair[0] for pair in pairs]), np.array([pair[1] for pair in pairs])

    def evaluate(self, block: Block, out: Floats | None) -> Floats:
        payoff = self._payoff[block]
        exact = self._values.at(payoff)
        smooth = self._values.at(payoff, smooth=True) if self._values.exact and out is not None else exact

        def one(arm: int) -> Floats:
            rows, share, model = self._arms[arm]
            fits = [model.fit(exact[b : b + 1, rows], payoff[b, [HORIZON]]) for b in range(len(payoff))]
            predicted, slope = self._predict(model, fits)
            estimates = mean(predicted, self._target) + mean(exact[:, rows] - predicted[:, rows], share)
            if out is None:
                return estimates
            if smooth is not exact:
                fits = [model.fit(smooth[b : b + 1, rows], payoff[b, [HORIZON]], fit) for b, fit in enumerate(fits)]
                predicted, slope = self._predict(model, fits)
            on_weight = deviations(smooth[:, rows] - predicted[:, rows], share)
            self._balancing.pull_back(out[arm], on_weight, rows, deviations(predicted, self._target))
            self._through_fits(arm, payoff, fits, slope, out[arm])
            return estimates

        return np.array(run(one, range(len(self._arms)), rows=len(self._target)))

    def _through_fits(self, arm: int, payoff: Floats, fits: list[OutcomeFit], slope: Floats, out: Floats) -> None:
        """Add the derivatives through one arm's outcome model, and through the values."""
        rows, share, model = self._arms[arm]
        on_prediction = self._target.copy()
        on_prediction[rows] -= share
        on_parameters = project(slope * on_prediction, self._design) @ model.transform.T
        amounts = np.empty((len(fits), len(share)))
        for b, fit in enumerate(fits):
            on_log_weight, on_values = fit.squares.pull_back(on_parameters[b])
            out[b, rows] += on_log_weight
            amounts[b] = share + on_values[0]
        # A linear fit is the same linear map of the values at every time.
        self._values.pull_back(payoff, amounts[0] if model.link == "identity" else amounts, rows, out)
