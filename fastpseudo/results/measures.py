"""Numbers needed to treat, and E-values."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from fastpseudo_kernels.runtime.arrays import Floats

from ..core.errors import InputError
from .record import Record
from .tables import Intervals, by_time, where_defined


def _pairs(record: Record, member: str, reference: Hashable) -> tuple[list[tuple[int, int]], dict[str, list[int]]]:
    record.require("risk measures", member)
    if record.plan.estimand not in ("survival", "cif"):
        other = "survival" if record.plan.estimand == "rmst" else "cif"
        raise InputError(
            f"{member} needs risks, not estimand={record.plan.estimand!r}. Use fit.at(estimand={other!r}).{member}()."
        )
    pairs = record.pairs(reference)
    return pairs, {"arm": [arm for arm, _ in pairs], "reference": [base for _, base in pairs]}


def _reciprocal(values: Floats) -> Floats:
    return np.divide(1, values, out=np.full_like(values, np.inf), where=values != 0)


def nnt(record: Record, reference: Hashable, intervals: Intervals) -> pd.DataFrame:
    (pairs, labels), curves, parts = _pairs(record, "nnt", reference), record.curves(intervals.small_sample), []
    for arm, base in pairs:
        benefit = curves.difference(*((arm, base) if curves.estimand == "survival" else (base, arm))).columns(
            intervals.level
        )
        ends = {"estimate": benefit["estimate"], "lower": benefit["upper"], "upper": benefit["lower"]}
        through = (benefit["lower"] <= 0) & (benefit["upper"] >= 0)
        parts.append({name: _reciprocal(values) for name, values in ends.items()} | {"through_infinity": through})
    return by_time(record, record.grid, labels, parts)


def _e_value(ratio: Floats) -> Floats:
    above = np.maximum(ratio, 1 / ratio)
    return np.asarray(above + np.sqrt(above) * np.sqrt(above - 1))


def e_values(record: Record, reference: Hashable, intervals: Intervals) -> pd.DataFrame:
    (pairs, labels), curves, parts = _pairs(record, "e_values", reference), record.curves(intervals.small_sample), []
    for pair in pairs:
        quantity, defined = curves.of_risks().log_ratio(*pair)
        ratio = quantity.columns(intervals.level, log=True)
        nearest = np.clip(1.0, ratio["lower"], ratio["upper"])
        parts.append(
            {
                "risk_ratio": ratio["estimate"],
                "estimate": _e_value(ratio["estimate"]),
                "limit": _e_value(nearest),
                "defined": defined,
            }
        )
    return where_defined(by_time(record, record.grid, labels, parts))
