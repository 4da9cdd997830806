"""The design of `estimate_trial`."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar, cast

import numpy as np

from fastpseudo_kernels.runtime.arrays import Floats

from ...core.errors import InputError
from ...core.log import Log
from ...core.messages import choice, listing, shown, whole_number
from ...core.voice import Message
from ...diagnostics.evidence import Evidence
from ...diagnostics.finding import MATERIAL, Finding, Remedy
from ...diagnostics.kinds import POOLING, RANGE
from ...estimators.analysis import Analysis
from ...estimators.base import HasPredictions
from ...estimators.registry import methods
from ...inputs.options.keywords import (
    Call,
    Keywords,
    base_plan,
    check_jobs,
    check_method,
    check_seed,
    with_censoring,
    with_outcome,
)
from ...inputs.options.models import Outcome
from ...inputs.options.option import Option, option
from ...inputs.options.plan import EVERY_ROW_A_FOLD, Learning, Plan
from ...inputs.options.times import Grid
from ...inputs.tables.cohort import Cohort
from ...inputs.tables.grid import lay_grid
from ...inputs.tables.intake import Intake
from ...inputs.tables.table import Table
from ...models.folds import deal_folds
from ...models.weightings import OVERLAP
from ...results.description import Description, FittedModel
from ...results.record import Record, by_bootstrap, in_closed_form
from ...results.rows import mean_by_patient
from ..base import StudyDesign
from .estimators import DOUBLY_ROBUST, TRIAL_ESTIMATORS
from .predictions import given_predictions

_LEARNERS = {"cox": "a Cox model", "lasso": "a Cox lasso", "forest": "a random survival forest"}
_RANDOMIZED = "The arms were assigned at random, at time 0."


def _check_learner(learner: object) -> None:
    if isinstance(learner, str):
        choice("learner", learner, _LEARNERS)
    elif isinstance(learner, type) or not (hasattr(learner, "fit") and hasattr(learner, "predict_survival_function")):
        raise InputError(
            f"learner must be one of {listing(_LEARNERS)}, or an instance with the methods fit and "
            f"predict_survival_function, not {shown(learner)}."
        )


@dataclass(frozen=True, kw_only=True)
class RandomizedTrial(StudyDesign):
    """The ``learner`` is None where the predictions are given, or where none are needed."""

    redeclared: ClassVar[Mapping[str, Option]] = {
        "method": Option("method", "method", keyword="estimator"),
        "outcome": Option("model", "covariates of the predictions", keyword="covariates"),
    }

    learner: Learning | None = option("learner", "learner")
    has_predictions: bool = option("array", "given predictions", default=False, keyword="predictions", must_agree=False)
    seed: int = option("number", "seed", default=0, must_agree=False)
    replicates: int = option("number", "number of bootstrap samples", default=200, must_agree=False)
    n_jobs: int | None = None

    @classmethod
    def plan(cls, call: Call) -> Plan:
        method = TRIAL_ESTIMATORS[choice("estimator", call["estimator"], TRIAL_ESTIMATORS)]
        check_method(method, call.keywords, methods())
        _check_learner(call["learner"])
        covariates, folds, predicted = call["covariates"], call["folds"], call["predictions"] is not None
        if predicted and covariates is not None:
            raise InputError("covariates would be ignored, since predictions are given. Pass one or the other.")
        if predicted and method.learns:
            raise InputError(
                f"estimator={method.name!r} cannot take predictions, since it needs each patient's whole curve. Pass "
                "covariates= and a learner."
            )
        learns = method.learns or ("predictions" in method.options and not predicted)
        if learns and covariates is None:
            raise InputError(
                f"estimator={method.name!r} needs covariates={'' if method.learns else ' or predictions='}. "
                "Without any, use estimator='crude'."
            )
        if isinstance(covariates, Outcome) and covariates.link != "identity":
            raise InputError("A learner would ignore the link. Pass covariates as a formula or a list.")
        if isinstance(folds, str):
            choice("folds", folds, ["loo"])
        learning = Learning(
            learner=call["learner"],
            folds=EVERY_ROW_A_FOLD if isinstance(folds, str) else whole_number("folds", folds, 2),
            seed=check_seed(call["seed"]),
            n_jobs=check_jobs(call["n_jobs"]),
        )
        design = cls(
            learner=learning if learns else None,
            has_predictions=predicted,
            seed=learning.seed,
            replicates=whole_number("replicates", call["replicates"], 2),
            n_jobs=learning.n_jobs,
        )
        method = replace(method, build=partial(method.build, learning=design.learner), learns=learns)  # type: ignore[call-arg]
        return with_outcome(
            with_censoring(base_plan(call, design, method, OVERLAP), call), call, "covariates", covariates
        )

    def admit(self, table: Table, plan: Plan, keywords: Keywords, log: Log) -> Cohort:
        intake = Intake(table, plan, log, {"predictions": keywords["predictions"]})
        cohort = intake.cohort().about(plan)
        if not self.has_predictions:
            return cohort
        given = intake.beside["predictions"][cohort.source]
        return cohort.carrying(predictions=given_predictions(given, len(cohort.arms), plan))

    def record(self, admitted: Cohort, plan: Plan, log: Log) -> Record:
        if self.learner is not None:  # Dealt once, so that the copies of a row in a bootstrap sample share a fold.
            admitted = admitted.carrying(fold=deal_folds(admitted, self.learner))
        elif not plan.method.closed_form:
            words = (
                "With given predictions, the standard errors of the {name} estimator leave out the learner's variance, "
                "and are far too small."
            )
            advice = "Pass covariates= and a learner, which the bootstrap refits, or use estimator='residual'."
            log.warn(Message(words, advice, name=plan.method.name))
        analysis = self.fit(admitted, plan, log)
        if plan.method.closed_form:
            return in_closed_form(analysis)
        return by_bootstrap(analysis, self.replicates, self.seed, self.n_jobs)

    def with_question(self, analysis: Analysis, plan: Plan, grid: Grid | None) -> Analysis:
        """Keep given predictions in step with the times, of which only the fit's own can be asked for."""
        old = analysis.sample
        if self.has_predictions and "predictions" in plan.method.options:
            cohort = old.cohort.about(plan)
            new = grid or lay_grid(cohort, plan)
            same = (plan.estimand, cohort.cause) == (old.plan.estimand, old.cohort.cause)
            if not same or not np.isin(new.times, old.times).all():
                raise InputError(
                    "Given predictions belong to the fit's own times and estimand. Pass covariates= and a learner "
                    "instead."
                )
            asked = old.grid.first_asked[np.searchsorted(old.times, new.times)][new.position]
            cohort = cohort.carrying(predictions=cohort.patients.carried["predictions"][:, asked])
            analysis = replace(analysis, admitted=cohort, whole=cohort, sample=replace(old, cohort=cohort))
        return super().with_question(analysis, plan, grid)

    @property
    def exempt(self) -> Mapping[str, str]:
        return dict.fromkeys(("balance", "indicator", "immortal-time"), _RANDOMIZED)

    def adapted(self, finding: Finding, evidence: Evidence) -> Finding:
        if finding.fault == POOLING and self.learner is not None and len(evidence.cohort.causes) < 2:
            robust = Remedy("the doubly robust estimator ({estimator})", estimator=DOUBLY_ROBUST.name)
            return replace(
                finding,
                remedies=(*finding.remedies, robust) if finding.limit == MATERIAL else (robust, *finding.remedies),
            )
        if finding.fault not in (RANGE, POOLING) or finding.remedies:
            return finding
        if evidence.plan.method.name in ("residual", DOUBLY_ROBUST.name):
            return replace(finding, remedies=(Remedy("fp.estimate with method='kaplan-meier'"),))
        return replace(finding, remedies=(Remedy("{estimator}", estimator="residual"),))

    def describe(self, analysis: Analysis) -> Description:
        common, plan = (
            replace(super().describe(analysis), population="all patients", assigned_at_random=True),
            analysis.sample.plan,
        )
        if "predictions" not in plan.method.options and self.learner is None:
            return common
        common = replace(common, is_adjusted=True, fixed=("the predictions", *common.fixed))
        if self.learner is None or plan.outcome is None:
            return replace(common, estimator=Message("{name}, with the given predictions", name=common.estimator))
        folds = int(analysis.sample.cohort.patients.carried["fold"].max()) + 1
        learner = FittedModel(
            role="Predictions",
            use="Outcomes were predicted by {model}.",
            name=_LEARNERS.get(self.learner.name, f"the learner {self.learner.name}"),
            where=f"in each arm, cross-fitted in {folds} folds with the seed {self.seed}",
            covariates=plan.outcome,
            is_differentiated=False,
        )
        return replace(common, models=(learner, *common.models))

    def predictions(self, record: Record) -> Floats:
        if record.plan.method.name == DOUBLY_ROBUST.name:
            raise InputError(
                "The doubly robust estimator uses whole curves, and keeps no predictions. Use estimator='residual' "
                "for them."
            )

        def of_part(part: Record) -> Floats:
            found = cast(HasPredictions, part.analysis.estimator).predictions
            return (
                StudyDesign.predictions(self, part)
                if found is None
                else found[:, part.grid.position].transpose(2, 0, 1)
            )

        return mean_by_patient(record, of_part)[0]
