"""The part of a report on subgroups and other analyses."""

from collections.abc import Hashable, Iterator
from dataclasses import replace

import pandas as pd

from ..core.messages import capital, find_label, label_text, series
from ..results.analyses import Variants
from ..results.journal import shown_times
from ..results.record import Record
from ..results.subgroups import Groups
from . import forests, style
from .brief import Brief
from .differences import differences
from .document import Text
from .draft import Draft, Piece, Verdict, grouped, problems
from .reader import when

_MAIN = "Main analysis"


def view_of(brief: Brief, record: Record, time: float | None) -> forests.View:
    reference = brief.reference if find_label(brief.reference, record.cohort.arms) is not None else None
    plain = record.each[0].resampling is not None
    intervals = replace(brief.pointwise, of_risks=True, small_sample=brief.intervals.small_sample and not plain)
    return forests.View(time, brief.scale, reference, intervals, brief.masking, brief.record)


def _mark(verdicts: list[Verdict]) -> str:
    return f"{forests.MARK} marks a row that failed a check." if problems(verdicts) else ""


def _subgroups(draft: Draft, groups: Groups, verdicts: list[Verdict]) -> Iterator[Piece]:
    brief, labels, first, judged = draft.brief, draft.brief.labels, groups.first, list[Verdict]()
    for key, record in groups.records.items():
        judged += draft.judge(labels.with_level(*key), record, record.findings, record.log)
    verdicts += judged
    others = differences(first, brief.record, labels, False)
    time = float(shown_times(brief.record)[-1])
    view = view_of(brief, first, time if time in first.grid.asked else None)
    forest = forests.of_subgroups(groups, view, labels)
    if others or (view.time is None and brief.record.plan.times is not None):
        if view.time is None:
            others.append(f"time: {when(first, first.horizon, labels)}")
        yield Text(
            f"These subgroups answer another question than the main analysis. They differ in {'; '.join(others)}."
        )
    caption = f"{forest.axis}, within subgroups, in each of which every model was fitted again.{_mark(judged)}"
    yield draft.picture(caption, forest.draw(style.Detached()))
    for key, why in groups.failures.items():
        yield Text(draft.reader.remark(why), "note", f"{labels.with_level(*key)} could not be analysed.")
    columns = series(list(dict.fromkeys(labels.column(key[0]) for key in [*groups.records, *groups.failures])))
    draft.more_methods.append(
        f"In subgroups of {columns}, every model was fitted again, and Wald's test compared the {brief.scale}s "
        "between the subgroups, without a correction for multiple testing."
    )


def _analyses(draft: Draft, variants: Variants, verdicts: list[Verdict]) -> Iterator[Piece]:
    brief, labels, main, judged = draft.brief, draft.brief.labels, draft.brief.record, list[Verdict]()
    changes = {name: differences(record, main, labels) for name, record in variants.records.items()}
    for name, record in variants.records.items():
        judged += draft.judge(label_text(name), record, record.findings, record.log)
    verdicts += judged
    time = float(shown_times(main)[-1])
    repeated = _MAIN in changes or any(
        not changes[name] and time in record.grid.asked for name, record in variants.records.items()
    )
    records = variants.records if repeated else {_MAIN: main} | variants.records
    panels: dict[tuple[str, bool], dict[Hashable, Record]] = {}
    for name, record in records.items():
        shares = find_label(brief.reference, record.cohort.arms) is not None
        panels.setdefault((forests.kind_of(record, view_of(brief, record, None)), shares), {})[name] = record
    for number, panel in enumerate(panels.values()):
        some = Variants(panel, {} if number else variants.failures)
        view = view_of(brief, some.first, time if all(time in record.grid.asked for record in panel.values()) else None)
        forest = forests.of_analyses(some, view, labels)
        yield draft.picture(f"{forest.axis}, in other analyses.{_mark(judged)}", forest.draw(style.Detached()))
    rows = {
        label_text(name): capital("; ".join(words) or "nothing: it is the main analysis")
        for name, words in changes.items()
    }
    rows |= {
        label_text(name): f"It could not be fitted. {draft.reader.remark(why)}"
        for name, why in variants.failures.items()
    }
    table = draft.table(
        "analyses",
        "What each analysis changes.",
        pd.DataFrame({"Analysis": list(rows), "Change": list(rows.values())}),
        2,
    )
    yield table
    draft.more_methods.append(
        f"The other analyses ({series(list(rows))}) differed from the main one as {table.number} says."
    )


def variants(draft: Draft) -> Iterator[Piece]:
    """Give the part on subgroups and other analyses. The forest plots come first, and the findings after them."""
    verdicts, told = list[Verdict](), problems(draft.verdicts)
    if draft.brief.groups is not None:
        yield from _subgroups(draft, draft.brief.groups, verdicts)
    if draft.brief.variants is not None:
        yield from _analyses(draft, draft.brief.variants, verdicts)
    yield from grouped(verdicts, told)
