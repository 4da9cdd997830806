"""The rows of a table that is being built, and how a span of days finds the rows that it covers."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fastpseudo_kernels.runtime.arrays import Array, Ints

FOREVER = 100_000_000
"""More days than lie between any two that we read."""


@dataclass(frozen=True)
class Rows:
    """Each of some patients has ``counts`` rows, which describe time 0 and then every ``step`` days after it."""

    patient: Ints
    time_zero: Ints
    counts: Ints
    step: int = 1

    def __len__(self) -> int:
        return int(self.counts.sum())

    @cached_property
    def first_row(self) -> Ints:
        return np.cumsum(self.counts) - self.counts

    @property
    def last_row(self) -> Ints:
        return self.first_row + self.counts - 1

    @property
    def columns(self) -> dict[str, Array]:
        """Return what a query needs to know of each patient for `covering`."""
        small = {"patient": self.patient, "time_zero": self.time_zero, "row_count": self.counts}
        return {name: values.astype(np.int32) for name, values in small.items()} | {"first_row": self.first_row}

    def covering(self, query: str, first_day: str, last_day: str) -> str:
        """Add to a query the ``first`` and the ``last`` row whose day is in a span, and keep the spans that
        have one.
        """
        return f"""
            FROM (
                SELECT *,
                    first_row + greatest(ceil(({first_day} - time_zero) / {self.step}), 0)::BIGINT AS "first",
                    first_row + least(floor(({last_day} - time_zero) / {self.step}), row_count - 1)::BIGINT AS "last"
                FROM ({query})
            ) WHERE "first" <= "last"
        """

    def total(self, first: Ints, last: Ints, amount: Array) -> Ints:
        """Add up, for each row, the amounts of the spans that cover it."""
        steps = np.zeros(len(self) + 1, np.int32)
        np.add.at(steps, first, amount.astype(np.int32))
        np.subtract.at(steps, last + 1, amount.astype(np.int32))
        return np.cumsum(steps[:-1], dtype=np.int32)
