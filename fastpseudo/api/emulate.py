"""`emulate`, for a target trial from person-periods."""

from collections.abc import Mapping
from typing import Any

from ..core.messages import spell_checked
from ..designs.emulation.design import Emulation
from ..inputs.options.aliases import (
    Censored,
    ColumnName,
    Data,
    Estimand,
    Exclusions,
    Formula,
    Label,
    Missing,
    Times,
    Unit,
    Weights,
)
from ..inputs.options.models import Imputation, Propensity
from .effects import Effects
from .fitting import EntryPoint


@spell_checked
def emulate(
    data: Data,
    *,
    id: ColumnName,
    period: ColumnName,
    event: ColumnName,
    treatment: ColumnName,
    times: Times | None = None,
    eligible: ColumnName | None = None,
    propensity: Formula | Propensity | None = None,
    weights: Weights | None = None,
    focal: Label = None,
    adherence: Formula | None = None,
    strategies: Mapping[Any, ColumnName | Label] | None = None,
    censoring: Formula | None = None,
    cap: float | None = None,
    estimand: Estimand = "survival",
    cause: Label = None,
    censored: Censored = None,
    cluster: ColumnName | None = None,
    missing: Missing | Imputation = "raise",
    unit: Unit | None = None,
    frequency: ColumnName | None = None,
    exclude: Exclusions | None = None,
    lost: ColumnName | None = None,
    followed: ColumnName | None = None,
    sample_weight: ColumnName | None = None,
    date_format: str | None = None,
) -> Effects:
    """Emulate one trial or a sequence of them, by intention to treat or per protocol, with errors by patient.

    Parameters
    ----------
    data : table
        A row for each patient and period, in any order. Within a row the covariates come first, then the treatment,
        then the event. Only a patient's last row may have an event; without one, it is censored at its end.
    id, period, event, treatment : column name
        A patient's periods are evenly spaced: numbers, dates, months such as 202001 or "2020-01", or pandas periods.
    times : float, sequence of float or "max", optional
        In periods from a trial's start, so that its first row ends at time 1. By default, every period.
    eligible : column name, optional
        A trial starts at each row where this is true. By default, one starts at each patient's first row.
    propensity, weights, focal
        As for `estimate`, fitted on the rows that start a trial. The default is overlap weights, or with
        ``strategies`` all who are eligible.
    adherence : str or list, optional
        For the per-protocol effect: the covariates that decide each period's treatment, or ``"1"``. A trial leaves its
        arm before the first row with another treatment. Here and in ``censoring``, ``duration`` is the number of
        consecutive periods on the treatment.
    strategies : dict, optional
        The arms' names, each with a column that holds the treatment which it demands in that period, or a blank for
        any; or with a treatment's label, for always that. Every trial is cloned into each. It needs ``adherence``.
    censoring : str or list, optional
        Covariates of a model for loss to follow-up.
    lost : column name, optional
        Read in each patient's last row: true for a loss to follow-up, and false where the study ended, which the model
        for loss then leaves out.
    followed : column name, optional
        Read in a last row without an event: the share of that period for which the patient was followed.
    cap : float, optional
        In each arm and period, lower the weights to at most this many times their mean.
    estimand, cause, censored, cluster, date_format
        As for `estimate` with ``method="kaplan-meier"``.
    unit : {"days", "weeks", "months", "years"}, optional
        What one period is called.
    missing : {"raise", "drop", "indicator", "impute"} or Imputation
        ``"drop"`` leaves out the whole of a patient who lacks a value that is needed. ``"impute"`` fills the
        covariates that never vary within a patient.
    sample_weight, frequency, exclude
        As for `estimate`. They are about patients, and must not vary between a patient's rows.

    Returns
    -------
    Effects
        See `Effects.adherence` and `Effects.period_weights`. Its ``weights`` and ``scores`` are those at the trials'
        starts.
    """
    return EMULATE(data, dict(locals()))


EMULATE = EntryPoint(emulate, (Emulation,))
