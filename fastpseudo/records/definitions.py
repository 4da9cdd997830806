"""What the user has said about some tables of records and about a study. Nothing here reads data."""

import os
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

UNTREATED, SEVERAL = "Untreated", "Several"
CENSORED, EVENT, DEATH = 0, 1, 2


@dataclass(frozen=True, eq=False)
class RecordTable:
    """This is a table of records, with the name of the column that has each role, such as ``"date"``."""

    source: Any
    columns: Mapping[str, Hashable]
    date_format: str | None = None

    @property
    def identity(self) -> Hashable:
        """Return what is equal for two descriptions of the same data."""
        return Path(self.source).expanduser().resolve() if is_path(self.source) else id(self.source)

    @property
    def name(self) -> str:
        if is_path(self.source):
            return Path(self.source).name
        return f"the records with the columns {', '.join(map(str, self.columns.values()))}"


@dataclass(frozen=True, eq=False)
class ChosenRecords:
    """These are the records of a table whose code is in each of some lists. Without a list, they are all of them."""

    table: RecordTable
    lists: tuple[tuple[str, ...], ...] = ()


@dataclass(frozen=True)
class Covariate:
    """A covariate sums up the records in a window that ends on the day that it describes."""

    kind: Literal["had", "count", "latest", "codes"]
    name: str
    records: ChosenRecords
    within: int | None
    least: int = 1


@dataclass(frozen=True, kw_only=True)
class Study:
    """These are all the definitions of a timeline. ``washout`` is None unless the study is of new users."""

    patients: RecordTable
    closed: Any = None
    treatments: Mapping[str, ChosenRecords] = field(default_factory=dict)
    gap: int = 0
    stockpile: bool = False
    washout: int | None = None
    covariates: tuple[Covariate, ...] = ()
    outcomes: Mapping[str, ChosenRecords | None] = field(default_factory=dict)


def is_path(source: object) -> bool:
    return isinstance(source, str | os.PathLike)
