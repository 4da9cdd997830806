"""Chained equations for the gaps in covariates.

Each incomplete covariate is predicted from the others, the event indicators and the Nelson-Aalen cumulative hazard at
the patient's time (White and Royston), within each arm. Parameters are drawn by the Bayesian bootstrap. Every gap gets
the value of a *donor*, a patient whose value is known: a number by predictive mean matching, a factor by a multinomial
draw of its level.

The formulas' terms must survive that. A covariate in a product is predicted from its partner times the outcome too. One
in a square or a spline takes a donor who also matches it in the predictions of those terms.
"""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from fastpseudo_kernels.regression.basis import orthonormal
from fastpseudo_kernels.regression.blocks import Matrix
from fastpseudo_kernels.regression.multinomial import fit_logit
from fastpseudo_kernels.runtime.arrays import Array, Flags, Floats, Ints
from fastpseudo_kernels.survival.risk_sets import RiskSets

from ..core.errors import InputError
from ..core.messages import shown
from ..inputs.formulas.covariates import Covariates
from ..inputs.formulas.design import build_design
from ..inputs.options.plan import Plan
from ..inputs.tables.cohort import Cohort
from ..inputs.tables.columns import Column
from .imputed_terms import FormulaTerms
from .terms import with_arms

_ROUNDS, _ROUNDS_FOR_FEW_GAPS = 5, 3
_FEW_GAPS = 0.25
"""Each round leaves at most about the missing share of the error that the one before it left."""
_DONORS = 5
"""On each side of a prediction."""
_KNOWN_A_COLUMN = 5
"""An arm with fewer known values than this for each predictor borrows from the other arms."""
_MOST_LEVELS = 50
_MOST_AXES = 3
"""Donors are matched in at most this many directions."""
_NEAR = 0.01
"""A fit for a random draw may stop this many squared standard errors from its optimum."""


def _outcome_columns(cohort: Cohort, more: Mapping[Hashable, Array]) -> dict[Hashable, Column]:
    """Return what the covariates must stay associated with."""
    sets = RiskSets.of(cohort.time, cohort.failed, np.argsort(cohort.time, kind="stable")).entering(cohort.entry)
    at_risk, values = np.maximum(sets.at_risk(np.ones(len(cohort))), 1.0), dict[Hashable, Any]()
    for code in range(1, len(cohort.causes) + 1):
        hazard = np.cumsum(sets.total((cohort.status == code).astype(float)) / at_risk)
        exposure = hazard.take(sets.slot) - (0.0 if sets.entered is None else hazard.take(sets.entered))
        values |= {("event", code): cohort.status == code, ("hazard", code): exposure}
    values |= more
    if np.ptp(cohort.weight):
        values["weight", 0] = np.log(cohort.weight)
    return {name: Column(name, column) for name, column in values.items()}


def _matched(values: Array, design: Matrix, rows: slice, known: Flags, wanted: Flags, rng: np.random.Generator) -> Ints:
    values = values.astype(float)

    def predicted(weight: Floats) -> Floats:
        return values - orthonormal(design, weight, rows).unexplained(values, weight)

    best = predicted(known.astype(float))[known]
    best = np.round(best / (np.ptp(best) or 1.0), 9) * (np.ptp(best) or 1.0)
    order = np.argsort(best, kind="stable")  # The default sort orders ties differently on different processors.
    donors, best = np.flatnonzero(known)[order], best[order]
    nearest = np.searchsorted(best, predicted(known * rng.exponential(size=len(known)))[wanted])
    width = min(2 * _DONORS, len(donors))
    chosen = best[np.clip(nearest - _DONORS, 0, len(donors) - width) + rng.integers(width, size=len(nearest))]
    # Donors with one prediction are all as near as each other.
    return donors[rng.integers(np.searchsorted(best, chosen), np.searchsorted(best, chosen, "right"))]


def _matched_in_shape(
    shapes: Floats, design: Matrix, rows: slice, known: Flags, wanted: Flags, rng: np.random.Generator
) -> Ints:
    """Match on the predictions of several functions of a number, (functions, rows)."""
    from scipy.spatial import KDTree

    donors = np.flatnonzero(known)
    targets = shapes - shapes[:, donors].mean(axis=1, keepdims=True)
    axes, sizes, _ = np.linalg.svd(targets[:, donors], full_matrices=False)
    if not (used := sizes > 1e-8 * sizes[0]).any():
        return rng.choice(donors, np.count_nonzero(wanted))
    targets = (axes[:, used] / sizes[used]).T @ targets

    def predicted(weight: Floats) -> Floats:
        basis = orthonormal(design, weight, rows)
        return np.array([values - basis.unexplained(values, weight) for values in targets])

    best, drawn = (
        predicted(known.astype(float))[:, donors],
        predicted(known * rng.exponential(size=len(known)))[:, wanted],
    )
    axes = np.linalg.svd(best, full_matrices=False)[0][:, :_MOST_AXES]
    # A little noise lets each of many donors with one prediction have its turn.
    best, drawn = (
        part.T @ axes + rng.normal(0, 1e-6 / len(donors) ** 0.5, (part.shape[1], axes.shape[1]))
        for part in (best, drawn)
    )
    width = min(2 * _DONORS, len(donors))
    nearest = KDTree(best).query(drawn, list(range(1, width + 1)))[1]
    return np.asarray(donors[nearest[np.arange(len(drawn)), rng.integers(width, size=len(drawn))]])


