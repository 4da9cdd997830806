"""What a fit holds for each patient, in the user's order. A pooled fit gives the mean over its imputations."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from fastpseudo_kernels.runtime.arrays import Floats
from fastpseudo_kernels.runtime.binning import tally

from ..core.errors import InputError
from ..inference.derivatives import derivatives_of
from ..inputs.tables.cohort import Cohort
from .record import Record


def mean_by_patient(record: Record, values_of: Callable[[Record], Floats]) -> tuple[Floats, pd.Index]:
    """Average over the imputations some arrays whose first axis is a part's patients.

    One that trimming removes from some parts counts in the rest.
    """
    origin = record.cohort.origin
    used, position = np.unique(
        np.concatenate([part.cohort.patients.source for part in record.each]), return_inverse=True
    )
    values = np.concatenate([values_of(part) for part in record.each])
    sums = tally(position, len(used), values.T) / np.bincount(position)
    if origin.ids is not None:
        return sums.T, pd.Index(origin.ids.take(used))
    rows = used if origin.repeats is None else origin.repeats.take(used)
    return sums.T, pd.Index(rows) if origin.index is None else origin.index.take(rows)


def _of_patients(cohort: Cohort, by_row: Floats) -> Floats:
    """Return the mean over each patient's rows, with the patients first."""
    if cohort.portions is None:
        return by_row.T
    return tally(cohort.portions.patient, len(cohort.patients), by_row, cohort.portion).T


def influence(record: Record, time: float) -> Floats:
    if not (method := record.plan.method).closed_form:
        raise InputError(
            f"estimator={method.name!r} has no influence function; its errors come from the bootstrap. Use 'residual'."
        )
    block = np.array([record.grid.find(time)])
    return mean_by_patient(
        record, lambda part: part.analysis.units.by_patient(derivatives_of(part.analysis).at(block)[1][:, 0]).T
    )[0]


def patient_weights(record: Record) -> pd.Series:

    found = mean_by_patient(
        record, lambda part: _of_patients(part.cohort, part.analysis.balancing.weight / part.cohort.weight)
    )
    return pd.Series(*found, name="weight")


def patient_scores(record: Record) -> pd.DataFrame:

    found = mean_by_patient(record, lambda part: _of_patients(part.cohort, part.analysis.balancing.scores))
    return pd.DataFrame(*found, columns=list(record.cohort.arms))
