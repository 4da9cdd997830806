"""Estimates as a journal prints them: "21.3 (19.4 to 23.4)", and the table of results."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from fastpseudo_kernels.runtime.arrays import Floats
from fastpseudo_kernels.survival.hazards import HazardFit

from ..core.errors import InputError
from ..core.log import Log, muted
from ..core.messages import arm_position
from ..diagnostics.evidence import judged_times
from ..estimators.analysis import analyse
from ..inference.derivatives import derivatives_of
from ..inputs.options.estimands import AREAS, CHANCES, UNBOUNDED
from ..inputs.options.plan import Plan
from ..inputs.options.times import Grid
from .description import events_by
from .labels import Labels
from .masking import HIDDEN, Masking, count_text
from .record import Record
from .tables import Intervals, arms_table, contrasts_table

MOST_TIMES_IN_A_TABLE = 8
_SHOWN_TIMES = 5
_NOUNS = {
    "survival": ("risk", "Risk ratio"),
    "cif": ("risk", "Risk ratio"),
    "rmst": ("restricted mean", "Ratio"),
    "rmtl": ("time lost", "Ratio"),
    "cumhaz": ("cumulative hazard", "Ratio"),
    "count": ("mean count", "Ratio"),
    "rate": ("rate", "Rate ratio"),
    "state": ("probability", "Ratio"),
    "time-in-state": ("mean time", "Ratio"),
}


def digits_for(widths: Any, least: int) -> int:
    """Enough decimals for an interval of the typical width not to close."""
    widths = np.asarray(widths, float)
    widths = widths[np.isfinite(widths) & (widths > 0)]
    return least if not len(widths) else min(max(least, math.ceil(-math.log10(np.median(widths) / 4))), 8)


def number_text(value: float, digits: int, infinite: str = "∞") -> str:
    if math.isnan(value):
        return "undefined"
    if math.isinf(value):
        return f"-{infinite}" if value < 0 and infinite == "∞" else infinite
    return f"{value:z,.{digits}f}"


def interval_texts(table: pd.DataFrame, least: int, factor: float = 1.0, infinite: str = "∞") -> list[str]:
    """Of a table with ``estimate``, ``lower`` and ``upper``."""
    values = table[["estimate", "lower", "upper"]].to_numpy(float) * factor
    with np.errstate(invalid="ignore"):
        digits = digits_for(values[:, 2] - values[:, 1], least)
    return ["{} ({} to {})".format(*(number_text(value, digits, infinite) for value in row)) for row in values]


def level_text(intervals: Intervals) -> str:
    return f"{100 * intervals.level:g}% {'band' if intervals.band else 'CI'}"


def time_text(record: Record, time: float) -> str:
    """With its unit, where that is known."""
    unit = record.cohort.origin.unit
    number = f"{time:,.6g}" if time == round(time, 2) else f"{time:,.4g}"
    return number if unit is None else f"{number} {unit.removesuffix('s') if time == 1 else unit}"


def shown_times(record: Record) -> Floats:
    """All the fit's times, or a few of a curve. The default curve is read only where the data support it."""
    times = record.grid.asked[record.grid.first_asked]
    if len(times) <= MOST_TIMES_IN_A_TABLE:
        return times
    if record.plan.times is None:
        return times[judged_times(record.analysis.sample)]
    return times[np.arange(1, _SHOWN_TIMES + 1) * len(times) // _SHOWN_TIMES - 1]


def adjusts(plan: Plan) -> bool:
    return plan.weighs or plan.sample_weight is not None or bool(plan.variables) or plan.grace is not None


def _crude(record: Record, times: Floats) -> Floats:
    """Each arm's own Kaplan-Meier or Aalen-Johansen estimate, (arms, times)."""
    cohort, estimand = record.cohort, "cif" if record.plan.estimand == "survival" else record.plan.estimand
    if cohort.history is not None:
        plain = replace(record.plan, propensity=None, known_scores=False, calibrate=None, censoring=None, trim=None)
        patients = cohort.with_patients(weight=np.ones(len(cohort)), scores=None)
        return derivatives_of(analyse(patients, plain, Log(), Grid.of(times))).estimates().T
    curves = [
        HazardFit(
            cohort.time[rows],
            cohort.status[rows],
            cohort.portion[rows],
            cause=cohort.cause,
            entry=cohort.entry_of(rows),
        )
        for rows in cohort.rows
    ]
    return np.array([curve.values(times, estimand) for curve in curves])


@dataclass(frozen=True)
class Line:
    """One arm at one time, as text."""

    time: float
    arm: Any
    counts: str
    crude: str
    adjusted: str
    difference: str
    ratio: str


class Results:
    """Survival is given as risk. ``base`` is the reference arm."""

    def __init__(self, record: Record, reference: Any, intervals: Intervals, masking: Masking, times: Floats) -> None:
        arms, self._record, self._intervals = record.cohort.arms, record, replace(intervals, of_risks=True)
        self.base = arms[0 if reference is None else arm_position("reference", reference, arms)]
        self.noun, self.ratio_name = _NOUNS[record.plan.estimand]
        self.percent, self._times = record.plan.estimand in CHANCES, times
        factor, inside = 100.0 if self.percent else 1.0, record.grid.times[[record.grid.find(time) for time in times]]
        own = self._at_the_times(arms_table(record, self._intervals))
        least = 2 if record.plan.estimand in UNBOUNDED else 1
        least = digits_for(factor * (own["upper"] - own["lower"]), least)
        cells = [
            self._cells(own, least, factor),
            self._cells(self._contrasts("difference"), least, factor),
            self._cells(self._contrasts("ratio"), 2, 1.0),
        ]
        events, sizes, crude = events_by(record, inside), record.cohort.sizes, _crude(record, inside)
        hidden = np.array([masking.along(row[::-1], [0, size])[::-1] for row, size in zip(events, sizes, strict=True)])
        self.lines = []
        for (b, time), (j, arm) in product(enumerate(times.tolist()), enumerate(arms)):
            adjusted, difference, ratio = (part.get((time, arm), "undefined") for part in cells)
            if hidden[:, b].any() and not adjusts(record.plan):  # Then the estimates are the crude percentages.
                adjusted, difference, ratio = HIDDEN if hidden[j, b] else adjusted, HIDDEN, HIDDEN
            counts = f"{count_text(events[j, b], hidden[j, b])} / {count_text(sizes[j])}"
            plain = HIDDEN if hidden[j, b] else number_text(factor * crude[j, b], least)
            contrasts = ("Reference", "Reference") if arm == self.base else (difference, ratio)
            self.lines.append(Line(time, arm, counts, plain, adjusted, *contrasts))

    def _at_the_times(self, table: pd.DataFrame) -> pd.DataFrame:
        return table[table["time"].isin(self._times)]

    def _contrasts(self, scale: str) -> pd.DataFrame:
        with muted(), suppress(InputError):  # A ratio that does not exist is called so in its cell.
            return self._at_the_times(contrasts_table(self._record, scale, self.base, self._intervals))
        return pd.DataFrame(columns=["time", "arm", "estimate", "lower", "upper"])

    @staticmethod
    def _cells(table: pd.DataFrame, least: int, factor: float) -> dict[tuple[float, Any], str]:
        keys = zip(table["time"], table["arm"], strict=True)
        return dict(zip(keys, interval_texts(table, least, factor), strict=True))

    def table(self, labels: Labels) -> pd.DataFrame:
        record, level = self._record, level_text(self._intervals)
        unit, gap_unit = (", %", ", points") if self.percent else ("", "")
        if record.plan.estimand in (*AREAS, "rate") and (own := record.cohort.origin.unit):
            unit = gap_unit = f", {own}" if record.plan.estimand in AREAS else f", per {own.removesuffix('s')}"
        columns = {
            "Time": [time_text(record, line.time) for line in self.lines],
            "Arm": [labels.arm(line.arm) for line in self.lines],
            f"Events / {record.noun}": [line.counts for line in self.lines],
            f"Crude {self.noun}{unit}": [line.crude for line in self.lines],
            f"{'Adjusted' if adjusts(record.plan) else 'Estimated'} {self.noun}{unit} ({level})": [
                line.adjusted for line in self.lines
            ],
            f"Difference{gap_unit} ({level})": [line.difference for line in self.lines],
            f"{self.ratio_name} ({level})": [line.ratio for line in self.lines],
        }
        return pd.DataFrame(columns).iloc[:, 0 if len(self._times) > 1 else 1 :]
