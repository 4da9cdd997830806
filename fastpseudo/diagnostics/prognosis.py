"""A cheap prognostic score: one Newton step, from 0, of a proportional hazards model for the event."""

import re
from dataclasses import dataclass

import numpy as np
from scipy import special

from fastpseudo_kernels.regression.blocks import Matrix, levels_of
from fastpseudo_kernels.regression.inversion import solve
from fastpseudo_kernels.regression.products import combine, grams, projections
from fastpseudo_kernels.regression.storage import stored
from fastpseudo_kernels.runtime.arrays import Floats, Ints
from fastpseudo_kernels.screening.product_limit import ProductLimits

from ..core.errors import FitError, InputError
from ..core.log import Log
from ..inputs.formulas.code import Scope
from ..inputs.formulas.covariates import Covariates
from ..inputs.options.plan import Plan
from ..inputs.tables.cohort import Cohort
from ..models.propensity import PropensityModel
from ..models.terms import Terms

_ROWS_A_COLUMN = 5
_ARMS_DIFFER = 0.01
"""The arms share their slopes, which is less noisy, unless a test rejects that at this level."""


class _Informations:
    """These are the informations of the slopes: in each arm with its intercept, and last in all arms.

    They are as if one more event had shown no effect, so that rare levels stay finite.
    """

    def __init__(self, sums: Floats, levels: Ints | None) -> None:
        arms, size = len(sums), len(sums) + sums.shape[1] - 1
        # All have room for every intercept, so that they can be solved as one stack.
        self._stack = stack = np.zeros((arms + 1, size, size))
        for arm in range(arms):
            stack[arm, arm, arm] = sums[arm, 0, 0]
            stack[arm, arm, arms:] = stack[arm, arms:, arm] = sums[arm, 0, 1:]
        stack[:arms, arms:, arms:] = sums[:, 1:, 1:]
        stack[:arms].sum(axis=0, out=stack[arms])
        diagonal = stack.reshape(arms + 1, -1)[:, :: size + 1]
        diagonal[:, arms:] += 1.0
        diagonal[diagonal == 0] = 1.0
        self._arms, self._levels = arms, None if levels is None else levels + arms - 1

    def solve(self, on_slopes: Floats, first: int = 0) -> Floats:
        """Return the covariance of the slopes times a vector, for each of the vectors, from the ``first`` information
        on.
        """
        vectors = np.concatenate([np.zeros((len(on_slopes), self._arms)), on_slopes], axis=1)
        return solve(self._stack[first : first + len(vectors)], vectors, self._levels)[:, self._arms :]


@dataclass(frozen=True)
class Score:
    """This is the prognostic score for one kind of event. ``slopes`` has a row for each arm.

    ``observed`` and ``expected`` are each row's events times its sampling weight, the second before the covariates
    are allowed for. ``values`` is each row's score under its own arm's slopes.
    """

    observed: Floats
    expected: Floats
    slopes: Floats
    values: Floats
    informations: _Informations
    pooled: bool

    @property
    def mean_slopes(self) -> Floats:
        return np.asarray(self.slopes[0] if self.pooled else self.slopes.mean(axis=0))

    def solve(self, arm: int, on_slopes: Floats) -> Floats:
        """Return the covariance of an arm's slopes times a vector."""
        return self.informations.solve(on_slopes[None], len(self.slopes) if self.pooled else arm)[0]


@dataclass(frozen=True)
class Prognosis:
    """These are the prognostic scores of a cohort.

    ``scores`` has one entry for each kind of event. ``basis`` is that of the ``terms``, without the intercept.

    Its first ``modelled`` columns span the outcome model's.
    """

    terms: Terms
    basis: Matrix
    modelled: int
    scores: list[Score]


def parts_by_term(terms: Terms, slopes: Floats, sums: Floats) -> dict[str, float]:
    """Split ``slopes @ sums``, both on the basis without its intercept, among the user's terms."""
    transform, values = terms.transform[1:, 1:], terms.basis.values[1:]
    # Only the dense columns are mixed with each other.
    dense, solved = stored(values).mixed_columns, sums / transform.diagonal()
    solved[dense] = np.linalg.solve(transform[np.ix_(dense, dense)], sums[dense])
    parts: dict[str, float] = {}
    for name, part in zip(terms.names[1:], (slopes @ transform) * solved, strict=True):
        term = re.sub(r"\[(T\.[^:]*|\d+)\]", "", name)
        parts[term] = parts.get(term, 0.0) + part
    return parts


