"""What a fit holds for each row, in the user's order."""

import pandas as pd

from fastpseudo_kernels.runtime.arrays import Floats, Ints

from ..core.errors import InputError
from ..inference.derivatives import derivatives_of
from ..inputs.tables.cohort import Cohort
from .record import Record


def _user_rows(cohort: Cohort) -> tuple[Ints, pd.Index]:
    """The order that puts the rows used as the user had them, and their index."""
    order, index = cohort.in_user_order(), cohort.origin.index
    index = pd.RangeIndex(cohort.origin.rows) if index is None else index
    return order, index if len(order) == len(index) else index.take(cohort.patients.source[order])


def influence(record: Record, time: float) -> Floats:
    analysis, method = record.single("influence"), record.plan.method
    if not method.closed_form:
        raise InputError(
            f"estimator={method.name!r} has no influence function; its errors come from the bootstrap. Use 'residual'."
        )
    position = record.grid.find(time)
    by_row = derivatives_of(analysis).at(slice(position, position + 1))[1][:, 0]
    return record.cohort.by_patient(by_row).T[record.cohort.in_user_order()]


def weights(record: Record) -> pd.Series:
    order, index = _user_rows(record.cohort)
    return pd.Series((record.single("weights").balancing.weight / record.cohort.weight)[order], index, name="weight")


def scores(record: Record) -> pd.DataFrame:
    order, index = _user_rows(record.cohort)
    return pd.DataFrame(record.single("scores").balancing.scores.T[order], index, list(record.cohort.arms))


def predictions(record: Record) -> Floats:
    found = getattr(record.single("predictions").estimator, "predictions", None)
    if found is None:
        raise InputError("This fit used no predictions. They come from estimate_trial with covariates.")
    return found[:, record.grid.position].transpose(2, 0, 1)[record.cohort.in_user_order()]
