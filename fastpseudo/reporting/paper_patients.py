"""The part of a report that describes the patients."""

import math
from collections.abc import Iterator

import numpy as np
import pandas as pd

from ..results.description import follow_up_table
from ..results.journal import interval_texts
from ..results.masking import HIDDEN, count_text
from ..results.table_one import table_one
from . import figures, style, wording
from .document import Text
from .draft import Draft, Piece
from .terms import capital

_ARMS_SIDE_BY_SIDE = 2


def _table_one(draft: Draft) -> Iterator[Piece]:
    brief, arms = draft.brief, len(draft.brief.record.cohort.arms)
    table = table_one(brief.record, None, brief.labels, brief.masking, True, brief.describe)
    if not len(table):
        return
    weighted, who = table.shape[1] > arms + 2, f"The {brief.record.noun}"
    who += ", at the start of each trial," * (brief.record.plan.emulation is not None)
    trimmed = "trimmed" in brief.record.cohort.left_out and not brief.masking
    before = "before trimming and weighting" if trimmed else "before weighting"
    if weighted and arms > _ARMS_SIDE_BY_SIDE:
        yield draft.table("table_one", f"{who} {before}.", table.iloc[:, : arms + 2])
        after = table.iloc[:, [0, *range(arms + 2, table.shape[1])]]
        yield draft.table("table_one_weighted", f"{who} after weighting.", after)
    else:
        yield draft.table(
            "table_one", f"{who} {before}, and after." if weighted else f"{who.removesuffix(',')}.", table
        )
    notes = [
        "SD, standard deviation. IQR, interquartile range. SMD, the largest absolute standardized difference between "
        "two arms."
    ]
    notes += ["The weighted columns give weighted means, medians and percentages, and no counts."] * weighted
    notes += [f"Values are means over the {len(brief.record.parts)} imputed data sets."] * bool(brief.record.parts)
    yield Text(" ".join(notes), "note")


def _follow_up(draft: Draft) -> Iterator[Piece]:
    brief, record = draft.brief, draft.brief.record
    table, unit = follow_up_table(record, brief.masking, record.horizon), record.cohort.origin.unit
    quartiles = table[["median", "lower_quartile", "upper_quartile"]].set_axis(["estimate", "lower", "upper"], axis=1)
    rates = table["rate"].dropna()
    per = 10 ** max(2, math.ceil(-math.log10(rates.max()))) if 0 < rates.max() < np.inf else 100
    span = f"person-{unit}" if unit else "units of person-time"
    distinct = (
        {"patients": "Distinct patients", "distinct_events": "Distinct events"}
        if record.noun == "person-trials"
        else {}
    )
    columns = {
        "Arm": list(map(brief.labels.arm, table["arm"])),
        capital(record.noun): list(map(count_text, table["rows"])),
        "Events": list(map(count_text, table["events"])),
        **{heading: list(map(count_text, table[name])) for name, heading in distinct.items()},
        f"Person-{unit or 'time'}": list(map(count_text, table["person_time"])),
        f"Events per {per:,} {span}": [HIDDEN if pd.isna(rate) else f"{per * rate:,.2f}" for rate in table["rate"]],
        f"Median follow-up{f', {unit}' if unit else ''} (IQR)": interval_texts(
            quartiles, 0 if quartiles["lower"].min() >= 100 else 1, infinite="not reached"
        ),
    }
    cause = record.cohort.cause
    of_cause = "" if cause is None else f" (“{brief.labels.cause(record.cohort.causes[cause - 1])}”)"
    caption = (
        f"Follow-up, without weights. Events{of_cause} and person-time are counted up to {brief.horizon}. The median "
        "is that of the whole time under observation, by the reverse Kaplan-Meier method."
    )
    yield draft.table("follow_up", caption, pd.DataFrame(columns))


def patients(draft: Draft) -> Iterator[Piece]:
    brief = draft.brief
    flow = figures.flow_diagram(brief.record, style.Detached(), brief.labels, brief.masking)
    caption = "Flow of patients into the analysis."
    if brief.record.plan.grace is not None:
        count = "Those" if brief.masking else f"The {wording.shared_patients(brief.record.cohort):,}"
        caption += f" {count} who ended while waiting count in part in each arm, here and in every table."
    if brief.record.plan.emulation is not None and brief.record.plan.emulation.strategies:
        caption += " One patient can be in several arms."
    yield draft.picture(caption, flow)
    yield from _table_one(draft)
    yield from _follow_up(draft)
    if brief.masking:
        words = (
            f"{HIDDEN} hides a count below {brief.masking.least}, or a figure from which such a count could be worked "
            "out. Curves and adjusted estimates are not masked."
        )
        draft.more_methods.append(
            f"Counts below {brief.masking.least} were withheld, with those that would reveal them."
        )
        yield Text(words, "note")
