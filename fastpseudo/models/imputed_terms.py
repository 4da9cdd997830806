"""The squares, splines and products of the formulas, as an imputation needs them."""

import re
from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from fastpseudo_kernels.runtime.arrays import Floats

from ..inputs.formulas.covariates import Covariates
from ..inputs.formulas.design import build_design
from ..inputs.tables.columns import Column

_MOST_PARTNER_LEVELS = 8


def _reads(term: Any, name: Hashable) -> bool:
    word = re.compile(rf"(?<![\w.]){re.escape(str(name))}(?![\w(])")
    return any(word.search(str(factor.expr)) for factor in term.factors)


def _numbers(column: Column) -> list[Floats]:
    """Return a number about its mean, or the indicators of a factor's commonest levels."""
    if not column.coded:
        return [(values := column.numbers()) - values.mean()]
    commonest = np.argsort(-np.bincount(column.values), kind="stable")[1:_MOST_PARTNER_LEVELS]
    return [1.0 * (column.values == level) for level in commonest]


class FormulaTerms:
    """Each computed term of some formulas as a model of its own, if all of its columns are among the ``variables``."""

    def __init__(self, formulas: Sequence[Covariates], variables: Collection[Hashable]) -> None:
        self._terms: dict[str, Covariates] = {}
        for formula in formulas:
            for term in formula.computed:
                names = tuple(name for name in formula.variables if _reads(term, name))
                is_column = len(names) == 1 and str(term).replace("`", "") in (str(names[0]), f"C({names[0]})")
                if names and not is_column and all(name in variables for name in names):
                    self._terms[str(term)] = replace(
                        formula, terms=(term,), computed=(term,), variables=names, custom=False
                    )

    @staticmethod
    def _columns(term: Covariates, variables: Mapping[Hashable, Column]) -> Floats:
        rows = len(variables[term.variables[0]].values)
        return np.asarray(build_design(term, variables, rows, True, "dense").values)[1:]

    def shapes(self, name: Hashable, variables: Mapping[Hashable, Column]) -> Floats | None:
        """Return a number, its square and its own terms, (functions, rows); or None if it is in no term."""
        column, terms = variables[name], [term for term in self._terms.values() if name in term.variables]
        if column.coded or column.binary or not terms:
            return None
        standard = (values := _numbers(column)[0]) / (values.std() or 1.0)
        alone = [self._columns(term, variables) for term in terms if len(term.variables) == 1]
        return np.vstack([standard, *(alone or [standard**2])])

    def predictors(
        self, name: Hashable, variables: Mapping[Hashable, Column], outcomes: Mapping[Hashable, Column]
    ) -> dict[Hashable, Column]:
        """Return the terms without a covariate; and each of its partners in a term times the outcomes, and squared."""
        columns: list[Floats] = []
        partners: dict[Hashable, None] = {}
        for term in self._terms.values():
            if name in term.variables:
                partners |= dict.fromkeys(other for other in term.variables if other != name)
            else:
                columns += list(self._columns(term, variables))
        for values in (values for other in partners for values in _numbers(variables[other])):
            columns += [values * outcome.values for outcome in outcomes.values()] + [values**2]
        return {("term", place): Column(("term", place), values) for place, values in enumerate(columns)}
