"""A plan carried out on a cohort: trimming, then every model in turn. A bootstrap replicate takes the same path."""

from dataclasses import dataclass

import numpy as np

from fastpseudo_kernels.arrays import Floats

from ..inputs.cohort import Cohort
from ..inputs.intake import check_arms, lay_grid
from ..inputs.log import Log
from ..inputs.plan import Plan
from ..inputs.times import Grid
from ..models.balancing import Balancing
from ..models.censoring import CensoringModel
from ..models.learned import learned_scores
from ..models.propensity import PropensityModel
from ..models.trimming import kept_rows
from .base import AnalysisSet, Estimator, need_one_curve


@dataclass(frozen=True)
class Analysis:
    """``whole`` is the cohort before trimming; ``sample`` holds the one after."""

    whole: Cohort
    sample: AnalysisSet
    balancing: Balancing
    estimator: Estimator


def _scores(cohort: Cohort, plan: Plan, log: Log) -> tuple[PropensityModel | None, Floats]:
    if cohort.scores is not None:
        return None, cohort.scores
    if "propensity" in plan.learners:
        return None, learned_scores(cohort, plan)
    model = PropensityModel(cohort, plan, log)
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
    sample = prepare(cohort, plan, grid, log)
    if not plan.method.competing_risks:
        need_one_curve(sample, f"method={plan.method.name!r}")
    return Analysis(whole, sample, balancing, plan.method.build(sample, balancing))
