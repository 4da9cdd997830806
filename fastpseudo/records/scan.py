"""A table of records that has been checked, and that can be joined to the patients and to lists of codes."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from fastpseudo_kernels.runtime.arrays import Array, Flags, Ints

from ..core.errors import InputError
from ..core.log import Log
from ..core.messages import counted, label_text, listing, shown
from ..inputs.tables.columns import Column
from ..inputs.tables.dates import check_placeholders
from .database import Database
from .definitions import ChosenRecords, RecordTable
from .enrolment import Enrolment
from .sources import open_records
from .values import find_patients, known, labels_of, matching, mixed_clocks, numbers_in, whole_days


def _key(values: Array) -> Any:
    """Return some values of the records in the form in which DuckDB takes them back."""
    return pd.Series(values, dtype=object) if values.dtype == object else values


class Scan:
    """This reads the distinct values of each column by our own rules, and joins their meanings to the records."""

    def __init__(self, database: Database, table: RecordTable, enrolment: Enrolment, log: Log) -> None:
        self._database, self._table, self._enrolment, self._log = database, table, enrolment, log
        opened = open_records(database, table, enrolment.id_column, log)
        self._query, self._fields = opened.query, opened.fields
        self._ids, self._patients = self._read_ids()
        self._days = self._read_days()

    def _distinct(self, role: str, needed: str = "") -> tuple[Array, Column, Ints]:
        """Return a column's distinct values as the query has them, what they stand for, and how often each occurs.

        If the column is ``needed``, as a noun such as "a date", then a gap in it is an error.
        """
        query = f'SELECT "{role}" AS raw, count(*) AS records FROM ({self._query}) GROUP BY ALL'
        found = self._database.fetch(query, f"Checking {self._table.name}")
        if not len(found["raw"]):
            raise InputError(f"There are no rows in {self._table.name}. Check the file, or the filter that made them.")
        is_there = ~np.ma.getmaskarray(found["raw"])
        raw, counts = np.ma.getdata(found["raw"])[is_there], found["records"][is_there]
        column = self._fields[role].column(raw)
        if needed and (lacking := int(found["records"].sum() - counts[known(column)].sum())):
            raise InputError(
                f"Column {shown(column.name)} of {self._table.name} is missing in {counted(lacking, 'record')}. Every "
                f"record needs {needed}: fill it in, or remove those records."
            )
        return raw, column, counts

    def _read_ids(self) -> tuple[Array, Ints]:
        raw, column, counts = self._distinct("id", "a patient")
        patients = find_patients(column, self._enrolment.ids, self._enrolment.id_column)
        if (unknown := patients < 0).all():
            raise InputError(
                f"No identifier in column {shown(column.name)} of {self._table.name} is in the patients' table. There "
                f"they look like {listing(self._enrolment.ids[:2])}, and here like {listing(labels_of(column)[:2])}."
            )
        if unknown.any():
            self._log.remark(
                f"{counted(int(counts[unknown].sum()), 'record')} in {self._table.name}, of "
                f"{counted(int(unknown.sum()), 'patient')} who are not in the patients' table, were not used."
            )
        return raw[~unknown], patients[~unknown]

    def _read_days(self) -> dict[str, str]:
        """Return, for each column of dates, the name of a table with the day that each of its values stands for."""
        roles = [role for role in ("date", "until") if role in self._fields]
        found = [self._distinct(role, "a date" * (role == "date")) for role in roles]
        is_text = any(self._fields[role].holds not in ("days", "quarters") for role in roles)
        days, is_calendar = whole_days([column for _, column, _ in found], self._table.date_format if is_text else None)
        (_, dates, counts), start = found[0], self._enrolment.start
        if is_calendar != self._enrolment.is_calendar:
            raise mixed_clocks(*((dates.name, "start") if is_calendar else ("start", dates.name)))
        if is_calendar:
            extreme = (days[0] == days[0].min()) | (days[0] == days[0].max())
            check_placeholders(
                dates, days[0].repeat(np.where(extreme, counts, 1)), start[:1000].astype(float), self._log
            )
        return {
            role: self._database.add({"raw": _key(raw[known(column)]), "day": day[known(column)].astype(np.int32)})
            for role, (raw, column, _), day in zip(roles, found, days, strict=True)
        }

    @cached_property
    def _codes(self) -> tuple[Array, Ints, Array]:
        """Return the query's distinct codes, the position of each among the names, and those names in order."""
        raw, column, _ = self._distinct("code")
        names, positions = np.unique(np.array([*map(label_text, labels_of(column))], object), return_inverse=True)
        return raw, positions, names

    @property
    def code_names(self) -> Array:
        return self._codes[2]

    def flags(self, records: ChosenRecords) -> Flags:
        """Flag the `code_names` that some records have."""
        flags = self.code_names != ""
        for patterns in records.lists:
            flags[flags] = matching(self.code_names[flags], patterns, self._table.name)
        return flags

    def _numbers(self, role: str) -> tuple[str, str, str]:
        """Return the join that reads a column as numbers, the number, and the text of a value that is not one."""
        if self._fields[role].holds == "numbers":
            return "", f'record."{role}"::DOUBLE', f"CASE WHEN isinf(record.\"{role}\"::DOUBLE) THEN 'inf' END"
        raw, column, _ = self._distinct(role)
        numbers, is_stray = numbers_in(column) if len(raw) else (np.empty(0), np.empty(0, bool))
        texts = pd.Series(labels_of(column), dtype=object).where(is_stray, None)
        meanings = self._database.add({"raw": _key(raw), "number": numbers, "stray": texts})
        join = f'LEFT JOIN {meanings} AS meaning ON record."{role}" = meaning.raw'
        return join, "meaning.number", "meaning.stray::VARCHAR"

    def _items(self, items: Mapping[int, Flags | None]) -> Iterator[tuple[str, str]]:
        """Give the joins that repeat a record for each item that it belongs to, each with the code's position."""
        if whole := [item for item, flags in items.items() if flags is None]:
            yield f"CROSS JOIN {self._database.add({'item': np.array(whole, np.int32)})} AS wanted", "0"
        if some := {item: flags for item, flags in items.items() if flags is not None}:
            raw, positions, _ = self._codes
            rows = [np.flatnonzero(flags.take(positions)) for flags in some.values()]
            item, chosen = np.repeat(np.array(list(some), np.int32), list(map(len, rows))), np.concatenate(rows)
            wanted = {"raw": _key(raw.take(chosen)), "code": positions.take(chosen).astype(np.int32), "item": item}
            yield f"JOIN {self._database.add(wanted)} AS wanted ON record.code = wanted.raw", "wanted.code"

    def joined(self, items: Mapping[int, Flags | None], patients: Mapping[str, Array], number: str = "") -> str:
        """Return a query for the records of some numbered items, each of which flags its codes or takes all records.

        It has the columns ``item``, ``day`` and ``code``, and those of ``patients``, among which ``patient`` says who
        each is. With the role of a ``number``, it has that too, and as ``stray`` any text that stands in its place.
        """
        row = np.full(len(self._enrolment.ids), -1)
        row[patients["patient"]] = range(len(patients["patient"]))
        is_wanted = (rows := row.take(self._patients)) >= 0
        people = {name: values.take(rows[is_wanted]) for name, values in patients.items()}
        joins = (
            f"JOIN {self._database.add({'raw': _key(self._ids[is_wanted]), **people})} AS person "
            f'ON record.id = person.raw JOIN {self._days["date"]} AS dated ON record."date" = dated.raw'
        )
        columns = "wanted.item, dated.day, person.* EXCLUDE (raw)"
        if number == "supply" and "until" in self._days:
            joins += f' LEFT JOIN {self._days["until"]} AS ending ON record."until" = ending.raw'
            columns += ", (ending.day + 1 - dated.day)::DOUBLE AS number, CASE WHEN number = 0 THEN '-1' END AS stray"
        elif number:
            join, value, stray = self._numbers(number)
            joins, columns = f"{joins} {join}", f"{columns}, {value} AS number, {stray} AS stray"
        return " UNION ALL ".join(
            f"SELECT {columns}, {code} AS code FROM ({self._query}) AS record {join} {joins}"
            for join, code in self._items(items)
        )


class Scans:
    """This opens each table of records once, however many definitions use it."""

    def __init__(self, database: Database, enrolment: Enrolment, log: Log) -> None:
        self.database, self._enrolment, self._log = database, enrolment, log
        self._opened: dict[object, Scan] = {}

    def of(self, table: RecordTable) -> Scan:
        key = table.identity, tuple(table.columns.items()), table.date_format
        if key not in self._opened:
            self._opened[key] = Scan(self.database, table, self._enrolment, self._log)
        return self._opened[key]

    def joined(self, chosen: Sequence[ChosenRecords], patients: Mapping[str, Array], number: str = "") -> str:
        """Do `Scan.joined` for records from any tables, in one pass over each. An item is a position in ``chosen``."""
        items: dict[Scan, dict[int, Flags | None]] = {}
        for item, records in enumerate(chosen):
            scan = self.of(records.table)
            items.setdefault(scan, {})[item] = scan.flags(records) if records.lists else None
        return " UNION ALL ".join(scan.joined(wanted, patients, number) for scan, wanted in items.items())
