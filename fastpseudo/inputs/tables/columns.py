"""One column, as numbers or as coded labels."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from fastpseudo_kernels.runtime.arrays import Array, Flags, Floats, Ints

from ...core.errors import InputError
from ...core.messages import listing, shown
from ...core.spelling import spells_number


@dataclass(frozen=True)
class Column:
    """This is one column of a table.

    ``values`` holds numbers, or else codes into ``levels``. It may be the user's own array: never write to it.
    """

    name: Hashable
    values: NDArray[Any]
    kind: Literal["numbers", "days", "dates", "day numbers", "text", "categories"] = "numbers"
    levels: tuple[Any, ...] = ()
    missing: Flags | None = None
    filled: Flags | None = None
    """The gaps in a covariate, for which its median or a level of their own stands in."""
    imputed: Flags | None = None
    plain: "Column | None" = None
    """What the column is to a model that takes it as it comes, where another one asks for a factor."""

    @property
    def coded(self) -> bool:
        return self.kind in ("text", "categories", "dates")

    @property
    def binary(self) -> bool:
        """Say whether it is a number that is only ever 0 or 1."""
        values = self.values
        if self.coded or values.dtype.kind == "b":
            return not self.coded
        if not {0, 1}.issuperset(values[:64].tolist()):  # Most numbers show themselves at once.
            return False
        if values.dtype.kind in "iu":
            return bool(values.view(f"u{values.itemsize}").max(initial=0) <= 1)
        return bool(((values == 0) | (values == 1)).all())

    def take(self, rows: Ints) -> "Column":
        """Return some rows, none of them missing."""
        return replace(
            self,
            values=self.values.take(rows),
            missing=None,
            filled=None if self.filled is None else self.filled.take(rows),
            imputed=None if self.imputed is None else self.imputed.take(rows),
            plain=None if self.plain is None else self.plain.take(rows),
        )

    def with_repeats(self, rows: Ints) -> "Column":
        """Return some rows as `take` does, and with their gaps."""
        gaps = None if self.missing is None else self.missing.take(rows)
        return replace(self.take(rows), missing=gaps if gaps is not None and gaps.any() else None)

    def compacted(self) -> "Column":
        """Return a covariate without the levels that no longer occur, and without marks for gaps if it has none."""
        compact = self.factor() if self.coded else self
        filled = self.filled if self.filled is not None and self.filled.any() else None
        return replace(compact, filled=filled, imputed=self.imputed, plain=self.plain and self.plain.compacted())

    def factor(self) -> "Column":
        """Code the levels that occur: categories in their own order, anything else sorted."""
        if self.coded:
            codes, labels = self.values, self.levels
        elif (low := self.values.min()) >= 0 and self.values.max() < 1000 and _whole(self.values):
            codes = self.values.astype(np.int16) - int(low)
            labels = tuple(np.arange(int(low), int(self.values.max()) + 1).astype(self.values.dtype).tolist())
        else:
            distinct, codes = np.unique(self.values, return_inverse=True)
            return Column(self.name, codes, "categories", tuple(distinct.tolist()))
        used = np.flatnonzero(np.bincount(codes[:: len(codes) // 2000 + 1], minlength=len(labels))).tolist()
        if len(used) < len(labels):  # A sample usually shows every level.
            used = np.flatnonzero(np.bincount(codes, minlength=len(labels))).tolist()
        if self.kind == "text":
            used.sort(key=lambda code: (0, labels[code]) if isinstance(labels[code], Real) else (1, str(labels[code])))
        if used != list(range(len(labels))):
            recode = np.zeros(len(labels), np.min_scalar_type(-len(labels)))
            recode[used] = range(len(used))
            codes = recode.take(codes)
        return Column(self.name, codes, "categories", tuple(labels[code] for code in used))

    def numbers(self, remedy: str = "Correct it, or set it to missing.") -> Floats:
        """Return the values as finite floats."""
        if self.kind == "dates":
            raise InputError(
                f"Column {shown(self.name)} holds dates, such as {self.levels[0]}, where a duration or a number "
                "belongs. For follow-up, pass the column of start dates as origin=. Otherwise subtract a date first."
            )
        if self.coded:
            factor = self.factor()
            if strays := [level for level in factor.levels if not spells_number(level)]:
                raise InputError(
                    f"Column {shown(self.name)} should hold numbers, but holds {listing(strays, 3)}. {remedy}"
                )
            values = np.array([float(level) for level in factor.levels]).take(factor.values)
        else:
            values = self.values.astype(np.float64, copy=False)
        if np.isinf(values).any():
            raise InputError(f"Column {shown(self.name)} holds {values[np.isinf(values)][0]}. {remedy}")
        return values


def _whole(values: Array) -> bool:
    return values.dtype.kind != "f" or bool((values == values.astype(np.int16)).all())


def flagged(name: Hashable, values: Array, gaps: Flags) -> Column:
    """Make a column of numbers whose ``gaps`` are flagged."""
    return Column(name, values, missing=gaps if gaps.any() else None)
