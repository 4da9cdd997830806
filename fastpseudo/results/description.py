"""Tables that describe the cohort: its flow, its follow-up, and Table 1."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from fastpseudo_kernels.runtime.arrays import Floats
from fastpseudo_kernels.survival.risk_sets import RiskSets

from ..core.messages import Labels, named
from ..estimators.analysis import Analysis
from ..inference.quantiles import RiskCurves
from ..inputs.formulas.variables import GAP
from ..inputs.tables.cohort import Cohort
from ..inputs.tables.columns import Column
from .balance import Compared, Stage, covariates_of, gaps_of, kept_rows
from .record import Record
from .tables import arm_labels

_SKEWED = 1.0
"""Beyond this skewness a number is given as a median."""
INDENT = "  "


def flow_table(record: Record) -> pd.DataFrame:
    steps = {"in the table": 0} | record.cohort.left_out
    excluded = np.array(list(steps.values()))
    return pd.DataFrame(
        {"step": list(steps), "rows": record.cohort.origin.rows - np.cumsum(excluded), "excluded": excluded}
    )


def _potential(cohort: Cohort, rows: slice) -> Floats:
    """The median and the quartiles of the reverse Kaplan-Meier curve."""
    time, failed = cohort.time[rows], cohort.failed[rows]
    sets, ones = (
        RiskSets.of(time, ~failed).entering(cohort.entry_of(rows)).leaving_first(time, failed),
        np.ones(len(time)),
    )
    censored = 1 - np.cumprod(1 - sets.total(ones * ~failed)[1:] / sets.at_risk(ones)[1:])
    curves = RiskCurves(sets.time[1:], time[-1:], censored[None], np.asarray)
    return np.asarray(cohort.clock(curves.reaching(np.array([[0.5, 0.25, 0.75]]))[0][0]))


def follow_up_table(record: Record) -> pd.DataFrame:
    cohort = record.cohort
    events = np.bincount(cohort.arm[cohort.of_cause], minlength=len(cohort.arms))
    person_time = np.bincount(cohort.arm, cohort.time if cohort.entry is None else cohort.time - cohort.entry)
    table = pd.DataFrame(
        {
            "arm": arm_labels(cohort.arms, range(len(cohort.arms))),
            "rows": np.bincount(cohort.arm),
            "events": events,
            "person_time": person_time,
        }
    )
    table["rate"] = np.divide(events, person_time, out=np.where(events > 0, np.inf, 0.0), where=person_time > 0)
    table[["median", "lower_quartile", "upper_quartile"]] = [_potential(cohort, rows) for rows in cohort.rows]
    return table


def _as_shown(column: Column) -> Column:
    """A number that is only ever 0 or 1 is counted."""
    known = column.values if column.filled is None else column.values[~column.filled]
    if column.coded or not ((known == 0) | (known == 1)).all():
        return column
    if column.filled is None:
        return column.factor()
    return Column(column.name, np.where(column.filled, 2, column.values).astype(np.int8), "categories", (0, 1, GAP))


def _number_cells(compared: Compared, stage: Stage, sizes: Any, skewed: bool) -> list[str]:
    spread = math.sqrt(compared.variances.mean()) or abs(compared.before.means.max()) or 1.0
    digits = min(max(2 - math.floor(math.log10(spread * 3)), 0 if spread > 100 else 1), 12)
    # A calendar year takes no comma.
    form = f"z{',' if np.abs(compared.before.means).max() >= 3000 else ''}.{digits}f"
    if skewed:
        assert stage.quartiles is not None
        cells = [f"{middle:{form}} ({low:{form}} to {high:{form}})" for low, middle, high in stage.quartiles]
    else:
        deviations = np.sqrt(np.maximum(stage.variances[:, 0], 0.0) * sizes / np.maximum(sizes - 1, 1))
        cells = [f"{mean:{form}} ({sd:{form}})" for mean, sd in zip(stage.means[:, 0], deviations, strict=True)]
    return [cell if size else "" for cell, size in zip(cells, compared.sizes[:, 0], strict=True)]


def _date_cells(stage: Stage) -> list[str]:
    assert stage.quartiles is not None
    return [f"{middle} ({low} to {high})" for low, middle, high in np.floor(stage.quartiles).astype("datetime64[D]")]


def _lines(analysis: Analysis, column: Column, sizes: list[Floats], labels: Labels, kept: Any) -> Iterator[list[str]]:
    """The rows of one covariate: its name, and then for each stage the arms and the standardized difference."""

    def levels(own: Column, first: int) -> Iterator[list[str]]:
        compared = Compared(analysis, own, kept)
        stages = [
            (stage, compared.difference(stage), size)
            for stage, size in zip((compared.before, compared.after), sizes, strict=False)
        ]
        for code, level in list(enumerate(own.levels))[first:]:
            line = [INDENT + ("Missing" if level == GAP else named(level, labels))]
            for stage, difference, size in stages:
                line += [
                    f"{share * count:,.0f} ({100 * share:.1f})"
                    for share, count in zip(stage.means[:, code], size, strict=True)
                ]
                line.append(f"{difference[code]:.3f}")
            yield line

    if column.coded:
        yield [f"{named(column.name, labels)}, n (%)", *[""] * (len(sizes) * (len(sizes[0]) + 1))]
        yield from levels(column, 0)
        return
    compared, known = (
        Compared(analysis, column, kept),
        column.numbers()[slice(None) if column.filled is None else ~column.filled],
    )
    skewed = bool(known.std() > 0 and abs(np.mean(((known - known.mean()) / known.std()) ** 3)) > _SKEWED)
    skewed |= column.kind == "day numbers"
    line = [f"{named(column.name, labels)}, {'median (IQR)' if skewed else 'mean (SD)'}"]
    for stage, size in zip((compared.before, compared.after), [compared.sizes[:, 0], *sizes[1:]], strict=False):
        cells = _date_cells(stage) if column.kind == "day numbers" else _number_cells(compared, stage, size, skewed)
        line += [*cells, f"{compared.difference(stage)[0]:.3f}"]
    yield line
    if (gaps := gaps_of(column)) is not None:
        yield from levels(gaps, 1)


def table_one(record: Record, data: Any, labels: Labels) -> pd.DataFrame:
    analysis, arms = record.analysis, [named(arm, labels) for arm in record.cohort.arms]
    sizes = [analysis.whole.sizes]
    heading = ["Characteristic", *(f"{arm} (n = {size:,.0f})" for arm, size in zip(arms, sizes[0], strict=True)), "SMD"]
    if record.plan.weighs:
        sizes.append(np.array([1 / np.square(analysis.balancing.share(rows)).sum() for rows in record.cohort.rows]))
        heading += [
            *(f"{arm}, weighted (effective n = {size:,.0f})" for arm, size in zip(arms, sizes[1], strict=True)),
            "SMD, weighted",
        ]
    kept = kept_rows(analysis)
    lines = [
        line
        for column in covariates_of(analysis, data).values()
        for line in _lines(analysis, _as_shown(column), sizes, labels, kept)
    ]
    return pd.DataFrame(lines, columns=heading)
