"""Results as CSV and JSON."""

import json
import math
from collections.abc import Hashable
from typing import Any

import pandas as pd

from ..core.messages import label_text
from ..core.spelling import spells_number
from .numbers import LABELS
from .summary import Summary


def _as_text(label: Hashable) -> str:
    """Write a label for a CSV file.

    A spreadsheet would run a cell that starts like a formula. An apostrophe keeps it text.
    """
    text = label_text(label)
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) and not spells_number(text) else text


def to_csv(summary: Summary) -> str:
    """Return one table, in which ``kind`` says what a row is."""
    parts = []
    for section in summary.sections:
        table = section.table.drop(columns="until", errors="ignore")
        labels = {name: table[name].astype(object).map(_as_text) for name in LABELS if name in table}
        parts.append(table.assign(kind=section.kind, **labels))
    joined = pd.concat([part for part in parts if len(part)])
    columns = ["kind", "arm", "reference", "time", "estimate", "se", "lower", "upper", "p_value"]
    columns += [name for name in joined if name not in columns]
    return str(joined[columns].to_csv(index=False, lineterminator="\n", float_format="%.10g")).rstrip("\n")


def to_json(summary: Summary) -> str:
    def plain(value: object) -> Any:
        if value is None or (isinstance(value, float) and not math.isfinite(value)):
            return None  # JSON has no infinity.
        if isinstance(value, float):
            return int(value) if value.is_integer() else float(f"{value:.10g}")
        return value if isinstance(value, int | str) else str(value)

    tables = {section.key: section.table for section in summary.sections} | {"diagnostics": summary.checks}
    records = {
        name: [{column: plain(value) for column, value in row.items()} for row in table.to_dict("records")]
        for name, table in tables.items()
        if table is not None
    }
    about = {
        "title": summary.title,
        "about": {name.lower(): fact for name, fact in summary.facts.items()},
        "notes": summary.notes + summary.warnings,
    }
    return json.dumps(about | records, indent=2, allow_nan=False, ensure_ascii=False)
