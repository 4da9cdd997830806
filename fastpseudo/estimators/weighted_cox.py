"""``method="weighted-cox"``: a Cox model on the arm alone, with stabilised balancing weights."""

from dataclasses import replace

import numpy as np

from fastpseudo_kernels.arrays import Floats
from fastpseudo_kernels.basis import orthonormal
from fastpseudo_kernels.cox import Cox
from fastpseudo_kernels.estimands import step_weights
from fastpseudo_kernels.risk_sets import RiskSets

from ..errors import FitError
from ..inputs.covariates import Covariates
from ..inputs.declarations import Method
from ..inputs.messages import shown
from ..models.balancing import Balancing
from ..models.terms import Coefficients, with_arms
from .base import AnalysisSet, Block


class WeightedCox:
    def __init__(self, sample: AnalysisSet, balancing: Balancing) -> None:
        self._sample, self._balancing, cohort = sample, balancing, sample.cohort
        self._sizes = np.array([cohort.weight[rows].sum() for rows in cohort.rows])
        weight = balancing.weight * self._sizes.take(cohort.arm)
        weight /= weight.mean()
        design = with_arms(cohort.design(Covariates("arm")), cohort)
        self._names = design.names[1:]
        basis = orthonormal(design.values, weight).without_intercept()
        failed = cohort.failed & (weight > 0)
        sets = RiskSets.of(cohort.time, failed, np.argsort(cohort.time, kind="stable"))
        self._cox = Cox(basis.values, sets.slot, failed, weight)
        if not self._cox.converged or len(basis.kept) < len(cohort.arms) - 1:
            raise FitError(
                "The weighted Cox model did not converge. Use method='kaplan-meier', or less extreme weights."
            )
        if self._cox.flat.size:
            sample.log.warn(
                f"A hazard ratio in {shown(sample.plan.treatment)} is 0 or infinite, because some arms have no events "
                "while the others are at risk. The limit of the fit is used."
            )
        self._steps = sets.time[: np.searchsorted(sets.time, sample.times[-1], "right")]
        self._codes = basis.values[:, [rows.start for rows in cohort.rows]].T

    def _through_weights(self, on_hazard: Floats, on_coefficients: Floats, out: Floats) -> None:
        cohort = self._sample.cohort
        on_log_weight = self._cox.pull_back(on_hazard, on_coefficients, np.zeros_like(out))
        self._balancing.pull_back(out, on_log_weight, cohort.everyone)
        # The arms' shares are estimated too. Their common denominator drops out, since the fit ignores scale.
        for rows, size in zip(cohort.rows, self._sizes, strict=True):
            out[:, rows] += np.outer(on_log_weight[:, rows].sum(axis=1) / size, cohort.weight[rows])

    def evaluate(self, block: Block, out: Floats | None) -> Floats:
        constant, weights = step_weights(self._sample.plan.estimand, self._steps, self._sample.times[block])
        hazard, estimates = self._cox.hazard[: len(self._steps)], []
        for arm, code in enumerate(self._codes):
            risk = np.exp(code @ self._cox.coefficients)
            terms = weights * np.exp(-hazard * risk)
            estimates.append(constant + terms.sum(axis=1))
            if out is not None:
                on_hazard = np.zeros((len(terms), len(self._cox.hazard)))
                on_hazard[:, : len(hazard)] = -risk * terms
                self._through_weights(
                    on_hazard, np.outer(np.einsum("bk,k->b", on_hazard, self._cox.hazard), code), out[arm]
                )
        return np.array(estimates)

    def log_ratios(self, pairs: list[tuple[int, int]]) -> Coefficients:
        """The log hazard ratio of each pair's first arm against its second."""
        arms, gaps = self._sample.cohort.arms, np.array([self._codes[arm] - self._codes[base] for arm, base in pairs])
        return Coefficients(
            {"arm": [arms[arm] for arm, _ in pairs], "reference": [arms[base] for _, base in pairs]},
            gaps @ self._cox.coefficients,
            lambda out: self._through_weights(np.zeros((len(gaps), len(self._cox.hazard))), gaps, out),
        )

    def coefficients(self) -> Coefficients:
        ratios = self.log_ratios([(arm, 0) for arm in range(1, len(self._codes))])
        return replace(ratios, labels={"term": self._names})


METHODS = [
    Method(
        name="weighted-cox",
        build=WeightedCox,
        wording="weighted Cox model on the arm alone, which assumes proportional hazards",
        competing_risks=False,
        censoring_given="arm",
        reports_hazard_ratios=True,
    )
]
