"""The design of `emulate`."""

from collections.abc import Collection, Hashable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from numbers import Real
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from fastpseudo_kernels.runtime.arrays import Flags, Floats

from ...core.errors import InputError
from ...core.limits import MOST_ARMS
from ...core.log import Log
from ...core.messages import shown
from ...core.spelling import check_name, composed
from ...diagnostics.checks import Check
from ...diagnostics.evidence import Evidence
from ...diagnostics.finding import Finding
from ...diagnostics.kinds import BALANCE, DEPENDENT_CENSORING, INDICATOR
from ...estimators.analysis import Analysis, estimator_of, prepare
from ...inputs.formulas.covariates import Covariates
from ...inputs.options.declarations import Weighting
from ...inputs.options.keywords import Call, Keywords, are_scores, base_plan, check_method, with_weights
from ...inputs.options.option import Constant
from ...inputs.options.plan import Plan
from ...inputs.options.times import Grid
from ...inputs.tables.admitted import Admitted
from ...inputs.tables.cohort import Cohort
from ...inputs.tables.grid import lay_grid
from ...inputs.tables.table import Table
from ...models.terms import Coefficients
from ...models.weightings import weighting_for
from ...reporting.draft import Draft, Piece
from ...reporting.style import Canvas, Detached
from ...results.description import Description
from ...results.labels import Labels
from ...results.masking import Masking, hiding
from ...results.quantiles import of_risks
from ...results.record import Record
from ..memory import indicators, measurements
from ..protocol import protocol_table
from .at_start import at_the_start, first_treatment
from .by_period import balance_by_period, plot_balance_by_period, weights_table
from .checks import censoring_of_trials, few_follow, left_out_of_a_model, trial_weights
from .clones import BaselineWeights, TrialCohort, clones_of, trials_of
from .description import EARLY_TRIALS, describe_emulation
from .estimator import EMULATED, EMULATION, EmulationAnalysis, fit_of
from .exhibits import adherence_table, by_trial, periods_for_readers, plot_by_period
from .imputation import completed_periods
from .intake import admit_periods
from .later_models import later_models
from .options import DURATION, EmulationOptions
from .partial_periods import loss_within_periods
from .periods import PatientPeriods
from .weights import EmulatedTrials

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _strategies(call: Call) -> dict[Hashable, Hashable]:
    if (strategies := call["strategies"]) is None:
        return {}
    if not isinstance(strategies, Mapping) or len(strategies) < 2:
        raise InputError(
            "strategies must be a dict of two or more names, each with the treatment that it demands, or with a "
            "column that holds it."
        )
    if len(strategies) > MOST_ARMS:
        raise InputError(
            f"There are {len(strategies):,} strategies, but the limit is {MOST_ARMS}. Compare fewer at once."
        )
    if call["adherence"] is None:
        raise InputError("strategies needs adherence=, the covariates that decide who keeps to one, or '1' for none.")

    def rule(given: Hashable) -> Hashable:
        is_label = isinstance(given, Hashable) and composed(given) not in map(composed, call.names)
        return Constant(given) if is_label else check_name("strategies", given, call.names)

    return {name: rule(given) for name, given in strategies.items()}


def _weighting(call: Call) -> Weighting:
    default = "overlap" if call["strategies"] is None else "ipw"
    weights = weighting_for(default if call["weights"] is None else call["weights"], call["focal"])
    if call["strategies"] is not None and weights.name != "ipw":
        raise InputError(
            f"weights={weights.name!r} cannot be combined with strategies, whose population is all who are eligible. "
            "Leave weights out."
        )
    return weights


