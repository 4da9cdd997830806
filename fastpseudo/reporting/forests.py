"""What the forest plots of subgroups and of other analyses hold."""

import re
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, replace
from typing import get_args

from ..core.errors import FitError, InputError
from ..core.log import muted
from ..core.messages import capital, choice, label_text, lower
from ..inputs.options.aliases import ForestScale
from ..inputs.options.estimands import AREAS, CHANCES
from ..inputs.options.times import one_time
from ..results.analyses import Variants
from ..results.answers import Answer
from ..results.disclosure import hidden_parts, hides_analysis
from ..results.hazard_ratios import hazard_ratios, kind_of_ratio
from ..results.journal import level_text, shown_times
from ..results.labels import Labels
from ..results.masking import Masking
from ..results.record import Record
from ..results.subgroups import Groups
from ..results.table_one import natural_order
from ..results.tables import Intervals, contrasts_table, on_scale
from . import reader, wording
from .forest import Cluster, Entry, Forest

MARK = " †"
_HAZARDS = "hazard ratio"


@dataclass(frozen=True)
class View:
    """What a forest plot compares.

    ``time`` is None for each fit's own last. ``main`` is a fit that is shown beside it.
    """

    time: float | None
    scale: str
    reference: Hashable
    intervals: Intervals
    masking: Masking
    main: Record | None = None

    @property
    def hazards(self) -> bool:
        spelt = re.sub("[-_]", " ", self.scale).removesuffix("s") if isinstance(self.scale, str) else self.scale
        return choice("scale", spelt, get_args(ForestScale)) == _HAZARDS

    @property
    def ratio(self) -> bool:
        return self.hazards or self.scale in ("ratio", "risk ratio")

    @property
    def of_risks(self) -> bool:
        return self.intervals.of_risks or (not self.hazards and self.scale.startswith("risk "))

    def in_percent(self, record: Record) -> bool:
        return self.of_risks and not self.ratio and record.plan.estimand in CHANCES

    def answer(self, record: Record, time: float, labels: Labels) -> Answer | None:
        """Return one fit's contrasts and the findings about them, or None if there is no such ratio."""
        arms = record.cohort.arms
        base = arms[0] if self.reference is None else self.reference
        if self.hazards:
            try:
                found = hazard_ratios(record, base, self.intervals.level, time)
            except FitError:
                return None
        else:
            record.pairs(base)
            on_scale(self.scale, record.plan.estimand, self.intervals)

            try:
                with muted():
                    table = contrasts_table(record, self.scale, base, self.intervals)
            except InputError:
                if not self.ratio:
                    raise
                return None
            found = Answer(table[table["time"] == time].drop_duplicates("arm"), record.findings, record.log)
        pairs = zip(found.table["arm"], found.table["reference"], strict=True)
        table = found.table[["estimate", "lower", "upper"]] * (100 if self.in_percent(record) else 1)
        return replace(found, table=table.assign(pair=[" vs ".join(map(labels.arm, pair)) for pair in pairs]))

    def entry(self, name: str, found: Answer | None, records: Iterable[Record]) -> Entry:
        """Make one row of the plot. A remark that all the ``records`` share is about the table, and marks no row."""
        shared = set.intersection(*(set(record.log.warnings) for record in records))
        failed = found is not None and bool(found.full_log().warnings.keys() - shared)
        if found is not None and len(found.table) and (found.table["lower"] == found.table["upper"]).all():
            return Entry(name + MARK * failed, None, "no events")
        return Entry(name + MARK * failed, None if found is None else found.table)

    def forest(self, clusters: list[Cluster], record: Record, quantity: str, when: str, labels: Labels) -> Forest:
        unit = labels.unit if record.plan.estimand in AREAS and not self.ratio else None
        unit = "percentage points" if self.in_percent(record) else unit
        name = "Ratio of" if self.ratio else "Difference in"
        axis = f"{name} {lower(quantity)}{when and f' at {when}'}{f' ({unit})' if unit else ''}"
        if self.hazards:
            axis = f"{capital(kind_of_ratio(record, False))} ratio{when and f' up to {when}'}"
        column = f"{'Ratio' if self.ratio else 'Difference'} ({level_text(self.intervals)})"
        return Forest(clusters, axis, column, self.ratio, 1 if unit else 2)


