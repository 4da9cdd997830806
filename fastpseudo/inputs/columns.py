"""One column of any library and type, as numbers or as coded labels. Plain numbers need no pandas."""

import datetime
import re
import sys
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from numbers import Real
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from fastpseudo_kernels.arrays import Flags, Floats, Ints

from ..errors import InputError
from .messages import listing, shown

NUMBER = re.compile(r"\s*[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?\s*", re.ASCII)
_UNKNOWN = re.compile(r"\W*|n/?a|#n/a|nan|null|none|unk|unknown|missing|not (known|recorded|available)")


def spells_number(label: Any) -> bool:
    return isinstance(label, Real | Decimal) or (isinstance(label, str) and NUMBER.fullmatch(label) is not None)


def means_unknown(label: Any) -> bool:
    return isinstance(label, str) and _UNKNOWN.fullmatch(folded(label)) is not None


def folded(label: Any) -> Any:
    """A label without its letter case and its spare spaces."""
    return " ".join(label.casefold().split()) if isinstance(label, str) else label


def lookalikes(labels: Sequence[Any]) -> list[Any]:
    """The first two labels that differ only in case or spaces, if there are any."""
    seen: dict[Any, Any] = {}
    for label in labels:
        key = folded(label).replace(" ", "") if isinstance(label, str) else label
        if key in seen:
            return [seen[key], label]
        seen[key] = label
    return []


@dataclass(frozen=True)
class Column:
    """``values`` holds numbers, or else codes into ``levels``. It may be the user's own array: never write to it."""

    name: Hashable
    values: NDArray[Any]
    kind: Literal["numbers", "days", "dates", "text", "categories"] = "numbers"
    levels: tuple[Any, ...] = ()
    missing: Flags | None = None
    filled: Flags | None = None
    """The gaps in a covariate, for which its median or a level of their own stands in."""

    @property
    def coded(self) -> bool:
        return self.kind in ("text", "categories", "dates")

    def take(self, rows: Ints) -> "Column":
        """Some rows, none of them missing."""
        return replace(
            self,
            values=self.values.take(rows),
            missing=None,
            filled=None if self.filled is None else self.filled.take(rows),
        )

    def factor(self) -> "Column":
        """As codes for the levels that occur: categories in their own order, anything else sorted."""
        if self.coded:
            codes, labels = self.values, self.levels
        elif (low := self.values.min()) >= 0 and self.values.max() < 1000 and _whole(self.values):
            codes = self.values.astype(np.int16) - int(low)
            labels = tuple(np.arange(int(low), int(self.values.max()) + 1).astype(self.values.dtype).tolist())
        else:
            distinct, codes = np.unique(self.values, return_inverse=True)
            return Column(self.name, codes, "categories", tuple(distinct.tolist()))
        used = np.flatnonzero(np.bincount(codes, minlength=len(labels))).tolist()
        if self.kind == "text":
            used.sort(key=lambda code: (0, labels[code]) if isinstance(labels[code], Real) else (1, str(labels[code])))
        if used != list(range(len(labels))):
            recode = np.zeros(len(labels), np.min_scalar_type(-len(labels)))
            recode[used] = range(len(used))
            codes = recode.take(codes)
        return Column(self.name, codes, "categories", tuple(labels[code] for code in used))

    def numbers(self, remedy: str = "Correct it, or set it to missing.") -> Floats:
        """As finite floats."""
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


def _whole(values: NDArray[Any]) -> bool:
    return values.dtype.kind != "f" or bool((values == values.astype(np.int16)).all())


def _gaps(missing: Flags) -> Flags | None:
    return missing if missing.any() else None


def _from_array(name: Hashable, values: NDArray[Any], missing: Flags | None = None) -> Column:
    if values.dtype.kind == "m":
        return replace(_from_array(name, values / np.timedelta64(1, "D"), missing), kind="days")
    if values.dtype.kind == "f":
        missing = np.isnan(values) if missing is None else missing | np.isnan(values)
    return Column(name, values, missing=None if missing is None else _gaps(missing))


