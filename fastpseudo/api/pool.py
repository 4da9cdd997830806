"""Rubin's rules over fits to multiply imputed data."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from ..core.errors import InputError
from ..core.log import Log
from ..core.messages import label_text, shown
from ..diagnostics.checks import worst_of
from ..estimators.base import AnalysisSet
from ..inference.pooled import Pooled
from ..inputs.formulas.covariates import Covariates
from ..inputs.options.plan import Plan
from ..inputs.tables.cohort import Cohort
from ..reporting import wording
from ..results.record import Record, pooled
from .effects import Effects, record_of
from .regression import Regression, RegressionRecord, regression_record_of

_MOST_AGREE = 0.75
Fit = TypeVar("Fit", Effects, Regression)


def _terms(model: Covariates | None) -> str | None:
    return None if model is None else " + ".join(sorted(map(str, model.terms))) or "1"


def _tilt(plan: Plan, arms: int) -> list[float]:
    """The user's functions are told apart by what they do."""
    scores = np.random.default_rng(0).dirichlet(np.ones(arms), 5).T
    return [] if plan.weights.piecewise else plan.weights.tilt(scores, 0)[0].round(9).tolist()


def _question(sample: AnalysisSet) -> dict[str, Any]:
    """What must agree for estimates to be pooled."""
    cohort, plan = sample.cohort, sample.plan
    return {
        "arms": cohort.arms,
        "times": [float(f"{time:.12g}") for time in sample.grid.asked],
        "estimand": plan.estimand,
        "cause": None if cohort.cause is None else cohort.causes[cohort.cause - 1],
        "history": cohort.history and (cohort.history.wanted.tolist(), cohort.history.terminal.tolist()),
        "emulation": plan.emulation,
        "method": plan.method.name,
        "weights": plan.weights.name,
        "focal": plan.focal,
        "trim": plan.trim,
        "link": plan.link,
        "tilt": _tilt(plan, len(cohort.arms)),
        "columns": (plan.time, plan.event, plan.treatment),
        "propensity model": "known scores" if plan.known_scores else _terms(plan.propensity),
        "propensity link": plan.propensity_link,
        "outcome model": _terms(plan.outcome),
        "censoring model": _terms(plan.censoring),
        "calibration": _terms(plan.calibrate),
        "learners": {option: wording.learner_name(learning.learner) for option, learning in plan.learners.items()},
        "clock": (plan.origin, plan.unit, plan.entry),
        "landmark": plan.landmark,
        "grace period": plan.grace and (plan.grace.started, plan.grace.length, _terms(plan.grace.timing)),
        "by_arm": plan.by_arm,
        "censored": sorted(
            map(label_text, np.ravel(np.array(plan.censored if plan.censored is not None else 0, object)))
        ),
        "strata": sorted(map(str, plan.strata)),
        "cluster": plan.cluster,
        "sample_weight": plan.sample_weight,
        "learner": None if plan.trial is None else wording.learner_name(plan.trial.learner),
    }


def _check_alike(questions: list[dict[str, Any]]) -> None:
    for number, question in enumerate(questions[1:], 2):
        for name, value in question.items():
            if value != questions[0][name]:
                raise InputError(
                    f"Fits 1 and {number} differ in their {name}: {shown(questions[0][name])} and {shown(value)}. "
                    "Run the same analysis, with times= given, on every imputed data set."
                )


def _check_same_patients(cohorts: list[Cohort]) -> None:
    """An imputed value may exclude a few patients or change a few times, so most of them agreeing is enough."""

    def times(cohort: Cohort) -> dict[Any, float]:
        index = cohort.origin.index if cohort.origin.repeats is cohort.origin.ids is None else None
        labels = index.take(cohort.source) if index is not None and index.is_unique else cohort.source
        return dict(zip(labels.tolist(), cohort.time.tolist(), strict=True))

    first = cohorts[0]
    for number, other in enumerate(cohorts[1:], 2):
        if np.array_equal(np.sort(first.time), np.sort(other.time)):
            continue
        if len(times(first).items() & times(other).items()) < _MOST_AGREE * max(len(first), len(other)):
            raise InputError(
                f"Fits 1 and {number} are of different patients: their follow-up times do not match. pool is for "
                "imputations of one table. To compare cohorts, put them in one table and use fp.subgroups."
            )


def _pooled_comparison(parts: list[Record]) -> Record:
    _check_alike([_question(part.analysis.sample) | {"distinct times": len(part.grid.times)} for part in parts])
    _check_same_patients([part.analysis.admitted for part in parts])
    return pooled(parts)


def pooled_regression(parts: list[RegressionRecord]) -> RegressionRecord:
    _check_alike(
        [
            _question(part.sample)
            | {"times": [float(f"{time:.12g}") for time in part.sample.times], "terms": part.terms}
            for part in parts
        ]
    )
    _check_same_patients([part.sample.cohort for part in parts])
    return replace(
        parts[0],
        inference=Pooled([part.inference for part in parts]),
        by_row=None,
        log=Log().joined(*(part.log for part in parts)),
        findings=worst_of([part.findings for part in parts]),
        imputations=len(parts),
    )


def pool(fits: Iterable[Fit]) -> Fit:
    """Combine fits to multiply imputed data sets by Rubin's rules.

    The estimate is the mean of the fits' estimates. Its covariance is their mean covariance plus ``1 + 1/m`` times
    the covariance between them, and intervals and tests use Rubin's degrees of freedom. With ``small_sample``, whose
    complete-data degrees of freedom are finite, they are Barnard and Rubin's.

    Parameters
    ----------
    fits : iterable of Effects, or of Regression
        Two or more fits of the same analysis of the same patients, with the same arms and times.

    Returns
    -------
    Effects or Regression
        Members that describe the patients, such as ``weights`` and ``balance``, give the mean over the fits.
    """
    parts: list[Any] = list(fits) if isinstance(fits, Iterable) else []
    if len(parts) < 2 or {type(part) for part in parts} not in ({Effects}, {Regression}):
        raise InputError("pool needs a list of two or more fits of one kind, one for each imputed data set.")
    if isinstance(parts[0], Effects):
        return Effects(_pooled_comparison([record_of(part) for part in parts]))  # type: ignore[return-value]
    return Regression(pooled_regression([regression_record_of(part) for part in parts]))  # type: ignore[return-value]
