"""A study design gets the intake, the models, the checks, the tables and the report, and says what it changes."""

from collections.abc import Collection, Hashable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, ClassVar, cast

import numpy as np
import pandas as pd

from fastpseudo_kernels.runtime.arrays import Flags, Floats
from fastpseudo_kernels.survival.hazards import HazardFit

from ..core.errors import InputError
from ..core.log import Log
from ..core.messages import choice
from ..diagnostics.checks import Check
from ..diagnostics.evidence import Evidence
from ..diagnostics.finding import Finding
from ..estimators.analysis import Analysis, analyse, with_question
from ..estimators.base import HasCoefficients
from ..estimators.registry import methods
from ..inputs.options.keywords import (
    Call,
    Keywords,
    base_plan,
    check_method,
    with_censoring,
    with_outcome,
    with_weights,
)
from ..inputs.options.option import Option
from ..inputs.options.plan import Plan
from ..inputs.options.times import Grid
from ..inputs.tables.admitted import Admitted
from ..inputs.tables.grid import lay_grid
from ..inputs.tables.intake import Intake
from ..inputs.tables.table import Table
from ..models.imputation import completed
from ..models.learned import with_folds
from ..models.terms import Coefficients
from ..models.weightings import weighting_for
from ..reporting.draft import Draft, Piece
from ..reporting.style import Canvas
from ..results.description import Description, describe
from ..results.labels import Labels
from ..results.masking import Masking
from ..results.quantiles import of_risks
from ..results.record import Record, in_closed_form
from ..results.rows import patient_scores, patient_weights
from .memory import numbers_of_a_fit

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_NO_ADHERENCE = "adherence is for a grace period (started= and grace=), or for fp.emulate. This fit is neither."
_NO_PERIODS = "is for fp.emulate. This fit has no periods."
_ONE_EVENT = "is for fp.estimate_history. This fit has one event for each patient."


