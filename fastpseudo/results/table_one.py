"""Table 1: the patients in each arm, before weighting and after."""

import math
import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..core.messages import label_text
from ..core.progress import with_progress
from ..core.spelling import folded, means_unknown
from ..inputs.formulas.variables import GAP
from ..inputs.tables.columns import Column
from ..inputs.tables.outcomes import as_code
from .balance import Compared, Stage, analysed, covariates_of, effective_sizes, gaps_of, kept_rows
from .code_balance import indicators, worst_codes
from .labels import Labels
from .masking import HIDDEN, Masking
from .record import Record

INDENT = "  "
_SKEWED = 1.0
"""Beyond this skewness a number is given as a median."""
_MOST_LEVELS = 30
"""In a compact table, a factor with more, such as the hospital, is not listed level by level."""
_LADDERS = [
    ladder.split(",")
    for ladder in (
        "0,i,ia,ib,ic,ii,iia,iib,iic,iii,iiia,iiib,iiic,iv,iva,ivb,ivc,v,vi,vii,viii,ix,x",
        "none,no,never,low,mild,small,former,medium,moderate,intermediate,current,high,severe,large,yes",
    )
]


def _as_shown(column: Column) -> Column:
    """Turn a number that is only ever 0 or 1 into a factor, so that it is counted."""
    known = column.values if column.filled is None else column.values[~column.filled]
    if column.coded or not ((known == 0) | (known == 1)).all():
        return column
    if column.filled is None:
        return column.factor()
    return Column(column.name, np.where(column.filled, 2, column.values).astype(np.int8), "categories", (0, 1, GAP))


def natural_order(levels: tuple[Any, ...]) -> list[int]:
    """Return the order in which to list levels. One that is not alphabetical is the user's own, and stays."""
    known = [level for level in levels if level != GAP]
    words = [folded(level) for level in known if isinstance(level, str)]
    if len(words) < len(known) or known != sorted(known):
        return list(range(len(levels)))
    ladder = next((ladder for ladder in _LADDERS if sum(word in ladder for word in words) > len(words) / 2), [])

    def key(code: int) -> tuple[object, ...]:
        if code == len(words) or means_unknown(word := words[code]):
            return (3,)
        if word in ladder:
            return 0, ladder.index(word)
        if (number := re.search(r"\d+(\.\d+)?", word.replace(",", ""))) is None:
            return 2, word
        side = -1 if re.match(r"[<≤]|under|less|below", word) else 1 if re.match(r"[>≥]|over|more|above", word) else 0
        return 1, "" if side else re.sub(r"[\W\d]", "", word[: number.start()]), float(number[0]), side

    return sorted(range(len(levels)), key=key)


def _yes(column: Column) -> int | None:
    """Return the code of "yes", if the column is only yes or no."""
    codes = [as_code(level) for level in column.levels if level != GAP]
    return codes.index(1) if len(codes) == 2 and set(codes) == {0, 1} else None


def _number_cells(compared: Compared, stage: Stage, sizes: Any, form: str, skewed: bool) -> list[str]:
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