def _from_labels(name: Hashable, codes: NDArray[Any], labels: list[Any], declared: bool) -> Column:
    """Code -1 is missing, and so is blank text."""
    missing = codes < 0
    if blank := [code for code, label in enumerate(labels) if isinstance(label, str) and not label.strip()]:
        missing |= np.isin(codes, blank)
    if labels and not declared:
        if all(isinstance(label, datetime.timedelta) for label in labels):
            days = np.array([label / datetime.timedelta(days=1) for label in labels])
            return Column(name, days.take(codes), "days", missing=_gaps(missing))
        if all(isinstance(label, Real | Decimal | np.bool_) for label in labels):
            numbers = np.array(labels)
            return _from_array(
                name, (numbers.astype(float) if numbers.dtype == object else numbers).take(codes), missing
            )
    dated = not declared and any(isinstance(label, datetime.date) for label in labels)
    return Column(
        name, codes, "categories" if declared else "dates" if dated else "text", tuple(labels), _gaps(missing)
    )


def _from_pandas(name: Hashable, series: Any) -> Column:
    import pandas as pd

    dtype = series.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return _from_labels(name, series.array.codes, dtype.categories.tolist(), True)
    if dtype.kind == "c":
        raise InputError(f"Column {shown(name)} holds complex numbers, such as {series.iloc[0]}. Pass real ones.")
    if dtype.kind in "biufm":
        if not hasattr(dtype, "numpy_dtype"):
            return _from_array(name, np.asarray(series))
        filled = series.to_numpy(dtype.numpy_dtype, na_value=np.zeros((), dtype.numpy_dtype)[()])
        return _from_array(name, filled, series.isna().to_numpy())
    try:
        codes, labels = pd.factorize(series)
    except (TypeError, NotImplementedError) as error:
        raise InputError(
            f"Column {shown(name)} holds values such as {shown(series.iloc[0])}. Give one number or label for each row."
        ) from error
    return _from_labels(name, codes, labels.tolist(), False)


def _from_narwhals(name: Hashable, series: Any) -> Column:
    import narwhals as nw

    missing = series.is_null().to_numpy()
    if series.dtype == nw.Boolean or series.dtype.is_integer():
        return _from_array(name, series.fill_null(False if series.dtype == nw.Boolean else 0).to_numpy(), missing)
    # An Enum and an Arrow dictionary declare their order. A polars Categorical does not.
    if series.dtype == nw.Categorical and series.implementation.is_pyarrow():
        return _from_pandas(name, series.to_native().to_pandas())
    if series.dtype == nw.Enum:
        import pandas as pd

        categories = list(series.dtype.categories)
        return _from_labels(name, pd.Index(categories).get_indexer(series.to_list()), categories, True)
    return to_column(name, series.to_numpy())


def to_column(name: Hashable, given: Any) -> Column:
    """Read a Series of pandas or polars, an Arrow array, a numpy array or a list."""
    library = type(given).__module__.partition(".")[0]
    if library == "pandas" and np.ndim(given) == 1:
        return _from_pandas(name, sys.modules["pandas"].Series(given, copy=False))
    if library in ("polars", "pyarrow", "narwhals") and not hasattr(given, "columns"):
        import narwhals as nw

        if library == "pyarrow" and not hasattr(given, "chunks"):
            given = sys.modules["pyarrow"].chunked_array([given])
        return _from_narwhals(name, nw.from_native(given, series_only=True))
    try:
        values = np.asarray(given)
    except ValueError:
        values = np.empty((0, 0))
    if values.ndim != 1:
        raise InputError(
            f"{shown(name)} must be one-dimensional, with one value for each row; its shape is {values.shape}."
        )
    masked = np.ma.getmaskarray(given) if np.ma.isMaskedArray(given) else None
    if values.dtype.kind in "biufm":
        return _from_array(name, values, masked)
    import pandas as pd

    if values.dtype.kind == "S":
        values = np.char.decode(values, "utf-8", "replace")
    elif values.dtype.kind == "U" and not isinstance(given, np.ndarray):
        values = np.array(given, dtype=object)  # numpy would turn a NaN among text into "nan".
    series = pd.Series(values, dtype=object if values.dtype.kind in "OU" else None)
    return _from_pandas(name, series if masked is None else series.mask(masked))
