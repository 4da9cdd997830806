"""`regress`, for regression of pseudo-observations."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from ..estimators.analysis import prepare
from ..estimators.regression import regression
from ..inputs.intake import admit, lay_grid
from ..inputs.messages import Log, spell_checked
from ..inputs.options import Censoring, Formula, Outcome
from ..inputs.plan import base_plan
from ..inputs.table import Table
from ..results.diagnostics import warn_of_few_clusters
from ..results.inference import sandwich
from ..results.regression import Regression


@spell_checked
def regress(
    data: Any,
    *,
    time: Hashable,
    event: Hashable,
    covariates: Formula,
    estimand: str = "survival",
    times: ArrayLike | str,
    link: str = "identity",
    cause: Any = None,
    censoring: Formula | Censoring | None = None,
    strata: Hashable | Sequence[Hashable] | None = None,
    cluster: Hashable | None = None,
    sample_weight: Hashable | None = None,
    censored: Any = None,
    missing: str = "raise",
) -> Regression:
    """Regress pseudo-observations on covariates: ``link(E[value at t]) = intercept_t + slopes @ x``.

    The fit is by least squares. Its variance includes the second-order term that comes from the pseudo-observations
    being estimated, or the term of the censoring model.

    Parameters
    ----------
    data, time, event
        As for `estimate`.
    covariates : str or list
        The right side of a formula, or column names.
    estimand : {"survival", "rmst", "cif", "rmtl"}
    times : float, sequence of float or "max"
        Each distinct time has an intercept, and all share the slopes.
    link : {"identity", "log", "logit", "cloglog"}
        The last two are for probabilities. For survival, cloglog applies to ``1 - S``, so that the slopes are log
        hazard ratios.
    censoring : str, list or Censoring, optional
        Covariates of one Cox model for censoring, whose weights then replace the pseudo-observations.
    cause, strata, cluster, sample_weight, censored, missing
        As for `estimate`.

    Returns
    -------
    Regression
    """
    if times is None:
        raise InputError("regress needs times=, a number or a list of a few.")
    table, log = Table(data), Log()
    plan = base_plan(
        table.names, method="regression", time=time, event=event, treatment=None, times=times, estimand=estimand,
        cause=cause, censoring=censoring, outcome=Outcome(covariates, link), strata=strata, cluster=cluster,
        sample_weight=sample_weight, censored=censored, missing=missing,
    )  # fmt: skip
    cohort = admit(table, plan, log)
    grid = lay_grid(cohort, plan)
    setting = prepare(cohort, plan, grid, log)
    coefficients = regression(setting, grid.asked[np.unique(grid.place, return_index=True)[1]])
    inference, by_row = sandwich(coefficients, cohort)
    warn_of_few_clusters(cohort, log)
    log.emit()
    return Regression(setting, coefficients.labels["term"], inference, by_row, log)
