"""A plan carried out on a cohort: trimming, then every model in turn. A bootstrap replicate takes the same path."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from fastpseudo_kernels.runtime.arrays import Floats

from ..core.log import Log
from ..inputs.options.plan import Plan
from ..inputs.options.times import Grid
from ..inputs.tables.admitted import Admitted
from ..inputs.tables.cohort import Cohort
from ..inputs.tables.grid import check_arms, lay_grid
from ..models.balancing import Balancing
from ..models.censoring import CensoringModel
from ..models.code_model import CodeModel
from ..models.learned import learned_scores
from ..models.marginal import ArmModel, MarginalCox
from ..models.propensity import PropensityModel
from ..models.shared import propensity_model
from ..models.trimming import kept_rows
from .base import AnalysisSet, Estimator, need_one_curve


@dataclass(frozen=True)
class Analysis:
    """A fitted design. One that fits more than these models extends it.

    ``admitted`` has a row for each patient, and is what a bootstrap resamples. ``whole`` has the estimator's rows
    before trimming, and ``sample`` those after. Often all three are one cohort.
    """

    admitted: Admitted
    whole: Cohort
    sample: AnalysisSet
    balancing: Balancing
    estimator: Estimator

    @property
    def units(self) -> Admitted:
        """Return the rows that the estimator's derivatives are taken by."""
        return self.sample.cohort

    def arm_model(self, until: float, subdistribution: bool) -> ArmModel:
        """Fit the Cox model on the arm alone, which gives the hazard ratios."""
        return MarginalCox(self.sample.cohort, self.balancing, until, subdistribution)


class Fitter(Protocol):
    """What fits a design to patients. ``grid`` is given for a replicate, which must use the times of the original."""

    def __call__(self, admitted: Any, plan: Plan, log: Log, grid: Grid | None = None, /) -> Analysis: ...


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
    return AnalysisSet(cohort, plan, grid, CensoringModel(cohort, plan, log) if plan.weighs_censoring else None, log)


def analyse(
    admitted: Cohort, plan: Plan, log: Log, grid: Grid | None = None, as_rows: Callable[[Any], Cohort] = lambda x: x
) -> Analysis:
    """Fit the models that most designs share. ``as_rows`` turns some patients into the estimator's rows."""
    cohort = whole = as_rows(admitted)
    if plan.trim is not None and plan.trim[0] != "truncate":
        kept = np.flatnonzero(kept_rows(whole, _scores(whole, plan, Log())[1], *plan.trim))
        cohort = as_rows(admitted.take(kept if whole.portions is None else np.unique(whole.patient_of(kept))))
    grid = grid or lay_grid(cohort, plan)
    balancing = Balancing(cohort, plan, *_scores(cohort, plan, log), log)
    if isinstance(balancing.model, CodeModel):
        cohort = cohort.with_patients(leverage=balancing.model.leverage(cohort))
    sample = prepare(cohort, plan, grid, log)
    return Analysis(admitted, whole, sample, balancing, estimator_of(sample, balancing))


def with_question(analysis: Analysis, plan: Plan, grid: Grid | None = None) -> Analysis:
    """Use the same rows, weights and models for the times and the estimand of another ``plan``.

    A ``grid`` that is given is taken as it is, even past an arm's follow-up.
    """
    old, log = analysis.sample, analysis.sample.log.joined()
    cohort, whole = old.cohort.about(plan), analysis.whole.about(plan)
    if grid is None:
        grid = lay_grid(cohort, plan)
        check_arms(cohort, plan, grid.times, log)
    censoring = old.censoring.unused() if old.censoring is not None and plan.weighs_censoring else None
    sample = AnalysisSet(cohort, plan, grid, censoring, log, old.fitted)
    admitted = whole if analysis.admitted is analysis.whole else analysis.admitted.about(plan)
    estimator = estimator_of(sample, analysis.balancing)
    return replace(analysis, admitted=admitted, whole=whole, sample=sample, estimator=estimator)


def estimator_of(sample: AnalysisSet, balancing: Balancing) -> Estimator:
    method = sample.plan.method
    if not method.competing_risks:
        need_one_curve(sample, f"method={method.name!r}")
    estimator: Estimator = method.build(sample, balancing)
    return estimator
