"""`pseudo`, which without covariates needs nothing but numpy and the kernels."""

from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from fastpseudo_kernels.runtime.arrays import Floats
from fastpseudo_kernels.survival.estimands import ESTIMANDS
from fastpseudo_kernels.survival.pseudo import pseudo_observations

from ..core.errors import InputError
from ..core.limits import check_memory
from ..core.log import Log
from ..core.messages import choice, spell_checked
from ..core.progress import with_progress
from ..inputs.options.aliases import Censored, Data, Estimand, Label, Times
from ..inputs.options.times import asked_times, check_follow_up, check_strata, is_single, match_precision
from ..inputs.tables.outcomes import cause_code, check_cause, event_status, follow_up, one_censored_code
from ..inputs.tables.table import Table, complete_rows, joint_codes


@spell_checked
@with_progress("Finding the pseudo-observations")
def pseudo(
    time: ArrayLike,
    event: ArrayLike,
    times: Times,
    *,
    estimand: Estimand = "survival",
    cause: Label = None,
    censored: Censored = None,
    strata: ArrayLike | Data | None = None,
    method: Literal["jackknife", "infinitesimal"] = "jackknife",
    covariates: ArrayLike | Data | None = None,
) -> Floats:
    """Return pseudo-observations ``n theta - (n - 1) theta_without_i`` of the Kaplan-Meier or Aalen-Johansen estimator.

    Parameters
    ----------
    time, event : array_like of shape (rows,)
        Follow-up times and event codes. pandas Series are paired by their index.
    times : float, sequence of float or "max"
        Where to evaluate, in any order.
    estimand : {"survival", "rmst", "cif", "rmtl"}
        Survival, its integral, the cumulative incidence, or its integral.
    cause : label, optional
        The event code of interest for ``"cif"`` and ``"rmtl"``; needed when there are several.
    censored : label or list, optional
        The event codes that mean censored, with ``np.nan`` for a blank; by default 0, False or "no".
    strata : array_like of shape (rows,) or table, optional
        Each stratum has a curve of its own.
    method : {"jackknife", "infinitesimal"}
        Exact deletion, or ``theta + n d(theta)/d(weight_i)``.
    covariates : table or array_like, optional
        Return doubly robust values instead, from Cox models of the outcome and of censoring on these, in each stratum.
        Their mean given the covariates is right if either model is, so use them for a learner when censoring depends on
        the covariates.

    Returns
    -------
    ndarray of shape (rows, times)
        In the caller's order of both.

    Examples
    --------
    >>> pseudo([1, 2, 3, 4], [1, 0, 1, 0], 3).ravel().round(12)
    array([ 0. ,  0.5, -0.5,  1.5])
    """
    choice("method", method, ("jackknife", "infinitesimal"))
    check_cause(choice("estimand", estimand, ESTIMANDS), cause)
    asked, log = asked_times(times), Log()
    roles: dict[Any, Any] = {"time": time, "event": event} | _strata(strata)
    adjusted = {}
    if covariates is not None:
        from . import pseudo_covariates

        if method != "jackknife":
            raise InputError("method would be ignored with covariates, whose values come from models. Leave it out.")
        adjusted = pseudo_covariates.covariate_columns(covariates)
    table = Table(roles | adjusted)
    durations, events, *groups = table.columns(roles).values()
    events, censored = one_censored_code(events, censored, {}, log)
    count = 1 if isinstance(asked, str) else len(asked)
    check_memory(
        len(durations.values) * count,
        f"{len(durations.values):,} rows at {count:,} times",
        "Ask for fewer times at once.",
    )
    blank = "" if events.missing is None else "If a blank event means censored, pass censored=np.nan. "
    complete_rows([durations, events, *groups], False, f"{blank}Remove those rows, or impute the values.")
    observed, (status, causes), codes = follow_up(durations), event_status(events, censored, log), joint_codes(groups)
    wanted = observed.max(keepdims=True) if isinstance(asked, str) else asked
    wanted = match_precision(wanted, observed) if is_single(durations.values) else wanted
    check_follow_up(wanted, observed, status)
    check_strata(observed, status, codes, wanted, log)
    code = cause_code(estimand, cause, causes)
    if covariates is not None:
        values = pseudo_covariates.doubly_robust_values(
            table, list(adjusted), (observed, status), codes, wanted, estimand, code, log
        )
        log.emit()
        return values
    log.emit()
    return pseudo_observations(observed, status, wanted, estimand=estimand, cause=code, strata=codes, method=method)


def _strata(strata: Any) -> dict[str, Any]:
    if hasattr(strata, "columns") or isinstance(strata, dict):
        table = Table(strata)
        return {f"strata {name}": table.raw(name) for name in table.names}
    if isinstance(strata, np.ndarray) and strata.ndim == 2:
        return {f"strata {position}": column for position, column in enumerate(strata.T)}
    return {} if strata is None else {"strata": strata}
