"""`Records`, which names the columns of a table of dated records."""

import copy
from collections.abc import Iterable
from typing import Any

import numpy as np

from ..core.errors import InputError
from ..core.messages import label_text, listing, public_class, shown, spell_checked
from ..core.spelling import composed
from ..inputs.options.aliases import ColumnName
from ..records.definitions import ChosenRecords, RecordTable


def named_columns(**roles: Any) -> dict[str, ColumnName]:
    """Return the roles that were given, once it is seen that they are names."""
    for role, name in roles.items():
        if name is not None and not isinstance(name, str | int):
            raise InputError(f"{role} must be the name of a column, not of type {type(name).__name__}.")
    return {role: name for role, name in roles.items() if name is not None}


@public_class
class Records:
    """This is a table of dated records, such as dispensings, diagnoses or tests. Making it reads nothing.

    Parameters
    ----------
    source : table, DuckDB relation or path
        A path is a Parquet or CSV file, a folder of them, or any other file that `read` reads.
    date : column name
        Calendar dates, or day numbers if every table has those. A time of day is ignored.
    code : column name, optional
        What each record is of. Codes are compared as text, and keep their leading zeros.
    value : column name, optional
        A number, for `Timeline.latest`.
    supply : column name, optional
        The days that a dispensing lasts. 0 counts as one day, and a part of a day as a whole one.
    until : column name, optional
        The last day of a dispensing, in place of ``supply``.
    id : column name, optional
        The patient. By default, it has the same name as in the timeline.
    date_format : str, optional
        How dates that are text are written, such as ``"%d/%m/%Y"``.
    """

    @spell_checked
    def __init__(
        self,
        source: Any,
        *,
        date: ColumnName,
        code: ColumnName | None = None,
        value: ColumnName | None = None,
        supply: ColumnName | None = None,
        until: ColumnName | None = None,
        id: ColumnName | None = None,
        date_format: str | None = None,
    ) -> None:
        if date is None:
            raise InputError("Records need date=, the column that says when each was made.")
        if supply is not None and until is not None:
            raise InputError("supply and until both say how long a dispensing lasts. Pass only one of them.")
        columns = named_columns(date=date, code=code, value=value, supply=supply, until=until, id=id)
        self._chosen = ChosenRecords(RecordTable(source, columns, date_format))

    def matching(self, codes: Any) -> "Records":
        """Keep the records with some codes.

        Parameters
        ----------
        codes : str, int, or a list of them
            A final ``*`` matches any ending. A list that matches no record is an error when the records are read.

        Returns
        -------
        Records
        """
        if "code" not in self._chosen.table.columns:
            raise InputError("matching needs a column of codes. Pass its name to Records as code=.")
        listed = list(codes) if isinstance(codes, Iterable) and not isinstance(codes, str) else [codes]
        if not listed or not all(isinstance(code, str | int | float | np.number) and code == code for code in listed):
            raise InputError(f"codes must be a code, or a list of one or more, not {shown(codes)}.")
        patterns = tuple(label_text(composed(code)).strip() for code in listed)
        fewer = copy.copy(self)
        fewer._chosen = ChosenRecords(self._chosen.table, (*self._chosen.lists, patterns))
        return fewer

    def __repr__(self) -> str:
        matches = "".join(f", matching {listing(codes)}" for codes in self._chosen.lists)
        return f"<Records: {self._chosen.table.name}{matches}>"


def chosen_by(records: object, user: str, *needed: str) -> ChosenRecords:
    """Return what some `Records` stand for, if they have one of the roles that a definition needs."""
    if not isinstance(records, Records):
        raise InputError(f"{user} needs fp.Records(...), not a value of type {type(records).__name__}.")
    if needed and not any(role in records._chosen.table.columns for role in needed):
        raise InputError(
            f"{user} needs records with {' or '.join(f'{role}=' for role in needed)}. Pass that to Records."
        )
    return records._chosen
