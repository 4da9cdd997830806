"""Estimates as a journal prints them: "21.3 (19.4 to 23.4)", and the table of results."""

import math
from collections.abc import Hashable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from fastpseudo_kernels.runtime.arrays import Floats

from ..core.errors import InputError
from ..core.log import muted
from ..core.messages import arm_position
from ..diagnostics.evidence import judged_times
from ..inputs.options.estimands import AREAS, CHANCES, MEASURES, OVER_A_SPAN, UNBOUNDED
from .disclosure import events_by, hidden_estimates, hidden_events
from .labels import Labels
from .masking import HIDDEN, Masking, count_text
from .record import Record
from .tables import Intervals, arms_table, contrasts_table

MOST_TIMES_IN_A_TABLE = 8
_SHOWN_TIMES = 5
_USUAL_STEPS = {"days": [7, 30, 90, 180, 365, 730], "months": [3, 6, 12, 24, 60]}
NO_EVENTS = "No events"


def digits_for(widths: object, least: int) -> int:
    """Return enough decimals for an interval of the typical width not to close."""
    widths = np.asarray(widths, float)
    widths = widths[np.isfinite(widths) & (widths > 0)]
    return least if not len(widths) else min(max(least, math.ceil(-math.log10(np.median(widths) / 4))), 8)


def number_text(value: float, digits: int, infinite: str = "∞") -> str:
    if math.isnan(value):
        return "undefined"
    if math.isinf(value):
        return f"-{infinite}" if value < 0 and infinite == "∞" else infinite
    return f"{value:z,.{digits}f}"


class Cell(str):
    """An estimate with its limits in brackets, or a word in its place, which keeps the two apart for a sentence."""

    estimate: str
    limits: str

    def __new__(cls, estimate: str, limits: str = "") -> "Cell":
        cell = super().__new__(cls, f"{estimate} ({limits})" if limits else estimate)
        cell.estimate, cell.limits = estimate, limits
        return cell


def _interval(estimate: float, lower: float, upper: float, digits: int, infinite: str) -> Cell:
    """Word one interval. Rounding never closes it, and one that is closed is left out."""
    if lower == upper or (math.isnan(lower) and math.isnan(upper)):
        return Cell(number_text(estimate, digits, infinite))
    while digits < 8 and number_text(lower, digits) == number_text(upper, digits):
        digits += 1
    middle, low, high = (number_text(value, digits, infinite) for value in (estimate, lower, upper))
    return Cell(middle, f"{low} to {high}")


def interval_texts(table: pd.DataFrame, least: int, factor: float = 1.0, infinite: str = "∞") -> list[Cell]:
    """Word each row of a table with ``estimate``, ``lower`` and ``upper``."""
    values = table[["estimate", "lower", "upper"]].to_numpy(float) * factor
    with np.errstate(invalid="ignore"):
        digits = digits_for(values[:, 2] - values[:, 1], least)
    return [_interval(estimate, lower, upper, digits, infinite) for estimate, lower, upper in values.tolist()]


def level_text(intervals: Intervals) -> str:
    return f"{100 * intervals.level:g}% {'band' if intervals.band else 'CI'}"


def time_text(time: float, unit: str | None) -> str:
    """Word a time with its unit, where that is known."""
    number = f"{time:,.6g}" if time == round(time, 2) else f"{time:,.4g}"
    if unit is None:
        return number
    unit = unit.removesuffix("s") if time == 1 else unit
    return f"{number} of the {unit.removesuffix('s')}s" if unit[0].isdigit() else f"{number} {unit}"


def round_times(low: float, high: float, unit: str | None, whole: bool) -> Floats:
    """Return at most five round times, evenly spaced, above ``low`` and up to ``high``."""
    power = 10.0 ** math.floor(math.log10(max(high - low, 1e-300) / _SHOWN_TIMES))
    steps = [step for step in (power * np.array([1, 2, 5, 10, 20])).tolist() if step >= 1 or not whole] or [1.0]
    usual = _USUAL_STEPS.get(unit or "", [])
    for step in [*(step for step in usual if steps[0] <= step <= (high - low) / 2), *steps]:
        times = np.round(step * np.arange(math.floor(low / step + 1e-9) + 1, math.floor(high / step + 1e-9) + 1), 12)
        if len(times) <= _SHOWN_TIMES:
            break
    return times


