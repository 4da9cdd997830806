"""Analyses of one table that have the same patients and the same propensity model fit it once.

Their rows come in different orders, since each is sorted by its own follow-up. So the first fit is reordered.
"""

import contextvars
from collections.abc import Hashable, Iterator
from contextlib import contextmanager

import numpy as np

from fastpseudo_kernels.regression.blocks import Blocks
from fastpseudo_kernels.runtime.arrays import Ints

from ..core.log import Log
from ..inputs.options.plan import Plan
from ..inputs.tables.cohort import Cohort
from .propensity import PropensityModel

_fitted: contextvars.ContextVar[dict[Hashable, tuple[PropensityModel, Ints, Log]] | None] = contextvars.ContextVar(
    "fastpseudo_shared", default=None
)


@contextmanager
def sharing_models() -> Iterator[None]:
    """Inside, every cohort must come from one table, and none may be a bootstrap sample."""
    token = _fitted.set({})
    try:
        yield
    finally:
        _fitted.reset(token)


def propensity_model(cohort: Cohort, plan: Plan, log: Log) -> PropensityModel:
    fitted = _fitted.get()
    if fitted is None or cohort.portions is not None or plan.imputation or plan.trial or plan.frequency is not None:
        return PropensityModel(cohort, plan, log)
    position = np.full(cohort.origin.rows, -1)
    position[cohort.source] = np.arange(len(cohort))
    key = (
        plan.histories,
        plan.propensity,
        plan.propensity_link,
        plan.treatment,
        plan.sample_weight,
        plan.weights.bounded,
    )
    if (found := fitted.get(whose := (*key, plan.method.standardizes, (position < 0).tobytes()))) is None:
        found = PropensityModel(cohort, plan, own := Log()), position, own
        if not isinstance(found[0].basis, Blocks):
            fitted[whose] = found
    log.add(found[2])
    return found[0] if found[1] is position else found[0].reordered(found[1].take(cohort.source))
