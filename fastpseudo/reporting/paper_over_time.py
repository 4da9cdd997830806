"""What a report adds for a grace period, an emulation or a history."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from ..results.journal import adjusts, interval_texts
from ..results.masking import HIDDEN, count_text
from ..results.over_time import CENSORED, FIRST_STATE, adherence_table, transitions_table
from . import over_time_plots, protocol, style
from .draft import Draft, Piece
from .terms import capital

_MOST_PERIODS = 8


def protocol_part(draft: Draft) -> Iterator[Piece]:
    brief = draft.brief
    if brief.record.plan.grace is not None or brief.record.plan.emulation is not None:
        caption = (
            "The protocol of the emulated trial, by the components of the TARGET "
            f"guideline{draft.methods.cite('target')}."
        )
        yield draft.table("protocol", caption, protocol.protocol_table(brief.record, brief.labels, brief.masking), 2)


def _starts(draft: Draft, table: pd.DataFrame) -> Piece:
    quartiles = table[["median", "lower_quartile", "upper_quartile"]].set_axis(["estimate", "lower", "upper"], axis=1)
    cells = interval_texts(quartiles, 0 if quartiles["upper"].min() >= 20 else 1)
    unit = draft.brief.record.cohort.origin.unit
    columns = {
        "Arm": list(map(draft.brief.labels.arm, table["arm"])),
        "Patients known to be in it": list(map(count_text, table["patients"])),
        "Its share of those who ended while waiting": list(map(count_text, table["shared"])),
        "Started a treatment": list(map(count_text, table["started"])),
        f"Median time to the start{f', {unit}' if unit else ''} (IQR)": [
            HIDDEN if np.isnan(middle) else cell if np.isfinite(middle) else "none"
            for middle, cell in zip(table["median"], cells, strict=True)
        ],
    }
    return draft.table(
        "adherence",
        "When treatment started. In an untreated arm, that is after the grace period.",
        pd.DataFrame(columns),
    )


def _by_period(draft: Draft, table: pd.DataFrame) -> Piece:
    record = draft.brief.record
    periods = np.unique(np.linspace(1, max(min(record.horizon, table["period"].max()), 1), _MOST_PERIODS).astype(int))
    table = table[table["period"].isin(periods)]
    counts = {"at_risk": f"{capital(record.noun)} at risk", "left": "Then left the strategy", "lost": "Then lost"}
    columns = {"Arm": list(map(draft.brief.labels.arm, table["arm"])), "Period": list(map(str, table["period"]))}
    columns |= {heading: list(map(count_text, table[name])) for name, heading in counts.items()}
    for name, heading in (("mean_weight", "Mean weight"), ("largest_weight", "Largest weight")):
        columns[heading] = [HIDDEN if pd.isna(value) else f"{value:,.2f}" for value in table[name]]
    columns["Effective size"] = list(map(count_text, table["effective_size"]))
    return draft.table(
        "adherence", "Who stayed on each strategy, and the spread of their weights, by period.", pd.DataFrame(columns)
    )


def adherence(draft: Draft) -> Iterator[Piece]:
    brief, record = draft.brief, draft.brief.record
    if record.plan.grace is None and record.plan.emulation is None:
        return
    yield (_starts if record.plan.grace else _by_period)(draft, adherence_table(record, brief.masking))
    if not brief.masking:  # These lines are counts.
        caption = (
            "When each treatment started."
            if record.plan.grace
            else f"The {record.noun} still followed on each strategy, and what their weights make them count as."
        )
        yield draft.picture(caption, over_time_plots.adherence(record, style.Detached(), brief.labels))


def states(draft: Draft) -> Iterator[Piece]:
    brief, history = draft.brief, draft.brief.record.cohort.history
    if history is None:
        return
    if not history.clash:
        caption = (
            f"The probability of each state{', adjusted' * adjusts(brief.record.plan)}. An event moves the patient "
            "to the state of its kind."
        )
        yield draft.picture(caption, over_time_plots.states(brief.record, style.Detached(), brief.labels))
    table = transitions_table(brief.record, brief.masking, brief.record.horizon)
    names = {FIRST_STATE: "No event yet", CENSORED: "End of follow-up"}
    moves = table[: len(table) // len(brief.record.cohort.arms)]
    columns = {
        side.capitalize(): [names.get(code) or brief.labels.cause(code) for code in moves[side]]
        for side in ("from", "to")
    }
    for arm, own in table.groupby("arm", sort=False, observed=True):
        columns[brief.labels.arm(arm)] = list(map(count_text, own["count"]))
    yield draft.table(
        "transitions",
        f"The transitions that were seen up to {brief.horizon}, without weights.",
        pd.DataFrame(columns),
        2,
    )
