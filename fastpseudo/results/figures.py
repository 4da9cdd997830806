"""Which table each figure draws."""

from typing import Any

from ..reporting import plots, wording
from .record import Record
from .tables import Intervals, arms_table, contrasts_table

_MOST_ARMS_IN_PAIRS = 4


def _steps(record: Record) -> bool:
    return record.plan.estimand not in ("rmst", "rmtl") and not record.plan.method.smooth


def curves(record: Record, ax: Any, intervals: Intervals, at_risk: bool) -> Any:
    names = wording.axis_names(record.cohort, record.plan)
    return plots.arms(ax, arms_table(record, intervals), _steps(record), names, record.cohort if at_risk else None)


def contrasts(record: Record, ax: Any, scale: str, reference: Any, intervals: Intervals) -> Any:
    if reference is None and len(record.cohort.arms) > _MOST_ARMS_IN_PAIRS:
        reference = record.cohort.arms[0]
    table = contrasts_table(record, scale, reference, intervals)
    return plots.contrasts(ax, table, _steps(record), wording.axis_names(record.cohort, record.plan), scale)
