"""What the caller asks of a file, as every format's reader receives it."""

from collections.abc import Callable, Collection, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ..core.errors import InputError
from ..core.log import Log
from ..core.messages import choice, label_text, shown, whole_number
from ..core.spelling import check_name, spells_number


@dataclass(frozen=True, kw_only=True)
class Layout:
    """The keywords that settle what cannot be found out."""

    sep: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header_line: int | None = None
    sheet: str | int | None = None

    def __post_init__(self) -> None:
        if self.sep in ("tab", "\\t"):
            object.__setattr__(self, "sep", "\t")
        if self.sep is not None and (not isinstance(self.sep, str) or len(self.sep) != 1 or self.sep in '"\r\n'):
            raise InputError(f"sep must be one character, or 'tab', not {shown(self.sep)}.")
        if self.decimal:
            choice("decimal", self.decimal, (".", ","))
        if self.header_line is not None:
            whole_number("header_line", self.header_line, 1)
        if self.encoding is not None:
            try:
                b"ab".decode(self.encoding, "replace")
            except (LookupError, TypeError, ValueError) as error:
                raise InputError(
                    f"encoding={self.encoding!r} is not known. Try 'utf-8', 'utf-16' or 'cp1252'."
                ) from error


def _listed(codes: Any) -> list[object]:
    listed = list(codes) if isinstance(codes, Iterable) and not isinstance(codes, str) else [codes]
    if any(np.ndim(code) or isinstance(code, Mapping | set) for code in listed):
        raise InputError(
            f"na_values must be a list of codes, or a dict with a list for each column, not {shown(codes)}."
        )
    return listed


@dataclass
class Request:
    """This is what the caller asks of a reader.

    ``wanted`` and ``na_values`` are called with the names of all the columns, once those are known. A text file's
    columns that are named in ``as_text`` keep their spelling, as codes need to.
    """

    layout: Layout
    log: Log
    wanted: Callable[[list[str]], Sequence[Any]] | None
    na_values: Callable[[list[str]], Any]
    as_text: Collection[Hashable] = ()
    _codes: dict[str, list[Any]] = field(default_factory=dict)

    def choose(self, names: list[str]) -> list[int]:
        """Return the positions of the columns to read."""
        named = [name for position, name in enumerate(names) if name != f"Unnamed: {position}"]
        if isinstance(codes := self.na_values(named), Mapping):
            distinct = list(dict.fromkeys(names))
            self._codes = {
                str(check_name("na_values", name, distinct)): _listed(values) for name, values in codes.items()
            }
        elif codes is not None:
            self._codes = dict.fromkeys(names, _listed(codes))
        if self.wanted is None:
            return list(range(len(names)))
        return [names.index(str(check_name("columns", name, names))) for name in dict.fromkeys(self.wanted(named))]

    def means_missing(self, name: str, value: Any) -> bool:
        """Say whether a value is a code for a gap.

        A code matches the same text, or the same number however it is stored.
        """
        return any(
            label_text(code).strip() == label_text(value).strip()
            or (spells_number(code) and spells_number(value) and float(code) == float(value))
            for code in self._codes.get(name, ())
        )

    def blanked(self, name: str, column: pd.Series) -> pd.Series:
        """Turn the caller's missing-value codes into gaps."""
        if not self._codes.get(name) or column.dtype.kind == "b":
            return column
        if isinstance(column.dtype, pd.CategoricalDtype):
            return column.cat.remove_categories([c for c in column.cat.categories if self.means_missing(name, c)])
        if column.dtype.kind in "iuf":
            found = [float(code) for code in self._codes[name] if spells_number(code)]
            gaps = column.isin(np.array(found, np.float32) if column.dtype == np.float32 else found)
            if gaps.any() and column.dtype == np.int64 and column.abs().max() >= 2**53:
                column = column.astype("Int64")
        elif column.dtype.kind == "M":
            texts = [code for code in self._codes[name] if not spells_number(code)]
            gaps = column.isin(pd.to_datetime(texts, errors="coerce", format="ISO8601").dropna())
        else:
            gaps = column.isin([value for value in column.dropna().unique() if self.means_missing(name, value)])
        return column.mask(gaps) if gaps.any() else column
