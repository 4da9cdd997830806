"""The part of a report that describes the patients."""

import math
from collections.abc import Iterator

import numpy as np
import pandas as pd

from ..core.messages import capital
from ..results.follow_up import follow_up_table
from ..results.journal import interval_texts
from ..results.masking import HIDDEN, count_text
from ..results.table_one import table_one
from . import figures, style
from .document import Text
from .draft import Draft, Piece

_ARMS_SIDE_BY_SIDE = 2


def _table_one(draft: Draft) -> Iterator[Piece]:
    brief, arms = draft.brief, len(draft.brief.record.cohort.arms)
    table = table_one(brief.record, None, brief.labels, brief.masking, True, brief.describe)
    if not len(table):
        return
    weighted, who = table.shape[1] > arms + 2, f"The {brief.record.noun}"
    who += f", {when}," if (when := brief.record.description.baseline) else ""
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
    if weighted:
        notes.append(
            "The weighted columns give weighted means, medians and percentages, and no counts. The effective n is the "
            "number of patients of equal weight who would give the same precision."
        )
    if brief.record.plan.codes:
        notes.append("Of the codes, those that differ most before weighting and after it are shown.")
    if brief.record.parts:
        notes.append(f"Values are means over the {len(brief.record.parts)} imputed data sets.")
    yield Text(" ".join(notes), "note")


def _follow_up(draft: Draft) -> Iterator[Piece]:
    brief, record = draft.brief, draft.brief.record
    table, unit = follow_up_table(record, brief.masking, record.horizon), brief.labels.unit
    quartiles = table[["median", "lower_quartile", "upper_quartile"]].set_axis(["estimate", "lower", "upper"], axis=1)
    rates = table["rate"].dropna()
    per = 10 ** max(2, math.ceil(-math.log10(rates.max()))) if 0 < rates.max() < np.inf else 100
    unit = "periods" if unit and unit[0].isdigit() else unit
    span = f"person-{unit}" if unit else "units of person-time"
    more = {"patients": "Distinct patients", "distinct_events": "Distinct events"} if record.noun != "patients" else {}
    more |= {"lost": "Patients lost to follow-up", "late_entries": "Entered late"}
    distinct = {name: heading for name, heading in more.items() if name in table and table[name].notna().any()}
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
    of_cause = "" if cause is None else f" ({draft.reader.cause(record.cohort.causes[cause - 1])})"
    caption = (
        f"Follow-up, without weights. Events{of_cause} and person-time are counted up to {brief.horizon}. The median "
        "is that of the whole time under observation, by the reverse Kaplan-Meier method. "
        f"{record.description.counting}"
    ).strip()
    yield draft.table("follow_up", caption, pd.DataFrame(columns))


def patients(draft: Draft) -> Iterator[Piece]:
    brief = draft.brief
    flow = figures.flow_diagram(brief.record, style.Detached(), brief.labels, brief.masking)
    caption = f"Flow of patients into the analysis. {draft.reader.say(brief.record.description.flow)}".strip()
    yield draft.picture(caption, flow)
    yield from _table_one(draft)
    yield from _follow_up(draft)
    if brief.masking:
        words = (
            f"{HIDDEN} hides a count below {brief.masking.least}, or a figure from which such a count could be worked "
            "out. Curves are not masked."
        )
        draft.more_methods.append(
            f"Counts below {brief.masking.least} were withheld, with those that would reveal them."
        )
        yield Text(words, "note")
