"""What goes into a report, in order. Every table is the one that a member of the fit gives."""

from collections.abc import Iterator
from contextlib import suppress
from itertools import count
from typing import Any

import numpy as np
import pandas as pd

from ..core.errors import FitError, InputError
from ..core.log import muted
from ..core.messages import Labels, named
from ..results import description, hazard_ratios, quantiles
from ..results.balance import balance_table, overlap_table
from ..results.record import Record
from ..results.subgroups import Groups
from ..results.tables import Intervals
from . import call, figures, style, wording
from .document import Document, Part, Picture, Table, Text
from .numbers import LABELS, formatted
from .summaries import methods_of, summarise, summarise_subgroups
from .weight_plots import love

Block = Text | Table | Picture
_HEADINGS = {
    "se": "SE",
    "p_value": "p",
    "df": "df",
    "lower": "95% lower",
    "upper": "95% upper",
    "person_time": "Person-time",
    "effective_size": "Effective size",
    "largest_share": "Largest share of the weight",
    "own_score_min": "Lowest own score",
    "own_score_max": "Highest own score",
}
_MOST_LEVELS = 30
"""A factor with more, such as the hospital, is not listed level by level."""
_MOST_IN_A_LOVE_PLOT = 45
_ARMS_SIDE_BY_SIDE = 3


def _without_long_factors(table: pd.DataFrame) -> pd.DataFrame:
    names = table["Characteristic"]
    level = names.str.startswith(description.INDENT)
    sizes = level.groupby((~level).cumsum()).transform("sum")
    table = table.assign(
        Characteristic=names.mask(
            sizes > _MOST_LEVELS, names.str.removesuffix(", n (%)") + ": " + sizes.astype(str) + " levels, not shown"
        )
    )
    return table[~level | (sizes <= _MOST_LEVELS)]


