"""Analyses of one table that have the same patients and the same propensity model fit it once.

Their rows come in different orders, since each is sorted by its own follow-up. So the first fit is reordered.
"""

import contextvars
from collections.abc import Hashable, Iterator
from contextlib import contextmanager

import numpy as np

from fastpseudo_kernels.runtime.arrays import Ints

from ..core.log import Log
from ..inputs.options.plan import Plan
from ..inputs.tables.cohort import Cohort
from .code_model import CodeModel
from .propensity import PropensityModel

_fitted: contextvars.ContextVar[dict[Hashable, tuple[PropensityModel, Ints, Log]] | None] = contextvars.ContextVar(
    "fastpseudo_shared", default=None
)


@contextmanager
def sharing_models() -> Iterator[None]:
    """Share propensity models between analyses.

    Inside, every cohort must come from one table, and none may be a bootstrap sample.
    """
    token = _fitted.set({} if (outer := _fitted.get()) is None else outer)
    try:
        yield
    finally:
        _fitted.reset(token)


def propensity_model(cohort: Cohort, plan: Plan, log: Log) -> PropensityModel:
    """Fit the model, or inside `sharing_models` take it from an earlier analysis."""
    fitted, fit = _fitted.get(), CodeModel if plan.codes else PropensityModel
    same_rows = cohort.portions is None and plan.frequency is None and plan.imputation is None
    if fitted is None or not same_rows or not plan.method.closed_form:
        return fit(cohort, plan, log)
    position = np.full(cohort.origin.rows, -1)
    position[cohort.source] = np.arange(len(cohort))
    options = tuple(chosen.value for chosen in plan.options if chosen.option.changes_scores)
    key = (options, plan.weights.bounded, plan.method.standardizes, (position < 0).tobytes())
    if key not in fitted:
        fitted[key] = fit(cohort, plan, model_log := Log()), position, model_log
    model, first_position, model_log = fitted[key]
    log.add(model_log)
    return model if first_position is position else model.reordered(first_position.take(cohort.source))
