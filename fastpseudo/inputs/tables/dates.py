"""Durations from dates, whether those are stored as dates or as text."""

import re
from typing import Any

import numpy as np

from fastpseudo_kernels.runtime.arrays import Floats

from ...core.errors import InputError
from ...core.log import Log
from ...core.messages import label_text, shown
from ...core.spelling import spells_number
from ...core.voice import Message
from .columns import Column

DAYS_IN = {"days": 1.0, "weeks": 7.0, "months": 30.4375, "years": 365.25}
_DAY = 86_400_000
_FAR_OFF = 15 * 365.0
"""Days from the nearest other date."""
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
    """Say whether dates have the day first.

    Dates such as 03/04/2020 are read as any of the columns proves, and are otherwise refused.
    """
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


def _check_half_converted(column: Column, labels: list[Any]) -> None:
    """Refuse dates that were converted only in part.

    A spreadsheet in another locale swaps day and month wherever it can, and leaves the other dates as text.
    """
    texts = [match for label in labels if isinstance(label, str) and (match := _YEAR_LAST.fullmatch(label))]
    cells = [label for label in labels if hasattr(label, "day") or _YEAR_FIRST.fullmatch(str(label))]
    if not texts or len(cells) < 3 or any(max(int(text[1]), int(text[3])) <= 12 for text in texts):
        return
    if all((cell.day if hasattr(cell, "day") else int(_iso(cell, False)[8:10])) <= 12 for cell in cells):
        raise InputError(
            f"Column {shown(column.name)} holds text such as {texts[0][0]!r} and dates such as {str(cells[0])[:10]}, "
            "and none of the dates is past the 12th. A spreadsheet has probably read those with day and month swapped. "
            "Export the column again as text, or swap them back."
        )


def _unreadable(column: Column, label: Any) -> InputError:
    remedy = "Correct it, or pass its date_format=, such as '%d/%m/%y'."
    if spells_number(label) and 15_000 <= float(label) < 80_000:
        remedy = (
            "If these are Excel's serial numbers, convert them with pd.to_datetime(column, unit='D', "
            "origin='1899-12-30'). If they are durations, leave origin out."
        )
    elif not column.coded:
        remedy = "If it is already a duration, leave origin out. For packed digits pass date_format=, such as '%m%d%Y'."
    return InputError(f"Column {shown(column.name)} should hold dates, but holds {shown(label)}. {remedy}")


def _padded(text: str, date_format: str) -> str:
    """Restore a date's leading zero. Packed digits lose their leading zero when they are stored as numbers."""
    packed = re.fullmatch(r"(%[Yymd])+", date_format) and text.isdecimal()
    return text.zfill(len(date_format) + 2 * date_format.count("%Y")) if packed else text


def _on_the_wall(coded: list[list[Any]]) -> list[list[Any]]:
    """Return dates without their zones, as the clocks of the first zone showed them, so that summer time moves
    nothing.
    """
    zone = next((label.tzinfo for labels in coded for label in labels if getattr(label, "tzinfo", None)), None)
    if zone is None:
        return coded
    return [
        [label.astimezone(zone).replace(tzinfo=None) if getattr(label, "tzinfo", None) else label for label in labels]
        for labels in coded
    ]


