"""The four estimators of `estimate_trial`. With ``U`` the censoring weight, ``v`` the outcome and ``mu`` a prediction:

crude      mean(U v)
model      M, the mean of mu over all rows
augmented  M + mean(U v - mu)
residual   M + mean(U (v - mu))
"""

import numpy as np

from fastpseudo_kernels.arrays import Floats, Ints
from fastpseudo_kernels.estimands import payoffs

from ..models.crossfit import cross_fit
from ..models.values import WeightedOutcomes
from .base import Block, Setting, deviations, mean, need_one_curve


class TrialMeans:
    """``place`` says which of the distinct times each of the user's own predictions belongs to."""

    def __init__(self, setting: Setting, place: Ints) -> None:
        cohort, trial = setting.cohort, setting.plan.trial
        assert trial is not None and setting.censoring is not None
        self._cohort, self._kind, self._payoff = cohort, trial.estimator, payoffs(setting.plan.estimand, setting.times)
        self._outcomes = WeightedOutcomes(cohort, setting.times, setting.censoring)
        self.predictions: Floats | None = None
        if trial.learner is not None:
            need_one_curve(setting, "A learner")
            self.predictions = cross_fit(cohort, setting.plan, setting.times)
        elif cohort.predictions is not None and trial.estimator != "crude":
            self.predictions = cohort.predictions[:, np.unique(place, return_index=True)[1]]

    def evaluate(self, block: Block, out: Floats | None) -> Floats:
        payoff, weight = self._payoff[block], self._cohort.weight
        estimates, everyone = np.zeros((len(self._cohort.arms), len(payoff))), weight / weight.sum()
        for arm, rows in enumerate(self._cohort.rows):
            own: Floats | float = 0.0
            if self.predictions is not None:
                predicted = self.predictions[arm, block]
                estimates[arm], own = mean(predicted, everyone), predicted[:, rows]
                if out is not None:
                    out[arm] += deviations(predicted, everyone)
            if self._kind == "model":
                continue
            inside, outside = (own, 0.0) if self._kind == "residual" else (0.0, own)
            weighted = self._outcomes.weights(payoff, rows) * (self._outcomes.outcomes(payoff, rows) - inside)
            share = weight[rows] / weight[rows].sum()
            estimates[arm] += mean(weighted - outside, share)
            if out is not None:
                out[arm][:, rows] += deviations(weighted - outside, share)
                self._outcomes.pull_back_weights(payoff, weighted * share, rows, out[arm])
        return estimates
