"""The intake of a table with several rows for each patient, which goes through the common one with a row for each."""

from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import replace
from functools import cached_property
from itertools import compress

import numpy as np

from fastpseudo_kernels.runtime.arrays import Array, Flags, Floats, Ints

from ...core.errors import InputError
from ...core.limits import check_memory
from ...core.log import Log
from ...core.messages import find_label, shown
from ..options.plan import Plan
from .codes import PatientCodes
from .columns import Column, flagged
from .intake import Intake, censored_labels
from .long import ByPatient
from .origin import Origin
from .outcomes import blank_is_censored, event_status, one_censored_code
from .selection import flags_of
from .table import Table, repeats_of

_NUMBERS_A_ROW = 30
"""What an analysis holds for each row of a long table, at the least."""


class LongTable:
    """The rows of a table with several for each patient, and their event codes. Exclusions come before all else.

    ``everyone`` has all the patients, and ``patient`` each of their positions as often as their frequency says. The
    ``rows`` that are read are those with a time, of the patients who are not excluded; None stands for all.
    ``present`` are the positions of the patients who have any. A row's ``status`` is 0 for censored, -1 for a gap, and
    otherwise the position in ``codes``, from 1. ``remedy`` is for a patient's column that varies between the rows.
    """

    def __init__(self, table: Table, plan: Plan, remedy: str, log: Log) -> None:
        self.table, self._remedy = table, remedy
        self.everyone = ByPatient.of(self._whole(plan.id))
        self.patient, left_out = np.arange(len(self.everyone)), np.zeros(len(self.everyone), bool)
        for name in plan.exclude.values():
            left_out = left_out | flags_of(self.of_patients(name), "exclude", ~left_out)
            self.everyone = replace(self.everyone, spared=left_out)
        if left_out.all():
            raise InputError(f"No patient is left: all {len(left_out):,} are excluded. Check the columns in exclude.")
        if plan.frequency is not None:
            self.patient = repeats_of(self.of_patients(plan.frequency))
            size = int(np.diff(self.everyone.bounds).take(self.patient).sum())
            what = f"The {size:,} rows that {shown(plan.frequency)} stands for"
            check_memory(_NUMBERS_A_ROW * size, what, "For sampling weights use sample_weight=.")
            left_out = left_out | (np.bincount(self.patient, minlength=len(left_out)) == 0)
            self.everyone = replace(self.everyone, spared=left_out)
        self.rows, self.present = self._rows_to_read(plan, left_out)
        self._read_events(plan, log)

    def _whole(self, name: Hashable) -> Column:
        return self.table.columns([name])[name]

    def _baseline_rows(self, plan: Plan, used: Flags) -> Flags:
        """Flag the sorted rows that have no time, since they only hold what belongs to the patient.

        Either their event is blank, or every patient has one such row, and all with the same code.
        """
        time, event, order = self._whole(plan.time), self._whole(plan.event), self.everyone.order
        if time.missing is None:
            return np.zeros(len(used), bool)
        timeless = time.missing.take(order) & used
        blank = timeless & (False if event.missing is None else event.missing.take(order))
        one_each = timeless.sum() == self.everyone.any(timeless).sum() == self.everyone.any(used).sum()
        if one_each and (blank[timeless].all() or not np.ptp(1.0 * event.values.take(order[timeless]))):
            return timeless
        return blank & (not blank_is_censored(plan.censored))

    def _rows_to_read(self, plan: Plan, left_out: Flags) -> tuple[Ints | None, Ints]:
        if left_out.any() or self._whole(plan.time).missing is not None:
            used = self.everyone.for_each_row(~left_out)
            used &= ~self._baseline_rows(plan, used)
            if not used.any():
                raise InputError(f"Column {shown(plan.time)} is empty. Every event and every period needs its time.")
            return self.everyone.order[used], np.flatnonzero(self.everyone.any(used))
        return None, np.arange(len(left_out))

    def _read_events(self, plan: Plan, log: Log) -> None:
        self._spelt = self.column(plan.event)
        event, censored = one_censored_code(self._spelt, plan.censored, self.table.codes.get(plan.event, {}), log)
        if event.missing is None:
            self.status, self.codes = event_status(event, censored, log)
        elif event.missing.all():
            raise InputError(f"Column {shown(event.name)} is empty. If a blank means censored, pass censored=np.nan.")
        else:
            self.status, known = np.full(len(event.values), -1), np.flatnonzero(~event.missing)
            self.status[known], self.codes = event_status(event.take(known), censored, log)

    def column(self, name: Hashable) -> Column:
        """Return a column in the rows that are read."""
        return self._whole(name) if self.rows is None else self._whole(name).with_repeats(self.rows)

    def of_patients(self, name: Hashable) -> Column:
        """Return the one value that each of ``everyone`` has in a column."""
        return self.everyone.constant(self._whole(name), self._remedy)

    def if_constant(self, name: Hashable) -> Column | None:
        """Return the one value of each patient who is ``present``, or None if the column varies within some."""
        values, differs = self.everyone.first_known(self._whole(name))
        return None if self.everyone.faulty(differs).any() else values.with_repeats(self.present)

    def in_every_row(self, name: Hashable) -> Column:
        """Return a patient's column in the rows that are read, also where it stands in only one."""
        patient = np.empty(len(self.everyone.order), np.int64)
        patient[self.everyone.order] = self.everyone.for_each_row(np.arange(len(self.everyone)))
        return self.of_patients(name).with_repeats(patient if self.rows is None else patient.take(self.rows))

    @cached_property
    def censored(self) -> tuple[Hashable, ...]:
        """List the labels that counted as censored."""
        return censored_labels(self._spelt, np.arange(len(self.status)), self.status)


