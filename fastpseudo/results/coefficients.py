"""Tables of coefficients."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from fastpseudo_kernels.runtime.arrays import Floats

from ..core.errors import InputError
from ..inference.closed_form import sandwich
from ..inference.covariance import Pointwise
from ..inference.intervals import Quantity
from ..inference.pooled import Pooled
from ..inputs.tables.admitted import Admitted
from ..models.terms import Coefficients, Shrunk
from .record import Record


def coefficient_table(
    labels: dict[str, list[Any]],
    inference: Pointwise,
    level: float,
    exponentiate: bool = False,
    combinations: Floats | None = None,
) -> pd.DataFrame:
    """Tabulate the coefficients themselves, or some ``combinations`` of them."""
    gradient = np.eye(inference.estimates.shape[1]) if combinations is None else combinations
    se = np.sqrt(np.maximum(np.einsum("ca,ca->c", gradient @ inference.covariance[0], gradient), 0.0))
    degrees = np.array([inference.degrees(one[None])[0] for one in gradient])
    quantity = Quantity(gradient @ inference.estimates[0], gradient, se, degrees)
    return pd.DataFrame(labels | quantity.columns(level, log=exponentiate))


def pooled_sandwich(parts: Sequence[tuple[Coefficients, Admitted]]) -> Pointwise:
    each = [sandwich(*part)[0] for part in parts]
    return each[0] if len(each) == 1 else Pooled(each)


def _shrunk_table(each: Sequence[Shrunk], level: float) -> pd.DataFrame:
    """Tabulate penalised coefficients, by Rubin's rules if there are several imputations."""
    estimates, count = np.array([part.estimates for part in each]), len(each)
    variance = np.mean([part.variances for part in each], axis=0) + estimates.var(axis=0) * (count + 1) / max(
        count - 1, 1
    )
    quantity = Quantity(estimates.mean(axis=0), np.empty((0, 0)), np.sqrt(variance), np.full(len(variance), np.inf))
    return pd.DataFrame(each[0].labels | quantity.columns(level))


def model_table(
    record: Record, model: str, level: float, coefficients_of: Callable[[Any, str], tuple[Coefficients, Admitted]]
) -> pd.DataFrame:
    """Tabulate the coefficients that the design finds in an analysis for one ``model``."""
    parts = [coefficients_of(part.analysis, model) for part in record.each]
    if any(found.labels != parts[0][0].labels for found, _ in parts):
        raise InputError(
            f"The imputations' {model} models differ in their terms, so they cannot be pooled. Merge rare levels."
        )
    table = coefficient_table(parts[0][0].labels, pooled_sandwich(parts), level)
    if shrunk := [found.shrunk for found, _ in parts if found.shrunk is not None]:
        table = pd.concat([table, _shrunk_table(shrunk, level)], ignore_index=True)
        table.attrs["note"] = (
            "The codes' coefficients are shrunk towards 0. Their errors take all other coefficients as known, so they "
            "are too small for codes that occur together."
        )
    return table
