"""The one question that a report answers. Every part of it is made from this record."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from ..results.analyses import Variants
from ..results.labels import Labels
from ..results.masking import Masking
from ..results.record import Record
from ..results.subgroups import Groups
from ..results.tables import Intervals
from . import wording


@dataclass(frozen=True, kw_only=True)
class Brief:
    """``reference`` is an arm's own label, and ``until`` the end of the hazard ratios."""

    record: Record
    reference: Any
    intervals: Intervals
    until: float
    scale: str
    q: float | Sequence[float]
    labels: Labels
    masking: Masking
    describe: Any
    groups: Groups | None
    variants: Variants | None
    title: str | None

    @property
    def horizon(self) -> str:
        return self.when(self.record.horizon)

    def when(self, time: float) -> str:
        """As in "180 days", or "time 24" where the unit is not known."""
        return wording.when(self.record, time, self.labels)

    @property
    def level(self) -> str:
        return f"{100 * self.intervals.level:g}%"

    @property
    def pointwise(self) -> Intervals:
        return replace(self.intervals, band=False)
