"""Columns whose file declares their type, and perhaps labels for their values."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from ..core.errors import InputError
from ..core.messages import label_text, shown
from ..core.spelling import looks_unknown
from .cells import as_integers, spread
from .request import Request


@dataclass(frozen=True)
class Variable:
    name: str
    values: pd.Series
    label: str | None = None
    value_labels: Mapping[object, str] = field(default_factory=dict)


def _stripped(column: pd.Series) -> pd.Series:
    """Strip a text. These formats pad their text, and write a gap in it as nothing."""
    if column.dtype.kind != "O" or isinstance(column.dtype, pd.CategoricalDtype):
        return column
    codes, found = pd.factorize(column)
    return spread([label.strip() or np.nan if isinstance(label, str) else label for label in found.tolist()], codes)


def _column(variable: Variable, request: Request) -> pd.Series:
    """Return a factor if every value has a label, and otherwise as it is stored."""
    name, labels = variable.name, variable.value_labels
    column = request.blanked(name, _stripped(variable.values))
    if not labels or column.dtype.kind == "M":
        return as_integers(column)
    if gone := [code for code, label in labels.items() if request.means_missing(name, label)]:
        column = column.mask(column.isin(gone))
    codes, found = pd.factorize(column, sort=True)
    present = found.tolist()
    if present and all(value in labels for value in present):
        texts = [str(labels[value]).strip() or label_text(value) for value in present]
        merged, categories = pd.factorize(pd.Index(texts))
        return pd.Series(pd.Categorical.from_codes(np.append(merged, -1).take(codes), categories))
    for value in present:
        if looks_unknown(labels.get(value)):
            request.log.warn(
                f"In column {shown(name)}, {shown(value)} is labelled {shown(labels[value])}, but is read as a value "
                f"like any other. If it is a gap, pass na_values={{{name!r}: [{shown(value)}]}} (--na-values)."
            )
    return as_integers(column)


def table_of(variables: list[Variable], request: Request) -> pd.DataFrame:
    """Return ``attrs`` keeps the variables' labels, and the code behind each label of a factor."""
    if not variables:
        raise InputError("The table in the file has no columns.")
    table = pd.concat([_column(variable, request) for variable in variables], axis=1)
    table.columns = pd.Index([variable.name for variable in variables])
    if labels := {v.name: v.label.strip() for v in variables if v.label and v.label.strip()}:
        table.attrs["labels"] = labels
    factors = [v for v, dtype in zip(variables, table.dtypes, strict=True) if v.value_labels and dtype == "category"]
    if factors:
        table.attrs["codes"] = {
            v.name: {label_text(code): str(label).strip() for code, label in v.value_labels.items()} for v in factors
        }
    return table
