"""The propensity model with thousands of codes beside the formula's columns."""

from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np

from fastpseudo_kernels.regression.code_logit import CodeDesign, fit_code_logit
from fastpseudo_kernels.runtime.arrays import Floats, Ints

from ..core.errors import FitError, InputError
from ..core.log import Log
from ..inputs.formulas.covariates import Covariates
from ..inputs.options.plan import Plan
from ..inputs.tables.cohort import Cohort
from ..inputs.tables.columns import Column
from .propensity import PropensityModel
from .terms import Coefficients, Shrunk

COUNT = "number of codes"
_MOST_LEVERAGE = 0.9


@contextmanager
def _converging() -> Iterator[None]:
    try:
        yield
    except ArithmeticError as error:
        raise FitError(
            "The propensity model with the codes did not converge. Leave out what determines the treatment, and the "
            "rarest codes."
        ) from error


class CodeModel(PropensityModel):
    """The model without the codes is fitted first. It finds any separation, and is where Newton's method starts.

    ``names`` are those of the codes, and ``carriers`` counts the patients who have each, (arms, codes). The fit stays
    in the order of its own rows, and ``_place`` says where in it each row of the cohort is.
    """

    def __init__(self, cohort: Cohort, plan: Plan, log: Log) -> None:
        codes, patients, formula = cohort.each_row.codes, cohort.patients, plan.propensity or Covariates("propensity")
        assert codes is not None and patients.codes is not None
        lists, names = codes.in_use()
        if not names:
            raise InputError("None of these patients has any code. Leave codes out.")
        count = Column(COUNT, codes.table.counts.take(patients.codes.rows).astype(float))
        formula = replace(formula, terms=(*formula.terms, COUNT), variables=(*formula.variables, COUNT))
        counted = cohort.with_patients(variables={**patients.variables, COUNT: count})
        super().__init__(counted, replace(plan, propensity=formula), log)
        weight = cohort.weight / patients.weight.mean()
        with _converging():
            self._fit = fit_code_logit(CodeDesign(self.basis, lists), cohort.arm, weight, self.parameters)
        self.scores, self.parameters, self.near = self._fit.scores, self._fit.free, None
        self._place, self._leverage = np.arange(len(cohort)), self._fit.leverage(weight)
        self.names: list[tuple[Hashable, str]] = names
        self.carriers = self.sums(cohort.portion * (cohort.arm == np.arange(len(cohort.arms))[:, None]))

    def reordered(self, rows: Ints) -> "CodeModel":
        model = copy(self)
        model.scores, model._place = self.scores.take(rows, axis=1), self._place.take(rows)
        return model

    def leverage(self, cohort: Cohort) -> Floats:
        """Return that of each patient, whose rows are added up."""
        by_row = self._leverage.take(self._place)
        return np.minimum(
            np.bincount(cohort.patient_of(np.arange(len(cohort))), by_row, len(cohort.patients)), _MOST_LEVERAGE
        )

    def _in_place(self, values: Floats, rows: slice) -> Floats:
        placed = np.zeros((*values.shape[:-1], len(self._place)))
        placed[..., self._place[rows]] = values
        return placed

    def sums(self, values: Floats) -> Floats:
        """Sum some vectors over the rows that have each code."""
        return self._fit.design.lists.by_code(self._in_place(values, slice(None)))

    def project(self, amounts: Floats, slopes: Floats, rows: slice | None = None) -> Floats:
        rows = rows or slice(None)
        return np.concatenate(
            self._fit.design.gradients(self._in_place(amounts[:, None] * slopes[:, rows], rows)), axis=2
        )

    def pull_back(self, gradient: Floats, out: Floats) -> None:
        with _converging():
            out += self._fit.pull_back(*np.split(gradient, [len(self.basis)], axis=2)).take(self._place, axis=1)

    def coefficients(self) -> Coefficients:
        free, later = super().coefficients(), self._arms[1:]
        to_original = self.terms.each_to_original(len(later)).reshape(len(free.estimates), len(later), -1)
        gradient = np.pad(to_original, [(0, 0), (0, 0), (0, len(self.names))])
        terms = [f"{column}[{code}]" for column, code in self.names]
        labels: dict[str, list[Any]] = {"arm": [arm for arm in later for _ in terms], "term": terms * len(later)}
        variances = self._fit.information.code_inverses.diagonal(axis1=1, axis2=2).T.ravel()
        shrunk = Shrunk(labels, self._fit.coded.ravel(), variances.astype(float))
        return replace(free, pull_back=lambda out: self.pull_back(gradient, out), shrunk=shrunk)
