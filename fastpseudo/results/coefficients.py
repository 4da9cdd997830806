"""Tables of coefficients."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from fastpseudo_kernels.runtime.arrays import Floats

from ..core.errors import InputError
from ..core.messages import choice
from ..estimators.analysis import Analysis
from ..estimators.base import HasCoefficients
from ..inference.closed_form import sandwich
from ..inference.covariance import Pointwise
from ..inference.intervals import Quantity
from ..inference.pooled import Pooled
from ..inputs.tables.cohort import Cohort
from ..models.terms import Coefficients
from .record import Record


def coefficient_table(
    labels: dict[str, list[Any]],
    inference: Pointwise,
    level: float,
    exponentiate: bool = False,
    combinations: Floats | None = None,
) -> pd.DataFrame:
    """Of the coefficients themselves, or of some ``combinations`` of them."""
    gradient = np.eye(inference.estimates.shape[1]) if combinations is None else combinations
    se = np.sqrt(np.maximum(np.einsum("ca,ca->c", gradient @ inference.covariance[0], gradient), 0.0))
    degrees = np.array([inference.degrees(one[None])[0] for one in gradient])
    quantity = Quantity(gradient @ inference.estimates[0], gradient, se, degrees)
    return pd.DataFrame(labels | quantity.columns(level, log=exponentiate))


def _coefficients(analysis: Analysis, model: str) -> Coefficients:
    models = {
        "propensity": analysis.balancing.model,
        "censoring": analysis.sample.censoring,
        "outcome": analysis.estimator,
    }
    choice("model", model, [*models, "adherence"])
    if analysis.emulated is not None:
        if (found := analysis.emulated.coefficients(model)) is None:
            raise InputError(f"This emulation has no {model} model: none was asked for, or its rows all did the same.")
        return found
    if model == "adherence":
        raise InputError("An adherence model belongs to fp.emulate. This fit has none.")
    fitted = models[model]
    if not isinstance(fitted, HasCoefficients):
        remedy = f"Pass a formula as {model}=."
        if model == "outcome":
            remedy = "They exist for the Cox methods; see also fp.regress."
        raise InputError(f"This fit has no {model} model with one set of coefficients. {remedy}")
    return fitted.coefficients()


def pooled_sandwich(parts: Sequence[tuple[Coefficients, Cohort]]) -> Pointwise:
    each = [sandwich(*part)[0] for part in parts]
    return each[0] if len(each) == 1 else Pooled(each)


def model_table(record: Record, model: str, level: float) -> pd.DataFrame:
    parts = [(_coefficients(part.analysis, model), part.analysis.units) for part in record.each]
    if any(found.labels != parts[0][0].labels for found, _ in parts):
        raise InputError(
            f"The imputations' {model} models differ in their terms, so they cannot be pooled. Merge rare levels."
        )
    return coefficient_table(parts[0][0].labels, pooled_sandwich(parts), level)
