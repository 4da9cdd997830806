"""A plan carried out on a cohort: trimming, then every model in turn. A bootstrap replicate takes the same path."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fastpseudo_kernels.arrays import Floats

from ..inputs.cohort import Cohort
from ..inputs.intake import check_arms, lay_grid
from ..inputs.messages import Log
from ..inputs.plan import Plan
from ..inputs.times import Grid
from ..models.balancing import Balancing
from ..models.censoring import CensoringModel
from ..models.propensity import PropensityModel
from ..models.trimming import kept_rows
from .augmented import Augmented
from .base import Estimator, Setting
from .cox_standardized import CoxStandardized
from .hazards import WeightedHazards
from .pseudo import WeightedMean
from .pseudo_standardized import PseudoStandardized
from .spline_hazard import SplineHazard
from .trial import TrialMeans
from .weighted_cox import WeightedCox

ESTIMATORS: dict[str, Callable[[Setting, Balancing], Estimator]] = {
    "pseudo": lambda setting, balancing: (Augmented if setting.plan.outcome else WeightedMean)(setting, balancing),
    "nelson-aalen": WeightedHazards,
    "kaplan-meier": WeightedHazards,
    "pseudo-standardized": PseudoStandardized,
    "cox-standardized": CoxStandardized,
    "weighted-cox": WeightedCox,
    "spline-hazard": SplineHazard,
}


@dataclass(frozen=True)
class Analysis:
    """``whole`` is the cohort before trimming; ``setting`` holds the one after."""

    whole: Cohort
    setting: Setting
    grid: Grid
    balancing: Balancing
    estimator: Estimator


def _scores(cohort: Cohort, plan: Plan, log: Log) -> tuple[PropensityModel | None, Floats]:
    if cohort.scores is not None:
        return None, cohort.scores
    model = PropensityModel(cohort, plan, log)
    return model, model.scores


def prepare(cohort: Cohort, plan: Plan, grid: Grid, log: Log) -> Setting:
    """Check the times against the arms, and fit the censoring model."""
    check_arms(cohort, plan, grid.times, log)
    wanted = plan.censoring is not None or plan.trial is not None
    return Setting(
        cohort, plan, grid.times, CensoringModel(cohort, plan.censoring, plan.by_arm, log) if wanted else None, log
    )


def analyse(whole: Cohort, plan: Plan, log: Log, grid: Grid | None = None) -> Analysis:
    """``grid`` is given for a replicate, which must use the times of the original."""
    cohort = whole
    if plan.trim is not None and plan.trim[0] != "truncate":
        cohort = whole.take(np.flatnonzero(kept_rows(whole, _scores(whole, plan, Log())[1], *plan.trim)))
    grid = grid or lay_grid(cohort, plan)
    balancing = Balancing(cohort, plan, *_scores(cohort, plan, log))
    setting = prepare(cohort, plan, grid, log)
    estimator = ESTIMATORS[plan.method](setting, balancing) if plan.trial is None else TrialMeans(setting, grid.place)
    return Analysis(whole, setting, grid, balancing, estimator)
