"""The estimators of `estimate_trial` (Dai, section 2.2).

With ``U`` the censoring weight, ``v`` the outcome, ``mu`` a prediction and means over the arm:

    crude      mean(U v)                          tau 0, equation 4
    model      M, the mean of mu over all rows    tau 1, equation 6
    augmented  M + mean(U v - mu)                 tau 2, equation 7
    residual   M + mean(U (v - mu))               tau 3, equation 8

The fifth is the doubly robust method, with the learner's curves as its outcome model and no propensity model.
"""

from functools import partial

import numpy as np

from fastpseudo_kernels.runtime.arrays import Floats
from fastpseudo_kernels.survival.estimands import payoffs

from ...estimators.base import AnalysisSet, Block, deviations, mean, need_one_curve
from ...estimators.doubly_robust import DoublyRobust
from ...inputs.options.declarations import Method
from ...inputs.options.plan import Learning
from ...models.balancing import Balancing
from ...models.values import WeightedOutcomes
from .predictions import cross_fit, cross_fit_hazards

_DAI = (
    "Dai R, Zheng C, Zhang M-J. On high dimensional covariate adjustment for estimating causal effects in "
    "randomized trials with survival outcomes. Preprint; 2021."
)


class TrialMeans:
    """The estimate is a mean of predictions plus a mean of weighted outcomes.

    ``inside`` says whether the prediction is subtracted before the censoring weight is applied, or after.

    Without ``observed`` the outcomes play no part.
    """

    def __init__(
        self, sample: AnalysisSet, balancing: Balancing, inside: bool, observed: bool, learning: Learning | None = None
    ) -> None:
        cohort, plan = sample.cohort, sample.plan
        assert sample.censoring is not None
        self._cohort, self._payoff = cohort, payoffs(plan.estimand, sample.times)
        self._inside, self._observed = inside, observed
        self._outcomes = WeightedOutcomes(cohort, sample.censoring).recorded(sample.times)
        self.predictions: Floats | None = None
        if learning is not None:
            need_one_curve(sample, "A learner")
            self.predictions = cross_fit(cohort, plan, learning, sample.times)
        elif "predictions" in cohort.patients.carried and "predictions" in plan.method.options:
            self.predictions = cohort.patients.carried["predictions"][:, sample.grid.first_asked]

    def evaluate(self, block: Block, out: Floats | None) -> Floats:
        payoff, weight = self._payoff[block], self._cohort.weight
        estimates, everyone = np.zeros((len(self._cohort.arms), len(payoff))), weight / weight.sum()
        for arm, rows in enumerate(self._cohort.rows):
            arm_predictions: Floats | float = 0.0
            if self.predictions is not None:
                predicted = self.predictions[arm, block]
                estimates[arm], arm_predictions = mean(predicted, everyone), predicted[:, rows]
                if out is not None:
                    out[arm] += deviations(predicted, everyone)
            if not self._observed:
                continue
            inside, outside = (arm_predictions, 0.0) if self._inside else (0.0, arm_predictions)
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
        papers=(_DAI,),
        pools_censoring=True,
        censoring_given="nothing",
        weighs_outcomes=observed,
        closed_form=observed,
    )


def _doubly_robust(sample: AnalysisSet, balancing: Balancing, learning: Learning | None = None) -> DoublyRobust:
    assert learning is not None
    curves = sample.once("curves", lambda: cross_fit_hazards(sample.cohort, sample.plan, learning))
    return DoublyRobust(sample, balancing, curves)


DOUBLY_ROBUST = Method(
    name="doubly-robust",
    build=_doubly_robust,
    wording="doubly robust estimator for a randomized trial: each arm's predicted curves, corrected by its residuals",
    options=("censoring",),
    papers=(_DAI, "ozenne"),
    competing_risks=False,
    censoring_given="outcome",
    censoring_curves=True,
    learns=True,
)
TRIAL_ESTIMATORS = {
    method.name: method
    for method in (
        _declared("crude", predicts=False),
        _declared("model", observed=False),
        _declared("augmented"),
        _declared("residual", inside=True),
        DOUBLY_ROBUST,
    )
}
