"""Hide small counts, and those from which a small one could be had by subtraction."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from fastpseudo_kernels.runtime.arrays import Flags

from ..core.errors import InputError
from ..core.messages import whole_number
from ..inputs.tables.cohort import Cohort

HIDDEN = "*"


@dataclass(frozen=True)
class Masking:
    """A count is *small* if it is above 0 and below ``least``. Without that, nothing is hidden.

    ``shown`` remembers the running totals that have been let through, so that the parts of one report agree.
    """

    least: int | None = None
    shown: dict[Hashable, list[float]] = field(default_factory=dict, compare=False)

    def __post_init__(self) -> None:
        if self.least is not None:
            whole_number("min_count", self.least, 1)

    def __bool__(self) -> bool:
        return self.least is not None and self.least > 1

    def small(self, counts: Any) -> Flags:
        size = np.abs(np.round(counts))
        return np.asarray((size > 0) & (size < (self.least or 0)))

    def checked(self, cohort: Cohort) -> "Masking":
        """Refuse an arm that is itself small.

        Everything else is hidden so as to add up to the arms' sizes, which must therefore be safe to show.
        """
        if self and self.small(cohort.sizes).any():
            raise InputError(
                f"An arm has fewer than min_count={self.least} patients, so that nothing about it can be shown. Merge "
                "it with another arm, or leave it out."
            )
        return self

    def along(self, counts: Any, known: Iterable[float], series: Hashable = None) -> Flags:
        """Say which of some running totals to hide, so that no two that are shown or ``known`` differ by a little.

        The earlier ones are shown by preference, and first those that were let through before in the same ``series``.
        """
        shown = [] if series is None or not self else self.shown.setdefault(series, [])
        known, hidden = np.round(list(known)).tolist(), np.zeros(len(counts), bool)
        for position, count in enumerate(np.round(counts).tolist() if self else []):
            if count not in known and count not in shown:
                hidden[position] = self.small(count - np.array([*known, *shown])).any()
                shown += [] if hidden[position] else [count]
        return hidden

    def parts(self, counts: Any) -> Flags:
        """Say which rows to hide of a table, (parts, groups), whose columns have known totals.

        A row is hidden whole, since its total may be known too.
        """
        hidden = np.asarray(self.small(counts).any(axis=1))
        while hidden.any() and not hidden.all() and (short := self.small(counts[hidden].sum(axis=0))).any():
            candidates = np.flatnonzero(~hidden & (counts[:, short.argmax()] > 0))
            if not len(candidates):
                break
            hidden[candidates[counts[candidates].sum(axis=1).argmin()]] = True
        return hidden


def hiding(values: object, hidden: Flags) -> object:
    """Return a column of a table, with gaps where it is hidden."""
    column = pd.Series(values)
    if not hidden.any():
        return column
    return column.astype("Int64" if column.dtype.kind in "iu" else float).mask(hidden)


def count_text(count: object, hidden: bool | np.bool_ = False) -> str:
    return HIDDEN if hidden or pd.isna(count) else f"{count:z,.0f}"
