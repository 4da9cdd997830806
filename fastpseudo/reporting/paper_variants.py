"""The part of a report on subgroups and other analyses."""

from collections.abc import Hashable, Iterator
from dataclasses import replace

import pandas as pd

from ..core.messages import find_label, label_text
from ..inputs.formulas.covariates import Covariates
from ..results.analyses import Variants
from ..results.journal import shown_times
from ..results.labels import Labels
from ..results.record import Record
from ..results.subgroups import Groups
from . import forests, protocol, style, wording
from .brief import Brief
from .document import Text
from .draft import Draft, Piece, Verdict, grouped
from .terms import capital, covariates_in_words, for_readers, lower, series

_MAIN = "Main analysis"


def differences(record: Record, main: Record, labels: Labels) -> list[str]:
    """How the question or the method of one fit departs from that of another, in words."""

    def aspects(own: Record) -> dict[str, str]:
        plan, cohort = own.plan, own.cohort
        models = {"propensity": plan.propensity, "outcome": plan.outcome, "censoring": plan.censoring}

        def covariates(name: str, model: Covariates | None) -> str:
            same = name != "propensity" and model and plan.propensity and model.terms == plan.propensity.terms
            return (
                "none" if model is None else "as the propensity model" if same else covariates_in_words(model, labels)
            )

        return {
            "the outcome": labels.column(plan.event)
            + f" over {labels.column(plan.time)}" * (plan.time != main.plan.time),
            "the arms": f"{labels.column(plan.treatment)} ({series(list(map(labels.arm, cohort.arms)))})",
            "the quantity": lower(wording.quantity(cohort, plan, labels)),
            "the population": wording.population(plan, labels),
            "the method": plan.method.wording.format(values="pseudo-observations"),
            **{
                f"the {name} model": covariates(name, model)
                for name, model in (models | {"calibration": plan.calibrate}).items()
            },
            "the grace period": "none" if plan.grace is None else f"{plan.grace.length:g}",
            "the emulation": " ".join(protocol.emulation_sentences(own, labels)).removesuffix(".")
            or "intention to treat"
            if plan.emulation
            else "none",
            "eligibility": labels.column(plan.emulation.eligible or "the first period") if plan.emulation else "all",
            "learners": series(list(plan.learners) or ["none"]),
            "missing values": {"raise": "none", "drop": "left out", "indicator": "indicators"}.get(
                plan.missing, "imputed"
            ),
            "exclusions": series(list(plan.exclude) or ["none"]),
            "censored": series([labels.cause(code) for code in cohort.origin.censored] or ["no event"]),
            "the landmark": "none" if plan.landmark is None else f"{plan.landmark:g}",
            **{
                name: "none" if column is None else labels.column(column)
                for name, column in (
                    ("entry", plan.entry),
                    ("clusters", plan.cluster),
                    ("sampling weights", plan.sample_weight),
                )
            },
        }

    ours, theirs = aspects(main), aspects(record)
    return [f"{name}: {words}" for name, words in theirs.items() if words != ours[name]]


def _view(brief: Brief, record: Record, time: float | None, of_risks: bool = True) -> forests.View:
    reference = brief.reference if find_label(brief.reference, record.cohort.arms) is not None else None
    plain = record.each[0].resampling is not None
    intervals = replace(brief.pointwise, of_risks=of_risks, small_sample=brief.intervals.small_sample and not plain)
    return forests.View(time, brief.scale, reference, intervals, brief.masking)


def _mark(verdicts: list[Verdict]) -> str:
    return f"{forests.MARK} marks a row that failed a check." if any(not own.passed for own in verdicts) else ""


def _subgroups(draft: Draft, groups: Groups, verdicts: list[Verdict]) -> Iterator[Piece]:
    brief, labels, first, own = draft.brief, draft.brief.labels, groups.first, list[Verdict]()
    for key, record in groups.records.items():
        own += draft.judge(labels.with_level(*key), record, record.findings, record.log)
    verdicts += own
    # What is censored, or left out, can be absent from a subgroup without the question being another.
    others = [words for words in differences(first, brief.record, labels) if not words.startswith("censored")]
    time = float(shown_times(brief.record)[-1])
    view = _view(
        brief, first, time if time in first.grid.asked else None, first.plan.estimand == brief.record.plan.estimand
    )
    forest = forests.of_subgroups(groups, view, labels)
    if others or (view.time is None and brief.record.plan.times is not None):
        others += [f"the time: {wording.when(first, first.horizon, labels)}"] * (view.time is None)
        yield Text(
            f"These subgroups answer another question than the main analysis. They differ in {'; '.join(others)}."
        )
    caption = f"{forest.axis}, within subgroups, in each of which every model was fitted again.{_mark(own)}"
    yield draft.picture(caption, forest.draw(style.Detached()))
    for key, why in groups.failures.items():
        yield Text(
            for_readers(why, first, labels, brief.masking), "note", f"{labels.with_level(*key)} could not be analysed."
        )
    columns = series(list(dict.fromkeys(labels.column(key[0]) for key in [*groups.records, *groups.failures])))
    draft.more_methods.append(
        f"In subgroups of {columns}, every model was fitted again, and Wald's test compared the {brief.scale}s "
        "between the subgroups, without a correction for multiple testing."
    )


def _analyses(draft: Draft, variants: Variants, verdicts: list[Verdict]) -> Iterator[Piece]:
    brief, labels, main, own = draft.brief, draft.brief.labels, draft.brief.record, list[Verdict]()
    changes = {name: differences(record, main, labels) for name, record in variants.records.items()}
    for name, record in variants.records.items():
        own += draft.judge(label_text(name), record, record.findings, record.log)
    verdicts += own
    time = float(shown_times(main)[-1])
    repeated = _MAIN in changes or any(
        not changes[name] and time in record.grid.asked for name, record in variants.records.items()
    )
    records = variants.records if repeated else {_MAIN: main} | variants.records
    panels: dict[tuple[str, bool], dict[Hashable, Record]] = {}
    for name, record in records.items():
        shares = find_label(brief.reference, record.cohort.arms) is not None
        panels.setdefault((forests.kind_of(record, _view(brief, record, None)), shares), {})[name] = record
    for number, panel in enumerate(panels.values()):
        some = Variants(panel, {} if number else variants.failures)
        view = _view(brief, some.first, time if all(time in record.grid.asked for record in panel.values()) else None)
        forest = forests.of_analyses(some, view, labels)
        yield draft.picture(f"{forest.axis}, in other analyses.{_mark(own)}", forest.draw(style.Detached()))
    rows = {
        label_text(name): capital("; ".join(words) or "nothing that is listed in the methods")
        for name, words in changes.items()
    }
    rows |= {
        label_text(name): f"It could not be fitted. {for_readers(why, main, labels, brief.masking)}"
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
        f"The other analyses ({series(list(rows))}) differed from the main one as {table.caption.partition('.')[0]} "
        "says."
    )


def variants(draft: Draft) -> Iterator[Piece]:
    """The forest plots come first, and the findings after them."""
    verdicts: list[Verdict] = []
    if draft.brief.groups is not None:
        yield from _subgroups(draft, draft.brief.groups, verdicts)
    if draft.brief.variants is not None:
        yield from _analyses(draft, draft.brief.variants, verdicts)
    yield from grouped(verdicts)
