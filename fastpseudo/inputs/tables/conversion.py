"""A column of any library and type becomes a `Column`. Plain numbers need no pandas."""

import datetime
import sys
from collections.abc import Hashable
from dataclasses import replace
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastpseudo_kernels.runtime.arrays import Array, Flags

from ...core.errors import InputError
from ...core.messages import shown
from ...core.spelling import composed
from .columns import Column


def _is_long_identifier(label: Any) -> bool:
    """Return a whole number whose last digits a float would lose."""
    exact = isinstance(label, int) or (
        isinstance(label, Decimal) and label.is_finite() and label == label.to_integral()
    )
    return exact and abs(label) >= 2**53


def _gaps(missing: Flags) -> Flags | None:
    return missing if missing.any() else None


def _from_array(name: Hashable, values: Array, missing: Flags | None = None) -> Column:
    if values.dtype.kind == "m":
        return replace(_from_array(name, values / np.timedelta64(1, "D"), missing), kind="days")
    if values.dtype == np.float16 or not values.dtype.isnative:
        values = values.astype(np.float32 if values.dtype == np.float16 else values.dtype.newbyteorder("="))
    if values.dtype.kind == "f":
        missing = np.isnan(values) if missing is None else missing | np.isnan(values)
    return Column(name, values, missing=None if missing is None else _gaps(missing))


def _from_labels(name: Hashable, codes: NDArray[Any], labels: list[Any], declared: bool) -> Column:
    """Make a column from codes and their labels. Code -1 is missing, and so is blank text."""
    missing = codes < 0
    if blank := [code for code, label in enumerate(labels) if isinstance(label, str) and not label.strip()]:
        missing |= np.isin(codes, blank)
    if len(distinct := dict.fromkeys(labels := list(map(composed, labels)))) < len(labels):
        position = {label: code for code, label in enumerate(distinct)}
        codes, labels = np.array([*(position[label] for label in labels), -1]).take(codes), list(distinct)
    if labels and not declared:
        if all(isinstance(label, datetime.timedelta) for label in labels):
            days = np.array([label / datetime.timedelta(days=1) for label in labels])
            return Column(name, days.take(codes), "days", missing=_gaps(missing))
        if all(isinstance(label, Real | Decimal | np.bool_) for label in labels):
            numbers = np.array(labels)
            numbers = numbers.astype(float) if numbers.dtype == object else numbers
            if numbers.dtype.kind == "f" and any(_is_long_identifier(label) for label in labels):
                return Column(name, codes, "text", tuple(labels), _gaps(missing))
            return _from_array(name, numbers.take(codes), missing)
    dated = not declared and any(isinstance(label, datetime.date) for label in labels)
    return Column(
        name, codes, "categories" if declared else "dates" if dated else "text", tuple(labels), _gaps(missing)
    )


def _from_pandas(name: Hashable, series: Any) -> Column:
    import pandas as pd

    dtype = series.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return _from_labels(name, series.array.codes, dtype.categories.tolist(), True)
    if isinstance(dtype, pd.ArrowDtype):
        return _from_arrow(name, series.array.__arrow_array__())
    if isinstance(dtype, pd.SparseDtype):
        return _from_pandas(name, series.sparse.to_dense())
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


def _from_arrow(name: Hashable, array: Any) -> Column:
    """Read an Arrow array.

    A dictionary is a factor. Unless it declares an order, its levels are sorted, as those of text are.
    """
    import pyarrow as pa

    if pa.types.is_dictionary(array.type):
        whole = pa.chunked_array([array]) if isinstance(array, pa.Array) else array
        whole = whole.unify_dictionaries().combine_chunks()
        labels, codes = whole.dictionary.to_pylist(), whole.indices.cast(pa.int64()).fill_null(-1).to_numpy()
        known = [code for code, label in enumerate(labels) if label is not None and label == label]
        known = known if array.type.ordered else sorted(known, key=labels.__getitem__)
        recode = np.full(len(labels) + 1, -1)
        recode[known] = range(len(known))
        return _from_labels(name, recode.take(codes), [labels[code] for code in known], True)
    if pa.types.is_integer(array.type) or pa.types.is_boolean(array.type):
        filled = array.fill_null(pa.scalar(0).cast(array.type))
        return _from_array(name, np.asarray(filled), np.asarray(array.is_null()))
    return _from_pandas(name, array.to_pandas())


def _from_polars(name: Hashable, series: Any) -> Column:
    """Read a polars Series. An Enum declares its order. A polars Categorical does not."""
    polars, missing = sys.modules["polars"], series.is_null().to_numpy()
    if series.dtype == polars.Enum:
        codes = series.to_physical().cast(polars.Int64).fill_null(-1).to_numpy()
        return _from_labels(name, codes, series.dtype.categories.to_list(), True)
    if series.dtype.is_nested() or "128" in str(series.dtype) or series.dtype in (polars.Null, polars.Decimal):
        import pandas as pd

        return _from_pandas(name, pd.Series(series.to_list(), dtype=object))
    if series.dtype == polars.Boolean or series.dtype.is_integer():
        return _from_array(name, series.fill_null(False if series.dtype == polars.Boolean else 0).to_numpy(), missing)
    if zone := getattr(series.dtype, "time_zone", None):
        import pandas as pd

        return _from_pandas(name, pd.Series(series.to_numpy()).dt.tz_localize("UTC").dt.tz_convert(zone))
    return _to_column(name, series.to_numpy())


def library_of(given: object) -> str:
    """Return the table library that made an object's class, or a class that it derives from."""
    makers = (kind.__module__.partition(".")[0] for kind in type(given).__mro__)
    return next((maker for maker in makers if maker in ("pandas", "polars", "pyarrow", "narwhals")), "")


def to_column(name: Hashable, given: object) -> Column:
    """Read a Series of pandas or polars, an Arrow array, a numpy array or a list."""
    try:
        return _to_column(name, given)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # Each library has errors of its own for a type that it cannot convert.
        raise InputError(
            f"Column {shown(name)} cannot be read: {error}. Convert it to numbers, text or dates."
        ) from error


def _to_column(name: Hashable, given: Any) -> Column:
    library = library_of(given)
    if library == "narwhals":
        return _to_column(name, given.to_native())
    if library == "pandas" and np.ndim(given) == 1:
        series = sys.modules["pandas"].Series
        return _from_pandas(name, given if isinstance(given, series) else series(given, copy=False))
    if library in ("polars", "pyarrow") and not hasattr(given, "columns"):
        return (_from_polars if library == "polars" else _from_arrow)(name, given)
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
