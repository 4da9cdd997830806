"""A plan carried out on a cohort: trimming, then every model in turn. A bootstrap replicate takes the same path."""

from dataclasses import dataclass, replace

import numpy as np

from fastpseudo_kernels.runtime.arrays import Floats

from ..core.errors import InputError
from ..core.log import Log
from ..inputs.options.plan import Plan
from ..inputs.options.times import Grid
from ..inputs.tables.cohort import Cohort
from ..inputs.tables.grid import check_arms, lay_grid
from ..inputs.tables.outcomes import cause_code
from ..models.balancing import Balancing
from ..models.censoring import CensoringModel
from ..models.cross_fitted import learned_scores
from ..models.propensity import PropensityModel
from ..models.shared import propensity_model
from ..models.trimming import kept_rows
from .base import AnalysisSet, Estimator, need_one_curve


@dataclass(frozen=True)
class Analysis:
    """``admitted`` has a row for each patient, and is what a bootstrap resamples. ``whole`` has the estimator's rows
    before trimming, and ``sample`` those after. Often all three are one cohort.
    """

    admitted: Cohort
    whole: Cohort
    sample: AnalysisSet
    balancing: Balancing
    estimator: Estimator


def _scores(cohort: Cohort, plan: Plan, log: Log) -> tuple[PropensityModel | None, Floats]:
    if cohort.each_row.scores is not None:
        return None, cohort.each_row.scores
    if "propensity" in plan.learners:
        return None, learned_scores(cohort, plan)
    model = propensity_model(cohort, plan, log)
    return model, model.scores


def prepare(cohort: Cohort, plan: Plan, grid: Grid, log: Log) -> AnalysisSet:
    """Check the times against the arms, and fit the censoring model."""
    check_arms(cohort, plan, grid.times, log)
    wanted = plan.censoring is not None or plan.trial is not None
    return AnalysisSet(cohort, plan, grid, CensoringModel(cohort, plan, log) if wanted else None, log)


def analyse(whole: Cohort, plan: Plan, log: Log, grid: Grid | None = None) -> Analysis:
    """``grid`` is given for a replicate, which must use the times of the original."""
    cohort = whole
    if plan.trim is not None and plan.trim[0] != "truncate":
        cohort = whole.take(np.flatnonzero(kept_rows(whole, _scores(whole, plan, Log())[1], *plan.trim)))
    grid = grid or lay_grid(cohort, plan)
    balancing = Balancing(cohort, plan, *_scores(cohort, plan, log), log)
    return _estimated(whole, whole, prepare(cohort, plan, grid, log), balancing)


def asking(analysis: Analysis, plan: Plan, grid: Grid | None = None) -> Analysis:
    """The same rows, weights and models, for the times and the estimand of another ``plan``.

    A ``grid`` that is given is taken as it is, even past an arm's follow-up.
    """
    old, log = analysis.sample, analysis.sample.log.joined()
    cause = cause_code(plan.estimand, plan.cause, old.cohort.causes)
    cohort, whole = replace(old.cohort, cause=cause), replace(analysis.whole, cause=cause)
    if grid is None:
        grid = lay_grid(cohort, plan)
        check_arms(cohort, plan, grid.times, log)
    if cohort.each_row.predictions is not None and "predictions" in plan.method.options:
        if (plan.estimand, cause) != (old.plan.estimand, old.cohort.cause) or not np.isin(grid.times, old.times).all():
            raise InputError(
                "Given predictions belong to the fit's own times and estimand. Pass covariates= and a learner instead."
            )
        asked = old.grid.first_asked[np.searchsorted(old.times, grid.times)][grid.position]
        cohort = whole = cohort.with_patients(predictions=cohort.each_row.predictions[:, asked])
    censoring = None if old.censoring is None or plan.censoring is plan.trial is None else old.censoring.unused()
    admitted = whole if analysis.admitted is analysis.whole else replace(analysis.admitted, cause=cause)
    return _estimated(admitted, whole, AnalysisSet(cohort, plan, grid, censoring, log, old.fitted), analysis.balancing)


def _estimated(admitted: Cohort, whole: Cohort, sample: AnalysisSet, balancing: Balancing) -> Analysis:
    method = sample.plan.method
    if not method.competing_risks:
        need_one_curve(sample, f"method={method.name!r}")
    return Analysis(admitted, whole, sample, balancing, method.build(sample, balancing))
