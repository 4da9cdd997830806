"""Durations from dates, whether those are stored as dates or as text."""

import re
from typing import Any

import numpy as np

from fastpseudo_kernels.runtime.arrays import Floats

from ...core.errors import InputError
from ...core.messages import label_text, shown
from .columns import Column

DAYS_IN = {"days": 1.0, "weeks": 7.0, "months": 30.4375, "years": 365.25}
_CLOCK = r"(?P<clock>[ T:]\d{1,2}:\d\d.*)?"
_YEAR_FIRST = re.compile(r"(\d{4})[-/.](\d{1,2})[-/.](\d{1,2})" + _CLOCK + r"|(\d{4})(\d\d)(\d\d)")
_YEAR_LAST = re.compile(r"(\d{1,2})([-/.]) ?(\d{1,2})[-/.] ?(\d{4})" + _CLOCK)
_NAMED = re.compile(
    r"(?:(\d{1,2})[- .]*([a-z]{3})[a-z]*|([a-z]{3})[a-z]*[- .]*(\d{1,2})\b)[- .,]*(\d{4})" + _CLOCK, re.I
)
_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]


def _labels(column: Column) -> tuple[Any, list[Any]]:
    if column.kind == "days":
        raise InputError(f"Column {shown(column.name)} holds durations, but origin= needs dates. Leave origin out.")
    factor = column.factor()
    return factor.values, [
        label_text(level).strip() if not hasattr(level, "year") else level for level in factor.levels
    ]


def _day_first(texts: dict[Any, list[Any]]) -> bool:
    """Dates such as 03/04/2020 are read as any of the columns proves, and are otherwise refused."""
    found = [
        (name, match)
        for name, labels in texts.items()
        for label in labels
        if isinstance(label, str) and (match := _YEAR_LAST.fullmatch(label))
    ]
    day_first, month_first = ([pair for pair in found if int(pair[1][part]) > 12] for part in (1, 3))
    doubtful = [pair for pair in found if int(pair[1][1]) != int(pair[1][3])]
    if day_first and month_first:
        raise InputError(
            f"Column {shown(day_first[0][0])} holds {day_first[0][1][0]!r}, with the day first, but column "
            f"{shown(month_first[0][0])} holds {month_first[0][1][0]!r}, with the month first. Write all dates in one "
            "way."
        )
    if doubtful and not day_first and not month_first:
        (name, match), mark = doubtful[0], doubtful[0][1][2]
        raise InputError(
            f"Column {shown(name)} holds {match[0]!r}, whose day and month could be swapped. "
            f"Pass date_format='%d{mark}%m{mark}%Y' if the day is first, or date_format='%m{mark}%d{mark}%Y'."
        )
    return bool(day_first)


def _iso(text: str, day_first: bool) -> str:
    if match := _YEAR_FIRST.fullmatch(text):
        year, month, day = match.group(1, 2, 3) if match[1] else match.group(5, 6, 7)
    elif match := _YEAR_LAST.fullmatch(text):
        year, month, day = match.group(4, 3, 1) if day_first else match.group(4, 1, 3)
    elif (match := _NAMED.fullmatch(text)) and (name := (match[2] or match[3]).lower()) in _MONTHS:
        year, month, day = match[5], str(_MONTHS.index(name) + 1), match[1] or match[4]
    else:
        return "not a date"
    date = f"{year}-{int(month):02}-{int(day):02}"
    return f"{date} {match['clock'][1:]}" if match["clock"] else date


def day_numbers(columns: list[Column], date_format: str | None) -> list[Floats]:
    """Each column as days since 1970. None may have a missing value. Times with a zone are taken to UTC."""
    import pandas as pd

    coded = [_labels(column) for column in columns]
    day_first = date_format is None and _day_first(
        {c.name: labels for c, (_, labels) in zip(columns, coded, strict=True)}
    )
    days = []
    for column, (codes, labels) in zip(columns, coded, strict=True):
        text = np.array([isinstance(label, str) for label in labels])
        own = date_format is not None and text.any()
        spelt = [_iso(label, day_first) if isinstance(label, str) and not own else label for label in labels]
        try:
            dates = pd.to_datetime(
                pd.Index(spelt, dtype=object), format=date_format if own else "ISO8601", errors="coerce", utc=True
            )
        except (ValueError, TypeError, re.error) as error:
            raise InputError(
                f"date_format={shown(date_format)} cannot be used: {error}. An example is '%d/%m/%Y'."
            ) from error
        if dates.isna().any():
            remedy = "Correct it, or pass its date_format=, such as '%d/%m/%y'."
            if not column.coded:
                remedy = "If it is already a duration, leave origin out."
            raise InputError(
                f"Column {shown(column.name)} should hold dates, but holds "
                f"{shown(labels[int(dates.isna().argmax())])}. {remedy}"
            )
        days.append((dates.tz_localize(None).to_numpy("datetime64[ms]").astype(np.int64) / 86_400_000).take(codes))
    return days


def durations(origin: Column, ends: list[Column], unit: str, date_format: str | None) -> list[Floats]:
    start, *stops = day_numbers([origin, *ends], date_format)
    for column, stop in zip(ends, stops, strict=True):
        if (early := np.flatnonzero(stop < start)).size:
            end, begin = (np.datetime64(int(np.floor(days[early[0]])), "D") for days in (stop, start))
            raise InputError(
                f"Column {shown(column.name)} is before {shown(origin.name)} in {len(early):,} of the rows, as with "
                f"{end} and {begin}. Correct the dates, or set them to missing."
            )
    # Rounded to the millisecond, so that equal spans from different starts are equal.
    return [np.round((stop - start) * 86_400_000) / 86_400_000 / DAYS_IN[unit] for stop in stops]
