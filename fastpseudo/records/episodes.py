"""Dispensings become episodes of treatment. Treatments are numbered from 1, and 0 is none."""

import numpy as np

from fastpseudo_kernels.runtime.arrays import Ints

from ..core.errors import InputError
from ..core.log import Log
from ..core.messages import counted, shown
from .definitions import Study
from .rows import FOREVER, Rows
from .scan import Scans

_RUNS_OUT = "max(day + longest) OVER so_far"
_RUNS_OUT_STOCKPILED = "dispensed + max(day - dispensed + added) OVER so_far"
"""The last supply runs out when all that was dispensed since the stock was last empty has been taken."""


class Episodes:
    """Each day with a dispensing starts an episode. It lasts until it runs out, or until the next one starts."""

    def __init__(self, study: Study, scans: Scans, patients: int, log: Log) -> None:
        self._database, self._patients, self.several = scans.database, patients, len(study.treatments) + 1
        everyone = {"patient": np.arange(patients, dtype=np.int32)}
        records = scans.joined(list(study.treatments.values()), everyone, "supply")
        query = f"SELECT patient, item, day, number AS supply, stray FROM ({records})"
        dispensings = self._database.store(query, "Finding the dispensings")
        self._check_supplies(dispensings, list(study.treatments), log)
        query = f"""
            WITH daily AS (
                SELECT patient, item, day, sum(days)::BIGINT AS added, max(days) AS longest
                FROM (SELECT *, least(greatest(ceil(supply), 1), {FOREVER})::BIGINT AS days FROM {dispensings})
                GROUP BY ALL
            ), stock AS (
                SELECT *, {"(sum(added) OVER so_far)::BIGINT" if study.stockpile else "0"} AS dispensed FROM daily
                WINDOW so_far AS (PARTITION BY patient, item ORDER BY day ROWS UNBOUNDED PRECEDING)
            ), supplies AS (
                SELECT patient, item, day, {_RUNS_OUT_STOCKPILED if study.stockpile else _RUNS_OUT} AS runs_out
                FROM stock WINDOW so_far AS (PARTITION BY patient, item ORDER BY day ROWS UNBOUNDED PRECEDING)
            ), episodes AS (
                SELECT patient, day, max(runs_out) + {study.gap} AS lapses,
                    CASE WHEN count(*) > 1 THEN {self.several} ELSE min(item) + 1 END AS treatment
                FROM supplies GROUP BY patient, day
            )
            SELECT *, lead(day, 1, {FOREVER}) OVER (PARTITION BY patient ORDER BY day) AS next_day FROM episodes
        """
        self._table = self._database.store(query, "Joining dispensings into episodes")

    def _check_supplies(self, dispensings: str, names: list[str], log: Log) -> None:
        query = f"""
            SELECT item, count(*) FILTER (supply IS NULL AND stray IS NULL) AS missing,
                count(*) FILTER (supply < 0 OR stray = '-1') AS negative, count(stray) AS strays,
                count(*) FILTER (supply = 0) AS zero, coalesce(min(stray), '') AS example
            FROM {dispensings} GROUP BY item ORDER BY item
        """
        found = self._database.fetch(query, "Checking the supplies")
        for item, missing, negative, strays, zero, example in zip(*found.values(), strict=True):
            faults = {
                "is missing": missing,
                "is negative": negative,
                f"is no number, such as {shown(example)},": strays,
            }
            for fault, count in faults.items():
                if count:
                    raise InputError(
                        f"The supply {fault} in {counted(int(count), 'dispensing')} of {shown(names[item])}. Correct "
                        "it, such as to the usual supply of that drug, or remove those records."
                    )
            if zero:
                log.remark(f"A supply of 0 counted as one day in {counted(int(zero), 'dispensing')} of {names[item]}.")

    def _of(self, patients: dict[str, Ints]) -> str:
        return f"FROM {self._table} JOIN {self._database.add(patients)} USING (patient)"

    def _for_each(self, query: str, patient: Ints, otherwise: int, doing: str) -> list[Ints]:
        """Run a query that has a row for some patients, and return its other columns for those given."""
        found = self._database.fetch(query, doing)
        rows, columns = found.pop("patient"), np.full((len(found), self._patients), otherwise)
        columns[:, rows] = list(found.values())
        return list(columns.take(patient, axis=1))

    def first(self) -> list[Ints]:
        """Return the day and the treatment of each patient's first dispensing; both are `FOREVER` without one."""
        query = f"SELECT patient, min(day), arg_min(treatment, day) FROM {self._table} GROUP BY patient"
        return self._for_each(query, np.arange(self._patients), FOREVER, "Finding first dispensings")

    def on(self, rows: Rows) -> Ints:
        """Return the treatment on the day of each row."""
        spans = rows.covering(self._of(rows.columns), "day", "least(lapses, next_day) - 1")
        found = self._database.fetch(f'SELECT "first", "last", treatment FROM ({spans})', "Finding the treatments")
        return rows.total(found["first"], found["last"], found["treatment"])

    def next_change(self, patient: Ints, day: Ints, treatment: Ints) -> Ints:
        """Return the first day after a patient's given one with another than the given treatment, or `FOREVER`."""
        query = f"""
            SELECT patient, min(CASE
                WHEN day > since AND treatment <> taken THEN day
                WHEN taken > 0 AND lapses > since AND lapses < next_day THEN lapses
                ELSE {FOREVER} END)
            {self._of({"patient": patient, "since": day, "taken": treatment})} GROUP BY patient
        """
        return self._for_each(query, patient, FOREVER, "Finding changes of treatment")[0]
