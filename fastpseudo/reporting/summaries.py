"""What goes into the summary of a comparison."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from ..core.messages import shown
from ..diagnostics.evidence import MOST_SEPARATE_TIMES
from ..diagnostics.finding import SMALL_SAMPLE
from ..results.analyses import Variants
from ..results.hazard_ratios import hazard_ratios
from ..results.journal import shown_times
from ..results.record import Record
from ..results.subgroups import Groups, key_text
from ..results.tables import Intervals, arms_table, contrasts_table, findings_table
from . import wording
from .summary import Section, Summary

_MOST_TIMES = 8
_SHOWN_TIMES = 5


def summarise(
    record: Record,
    scale: str = "difference",
    reference: Hashable = None,
    intervals: Intervals | None = None,
    every_time: bool = False,
) -> Summary:
    intervals, asked = intervals or Intervals(), record.grid.asked
    log = record.full_log(SMALL_SAMPLE if intervals.small_sample else None)
    notes = wording.notes(log)
    arms, contrasts = arms_table(record, intervals), contrasts_table(record, scale, reference, intervals)
    if intervals.band and not arms["time"].between(arms["band_start"], arms["band_stop"]).all():
        notes.insert(
            0,
            "Note: Outside band_start to band_stop, events or rows at risk are too few, and the band spans the whole "
            "range.",
        )
    if len(asked) > _MOST_TIMES and not every_time:
        some = np.sort(asked)[np.arange(1, _SHOWN_TIMES + 1) * len(asked) // _SHOWN_TIMES - 1]
        arms, contrasts = (
            table[table["time"].isin(some)].sort_values("time", kind="stable") for table in (arms, contrasts)
        )
        notes.insert(0, f"Note: {_SHOWN_TIMES} of the {len(asked):,} times are shown.")
    sections = [
        Section(
            "arms",
            "arm",
            f"Arms, with {wording.intervals(intervals.level, intervals.band, intervals.small_sample)}",
            arms,
        ),
        Section("contrasts", scale, wording.CONTRASTS[scale], contrasts),
    ]
    if record.plan.method.reports_hazard_ratios and all(part.cohort.of_cause.any() for part in record.each):
        ratios = hazard_ratios(record, reference, intervals.level).table
        sections.append(Section("hazard_ratios", "hazard ratio", "Hazard ratios, with closed-form errors", ratios))
    return Summary(
        title=f"{wording.quantity(record)}, by {record.plan.treatment}",
        facts=wording.facts(
            record.analysis.sample, record.description, record.findings, len(record.parts), record.resampling
        ),
        sections=sections,
        notes=notes,
        warnings=wording.warnings(log),
        checks=findings_table(record.findings, record.cohort.arms),
    )


def summarise_subgroups(
    groups: Groups,
    scale: Any = "difference",
    reference: object = None,
    intervals: Intervals | None = None,
    every_time: bool = False,
) -> Summary:
    first = groups.first
    tables, grid = [groups.contrasts(scale, reference, intervals or Intervals()), groups.tests(scale)], first.grid
    notes = list[str]()
    warnings = [f"Warning: {key_text(key)} could not be fitted. {why}" for key, why in groups.failures.items()]
    for key, record in groups.records.items():
        warnings += wording.warnings(record.full_log(), f"In {key_text(key)}: ")
    if len(grid.times) > MOST_SEPARATE_TIMES and not every_time:
        tables = [table[table["time"] == grid.asked[grid.first_asked[groups.main_position]]] for table in tables]
        notes.insert(0, f"Note: 1 of the {len(grid.asked):,} times is shown.")
    facts = wording.facts(first.analysis.sample, first.description, ())
    sizes = "; ".join(f"{key_text(key)}: {len(record.cohort.patients):,}" for key, record in groups.records.items())
    return Summary(
        title=f"{wording.quantity(first)}, by {first.plan.treatment}, within subgroups",
        facts={"Population": f"in each subgroup, {facts['Population']}", "Method": facts["Method"], "Rows": sizes},
        sections=[
            Section("subgroups", f"subgroup {scale}", wording.CONTRASTS[scale], tables[0]),
            Section("heterogeneity", "heterogeneity", "Tests that they are equal across subgroups", tables[1]),
        ],
        notes=notes,
        warnings=warnings,
    )


def summarise_analyses(variants: Variants) -> Summary:
    def last_time(record: Record) -> pd.DataFrame:
        table = contrasts_table(record, "difference", None, Intervals())
        return table[table["time"].isin(shown_times(record))]

    warnings = [f"Warning: {shown(name)} could not be fitted. {why}" for name, why in variants.failures.items()]
    for name, record in variants.records.items():
        warnings += wording.warnings(record.full_log(), f"In {shown(name)}: ")
    lines = [
        f"{name}: {wording.quantity(fit)} ({fit.plan.event}); {fit.description.trimmed_population}"
        for name, fit in variants.records.items()
    ]
    return Summary(
        title="Analyses of one table",
        facts={"Analyses": "\n".join(lines)},
        sections=[Section("analyses", "analysis", wording.CONTRASTS["difference"], variants.stacked(last_time))],
        notes=[],
        warnings=warnings,
        same_scale=len({fit.plan.estimand for fit in variants.records.values()}) == 1,
    )
