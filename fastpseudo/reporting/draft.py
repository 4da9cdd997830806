"""What the parts of a report share while it is written: numbers for tables and figures, doubts, and the methods."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import count
from typing import Any

import pandas as pd

from ..core.log import Log
from ..diagnostics.finding import Finding
from ..results.record import Record
from . import style
from .brief import Brief
from .document import Picture, Table, Text
from .methods import Methods
from .terms import finding_for_readers, for_readers

Piece = Text | Table | Picture
KINDS = {
    "dependent-censoring": "Dependent censoring",
    "pooling": "Pooled censoring",
    "follow-up": "Length of follow-up",
    "range": "Range of the estimates",
    "few-events": "Numbers of patients and events",
    "fit": "Fit of the model",
    "rows": "Patients left out",
    "indicator": "Missing covariates",
    "ties": "Tied times",
    "immortal-time": "Immortal time",
    "entry": "Delayed entry",
    "timing": "Timing of treatment",
    "input": "The data",
}
_MOST_PLACES = 6


def kind_name(check: str) -> str:
    return KINDS.get(check, check.capitalize())


@dataclass(frozen=True)
class Verdict:
    """One check of one ``place``, such as the main result or a subgroup, in a reader's words."""

    place: str
    check: str
    passed: bool
    words: str


def grouped(verdicts: Iterable[Verdict]) -> Iterator[Text]:
    """One paragraph for each kind of failure, which names where it occurs and explains the first."""
    kinds: dict[str, list[Verdict]] = {}
    for verdict in (own for own in verdicts if not own.passed):
        kinds.setdefault(verdict.check, []).append(verdict)
    for check, found in kinds.items():
        places = list(dict.fromkeys(own.place for own in found))
        more = [f"{len(places) - _MOST_PLACES} more"] * (len(places) > _MOST_PLACES)
        first = f"For {places[0]}: " if len(places) > 1 and len({own.words for own in found}) > 1 else ""
        lead = f"{kind_name(check)} ({'; '.join(places[:_MOST_PLACES] + more)})."
        yield Text(first + " ".join(own.words for own in found if own.place == places[0]), "failed", lead)


class Draft:
    """``more_methods`` are the sentences that the parts add to those of the fit itself."""

    def __init__(self, brief: Brief) -> None:
        self.brief, self.verdicts, self.more_methods = brief, list[Verdict](), list[str]()
        self.methods = Methods(brief.record, brief.labels, brief.masking)
        self.numbered_from("")

    def numbered_from(self, prefix: str) -> None:
        self._prefix, self._tables, self._figures = prefix, count(1), count(1)

    def table(self, key: str, caption: str, table: pd.DataFrame, labels: int = 1) -> Table:
        """Of text. So many columns are ``labels``."""
        rows = [[str(cell) for cell in row] for row in table.itertuples(index=False)]
        flush = [position < labels for position in range(table.shape[1])]
        return Table(key, f"Table {self._prefix}{next(self._tables)}. {caption}", list(map(str, table)), rows, flush)

    def picture(self, caption: str, ax: Any) -> Picture:
        return Picture(f"Figure {self._prefix}{next(self._figures)}. {caption}", style.finished(ax).figure)

    def judge(self, place: str, record: Record, findings: Iterable[Finding], log: Log | None = None) -> list[Verdict]:
        """Keep the findings about some numbers. A remark on the data is kept only where it is first made."""
        labels, masking = self.brief.labels, self.brief.masking
        found = [
            Verdict(place, own.check, own.passed, finding_for_readers(own, record, labels, masking)) for own in findings
        ]
        told = {own.words for own in self.verdicts}
        for message, check in sorted(log.warnings.items()) if log else ():
            if (words := for_readers(message, record, labels, masking)) not in told:
                found.append(Verdict(place, check, False, words))
        self.verdicts += found
        return found
