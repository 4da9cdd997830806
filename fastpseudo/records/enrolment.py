"""The table of patients: who they are, and from when to when they were observed."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from fastpseudo_kernels.runtime.arrays import Array, Flags, Floats, Ints

from ..core.errors import InputError
from ..core.log import Log
from ..core.messages import counted, shown
from ..core.spelling import check_name
from ..files.cells import typed
from ..files.reader import read_chosen
from ..files.request import Layout
from ..inputs.tables.columns import Column
from ..inputs.tables.conversion import library_of, to_column
from ..inputs.tables.dates import check_placeholders
from ..inputs.tables.table import Table
from .definitions import RecordTable, Study, is_path
from .sources import is_relation
from .values import known, labels_of, mixed_clocks, whole_days

_FAR_BEYOND = 365
"""Days between the latest end of observation and the one before it, which make it a stray."""


@dataclass(frozen=True, kw_only=True)
class Enrolment:
    """These are all the patients, sorted by identifier. Times are whole days, and NaN is an unknown ``origin``.

    ``carried`` has the identifier and the columns without a role. A patient is ``lost`` whose observation ended before
    the data did, and ``died`` if that was on the ``last`` day.
    """

    id_column: Hashable
    ids: Array
    carried: pd.DataFrame
    attrs: dict[Hashable, Any]
    is_calendar: bool
    start: Ints
    origin: Floats
    last: Ints
    died: Flags
    lost: Flags

    def dates(self, days: Ints) -> Array:
        """Return some days as the user gave them: as dates, or as numbers."""
        return days.astype("datetime64[D]").astype("datetime64[s]") if self.is_calendar else days


def _as_pandas(table: Table, name: Hashable) -> Any:
    values = table.raw(name)
    if library_of(values) == "pandas" and isinstance(values, pd.Series):
        return values.array
    if library_of(values) == "pyarrow" and "dictionary" not in str(values.type):
        return values.to_pandas().array
    column = table.columns([name])[name]
    if not column.coded:
        return column.values if column.missing is None else np.where(column.missing, np.nan, column.values)
    labels = pd.Categorical.from_codes(column.values, pd.Index(list(column.levels)))
    return labels if column.kind == "categories" else pd.Series(np.asarray(labels)).array


def _table(patients: RecordTable, log: Log) -> tuple[Table, dict[Hashable, Any]]:
    data, id_column = patients.source, patients.columns["id"]
    if is_path(data):
        data = read_chosen(data, None, log, Layout(), lambda _: None, [id_column])
        if id_column in data:  # Identifiers stay text if they have leading zeros.
            data[id_column] = typed(str(id_column), data[id_column], declared=True)
    elif is_relation(data):
        data = data.df()
    kept = data.attrs if isinstance(data, pd.DataFrame) else {}
    return Table(data), {key: kept[key] for key in ("simulated", "labels", "codes") if key in kept}


def _identifiers(column: Column) -> Array:
    if column.missing is not None:
        raise InputError(
            f"Column {shown(column.name)} is missing in {counted(int(column.missing.sum()), 'row')} of the patients' "
            "table. Remove those rows."
        )
    ids = labels_of(column)
    if (again := pd.Index(ids).duplicated()).any():
        raise InputError(
            f"The patients' table has more than one row for {counted(len(set(ids[again])), 'patient')}, such as "
            f"{shown(ids[again][0])}. Keep one for each, such as the first spell of observation."
        )
    return ids


def _default_closing(column: Column, end: Floats, is_calendar: bool, log: Log) -> float:
    """Return the latest end of observation, with a warning if it does not look like the day the data end."""
    days, counts = np.unique(end[~np.isnan(end)], return_counts=True)
    if not len(days):
        raise InputError(f"Column {shown(column.name)} is blank for everyone. Pass closed=, the day the data end.")
    is_rare = counts[-1] < 0.1 * counts.max() and counts.max() >= max(0.1 * len(end), 10)
    if is_rare or (len(days) >= 20 and days[-1] - days[-2] > max(_FAR_BEYOND, (days[-2] - days[0]) / 4)):
        latest, usual = (
            np.datetime64(int(day), "D") if is_calendar else int(day)
            for day in (days[-1], days[counts.argmax()] if is_rare else days[-2])
        )
        log.warn(
            f"The data are taken to end on {latest}, the latest {shown(column.name)}, but that looks like a stray: "
            f"{counted(int(counts[-1]), 'patient')} end then, and others by {usual}. Those others count as lost, and a "
            "blank end is filled with it. Pass closed=, the day the data end."
        )
    return float(days[-1])


def _given_closing(study: Study, is_calendar: bool) -> float:
    column = to_column("closed", np.array([study.closed], object))
    if column.missing is not None:
        raise InputError("closed is blank. Pass the day on which the data end, or leave it out.")
    try:
        ((day,),), is_date = whole_days([column], study.patients.date_format)
    except InputError:
        ((day,),), is_date = whole_days([column], None)
    if is_date != is_calendar:
        end = study.patients.columns["end"]
        raise mixed_clocks(*(("closed", end) if is_date else (end, "closed")))
    return float(day)


def read_enrolment(study: Study, log: Log) -> Enrolment:
    table, attrs = _table(study.patients, log)
    names = {role: check_name(role, name, table.names) for role, name in study.patients.columns.items()}
    read = table.columns(names.values())
    columns = {role: read[name] for role, name in names.items()}
    ids = _identifiers(columns.pop("id"))
    if not known(columns["start"]).all():
        raise InputError(
            f"Column {shown(names['start'])} is missing for "
            f"{counted(int((~known(columns['start'])).sum()), 'patient')}. "
            "Fill in when their observation began, or remove them."
        )
    numbers, is_calendar = whole_days(list(columns.values()), study.patients.date_format)
    days = dict(zip(columns, numbers, strict=True))
    start, end, death = days["start"], days["end"], days.get("death", np.full(len(ids), np.nan))
    if (early := end < start).any():
        raise InputError(
            f"{shown(names['end'])} is before {shown(names['start'])} for {counted(int(early.sum()), 'patient')}, such "
            f"as {shown(ids[early][0])}. Correct the dates, or remove those patients."
        )
    for role, column in columns.items():
        is_cut = role in ("end", "death") and study.closed is not None
        if is_calendar and not is_cut and known(column).any():
            check_placeholders(column, days[role][known(column)], np.empty(0) if role == "start" else start, log)
    if study.closed is None:
        closed = _default_closing(columns["end"], end, is_calendar, log)
    else:
        closed = _given_closing(study, is_calendar)
    end, order = np.fmin(end, closed), pd.Index(ids).argsort()
    others = [names["id"], *(name for name in table.names if name not in names.values())]
    carried = pd.DataFrame({name: _as_pandas(table, check_name("patients", name, table.names)) for name in others})
    return Enrolment(
        id_column=names["id"],
        ids=ids.take(order),
        carried=carried.take(order).reset_index(drop=True),
        attrs=attrs,
        is_calendar=is_calendar,
        start=start.take(order).astype(np.int64),
        origin=days.get("origin", start).take(order),
        last=np.fmin(end, death).take(order).astype(np.int64),
        died=(death <= end).take(order),
        lost=(end < closed).take(order),
    )