@dataclass(frozen=True, kw_only=True)
class Emulation(EmulationOptions):
    """A trial starts in each eligible period of each patient, and all of them are pooled."""

    @classmethod
    def plan(cls, call: Call) -> Plan:
        check_method(EMULATION, call.keywords, {})
        strategies, cap = _strategies(call), call["cap"]
        if cap is not None and (isinstance(cap, bool) or not isinstance(cap, Real) or not float(cap) > 1):
            raise InputError(
                f"cap must be a number above 1, the most that a weight may be of its mean, not {shown(cap)}."
            )
        if call["propensity"] is not None and are_scores(call["propensity"], call.names):
            raise InputError("emulate fits its own propensity model, and takes no known scores. Pass its covariates.")
        plan = with_weights(base_plan(call, cls(), EMULATION, _weighting(call), time="period"), call)
        with_duration = call if DURATION in call.names else replace(call, names=[*call.names, DURATION])
        design = cls(
            eligible=call.column("eligible"),
            adherence_model=with_duration.model("adherence"),
            loss_model=with_duration.model("censoring"),
            strategies=strategies,
            cap=None if cap is None else float(cap),
            lost=call.column("lost"),
            followed=call.column("followed"),
            counts_duration=DURATION not in call.names,
        )
        later = tuple(name for name in design.variables if name not in (*plan.variables, plan.time, DURATION))
        return replace(plan, design=design, watched=(Covariates("the checks", later, (), later),) if later else ())

    def open(self, table: Table, plan: Plan, log: Log) -> Table:
        return table

    def admit(self, table: Table, plan: Plan, keywords: Keywords, log: Log) -> PatientPeriods:
        return admit_periods(table, plan, log)

    def completed(self, patients: PatientPeriods, plan: Plan, number: int) -> PatientPeriods:
        return completed_periods(patients, plan, number)

    def numbers_needed(self, admitted: PatientPeriods, plan: Plan) -> int:
        """Count each period, which may enter a model, and each trial."""
        columns, trials = admitted.periods.columns.values(), int(np.count_nonzero(admitted.periods.eligible))
        return admitted.rows_read * (16 + 4 * measurements(columns) + indicators(columns)) + 25 * trials

    def fit(self, admitted: PatientPeriods, plan: Plan, log: Log, grid: Grid | None = None) -> Analysis:
        baseline = BaselineWeights(admitted, trials := trials_of(admitted, plan), plan, log)
        cohort, balancing = baseline.cohort, baseline.balancing
        sample = prepare(cohort, plan, grid or lay_grid(cohort, plan), log)
        fit = EmulatedTrials(trials, baseline, later_models(trials, plan, log), self.cap, sample.times[-1])
        sample.fitted[EMULATED] = fit
        if len(trials.starts) > len(admitted):
            log.remark(EARLY_TRIALS)
        if grid is None:  # No replicate, so derivatives will be needed. Else each thread that asks would make them.
            fit.derivatives()
        return EmulationAnalysis(admitted, cohort, sample, balancing, estimator_of(sample, balancing))

    def shared_times(self, whole: PatientPeriods, plan: Plan, subgroups: Collection[Flags]) -> Floats:
        def clones(patients: PatientPeriods) -> Cohort:
            return clones_of(patients, trials_of(patients, plan), plan, Log())

        if plan.times is not None:
            return lay_grid(clones(whole), plan).asked
        ends = []
        for members in subgroups:
            with suppress(InputError):
                ends.append(clones(whole.subgroup(members)).last_times.min())
        return np.arange(1.0, min(ends, default=1.0) + 1)

    @property
    def checks(self) -> Mapping[str, Check]:
        return {
            "dependent-censoring": censoring_of_trials,
            "balance": first_treatment,
            "overlap": trial_weights,
            "few-events": few_follow,
            "ties": loss_within_periods,
            "adherence": left_out_of_a_model,
        }

    @property
    def exempt(self) -> Mapping[str, str]:
        return {"immortal-time": "A trial's arm is settled in its first period, before any event."}

    def at_start(self, evidence: Evidence) -> Evidence:
        return at_the_start(evidence)

    def adapted(self, finding: Finding, evidence: Evidence) -> Finding:
        """Name no arm for a finding about a first treatment, where the arms are strategies."""
        return (
            replace(finding, arm=None)
            if self.strategies and finding.fault in (BALANCE, INDICATOR, DEPENDENT_CENSORING)
            else finding
        )

    @property
    def noun(self) -> str:
        return "patients" if self.eligible is None else "person-trials"

    @property
    def unavailable(self) -> Mapping[str, str]:
        return {
            "subdistribution": "cannot be combined with emulate. Use the cause-specific ratio.",
            "censoring": "has no meaning for emulate. See adherence, and coefficients('censoring').",
            "weighted numbers at risk": "has no meaning for emulate, whose weights change. See adherence.",
        }

    def describe(self, analysis: Analysis) -> Description:
        return describe_emulation(analysis, super().describe(analysis))

    def behind_ratios(self, plan: Plan) -> Plan:
        return of_risks(plan)

    def coefficients(self, analysis: Analysis, model: str) -> tuple[Coefficients, Admitted]:
        if (found := fit_of(analysis).coefficients(model)) is None:
            raise InputError(f"This emulation has no {model} model: none was asked for, or its rows all did the same.")
        return found, analysis.units

    def weights(self, record: Record) -> pd.Series:
        return pd.Series(
            *by_trial(record, lambda start: start.of_trials.weight / start.by_treatment.weight), name="weight"
        )

    def scores(self, record: Record) -> pd.DataFrame:
        arms = list(fit_of(record.analysis).baseline.by_treatment.arms)
        return pd.DataFrame(*by_trial(record, lambda start: start.of_trials.scores), columns=arms)

    def period_weights(self, record: Record) -> pd.DataFrame:
        return weights_table(record)

    def period_balance(self, record: Record, masking: Masking) -> pd.DataFrame:
        return balance_by_period(record, masking)

    def plot_period_balance(self, record: Record, ax: Canvas, labels: Labels, masking: Masking) -> "Axes":
        return plot_balance_by_period(record, ax, labels, masking)

    def follow_up_columns(
        self, cohort: TrialCohort, stop: float, masking: Masking, hidden: Flags
    ) -> Mapping[str, object]:
        everyone = cohort.patient_of(np.arange(len(cohort)))
        patients = np.array([len(np.unique(everyone[rows])) for rows in cohort.rows])
        distinct = np.array([when.searchsorted(stop, "right") for _, when in cohort.onsets])
        hidden = hidden | masking.small(distinct) | masking.small(patients - distinct)
        lost = (cohort.time < stop) & (cohort.first + cohort.time == cohort.periods.bounds.take(everyone + 1))
        lost &= ~cohort.failed & ~cohort.periods.closing.take(everyone)
        losses = np.array([len(np.unique(everyone[rows][lost[rows]])) for rows in cohort.rows])
        return {
            "patients": hiding(patients, masking.small(patients)),
            "distinct_events": hiding(distinct, hidden),
            "lost": hiding(
                losses, np.full(len(losses), bool(masking))
            ),  # With the table by period it would give a cell away.
        }

    def adherence(self, record: Record, masking: Masking) -> pd.DataFrame:
        return adherence_table(record, masking)

    def plot_adherence(self, record: Record, ax: Canvas, labels: Labels) -> "Axes":
        return plot_by_period(record, ax, labels)

    def exhibits(self, draft: Draft, part: str) -> Iterator[Piece]:
        brief = draft.brief
        if part == "methods":
            yield protocol_table(draft)
        if part == "patients":
            yield periods_for_readers(draft, adherence_table(brief.record, brief.masking, brief.record.horizon))
            if not brief.masking:  # These lines are counts.
                caption = f"The {self.noun} still followed on each strategy, and what their weights make them count as."
                yield draft.picture(caption, plot_by_period(brief.record, Detached(), brief.labels))
        if part == "supplement" and self.adherence_model is not None and self.adherence_model.terms:
            caption = (
                "Balance by period: those who kept to each arm against all who could have left it, in the covariate "
                "where they differ most. The grey line is at 0.1."
            )
            with suppress(InputError):
                yield draft.picture(
                    caption, plot_balance_by_period(brief.record, Detached(), brief.labels, brief.masking)
                )
