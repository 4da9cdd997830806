"""Hazard ratios and their tests, for any fit. They use its balancing weights alone."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from fastpseudo_kernels.runtime.arrays import Flags, Floats

from ..core.errors import InputError
from ..core.log import Log
from ..core.progress import with_progress
from ..core.voice import Message
from ..diagnostics.estimates import NOT_PROPORTIONAL
from ..diagnostics.evidence import Focus, well_supported
from ..diagnostics.finding import SMALL_SAMPLE, Finding, Remedy
from ..diagnostics.kinds import FEW_EVENTS, FIT
from ..inference.covariance import Pointwise
from ..inference.curves import all_zero
from ..inputs.options.plan import Plan
from ..inputs.options.times import Grid, one_time
from ..models.marginal import ArmModel
from ..models.terms import Coefficients
from .answers import Answer, about
from .coefficients import coefficient_table, pooled_sandwich
from .record import Question, Record, findings_of
from .tables import arm_labels

_FAR = 8.0
"""A log ratio that the fit has pushed this far is on its way to infinity."""


def kind_of_ratio(record: Record, subdistribution: bool) -> str:
    if record.cohort.cause is None or len(record.cohort.causes) < 2:
        return "hazard"
    return "subdistribution hazard" if subdistribution else "cause-specific hazard"


def name_of_test(record: Record, subdistribution: bool) -> str:
    names = {"hazard": "log-rank test", "subdistribution hazard": "Gray's test"}
    return names.get(kind_of_ratio(record, subdistribution), "cause-specific log-rank test")


def ratios_lose_adjustment(plan: Plan) -> bool:
    """Say whether only an outcome model removes confounding, which hazard ratios do without."""
    has_outcome_model = "outcome" in plan.method.options and plan.outcome is not None and bool(plan.outcome.terms)
    return has_outcome_model and not plan.weighs


class _Models:
    """One for each imputed data set."""

    def __init__(self, record: Record, until: float | None, subdistribution: bool = False) -> None:
        cohort, plan, self.log = record.cohort, record.plan, Log()
        record.require("hazard ratios", "A hazard ratio, as in hazard_ratios, logrank and proportional_hazards,")
        last = float(cohort.clock(max(part.cohort.time.max() for part in record.each)))
        stop = record.stop(last if until is None else until)
        if subdistribution and plan.estimand in ("survival", "rmst"):
            raise InputError(
                "subdistribution is about one cause. Ask for it first, as in fit.at(estimand='cif', cause=1)."
            )
        if subdistribution:
            record.require("subdistribution")
            if plan.entry is not None:
                raise InputError("subdistribution cannot be combined with entry. Use the cause-specific ratio.")
        if ratios_lose_adjustment(plan):
            words = (
                "Hazard ratios and their tests use the balancing weights alone, and this fit adjusts only through its "
                "outcome model, so they are not adjusted."
            )
            self.log.warn(Message(words, "Pass the covariates as propensity= too."))
        self.until = last if until is None else one_time(until)
        self._record, self._stop = record, stop
        self.kind = kind_of_ratio(record, subdistribution)
        self._models = [(part.analysis.arm_model(stop, subdistribution), part.analysis.units) for part in record.each]

    def inference(self, of: Callable[[ArmModel], Coefficients]) -> Pointwise:
        return pooled_sandwich([(of(model), cohort) for model, cohort in self._models])

    def proportional(self) -> dict[str, Any]:
        return all_zero(self.inference(lambda model: model.trend_score()))

    @property
    def flat(self) -> Floats:
        return np.hstack([model.flat for model, _ in self._models])

    def unbounded(self, combinations: Floats) -> Flags:
        """Say which combinations of the log ratios have no finite estimate."""
        return np.abs(combinations @ self.flat).sum(axis=1) > 1e-6

    def findings(self, subject: str) -> tuple[Finding, ...]:
        """Return the findings of the weighted Kaplan-Meier curves, which allow for just as much as this model does."""
        record = self._record
        last = min(self._stop, *(part.cohort.last_times.min() for part in record.each))
        times = np.linspace(0, last, 101)[1:]
        grid = Grid.of(times[well_supported(record.cohort, times)])
        question = Question(plan=record.design.behind_ratios, grid=grid, focus=Focus(summed=True))
        return about(subject, findings_of(record, question), self._remedy)

    def _remedy(self, remedy: Remedy) -> Remedy | None:
        """Turn a remedy for a curve into one for its hazard ratio."""
        plan, changes = self._record.plan, remedy.changes
        if "times" in changes:
            name = "another end of follow-up" if changes["times"] is ... else "an earlier end"
            return Remedy(name + " ({until})", until=changes["times"])
        if "method" in changes or isinstance(changes.get("censoring"), str):
            if plan.method.censoring_given == "outcome" or plan.censoring is not None:
                return Remedy("this fit's own risks or restricted means, which allow for it")
            return Remedy("risks or restricted means by a method that allows for it")
        return None if remedy == SMALL_SAMPLE else remedy


@with_progress("Finding the hazard ratios")
def hazard_ratios(
    record: Record, reference: object, level: float, until: float | None = None, subdistribution: bool = False
) -> Answer:
    models, arms, pairs = _Models(record, until, subdistribution), record.cohort.arms, np.array(record.pairs(reference))
    each = np.eye(len(arms))[:, 1:]
    combinations, subject = each[pairs[:, 0]] - each[pairs[:, 1]], f"the {models.kind} ratio"
    labels: dict[str, Any] = {"arm": arm_labels(arms, pairs[:, 0]), "reference": arm_labels(arms, pairs[:, 1])}
    table = coefficient_table(labels, models.inference(ArmModel.log_ratios), level, True, combinations)
    table["until"], findings = models.until, models.findings(subject)
    table.attrs["note"] = f"From a Cox model on the arm, {record.description.ratio_weights}, and closed-form errors."
    if (unbounded := models.unbounded(combinations)).any():
        logs = np.log(table["estimate"][unbounded])
        table.loc[unbounded, "estimate"] = np.select([logs > _FAR, logs < -_FAR], [np.inf, 0.0], np.nan)
        table.loc[unbounded, ["se", "lower", "upper", "p_value"]] = np.inf, 0.0, np.inf, 1.0
        words = (
            "A {kind} ratio is 0, infinite or undefined, because an arm has no events while another is at risk. It has "
            "no interval, and its p-value says nothing."
        )
        advice = "Compare the risks, or use the log-rank test."
        models.log.warn(Message(words, advice, kind=models.kind), FEW_EVENTS.name)
        return Answer(table, findings, models.log)
    p_value = float(models.proportional()["p_value"][0])
    passed, words = p_value >= NOT_PROPORTIONAL, "The hazards are proportional, to within noise."
    if not passed:
        words = (
            "The hazards are not proportional (p = {p:.1g}), so the ratio is an average that depends on the length of "
            "follow-up."
        )
    remedies = (Remedy("restricted means or risks beside it"), Remedy("an earlier end ({until})", until=...))
    constant = Finding(
        fault=FIT,
        passed=passed,
        value=p_value,
        limit=NOT_PROPORTIONAL,
        words=Message(words, p=p_value),
        remedies=() if passed else remedies,
        subject=subject,
    )
    return Answer(table, (*findings, constant), models.log)


@with_progress("Testing the curves")
def logrank(record: Record, until: float | None, subdistribution: bool) -> Answer:
    models, name = _Models(record, until, subdistribution), name_of_test(record, subdistribution)
    table = pd.DataFrame(all_zero(models.inference(ArmModel.logrank_score)))
    table.attrs["note"] = (
        f"The weighted {name}, of the {models.kind}s." if name != "Gray's test" else f"{name}, weighted."
    )
    return Answer(table, models.findings(name if name == "Gray's test" else f"the {name}"), models.log)


@with_progress("Testing the hazards")
def proportional_hazards(record: Record, until: float | None, subdistribution: bool) -> Answer:
    models = _Models(record, until, subdistribution)
    table = pd.DataFrame(models.proportional())
    table.attrs["note"] = f"The test of proportional {models.kind}s."
    return Answer(table, models.findings(f"the test of proportional {models.kind}s"), models.log)


def log_ratios(record: Record, until: float | None) -> Pointwise:
    """Return the inference for the log hazard ratio of each later arm against the first."""
    return _Models(record, until).inference(ArmModel.log_ratios)


def every_log_ratio(record: Record, until: float | None) -> tuple[Floats, Floats, Floats]:
    """Return each arm's log ratio against the first, their covariance, and the directions without a finite estimate."""
    models = _Models(record, until)
    inference = models.inference(ArmModel.log_ratios)
    flat = np.pad(models.flat, [(1, 0), (0, 0)])
    return np.append(0.0, inference.estimates[0]), np.pad(inference.covariance[0], (1, 0)), flat


def p_values(record: Record, until: float | None, subdistribution: bool) -> tuple[float, float]:
    """Return the p-values of `logrank` and `proportional_hazards`, whose findings are those of the ratios."""
    models = _Models(record, until, subdistribution)
    equal = all_zero(models.inference(ArmModel.logrank_score))
    return float(equal["p_value"][0]), float(models.proportional()["p_value"][0])
