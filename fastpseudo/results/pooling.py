"""Rubin's rules over fits to multiply imputed data."""

from collections.abc import Iterable
from typing import Any, TypeVar

import numpy as np

from ..errors import InputError
from ..estimators.base import Setting
from ..inputs.messages import Log, shown
from .effects import Effects
from .inference import Pooled
from .regression import Regression

Fit = TypeVar("Fit", Effects, Regression)


def _question(fit: Effects | Regression) -> dict[str, Any]:
    """What must agree for estimates to be pooled."""
    setting: Setting = fit._analysis.setting if isinstance(fit, Effects) else fit._setting
    cohort, plan = setting.cohort, setting.plan
    return {
        "arms": cohort.arms,
        "times": [float(f"{time:.12g}") for time in (fit._curves.asked if isinstance(fit, Effects) else setting.times)],
        "estimand": plan.estimand,
        "cause": None if cohort.cause is None else cohort.causes[cohort.cause - 1],
        "method": plan.method if plan.trial is None else plan.trial.estimator,
        "weights": plan.weights if isinstance(plan.weights, str) else "a function",
        "focal": plan.focal,
        "trim": plan.trim,
        "link": plan.link,
        "terms": fit._terms if isinstance(fit, Regression) else np.shape(fit._curves.inference.estimates),
    }


def pool(fits: Iterable[Fit]) -> Fit:
    """Combine fits to multiply imputed data sets by Rubin's rules.

    The estimate is the mean of the fits' estimates. Its covariance is their mean covariance plus ``1 + 1/m`` times
    the covariance between them, and intervals and tests use Rubin's degrees of freedom.

    Parameters
    ----------
    fits : iterable of Effects, or of Regression
        Two or more fits of the same analysis, with the same arms and times.

    Returns
    -------
    Effects or Regression
        Members that describe the rows, such as ``weights`` and ``balance``, stay with the separate fits.
    """
    parts: list[Any] = list(fits) if isinstance(fits, Iterable) else []
    if len(parts) < 2 or {type(part) for part in parts} not in ({Effects}, {Regression}):
        raise InputError("pool needs a list of two or more fits of one kind, one for each imputed data set.")
    first, wanted = parts[0], _question(parts[0])
    for number, part in enumerate(parts[1:], 2):
        for name, value in _question(part).items():
            if value != wanted[name]:
                raise InputError(
                    f"Fits 1 and {number} differ in their {name}: {shown(wanted[name])} and {shown(value)}. "
                    "Run the same analysis, with times= given, on every imputed data set."
                )
    log = Log().joined(*(part._log for part in parts))
    if isinstance(first, Effects):
        return Effects(first._analysis, Pooled([part._curves.inference for part in parts]), log)  # type: ignore[return-value]
    return Regression(first._setting, first._terms, Pooled([part._inference for part in parts]), None, log)  # type: ignore[return-value]
