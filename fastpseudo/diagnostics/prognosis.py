"""A cheap prognostic score: one Newton step, from 0, of a proportional hazards model for the event."""

import re
from dataclasses import dataclass

import numpy as np
from scipy import special

from fastpseudo_kernels.arrays import Floats
from fastpseudo_kernels.products import combine, gram, project

from ..errors import FitError, InputError
from ..estimators.hazards import ArmHazards
from ..inputs.cohort import Cohort
from ..inputs.covariates import Covariates
from ..inputs.formula_code import Scope
from ..inputs.log import Log
from ..inputs.plan import Plan
from ..models.propensity import PropensityModel
from ..models.terms import Terms

_ROWS_A_COLUMN = 5
_ARMS_DIFFER = 0.01
"""The arms share their slopes, which is less noisy, unless a test rejects that at this level."""


@dataclass(frozen=True)
class Score:
    """For one kind of event. ``slopes`` has a row for each arm, and ``inverses`` holds their covariances.

    ``observed`` and ``expected`` are each row's events, the second before the covariates are allowed for.
    """

    observed: Floats
    expected: Floats
    slopes: Floats
    inverses: Floats
    pooled: bool


@dataclass(frozen=True)
class Prognosis:
    """``scores`` has one entry for each kind of event. The first ``modelled`` columns span the outcome model's."""

    terms: Terms
    modelled: int
    scores: list[Score]

    @property
    def basis(self) -> Floats:
        return self.terms.basis.values[1:]


def parts_by_term(terms: Terms, slopes: Floats, sums: Floats) -> dict[str, float]:
    """Split ``slopes @ sums``, both on the basis without its intercept, among the user's terms."""
    transform = terms.basis.transform[1:, terms.basis.kept[1:]]
    parts: dict[str, float] = {}
    for name, part in zip(terms.names[1:], (slopes @ transform) * np.linalg.solve(transform, sums), strict=True):
        term = re.sub(r"\[(T\.[^:]*|\d+)\]", "", name)
        parts[term] = parts.get(term, 0.0) + part
    return parts


def culprit(terms: Terms, slopes: Floats, sums: Floats) -> str:
    parts = parts_by_term(terms, slopes, sums)
    return max(parts, key=lambda term: parts[term] * np.sign(slopes @ sums))


def _all_terms(plan: Plan) -> Covariates:
    """Those of every model, the outcome model's first. The arm is no covariate here."""
    models = sorted(plan.models, key=lambda model: model is not plan.outcome)
    terms = [
        term for model in models for term in (model.variables if plan.treatment in model.variables else model.terms)
    ]
    terms = [term for term in dict.fromkeys(terms) if term != plan.treatment]
    return Covariates(
        "the checks",
        tuple(terms),
        tuple(term for term in terms if any(term in model.computed for model in models)),
        tuple(name for name in plan.variables if name != plan.treatment),
        frozenset().union(*(model.factors for model in models)),
        texts=frozenset().union(*(model.texts for model in models)),
        summed=frozenset().union(*(model.summed for model in models)),
        own=Scope({name: value for model in models for name, value in model.own.items()}),
    )


def _score(cohort: Cohort, basis: Floats, observed: Floats, expected: Floats) -> Score:
    """The step of a Poisson model with an intercept for each arm, which is Cox's but for the drift of the risk sets."""
    exposure, gradients, informations = expected * cohort.weight, [], []
    residual = (observed - expected) * cohort.weight
    for rows in cohort.rows:
        sums = gram(basis, exposure, rows)[0]
        informations.append(sums[1:, 1:] - np.outer(sums[0, 1:], sums[0, 1:]) / max(sums[0, 0], 1e-300))
        gradients.append(project(residual[None], basis, rows=rows)[0, 1:])
    ridge = np.eye(len(basis) - 1)  # As if one more event had shown no effect, so that rare levels stay finite.
    own, shared = np.linalg.inv(informations + ridge), np.linalg.inv(sum(informations) + ridge)
    slopes, total = np.einsum("jab,jb->ja", own, gradients), np.sum(gradients, axis=0)
    spread, degrees = np.sum(slopes * gradients) - total @ shared @ total, max(slopes.size - len(total), 1)
    if special.chdtrc(degrees, max(spread, 0.0)) < _ARMS_DIFFER:
        return Score(observed, expected, slopes, own, False)
    return Score(observed, expected, np.tile(shared @ total, (len(own), 1)), np.broadcast_to(shared, own.shape), True)


def _events(cohort: Cohort, curves: list[ArmHazards], competing: bool) -> tuple[Floats, Floats]:
    observed, expected = np.zeros((2, len(cohort)))
    for curve in curves:
        rows, weight = curve.rows, cohort.weight[curve.rows]
        observed[rows] = curve.failed & ~curve.paid if competing else curve.paid
        hazard = curve.any - curve.own if competing else curve.own
        exposure = curve.sets.add_exposure(np.zeros((1, len(weight))), hazard[None], np.ones(len(weight)))[0]
        total = np.einsum("i,i", exposure, weight)
        expected[rows] = exposure * (np.einsum("i,i", observed[rows], weight) / total if total > 0 else 0.0)
    return observed, expected


def prognosis(cohort: Cohort, plan: Plan, curves: list[ArmHazards], model: PropensityModel | None) -> Prognosis | None:
    """None if the call names no covariates, or more than the rows can bear."""
    covariates = _all_terms(plan)
    if not covariates.terms:
        return None
    if model is not None and plan.propensity is not None and covariates.terms == plan.propensity.terms:
        terms = model.terms
    else:
        try:
            terms = Terms(cohort.design(covariates), cohort, cohort.everyone, "checks", Log())
        except (FitError, InputError):  # The models' columns are too many when they are put together.
            return None
    if not 1 < len(terms.names) <= len(cohort) / _ROWS_A_COLUMN:
        return None
    modelled = 0
    if plan.outcome is not None:
        own = set(plan.outcome.terms) >= set(covariates.terms)
        names = set(terms.names if own else cohort.design(plan.outcome).names)
        modelled = sum(name in names for name in terms.names[1:])
    kinds = [False] if cohort.cause is None or len(cohort.causes) < 2 else [False, True]
    return Prognosis(
        terms, modelled, [_score(cohort, terms.basis.values, *_events(cohort, curves, kind)) for kind in kinds]
    )


def predictor(found: Prognosis, cohort: Cohort, slopes: Floats) -> Floats:
    """Each row's score under its own arm's ``slopes``, for all rows."""
    return np.concatenate([combine(slopes[[arm]], found.basis, rows)[0] for arm, rows in enumerate(cohort.rows)])
