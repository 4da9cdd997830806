"""`estimate_trial`, for randomized trials."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

from numpy.typing import ArrayLike

from ..estimators.analysis import analyse
from ..inputs.intake import admit
from ..inputs.messages import Log, spell_checked, whole_number
from ..inputs.options import Censoring, Formula
from ..inputs.plan import trial_plan
from ..inputs.table import Table
from ..models.crossfit import deal_folds
from ..results.bootstrap import bootstrap
from ..results.derivatives import derivatives_of
from ..results.diagnostics import closed_form
from ..results.effects import Effects


@spell_checked
def estimate_trial(
    data: Any,
    *,
    time: Hashable,
    event: Hashable,
    treatment: Hashable,
    times: ArrayLike | str | None,
    covariates: Formula | None = None,
    learner: Any = "forest",
    estimator: str = "residual",
    predictions: ArrayLike | None = None,
    estimand: str = "survival",
    cause: Any = None,
    censoring: Formula | Censoring | None = None,
    folds: int | str = 5,
    seed: int | None = 0,
    n_jobs: int | None = None,
    replicates: int = 200,
    cluster: Hashable | None = None,
    sample_weight: Hashable | None = None,
    censored: Any = None,
    missing: str = "raise",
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

    Returns
    -------
    Effects
        See `Effects.average` for the effect over a range of times, and `Effects.predictions`.
    """
    table, log = Table(data), Log()
    whole_number("replicates", replicates, 2)
    plan = trial_plan(
        table.names, time=time, event=event, treatment=treatment, times=times, covariates=covariates, learner=learner,
        estimator=estimator, predicted=predictions is not None, estimand=estimand, cause=cause, censoring=censoring,
        folds=folds, seed=seed, n_jobs=n_jobs, cluster=cluster, sample_weight=sample_weight, censored=censored,
        missing=missing,
    )  # fmt: skip
    assert plan.trial is not None
    cohort = admit(table, plan, log, predictions=predictions)
    # The folds are dealt once, so that the copies of a row in a bootstrap sample share one.
    analysis = analyse(
        cohort if plan.trial.learner is None else replace(cohort, fold=deal_folds(cohort, plan.trial)), plan, log
    )
    if estimator == "model":
        estimates, extra = derivatives_of(analysis).estimates(), Log()
        effects = Effects(
            analysis, bootstrap(analysis, estimates, replicates, plan.trial.seed, n_jobs, extra), log.joined(extra)
        )
    else:
        effects = Effects(analysis, *closed_form(analysis))
    effects._log.emit()
    return effects