def day_numbers(columns: list[Column], date_format: str | None) -> list[Floats]:
    """Return each column as days since 1970. None may have a missing value. Text with an offset is taken to UTC."""
    import pandas as pd

    codes, coded = zip(*map(_labels, columns), strict=True)
    # A column keeps the levels of the rows that were left out, and those may prove the order too.
    every = {c.name: [str(level).strip() for level in c.levels if isinstance(level, str)] for c in columns}
    day_first, days = date_format is None and _day_first(every), []
    for column, positions, labels in zip(columns, codes, _on_the_wall(list(coded)), strict=True):
        _check_half_converted(column, labels)
        texts, spelt = [at for at, label in enumerate(labels) if isinstance(label, str)], np.array(labels, object)
        try:
            if date_format is None:
                spelt[texts] = [_iso(labels[at], day_first) for at in texts]
            elif texts:
                padded = [_padded(labels[at], date_format) for at in texts]
                spelt[texts] = list(pd.to_datetime(padded, format=date_format, errors="coerce", utc=True))
            dates = pd.to_datetime(pd.Index(spelt, dtype=object), format="ISO8601", errors="coerce", utc=True)
        except (ValueError, TypeError, re.error) as error:
            raise InputError(
                f"date_format={shown(date_format)} cannot be used: {error}. An example is '%d/%m/%Y'."
            ) from error
        if dates.isna().any():
            raise _unreadable(column, labels[int(dates.isna().argmax())])
        days.append((dates.tz_localize(None).to_numpy("datetime64[ms]").astype(np.int64) / _DAY).take(positions))
    return days


def _date(day: float) -> np.datetime64:
    return np.datetime64(int(np.floor(day)), "D")


def check_placeholders(column: Column, days: Floats, others: Floats, log: Log) -> None:
    """Refuse or report a placeholder among dates.

    Registries write an unknown or open date as one far off. ``others`` are the dates of the other columns.
    """
    for extreme in {days.min(), days.max()}:
        date, count = str(_date(extreme)), int(np.count_nonzero(days == extreme))
        rest = [dates[dates != extreme] for dates in (days, others)]
        gap = min(np.abs(dates - extreme).min(initial=np.inf) for dates in rest)
        words = "Column {name:covariate} holds {date} in {count:count row}, which looks like a placeholder."
        fault = Message(words, name=column.name, date=date, count=count)
        remedy = "For an open end, put the closing date there; for an unknown date, set it to missing."
        if not 1800 < int(date[:-6]) < 2200:
            raise InputError(f"{fault} {remedy}")
        if gap > _FAR_OFF and date[-5:] in ("01-01", "12-30", "12-31", "09-09") and (rest[0].size or date < "1901"):
            log.warn(Message("{fault} It is read as a date.", remedy, fault=fault))


def _local_midnights(days: Floats) -> bool:
    """Say whether all the times of day are two whole hours that lie one apart, as midnights are when stored in UTC."""
    hours = np.unique(np.round(days % 1 * 24, 4)[:: len(days) // 5000 + 1])
    return len(hours) == 2 and not (hours * 4 % 1).any() and np.ptp(hours) in (1, 23)


def without_summer_time(days: Floats) -> Floats:
    """Turn local midnights that were stored in UTC into whole days. Other dates stay as they are."""
    if not _local_midnights(days):
        return days
    offset = days[0] % 1  # East of Greenwich, midnight comes late on the day before.
    return np.round(days - offset) + (offset > 0.42)


def durations(origin: Column, ends: list[Column], unit: str, date_format: str | None, log: Log) -> list[Floats]:
    start, *stops = day_numbers([origin, *ends], date_format)
    check_placeholders(origin, start, stops[0], log)
    spans = []
    for column, stop in zip(ends, stops, strict=True):
        check_placeholders(column, stop, start, log)
        # Rounded to the millisecond, so that equal spans from different starts are equal.
        span = np.round((stop - start) * _DAY) / _DAY
        if _local_midnights(np.append(start, stop)) and (np.abs(span - span.round()) < 0.05).all():
            span = span.round()
        span[(stop == np.floor(start)) & (span < 0)] = 0.0  # An end without an hour, on the day of the start.
        if (early := np.flatnonzero(span < 0)).size:
            end, begin = (
                np.datetime64(round(days[early[0]] * 1440), "m") if span[early[0]] > -1 else _date(days[early[0]])
                for days in (stop, start)
            )
            raise InputError(
                f"Column {shown(column.name)} is before {shown(origin.name)} in {len(early):,} of the rows, as with "
                f"{end} and {begin}. Correct the dates, or set them to missing, also if they are placeholders."
            )
        spans.append(span / DAYS_IN[unit])
    return spans
