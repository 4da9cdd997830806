"""``method="weighted-cox"``: a Cox model on the arm alone (Zeng, Appendix B, estimator 2).

    S_j(t) = exp(-L(t) exp(gamma_j))

``L`` and ``gamma`` are fitted with each row's balancing weight times its arm's share of the rows.
"""

import numpy as np

from fastpseudo_kernels.regression.basis import orthonormal
from fastpseudo_kernels.regression.products import as_dense
from fastpseudo_kernels.runtime.arrays import Floats
from fastpseudo_kernels.survival.cox import Cox
from fastpseudo_kernels.survival.estimands import step_weights
from fastpseudo_kernels.survival.risk_sets import RiskSets

from ..core.errors import FitError
from ..core.voice import Message
from ..inputs.formulas.covariates import Covariates
from ..inputs.options.declarations import Method
from ..models.balancing import Balancing
from ..models.marginal import Stabilised
from ..models.terms import Coefficients, with_arms
from .base import AnalysisSet, Block
from .hazards import less_kaplan_meier


class _Model:
    def __init__(self, sample: AnalysisSet, balancing: Balancing) -> None:
        cohort = sample.cohort
        self._weights = Stabilised(cohort, balancing)
        weight, design = self._weights.weight, with_arms(cohort.design(Covariates("arm")), cohort)
        basis = orthonormal(design.values, weight).without_intercept()
        failed = cohort.failed & (weight > 0)
        sets = RiskSets.of(cohort.time, failed, np.argsort(cohort.time, kind="stable")).entering(cohort.entry)
        self.cox = Cox(basis.values, sets.slot, failed, weight, sets.entered)
        if not self.cox.converged or len(basis.kept) < len(cohort.arms) - 1:
            raise FitError(
                "The weighted Cox model did not converge. Use method='kaplan-meier', or less extreme weights."
            )
        if self.cox.flat.size:
            words = (
                "A hazard ratio in {name:covariate} is 0, infinite or undefined, because some arms have no events "
                "while the others are at risk. The limit of the fit is used."
            )
            sample.log.warn(Message(words, name=sample.plan.treatment))
        self.names, self.steps = design.names[1:], sets.time
        self.codes = as_dense(basis.values)[:, [rows.start for rows in cohort.rows]].T
        self.risks = np.exp(self.codes @ self.cox.coefficients)

    def pull_back(self, on_hazard: Floats, on_coefficients: Floats, out: Floats) -> None:
        self._weights.pull_back(self.cox.pull_back(on_hazard, on_coefficients, np.zeros_like(out)), out)


class WeightedCox:
    def __init__(self, sample: AnalysisSet, balancing: Balancing) -> None:
        self._sample, self._balancing = sample, balancing
        self._model = sample.once("weighted Cox", lambda: _Model(sample, balancing))

    def _at(self, times: Floats, out: Floats | None) -> Floats:
        model, estimates = self._model, []
        used = np.searchsorted(model.steps, self._sample.times[-1], "right")
        constant, weights = step_weights(self._sample.plan.estimand, model.steps[:used], times)
        for arm, (code, risk) in enumerate(zip(model.codes, model.risks, strict=True)):
            terms = weights * np.exp(-model.cox.hazard[:used] * risk)
            estimates.append(constant + terms.sum(axis=1))
            if out is not None:
                on_hazard = np.zeros((len(terms), len(model.steps)))
                on_hazard[:, :used] = -risk * terms
                model.pull_back(on_hazard, np.outer(np.einsum("bk,k->b", on_hazard, model.cox.hazard), code), out[arm])
        return np.array(estimates)

    def evaluate(self, block: Block, out: Floats | None) -> Floats:
        return self._at(self._sample.times[block], out)

    def whole_curves(self, times: Floats) -> Floats:
        model = self._model
        return -np.expm1(-np.outer(model.risks, model.cox.hazard[np.searchsorted(model.steps, times, "right") - 1]))

    def departure(self, times: Floats, out: Floats | None) -> Floats:
        return less_kaplan_meier(self._at(times, out), self._sample, self._balancing, times, out)

    def coefficients(self) -> Coefficients:
        model = self._model
        gaps = model.codes[1:] - model.codes[0]
        nothing = np.zeros((len(gaps), len(model.steps)))
        return Coefficients(
            {"term": model.names}, gaps @ model.cox.coefficients, lambda out: model.pull_back(nothing, gaps, out)
        )


METHODS = [
    Method(
        name="weighted-cox",
        build=WeightedCox,
        wording="{weighted}Cox model on the arm alone, which assumes proportional hazards",
        options=("calibrate", "entry"),
        competing_risks=False,
        papers=("zeng",),
        censoring_given="arm",
        reports_hazard_ratios=True,
        misfit="the hazards are not proportional",
    )
]
