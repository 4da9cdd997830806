"""Tables of several analyses of one table."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass

import pandas as pd

from ..core.errors import FitError
from ..core.log import Log, warn
from ..core.messages import listing, shown
from ..core.voice import joined
from .answers import Answer
from .record import Record
from .tables import NoRatio, stacked

_MOST_NAMED = 3


def log_of(logs: Mapping[Hashable, Log]) -> Log:
    """Gather the warnings of some analyses, by their names. One that many of them share is told once."""
    names: dict[tuple[str, str], list[Hashable]] = {}
    for name, part in logs.items():
        for warning in part.warnings.items():
            names.setdefault(warning, []).append(name)
    log = Log()
    for (message, check), some in names.items():
        places = [f"analyses {listing(some, _MOST_NAMED)}"]
        for place in places if len(some) > _MOST_NAMED else [f"analysis {shown(name)}" for name in some]:
            log.warn(joined(f"In {place}:", message), check)
    return log


@dataclass(frozen=True)
class Variants:
    """These are the records of several analyses. ``failures`` says why an analysis has no record."""

    records: dict[Hashable, Record]
    failures: dict[Hashable, str]

    @property
    def first(self) -> Record:
        return next(iter(self.records.values()))

    def without(self, names: list[Hashable]) -> "Variants":
        records = {name: record for name, record in self.records.items() if name not in names}
        return Variants(records, {name: why for name, why in self.failures.items() if name not in names})

    def answered(self, answer_of: Callable[[Record], Answer]) -> pd.DataFrame:
        """Stack each analysis's table. One that lacks the events for it is left out, with a warning."""
        answers, errors = {}, {}
        for name, record in self.records.items():
            try:
                answers[name] = answer_of(record)
            except (NoRatio, FitError) as error:
                errors[name] = error
        if errors:
            if not answers:
                raise next(iter(errors.values()))
            warn(f"Left out, {len(errors)} of {len(self.records)}: {listing(errors)}. {next(iter(errors.values()))}")
        log_of({name: answer.full_log() for name, answer in answers.items()}).emit()
        return stacked([answer.table for answer in answers.values()], analysis=list(answers))

    def stacked(self, table_of: Callable[[Record], pd.DataFrame]) -> pd.DataFrame:
        return self.answered(lambda record: Answer(table_of(record)))
