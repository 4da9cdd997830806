"""What a fit holds for each patient, in the user's order. A pooled fit gives the mean over its imputations."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from fastpseudo_kernels.runtime.arrays import Floats
from fastpseudo_kernels.runtime.binning import tally

from ..core.errors import InputError
from ..inference.derivatives import derivatives_of
from ..inputs.tables.cohort import Cohort
from ..models.trials import Opening
from .record import Record


def _mean(record: Record, values_of: Callable[[Record], Floats]) -> tuple[Floats, pd.Index]:
    """From arrays whose first axis is a part's patients.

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
    """The mean over each patient's rows, with the patients first."""
    if cohort.portions is None:
        return by_row.T
    return tally(cohort.portions.patient, len(cohort.patients), by_row, cohort.portion).T


def influence(record: Record, time: float) -> Floats:
    if not (method := record.plan.method).closed_form:
        raise InputError(
            f"estimator={method.name!r} has no influence function; its errors come from the bootstrap. Use 'residual'."
        )
    block = np.array([record.grid.find(time)])
    return _mean(
        record, lambda part: part.analysis.units.by_patient(derivatives_of(part.analysis).at(block)[1][:, 0]).T
    )[0]


def _by_trial(record: Record, opening: Opening, values: Floats) -> tuple[Floats, pd.Index]:
    """Indexed like the rows of the user's table at which the trials start."""
    order, index = np.argsort(source := opening.by_treatment.source, kind="stable"), record.cohort.origin.index
    return values.T[order], pd.Index(source[order]) if index is None else index.take(source[order])


def weights(record: Record) -> pd.Series:
    if (fit := record.analysis.emulated) is not None:
        return pd.Series(*_by_trial(record, fit.opening, fit.opening.of_trials.weight), name="weight")
    found = _mean(record, lambda part: _of_patients(part.cohort, part.analysis.balancing.weight / part.cohort.weight))
    return pd.Series(*found, name="weight")


def scores(record: Record) -> pd.DataFrame:
    if (fit := record.analysis.emulated) is not None:
        found = _by_trial(record, fit.opening, fit.opening.of_trials.scores)
        return pd.DataFrame(*found, columns=list(fit.opening.by_treatment.arms))
    found = _mean(record, lambda part: _of_patients(part.cohort, part.analysis.balancing.scores))
    return pd.DataFrame(*found, columns=list(record.cohort.arms))


def predictions(record: Record) -> Floats:
    def of_part(part: Record) -> Floats:
        if (found := getattr(part.analysis.estimator, "predictions", None)) is None:
            raise InputError("This fit used no predictions. They come from estimate_trial with covariates.")
        return np.asarray(found[:, part.grid.position].transpose(2, 0, 1))

    return _mean(record, of_part)[0]
