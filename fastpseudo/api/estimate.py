"""`estimate`, for observational data."""

from collections.abc import Sequence

from numpy.typing import ArrayLike

from ..core.messages import spell_checked
from ..designs.baseline.design import Baseline
from ..designs.grace.design import GracePeriod
from ..inputs.options.aliases import (
    Censored,
    ColumnName,
    Data,
    Estimand,
    Exclusions,
    Formula,
    Label,
    MethodName,
    Missing,
    Times,
    Trim,
    Unit,
    Weights,
)
from ..inputs.options.models import Censoring, Imputation, Outcome, Propensity
from .effects import Effects
from .fitting import EntryPoint


@spell_checked
def estimate(
    data: Data,
    *,
    time: ColumnName,
    event: ColumnName,
    treatment: ColumnName,
    times: Times | None = None,
    estimand: Estimand = "survival",
    cause: Label = None,
    propensity: Formula | Propensity | ArrayLike | None = None,
    weights: Weights = "overlap",
    focal: Label = None,
    trim: Trim | None = None,
    method: MethodName = "pseudo",
    censoring: Formula | Censoring | None = None,
    strata: ColumnName | Sequence[ColumnName] | None = None,
    outcome: Formula | Outcome | None = None,
    cluster: ColumnName | None = None,
    sample_weight: ColumnName | None = None,
    censored: Censored = None,
    missing: Missing | Imputation = "raise",
    calibrate: Formula | bool | None = None,
    origin: ColumnName | None = None,
    unit: Unit | None = None,
    date_format: str | None = None,
    entry: ColumnName | None = None,
    landmark: float | None = None,
    frequency: ColumnName | None = None,
    exclude: Exclusions | None = None,
    started: ColumnName | None = None,
    grace: float | None = None,
    timing: Formula | None = None,
    codes: ColumnName | Sequence[ColumnName] | None = None,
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
        ``"ATO"``, ``"ATE"``, ``"ATT"`` and ``"ATM"`` stand for the first four. With two arms, ``"ATC"`` is the one
        that is not ``focal``.
    focal : label, optional
        The target arm of ``weights="treated"``.
    trim : pair, optional
        ``("symmetric", alpha)``, ``("asymmetric", q)`` or ``("truncate", q)``. The last two need two arms.
    method : str
        ``"pseudo"``, ``"nelson-aalen"``, ``"kaplan-meier"``, ``"pseudo-standardized"``, ``"cox-standardized"``,
        ``"weighted-cox"``, ``"spline-hazard"`` or ``"doubly-robust"``. The last takes the propensity model's covariates
        for its ``outcome`` and ``censoring`` unless those are given, and takes learners.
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
    censored : label or list, optional
        The event codes that mean censored, with ``np.nan`` for a blank; by default 0, False or "no".
    missing : {"raise", "drop", "indicator", "impute"} or Imputation
        What to do with rows that lack a value in a column that is used. With ``"indicator"``, a factor's gaps become a
        level, and a number's become its median plus an indicator column. ``"impute"`` fills the gaps in covariates 20
        times, and pools the fits.
    calibrate : str, list or True, optional
        Covariates whose means the weights must balance exactly; True for those of the propensity model. Without one,
        and with ``weights="ipw"`` or ``"treated"``, this is entropy balancing.
    origin : column name, optional
        Dates from which ``time`` and ``entry``, then dates too, are counted.
    unit : {"days", "weeks", "months", "years"}, optional
        Of the times. Dates and durations are converted to it, by default to days; for numbers it is only a label.
    date_format : str, optional
        Such as ``"%d/%m/%Y"``, for dates stored as text whose order cannot be told.
    entry : column name, optional
        When each row came under observation. For the hazard, Cox and spline methods, without a censoring model.
    landmark : float, optional
        Compare only the rows that are still followed after this time. Restricted means are counted from it.
    frequency : column name, optional
        How many patients each row stands for. The result is that of the rows repeated.
    exclude : dict, optional
        Reasons, each with a boolean column or its name. They are applied in order, before all else, and `Effects.flow`
        names them.
    started : column name, optional
        When each patient's treatment began; blank for never. With ``origin``, dates.
    grace : float, optional
        With ``started``: compare, from time 0, starting each treatment within this time and starting nothing within it.
        Patients whose follow-up ends while they wait are shared among the arms, so there is no immortal time.
    timing : str or list, optional
        Covariates of the Cox models for when treatment starts; by default those of the propensity model.
    codes : column name or list, optional
        Each patient's codes, as a list or as text with spaces, commas, semicolons or bars between them. Every code
        joins the propensity model as an indicator with a weak ridge penalty, and the number of codes joins it without
        one.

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
    return ESTIMATE(data, dict(locals()))


ESTIMATE = EntryPoint(estimate, (GracePeriod, Baseline))
