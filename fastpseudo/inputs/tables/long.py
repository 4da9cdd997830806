"""A table with several rows for each patient."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastpseudo_kernels.runtime.arrays import Flags, Ints

from ...core.errors import InputError
from ...core.messages import counted, shown
from .columns import Column
from .table import complete_rows


def gathered(bounds: Ints, chosen: Ints) -> tuple[Ints, Ints]:
    """The rows of some patients, with or without repeats, and where each then starts."""
    sizes = np.diff(bounds).take(chosen)
    starts = np.append(0, np.cumsum(sizes))
    return np.repeat(bounds.take(chosen) - starts[:-1], sizes) + np.arange(starts[-1]), starts


@dataclass(frozen=True)
class ByPatient:
    """The table's rows in the ``order`` of the patients' ``ids``. Each patient's start at ``bounds``."""

    order: Ints
    bounds: Ints
    ids: NDArray[Any]

    @classmethod
    def of(cls, column: Column, *within: NDArray[Any]) -> "ByPatient":
        """A patient's rows are sorted by the keys ``within``, the first foremost."""
        complete_rows([column], False, "Every row needs its patient. Remove those rows.")
        factor = column.factor() if column.coded else column
        keys, rising = (factor.values, *within), np.ones(len(column.values) - 1, bool)
        for key in reversed(keys):
            rising = (key[1:] > key[:-1]) | ((key[1:] == key[:-1]) & rising)
        order = np.arange(len(column.values)) if rising.all() else np.lexsort(keys[::-1])
        values = factor.values.take(order)
        bounds = np.flatnonzero(np.concatenate([[True], values[1:] != values[:-1], [True]]))
        own = values.take(bounds[:-1])
        return cls(order, bounds, np.array(factor.levels, object).take(own) if factor.coded else own)

    def __len__(self) -> int:
        return len(self.ids)

    @cached_property
    def opens(self) -> Flags:
        """Whether each sorted row is its patient's first."""
        flags = np.zeros(len(self.order), bool)
        flags[self.bounds[:-1]] = True
        return flags

    def any(self, flags: Flags) -> Flags:
        """Over each patient's sorted rows."""
        return np.logical_or.reduceat(flags, self.bounds[:-1])

    def refuse(self, wrong: Flags, fault: str, remedy: str) -> None:
        """Name the first patient who has a sorted row that is ``wrong``."""
        if wrong.any():
            count, first = int(self.any(wrong).sum()), int(self.any(wrong).argmax())
            others = f", as {'does' if count == 2 else 'do'} {counted(count - 1, 'other')}" if count > 1 else ""
            raise InputError(f"Patient {shown(self.ids[first])} has {fault}{others}. {remedy}")

    def constant(self, column: Column, remedy: str) -> Column:
        """Each patient's one value. It need not stand in every row."""
        rows, known = self.order.take(self.bounds[:-1]), None
        if column.missing is not None:
            known = ~column.missing.take(self.order)
            first = np.minimum.reduceat(np.where(known, np.arange(len(known)), len(known) - 1), self.bounds[:-1])
            rows = self.order.take(np.minimum(first, self.bounds[1:] - 1))
        differs = column.values.take(self.order) != np.repeat(column.values.take(rows), np.diff(self.bounds))
        self.refuse(
            differs if known is None else differs & known, f"more than one value in {shown(column.name)}", remedy
        )
        return column.with_repeats(rows)


def flagged(name: Hashable, values: NDArray[Any], gaps: Flags) -> Column:
    return Column(name, values, missing=gaps if gaps.any() else None)
