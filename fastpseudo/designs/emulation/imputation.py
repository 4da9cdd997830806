"""Imputation in an emulation, which fills the covariates that never vary within a patient."""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np

from fastpseudo_kernels.runtime.arrays import Array, Ints

from ...core.log import Log
from ...inputs.formulas.variables import for_models
from ...inputs.options.plan import Plan
from ...inputs.tables.cohort import Cohort
from ...models.imputation import completed
from .options import options_of
from .periods import PatientPeriods, Periods


def _summaries(periods: Periods, start: Ints) -> dict[Hashable, Array]:
    """Sum up what a patient's covariate must stay associated with: the treatments taken, and the entry into trials."""
    lengths, firsts = np.diff(periods.bounds), periods.bounds[:-1]
    changes = np.append(False, periods.treatment[1:] != periods.treatment[:-1])
    changes[firsts] = False
    summaries: dict[Hashable, Array] = {
        ("share treated", code): np.add.reduceat(periods.treatment == code, firsts, dtype=float) / lengths
        for code in range(1, len(periods.treatments))
    }
    summaries["switches", 0] = np.log1p(np.add.reduceat(changes, firsts, dtype=float))
    summaries["trials", 0] = np.log(np.add.reduceat(periods.eligible, firsts, dtype=float))
    summaries["first trial", 0] = periods.first_period + (start - firsts) * periods.step
    summaries["lost", 0] = (periods.status == 0) & ~periods.closing
    return summaries


def completed_periods(admitted: PatientPeriods, plan: Plan, number: int) -> PatientPeriods:
    """Draw one imputation, on a cohort whose arms are the treatments at the start of each patient's first trial."""
    periods, variables = admitted.periods, dict(admitted.variables)
    starts = np.flatnonzero(periods.eligible)
    start = starts.take(starts.searchsorted(periods.bounds[:-1]))
    summaries = _summaries(periods, start)
    for name, column in periods.columns.items():
        if name not in variables and column.with_repeats(start).missing is None:
            variables[name] = for_models(column, start, plan.models, Log())
            if not column.coded and column.missing is None:
                totals = np.add.reduceat(column.numbers(), periods.bounds[:-1])
                summaries["mean", name] = totals / np.diff(periods.bounds)
    treatments, arm = np.unique(periods.treatment.take(start), return_inverse=True)
    order = np.lexsort([admitted.time, arm])
    cohort = admitted.with_patients(variables=variables).extended(Cohort, arm=arm, arms=tuple(treatments)).take(order)
    formulas = [*plan.models, *filter(None, options_of(plan).models.values())]
    filled = completed(cohort, plan, number, {name: values.take(order) for name, values in summaries.items()}, formulas)
    known = {name: filled.variables[name].take(np.argsort(order)) for name in admitted.variables}
    patient = periods.for_each_row(np.arange(len(admitted)))
    columns = {name: known[name].take(patient) if name in known else column for name, column in periods.columns.items()}
    return replace(admitted.with_patients(variables=known), periods=replace(periods, columns=columns))
