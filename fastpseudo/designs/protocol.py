"""The protocol of a target trial, which a grace period and an emulation both describe."""

from collections.abc import Sequence

import pandas as pd

from ..core.messages import series
from ..core.voice import Message, joined
from ..estimators.base import AnalysisSet
from ..inputs.formulas.covariates import variables_of
from ..reporting.draft import Draft, Piece
from ..results.description import Description

NEVER_ELIGIBLE = "never eligible"
_AT_THE_START, _MOST_NAMED = ("Propensity", "Calibration", "Outcome"), 8
_TARGET = (
    "Cashin AG, Hansford HJ, Hernán MA, et al. Transparent reporting of observational studies emulating a target "
    "trial: the TARGET statement. JAMA. 2025;334(12):1084-1093. doi:10.1001/jama.2025.13350."
)


def protocol_rows(
    sample: AnalysisSet,
    common: Description,
    *,
    eligibility: str,
    strategies: Sequence[str],
    assignment: str,
    follow_up: str,
    contrast: str,
    assumptions: Sequence[str],
    analysis: Sequence[str],
) -> dict[str, str]:
    """Fill in the components of the TARGET guideline. ``follow_up`` is the start of a sentence that lists its ends."""
    plan, reasons = sample.plan, [why for why in sample.cohort.left_out if why != NEVER_ELIGIBLE]
    at_start = variables_of(model.covariates for model in common.models if model.role in _AT_THE_START)
    confounders = (
        Message("{names:terms}", names=at_start)
        if len(at_start) <= _MOST_NAMED
        else f"the {len(at_start):,} covariates of the models"
    )
    unconfounded = (
        Message("No confounding beyond {names}", names=confounders) if at_start else "No confounding at the start"
    )
    assumed = [
        "Known scores that are right" if plan.known_scores else unconfounded,
        "every strategy possible for each kind of patient",
        "correct models" if common.models else "",
        *assumptions,
        "censoring independent of the outcome"
        + (", given the covariates of its model" if common.models_censoring else ""),
    ]
    how = "Weights" if plan.weighs and not plan.method.standardizes else "The outcome model's terms"
    weights = Message("{how} for {names} stand in for randomization.", how=how, names=confounders) if at_start else ""
    return {
        "Eligibility": joined(eligibility, f"Left out: {series(reasons)}." if reasons else ""),
        "Strategies": Message("{each:Joined ;}.", each=strategies),
        "Assignment": joined(
            assignment, weights or ("" if plan.known_scores else "Nothing is adjusted for at that point.")
        ),
        "Follow-up": Message(follow_up + " the event, loss to follow-up or {end:time}.", end=sample.grid.asked.max()),
        "Outcome": Message("{what}, with the event taken from {name:column}.", what=common.risk, name=plan.event),
        "Contrast": Message("{what}; the population is {who}.", what=contrast, who=common.trimmed_population),
        "Assumptions": Message("{each:joined ;}.", each=assumed),
        "Analysis": joined(*analysis),
    }


def protocol_table(draft: Draft) -> Piece:
    caption = (
        f"The protocol of the emulated trial, by the components of the TARGET guideline{draft.methods.cite(_TARGET)}."
    )
    rows = draft.brief.record.description.protocol
    table = pd.DataFrame({"Component": list(rows), "Emulation": list(map(draft.reader.say, rows.values()))})
    return draft.table("protocol", caption, table, 2)
