"""`emulate`, for a target trial from person-periods."""

from collections.abc import Mapping
from typing import Any, Literal

from ..core.log import Log
from ..core.messages import spell_checked
from ..estimators.emulation import EMULATION
from ..inputs.options.aliases import (
    Censored,
    ColumnName,
    Data,
    Estimand,
    Exclusions,
    Formula,
    Label,
    Times,
    Unit,
    Weights,
)
from ..inputs.options.keywords import Keywords, Names, check_method
from ..inputs.options.models import Propensity
from ..inputs.options.over_time import emulation_plan
from ..inputs.options.plan import Plan
from ..inputs.tables.cohort import Cohort
from ..inputs.tables.period_intake import admit_periods
from ..inputs.tables.table import Table
from ..models.weightings import weighting_for
from .effects import Effects
from .estimate import fit_cohort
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
    strategies: Mapping[Any, ColumnName] | None = None,
    censoring: Formula | None = None,
    cap: float | None = None,
    estimand: Estimand = "survival",
    cause: Label = None,
    censored: Censored = None,
    cluster: ColumnName | None = None,
    missing: Literal["raise", "drop", "indicator"] = "raise",
    unit: Unit | None = None,
    frequency: ColumnName | None = None,
    exclude: Exclusions | None = None,
) -> Effects:
    """Emulate one trial or a sequence of them, by intention to treat or per protocol, with errors by patient.

    Parameters
    ----------
    data : table
        A row for each patient and period, in any order. Within a row the covariates come first, then the treatment,
        then the event. Only a patient's last row may have an event; without one, it is censored at its end.
    id, period, event, treatment : column name
        A patient's periods are consecutive whole numbers, evenly spaced dates, or pandas periods.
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
        any. Every trial is cloned into each. It needs ``adherence``.
    censoring : str or list, optional
        Covariates of a model for loss to follow-up.
    cap : float, optional
        In each arm and period, lower the weights to at most this many times their mean.
    estimand, cause, censored, cluster, unit
        As for `estimate` with ``method="kaplan-meier"``.
    missing : {"raise", "drop", "indicator"}
        ``"drop"`` leaves out the whole of a patient who lacks a value that is needed.
    frequency, exclude
        As for `estimate`. They are about patients, and must not vary between a patient's rows.

    Returns
    -------
    Effects
        See `Effects.adherence`. Its ``weights`` and ``scores`` are those at the trials' starts.
    """
    return EMULATE(data, dict(locals()))


def _plan_for(names: Names, keywords: Keywords) -> Plan:
    check_method(EMULATION, keywords, {})
    default = "overlap" if keywords["strategies"] is None else "ipw"
    weights = weighting_for(default if keywords["weights"] is None else keywords["weights"], keywords["focal"])
    return emulation_plan(names, keywords, EMULATION, weights)


def _admit(table: Table, plan: Plan, keywords: Keywords, log: Log) -> Cohort:
    return admit_periods(table, plan, log)


EMULATE = EntryPoint(emulate, _plan_for, _admit, fit_cohort)
