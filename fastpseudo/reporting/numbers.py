"""Tables of numbers as text."""

import math

import numpy as np
import pandas as pd

from ..core.messages import label_text

_MEASURES = ("estimate", "se", "lower", "upper", "limit", "risk_ratio")
_TIMES = ("time", "until", "start", "stop", "band_start", "band_stop", "q")
_QUANTILES = ("median", "lower_quartile", "upper_quartile")
LABELS = (
    "analysis",
    "arm",
    "reference",
    "term",
    "previous",
    "from",
    "to",
    "subgroup",
    "value",
    "step",
    "check",
    "message",
    "Characteristic",
)


def p_text(p_value: float) -> str:
    return "<0.001" if p_value < 0.001 else f"{p_value:.3f}"


def formatted(table: pd.DataFrame, same_scale: bool = True) -> list[list[str]]:
    """Format a table column by column, each with its heading.

    Measures on one scale share their decimals, which the errors decide.
    """
    measure = "#.4g"
    if "se" in table and same_scale and len(table):
        errors, sizes = (table[name][np.isfinite(table[name])].abs().to_numpy() for name in ("se", "estimate"))
        largest = float(errors.max(initial=0.0)) or float(sizes.max(initial=0.0)) or 1.0
        decimals = max(3 if largest < 100 else 1, 2 - math.floor(math.log10(largest)))
        measure = f".{decimals}f" if decimals <= 8 and largest < 1e9 else measure

    def cell(name: str, value: object) -> str:
        if name in LABELS or not isinstance(value, float):
            return f"{value:,}" if name not in LABELS and type(value) is int else label_text(value)
        if math.isnan(value):
            return "undefined"
        if math.isinf(value) and ("q" in table or name in _TIMES + _QUANTILES):
            return "not reached" if "reference" not in table else "no limit"
        if name == "p_value":
            return p_text(value)
        if name in _QUANTILES or ("q" in table and name in _MEASURES):
            return f"{value:,.0f}" if abs(value) >= 1000 else format(value, ".4g")
        if name in _TIMES:
            return format(value, ".6g")
        return (
            f"{value:,.0f}"
            if name not in _MEASURES and abs(value) >= 1000
            else format(value, measure if name in _MEASURES else "#.4g").rstrip(".")
        )

    return [[str(name), *(cell(name, value) for value in table[name].tolist())] for name in table.columns]
