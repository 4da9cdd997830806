"""Tables of coefficients."""

from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError
from ..estimators.base import HasCoefficients
from ..inference.closed_form import sandwich
from ..inference.covariance import Pointwise
from ..inference.intervals import Quantity
from ..inputs.messages import choice, shown
from .record import Record


def coefficient_table(
    labels: dict[str, list[Any]], inference: Pointwise, level: float, exponentiate: bool = False
) -> pd.DataFrame:
    estimates, se = inference.estimates[0], np.sqrt(inference.covariance[0].diagonal())
    single = np.eye(len(estimates))
    degrees = np.array([inference.degrees(gradient[None])[0] for gradient in single])
    return pd.DataFrame(labels | Quantity(estimates, single, se, degrees).columns(level, log=exponentiate))


def model_table(record: Record, model: str, level: float) -> pd.DataFrame:
    analysis = record.single("coefficients")
    models = {
        "propensity": analysis.balancing.model,
        "censoring": analysis.sample.censoring,
        "outcome": analysis.estimator,
    }
    fitted = models[choice("model", model, models)]
    if not isinstance(fitted, HasCoefficients):
        remedy = f"Pass a formula as {model}=."
        if model == "outcome":
            remedy = "They exist for the Cox methods; see also fp.regress."
        raise InputError(f"This fit has no {model} model with one set of coefficients. {remedy}")
    found = fitted.coefficients()
    return coefficient_table(found.labels, sandwich(found, record.cohort)[0], level)


def hazard_ratio_table(record: Record, reference: Any, level: float) -> pd.DataFrame:
    log_ratios = getattr(record.single("hazard_ratios").estimator, "log_ratios", None)
    if log_ratios is None:
        raise InputError(f"Hazard ratios come from method='weighted-cox', not {shown(record.plan.method.name)}.")
    found = log_ratios(record.pairs(reference))
    return coefficient_table(found.labels, sandwich(found, record.cohort)[0], level, exponentiate=True)
