"""The four estimators of `estimate_trial` (Dai, section 2.2).

With ``U`` the censoring weight, ``v`` the outcome, ``mu`` a prediction and means over the arm:

    crude      mean(U v)                          tau 0, equation 4
    model      M, the mean of mu over all rows    tau 1, equation 6
    augmented  M + mean(U v - mu)                 tau 2, equation 7
    residual   M + mean(U (v - mu))               tau 3, equation 8
"""

from functools import partial

import numpy as np

from fastpseudo_kernels.runtime.arrays import Floats
from fastpseudo_kernels.survival.estimands import payoffs

from ..inputs.options.declarations import Method
from ..models.balancing import Balancing
from ..models.crossfit import cross_fit
from ..models.values import WeightedOutcomes
from .base import AnalysisSet, Block, deviations, mean, need_one_curve


class TrialMeans:
    """``inside`` says whether the prediction is subtracted before the censoring weight is applied, or after.

    Without ``observed`` the outcomes play no part.
    """

    def __init__(self, sample: AnalysisSet, balancing: Balancing, inside: bool = False, observed: bool = True) -> None:
        cohort, plan = sample.cohort, sample.plan
        assert plan.trial is not None and sample.censoring is not None
        self._cohort, self._payoff = cohort, payoffs(plan.estimand, sample.times)
        self._inside, self._observed = inside, observed
        self._outcomes = WeightedOutcomes(cohort, sample.censoring).recorded(sample.times)
        self.predictions: Floats | None = None
        if plan.trial.learner is not None:
            need_one_curve(sample, "A learner")
            self.predictions = cross_fit(cohort, plan, sample.times)
        elif cohort.each_row.predictions is not None and "predictions" in plan.method.options:
            self.predictions = cohort.each_row.predictions[:, sample.grid.first_asked]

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
            if not self._observed:
                continue
            inside, outside = (own, 0.0) if self._inside else (0.0, own)
            weighted = self._outcomes.weights(payoff, rows) * (self._outcomes.outcomes(payoff, rows) - inside)
            share = weight[rows] / weight[rows].sum()
            estimates[arm] += mean(weighted - outside, share)
            if out is not None:
                out[arm][:, rows] += deviations(weighted - outside, share)
                self._outcomes.pull_back_weights(payoff, weighted * share, rows, out[arm])
        return estimates


def _declared(name: str, *, predicts: bool = True, inside: bool = False, observed: bool = True) -> Method:
    return Method(
        name=name,
        build=partial(TrialMeans, inside=inside, observed=observed),
        wording=f"{name} estimator for a randomized trial",
        options=("censoring", "predictions") if predicts else ("censoring",),
        papers=("dai",),
        censoring_given="nothing",
        weighs_outcomes=observed,
        closed_form=observed,
    )


TRIAL_ESTIMATORS = {
    method.name: method
    for method in (
        _declared("crude", predicts=False),
        _declared("model", observed=False),
        _declared("augmented"),
        _declared("residual", inside=True),
    )
}