def culprit(terms: Terms, slopes: Floats, sums: Floats) -> str:
    parts = parts_by_term(terms, slopes, sums)
    return max(parts, key=lambda term: parts[term] * np.sign(slopes @ sums))


def _all_terms(plan: Plan) -> Covariates:
    """Return the terms of every model, the outcome model's first. The arm is no covariate here."""
    models = sorted(plan.models, key=lambda model: model is not plan.outcome)
    terms = [
        term for model in models for term in (model.variables if plan.treatment in model.variables else model.terms)
    ]
    # One model may name a column that another crosses. The two terms are equal, and formulaic needs its own.
    computed = {term: term for model in models for term in model.computed}
    terms = [computed.get(term, term) for term in dict.fromkeys(terms) if term != plan.treatment]
    return Covariates(
        "the checks",
        tuple(terms),
        tuple(term for term in terms if term in computed),
        tuple(name for name in plan.variables if name != plan.treatment),
        frozenset().union(*(model.factors for model in models)),
        texts=frozenset().union(*(model.texts for model in models)),
        summed=frozenset().union(*(model.summed for model in models)),
        scope=Scope({name: value for model in models for name, value in model.scope.items()}),
    )


def predictor(basis: Matrix, cohort: Cohort, slopes: Floats) -> Floats:
    """Return each row's score under its own arm's ``slopes``, for all rows."""
    if (slopes == slopes[0]).all():
        return combine(slopes[:1], basis)[0]
    return np.concatenate([combine(slopes[[arm]], basis, rows)[0] for arm, rows in enumerate(cohort.rows)])


def _score(cohort: Cohort, basis: Matrix, covariates_only: Matrix, observed: Floats, expected: Floats) -> Score:
    """Return the step of a Poisson model with an intercept for each arm, which is Cox's but for the drift of the risk
    sets.
    """
    products, sums = grams(basis, expected, cohort.bounds), projections(observed, basis, cohort.bounds)
    informations, gradients = _Informations(products, levels_of(basis)), sums[:, 1:] - products[:, 0, 1:]
    total = gradients.sum(axis=0)
    solved = informations.solve(np.concatenate([gradients, total[None]]))
    slopes, common = solved[:-1], solved[-1]
    spread, degrees = np.vdot(slopes, gradients) - total @ common, max(slopes.size - len(total), 1)
    if pooled := special.chdtrc(degrees, max(spread, 0.0)) >= _ARMS_DIFFER:
        slopes[:] = common
    return Score(observed, expected, slopes, predictor(covariates_only, cohort, slopes), informations, pooled)


def prognosis(
    cohort: Cohort, plan: Plan, curves: ProductLimits, kinds: int, model: PropensityModel | None
) -> Prognosis | None:
    """Fit the prognostic scores, or return None if the call names no covariates, or more than the rows can bear."""
    alone = plan.propensity if model is not None and len(plan.models) == 1 else None
    covariates = alone or _all_terms(plan)
    if not covariates.terms:
        return None
    if model is not None and plan.propensity is not None and covariates.terms == plan.propensity.terms:
        terms = model.terms
    else:
        try:
            terms = Terms(cohort.design(covariates, "codes"), cohort.weight, cohort.everyone, "checks", Log())
        except (FitError, InputError):  # The models' columns are too many when they are put together.
            return None
    if not 1 < len(terms.names) <= len(cohort) / _ROWS_A_COLUMN:
        return None
    modelled = 0
    if plan.outcome is not None:
        covers_all = set(plan.outcome.terms) >= set(covariates.terms)
        names = set(terms.names if covers_all else cohort.design(plan.outcome).names)
        modelled = sum(name in names for name in terms.names[1:])
    basis = terms.basis.values
    covariates_only = basis[1:]
    scores = [_score(cohort, basis, covariates_only, *curves.events(kind, cohort.weight)) for kind in range(kinds)]
    return Prognosis(terms, covariates_only, modelled, scores)
