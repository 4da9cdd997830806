"""Propensity scores: a multinomial logit, a probit, or known."""

from copy import copy
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from fastpseudo_kernels.regression.blocks import Matrix
from fastpseudo_kernels.regression.multinomial import Scores, fit_logit, fit_probit, refit_logit
from fastpseudo_kernels.regression.newton import Optimum
from fastpseudo_kernels.regression.products import combine, project, spread
from fastpseudo_kernels.regression.storage import stored
from fastpseudo_kernels.runtime.arrays import Floats, Ints

from ..core.errors import FitError
from ..core.limits import check_memory
from ..core.log import Log
from ..core.voice import Message
from ..inputs.formulas.covariates import Covariates
from ..inputs.options.plan import Plan
from ..inputs.tables.cohort import Cohort
from .terms import Coefficients, Terms, empty_levels


class PropensityModel:
    """This is a logit or a probit for the arm.

    ``scores`` has shape (arms, rows). The linear predictors are those of each later arm against the first.

    ``slope`` is the derivative of the log odds with respect to the linear predictor, where it is not 1.
    """

    def __init__(self, cohort: Cohort, plan: Plan, log: Log) -> None:
        covariates = plan.propensity or Covariates("propensity")
        self._arms = cohort.arms
        self.terms = Terms(cohort.design(covariates, "codes"), cohort.weight, cohort.everyone, "propensity model", log)
        self.basis = basis = self.terms.basis.values
        size = len(basis) * (len(cohort.arms) - 1)
        check_memory(8 * size**2, f"A propensity model with {size:,} coefficients", "Use fewer columns or arms.")
        weight = cohort.weight / cohort.weight.sum()
        if plan.propensity_link == "probit":
            fit = fit_probit(basis, cohort.arm, weight)
        else:
            fit = fit_logit(basis, cohort.arm, weight, np.array([weight[rows].sum() for rows in cohort.rows]))
        self.parameters, self.inverse = fit.parameters.reshape(-1, len(basis)), fit.inverse
        self.scores, self.residual, self.slope = fit.point.state.scores, fit.point.state.residual, fit.point.state.slope
        regular = plan.propensity_link == "logit" and not fit.flat.size
        self.near = NearFit(basis, self.parameters, self.inverse) if regular else None
        if fit.flat.size or not fit.converged:
            self._explain(fit, cohort, covariates, plan.weights.bounded and not plan.method.standardizes, log)

    def reordered(self, rows: Ints) -> "PropensityModel":
        """Return the same fit, for the same patients in another order."""
        model = copy(self)
        model.basis = stored(self.basis).take(rows)
        model.terms = copy(self.terms)
        model.terms.basis = replace(self.terms.basis, values=model.basis)
        model.scores, model.residual = self.scores.take(rows, axis=1), self.residual.take(rows, axis=1)
        model.slope = None if self.slope is None else self.slope.take(rows)
        model.near = self.near and replace(self.near, basis=model.basis)
        return model

    def _explain(self, fit: Optimum[Scores], cohort: Cohort, covariates: Covariates, bounded: bool, log: Log) -> None:
        """Refuse or report a fit whose maximum lies at infinity.

        That is an error unless the arms still share some patients.
        """
        eta = np.vstack([np.zeros(len(cohort)), combine(self.parameters, self.basis)])
        directions = fit.flat if fit.flat.size else fit.parameters[:, None]
        named = self.terms.culprits(np.hstack(np.split(directions, len(self.parameters))))
        remedy = (
            "Remove what determines the treatment, merge rare levels, or restrict to patients who could get any arm."
        )
        for (j, first), (k, second) in combinations(enumerate(cohort.rows), 2):
            odds = eta[k] - eta[j]
            if odds[first].max() < odds[second].min() - 1.0:
                words = (
                    "Complete separation: the propensity model tells {one:arm} from {other:arm} without error, "
                    "through {named:covariates}."
                )
                raise FitError(Message(words, remedy, one=cohort.arms[j], other=cohort.arms[k], named=named))
        shared = self.scores.min(axis=0) > 1e-7
        if not fit.converged or not all(shared[rows].any() for rows in cohort.rows):
            words = "Separation: the propensity model leaves the arms no common patients, through {named:covariates}."
            raise FitError(Message(words, remedy, named=named))
        gaps = [
            Message("{arm:arm} has no {row} with {levels:levels}", arm=label, levels=levels)
            for j, label in enumerate(cohort.arms)
            if (levels := empty_levels(cohort, covariates, cohort.everyone, cohort.arm == j))
        ]
        words = Message(
            "The propensity model gives {count:count row} no chance of an arm: {gaps:joined ;}. The limit of the fit "
            "is used. These weights",
            count=int((~shared).sum()),
            gaps=gaps or [Message("see {named:covariates}", named=named)],
        )
        if bounded:
            log.remark(Message("{words} leave those {rows} out of the population.", words=words))
        else:
            advice = "Try overlap weights, or merging levels."
            log.warn(Message("{words} cannot balance those {rows}.", advice, words=words))

    def project(self, amounts: Floats, slopes: Floats, rows: slice | None = None) -> Floats:
        """Return the gradient in the coefficients, given that in some values and their ``slopes`` in the predictors."""
        return project(amounts, self.basis, slopes, rows)

    def pull_back(self, gradient: Floats, out: Floats) -> None:
        spread(out, gradient @ self.inverse, self.basis, self.residual)

    def coefficients(self) -> Coefficients:
        names, later = self.terms.names, self._arms[1:]
        to_original = self.terms.each_to_original(len(later))
        labels = {"arm": [arm for arm in later for _ in names], "term": names * len(later)}
        return Coefficients(labels, to_original @ self.parameters.ravel(), lambda out: self.pull_back(to_original, out))


@dataclass(frozen=True)
class NearFit:
    """What a bootstrap replicate takes from a logit with a finite optimum: its basis, and where to start."""

    basis: Matrix
    parameters: Floats
    inverse: Floats

    def __sizeof__(self) -> int:
        return stored(self.basis).nbytes + self.inverse.nbytes

    def scores(self, cohort: Cohort, copies: Ints) -> Floats | None:
        """Return the scores of the sample that has so many ``copies`` of each row, or None if it needs a fit of its
        own.
        """
        weight, rows = cohort.weight * copies, np.flatnonzero(copies > 0)
        basis = stored(self.basis).take(rows)
        found = refit_logit(
            basis, cohort.arm.take(rows), weight.take(rows) / weight.sum(), self.parameters, self.inverse
        )
        return None if found is None else np.repeat(found, copies.take(rows), axis=1)
