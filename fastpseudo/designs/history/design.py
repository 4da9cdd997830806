"""The design of `estimate_history`."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, ClassVar, cast

import numpy as np
import pandas as pd

from fastpseudo_kernels.runtime.arrays import Floats

from ...core.errors import InputError
from ...core.log import Log
from ...core.messages import as_labels, counted
from ...core.voice import Message
from ...diagnostics.checks import Check
from ...diagnostics.evidence import Evidence
from ...estimators.analysis import Analysis, analyse
from ...inference.derivatives import derivatives_of
from ...inputs.options.estimands import COUNTS
from ...inputs.options.keywords import Call, Keywords, base_plan, check_method, with_censoring, with_weights
from ...inputs.options.option import Option, option
from ...inputs.options.plan import Plan
from ...inputs.options.times import Grid
from ...inputs.tables.cohort import Cohort
from ...inputs.tables.table import Table
from ...models.imputation import completed
from ...models.weightings import weighting_for
from ...reporting.draft import Draft, Piece
from ...reporting.style import Canvas
from ...results.description import Description, count_line, is_weighted
from ...results.labels import Labels
from ...results.masking import Masking
from ...results.record import Record
from ..base import StudyDesign, given_scores
from .checks import CHECKS, on_one_event, on_survival
from .estimator import HISTORIES, late_entry_notes
from .events import History, HistoryCohort, history_of
from .exhibits import plot_states, states_for_readers, transitions_table
from .intake import HistoryTable

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_GHOSH = (
    "Ghosh D, Lin DY. Nonparametric analysis of recurrent events and death. Biometrics. 2000;56(2):554-562. "
    "doi:10.1111/j.0006-341X.2000.00554.x."
)
_DATTA = (
    "Datta S, Satten GA. Validity of the Aalen-Johansen estimators of stage occupation probabilities and "
    "Nelson-Aalen estimators of integrated transition hazards for non-Markov models. Statistics & Probability "
    "Letters. 2001. doi:10.1016/S0167-7152(01)00155-9."
)
_COUNTING = (
    "A patient can have several events.",
    "The events are the moves into that state.",
    "The events are the moves out of that state.",
)
_ONE_EVENT = (
    "is about one event, and has no meaning for estimate_history. Use contrasts, or fp.estimate on the time to the "
    "first event."
)


def _quantity(history: History, estimand: str) -> str:
    codes = [code for code, wanted in zip(history.codes, history.wanted[1:], strict=True) if wanted]
    if history.counted:
        template = (
            "Mean number of {codes:events} events"
            if estimand == "count"
            else "Rate of {codes:events} events while alive"
        )
        return Message(template, codes=codes)
    start = "Probability of" if estimand == "state" else "Mean time in"
    if not codes:
        return f"{start} the first state"
    return Message(
        start + (" the first state or" if history.wanted[0] else " the state") + " {codes:events}", codes=codes
    )


def _conditions(cohort: Cohort, plan: Plan, initial: Hashable | None) -> tuple[str, ...]:
    state = [] if initial is None else [Message("The state at entry was taken from {name:column}.", name=initial)]
    return (*state, *late_entry_notes(cohort, plan.estimand in COUNTS))


def _events(history: History, plan: Plan) -> Message:
    ending = [code for code, ends in zip(history.codes, history.terminal[1:], strict=True) if ends]
    template = "The events in {name:column} were {codes:series}; "
    template += "{ending:events} ended follow-up" if ending else "no event ended follow-up"
    template += "." if history.counted else ", and each event moved the patient to the state of its kind."
    codes = [Message("{code:events}", code=[code]) for code in history.codes]
    return Message(template, name=plan.event, codes=codes, ending=ending)


@dataclass(frozen=True, kw_only=True)
class EventHistory(StudyDesign):
    """Each patient has any number of events, of which the ``terminal`` ones end follow-up."""

    reserved: ClassVar[tuple[str, ...]] = ("initial",)
    redeclared: ClassVar[Mapping[str, Option]] = {
        "estimand": Option("choice", "estimand", "count (default), rate, state or time-in-state"),
        "cause": Option("labels", "cause", "the events or states (default: the first state)", must_agree=False),
    }

    terminal: tuple[Hashable, ...] = option(
        "labels", "terminal events", "the events that end follow-up, such as death", (), must_agree=False
    )
    initial: Hashable | None = option("column", "state at entry", "each patient's state at entry")

    @classmethod
    def plan(cls, call: Call) -> Plan:
        check_method(HISTORIES, call.keywords, {})
        design = cls(
            terminal=() if call["terminal"] is None else as_labels(call["terminal"]), initial=call.column("initial")
        )
        if design.initial is not None and call["cause"] is None:
            raise InputError(
                "initial needs cause=, since patients then start in several states. Name the one that is asked about."
            )
        plan = base_plan(call, design, HISTORIES, weighting_for(call["weights"], call["focal"]))
        return with_weights(with_censoring(plan, call), call)

    def open(self, table: Table, plan: Plan, log: Log) -> Table:
        return HistoryTable(table, plan, self.terminal, self.initial, log)

    def admit(self, table: Table, plan: Plan, keywords: Keywords, log: Log) -> HistoryCohort:
        return cast(HistoryTable, table).admit(plan, given_scores(plan, keywords), log)

    def numbers_needed(self, admitted: HistoryCohort, plan: Plan) -> int:
        """Add the events, and the second fit that the checks make of one of them."""
        return super().numbers_needed(admitted, plan) * 3 // 2 + 24 * len(admitted.history.time)

    def completed(self, patients: HistoryCohort, plan: Plan, number: int) -> Cohort:
        """Impute from the number of events of each kind too, and from the time in which they were seen."""
        row, _, code = patients.history.within(patients.everyone)
        outcomes: dict[Hashable, Floats] = {
            ("count", state): np.log1p(np.bincount(row[code == state], minlength=len(patients)))
            for state in np.flatnonzero(~patients.history.terminal)[1:].tolist()
        }
        outcomes["followed", 0] = np.log1p(patients.time / (patients.time.mean() or 1.0))
        if np.ptp(patients.history.initial):
            outcomes |= {
                ("initial", state): 1.0 * (patients.history.initial == state)
                for state in np.unique(patients.history.initial)[1:].tolist()
            }
        return completed(patients, plan, number, outcomes)

    @property
    def checks(self) -> Mapping[str, Check]:
        return CHECKS

    def of_estimates(self, evidence: Evidence) -> Evidence:
        return on_survival(evidence)

    def at_start(self, evidence: Evidence) -> Evidence | None:
        return on_one_event(evidence)

    @property
    def unavailable(self) -> Mapping[str, str]:
        return dict.fromkeys(("hazard ratios", "quantiles", "risk measures"), _ONE_EVENT)

    def describe(self, analysis: Analysis) -> Description:
        cohort, plan, history = analysis.sample.cohort, analysis.sample.plan, history_of(analysis.sample.cohort)

        def line(rows: slice) -> str:
            events = np.bincount(history.within(rows)[2], minlength=len(history.codes) + 1)[1:]
            return count_line(counted(rows.stop - rows.start, "patient"), events, history.codes)

        weighted, conditions = "weighted " * is_weighted(plan), _conditions(cohort, plan, self.initial)
        estimator = f"{weighted}Aalen-Johansen product of the transition matrices"
        if cohort.entry is None or not cohort.entry.any():
            estimator += ", which needs no Markov assumption"
        if history.counted:
            estimator = f"{weighted}rates of the events among those alive, summed over the {weighted}Kaplan-Meier curve"
        return replace(
            super().describe(analysis),
            quantity=(quantity := _quantity(history, plan.estimand)),
            risk=quantity,
            estimator=estimator,
            papers=(_GHOSH if history.counted else _DATTA,),
            counts=tuple(map(line, (cohort.everyone, *cohort.rows))),
            events=_events(history, plan),
            conditions=conditions,
            counting=_COUNTING[0 if history.counted else 2 if history.wanted[0] else 1],
        )

    def crude(self, analysis: Analysis, times: Floats) -> Floats:
        cohort, plan = analysis.sample.cohort, analysis.sample.plan
        plain = replace(plan, propensity=None, known_scores=False, calibrate=None, censoring=None, trim=None)
        patients = cohort.with_patients(weight=np.ones(len(cohort)), scores=None)
        return derivatives_of(analyse(patients, plain, Log(), Grid.of(times))).estimates().T

    def counts_behind(self, cohort: HistoryCohort, times: Floats) -> list[Floats]:
        """Count those in the state, those outside it, and those who have been in it and left."""
        history, sizes = cohort.history, cohort.sizes[:, None]
        if history.counted:
            return []
        inside = np.array(
            [[history.wanted.take(history.state_at(rows, time)).sum() for time in times] for rows in cohort.rows]
        )
        moves = np.array([when.searchsorted(times, "right") for _, when in cohort.events])
        return [inside, sizes - inside, np.abs(moves - (sizes - inside if history.wanted[0] else inside))]

    def transitions(self, record: Record, masking: Masking, until: float | None) -> pd.DataFrame:
        return transitions_table(record, masking, until)

    def plot_states(self, record: Record, ax: Canvas, labels: Labels) -> "Axes":
        return plot_states(record, ax, labels)

    def exhibits(self, draft: Draft, part: str) -> Iterable[Piece]:
        return states_for_readers(draft) if part == "results" else ()
