"""`estimate_history`, for recurrent events and states."""

from collections.abc import Sequence

from numpy.typing import ArrayLike

from ..core.messages import spell_checked
from ..designs.history.design import EventHistory
from ..inputs.options.aliases import (
    Censored,
    ColumnName,
    Data,
    Exclusions,
    Formula,
    Label,
    Missing,
    RepeatedEstimand,
    Times,
    Trim,
    Unit,
    Weights,
)
from ..inputs.options.models import Censoring, Imputation, Propensity
from .effects import Effects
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
    estimand: RepeatedEstimand = "count",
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
    entry: ColumnName | None = None,
    initial: ColumnName | None = None,
    codes: ColumnName | Sequence[ColumnName] | None = None,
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
    origin, unit, date_format, frequency, exclude, codes
        As for `estimate`.
    entry : column name, optional
        When observation starts, such as the start of each row in a start-and-stop table. A patient is at risk after the
        earliest. Events up to then set the state, and are not counted.
    initial : column name, optional
        Each patient's state at entry, unless an earlier event sets it. It needs a ``cause``.

    Returns
    -------
    Effects
        See `Effects.transitions` and `Effects.plot_states`. Its ``weights`` and ``scores`` are indexed by ``id``.
    """
    return HISTORY(data, dict(locals()))


HISTORY = EntryPoint(estimate_history, (EventHistory,))
