"""How a table was made from records. It travels in a pandas table's ``attrs``, as plain lists that files can keep."""

from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

_KEY = "timeline"


@dataclass(frozen=True)
class Provenance:
    """These are the steps that left so many ``patients``, the definitions by column, and notes on the records."""

    patients: int
    steps: Mapping[str, int]
    definitions: Sequence[tuple[str, str]]
    notes: Sequence[str]
    causes: Mapping[Hashable, Sequence[str]]
    """For each outcome's column, what its codes from 1 stand for."""

    def sentences(self, used: Collection[Hashable]) -> list[str]:
        """Return the definitions of the whole study, and those of the columns that an analysis used."""
        return [text for column, text in self.definitions if not column or column in used]


def _fingerprint(ids: Any) -> list[Any]:
    """Return the number of distinct patients, and a text that depends on who they are but not on their order."""
    import pandas as pd

    distinct = pd.Series(ids.unique())
    return [len(distinct), str(pd.util.hash_pandas_object(distinct, index=False, categorize=False).to_numpy().sum())]


def provenance_note(
    ids: Any,
    steps: Mapping[str, int],
    definitions: Sequence[tuple[str, str]],
    notes: Sequence[str],
    causes: Mapping[str, list[str]],
) -> dict[Hashable, Any]:
    """Return the entry of ``attrs`` for a table with the patients in the Series ``ids``."""
    facts = {
        "id": ids.name,
        "patients": _fingerprint(ids),
        "steps": dict(steps),
        "notes": list(notes),
        "causes": dict(causes),
    }
    return {_KEY: facts | {"definitions": [list(pair) for pair in definitions]}}


def provenance_of(table: Any) -> Provenance | None:
    """Return what a pandas table says of its making, if it still has the same patients."""
    note = table.attrs.get(_KEY)
    if not isinstance(note, Mapping) or not {"id", "patients", "steps", "definitions", "notes", "causes"} <= set(note):
        return None
    if list(table.columns).count(note["id"]) == 1:
        ids = table[note["id"]]
    elif note["id"] in table.index.names:
        ids = table.index.get_level_values(note["id"])
    else:
        return None
    if _fingerprint(ids) != list(note["patients"]):
        return None
    return Provenance(
        note["patients"][0], note["steps"], [tuple(pair) for pair in note["definitions"]], note["notes"], note["causes"]
    )
