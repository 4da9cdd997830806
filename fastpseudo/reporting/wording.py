"""An analysis in words: what was estimated, in which population, and from which rows."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np

from ..core.log import Log
from ..core.messages import counted, label_text
from ..diagnostics.finding import Finding
from ..estimators.base import AnalysisSet
from ..estimators.emulation import EMULATED
from ..inference.bootstrap import Resampling
from ..inputs.formulas.covariates import Covariates
from ..inputs.options.estimands import AREAS
from ..inputs.options.plan import Plan
from ..inputs.tables.cohort import Cohort
from ..inputs.tables.dates import DAYS_IN
from ..inputs.tables.outcomes import as_code
from ..models.grace import waiting_rows
from ..results.journal import time_text
from ..results.labels import Labels
from ..results.record import Record
from .terms import capital, lower

ESTIMAND_NAMES = {
    "survival": "Survival probability",
    "rmst": "Restricted mean survival time",
    "cif": "Cumulative incidence",
    "rmtl": "Restricted mean time lost",
    "cumhaz": "Cumulative hazard",
    "count": "Mean number of events",
    "rate": "Rate of events while alive",
    "state": "Probability of the state",
    "time-in-state": "Mean time in the state",
}
CONTRASTS = {"difference": "Differences, arm minus reference", "ratio": "Ratios, arm over reference"}
_MOST_TERMS = 12


def quantity(cohort: Cohort, plan: Plan, labels: Labels | None = None, of_risks: bool = False) -> str:
    """What is estimated, as a heading."""
    for_readers, labels, words = labels is not None, labels or Labels(), ESTIMAND_NAMES[plan.estimand]
    if of_risks and plan.estimand == "survival":
        return "Risk of any event" if len(cohort.causes) > 1 else "Risk"
    if (history := cohort.history) is not None:
        names = ["no event yet", *(f"“{labels.cause(code)}”" for code in history.codes)]
        which = " or ".join(name for name, wanted in zip(names, history.wanted, strict=True) if wanted)
        return (
            words.replace("events", f"{which} events")
            if history.counted
            else f"{words} {which}".replace("the state no event yet", "the first state")
        )
    if cohort.cause is not None:
        cause = cohort.causes[cohort.cause - 1]
        name = labels.cause(cause)
        if name == label_text(cause):
            name = f"“{name}”" if for_readers and as_code(cause) is None else f"cause {name}"
        words += f" {'to' if plan.estimand == 'rmtl' else 'of'} {name}"
    elif len(cohort.causes) > 1:
        words += ", free of any event"
    return words


def span(record: Record, length: float, labels: Labels) -> str:
    """A length of time."""
    words = when(record, length, labels)
    return words if words[0].isdigit() else f"{length:g} units of {labels.column(record.plan.time)}"


def event_name(record: Record, labels: Labels) -> str:
    """Of the only kind of event."""
    causes, column = record.cohort.causes, labels.column(record.plan.event)
    if len(causes) == 1 and (as_code(causes[0]) is None or labels.causes):
        return f"“{labels.cause(causes[0])}”" if not labels.causes else labels.cause(causes[0])
    plain = re.fullmatch(r"(event|status|delta|d|y|outcome|fail\w*|cens\w*|.*[_\d].*)", column, re.IGNORECASE)
    return "the event" if plain else lower(column)


def when(record: Record, time: float, labels: Labels) -> str:
    """A time with its unit; or, if that is not known, with the name of the time column."""
    if record.cohort.origin.unit is not None and record.plan.entry is None:
        return time_text(record, time)
    if record.plan.by_period and labels.column(record.plan.time).lower() + "s" not in DAYS_IN:
        return f"{time:g} period{'' if time == 1 else 's'}"
    name = labels.column(record.plan.time)
    if (unit := name.lower().removesuffix("s") + "s") in DAYS_IN and (record.plan.by_period or name.lower() == unit):
        return f"{time_text(record, time).split()[0]} {unit.removesuffix('s') if time == 1 else unit}"
    return f"{lower(name) if record.plan.time in labels.columns else 'time'} {time_text(record, time)}"


def axis_names(cohort: Cohort, plan: Plan, labels: Labels) -> tuple[str, str]:
    time, name, unit = labels.column(plan.time), quantity(cohort, plan, labels), cohort.origin.unit
    if plan.by_period:
        time = f"{capital(unit or 'periods')} since the start of the trial"
    elif unit is not None and plan.origin is not None:
        time = f"{unit.capitalize()} since {labels.column(plan.origin)}"
    elif unit is not None and unit not in time.lower():
        time = f"{time} ({unit})"
    elif time.lower() == unit:
        time = time.capitalize()
    return time, f"{name} ({unit})" if unit is not None and plan.estimand in AREAS else name


def intervals(level: float, band: bool, small_sample: bool) -> str:
    kind = "simultaneous bands" if band else "intervals"
    return f"{100 * level:g}% small-sample {kind}" if small_sample else f"{100 * level:g}% {kind}"


def _terms(covariates: Covariates) -> str:
    names = [str(term) for term in covariates.terms]
    if len(names) > _MOST_TERMS:
        return f"{', '.join(names[:_MOST_TERMS])} and {len(names) - _MOST_TERMS} more"
    return ", ".join(names) or "no covariates"


def _values(plan: Plan) -> str:
    if plan.censoring is not None:
        return "outcomes weighted for censoring"
    words = f"{'infinitesimal' if plan.case_weighted else 'jackknife'} pseudo-observations"
    return f"{words} within {', '.join(map(str, plan.strata))}" if plan.strata else words


def method(cohort: Cohort, plan: Plan, terms: Callable[[Covariates], str] = _terms) -> str:
    words = plan.method.wording.format(values=_values(plan))
    if (trial := plan.trial) is None:
        return words if plan.outcome is None else words + plan.method.with_outcome
    if trial.learner is None or plan.outcome is None or cohort.each_row.fold is None:
        return f"{words}, with the given predictions" if "predictions" in plan.method.options else words
    learner = learner_name(trial.learner)
    return f"{words}; {learner} predictions in {cohort.each_row.fold.max() + 1:,} folds, from {terms(plan.outcome)}"


def population(plan: Plan, labels: Labels | None = None) -> str:
    labels = labels or Labels()
    focal = plan.weights.population.format(focal=labels.arm(plan.focal))
    if plan.emulation is not None and plan.emulation.strategies:
        return "all who were eligible"
    if plan.has_scores:
        words = (
            focal
            if not plan.observes_tilt or not plan.weights.by_scores
            else f"{focal}, as the fitted scores define them"
        )
    elif plan.observes_tilt and (plan.outcome is not None or plan.calibrate is not None):
        words = (
            f"a fixed mixture of the arms ({plan.weights.name} weights without scores)"
            if plan.weights.by_scores
            else focal
        )
    elif plan.trial is not None or plan.outcome is not None or plan.treatment is None:
        words = "all patients"
    elif plan.sample_weight is None:
        words = "each arm's own patients, who may differ"
    else:
        return f"the one that the weights in {labels.column(plan.sample_weight)} describe"
    if plan.trim is not None:
        kind, amount = plan.trim
        if kind != "truncate":
            words = words.replace("all patients", "the patients who were left after trimming")
        words += f", with {'scores truncated' if kind == 'truncate' else kind + ' trimming'} at {amount:g}"
    return words


def learner_name(learner: Any) -> str | None:
    return learner if learner is None or isinstance(learner, str) else type(learner).__name__


def model_name(plan: Plan, option: str, otherwise: str) -> str:
    learning = plan.learners.get(option)
    return (
        otherwise if learning is None else f"{learner_name(learning.learner)}, cross-fitted in {learning.folds} folds"
    )


def _no_propensity(plan: Plan) -> str:
    if plan.known_scores:
        return "known scores"
    if plan.calibrate is not None:
        return "none; the weights come from calibration alone (entropy balancing)"
    if plan.sample_weight is not None:
        return f"none fitted; the weights in {plan.sample_weight} are used as they are"
    return "none, so the weights adjust for nothing" if plan.outcome is None else "none; only the outcome model adjusts"


def held_fixed(plan: Plan) -> list[str]:
    """What the closed form takes as given."""
    reasons = {
        "the known scores": plan.known_scores,
        "the learners' predictions": bool(plan.learners),
        "the predictions": plan.trial is not None and "predictions" in plan.method.options,
        "the limits of truncation": plan.trim is not None and plan.trim[0] == "truncate",
        "the trimmed set": plan.trim is not None and plan.trim[0] != "truncate",
        "the cuts of the grace period": plan.grace is not None,
        "the limits of the cap": plan.emulation is not None and plan.emulation.cap is not None,
        plan.method.holds_fixed: bool(plan.method.holds_fixed),
        f"the weights in {plan.sample_weight}": plan.sample_weight is not None,
    }
    return [what for what, holds in reasons.items() if holds]


def _checks(findings: tuple[Finding, ...]) -> str:
    failed = [finding.check for finding in findings if not finding.passed]
    return f"{len(failed)} of {len(findings)} failed: {', '.join(failed)}" if failed else f"all {len(findings)} passed"


def treatments(sample: AnalysisSet) -> int:
    """How many the propensity model tells apart. Strategies are no treatments."""
    fit = sample.fitted.get(EMULATED)
    return len((sample.cohort if fit is None else fit.opening.by_treatment).arms)


def _models(sample: AnalysisSet) -> dict[str, str]:
    plan, facts = sample.plan, {}
    if plan.propensity is not None:
        link = f"multinomial {plan.propensity_link}" if treatments(sample) > 2 else plan.propensity_link
        facts["Propensity"] = f"{model_name(plan, 'propensity', link)} on {_terms(plan.propensity)}"
    elif plan.trial is None and plan.treatment is not None:
        facts["Propensity"] = _no_propensity(plan)
    if sample.censoring is not None:
        model = "reverse Kaplan-Meier over all arms"
        if plan.censoring is not None:
            where = "" if plan.treatment is None else " in each arm" if plan.by_arm else " for all arms"
            model = f"{model_name(plan, 'censoring', 'Cox model')}{where}, on {_terms(plan.censoring)}"
        facts["Censoring"] = f"{model}; smallest probability used {sample.censoring.smallest.min():.3g}"
    if plan.outcome is not None and plan.trial is None:
        terms = _terms(plan.outcome)
        facts["Outcome"] = f"{terms}; {plan.link} link" if "link" in plan.method.options else terms
        if "outcome" in plan.method.borrowed:
            facts["Outcome"] = f"{model_name(plan, 'outcome', 'Cox model')} in each arm, on {terms}"
    if plan.calibrate is not None:
        facts["Calibration"] = f"exact balance on {_terms(plan.calibrate)}"
    if plan.grace is not None:
        facts["Grace period"] = (
            f"{plan.grace.length:g}, with Cox models for {plan.grace.started} on {_terms(plan.grace.timing)}"
        )
    if (own := plan.emulation) is not None:
        trials = "one, from each first row" if own.eligible is None else f"one from each row with {own.eligible}"
        facts["Trials"] = f"{trials}; {'intention to treat' if own.adherence is None else 'per protocol'}"
        facts |= {
            name: f"logit on {_terms(model)}"
            for name, model in (("Adherence", own.adherence), ("Censoring", own.loss))
            if model
        }
        facts |= {} if own.cap is None else {"Cap": f"{own.cap:g} times the mean weight of the arm and period"}
    return facts


def _events(cohort: Cohort, plan: Plan, rows: slice) -> str:
    counts = np.bincount(cohort.status[rows], cohort.portion[rows], len(cohort.causes) + 1).round().astype(int)
    size, causes = round(cohort.portion[rows].sum()), cohort.causes
    if cohort.history is not None:
        counts, causes = np.bincount(cohort.history.within(rows)[2], minlength=len(cohort.codes) + 1), cohort.codes
    noun = "row" if cohort.portions is cohort.history is None else plan.noun.removesuffix("s")
    words, events = counted(size, noun), counted(int(counts[1:].sum()), "event")
    if cohort.starts is not None and cohort.portions is not None:
        patient = cohort.portions.patient[rows]
        if (patients := int(np.count_nonzero(np.bincount(patient)))) < size:
            words = f"{counted(size, 'person-trial')} of {counted(patients, 'patient')}"
            events += f", {np.count_nonzero(np.bincount(patient[cohort.failed[rows]])):,} of them distinct"
    each = (f"cause {label_text(cause)}: {count:,}" for cause, count in zip(causes, counts[1:], strict=True))
    return f"{words}, {events} ({', '.join(each)})" if len(causes) > 1 else f"{words}, {events}"


def shared_patients(cohort: Cohort) -> int:
    """Those who ended while waiting."""
    return 0 if (waiting := waiting_rows(cohort)) is None else round(cohort.portion[waiting].sum())


def _data(cohort: Cohort, plan: Plan) -> dict[str, str]:
    origin, total = cohort.origin, _events(cohort, plan, cohort.everyone)
    lines = [f"SIMULATED, not real patients: {total}" if origin.simulated else total]
    if plan.treatment is not None:
        lines += [
            f"{label_text(label)}: {_events(cohort, plan, rows)}"
            for label, rows in zip(cohort.arms, cohort.rows, strict=True)
        ]
    if plan.grace is not None:
        lines.append(
            f"{counted(shared_patients(cohort), 'patient')} ended while waiting, and count in part in each arm"
        )
    facts = {"Data": "\n".join(lines)}
    if losses := cohort.left_out:
        facts["Left out"] = "; ".join(
            f"{counted(count, 'row' if cohort.origin.ids is None else 'patient')} {why}"
            for why, count in losses.items()
        )
    if gaps := gap_counts(cohort):
        each = ", ".join(f"{name} ({count:,})" for name, count in gaps.items())
        facts["Missing"] = f"kept, with an indicator or a level for the gaps in {each}"
    if imputed := gap_counts(cohort, imputed=True):
        facts["Missing"] = f"imputed in {', '.join(f'{name} ({count:,})' for name, count in imputed.items())}"
    if plan.sample_weight is not None:
        facts["Sampling"] = f"weighted by {plan.sample_weight}"
    if clock := _clock(cohort, plan):
        facts["Time"] = clock
    return facts


def gap_counts(cohort: Cohort, imputed: bool = False) -> dict[Any, int]:
    gaps = {name: own.imputed if imputed else own.filled for name, own in cohort.patients.variables.items()}
    return {name: int(own.sum()) for name, own in gaps.items() if own is not None}


def _clock(cohort: Cohort, plan: Plan) -> str:
    parts, unit = [], cohort.origin.unit
    if plan.origin is not None:
        parts.append(f"{unit} from {plan.origin} to {plan.time}")
    elif unit is not None:
        parts.append(f"{plan.time}, read as {unit}")
    if plan.landmark is not None:
        means = ", and restricted means are counted from there" if plan.estimand in ("rmst", "rmtl") else ""
        parts.append(f"curves start at the landmark, {plan.landmark:g}{means}")
    if cohort.entry is not None:
        starts = " to ".join(
            dict.fromkeys(
                f"{cohort.clock(end([cohort.entry[rows].min() for rows in cohort.rows])):.4g}" for end in (min, max)
            )
        )
        parts.append(f"rows are at risk after {plan.entry}, and each arm's curve starts at its first entry, {starts}")
    return "; ".join(parts)


def _errors(sample: AnalysisSet, imputations: int, resampling: Resampling | None) -> str:
    words = "closed form, through every fitted model"
    if fixed := held_fixed(sample.plan):
        words += f", with {' and '.join(fixed)} taken as fixed"
    if imputations:
        words = f"Rubin's rules over {imputations} imputed data sets"
    elif resampling is not None:
        failed = resampling.failures.total()
        words = f"bootstrap, every model refitted; {resampling.count - failed:,} replicates, {failed:,} failed"
    if sample.plan.cluster is not None:
        words += f"; {counted(sample.cohort.clusters, 'cluster')} of {sample.plan.cluster}"
    elif sample.plan.emulation or sample.plan.histories:
        words += "; by patient"
    return words


def facts(
    sample: AnalysisSet, findings: tuple[Finding, ...], imputations: int = 0, resampling: Resampling | None = None
) -> dict[str, str]:
    return {
        "Population": population(sample.plan),
        "Method": method(sample.cohort, sample.plan),
        **_models(sample),
        **_data(sample.cohort, sample.plan),
        "Errors": _errors(sample, imputations, resampling),
        "Checks": _checks(findings),
    }


def notes(log: Log) -> list[str]:
    return sorted([f"Note: {remark}" for remark in log.remarks] + [f"Warning: {warning}" for warning in log.warnings])
