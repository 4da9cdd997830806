"""`estimate_trial`, for randomized trials."""

from typing import Literal

from numpy.typing import ArrayLike

from ..core.messages import spell_checked
from ..designs.randomized.design import RandomizedTrial
from ..inputs.options.aliases import (
    Censored,
    ColumnName,
    Data,
    Estimand,
    Exclusions,
    Formula,
    Label,
    Missing,
    SurvivalLearner,
    Times,
    Unit,
)
from ..inputs.options.models import Censoring, Imputation
from .effects import Effects
from .fitting import EntryPoint


@spell_checked
def estimate_trial(
    data: Data,
    *,
    time: ColumnName,
    event: ColumnName,
    treatment: ColumnName,
    times: Times | None,
    covariates: Formula | None = None,
    learner: Literal["forest", "lasso", "cox"] | SurvivalLearner = "forest",
    estimator: Literal["residual", "augmented", "model", "crude", "doubly-robust"] = "residual",
    predictions: ArrayLike | None = None,
    estimand: Estimand = "survival",
    cause: Label = None,
    censoring: Formula | Censoring | None = None,
    folds: int | str = 5,
    seed: int | None = 0,
    n_jobs: int | None = None,
    replicates: int = 200,
    cluster: ColumnName | None = None,
    sample_weight: ColumnName | None = None,
    censored: Censored = None,
    missing: Missing | Imputation = "raise",
    origin: ColumnName | None = None,
    unit: Unit | None = None,
    date_format: str | None = None,
    entry: ColumnName | None = None,
    landmark: float | None = None,
    frequency: ColumnName | None = None,
    exclude: Exclusions | None = None,
) -> Effects:
    """Compare the arms of a randomized trial, using covariates to narrow the intervals.

    Parameters
    ----------
    data, time, event, treatment, times
        As for `estimate`.
    covariates : str or list, optional
        What the learner predicts from: the right side of a formula, or column names.
    learner : {"forest", "lasso", "cox"} or object
        The first two need scikit-survival, and take more covariates than rows. An object needs scikit-survival's
        ``fit`` and ``predict_survival_function``; copies of it are fitted, to each arm.
    estimator : {"residual", "augmented", "model", "crude", "doubly-robust"}
        ``"crude"`` uses no prediction. ``"model"`` uses nothing else, is biased if the learner is, and takes its
        standard errors from the bootstrap. ``"doubly-robust"`` uses the learner's whole curves and each arm's own
        censoring, and is the most precise where many are censored. It takes no ``predictions``.
    predictions : array_like of shape (rows, arms, times), optional
        Your own, in place of ``covariates``. Each must be made without that row's outcome.
    estimand : {"survival", "rmst", "cif", "rmtl"}
        With several causes, the last two need ``predictions`` or ``estimator="crude"``.
    cause : label, optional
        As for `estimate`.
    censoring : str, list or Censoring, optional
        A Cox model for censoring. By default, the reverse Kaplan-Meier curve over all arms.
    folds : int or "loo"
        The folds of cross-fitting. ``"loo"``, or as many as there are rows, leaves out one row at a time.
    seed : int or None
        For the folds, the learner and the bootstrap. None draws a fresh one.
    n_jobs : int, optional
        Workers, as in joblib. They do not change the result.
    replicates : int
        The size of the bootstrap of ``estimator="model"``.
    cluster, sample_weight, censored, missing
        As for `estimate`. A cluster stays within one fold. The learner does not see the sampling weights.
    origin, unit, date_format, landmark, frequency, exclude
        As for `estimate`.
    entry
        Refused, with the methods that take it named.

    Returns
    -------
    Effects
        See `Effects.average` for the effect over a range of times, and `Effects.predictions`.
    """
    return TRIAL(data, dict(locals()))


TRIAL = EntryPoint(estimate_trial, (RandomizedTrial,))
