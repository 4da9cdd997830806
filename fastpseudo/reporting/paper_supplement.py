"""The supplement of a report: balance, overlap, every check, the members' full tables, and the call."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from ..core.errors import InputError
from ..core.messages import capital, lower, series
from ..inputs.options.estimands import CHANCES
from ..results.balance import balance_table, effective_sizes, masked_overlap
from ..results.journal import Cell, Line, shown_times
from ..results.labels import Labels
from ..results.record import Record
from ..results.tables import arms_table, averaged, contrasts_table
from . import call, figures, style, weight_plots, wording
from .document import Text
from .draft import Draft, Piece, Verdict, problems
from .numbers import LABELS, formatted
from .paper_results import results_of
from .paper_variants import view_of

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
    """Return a member's own table, with headings and labels for a reader."""
    brief, labels = draft.brief, draft.brief.labels
    if "value" in table:
        table = table.assign(value=list(map(labels.level, table["subgroup"], table["value"])))
    names = {"arm": labels.arm, "reference": labels.arm, "subgroup": labels.column}
    columns = formatted(
        table.assign(**{name: list(map(rename, table[name])) for name, rename in names.items() if name in table})
    )
    headings = _HEADINGS | {side: f"{side.capitalize()} {brief.level} limit" for side in ("lower", "upper")}
    headings |= {"rows": capital(brief.record.noun), "time": f"Time, {labels.unit}" if labels.unit else "Time"}
    text = pd.DataFrame({headings.get(name, name.capitalize()): cells for name, *cells in columns})
    return draft.table(key, caption, text, sum(name in LABELS for name in table))


def _weights(draft: Draft) -> Iterator[Piece]:
    brief, record = draft.brief, draft.brief.record
    if not record.plan.weighs:
        return
    if record.plan.codes or set(record.plan.variables) - {record.plan.treatment}:
        table = averaged(record, partial(balance_table, data=None, masking=brief.masking, labels=brief.labels))
        worst = table.loc[np.maximum(table["smd_before"], table["smd_after"]).nlargest(_MOST_IN_A_LOVE_PLOT).index]
        some = f", for the {len(worst)} largest of {len(table):,}" if len(worst) < len(table) else ""
        if record.plan.codes:
            caption = f"Standardized differences of {len(table):,} covariates and codes. The dotted line is at 0.1."
            yield draft.picture(caption, weight_plots.before_against_after(style.Detached(), table))
        elif len(worst):
            caption = f"Standardized differences before and after weighting{some}. The dotted line is at 0.1."
            yield draft.picture(caption, weight_plots.love(style.Detached(), worst))
    if record.plan.has_scores and not brief.masking:  # A low bar of a histogram is a small count.
        drawn = figures.overlap(record, style.Detached(), len(record.cohort.arms) == 2, brief.labels)
        first = ", in the first imputed data set" if record.parts else ""
        yield draft.picture(f"The propensity scores in each arm{first}.", drawn)
    columns = ["arm", "rows", "effective_size", "largest_share", "own_score_min", "own_score_max"]
    effective = np.mean([effective_sizes(part.analysis, True) for part in record.each], axis=0)
    table = masked_overlap(record, brief.masking)[columns].assign(effective_size=effective.round().astype(int))
    table["rows"] = table["rows"].round().astype(int)
    yield _in_full(draft, "overlap", "Overlap and the weights. The effective size is Kish's, in patients.", table)


def _outcome(verdict: Verdict) -> tuple[str, str]:
    if verdict.passed:
        return "Passed", verdict.words
    return "Failed", "It follows from another problem." if verdict.follows else "It is described in a box above."


def _checks(draft: Draft) -> Iterator[Piece]:
    """List the checks. Those of the main result are all spelt out, and of the others the ones that failed."""
    main = draft.verdicts[0].place
    rows = [
        (capital(verdict.place), verdict.fault.title, *_outcome(verdict))
        for verdict in draft.verdicts
        if verdict.place == main
    ]
    for found in problems(verdict for verdict in draft.verdicts if verdict.place != main).values():
        places = series(list(dict.fromkeys(verdict.place for verdict in found)))
        rows.append((capital(places), found[0].fault.title, *_outcome(found[0])))
    if any(verdict.place != main for verdict in draft.verdicts):
        rows.append(
            (
                "The other results",
                "All other checks",
                "Passed",
                "Or failed only because of a problem above."
                if any(v.follows for v in draft.verdicts if v.place != main)
                else "",
            )
        )
    table = pd.DataFrame(rows, columns=["Of", "Check", "Result", "Finding"])
    yield draft.table("diagnostics", "Every check.", table.loc[:, (table != "").any()], 4)
    record = draft.brief.record
    remarks = [
        draft.reader.remark(note) for note in sorted(record.log.remarks) if note not in record.description.conditions
    ]
    yield Text(" ".join([*remarks, "No check can show that a confounder was left out."]), "note")


