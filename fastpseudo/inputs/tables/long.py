"""A table with several rows for each patient."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fastpseudo_kernels.runtime.arrays import Array, Flags, Ints

from ...core.errors import InputError
from ...core.messages import counted, shown
from .columns import Column
from .table import complete_rows


@dataclass(frozen=True)
class ByPatient:
    """The table's rows in the ``order`` of the patients' ``ids``. Each patient's start at ``bounds``.

    No fault is held against a patient who is ``spared``.
    """

    order: Ints
    bounds: Ints
    ids: Array
    spared: Flags | None = None

    @classmethod
    def of(cls, column: Column, *within: Array) -> "ByPatient":
        """Sort a table's rows by patient. A patient's rows are sorted by the keys ``within``, the first foremost."""
        complete_rows([column], False, "Every row needs its patient. Remove those rows.")
        factor = column.factor() if column.coded else column
        keys, rising = (factor.values, *within), np.ones(len(column.values) - 1, bool)
        for key in reversed(keys):
            rising = (key[1:] > key[:-1]) | ((key[1:] == key[:-1]) & rising)
        order = np.arange(len(column.values)) if rising.all() else np.lexsort(keys[::-1])
        values = factor.values.take(order)
        bounds = np.flatnonzero(np.concatenate([[True], values[1:] != values[:-1], [True]]))
        first_values = values.take(bounds[:-1])
        return cls(order, bounds, np.array(factor.levels, object).take(first_values) if factor.coded else first_values)

    def __len__(self) -> int:
        return len(self.ids)

    @cached_property
    def opens(self) -> Flags:
        """Say whether each sorted row is its patient's first."""
        flags = np.zeros(len(self.order), bool)
        flags[self.bounds[:-1]] = True
        return flags

    def any(self, flags: Flags) -> Flags:
        """Say for each patient whether any of their sorted rows is flagged."""
        return np.logical_or.reduceat(flags, self.bounds[:-1])

    def faulty(self, wrong: Flags) -> Flags:
        """Flag the patients who have a sorted row that is ``wrong``, and are not spared."""
        return self.any(wrong) if self.spared is None else self.any(wrong) & ~self.spared

    def refuse(self, wrong: Flags, fault: str, remedy: str) -> None:
        """Name the first patient who is `faulty`."""
        if wrong.any() and (faulty := self.faulty(wrong)).any():
            count = int(faulty.sum())
            others = f", as {'does' if count == 2 else 'do'} {counted(count - 1, 'other')}" if count > 1 else ""
            raise InputError(f"Patient {shown(self.ids[faulty.argmax()])} has {fault}{others}. {remedy}")

    def for_each_row(self, values: Array) -> Array:
        """Repeat each patient's value for all of their sorted rows."""
        return np.repeat(values, np.diff(self.bounds))

    def first_known(self, column: Column) -> tuple[Column, Flags]:
        """Return each patient's first value that is no gap, and flag the sorted rows that hold another."""
        rows, known = self.order.take(self.bounds[:-1]), None
        if column.missing is not None:
            known = ~column.missing.take(self.order)
            first = np.minimum.reduceat(np.where(known, np.arange(len(known)), len(known) - 1), self.bounds[:-1])
            rows = self.order.take(np.minimum(first, self.bounds[1:] - 1))
        differs = column.values.take(self.order) != self.for_each_row(column.values.take(rows))
        return column.with_repeats(rows), differs if known is None else differs & known

    def constant(self, column: Column, remedy: str) -> Column:
        """Return each patient's one value. It need not stand in every row."""
        values, differs = self.first_known(column)
        self.refuse(differs, f"more than one value in {shown(column.name)}", remedy)
        return values