def _time_of(record: Record, time: float | None) -> float:
    return float(
        shown_times(record)[-1] if time is None else record.grid.asked[record.grid.first_asked[record.grid.find(time)]]
    )


def of_subgroups(groups: Groups, view: View, labels: Labels) -> Forest:
    first = groups.first
    time = first.grid.asked[first.grid.first_asked[groups.main_position]] if view.time is None else view.time
    time = one_time(time) if view.hazards else _time_of(first, time)
    if view.hazards:
        p_values = groups.tests_of_hazard_ratios(time)
    else:
        with muted():
            tests = groups.tests(view.scale, view.of_risks)
        p_values = dict(tests[tests["time"] == time][["subgroup", "p_value"]].to_numpy())
    clusters: dict[Hashable, Cluster] = {}
    keys = [*groups.records, *groups.failures]
    for column in dict.fromkeys(key[0] for key in keys):
        levels = tuple(key[1] for key in keys if key[0] == column)
        fitted = {key: record for key, record in groups.records.items() if key[0] == column}
        flags = hidden_parts(list(fitted.values()), view.main, time, view.masking).tolist() if fitted else []
        hidden = {key for key, flag in zip(fitted, flags, strict=True) if flag}
        clusters[column] = Cluster(labels.column(column), [], None if hidden else p_values.get(column))
        for level in (levels[code] for code in natural_order(levels)):
            record = groups.records.get((column, level))
            size = "" if record is None or view.masking else f" (n = {len(record.cohort.patients):,})"
            found = None if record is None else view.answer(record, time, labels)
            name = {"True": "Yes", "False": "No"}.get(name := labels.level(column, level), name)
            entry = view.entry(name + size, found, groups.records.values())
            clusters[column].entries.append(entry.withheld() if (column, level) in hidden else entry)
    quantity = wording.quantity(first, labels, view.of_risks)
    return view.forest(list(clusters.values()), first, quantity, reader.when(first, time, labels), labels)


def kind_of(record: Record, view: View) -> str:
    """Return the kind of an analysis's estimand. Analyses of one kind can share an axis."""
    estimand = "cif" if view.of_risks and record.plan.estimand == "survival" else record.plan.estimand
    return "" if view.hazards else estimand


def of_analyses(variants: Variants, view: View, labels: Labels) -> Forest:
    records, first = variants.records, variants.first
    if not view.ratio and len({kind_of(fit, view) in AREAS for fit in records.values()}) > 1:
        raise InputError(
            "These analyses mix restricted means with other estimands, whose differences cannot share an axis. Use "
            "scale='ratio'."
        )
    times = {
        name: one_time(view.time) if view.hazards and view.time is not None else _time_of(fit, view.time)
        for name, fit in records.items()
    }
    whens = {name: reader.when(fit, times[name], labels) for name, fit in records.items()}
    quantities = {name: wording.quantity(fit, labels, view.of_risks) for name, fit in records.items()}
    one_quantity, one_when = (len(set(words.values())) == 1 or None for words in (quantities, whens))
    entries = []
    for name, record in records.items():
        notes = [] if one_quantity or view.hazards else [lower(quantities[name])]
        notes += ([] if one_when else [whens[name]]) + [f"n = {len(record.cohort.patients):,}"] * (not view.masking)
        words = f"{label_text(name)} ({', '.join(notes)})" if notes else label_text(name)
        entry = view.entry(words, view.answer(record, times[name], labels), records.values())
        entries.append(entry.withheld() if hides_analysis(record, view.main, times[name], view.masking) else entry)
    entries += [Entry(label_text(name), None) for name in variants.failures]
    quantity = next(iter(quantities.values())) if one_quantity else "Each outcome"
    return view.forest([Cluster("", entries)], first, quantity, next(iter(whens.values())) if one_when else "", labels)
