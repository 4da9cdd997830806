"""An analysis in words: what was estimated, in which population, and from which rows."""

import numpy as np

from ..estimators.base import Setting
from ..inputs.cohort import Cohort
from ..inputs.covariates import Covariates
from ..inputs.messages import Log, counted, label_text
from ..inputs.plan import Plan
from .inference import Inference, Pooled, Resampled

_ESTIMANDS = {
    "survival": "Survival probability",
    "rmst": "Restricted mean survival time",
    "cif": "Cumulative incidence",
    "rmtl": "Restricted mean time lost",
    "cumhaz": "Cumulative hazard",
}
_POPULATIONS = {
    "overlap": "patients who had a real chance of every arm (overlap weights)",
    "ipw": "all patients (inverse probability weights)",
    "treated": "patients like those in arm {}",
    "matching": "patients who could be matched in every arm (matching weights)",
    "entropy": "patients whose arm was hardest to predict (entropy weights)",
}
_METHODS = {
    "pseudo": "weighted mean of {}",
    "nelson-aalen": "weighted Nelson-Aalen hazards",
    "kaplan-meier": "weighted Kaplan-Meier hazards",
    "pseudo-standardized": "regression of {}, standardized to the population",
    "cox-standardized": "Cox model, standardized to the population (g-formula)",
    "weighted-cox": "weighted Cox model on the arm alone, which assumes proportional hazards",
    "spline-hazard": "weighted penalised spline for each arm's log hazard",
    "regression": "least-squares regression of {}",
}


def quantity(cohort: Cohort, plan: Plan) -> str:
    """What is estimated, as a heading."""
    words = _ESTIMANDS[plan.estimand]
    if cohort.cause is not None:
        words += f" {'to' if plan.estimand == 'rmtl' else 'of'} cause {label_text(cohort.causes[cohort.cause - 1])}"
    elif len(cohort.causes) > 1:
        words += ", free of any event"
    return words


def _terms(covariates: Covariates) -> str:
    names = [str(term) for term in covariates.terms]
    return ", ".join(names[:12]) + f" and {len(names) - 12} more" * (len(names) > 12) if names else "no covariates"


def _method(cohort: Cohort, plan: Plan) -> str:
    if (trial := plan.trial) is not None:
        words = f"{trial.estimator} estimator for a randomized trial"
        if trial.learner is None or plan.outcome is None or cohort.fold is None:
            return words + ", with the given predictions" * (trial.estimator != "crude")
        learner = trial.learner if isinstance(trial.learner, str) else type(trial.learner).__name__
        return f"{words}; {learner} predictions in {cohort.fold.max() + 1:,} folds, from {_terms(plan.outcome)}"
    values = f"{'jackknife' if plan.sample_weight is None else 'infinitesimal'} pseudo-observations"
    values += f" within {', '.join(map(str, plan.strata))}" * bool(plan.strata)
    words = _METHODS[plan.method].format(values if plan.censoring is None else "outcomes weighted for censoring")
    return words + ", augmented by an outcome model" * (plan.method == "pseudo" and plan.outcome is not None)


def _population(cohort: Cohort, plan: Plan) -> str:
    if plan.propensity is None and cohort.scores is None:
        return "all patients"
    words = (
        "set by your tilting function"
        if callable(plan.weights)
        else _POPULATIONS[plan.weights].format(label_text(plan.focal))
    )
    if plan.trim is not None:
        kind, amount = plan.trim
        words += f", with {'scores truncated' if kind == 'truncate' else kind + ' trimming'} at {amount:g}"
    return words


def _models(cohort: Cohort, plan: Plan) -> dict[str, str]:
    facts = {}
    if plan.propensity is not None:
        facts["Propensity"] = (
            f"{'multinomial ' * (len(cohort.arms) > 2)}{plan.propensity_link} on {_terms(plan.propensity)}"
        )
    elif plan.trial is None and plan.treatment is not None:
        facts["Propensity"] = "none, so the weights adjust for nothing" if cohort.scores is None else "known scores"
    if plan.censoring is not None:
        where = "" if plan.treatment is None else " in each arm" if plan.by_arm else " for all arms"
        facts["Censoring"] = f"Cox model{where}, on {_terms(plan.censoring)}"
    if plan.outcome is not None and plan.trial is None:
        facts["Outcome"] = _terms(plan.outcome) + f"; {plan.link} link" * (plan.method != "cox-standardized")
    return facts


def _events(cohort: Cohort, rows: slice) -> str:
    counts = np.bincount(cohort.status[rows], minlength=len(cohort.causes) + 1)
    words = f"{counted(int(counts.sum()), 'row')}, {counted(int(counts[1:].sum()), 'event')}"
    each = ", ".join(
        f"cause {label_text(cause)}: {count:,}" for cause, count in zip(cohort.causes, counts[1:], strict=True)
    )
    return words + f" ({each})" * (len(cohort.causes) > 1)


def _data(cohort: Cohort, plan: Plan) -> dict[str, str]:
    origin = cohort.origin
    lines = ["SIMULATED, not real patients: " * origin.simulated + _events(cohort, cohort.everyone)]
    if plan.treatment is not None:
        lines += [
            f"{label_text(label)}: {_events(cohort, rows)}"
            for label, rows in zip(cohort.arms, cohort.rows, strict=True)
        ]
    trimmed = origin.rows - origin.incomplete - origin.weightless - len(cohort)
    losses = {
        "dropped for missing values": origin.incomplete,
        "with a sampling weight of 0": origin.weightless,
        "trimmed": trimmed,
    }
    facts = {
        "Data": "\n".join(lines),
        "Left out": "; ".join(f"{counted(count, 'row')} {why}" for why, count in losses.items() if count),
        "Sampling": f"weighted by {plan.sample_weight}" * (plan.sample_weight is not None),
        "Time": f"{plan.time} is a duration, read as days" * origin.days,
    }
    return {name: fact for name, fact in facts.items() if fact}


def _errors(inference: Inference) -> str:
    if isinstance(inference, Pooled):
        return f"Rubin's rules over {len(inference.parts)} imputed data sets, of which the first is described here"
    if isinstance(inference, Resampled):
        failed = sum(inference.failures.values())
        return f"bootstrap, every model refitted; {len(inference.replicates):,} replicates, {failed:,} failed"
    return "closed form, through every fitted model"


def facts(setting: Setting, inference: Inference) -> dict[str, str]:
    cohort, plan = setting.cohort, setting.plan
    errors = _errors(inference) + f"; {counted(cohort.units, 'cluster')} of {plan.cluster}" * (plan.cluster is not None)
    models = _models(cohort, plan)
    if setting.censoring is not None:
        kind = models.get("Censoring", "reverse Kaplan-Meier over all arms")
        models["Censoring"] = f"{kind}; smallest probability used {setting.censoring.smallest.min():.3g}"
    return {
        "Population": _population(cohort, plan),
        "Method": _method(cohort, plan),
        **models,
        **_data(cohort, plan),
        "Errors": errors,
    }


def notes(log: Log) -> list[str]:
    return sorted([f"Note: {remark}" for remark in log.remarks] + [f"Warning: {warning}" for warning in log.warnings])
