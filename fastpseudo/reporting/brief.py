"""The one question that a report answers. Every part of it is made from this record."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from ..results.analyses import Variants
from ..results.labels import Labels
from ..results.masking import Masking
from ..results.modification import Modified
from ..results.record import Record
from ..results.subgroups import Groups
from ..results.tables import Intervals
from . import reader


@dataclass(frozen=True, kw_only=True)
class Brief:
    """This is what a report is asked for.

    ``reference`` is an arm's own label, and ``until`` the end of the hazard ratios.

    ``exhibits`` gives the design's own tables and figures for a draft and one of its parts.
    """

    record: Record
    reference: Hashable
    intervals: Intervals
    until: float
    scale: str
    q: float | Sequence[float]
    labels: Labels
    masking: Masking
    describe: object
    groups: Groups | None
    variants: Variants | None
    controls: Variants | None
    modified: Modified | None
    title: str | None
    exhibits: Callable[[Any, str], Iterable[Any]]

    @property
    def horizon(self) -> str:
        return self.when(self.record.horizon)

    def when(self, time: float) -> str:
        """Word a time, as in "180 days", or "time 24" where the unit is not known."""
        return reader.when(self.record, time, self.labels)

    @property
    def level(self) -> str:
        return f"{100 * self.intervals.level:g}%"

    @property
    def pointwise(self) -> Intervals:
        return replace(self.intervals, band=False)
