"""`estimate`, for observational data."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any

from numpy.typing import ArrayLike

from fastpseudo_kernels.arrays import Floats

from ..estimators.analysis import analyse
from ..inputs.intake import admit
from ..inputs.messages import Log, spell_checked
from ..inputs.options import Censoring, Formula, Outcome, Propensity
from ..inputs.plan import are_scores, weighting_plan
from ..inputs.table import Table
from ..results.diagnostics import closed_form
from ..results.effects import Effects


@spell_checked
def estimate(
    data: Any,
    *,
    time: Hashable,
    event: Hashable,
    treatment: Hashable,
    times: ArrayLike | str | None = None,
    estimand: str = "survival",
    cause: Any = None,
    propensity: Formula | Propensity | ArrayLike | None = None,
    weights: str | Callable[[Floats], ArrayLike] = "overlap",
    focal: Any = None,
    trim: Sequence[str | float] | None = None,
    method: str = "pseudo",
    censoring: Formula | Censoring | None = None,
    strata: Hashable | Sequence[Hashable] | None = None,
    outcome: Formula | Outcome | None = None,
    cluster: Hashable | None = None,
    sample_weight: Hashable | None = None,
    censored: Any = None,
    missing: str = "raise",
) -> Effects:
    """Estimate each arm's survival outcome in one target population, with errors that carry every fitted model.

    Parameters
    ----------
    data : DataFrame, polars or Arrow table, or dict of arrays
        One row for each patient. It is never changed.
    time, event, treatment : column name
        The follow-up time, the event code and the arm.
    times : float, sequence of float or "max", optional
        By default, 100 equally spaced times within every arm's follow-up. ``"max"`` is the last follow-up time.
    estimand : {"survival", "rmst", "cif", "rmtl", "cumhaz"}
        Survival, its integral, the cumulative incidence, its integral, or the cause-specific cumulative hazard. The
        last needs a hazard method.
    cause : label, optional
        The event code of interest for the last three; needed when there are several.
    propensity : str, list, Propensity or array_like, optional
        The right side of a formula (which is code, and is evaluated), column names, or known scores of shape
        (rows, arms). With two arms, the later arm's scores will do. By default nothing is adjusted for.
    weights : {"overlap", "ipw", "treated", "matching", "entropy"} or callable
        The target population. A function takes the scores, (rows, arms), and gives each row's tilt from its own scores.
    focal : label, optional
        The target arm of ``weights="treated"``.
    trim : pair, optional
        ``("symmetric", alpha)``, ``("asymmetric", q)`` or ``("truncate", q)``. The last two need two arms.
    method : str
        ``"pseudo"``, ``"nelson-aalen"``, ``"kaplan-meier"``, ``"pseudo-standardized"``, ``"cox-standardized"``,
        ``"weighted-cox"`` or ``"spline-hazard"``.
    censoring : str, list or Censoring, optional
        Covariates of a Cox model for censoring in each arm; ``"1"`` for none.
    strata : column name or list, optional
        Compute the pseudo-observations within these.
    outcome : str, list or Outcome, optional
        Covariates of the outcome model: augmentation for ``"pseudo"``, and required by the standardized methods.
    cluster : column name, optional
        Rows with the same value may be correlated.
    sample_weight : column name, optional
        Sampling weights. Their scale does not matter.
    censored : label, optional
        The event code that means censored; by default 0, False or "no".
    missing : {"raise", "drop"}
        What to do with rows that lack a value in a column that is used.

    Returns
    -------
    Effects

    Raises
    ------
    InputError
        For bad data, and for an option that the method would ignore.
    FitError
        If a model cannot be fitted.

    Warns
    -----
    DiagnosticWarning
        If there is a reason to doubt the result.
    """
    table, log = Table(data), Log()
    plan = weighting_plan(
        table.names, time=time, event=event, treatment=treatment, times=times, estimand=estimand, cause=cause,
        propensity=propensity, weights=weights, focal=focal, trim=trim, method=method, censoring=censoring,
        strata=strata, outcome=outcome, cluster=cluster, sample_weight=sample_weight, censored=censored,
        missing=missing,
    )  # fmt: skip
    analysis = analyse(
        admit(table, plan, log, scores=propensity if are_scores(propensity, table.names) else None), plan, log
    )
    effects = Effects(analysis, *closed_form(analysis))
    effects._log.emit()
    return effects