class _Manuscript:
    def __init__(self, record: Record, labels: Labels, reference: Any) -> None:
        self.record, self.first, self.labels, self.reference = record, record.each[0], labels, reference
        self.summary = summarise(record, reference=reference)
        self._tables, self._figures = count(1), count(1)

    def table(self, key: str, caption: str, table: pd.DataFrame) -> Table:
        table = table.assign(
            **{
                name: [named(label, self.labels) for label in table[name]]
                for name in ("arm", "reference", "subgroup", "value")
                if name in table
            }
        )
        columns = formatted(table)
        heading = [
            _HEADINGS.get(name, name.replace("_", " ").capitalize()) if name.isidentifier() else name
            for name, *_ in columns
        ]
        rows = [list(row) for row in zip(*(column[1:] for column in columns), strict=True)]
        return Table(
            key,
            f"Table {next(self._tables)}. {caption}",
            ["SMD" if name == "Smd" else name for name in heading],
            rows,
            [column[0] in LABELS for column in columns],
        )

    def picture(self, caption: str, ax: Any) -> Picture:
        return Picture(f"Figure {next(self._figures)}. {caption}", style.finished(ax).figure)

    def doubts(self) -> Iterator[Block]:
        for message, check in self.record.said().warnings.items():
            yield Text(message, "failed", "About the data:" if check == "input" else f"Failed check, {check}:")

    def overview(self) -> Iterator[Block]:
        for name, fact in self.summary.facts.items():
            yield Text(fact.replace("\n", "; "), lead=f"{name}:")

    def patients(self) -> Iterator[Block]:
        if self.record.parts:
            yield Text("The patients, their balance and their overlap are those of the first imputed data set.", "note")
        yield self.picture(
            "From the table to the arms.", figures.flow_diagram(self.first, style.Detached(), self.labels)
        )
        one, arms = (
            _without_long_factors(description.table_one(self.first, None, self.labels)),
            len(self.record.cohort.arms),
        )
        if len(one):
            weighted = one.shape[1] > arms + 2
            if weighted and arms > _ARMS_SIDE_BY_SIDE:
                yield self.table("table_one", "The patients before weighting.", one.iloc[:, : arms + 2])
                yield self.table(
                    "table_one_weighted",
                    "The patients after weighting.",
                    one.iloc[:, [0, *range(arms + 2, one.shape[1])]],
                )
            else:
                yield self.table(
                    "table_one", "The patients before and after weighting." if weighted else "The patients.", one
                )
            counts = " A weighted count is the weighted share times the effective size." if weighted else ""
            yield Text(f"SMD is the largest absolute standardized difference between two arms.{counts}", "note")
        yield self.table("flow", "Rows left after each step.", description.flow_table(self.first))
        caption = "Follow-up, without weights. The median and quartiles are those of the reverse Kaplan-Meier curve."
        yield self.table("follow_up", caption, description.follow_up_table(self.first))

    def balance(self) -> Iterator[Block]:
        plan, analysis = self.record.plan, self.first.analysis
        if not plan.weighs:
            return
        if set(plan.variables) - {plan.treatment}:
            table = figures.relabelled(balance_table(analysis, None), self.labels)
            some = (
                ""
                if len(table) <= _MOST_IN_A_LOVE_PLOT
                else f", for the {_MOST_IN_A_LOVE_PLOT} largest of {len(table):,}"
            )
            worst = table.loc[np.maximum(table["smd_before"], table["smd_after"]).nlargest(_MOST_IN_A_LOVE_PLOT).index]
            yield self.picture(
                f"Standardized differences before and after weighting{some}. The dotted line is at 0.1.",
                love(style.Detached(), worst),
            )
        if plan.has_scores:
            two = len(self.record.cohort.arms) == 2
            yield self.picture(
                "The propensity scores in each arm.", figures.overlap(self.first, style.Detached(), two, self.labels)
            )
        columns = ["arm", "rows", "trimmed", "effective_size", "largest_share", "own_score_min", "own_score_max"]
        yield self.table("overlap", "Overlap and the weights.", overlap_table(analysis)[columns])

    def _curves(self) -> Picture:
        record = self.record
        # A restricted mean is an area, and readers expect the curve that it lies under.
        under = {"rmst": "survival", "rmtl": "cif"}.get(record.plan.estimand)
        if (under or len(record.grid.times) < 30) and record.grid.times[-1] > 0:
            with suppress(InputError, FitError):  # Given predictions belong to the fit's own times.
                record = figures.whole_curve(record, float(record.grid.times[-1]), under)
        looks = figures.Looks(labels=self.labels, at_risk=True, percent=record.plan.estimand in ("survival", "cif"))
        caption = (
            f"{wording.quantity(record.cohort, record.plan)} in each arm, with pointwise 95% intervals. The numbers at "
            "risk are not weighted."
        )
        return self.picture(caption, figures.curves(record, style.Detached(), Intervals(), looks))

    def results(self) -> Iterator[Block]:
        record, (arms, contrasts, *_) = self.record, self.summary.sections
        yield self._curves()
        yield self.table("arms", f"{wording.axis_names(record.cohort, record.plan, {})[1]} in each arm.", arms.table)
        yield self.table("contrasts", f"{contrasts.title}.", contrasts.table)
        yield from (Text(note.removeprefix("Note: "), "note") for note in self.summary.notes if note.startswith("Note"))
        # Every round of the search for a median would fit a trial's learner again.
        if record.plan.trial is None:
            with suppress(InputError, FitError):
                medians = (found := quantiles.Quantiles(record, 0.5, Intervals())).arms().table
                if np.isfinite(medians["estimate"]).any():
                    yield self.table("quantiles", "The median time to the event.", medians)
                    if len(gaps := found.contrasts("difference", self.reference).table):
                        yield self.table("quantile_contrasts", "Differences in the median.", gaps)
                else:
                    yield Text("No arm reaches its median within follow-up.", "note")
        if record.plan.weighs or record.plan.outcome is None or record.plan.trial is not None:
            with suppress(FitError):
                answer = hazard_ratios.hazard_ratios(record, self.reference, 0.95)
                ratios, log = answer.table, answer.said()
                kind = (
                    "Hazard"
                    if record.cohort.cause is None or len(record.cohort.causes) < 2
                    else "Cause-specific hazard"
                )
                yield self.table("hazard_ratios", f"{kind} ratios, arm over reference. {hazard_ratios.NOTE}", ratios)
                yield from (Text(message, "failed") for message in log.warnings)

    def subgroups(self, groups: Groups | None) -> Iterator[Block]:
        if groups is None:
            return
        summary = summarise_subgroups(groups, reference=self.reference)
        yield from (
            Text(note.partition(": ")[2], "failed" if note.startswith("Warning") else "note") for note in summary.notes
        )
        ax: Any = style.Detached()
        yield self.picture(
            "Contrasts within subgroups, in each of which every model is fitted again.",
            figures.subgroups(groups, ax, None, "difference", self.reference, 0.95, self.labels),
        )
        yield from (
            self.table(section.key, f"{section.title}.", section.table)
            for section in summary.sections
            if len(section.table)
        )

    def checks(self) -> Iterator[Block]:
        findings = sorted(self.record.findings, key=lambda finding: finding.passed)
        rows = [[finding.check, "passed" if finding.passed else "FAILED", finding.message()] for finding in findings]
        yield Table(
            "diagnostics",
            f"Table {next(self._tables)}. Every check that applies.",
            ["Check", "Result", "Finding"],
            rows,
            [True] * 3,
        )
        yield Text("No check can show that a confounder was left out.", "note")

    def methods(self) -> Iterator[Block]:
        methods = methods_of(self.record, self.labels)
        yield Text(methods.paragraph)
        yield from (Text(paper, "note", f"[{number}]") for number, paper in enumerate(methods.references, 1))

    def provenance(self) -> Iterator[Block]:
        code, drawn = call.call(self.record.plan), self.first.resampling
        if drawn is not None and self.record.plan.method.closed_form:
            code += f".bootstrap({drawn.count}, seed={drawn.seed})"
        yield Text(f"fp.pool({code} for data in imputed)" if self.record.parts else code, "code")
        yield Text(call.versions(), "note")


def manuscript(record: Record, groups: Groups | None, title: str | None, labels: Labels, reference: Any) -> Document:
    with muted():  # The report itself tells them.
        paper = _Manuscript(record, labels, reference)
        parts = {
            "Read this first": paper.doubts(),
            "Overview": paper.overview(),
            "Patients": paper.patients(),
            "Balance and overlap": paper.balance(),
            "Results": paper.results(),
            "Subgroups": paper.subgroups(groups),
            "Diagnostics": paper.checks(),
            "Methods": paper.methods(),
            "Call and versions": paper.provenance(),
        }
        filled = [Part(name, list(blocks)) for name, blocks in parts.items()]
    default = f"{wording.quantity(record.cohort, record.plan)}, by {named(record.plan.treatment, labels)}"
    subtitle = (
        f"{len(record.cohort):,} "
        f"{'SIMULATED patients, none of them real' if record.cohort.origin.simulated else 'patients'}. Checks: "
        f"{paper.summary.facts['Checks']}."
    )
    return Document(default if title is None else str(title), subtitle, [part for part in filled if part.blocks])