class _TableOne:
    """A *stage* is some columns of the table: one for each arm, and their standardized difference."""

    def __init__(self, record: Record, labels: Labels, masking: Masking, compact: bool) -> None:
        self._labels, self._masking, self._compact = labels, masking, compact
        self.analyses = [analysed(part.analysis) if masking else part.analysis for part in record.each]
        self._kept = [kept_rows(analysis) for analysis in self.analyses]
        self._sampled = record.plan.sample_weight is not None
        self.sizes = [self.analyses[0].whole.sizes]
        if record.plan.weighs or self._sampled:
            self.sizes.append(np.mean([effective_sizes(analysis, compact) for analysis in self.analyses], axis=0))

    def _stages(self, columns: list[Column]) -> list[tuple[Compared, Stage]]:
        """Compare the arms before and after weighting. ``columns`` holds one covariate in each imputed data set."""

        def compared(counted: bool) -> Compared:
            parts = zip(self.analyses, columns, self._kept, strict=True)
            same = [part for part in parts if part[1].levels == columns[0].levels]
            return Compared.mean([Compared(*part, counted=counted) for part in same])

        weighted = compared(False)
        plain = compared(True) if self._sampled else weighted
        return [(plain, plain.before), (weighted, weighted.after)][: len(self.sizes)]

    def _levels(self, columns: list[Column], names: dict[int, str]) -> Iterator[list[str]]:
        stages = self._stages(columns)
        hidden = self._masking.parts(stages[0][1].means.T * self.sizes[0])
        differences = [compared.difference(stage) for compared, stage in stages]
        for code, name in names.items():
            cells = []
            for number, (_, stage) in enumerate(stages):
                shares = zip(stage.means[:, code], self.sizes[number], strict=True)
                if number and self._compact:  # A weighted count is no count of patients.
                    cells += [f"{100 * share:.1f}%" for share, _ in shares]
                else:
                    cells += [f"{share * size:,.0f} ({100 * share:.1f})" for share, size in shares]
                cells.append(f"{differences[number][code]:.3f}")
            yield [name, *([HIDDEN] * len(cells) if hidden[code] else cells)]

    def _factor(self, columns: list[Column]) -> Iterator[list[str]]:
        column, blank = columns[0], [""] * (len(self.sizes) * (len(self.sizes[0]) + 1))
        name, order = self._labels.column(column.name), list(range(len(column.levels)))
        names = {code: INDENT + self._labels.level(column.name, column.levels[code]) for code in order}
        if self._compact and len(order) > _MOST_LEVELS:
            yield [f"{name}: {len(order):,} levels, not shown", *blank]
        elif self._compact and (yes := _yes(column)) is not None:
            renamed = names[yes].strip() != label_text(column.levels[yes])
            name = self._labels.with_level(column.name, column.levels[yes]) if renamed else name
            yield from self._levels(columns, {yes: f"{name}, n (%)"} | {code: names[code] for code in order[2:]})
        else:
            yield [f"{name}, n (%)", *blank]
            order = natural_order(column.levels) if self._compact else order
            yield from self._levels(columns, {code: names[code] for code in order})

    def _number(self, columns: list[Column]) -> list[str]:
        column, stages = columns[0], self._stages(columns)
        known = column.numbers()[slice(None) if column.filled is None else ~column.filled]
        year = bool(len(known) and known.min() >= 1850 and known.max() <= 2100 and not (known % 1).any())
        skewed = bool(known.std() > 0 and abs(np.mean(((known - known.mean()) / known.std()) ** 3)) > _SKEWED)
        skewed |= year or column.kind == "day numbers"
        largest = np.abs(stages[0][1].means).max()
        spread = math.sqrt(stages[0][0].variances.mean()) or largest or 1.0
        digits = min(max(2 - math.floor(math.log10(spread * 3)), 0 if spread > 100 else 1), 12)
        digits = 0 if year or (skewed and self._compact and not (known % 1).any() and spread > 2) else digits
        form = f"z{',' if largest >= 3000 else ''}.{digits}f"
        line = [f"{self._labels.column(column.name)}, {'median (IQR)' if skewed else 'mean (SD)'}"]
        for (compared, stage), size in zip(stages, [stages[0][0].sizes[:, 0], *self.sizes[1:]], strict=True):
            dates = column.kind == "day numbers"
            line += _date_cells(stage) if dates else _number_cells(compared, stage, size, form, skewed)
            line.append(f"{compared.difference(stage)[0]:.3f}")
        return line

    def lines(self, columns: list[Column]) -> Iterator[list[str]]:
        """Give the lines of one covariate."""
        if (shown_as := [_as_shown(column) for column in columns])[0].coded:
            yield from self._factor(shown_as)
        else:
            yield self._number(columns)
            if len(gaps := [marked for marked in map(gaps_of, columns) if marked is not None]) == len(columns):
                yield from self._levels(gaps, {1: f"{INDENT}Missing"})
        if columns[0].imputed is not None:
            marks = [replace(column, filled=column.imputed, kind="numbers") for column in columns]
            yield from self._levels(
                [marked for marked in map(gaps_of, marks) if marked is not None], {1: f"{INDENT}Imputed"}
            )


@with_progress("Describing the patients")
def table_one(
    record: Record, data: object, labels: Labels, masking: Masking, compact: bool = False, more: object = None
) -> pd.DataFrame:
    """Describe the columns of ``data``, or else the models' covariates; and then those in ``more``."""
    table, arms = _TableOne(record, labels, masking, compact), [labels.arm(arm) for arm in record.cohort.arms]
    heading = ["Characteristic"]
    for size, form, last in zip(
        table.sizes,
        ("{} (n = {:,.0f})", "{}, weighted (effective n = {:,.0f})"),
        ("SMD", "SMD, weighted"),
        strict=False,
    ):
        heading += [*map(form.format, arms, size), last]
    codes = worst_codes(table.analyses[0], masking, labels) if data is None else {}
    each = [
        covariates_of(analysis, data)
        | indicators(analysis.whole, codes)
        | ({} if more is None else covariates_of(analysis, more))
        for analysis in table.analyses
    ]
    lines = [line for name in each[0] for line in table.lines([columns[name] for columns in each])]
    return pd.DataFrame(lines, columns=heading)