def shown_times(record: Record) -> Floats:
    """Return all the fit's times, or a few of a curve. The default curve is read only where the data support it."""
    times = record.grid.asked[record.grid.first_asked]
    if len(times) <= MOST_TIMES_IN_A_TABLE:
        return times
    if record.plan.times is None:
        return times[judged_times(record.analysis.sample)]
    for unit in (record.cohort.origin.unit, None, "months", "days"):
        wanted = round_times(max(times[0] - 1e-6 * times[-1], 0.0), times[-1], unit, False)
        if len(chosen := np.flatnonzero(np.isclose(times[:-1, None], wanted).any(axis=1))) >= 2:
            return times[[*chosen, -1]]
    return times[np.arange(1, _SHOWN_TIMES + 1) * len(times) // _SHOWN_TIMES - 1]


@dataclass(frozen=True)
class Line:
    """One arm at one time, as text."""

    time: float
    arm: Any
    counts: str
    crude: str
    adjusted: Cell
    difference: Cell
    ratio: Cell
    p_value: float


class Results:
    """These are the lines of a table of results. Survival is given as risk. ``base`` is the reference arm."""

    def __init__(self, record: Record, reference: Any, intervals: Intervals, masking: Masking, times: Floats) -> None:
        arms, self._record, self._intervals = record.cohort.arms, record, replace(intervals, of_risks=True)
        self.base = arms[0 if reference is None else arm_position("reference", reference, arms)]
        self.noun, self.ratio_name = MEASURES[record.plan.estimand].noun, MEASURES[record.plan.estimand].ratio
        self.percent, self._times = record.plan.estimand in CHANCES, times
        factor, inside = 100.0 if self.percent else 1.0, record.grid.times[[record.grid.find(time) for time in times]]
        by_arm = self._at_the_times(arms_table(record, self._intervals))
        least = 2 if record.plan.estimand in UNBOUNDED else 1
        least = digits_for(factor * (by_arm["upper"] - by_arm["lower"]), least)
        differences = self._contrasts("difference")
        cells = [
            self._cells(by_arm, least, factor),
            self._cells(differences, least, factor),
            self._cells(self._contrasts("ratio"), 2, 1.0),
        ]
        p_values = dict(zip(cells[1], differences.drop_duplicates(["time", "arm"])["p_value"], strict=True))
        events, sizes, base = events_by(record, inside), record.cohort.sizes, arms.index(self.base)
        crude = record.design.crude(record.analysis, inside)
        uncounted, hidden = hidden_events(record, inside, masking), hidden_estimates(record, inside, masking)
        self.lines = []
        for (b, time), (j, arm) in product(enumerate(times.tolist()), enumerate(arms)):
            adjusted, difference, ratio = (part.get((time, arm), Cell("undefined")) for part in cells)
            if not events[j, b] and not adjusted.limits and not (self.percent and float(adjusted.estimate)):
                adjusted = Cell(NO_EVENTS if record.plan.estimand != "rmst" else adjusted.estimate)
            if not events[[j, base], b].any() and not difference.limits:
                difference = ratio = Cell(NO_EVENTS)
            if hidden[[j, base], b].any():
                adjusted, difference, ratio = Cell(HIDDEN) if hidden[j, b] else adjusted, Cell(HIDDEN), Cell(HIDDEN)
            counts = f"{count_text(events[j, b], uncounted[j, b])} / {count_text(sizes[j])}"
            plain = HIDDEN if hidden[j, b] else number_text(factor * crude[j, b], least)
            contrasts = (Cell("Reference"), Cell("Reference")) if j == base else (difference, ratio)
            self.lines.append(Line(time, arm, counts, plain, adjusted, *contrasts, p_values.get((time, arm), np.nan)))

    def _at_the_times(self, table: pd.DataFrame) -> pd.DataFrame:
        return table[table["time"].isin(self._times)]

    def _contrasts(self, scale: str) -> pd.DataFrame:
        with muted(), suppress(InputError):  # A ratio that does not exist is called so in its cell.
            return self._at_the_times(contrasts_table(self._record, scale, self.base, self._intervals))
        return pd.DataFrame(columns=["time", "arm", "estimate", "lower", "upper", "p_value"])

    @staticmethod
    def _cells(table: pd.DataFrame, least: int, factor: float) -> dict[tuple[float, Hashable], Cell]:
        keys = zip(table["time"], table["arm"], strict=True)
        return dict(zip(keys, interval_texts(table, least, factor), strict=True))

    def table(self, labels: Labels) -> pd.DataFrame:
        record, level = self._record, level_text(self._intervals)
        unit, gap_unit = (", %", ", points") if self.percent else ("", "")
        if record.plan.estimand in OVER_A_SPAN and (time_unit := labels.unit):
            unit = gap_unit = (
                f", {time_unit}" if record.plan.estimand in AREAS else f", per {time_unit.removesuffix('s')}"
            )
        columns: dict[str, Sequence[str]] = {
            "Time": [time_text(line.time, labels.unit) for line in self.lines],
            "Arm": [labels.arm(line.arm) for line in self.lines],
            f"Events / {record.noun}": [line.counts for line in self.lines],
            f"Crude {self.noun}{unit}": [line.crude for line in self.lines],
            f"{'Adjusted' if record.description.is_adjusted else 'Estimated'} {self.noun}{unit} ({level})": [
                line.adjusted for line in self.lines
            ],
            f"Difference{gap_unit} ({level})": [line.difference for line in self.lines],
            f"{self.ratio_name} ({level})": [line.ratio for line in self.lines],
        }
        return pd.DataFrame({name: list(map(str, cells)) for name, cells in columns.items()}).iloc[
            :, 0 if len(self._times) > 1 else 1 :
        ]
