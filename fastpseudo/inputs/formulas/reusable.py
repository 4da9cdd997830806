"""A small design matrix that can be made again for other patients, with the same knots and levels."""

import re
from collections.abc import Hashable, Mapping
from dataclasses import replace

import numpy as np

from fastpseudo_kernels.runtime.arrays import Floats

from ...core.errors import InputError
from ...core.messages import find_label, label_text, listing, shown
from ..tables.columns import Column
from .covariates import Covariates
from .design import build_design, evaluated, frame_for

MOST_TERMS = 200
Variables = Mapping[Hashable, Column]


def _like(column: Column, first: Column, is_factor: bool) -> Column:
    """Read a column as the ``first`` of that name was read. A factor must have no other levels."""
    if first.coded or is_factor or first.values.dtype.kind == "b":
        known, given = first.factor().levels, column.factor()
        positions = [find_label(level, known) for level in given.levels]
        if None in positions:
            raise InputError(
                f"Column {shown(column.name)} holds {shown(given.levels[positions.index(None)])}, but the patients of "
                f"the fit have only {listing(known)}. Nothing can be predicted for it."
            )
        codes = np.array(positions).take(given.values)
        if not first.coded:
            return Column(column.name, np.array(known, first.values.dtype).take(codes))
        return Column(column.name, codes, "categories", known, plain=first.plain and _like(column, first.plain, False))
    return Column(column.name, column.numbers())


class ReusableDesign:
    """This makes the columns of a formula.

    ``names`` starts with the intercept, and ``uses`` lists each one's variables.
    """

    def __init__(self, covariates: Covariates, variables: Variables, rows: int) -> None:
        self.covariates = covariates
        self.variables = {name: variables[name].compacted() for name in covariates.variables}
        # A glance refuses identifiers. The full design then gives the errors of any model.
        sizes = [len(covariates.reading(column).levels) for column in self.variables.values()]
        too_wide = sum(sizes) > MOST_TERMS
        if too_wide or len(build_design(covariates, self.variables, rows, False, "dense").names) > MOST_TERMS:
            raise InputError(
                f"{covariates.option} has more than {MOST_TERMS} columns. Merge levels, or use fewer terms."
            )
        self._spec = evaluated(covariates, frame_for(covariates, self.variables))[1] if covariates.computed else None
        self.names, self.uses = ["Intercept"], [frozenset[Hashable]()]
        for term in covariates.terms:
            if term in covariates.computed and self._spec is not None:
                names = [self._spec.column_names[column] for column in self._spec.term_indices[term]]
                uses = [
                    name for name in self.variables if re.search(rf"(?<![\w.]){re.escape(str(name))}(?!\w)", str(term))
                ]
            else:
                levels = covariates.reading(self.variables[term]).levels
                names, uses = (
                    [f"{term}[T.{label_text(level)}]" for level in levels[1:]] if levels else [str(term)],
                    [term],
                )
            self.names += names
            self.uses += [frozenset(uses)] * len(names)

    def is_factor(self, name: Hashable) -> bool:
        column = self.covariates.reading(self.variables[name])
        return column.coded or column.binary or name in self.covariates.factors

    def like_ours(self, variables: Variables) -> dict[Hashable, Column]:
        """Read other patients' columns, which have no gaps, as the first ones were read."""
        factors = self.covariates.factors
        ours = {name: replace(self.covariates.reading(column), filled=None) for name, column in self.variables.items()}
        return {name: _like(variables[name], first, name in factors) for name, first in ours.items()}

    def values(self, variables: Variables, rows: int) -> Floats:
        """Return the matrix, (columns, rows), for columns that are `like_ours`."""
        covariates, columns, computed = self.covariates, [np.ones((1, rows))], np.empty((0, rows))
        if self._spec is not None:
            try:
                with np.errstate(all="ignore"):
                    matrix = self._spec.get_model_matrix(
                        frame_for(covariates, variables), context=dict(covariates.scope)
                    )
            except Exception as error:  # A formula is code, and can raise anything.
                raise InputError(
                    f"{covariates.option}={shown(str(covariates))} cannot be evaluated there: {error}"
                ) from error
            computed = np.asarray(matrix, float).T
        for term in covariates.terms:
            if term in covariates.computed and self._spec is not None:
                columns.append(computed[self._spec.term_indices[term]])
            elif (column := covariates.reading(variables[term])).coded:
                columns.append(1.0 * (column.values == np.arange(1, len(column.levels))[:, None]))
            else:
                columns.append(column.numbers()[None])
        if not np.isfinite(values := np.concatenate(columns)).all():
            raise InputError(
                f"{covariates.option}={shown(str(covariates))} is not finite for some of those rows. Check their "
                "values."
            )
        return values
