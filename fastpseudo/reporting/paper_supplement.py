"""The supplement of a report: balance, overlap, every check, the members' full tables, and the call."""

from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from ..core.errors import InputError
from ..core.messages import find_label
from ..results.balance import balance_table, masked_overlap
from ..results.journal import adjusts, shown_times
from ..results.record import Record
from ..results.tables import arms_table, averaged, contrasts_table
from . import call, figures, style, weight_plots, wording
from .document import Text
from .draft import Draft, Piece, kind_name
from .numbers import LABELS, formatted
from .terms import capital, for_readers, lower

_MOST_IN_A_LOVE_PLOT = 45
_HEADINGS = {
    "se": "Standard error",
    "p_value": "P value",
    "df": "Degrees of freedom",
    "value": "Level",
    "band_start": "Band from",
    "band_stop": "Band to",
    "effective_size": "Effective size",
    "largest_share": "Largest share of the weight",
    "own_score_min": "Lowest score for own arm",
    "own_score_max": "Highest score for own arm",
}


def _in_full(draft: Draft, key: str, caption: str, table: pd.DataFrame) -> Piece:
    """A member's own table, with headings and labels for a reader."""
    brief, labels = draft.brief, draft.brief.labels
    if "value" in table:
        table = table.assign(value=list(map(labels.level, table["subgroup"], table["value"])))
    names = {"arm": labels.arm, "reference": labels.arm, "subgroup": labels.column}
    columns = formatted(
        table.assign(**{name: list(map(own, table[name])) for name, own in names.items() if name in table})
    )
    headings = _HEADINGS | {side: f"{side.capitalize()} {brief.level} limit" for side in ("lower", "upper")}
    headings["rows"] = capital(brief.record.noun)
    text = pd.DataFrame({headings.get(name, name.capitalize()): cells for name, *cells in columns})
    return draft.table(key, caption, text, sum(name in LABELS for name in table))


def _weights(draft: Draft) -> Iterator[Piece]:
    brief, record = draft.brief, draft.brief.record
    if not record.plan.weighs:
        return
    if set(record.plan.variables) - {record.plan.treatment}:
        table = averaged(record, partial(balance_table, data=None, masking=brief.masking, labels=brief.labels))
        worst = table.loc[np.maximum(table["smd_before"], table["smd_after"]).nlargest(_MOST_IN_A_LOVE_PLOT).index]
        some = f", for the {len(worst)} largest of {len(table):,}" * (len(worst) < len(table))
        if len(worst):
            caption = f"Standardized differences before and after weighting{some}. The dotted line is at 0.1."
            yield draft.picture(caption, weight_plots.love(style.Detached(), worst))
    if record.plan.has_scores and not brief.masking:  # A low bar of a histogram is a small count.
        drawn = figures.overlap(record, style.Detached(), len(record.cohort.arms) == 2, brief.labels)
        first = ", in the first imputed data set" * bool(record.parts)
        yield draft.picture(f"The propensity scores in each arm{first}.", drawn)
    columns = ["arm", "rows", "effective_size", "largest_share", "own_score_min", "own_score_max"]
    table = masked_overlap(record, brief.masking)[columns]
    yield _in_full(draft, "overlap", "Overlap and the weights. The effective size is Kish's.", table)


def _checks(draft: Draft) -> Iterator[Piece]:
    """Those of the main result are all spelt out, and of the others the ones that failed."""
    main, passed = draft.verdicts[0].place, Counter(own.place for own in draft.verdicts if own.passed)
    rows = [
        (capital(own.place), kind_name(own.check), "Passed" if own.passed else "Failed", own.words)
        for own in draft.verdicts
        if own.place == main or not own.passed
    ]
    if others := [f"{place} ({count})" for place, count in passed.items() if place != main]:
        rows.append(("The other results", "All other checks", "Passed", capital("; ".join(others))))
    yield draft.table(
        "diagnostics", "Every check.", pd.DataFrame(rows, columns=["Of", "Check", "Result", "Finding"]), 4
    )
    remarks = [
        for_readers(own, draft.brief.record, draft.brief.labels, draft.brief.masking)
        for own in sorted(draft.brief.record.log.remarks)
    ]
    yield Text(" ".join([*remarks, "No check can show that a confounder was left out."]), "note")


def _full_tables(draft: Draft) -> Iterator[Piece]:
    brief, record = draft.brief, draft.brief.record
    if brief.masking and not adjusts(record.plan):  # Crude estimates are percentages of counts.
        return
    name, times = wording.axis_names(record.cohort, record.plan, brief.labels)[1], shown_times(record)
    tables = {"arms": (f"{name} in each arm.", arms_table(record, brief.intervals))}
    with suppress(InputError):
        contrasts = contrasts_table(record, brief.scale, brief.reference, brief.intervals)
        tables["contrasts"] = f"{name}: {lower(wording.CONTRASTS[brief.scale])}.", contrasts
    for key, (caption, table) in tables.items():
        yield _in_full(draft, key, caption, table[table["time"].isin(times)])

    def contrasts_of(own: Record) -> pd.DataFrame:
        reference = brief.reference if find_label(brief.reference, own.cohort.arms) is not None else None
        table = contrasts_table(
            own,
            brief.scale,
            reference,
            replace(brief.pointwise, small_sample=brief.intervals.small_sample and own.each[0].resampling is None),
        )
        return table[table["time"].isin(shown_times(own))]

    kind = lower(wording.CONTRASTS[brief.scale])
    with suppress(InputError):
        if (groups := brief.groups) is not None:
            name = wording.axis_names(groups.first.cohort, groups.first.plan, brief.labels)[1]
            yield _in_full(draft, "subgroups", f"{name} within subgroups: {kind}.", groups.stacked(contrasts_of))
    with suppress(InputError):
        if (variants := brief.variants) is not None:
            table = variants.stacked(contrasts_of)
            names = {
                name: wording.quantity(own.cohort, own.plan, brief.labels) for name, own in variants.records.items()
            }
            table["analysis"] = [f"{name} ({lower(names[name])})" for name in table["analysis"]]
            yield _in_full(draft, "other_analyses", f"The other analyses: {kind}.", table)


def supplement(draft: Draft) -> Iterator[Piece]:
    record = draft.brief.record
    draft.numbered_from("S")
    for part in (_weights, _checks, _full_tables):
        yield from part(draft)
    code, drawn = call.call(record.plan), record.each[0].resampling
    if drawn is not None and record.plan.method.closed_form:
        code += f".bootstrap({drawn.count}, seed={drawn.seed})"
    by_hand = record.parts and record.plan.imputation is None
    yield Text(f"fp.pool({code} for data in imputed)" if by_hand else code, "code")
    yield Text(call.versions(), "note")
