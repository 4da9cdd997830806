"""Periods as whole numbers, whether the table has numbers, dates or pandas periods."""

from typing import Any

import numpy as np

from fastpseudo_kernels.runtime.arrays import Floats

from ...core.spelling import spells_number
from .columns import Column
from .dates import day_numbers
from .long import ByPatient
from .table import complete_rows

_UNITS = {"D": "days", "W": "weeks", "M": "months", "Y": "years", "A": "years"}


def _of_dates(days: Floats, patient: Column) -> tuple[Floats, str | None]:
    """The step is the shortest between a patient's rows: in calendar months where the dates allow, else in days."""
    dates = np.floor(days).astype("datetime64[D]")
    months = dates.astype("datetime64[M]")
    found = ByPatient.of(patient, days)
    follows = ~found.opens[1:]

    def shortest(values: Floats) -> float:
        steps = np.diff(values.take(found.order))[follows]
        return float(steps[steps > 0].min()) if (steps > 0).any() else 1.0

    day = (dates - months).astype(np.int64).take(found.order)
    # A day that a shorter month lacks moves to that month's end.
    month_end = ((dates + 1).astype("datetime64[M]") > months).take(found.order)
    same_day = (day[1:] == day[:-1]) | (month_end[1:] & (day[1:] < day[:-1])) | (month_end[:-1] & (day[:-1] < day[1:]))
    by_month = bool(same_day[follows].all()) and shortest(days) >= 28
    values = months.astype(float) if by_month else np.floor(days)
    step = shortest(values)
    unit = ({1: "months", 12: "years"} if by_month else {1: "days", 7: "weeks"}).get(int(step))
    # Counted back from the last date, so that patients with dates of their own share one last period.
    numbers = (values - values.max()) / step
    first = np.empty(len(days))
    first[found.order] = np.repeat(numbers.take(found.order.take(found.bounds[:-1])), np.diff(found.bounds))
    numbers = np.round(numbers - first + np.ceil(first - 1e-9), 6)
    return numbers - numbers.min(), unit


def period_numbers(column: Column, patient: Column) -> tuple[Floats, str | None]:
    """And their unit, where the column tells it. Dates are numbered from 0."""
    complete_rows([column, patient], False, "Every row needs its patient and its period. Fill them in.")
    first: Any = column.levels[0] if column.levels else None
    if hasattr(first, "ordinal") and hasattr(first, "freq"):
        ordinals = np.array([level.ordinal / level.freq.n for level in column.levels]).take(column.values)
        return ordinals - ordinals.min(), _UNITS.get(first.freqstr[0]) if first.freq.n == 1 else None
    if column.kind == "dates" or (column.coded and not all(map(spells_number, column.factor().levels))):
        return _of_dates(day_numbers([column], None)[0], patient)
    return column.numbers(), None
