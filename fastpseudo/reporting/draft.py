"""What the parts of a report share while it is written: numbers for tables and figures, doubts, and the methods."""

from collections.abc import Collection, Hashable, Iterable, Iterator
from dataclasses import dataclass
from itertools import count
from typing import TYPE_CHECKING

import pandas as pd

from ..core.log import Log
from ..diagnostics.finding import Finding
from ..diagnostics.kinds import FEW_EVENTS, INPUT, Fault
from ..results.record import Record
from . import style
from .brief import Brief
from .document import Picture, Table, Text
from .methods import Methods
from .reader import Reader

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Piece = Text | Table | Picture
_MOST_PLACES = 6


@dataclass(frozen=True)
class Verdict:
    """One check of one ``place``, such as the main result or a subgroup, in a reader's words.

    A failure that ``follows`` from another is no problem of its own.
    """

    place: str
    fault: Fault
    passed: bool
    words: str
    follows: bool = False

    @property
    def problem(self) -> Hashable:
        """Return what the verdicts of one problem share, or None if there is no problem."""
        return None if self.passed or self.follows else (self.fault, self.words if self.fault == INPUT else "")


def problems(verdicts: Iterable[Verdict]) -> dict[Hashable, list[Verdict]]:
    found: dict[Hashable, list[Verdict]] = {}
    for verdict in verdicts:
        if verdict.problem is not None:
            found.setdefault(verdict.problem, []).append(verdict)
    return found


def grouped(verdicts: Iterable[Verdict], told: Collection[Hashable] = ()) -> Iterator[Text]:
    """Give a paragraph for each problem, which names its places and explains the first, unless it has been ``told``."""
    for problem, found in problems(verdicts).items():
        places = list(dict.fromkeys(verdict.place for verdict in found))
        more = [f"{len(places) - _MOST_PLACES} more"] if len(places) > _MOST_PLACES else []
        first = f"For {places[0]}: " if len({verdict.words for verdict in found}) > 1 and len(places) > 1 else ""
        words = "This is the kind of problem that the answer describes." if problem in told else first + found[0].words
        yield Text(words, "failed", f"{found[0].fault.title} ({'; '.join(places[:_MOST_PLACES] + more)}).")


class Draft:
    """This is a report while it is written.

    ``more_methods`` are the sentences that the parts add to those of the fit itself.
    """

    def __init__(self, brief: Brief) -> None:
        self.brief, self.verdicts, self.more_methods = brief, list[Verdict](), list[str]()

        self.methods = Methods(brief.record, brief.labels, brief.masking)
        self.reader = self.methods.reader
        self.numbered_from("")

    def numbered_from(self, prefix: str) -> None:
        self._prefix, self._tables, self._figures = prefix, count(1), count(1)

    def table(self, key: str, caption: str, table: pd.DataFrame, labels: int = 1) -> Table:
        """Number a table of text. So many columns are ``labels``."""
        rows = [[str(cell) for cell in row] for row in table.itertuples(index=False)]
        flush = [position < labels for position in range(table.shape[1])]
        return Table(key, f"Table {self._prefix}{next(self._tables)}", caption, list(map(str, table)), rows, flush)

    def picture(self, caption: str, ax: "Axes") -> Picture:
        return Picture(f"Figure {self._prefix}{next(self._figures)}. {caption}", style.finished(ax).figure)

    def judge(self, place: str, record: Record, findings: Iterable[Finding], log: Log | None = None) -> list[Verdict]:
        """Keep the findings about some numbers. A remark on the data is kept only where it is first made."""
        reader = Reader(record, self.brief.labels, self.brief.masking)
        found = [
            Verdict(place, finding.fault, finding.passed, reader.finding(finding), finding.follows)
            for finding in findings
        ]
        earlier = {verdict.words for verdict in self.verdicts}
        for message, check in sorted(log.warnings.items()) if log else ():
            if (words := reader.remark(message)) not in earlier:
                found.append(Verdict(place, FEW_EVENTS if check == FEW_EVENTS.name else INPUT, False, words))
        self.verdicts += found
        return found
