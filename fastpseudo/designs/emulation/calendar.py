"""Periods as whole numbers, however the table writes them: in even steps, as dates, as months or as text."""

import re
from collections.abc import Hashable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from fastpseudo_kernels.runtime.arrays import Array, Floats

from ...core.errors import InputError
from ...core.log import Log
from ...core.messages import shown
from ...core.spelling import spells_number
from ...core.voice import Message
from ...inputs.tables.columns import Column
from ...inputs.tables.dates import DAYS_IN, day_numbers, without_summer_time
from ...inputs.tables.long import ByPatient
from ...inputs.tables.table import complete_rows

_MONTH = DAYS_IN["months"]
_DAYS_IN_PANDAS = {"D": 1.0, "W": 7.0, "M": _MONTH, "Q": 3 * _MONTH, "Y": 12 * _MONTH, "A": 12 * _MONTH}
_YEAR_AND_PART = {12: r"(\d{4})[-/mM](0?[1-9]|1[0-2])", 4: r"(\d{4})[- ]?[qQ]([1-4])"}
_NUMBERED = re.compile(r"([^\W\d_]+[ _.]?)(\d{1,3})")
_RENUMBER = "If the periods do follow each other, number them 0, 1, 2 and so on."


@dataclass(frozen=True)
class Calendar:
    """The rows ``found`` by patient and period, and each sorted row's ``period``, which counts in steps of 1.

    ``value`` is the period as a covariate, which goes up by ``step``. ``days`` is the length of a period, if the column
    tells it.
    """

    found: ByPatient
    period: Floats
    value: Floats
    step: float

    days: float | None


@dataclass(frozen=True)
class _Scale:
    """A column's ``positions`` along an even scale, on which 1 is so many ``days``, and is called a ``noun``."""

    positions: Floats
    days: float | None = None
    noun: str = ""


def _steps(found: ByPatient, ordered: Array) -> Floats:
    """Return the distances between the rows that follow each other in one patient."""
    return np.diff(ordered.astype(float, copy=False))[~found.opens[1:]]


def _shortest(steps: Floats) -> float:
    return float(steps.min(where=steps > 0, initial=np.inf)) if (steps > 0).any() else 1.0


def _of_dates(days: Floats, patient: Column) -> _Scale:
    """Count dates in calendar months where each patient keeps to one day of the month, and otherwise in days."""
    found = ByPatient.of(patient, days := without_summer_time(days))
    if (shortest := _shortest(_steps(found, days.take(found.order)))) < 0.6 and 1 / shortest % 1 < 1e-6:
        return _Scale(days, 1.0, "day")
    dates = np.floor(days).astype("datetime64[D]")
    months = dates.astype("datetime64[M]")
    day = (dates - months).astype(np.int64).take(found.order)
    # A day that a shorter month lacks moves to that month's end.
    month_end = ((dates + np.timedelta64(1, "D")).astype("datetime64[M]") > months).take(found.order)
    usual = found.for_each_row(np.maximum.reduceat(day, found.bounds[:-1]))
    if shortest < 27.5 or not ((day == usual) | month_end).all():
        return _Scale(np.floor(days), 1.0, "day")
    positions = months.astype(float)
    if not month_end.all():
        positions[found.order] += usual / 32
    return _Scale(positions, _MONTH, "month")


