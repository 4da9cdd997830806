"""A plan carried out on a cohort: trimming, then every model in turn. A bootstrap replicate takes the same path."""

from dataclasses import dataclass

import numpy as np

from fastpseudo_kernels.runtime.arrays import Floats

from ..core.errors import InputError
from ..core.log import Log
from ..inputs.options.plan import Plan
from ..inputs.options.times import Grid
from ..inputs.tables.cohort import Cohort, about_cause
from ..inputs.tables.grid import check_arms, lay_grid
from ..models.balancing import Balancing
from ..models.censoring import CensoringModel
from ..models.cross_fitted import learned_scores
from ..models.grace import split
from ..models.propensity import PropensityModel
from ..models.shared import propensity_model
from ..models.trials import Emulated
from ..models.trimming import kept_rows
from .base import AnalysisSet, Estimator, need_one_curve
from .emulation import EMULATED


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

    @property
    def units(self) -> Cohort:
        """Whose rows the derivatives are by. An emulation goes straight to its patients."""
        return self.sample.cohort if self.sample.plan.emulation is None else self.admitted

    @property
    def emulated(self) -> Emulated | None:
        return self.sample.fitted.get(EMULATED)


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


def _emulation(admitted: Cohort, plan: Plan, log: Log, grid: Grid | None) -> Analysis:
    cohort = (fit := Emulated.of(admitted, plan, log)).opening.cohort
    sample = prepare(cohort, plan, grid or lay_grid(cohort, plan), log)
    sample.fitted[EMULATED] = fit
    if grid is None:  # No replicate, so derivatives will be needed. Else each thread that asks first would make them.
        fit.pulled()
    return _estimated(admitted, cohort, sample, fit.opening.balancing)


def analyse(admitted: Cohort, plan: Plan, log: Log, grid: Grid | None = None) -> Analysis:
    """``grid`` is given for a replicate, which must use the times of the original."""
    if plan.emulation is not None:
        return _emulation(admitted, plan, log, grid)
    cohort = whole = split(admitted, plan, log)
    if plan.trim is not None and plan.trim[0] != "truncate":
        kept = np.flatnonzero(kept_rows(whole, _scores(whole, plan, Log())[1], *plan.trim))
        kept = kept if whole.portions is None else np.unique(whole.portions.patient.take(kept))
        cohort = split(admitted.take(kept), plan, log)
    grid = grid or lay_grid(cohort, plan)
    balancing = Balancing(cohort, plan, *_scores(cohort, plan, log), log)
    return _estimated(admitted, whole, prepare(cohort, plan, grid, log), balancing)


def asking(analysis: Analysis, plan: Plan, grid: Grid | None = None) -> Analysis:
    """The same rows, weights and models, for the times and the estimand of another ``plan``.

    A ``grid`` that is given is taken as it is, even past an arm's follow-up.
    """
    old, log = analysis.sample, analysis.sample.log.joined()
    cohort, whole, admitted = (about_cause(own, plan) for own in (old.cohort, analysis.whole, analysis.admitted))
    if grid is None:
        grid = lay_grid(cohort, plan)
        check_arms(cohort, plan, grid.times, log)
    if cohort.each_row.predictions is not None and "predictions" in plan.method.options:
        if (plan.estimand, cohort.cause) != (old.plan.estimand, old.cohort.cause) or not np.isin(
            grid.times, old.times
        ).all():
            raise InputError(
                "Given predictions belong to the fit's own times and estimand. Pass covariates= and a learner instead."
            )
        asked = old.grid.first_asked[np.searchsorted(old.times, grid.times)][grid.position]
        cohort = whole = cohort.with_patients(predictions=cohort.each_row.predictions[:, asked])
    censoring = None if old.censoring is None or plan.censoring is plan.trial is None else old.censoring.unused()
    admitted = whole if analysis.admitted is analysis.whole else admitted
    return _estimated(admitted, whole, AnalysisSet(cohort, plan, grid, censoring, log, old.fitted), analysis.balancing)


def _estimated(admitted: Cohort, whole: Cohort, sample: AnalysisSet, balancing: Balancing) -> Analysis:
    method = sample.plan.method
    if not method.competing_risks:
        need_one_curve(sample, f"method={method.name!r}")
    return Analysis(admitted, whole, sample, balancing, method.build(sample, balancing))
