"""Tables of several analyses of one table."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass

import pandas as pd

from .record import Record
from .tables import stacked


@dataclass(frozen=True)
class Variants:
    """``failures`` says why an analysis has no record."""

    records: dict[Hashable, Record]
    failures: dict[Hashable, str]

    @property
    def first(self) -> Record:
        return next(iter(self.records.values()))

    def stacked(self, table_of: Callable[[Record], pd.DataFrame]) -> pd.DataFrame:
        return stacked([table_of(record) for record in self.records.values()], analysis=list(self.records))
