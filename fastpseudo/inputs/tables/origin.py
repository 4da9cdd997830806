"""What an analysis remembers of the user's table, and of the rows that it left out."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from fastpseudo_kernels.runtime.arrays import Array, Flags, Floats, Ints

from .provenance import Provenance
from .selection import Selection


@dataclass(frozen=True)
class Dropped:
    """The rows that were dropped for a gap, and whose arm is known. ``time`` is NaN where the outcome is not."""

    source: Ints
    arm: Ints
    time: Floats
    status: Ints

    def within(self, subgroup: Flags) -> "Dropped":
        inside = subgroup.take(self.source)
        return Dropped(self.source[inside], self.arm[inside], self.time[inside], self.status[inside])


@dataclass(frozen=True, kw_only=True)
class Origin:
    """What is known about the user's table. ``index`` is None unless it came from pandas.

    With a column of counts, ``rows`` is their sum, and ``repeats`` gives the row that each is a copy of.
    """

    rows: int
    index: Any
    repeats: Ints | None
    selection: Selection
    dropped: Dropped | None
    landmark: float
    unit: str | None
    float32: bool
    simulated: bool
    labels: dict[Hashable, str]
    names: tuple[Hashable, ...]
    censored: tuple[Hashable, ...] = ()
    """The labels that counted as censored."""

    in_own_steps: bool = True
    """Whether a time of 1 is 1 in the user's column."""
    ids: Array | None = None
    """Where the table has several rows for each patient, who each is. A patient's ``source`` is a position here."""

    provenance: Provenance | None = None

    @property
    def earlier_steps(self) -> dict[str, int]:
        """Say how many patients each step left out before the table was made, where that is known."""
        made = self.provenance
        return {} if made is None or made.patients != self.patients else {why: n for why, n in made.steps.items() if n}

    @property
    def patients(self) -> int:
        return self.rows if self.ids is None else len(self.ids)

    @cached_property
    def excluded(self) -> dict[str, int]:
        return self.selection.excluded