def _drawn(codes: Array, design: Matrix, rows: slice, known: Flags, wanted: Flags, rng: np.random.Generator) -> Ints:
    levels, first = np.unique(codes[known], return_index=True)
    donors, weight = np.flatnonzero(known)[first], known * rng.exponential(size=len(known))
    if len(levels) == 1:
        return np.full(np.count_nonzero(wanted), donors[0])
    weight, level = weight / weight.sum(), np.searchsorted(levels, codes) * known
    basis = orthonormal(design, weight, rows).values
    fit = fit_logit(basis, level, weight, np.bincount(level, weight).astype(float), _NEAR / np.count_nonzero(known))
    chances = fit.point.state.scores[:, wanted]
    return donors[(np.cumsum(chances[:-1], axis=0) < rng.random(chances.shape[1])).sum(axis=0)]


def _donors(
    cohort: Cohort, column: Column, others: dict[Hashable, Column], shapes: Floats | None, rng: np.random.Generator
) -> Ints:
    """Choose for each patient itself, or the one whose value it takes. ``shapes`` are its terms, if it has several."""
    assert column.filled is not None
    donors, known = np.arange(len(cohort)), ~column.filled
    design = build_design(
        Covariates("imputation", tuple(others), (), tuple(others)), others, len(cohort), True, "codes"
    )
    small = [known[rows].sum() < _KNOWN_A_COLUMN * len(design.names) for rows in cohort.rows]
    models = [(design, rows, ~known[rows]) for rows, few in zip(cohort.rows, small, strict=True) if not few]
    if any(small):
        models.append((with_arms(design, cohort), cohort.everyone, ~known & np.take(small, cohort.arm)))
    draw, values = (
        (_drawn if column.coded else _matched, column.values) if shapes is None else (_matched_in_shape, shapes)
    )
    for predictors, rows, wanted in models:
        if wanted.any():
            donors[rows][wanted] = rows.start + draw(
                values[..., rows], predictors.values, rows, known[rows], wanted, rng
            )
    return donors


def _from_donors(column: Column, donors: Ints) -> Column:
    return replace(column.take(donors), imputed=column.filled).compacted()


def completed(
    cohort: Cohort, plan: Plan, number: int, outcomes_too: Mapping[Hashable, Array], formulas: Sequence[Covariates] = ()
) -> Cohort:
    """Draw one imputation, with a random stream of its own, so that it does not matter which worker draws it.

    ``outcomes_too`` are what else the design knows of each patient's follow-up. The imputation agrees with the
    ``formulas``, which are by default the plan's.
    """
    assert plan.imputation is not None
    terms = FormulaTerms(formulas or plan.models, cohort.variables)
    rng, variables, gappy = np.random.default_rng([plan.imputation.seed, number]), dict(cohort.variables), {}
    for name, column in cohort.variables.items():
        if column.filled is None:
            continue
        if column.filled.all():  # A subgroup in which it was never measured has nothing to adjust for.
            variables[name] = replace(column, filled=None)
            continue
        if len(column.levels) > _MOST_LEVELS + 1:
            raise InputError(
                f"{shown(name)} has gaps and more than {_MOST_LEVELS} levels, too many to impute. Merge levels, or "
                "make its gaps a level of their own first."
            )
        gappy[name], start = column, np.arange(len(cohort))
        start[column.filled] = rng.choice(np.flatnonzero(~column.filled), np.count_nonzero(column.filled))
        variables[name] = _from_donors(column, start)
    outcomes = _outcome_columns(cohort, outcomes_too)
    few = all(np.asarray(column.filled).mean() <= _FEW_GAPS for column in gappy.values())
    for name, column in list(gappy.items()) * (1 if len(gappy) == 1 else _ROUNDS_FOR_FEW_GAPS if few else _ROUNDS):
        others = {other: variable for other, variable in variables.items() if other != name} | outcomes
        others |= terms.predictors(name, variables, outcomes)
        variables[name] = _from_donors(column, _donors(cohort, column, others, terms.shapes(name, variables), rng))
    return cohort.with_patients(variables=variables)
