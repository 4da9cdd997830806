"""Hazard ratios and their tests, for any fit. They use its balancing weights alone."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from ..core.errors import InputError
from ..core.log import Log
from ..core.messages import real_number
from ..diagnostics.estimates import NOT_PROPORTIONAL
from ..inference.closed_form import sandwich
from ..inference.covariance import Pointwise
from ..inference.curves import all_zero
from ..inference.pooled import Pooled
from ..inputs.options.times import match_precision
from ..models.marginal import MarginalCox
from ..models.terms import Coefficients
from .coefficients import coefficient_table
from .record import Record
from .tables import arm_labels

NOTE = "From a Cox model on the arm, with the balancing weights alone, and closed-form errors."


class _Models:
    """One for each imputed data set."""

    def __init__(self, record: Record, until: float | None, subdistribution: bool = False) -> None:
        cohort, plan, self.log = record.cohort, record.plan, Log()
        last = float(cohort.clock(max(part.cohort.time.max() for part in record.each)))
        if until is not None:
            real_number("until", until)
        if subdistribution and plan.estimand in ("survival", "rmst"):
            raise InputError(
                "subdistribution is about one cause. Ask for it first, as in fit.at(estimand='cif', cause=1)."
            )
        if subdistribution and plan.entry is not None:
            raise InputError("subdistribution cannot be combined with entry. Use the cause-specific ratio.")
        if plan.outcome is not None and plan.outcome.terms and plan.trial is None and not plan.weighs:
            self.log.warn(
                "Hazard ratios and their tests use the balancing weights alone, and this fit adjusts only through its "
                "outcome model, so they are not adjusted. Pass the covariates as propensity= too."
            )
        self.until = last if until is None else float(until)
        stop = (
            match_precision(np.array([self.until]), cohort.clock(cohort.time))[0]
            if cohort.origin.float32
            else self.until
        )
        stop += 1e-12 * last - cohort.origin.landmark
        self._models = [
            (MarginalCox(part.cohort, part.analysis.balancing, stop, subdistribution), part.cohort)
            for part in record.each
        ]

    def inference(self, of: Callable[[MarginalCox], Coefficients]) -> Pointwise:
        parts = [sandwich(of(model), cohort)[0] for model, cohort in self._models]
        return parts[0] if len(parts) == 1 else Pooled(parts)

    def proportional(self) -> dict[str, Any]:
        return all_zero(self.inference(lambda model: model.trend_score(self.log)))


def ratio_table(
    record: Record, reference: Any, level: float, until: float | None = None, subdistribution: bool = False
) -> tuple[pd.DataFrame, Log]:
    models, arms, pairs = _Models(record, until, subdistribution), record.cohort.arms, np.array(record.pairs(reference))
    each = np.eye(len(arms))[:, 1:]
    labels: dict[str, Any] = {"arm": arm_labels(arms, pairs[:, 0]), "reference": arm_labels(arms, pairs[:, 1])}
    inference = models.inference(lambda model: model.log_ratios(models.log))
    table = coefficient_table(labels, inference, level, True, each[pairs[:, 0]] - each[pairs[:, 1]]).assign(
        until=models.until
    )
    table.attrs["note"] = NOTE
    if (p_value := models.proportional()["p_value"][0]) < NOT_PROPORTIONAL:
        models.log.warn(
            f"The hazards are not proportional (p = {p_value:.1g}), so a hazard ratio is an average that depends on "
            "the length of follow-up. Report restricted means or risks too, or give an earlier until=.",
            "fit",
        )
    return table, models.log


def hazard_ratios(
    record: Record, reference: Any, level: float, until: float | None, subdistribution: bool
) -> pd.DataFrame:
    table, log = ratio_table(record, reference, level, until, subdistribution)
    log.emit()
    return table


def logrank(record: Record, until: float | None) -> pd.DataFrame:
    models = _Models(record, until)
    models.log.emit()
    return pd.DataFrame(all_zero(models.inference(MarginalCox.logrank_score)))


def proportional_hazards(record: Record, until: float | None) -> pd.DataFrame:
    models = _Models(record, until)
    table = pd.DataFrame(models.proportional())
    models.log.emit()
    return table
