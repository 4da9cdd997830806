"""`estimate_history`, for recurrent events and states."""

from collections.abc import Sequence

from numpy.typing import ArrayLike

from ..core.log import Log
from ..core.messages import spell_checked
from ..estimators.histories import HISTORIES
from ..inputs.options.aliases import (
    Censored,
    ColumnName,
    Data,
    Exclusions,
    Formula,
    HistoryEstimand,
    Label,
    Missing,
    Times,
    Trim,
    Unit,
    Weights,
)
from ..inputs.options.keywords import Keywords, Names, check_method
from ..inputs.options.models import Censoring, Imputation, Propensity
from ..inputs.options.over_time import history_plan
from ..inputs.options.plan import Plan
from ..inputs.tables.cohort import Cohort
from ..inputs.tables.history_intake import admit_histories
from ..inputs.tables.table import Table
from ..models.weightings import weighting_for
from .effects import Effects
from .estimate import fit_cohort
from .fitting import EntryPoint


@spell_checked
def estimate_history(
    data: Data,
    *,
    id: ColumnName,
    time: ColumnName,
    event: ColumnName,
    treatment: ColumnName,
    terminal: Label | Sequence[Label] = None,
    times: Times | None = None,
    estimand: HistoryEstimand = "count",
    cause: Label | Sequence[Label] = None,
    propensity: Formula | Propensity | ArrayLike | None = None,
    weights: Weights = "overlap",
    focal: Label = None,
    trim: Trim | None = None,
    calibrate: Formula | bool | None = None,
    censoring: Formula | Censoring | None = None,
    cluster: ColumnName | None = None,
    sample_weight: ColumnName | None = None,
    censored: Censored = None,
    missing: Missing | Imputation = "raise",
    origin: ColumnName | None = None,
    unit: Unit | None = None,
    date_format: str | None = None,
    frequency: ColumnName | None = None,
    exclude: Exclusions | None = None,
) -> Effects:
    """Compare the arms in events that recur, or in the states that patients pass through.

    Parameters
    ----------
    data : table
        A row for each event, and one for the end of follow-up unless that is an event too. Earlier rows with the code
        for censored are passed over. The arm and the covariates must not vary between a patient's rows.
    id, time, event, treatment : column name
        The patient, the time from the start, the event code and the arm.
    terminal : label or list, optional
        The codes that end follow-up, such as death.
    estimand : {"count", "rate", "state", "time-in-state"}
        The mean number of events by each time; that number for each unit of time alive; the chance of being in a
        state; or the mean time in it. An event moves the patient to the state of its code.
    cause : label or list, optional
        The events that are counted, or the states that are added up. None, or the code for censored, is the first
        state.
    times, propensity, weights, focal, trim, calibrate, censoring, cluster, sample_weight, censored, missing
        As for `estimate` with ``method="kaplan-meier"``, on the patients, whose events are the terminal ones.
    origin, unit, date_format, frequency, exclude
        As for `estimate`.

    Returns
    -------
    Effects
        See `Effects.transitions` and `Effects.plot_states`. Its ``weights`` and ``scores`` are indexed by ``id``.
    """
    return HISTORY(data, dict(locals()))


def _plan_for(names: Names, keywords: Keywords) -> Plan:
    check_method(HISTORIES, keywords, {})
    return history_plan(names, keywords, HISTORIES, weighting_for(keywords["weights"], keywords["focal"]))


def _admit(table: Table, plan: Plan, keywords: Keywords, log: Log) -> Cohort:
    return admit_histories(table, plan, log, {"propensity": keywords["propensity"] if plan.known_scores else None})


HISTORY = EntryPoint(estimate_history, _plan_for, _admit, fit_cohort)