def _of_text(column: Column) -> _Scale | None:
    """Read months such as 2020-06, quarters such as 2020Q2, and numbered words such as "visit 3"."""
    factor = column.factor()
    texts = [str(level).strip() for level in factor.levels]
    for parts, pattern in _YEAR_AND_PART.items():
        if len(matches := [match for text in texts if (match := re.fullmatch(pattern, text))]) == len(texts):
            months = np.array([12.0 * int(match[1]) + int(match[2]) * 12 // parts for match in matches])
            return _Scale(months.take(factor.values), _MONTH, "month")
    matches = [match for text in texts if (match := _NUMBERED.fullmatch(text))]
    if len(matches) == len(texts) and len({match[1] for match in matches}) == 1:
        return _Scale(np.array([float(match[2]) for match in matches]).take(factor.values))
    return None


def _of_packed_digits(column: Column, numbers: Floats, patient: Column) -> _Scale | None:
    """Read numbers that all look like 202001, or all like 20200101."""
    if 180_001 <= numbers.min() <= numbers.max() <= 220_012 and np.isin(numbers % 100, range(1, 13)).all():
        return _Scale(numbers // 100 * 12 + numbers % 100, _MONTH, "month")
    if 18_000_101 <= numbers.min() <= numbers.max() <= 22_001_231:
        with suppress(InputError):
            return _of_dates(day_numbers([column], None)[0], patient)
    return None


def _scale(column: Column, patient: Column, date_format: str | None) -> tuple[_Scale, Floats | None]:
    """Return a column's scale, and its numbers if it holds numbers."""
    first: Any = column.levels[0] if column.levels else None
    if hasattr(first, "ordinal") and hasattr(first, "freq"):
        ordinals = np.array([float(level.ordinal) for level in column.levels]).take(column.values)
        return _Scale(ordinals, _DAYS_IN_PANDAS.get(first.freq.rule_code[0])), None
    text = column.coded and not all(map(spells_number, column.factor().levels))
    if date_format is None and column.kind != "dates" and text and (scale := _of_text(column)) is not None:
        return scale, None
    if date_format is not None or text:
        return _of_dates(day_numbers([column], date_format)[0], patient), None
    numbers = column.numbers()
    if column.kind == "days":
        return _Scale(numbers, 1.0, "day"), numbers
    return _of_packed_digits(column, numbers, patient) or _Scale(numbers), numbers


def _check_steps(found: ByPatient, ordered: Floats, step: float, scale: _Scale, name: Hashable) -> None:
    steps = np.where(found.opens, 1.0, np.round(np.diff(ordered, prepend=0.0) / step, 6))
    if (steps == 1).all():
        return
    column, size = shown(name), f"{step:g} {scale.noun}{'s' * (step != 1)}" if scale.noun else f"{step:g}"
    found.refuse(steps == 0, f"a period twice in {column}", "Keep one row for each patient and period.")
    remedy = f"Periods must be of one length, and the shortest step is {size}. {_RENUMBER}"
    found.refuse(steps % 1 != 0, f"a period in {column} that is no whole step", remedy)
    # If nobody has the period that is skipped, it is more likely that the numbering skips it.
    skipped = ordered[int((steps > 1).argmax()) - 1] + step
    remedy = "Add its row, with the last values carried forward, or end follow-up before it."
    if not np.isclose(ordered, skipped, 0, 1e-6 * step).any():
        remedy = f"The shortest step is {size}, but no patient has that period. {_RENUMBER}"
    found.refuse(steps > 1, f"a period missing in {column}", remedy)


def read_calendar(column: Column, patient: Column, date_format: str | None, log: Log) -> Calendar:
    """Sort the rows and number their periods. One step is the shortest distance between a patient's rows."""
    complete_rows([column], False, "Every row with an outcome needs its period. Fill it in.")
    scale, numbers = _scale(column, patient, date_format)
    found = ByPatient.of(patient, scale.positions)
    ordered = scale.positions.take(found.order)
    step = _shortest(_steps(found, ordered))
    _check_steps(found, ordered, step, scale, column.name)
    # A patient is in the table's last period if their next row would come after the last of all. So the periods are
    # counted back from that one, and patients with dates of their own share it.
    last = -np.floor((ordered.max() - ordered.take(found.bounds[1:] - 1)) / step + 1e-6)
    period = np.arange(len(ordered), dtype=float) + found.for_each_row(last - found.bounds[1:])
    period -= period.min()
    if step != 1 and scale.days is None:
        words = "The periods in {name:covariate} go in steps of {step:given}, and times count those steps."
        log.remark(Message(words, name=column.name, step=step))
    value = period if numbers is None else numbers.take(found.order)
    if numbers is not None and not np.allclose(_steps(found, value), step):
        value = period  # Packed digits jump at the end of a year.
    return Calendar(found, period, value, 1.0 if value is period else step, scale.days and scale.days * step)


def unit_of_periods(calendar: Calendar, unit: str | None, log: Log) -> str | None:
    """Name the periods: as the user does, unless their dates show quite another length."""
    if (days := calendar.days) is None or (unit is not None and 0.8 < days / DAYS_IN[unit] < 1.25):
        return unit
    true = next((name for name, length in DAYS_IN.items() if abs(days - length) < 1e-6), None)
    if true is None:
        size, noun = (days / _MONTH, "month") if days % _MONTH < 1e-6 else (days, "day")
        true = f"{size:g}-{noun} periods" if size >= 1 else f"{24 * size:g}-hour periods"
    if unit is not None:
        words = "The periods are {true}, and not {unit}. Times count periods, and are written up as {true}."
        log.warn(Message(words, "Leave unit out.", true=true, unit=unit))
    return true
