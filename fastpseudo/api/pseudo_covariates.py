"""The values of `pseudo` with ``covariates``: each row's prediction plus its residual, by the doubly robust method."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np

from fastpseudo_kernels.runtime.arrays import Floats, Ints

from ..core.errors import InputError
from ..core.log import Log
from ..designs.baseline.design import Baseline
from ..estimators.analysis import prepare
from ..estimators.doubly_robust import DoublyRobust
from ..estimators.registry import methods
from ..inputs.formulas.covariates import Covariates
from ..inputs.options.keywords import Call, base_plan
from ..inputs.options.times import Grid
from ..inputs.tables.intake import Intake
from ..inputs.tables.table import Table, complete_rows
from ..models.balancing import Balancing
from ..models.weightings import weighting_for

_TIMES_AT_ONCE = 32
_ROLES = {"time": "fastpseudo time", "event": "fastpseudo event"}


def covariate_columns(covariates: Any) -> dict[Hashable, Any]:
    """Return the columns of a table, of a matrix, or of one array."""
    if isinstance(covariates, str):
        raise InputError(
            "covariates must be a table or an array here, not a name or a formula. Pass data[['age', 'sex']]."
        )
    if hasattr(covariates, "columns") or isinstance(covariates, dict):
        table = Table(covariates)
        return {f"covariate {name}": table.raw(name) for name in table.names}
    if np.ndim(covariates) == 2:
        return {f"covariate {position}": column for position, column in enumerate(np.asarray(covariates).T)}
    return {"covariate": covariates}


def doubly_robust_values(
    table: Table,
    names: list[Hashable],
    follow_up: tuple[Floats, Ints],
    strata: Ints | None,
    times: Floats,
    estimand: str,
    cause: int | None,
    log: Log,
) -> Floats:
    """Return the values, (rows, times). ``names`` are the covariates in the table, and the follow-up is checked."""
    complete_rows(table.columns(names).values(), False, "Remove those rows, or impute the values.")
    table = table.adding(dict(zip(_ROLES.values(), follow_up, strict=True)))
    call = Call("pseudo", _ROLES | {"estimand": estimand, "cause": cause, "missing": "raise"}, table.names)
    plan = base_plan(call, Baseline(), methods()["doubly-robust"], weighting_for("ipw", None))
    outcome, censoring = (Covariates(model, tuple(names), (), tuple(names)) for model in ("outcome", "censoring"))
    plan, grid = replace(plan, outcome=outcome, censoring=censoring), Grid.of(times)
    whole, values = Intake(table, plan, log).cohort().about(plan), np.empty((len(grid.times), len(follow_up[0])))
    for stratum in [None] if strata is None else range(strata.max() + 1):
        cohort = whole if strata is None else whole.subgroup(strata == stratum)
        balancing = Balancing(cohort, plan, None, np.ones((1, len(cohort))), log)
        estimator = DoublyRobust(prepare(cohort, plan, grid, log), balancing)
        for block in (slice(start, start + _TIMES_AT_ONCE) for start in range(0, len(values), _TIMES_AT_ONCE)):
            found = estimator.summands(block, False)(0, estimator.target, estimator.target, None)[0]
            assert found.predictions is not None
            values[block, cohort.source] = found.predictions + found.residuals
    return np.ascontiguousarray(values[grid.position].T)