@dataclass(frozen=True, kw_only=True)
class StudyDesign:
    """One row for each patient, whose arm is known at time 0. Every other design overrides some of this.

    A design's fields are its own options, each declared with `option`.

    Attributes
    ----------
    redeclared
        The shared options that have another keyword or meaning here, by their fields in `Plan`.
    reserved
        The keywords whose columns a formula's "." leaves out.
    whole_periods
        Whether times count whole periods.
    splits_patients
        Whether a row can be a part of a patient.
    """

    redeclared: ClassVar[Mapping[str, Option]] = {}
    reserved: ClassVar[tuple[str, ...]] = ()
    whole_periods: ClassVar[bool] = False
    splits_patients: ClassVar[bool] = False

    # From the call to the patients.

    @classmethod
    def is_asked_for(cls, keywords: Keywords) -> bool:
        """Say whether a call means this design, where its entry point has several."""
        return True

    @classmethod
    def plan(cls, call: Call) -> Plan:
        """Check the keywords against each other and against the table's names."""
        method = methods()[choice("method", call["method"], methods())]
        check_method(method, call.keywords, methods())
        plan = base_plan(call, cls(), method, weighting_for(call["weights"], call["focal"]))
        return with_weights(with_outcome(with_censoring(plan, call), call, "outcome", call["outcome"]), call)

    @property
    def made_columns(self) -> Mapping[Hashable, str]:
        """Return the covariates that the design works out itself, each with its name for a reader."""
        return {}

    def open(self, table: Table, plan: Plan, log: Log) -> Table:
        """Return the table whose rows subgroups are read from."""
        return table.counted(plan.frequency)

    def admit(self, table: Table, plan: Plan, keywords: Keywords, log: Log) -> Admitted:
        """Take the patients from the opened table, through an `Intake`."""
        return Intake(table, plan, log, given_scores(plan, keywords)).cohort().about(plan)

    def completed(self, patients: Any, plan: Plan, number: int) -> Admitted:
        """Draw one imputation of the gaps in the covariates."""
        return completed(patients, plan, number, {})

    # The fit.

    def numbers_needed(self, admitted: Any, plan: Plan) -> int:
        """Estimate how many eight-byte numbers the fit and its checks hold at their peak."""
        return numbers_of_a_fit(admitted, plan)

    def fit(self, admitted: Any, plan: Plan, log: Log, grid: Grid | None = None) -> Analysis:
        """Fit every model to what `admit` gave, or to a bootstrap sample of it."""
        return analyse(admitted, plan, log, grid)

    def record(self, admitted: Any, plan: Plan, log: Log) -> Record:
        """Fit, and find the standard errors and the findings."""
        return in_closed_form(self.fit(with_folds(admitted, plan), plan, log))

    def with_question(self, analysis: Analysis, plan: Plan, grid: Grid | None) -> Analysis:
        """Answer for other times, or another estimand, from the same models."""
        return with_question(analysis, plan, grid)

    def shared_times(self, whole: Any, plan: Plan, subgroups: Collection[Flags]) -> Floats:
        """Settle the times of all subgroups. The default ones lie within the follow-up of each."""
        if plan.times is not None:
            return lay_grid(whole, plan).asked
        ends = [
            whole.time[rows][flags[whole.source[rows]]].max(initial=0) for flags in subgroups for rows in whole.rows
        ]
        return np.asarray(whole.clock(np.linspace(0, min((end for end in ends if end > 0), default=0.0), 101)[1:]))

    # The checks.

    @property
    def checks(self) -> Mapping[str, Check]:
        """Return the design's own checks. One with the name of a common check takes its place."""
        return {}

    @property
    def exempt(self) -> Mapping[str, str]:
        """Return the common checks that cannot apply, each with the reason."""
        return {}

    def of_estimates(self, evidence: Evidence) -> Evidence:
        """Return the evidence on which the estimates are checked."""
        return evidence

    def at_start(self, evidence: Evidence) -> Evidence | None:
        """Return the evidence on who is compared at time 0, with one event each; or None if it cannot be had.

        Each check asks again, so make what is slow through ``evidence.once``.
        """
        return evidence

    def adapted(self, finding: Finding, evidence: Evidence) -> Finding:
        """Add to a failure what only this design can say, or offer."""
        return finding

    # The results.

    @property
    def noun(self) -> str:
        """Say what an arm's rows are."""
        return "patients"

    @property
    def unavailable(self) -> Mapping[str, str]:
        """Return the features of a result that the design lacks, each with the rest of the sentence that says why."""
        return {}

    def describe(self, analysis: Analysis) -> Description:
        return describe(analysis.sample)

    def behind_ratios(self, plan: Plan) -> Plan:
        """Return the plan of the curves that allow for just as much as the hazard ratios do, which are checked."""
        return replace(
            of_risks(plan),
            method=methods()["kaplan-meier"],
            watched=tuple(model for model in (plan.outcome, plan.censoring, *plan.watched) if model is not None),
            outcome=None,
            censoring=None,
            strata=(),
            link="identity",
            learners={model: learning for model, learning in plan.learners.items() if model == "propensity"},
        )

    def crude(self, analysis: Analysis, times: Floats) -> Floats:
        """Return each arm's estimate without any model or weight, (arms, times). Survival is given as risk."""
        cohort, estimand = analysis.sample.cohort, analysis.sample.plan.estimand
        curves = [
            HazardFit(
                cohort.time[rows],
                cohort.status[rows],
                cohort.portion[rows],
                cause=cohort.cause,
                entry=cohort.entry_of(rows),
            )
            for rows in cohort.rows
        ]
        return np.array([curve.values(times, "cif" if estimand == "survival" else estimand) for curve in curves])

    def coefficients(self, analysis: Any, model: str) -> tuple[Coefficients, Admitted]:
        """Return those of the ``model`` that `Effects.coefficients` names, and the rows of their derivatives."""
        fitted = {
            "propensity": analysis.balancing.model,
            "censoring": analysis.sample.censoring,
            "outcome": analysis.estimator,
        }
        if model not in fitted:
            owner = "fp.emulate" if model == "adherence" else "a grace period (started= and grace=)"
            raise InputError(f"The {model} model belongs to {owner}. This fit has none.")
        if not isinstance(found := fitted[model], HasCoefficients):
            remedy = "They exist for the Cox methods; see also fp.regress."
            remedy = remedy if model == "outcome" else f"Pass a formula as {model}=."
            raise InputError(f"This fit has no {model} model with one set of coefficients. {remedy}")
        units = analysis.units
        if model != "propensity" and units.patients.leverage is not None:  # The other models do not take the codes.
            units = units.with_patients(leverage=None)
        return found.coefficients(), units

    def weights(self, record: Record) -> pd.Series:
        return patient_weights(record)

    def scores(self, record: Record) -> pd.DataFrame:
        return patient_scores(record)

    def counts_behind(self, cohort: Any, times: Floats) -> list[Floats]:
        """Return the counts of patients, each (arms, times), that an estimate gives away, other than its events."""
        return []

    def follow_up_columns(self, cohort: Any, stop: float, masking: Masking, hidden: Flags) -> Mapping[str, object]:
        """Return more columns for the table of follow-up to ``stop``, whose events are ``hidden`` in some arms."""
        return {}

    def exhibits(self, draft: Draft, part: str) -> Iterable[Piece]:
        """Give more tables and figures for a report's ``"patients"``, ``"results"``, ``"methods"`` or
        ``"supplement"``.
        """
        return ()

    # The members of `Effects` that only some designs have.

    def predictions(self, record: Record) -> Floats:
        raise InputError("This fit used no predictions. They come from estimate_trial with covariates.")

    def adherence(self, record: Record, masking: Masking) -> pd.DataFrame:
        raise InputError(_NO_ADHERENCE)

    def plot_adherence(self, record: Record, ax: Canvas, labels: Labels) -> "Axes":
        raise InputError(_NO_ADHERENCE)

    def period_weights(self, record: Record) -> pd.DataFrame:
        raise InputError(f"period_weights {_NO_PERIODS} See weights.")

    def period_balance(self, record: Record, masking: Masking) -> pd.DataFrame:
        raise InputError(f"by_period {_NO_PERIODS} Leave it out.")

    def plot_period_balance(self, record: Record, ax: Canvas, labels: Labels, masking: Masking) -> "Axes":
        raise InputError(f"by_period {_NO_PERIODS} Leave it out.")

    def transitions(self, record: Record, masking: Masking, until: float | None) -> pd.DataFrame:
        raise InputError(f"transitions {_ONE_EVENT}")

    def plot_states(self, record: Record, ax: Canvas, labels: Labels) -> "Axes":
        raise InputError(f"plot_states {_ONE_EVENT}")


def given_scores(plan: Plan, keywords: Keywords) -> dict[str, object]:
    """Return the known scores, if there are any, as an `Intake` takes them."""
    return {"propensity": keywords["propensity"]} if plan.known_scores else {}


def design_of(plan: Plan) -> StudyDesign:
    """Return a plan's design with all of its members, of which the earlier folders know only a few."""
    return cast(StudyDesign, plan.design)
