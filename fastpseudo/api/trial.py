"""`estimate_trial`, for randomized trials."""

from numpy.typing import ArrayLike

from ..core.log import Log
from ..core.messages import choice, spell_checked
from ..estimators.analysis import analyse
from ..estimators.registry import methods
from ..estimators.trial import TRIAL_ESTIMATORS
from ..inputs.options.aliases import (
    Censored,
    ColumnName,
    Data,
    Estimand,
    Exclusions,
    Formula,
    Label,
    Missing,
    Times,
    TrialEstimator,
    TrialLearner,
    Unit,
)
from ..inputs.options.keywords import Keywords, Names, check_method, trial_plan
from ..inputs.options.models import Censoring, Imputation
from ..inputs.options.plan import Plan
from ..inputs.tables.cohort import Cohort
from ..inputs.tables.intake import admit
from ..inputs.tables.table import Table
from ..models.crossfit import deal_folds
from ..models.weightings import OVERLAP
from ..results.record import Record, by_bootstrap, in_closed_form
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
    learner: TrialLearner = "forest",
    estimator: TrialEstimator = "residual",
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
    estimator : {"residual", "augmented", "model", "crude"}
        ``"crude"`` uses no prediction. ``"model"`` uses nothing else, is biased if the learner is, and takes its
        standard errors from the bootstrap.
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


def plan_for(names: Names, keywords: Keywords) -> Plan:
    """Check the keywords of `estimate_trial`, all of them given, against a table's column names."""
    method = TRIAL_ESTIMATORS[choice("estimator", keywords["estimator"], TRIAL_ESTIMATORS)]
    check_method(method, keywords, methods())
    return trial_plan(names, keywords, method, OVERLAP)


def _admit(table: Table, plan: Plan, keywords: Keywords, log: Log) -> Cohort:
    return admit(table, plan, log, {"predictions": keywords["predictions"]})


def _fit(cohort: Cohort, plan: Plan, log: Log) -> Record:
    assert plan.trial is not None
    if plan.trial.learner is not None:  # Dealt once, so that the copies of a row in a bootstrap sample share a fold.
        cohort = cohort.with_patients(fold=deal_folds(cohort, plan.trial))
    elif not plan.method.closed_form:
        log.warn(
            f"With given predictions, the standard errors of estimator={plan.method.name!r} leave out the learner's "
            "variance, and are far too small. Pass covariates= and a learner, which the bootstrap refits, or use "
            "estimator='residual'."
        )
    analysis = analyse(cohort, plan, log)
    if plan.method.closed_form:
        return in_closed_form(analysis)
    return by_bootstrap(analysis, plan.trial.replicates, plan.trial.seed, plan.trial.n_jobs)


TRIAL = EntryPoint(estimate_trial, plan_for, _admit, _fit)
