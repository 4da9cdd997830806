"""Who enters a study, when, and how their follow-up ends."""

from collections.abc import Iterator, Sequence

import numpy as np

from fastpseudo_kernels.runtime.arrays import Array, Flags, Ints

from ..core.errors import InputError
from ..core.log import Log
from ..core.messages import counted
from .covariates import by_item
from .database import Database
from .definitions import CENSORED, DEATH, EVENT, ChosenRecords, Study
from .enrolment import read_enrolment
from .episodes import Episodes
from .rows import FOREVER, Rows
from .scan import Scans


class StudyCohort:
    """These are the patients who are left after a study's steps.

    ``first_dispensing`` and the ``enrolment`` are about all patients. The other arrays have an entry for each of those
    who are left, whose positions in the enrolment are ``patient``.
    """

    def __init__(self, study: Study, database: Database, log: Log) -> None:
        self.study, self.enrolment = study, read_enrolment(study, log)
        self.scans, count = Scans(database, self.enrolment, log), len(self.enrolment.ids)
        self.episodes = Episodes(study, self.scans, count, log) if study.treatments else None
        first: list[Ints] = self.episodes.first() if self.episodes else [np.zeros(0, np.int64)] * 2
        self.first_dispensing, self._first_treatment = first
        self.steps: dict[str, int] = {}
        is_kept = np.ones(count, bool)
        for reason, flags in self._exclusions():
            self.steps[reason] = int(np.count_nonzero(is_kept & flags))
            is_kept &= ~flags
        self.patient = np.flatnonzero(is_kept)
        time_zero = self.enrolment.origin if study.washout is None else self.first_dispensing
        self.time_zero: Ints = time_zero.take(self.patient).astype(np.int64)
        self.last: Ints = self.enrolment.last.take(self.patient)
        self.died: Flags = self.enrolment.died.take(self.patient)

    def _exclusions(self) -> Iterator[tuple[str, Flags]]:
        enrolment, washout, first = self.enrolment, self.study.washout, self.first_dispensing
        if washout is None:
            if "origin" in self.study.patients.columns:
                yield "without a time 0", np.isnan(enrolment.origin)
                yield "with time 0 before observation began", enrolment.origin < enrolment.start
            yield "not observed after time 0", enrolment.origin >= enrolment.last
            return
        assert self.episodes is not None
        yield "without a dispensing of the treatments", first == FOREVER
        yield (
            f"observed for under {counted(washout, 'day')} before the first dispensing",
            first < enrolment.start + washout,
        )
        yield "not observed after the first dispensing", first >= enrolment.last
        yield "starting several treatments at once", self._first_treatment == self.episodes.several

    def check_anyone_is_left(self) -> None:
        if not len(self.patient):
            steps = "; ".join(f"{count:,} {reason}" for reason, count in self.steps.items() if count)
            raise InputError(f"No patient is left: {steps}. Check the definitions against the dates.")

    @property
    def at_time_zero(self) -> Rows:
        return Rows(self.patient, self.time_zero, np.ones(len(self.patient), np.int64))

    def _during_follow_up(self, outcomes: Sequence[ChosenRecords], stop: Ints) -> str:
        patients = {
            "patient": self.patient,
            "position": np.arange(len(stop)),
            "time_zero": self.time_zero,
            "stop": stop,
        }
        records = self.scans.joined(outcomes, {name: values.astype(np.int32) for name, values in patients.items()})
        return f"FROM ({records}) WHERE day > time_zero AND day <= stop"

    def first_events(self, names: Sequence[str], stop: Ints) -> Iterator[tuple[Ints, Array]]:
        """Give, for each outcome, the day on which its follow-up ends and the code for why. It goes up to ``stop``."""
        recorded = [records for name in names if (records := self.study.outcomes[name]) is not None]
        found: Iterator[list[Ints]] = iter(())
        if recorded:
            query = (
                f"SELECT item, position, min(day) {self._during_follow_up(recorded, stop)} GROUP BY ALL ORDER BY item"
            )
            found = by_item(self.scans.database.fetch(query, "Finding the outcomes"), len(recorded))
        died = self.died & (stop == self.last)
        for name in names:
            is_death, day = self.study.outcomes[name] is None, stop.copy()
            code = np.where(died, EVENT if is_death else DEATH, CENSORED).astype(np.int8)
            if not is_death:
                position, first = next(found)
                day[position], code[position] = first, EVENT
            yield day, code

    def all_events(self, name: str) -> tuple[Ints, Ints, Array]:
        """Return the patient, the day and the code of each day with an outcome, and of the end of follow-up."""
        records, everyone = self.study.outcomes[name], np.arange(len(self.patient))
        if records is None:
            return everyone, *next(self.first_events([name], self.last))
        query = f"SELECT DISTINCT position, day {self._during_follow_up([records], self.last)}"
        position, day = self.scans.database.fetch(query, "Finding the events").values()
        code = np.append(np.full(len(day), EVENT), np.where(self.died, DEATH, CENSORED)).astype(np.int8)
        position, day = np.append(position, everyone), np.append(day, self.last)
        order = np.lexsort((day, position))
        return position.take(order), day.take(order), code.take(order)
