"""Hazard ratios and their tests, for any fit. They use its balancing weights alone."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from fastpseudo_kernels.runtime.arrays import Flags, Floats

from ..core.errors import InputError
from ..core.log import Log
from ..diagnostics.estimates import NOT_PROPORTIONAL
from ..diagnostics.evidence import Focus, well_supported
from ..diagnostics.finding import Finding
from ..estimators.analysis import Analysis
from ..estimators.registry import methods
from ..inference.covariance import Pointwise
from ..inference.curves import all_zero
from ..inputs.options.plan import Plan
from ..inputs.options.times import Grid, one_time
from ..models.marginal import ArmModel, MarginalCox, PeriodCox
from ..models.terms import Coefficients
from .answers import Answer, about
from .coefficients import coefficient_table, pooled_sandwich
from .record import Question, Record, findings_of
from .tables import arm_labels

_FAR = 8.0
"""A log ratio that the fit has pushed this far is on its way to infinity."""
NOTE = "From a Cox model on the arm, with the balancing weights alone, and closed-form errors."
_BY_PERIOD = "Breslow's, from each arm's weighted hazard in each period, with closed-form errors."


def kind_of_ratio(record: Record, subdistribution: bool) -> str:
    if record.cohort.cause is None or len(record.cohort.causes) < 2:
        return "hazard"
    return "subdistribution hazard" if subdistribution else "cause-specific hazard"


def name_of_test(record: Record, subdistribution: bool) -> str:
    names = {"hazard": "log-rank test", "subdistribution hazard": "Gray's test"}
    return names.get(kind_of_ratio(record, subdistribution), "cause-specific log-rank test")


def _weights_alone(plan: Plan) -> Plan:
    """The other models' covariates are still watched. An emulation's ratios have all of its weights."""
    if plan.emulation is not None:
        return replace(plan, estimand="survival" if plan.estimand in ("survival", "rmst") else "cif")
    return replace(
        plan,
        method=methods()["kaplan-meier"],
        estimand="survival" if plan.estimand in ("survival", "rmst") else "cif",
        watched=tuple(model for model in (plan.outcome, plan.censoring, *plan.watched) if model is not None),
        outcome=None,
        censoring=None,
        strata=(),
        link="identity",
        trial=None,
        learners={option: own for option, own in plan.learners.items() if option == "propensity"},
    )


def _model(analysis: Analysis, stop: float, subdistribution: bool) -> ArmModel:
    if analysis.emulated is not None:
        return PeriodCox(analysis.emulated, analysis.sample.cohort.cause, stop)
    return MarginalCox(analysis.sample.cohort, analysis.balancing, stop, subdistribution)


class _Models:
    """One for each imputed data set."""

    def __init__(self, record: Record, until: float | None, subdistribution: bool = False) -> None:
        cohort, plan, self.log = record.cohort, record.plan, Log()
        record.refuse_histories("A hazard ratio, as in hazard_ratios, logrank and proportional_hazards,")
        last = float(cohort.clock(max(part.cohort.time.max() for part in record.each)))
        stop = record.stop(last if until is None else until)
        if subdistribution and plan.estimand in ("survival", "rmst"):
            raise InputError(
                "subdistribution is about one cause. Ask for it first, as in fit.at(estimand='cif', cause=1)."
            )
        if subdistribution and not plan.has_subdistribution:
            other = "entry" if plan.emulation is None else "emulate"
            raise InputError(f"subdistribution cannot be combined with {other}. Use the cause-specific ratio.")
        if plan.outcome is not None and plan.outcome.terms and plan.trial is None and not plan.weighs:
            self.log.warn(
                "Hazard ratios and their tests use the balancing weights alone, and this fit adjusts only through its "
                "outcome model, so they are not adjusted. Pass the covariates as propensity= too."
            )
        self.until = last if until is None else one_time(until)
        self._record, self._stop = record, stop
        self.kind = kind_of_ratio(record, subdistribution)
        self._models = [(_model(part.analysis, stop, subdistribution), part.analysis.units) for part in record.each]

    def inference(self, of: Callable[[ArmModel], Coefficients]) -> Pointwise:
        return pooled_sandwich([(of(model), cohort) for model, cohort in self._models])

    def proportional(self) -> dict[str, Any]:
        return all_zero(self.inference(lambda model: model.trend_score()))

    def unbounded(self, combinations: Floats) -> Flags:
        """Which combinations of the log ratios have no finite estimate."""
        return np.abs(combinations @ np.hstack([model.flat for model, _ in self._models])).sum(axis=1) > 1e-6

    def findings(self, subject: str) -> tuple[Finding, ...]:
        """Those of the weighted Kaplan-Meier curves, which allow for just as much as this model does."""
        record = self._record
        last = min(self._stop, *(part.cohort.time[part.cohort.bounds[1:] - 1].min() for part in record.each))
        times = np.linspace(0, last, 101)[1:]
        question = Question(
            plan=_weights_alone, grid=Grid.of(times[well_supported(record.cohort, times)]), focus=Focus(summed=True)
        )
        remedies = {
            r"an earlier time \(times=(.*)\)": r"an earlier end (until=\1)",
            r"an? (earlier|later) time": r"another end of follow-up (until=)",
            r"method=|a censoring model": "risks or restricted means by a method that allows for it",
            "small-sample": "",
        }
        if record.plan.method.censoring_given == "outcome" or record.plan.censoring is not None:
            remedies["method=|a censoring model"] = "this fit's own risks or restricted means, which allow for it"
        return about(subject, findings_of(record, question), remedies)


def hazard_ratios(
    record: Record, reference: Any, level: float, until: float | None = None, subdistribution: bool = False
) -> Answer:
    models, arms, pairs = _Models(record, until, subdistribution), record.cohort.arms, np.array(record.pairs(reference))
    each = np.eye(len(arms))[:, 1:]
    combinations, subject = each[pairs[:, 0]] - each[pairs[:, 1]], f"the {models.kind} ratio"
    labels: dict[str, Any] = {"arm": arm_labels(arms, pairs[:, 0]), "reference": arm_labels(arms, pairs[:, 1])}
    table = coefficient_table(labels, models.inference(ArmModel.log_ratios), level, True, combinations)
    table["until"], table.attrs["note"], findings = (
        models.until,
        NOTE if record.plan.emulation is None else _BY_PERIOD,
        models.findings(subject),
    )
    if (unbounded := models.unbounded(combinations)).any():
        logs = np.log(table["estimate"][unbounded])
        table.loc[unbounded, "estimate"] = np.select([logs > _FAR, logs < -_FAR], [np.inf, 0.0], np.nan)
        table.loc[unbounded, ["se", "lower", "upper", "p_value"]] = np.inf, 0.0, np.inf, 1.0
        models.log.warn(
            f"A {models.kind} ratio is 0, infinite or undefined, because an arm has no events while another is at "
            "risk. It has no interval, and its p-value says nothing. Compare the risks, or use the log-rank test.",
            "few-events",
        )
        return Answer(table, findings, models.log)
    p_value = float(models.proportional()["p_value"][0])
    passed, words = p_value >= NOT_PROPORTIONAL, "The hazards are proportional, to within noise."
    if not passed:
        words = (
            f"The hazards are not proportional (p = {p_value:.1g}), so the ratio is an average that depends on the "
            "length of follow-up."
        )
    remedies = () if passed else ("restricted means or risks beside it", "an earlier end (until=)")
    constant = Finding(
        check="fit",
        passed=passed,
        value=p_value,
        limit=NOT_PROPORTIONAL,
        words=words,
        remedies=remedies,
        subject=subject,
    )
    return Answer(table, (*findings, constant), models.log)


def logrank(record: Record, until: float | None, subdistribution: bool) -> Answer:
    models, name = _Models(record, until, subdistribution), name_of_test(record, subdistribution)
    table = pd.DataFrame(all_zero(models.inference(ArmModel.logrank_score)))
    table.attrs["note"] = (
        f"The weighted {name}, of the {models.kind}s." if name != "Gray's test" else f"{name}, weighted."
    )
    return Answer(table, models.findings(name if name == "Gray's test" else f"the {name}"), models.log)


def proportional_hazards(record: Record, until: float | None, subdistribution: bool) -> Answer:
    models = _Models(record, until, subdistribution)
    table = pd.DataFrame(models.proportional())
    table.attrs["note"] = f"The test of proportional {models.kind}s."
    return Answer(table, models.findings(f"the test of proportional {models.kind}s"), models.log)


def log_ratios(record: Record, until: float | None) -> Pointwise:
    """Of each later arm against the first."""
    return _Models(record, until).inference(ArmModel.log_ratios)


def p_values(record: Record, until: float | None, subdistribution: bool) -> tuple[float, float]:
    """Of `logrank` and `proportional_hazards`, whose findings are those of the ratios."""
    models = _Models(record, until, subdistribution)
    equal = all_zero(models.inference(ArmModel.logrank_score))
    return float(equal["p_value"][0]), float(models.proportional()["p_value"][0])