class PatientTable(Table):
    """A `LongTable` seen with one row for each patient, as often as the patient's frequency says.

    The design sums up each present patient's rows in some ``times``, by their columns and with NaN for a gap, and in
    the ``status`` at the end of follow-up. ``place`` is each row's position among the patients who are present, or -1.
    """

    def __init__(
        self, long: LongTable, plan: Plan, times: Mapping[Hashable, Floats], status: Ints, unit: str | None
    ) -> None:
        vars(self).update(vars(long.table))
        everyone, place = long.everyone, np.full(len(long.everyone), -1)
        place[long.present] = range(len(long.present))
        self.long, self.unit, self.place = long, unit, place.take(long.patient)
        self.ids = everyone.ids.take(long.patient)
        self.repeats = everyone.order.take(everyone.bounds[:-1]).take(long.patient)
        status = self.of_rows(status, 0)
        self._summed_up = {plan.event: flagged(plan.event, status, status < 0)}
        for name, values in times.items():
            self._summed_up[name] = flagged(name, time := self.of_rows(values, np.nan), np.isnan(time))

    def of_rows(self, of_present: Array, otherwise: float) -> Array:
        """Return for each row a value that only the patients who are present have."""
        return np.append(of_present, otherwise).take(self.place)

    def columns(self, names: Iterable[Hashable]) -> dict[Hashable, Column]:
        long = self.long
        return {name: self._summed_up.get(name) or long.of_patients(name).with_repeats(long.patient) for name in names}

    def code_lists(self, names: tuple[Hashable, ...]) -> PatientCodes:
        """Return each patient's codes, which need not stand in every row."""
        long, codes = self.long, self.long.table.code_lists(names)
        sets = codes.as_numbers(names[0])
        long.everyone.constant(sets, "The codes are the patient's at time 0, and must not vary between the rows.")
        rows = long.everyone.first_known(replace(sets, values=codes.rows))[0].values
        return codes.take(rows.take(long.patient))

    def beside(self, name: str, given: object, rows: int, used: Callable[[], Ints | None]) -> Floats:
        """Read an array that has an entry for each row of the user's table."""
        assert self.repeats is not None
        return self.long.table.beside(name, given, len(self.long.everyone.order), lambda: None).take(
            self.repeats, axis=0
        )


class LongIntake(Intake):
    """The common intake of a `PatientTable`, whose times are already numbers and whose events are already coded."""

    _table: PatientTable

    def _read_events(self) -> tuple[Ints | None, tuple[Hashable, ...]]:
        return self._spelt.values, self._table.long.codes

    def _read_clock(self) -> list[Floats]:
        return [self.column(name).values for name in (self._plan.time, self._plan.entry) if name is not None]

    def _kept_events(
        self, whole: tuple[Ints | None, tuple[Hashable, ...]]
    ) -> tuple[Ints, tuple[Hashable, ...], Ints | None]:
        """Keep the causes that end some patient's follow-up, and one that is asked about."""
        status, codes, every = self.column(self._plan.event).values, whole[1], self._spelt.values
        present = np.bincount(status, minlength=len(codes) + 1) > 0
        if "cif" in self._plan.method.estimands and (asked := find_label(self._plan.cause, codes)) is not None:
            present[asked + 1] = True
        present[0] = False
        recode = np.append(np.where(present, np.cumsum(present), present.sum() + 1), -1)
        recode[0] = 0
        return recode.take(status), tuple(compress(codes, present[1:])), recode.take(every)

    def _origin(self, source: Ints, status: Ints) -> Origin:
        table = self._table
        return replace(super()._origin(source, status), unit=table.unit, censored=table.long.censored, ids=table.ids)
