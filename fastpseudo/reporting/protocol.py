"""The strategies of a grace period or an emulation, in words that a clinician can check, and their protocol table."""

from dataclasses import replace

import pandas as pd

from ..inputs.formulas.covariates import Covariates
from ..inputs.options.plan import DURATION
from ..inputs.tables.period_intake import NEVER_ELIGIBLE
from ..results.labels import Labels
from ..results.masking import Masking
from ..results.record import Record
from . import wording
from .terms import capital, covariates_in_words, series


def strategies(record: Record, labels: Labels) -> list[str]:
    """One for each arm."""
    plan, cohort, each = record.plan, record.cohort, []
    for arm, label in enumerate(cohort.arms):
        name, column = labels.arm(label), labels.column(plan.treatment)
        if plan.grace is not None:
            span = wording.span(record, plan.grace.length, labels)
            words = (
                f"start {labels.arm_in_a_sentence(label, 'treatment')} within {span}, at a time that is usual for "
                "such patients"
            )
            each.append(
                f"start no treatment within {span} ({labels.arm_in_a_sentence(label)})"
                if arm == cohort.origin.untreated
                else words
            )
        elif plan.emulation is not None and plan.emulation.strategies:
            rule = labels.column(plan.emulation.strategies[label])
            each.append(f"{name} (in each period, take the treatment that “{rule}” demands, or any if it demands none)")
        else:
            keep = "and stays so" if plan.emulation and plan.emulation.adherence else "whatever follows"
            each.append(f"{column} is {name} in the trial's first period, {keep}")
    return each


def grace_sentences(record: Record, labels: Labels, masking: Masking) -> list[str]:
    assert record.plan.grace is not None
    shared = wording.shared_patients(record.cohort)
    return [
        "What was given after the grace period was left as it was.",
        f"Patients whose follow-up ended while they were still waiting{'' if masking else f' ({shared:,})'} were "
        "shared among the arms, by their chances of having gone on to each.",
        "Those chances came from Cox models for the time to each treatment, on "
        f"{covariates_in_words(record.plan.grace.timing, labels)}.",
    ]


def emulation_sentences(record: Record, labels: Labels) -> list[str]:
    own, sentences = record.plan.emulation, []
    assert own is not None

    def terms(model: Covariates) -> str:
        ours = {DURATION: "the number of periods on the treatment"} if own.counts_duration else {}
        return covariates_in_words(model, replace(labels, columns=ours | labels.columns))

    if own.strategies:
        sentences.append("Each trial was cloned into every strategy.")
    if own.adherence is not None:
        sentences.append(
            "A trial left its arm just before the first period with another treatment, and those who stayed were "
            "weighted by the inverse of their chance of staying, from a logistic model for each previous treatment, "
            f"on {terms(own.adherence)}."
        )
    if own.loss is not None:
        sentences.append(
            f"Loss to follow-up was weighted for by a logistic model for each treatment, on {terms(own.loss)}."
        )
    if own.cap is not None:
        sentences.append(f"In each arm and period, the weights were capped at {own.cap:g} times their mean.")
    return sentences


def who_enters(record: Record, labels: Labels) -> str:
    if (own := record.plan.emulation) is None:
        return "Every patient in the data, at time 0"
    if own.eligible is None:
        return "Every patient, in their first period"
    return (
        f"A trial started in each period in which {labels.column(own.eligible)} held, so a patient could be in several"
    )


def _eligibility(record: Record, labels: Labels) -> str:
    reasons = [why for why in record.cohort.left_out if why != NEVER_ELIGIBLE]
    return f"{who_enters(record, labels)}{f'. Left out: {series(reasons)}' if reasons else ''}."


def protocol_table(record: Record, labels: Labels, masking: Masking) -> pd.DataFrame:
    """The components that the TARGET guideline lists, as far as the call knows them."""
    plan, own = record.plan, record.plan.emulation
    baseline = series([labels.column(name) for name in plan.weighed or plan.variables] or ["nothing"])
    end = f"the event, loss to follow-up or {wording.when(record, record.horizon, labels)}"
    assumptions = f"No confounding beyond {baseline}; every strategy possible for each kind of patient; correct models"
    if own is None:
        assignment = "By the treatment that was started within the grace period."
        contrast, analysis = "The effect of starting within the grace period", grace_sentences(record, labels, masking)
        assumptions += "; the time of the start not decided by changes in health after time 0"
    else:
        assignment = (
            "To every strategy that the first period agrees with."
            if own.strategies
            else "By the treatment in the trial's first period."
        )
        contrast = "The intention-to-treat effect" if own.adherence is None else "The per-protocol effect"
        analysis = [
            "Weighted Kaplan-Meier curves by period, with all trials pooled.",
            *emulation_sentences(record, labels),
        ]
        if own.adherence is not None:
            end = f"leaving the strategy, {end}"
            assumptions += "; leaving a strategy decided only by the covariates of its model"
    rows = {
        "Eligibility": _eligibility(record, labels),
        "Strategies": f"{capital('; '.join(strategies(record, labels)))}.",
        "Assignment": f"{assignment} Weights for {baseline} stand in for randomization.",
        "Follow-up": f"From {'time 0' if own is None else 'the start of each trial'} until {end}.",
        "Outcome": f"{wording.quantity(record.cohort, plan, labels)}, from {labels.column(plan.event)}.",
        "Contrast": f"{contrast}, in {wording.population(plan, labels)}.",
        "Assumptions": f"{assumptions}; censoring independent of the outcome, given its model if there is one.",
        "Analysis": " ".join(analysis),
    }
    return pd.DataFrame({"Component": list(rows), "Emulation": list(rows.values())})
