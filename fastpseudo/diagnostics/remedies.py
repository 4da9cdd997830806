"""Remedies that several checks offer, each only where it would work for this call."""

import numpy as np

from ..estimators.registry import methods
from ..inputs.options.declarations import Method
from .evidence import Evidence
from .finding import Remedy


def _fits(evidence: Evidence, method: Method) -> bool:
    plan, cohort = evidence.plan, evidence.cohort
    competing = plan.estimand in ("cif", "rmtl") and len(cohort.causes) > 1
    return (
        method.name != plan.method.name
        and plan.estimand in method.estimands
        and (method.competing_risks or not competing)
        and (cohort.entry is None or "entry" in method.options)
    )


def other_method(evidence: Evidence, name: str) -> tuple[Remedy, ...]:
    """Offer another method of `estimate`, with the options that it would refuse named too."""
    plan, method = evidence.plan, methods().get(name)
    if method is None or "method" not in plan.accepted or not _fits(evidence, method):
        return ()
    used: dict[str, object] = {"censoring": plan.censoring, "outcome": plan.outcome, "strata": plan.strata or None}
    used |= {"link": None if plan.link == "identity" else plan.link, "calibrate": plan.calibrate}
    refused = [option for option, value in used.items() if value is not None and option not in method.options]
    if "outcome" in refused:
        refused = [option for option in refused if option != "link"]
    words, changes = "{method}", dict[str, object](dict.fromkeys(refused), method=name)
    if plan.outcome is not None and "outcome" in refused and not plan.weighs:
        words, changes["propensity"] = "{method} with the outcome model's covariates ({propensity})", str(plan.outcome)
    elif "outcome" in method.required and plan.outcome is None:
        words, changes["outcome"] = "{method} with the covariates ({outcome})", str(plan.propensity or 1)
    return (Remedy(f"{words} and no {' or '.join(refused)}" if refused else words, **changes),)


def outcome_model(evidence: Evidence) -> tuple[Remedy, ...]:
    """Offer the best method that lets censoring depend on covariates without following everyone to the time."""
    cohort, found = evidence.cohort, evidence.prognosis
    if found is None:
        return ()
    # Each arm's Cox models need more censorings, and more events, than they have columns.

    early = [
        np.count_nonzero(~cohort.failed[rows] & (cohort.time[rows] < end))
        for rows, end in zip(evidence.arms, cohort.last_times, strict=True)
    ]
    bearable = all(count == 0 or count >= len(found.basis) for count in early) and evidence.events[:, -1].min() >= len(
        found.basis
    )
    if evidence.plan.method.censoring_given == "outcome":
        return ()
    return (other_method(evidence, "doubly-robust") if bearable else ()) or other_method(evidence, "cox-standardized")