def _in_percent(table: pd.DataFrame, record: Record, scale: str) -> pd.DataFrame:
    factor = 100.0 if record.plan.estimand in CHANCES and scale != "ratio" else 1.0
    return table.assign(**{name: factor * table[name] for name in ("estimate", "se", "lower", "upper")})


def _named(record: Record, labels: Labels, scale: str = "") -> str:
    """Name what a full table holds, with its unit."""
    name = (
        wording.axis_names(record, labels, True)[1]
        if record.plan.estimand not in CHANCES
        else wording.risk(record, labels)
    )
    unit = {"": ", %", "difference": ", in percentage points"}.get(scale, "") if record.plan.estimand in CHANCES else ""
    return f"{name}: {lower(wording.CONTRASTS[scale])}{unit}" if scale else name + unit


def _main_tables(draft: Draft) -> Iterator[Piece]:
    """Give the main results in full, without the rows that are hidden or have no events."""
    brief, record = draft.brief, draft.brief.record
    intervals, lines = replace(brief.intervals, of_risks=True), results_of(brief, record).lines

    def kept(table: pd.DataFrame, cell_of: Callable[[Line], Cell]) -> pd.DataFrame:
        keys = {(line.time, line.arm) for line in lines if cell_of(line).limits}
        return table[[key in keys for key in zip(table["time"], table["arm"], strict=True)]]

    if len(table := kept(arms_table(record, intervals), lambda line: line.adjusted)):
        yield _in_full(draft, "arms", f"{_named(record, brief.labels)}, in each arm.", _in_percent(table, record, ""))
    with suppress(InputError):
        table = kept(contrasts_table(record, brief.scale, brief.reference, intervals), lambda line: line.difference)
        if len(table):
            caption = f"{_named(record, brief.labels, brief.scale)}."
            yield _in_full(draft, "contrasts", caption, _in_percent(table, record, brief.scale))


def _other_tables(draft: Draft) -> Iterator[Piece]:
    """Give the subgroups and the other analyses in full. Under masking the forest plots are all that is shown."""
    brief = draft.brief

    def contrasts_of(fit: Record) -> pd.DataFrame:
        view = view_of(brief, fit, None)
        table = contrasts_table(fit, brief.scale, view.reference, view.intervals)
        return _in_percent(table[table["time"].isin(shown_times(fit)) & (table["se"] > 0)], fit, brief.scale)

    with suppress(InputError):
        if (groups := brief.groups) is not None and not brief.masking:
            caption = f"Within subgroups. {_named(groups.first, brief.labels, brief.scale)}."
            yield _in_full(draft, "subgroups", caption, groups.stacked(contrasts_of))
    with suppress(InputError):
        if (variants := brief.variants) is not None and not brief.masking:
            table = variants.stacked(contrasts_of)
            names = {name: lower(wording.risk(fit, brief.labels)) for name, fit in variants.records.items()}
            table["analysis"] = [f"{name} ({names[name]})" for name in table["analysis"]]
            points = " Those of risks are in percentage points." if brief.scale == "difference" else ""
            caption = f"The other analyses: {lower(wording.CONTRASTS[brief.scale])}.{points}"
            yield _in_full(draft, "other_analyses", caption, table)


def supplement(draft: Draft) -> Iterator[Piece]:
    record = draft.brief.record
    draft.numbered_from("S")
    yield from _weights(draft)
    yield from draft.brief.exhibits(draft, "supplement")
    for part in (_checks, _main_tables, _other_tables):
        yield from part(draft)
    code, drawn = call.call(record.plan), record.each[0].resampling
    if drawn is not None and record.plan.method.closed_form:
        code += f".bootstrap({drawn.count}, seed={drawn.seed})"
    by_hand = record.parts and record.plan.imputation is None
    yield Text(f"fp.pool({code} for data in imputed)" if by_hand else code, "code")
    yield Text(call.versions(), "note")
