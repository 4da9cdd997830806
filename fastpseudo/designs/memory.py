"""How much memory a fit will take, which is judged before any model is fitted.

The counts are of eight-byte numbers, from measured peaks. They lean low, so that work which would fit is not refused.
"""

from collections.abc import Iterable

from ..inputs.options.plan import Plan
from ..inputs.tables.admitted import Admitted
from ..inputs.tables.columns import Column

_MOST_INDICATORS = 40
"""A model with more keeps them as codes."""


def measurements(columns: Iterable[Column]) -> int:
    """Count the covariates that are neither factors nor flags, which every model writes out."""
    return sum(not (column.coded or column.binary) for column in columns)


def indicators(columns: Iterable[Column]) -> int:
    """Count the columns that the factors and flags make, where a model writes those out too."""
    return min(sum(len(column.levels[1:]) if column.coded else column.binary for column in columns), _MOST_INDICATORS)


def numbers_of_a_fit(patients: Admitted, plan: Plan) -> int:
    """Estimate the peak of an analysis with one row for each patient."""
    variables, codes = patients.variables, patients.patients.codes
    each = 30 + 2 * measurements(variables.values())
    for model in (plan.censoring, plan.outcome):
        if model is not None:
            columns = [variables[name] for name in model.variables if name in variables]
            each += 10 + 2 * (measurements(columns) + indicators(columns))
    return len(patients) * each + (0 if codes is None else int(codes.table.counts.take(codes.rows).sum()) // 2)
