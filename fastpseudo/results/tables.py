"""Intervals and tests, as tables."""

from dataclasses import dataclass
from typing import Any, NamedTuple, get_args

import numpy as np
import pandas as pd

from ..errors import InputError
from ..inference.bands import joint_root
from ..inference.curves import Curves, trapezoid_weights
from ..inference.intervals import bounded
from ..inputs.aliases import Scale
from ..inputs.log import warn
from ..inputs.messages import choice, listing
from ..inputs.times import Grid, asked_times
from .record import Record


class Tests(NamedTuple):
    """The result of `Effects.test`.

    Attributes
    ----------
    at_times : DataFrame
        Wald tests that all arms are equal: ``time``, ``statistic``, ``df``, ``p_value``.
    curves : DataFrame
        Tests that two arms are equal at all the times: ``arm``, ``reference``, ``statistic`` (the largest absolute
        z-score), ``time`` (where it occurs), ``p_value``.
    """

    at_times: pd.DataFrame
    curves: pd.DataFrame

    def __repr__(self) -> str:
        parts = {"All arms equal, at each time": self.at_times, "Two arms equal, at all times": self.curves}
        return "\n\n".join(f"{title}\n{table.to_string(index=False, max_rows=20)}" for title, table in parts.items())


@dataclass(frozen=True, kw_only=True)
class Intervals:
    """How a table's intervals are made."""

    level: float = 0.95
    band: bool = False
    small_sample: bool = False


def arm_labels(arms: tuple[Any, ...], positions: Any) -> pd.Index:
    return pd.Index(list(arms), tupleize_cols=False).take(np.asarray(positions, int))


def _frame(record: Record, grid: Grid, labels: dict[str, list[int]], parts: list[dict[str, Any]]) -> pd.DataFrame:
    """Ordered by time as asked, and then by part. ``labels`` holds the positions of each part's arms."""
    columns = {name: arm_labels(record.cohort.arms, np.tile(arms, len(grid.asked))) for name, arms in labels.items()}
    columns["time"] = np.repeat(grid.asked, len(parts))
    columns |= {name: np.column_stack([part[name] for part in parts])[grid.position].ravel() for name in parts[0]}
    return pd.DataFrame(columns)


def arms_table(record: Record, intervals: Intervals) -> pd.DataFrame:
    curves, arms, parts = record.curves(intervals.small_sample), list(range(len(record.cohort.arms))), []
    root = joint_root(curves.inference) if intervals.band else None
    for quantity in map(curves.arm, arms):
        lower, upper = bounded(quantity.estimate, quantity.se, quantity.margin(intervals.level, root), curves.top)
        parts.append({"estimate": quantity.estimate, "se": quantity.se, "lower": lower, "upper": upper})
    return _frame(record, record.grid, {"arm": arms}, parts)


def _contrasts(
    record: Record, curves: Curves, grid: Grid, scale: str, reference: Any, intervals: Intervals
) -> pd.DataFrame:
    ratio, pairs = choice("scale", scale, get_args(Scale)) == "ratio", record.pairs(reference)
    root, level = joint_root(curves.inference) if intervals.band else None, intervals.level
    labels = {"arm": [arm for arm, _ in pairs], "reference": [base for _, base in pairs]}
    if not ratio:
        return _frame(record, grid, labels, [curves.difference(*pair).columns(level, root) for pair in pairs])
    ratios = [curves.log_ratio(*pair) for pair in pairs]
    parts = [quantity.columns(level, root, log=True) | {"defined": defined} for quantity, defined in ratios]
    return _where_defined(_frame(record, grid, labels, parts))


def _where_defined(table: pd.DataFrame) -> pd.DataFrame:
    defined = table.pop("defined")
    if not defined.all():
        lacking = listing(table["time"][~defined].unique(), 5)
        problem = f"A ratio needs two positive estimates, which time {lacking} lacks"
        if not defined.any():
            raise InputError(f"{problem}. Use scale='difference', or a time by which both arms have events.")
        warn(f"{problem} for some pair. Those rows are left out; scale='difference' has them all.")
    return table[defined].reset_index(drop=True)


def contrasts_table(record: Record, scale: str, reference: Any, intervals: Intervals) -> pd.DataFrame:
    return _contrasts(record, record.curves(intervals.small_sample), record.grid, scale, reference, intervals)


def average_table(record: Record, span: tuple[Any, Any], scale: str, reference: Any, level: float) -> pd.DataFrame:
    times = record.grid.times
    ends = [default if end is None else end for end, default in zip(span, times[[0, -1]], strict=True)]
    start, stop = np.asarray(asked_times(ends))
    if not times[0] * (1 - 1e-9) <= start <= stop <= times[-1] * (1 + 1e-9):
        raise InputError(
            f"start and stop must lie, in that order, within the fit's times: {times[0]:g} to {times[-1]:g}."
        )
    grid = Grid(np.array([stop]), np.array([stop]), np.zeros(1, int))
    curves = Curves(record.inference.averaged(trapezoid_weights(times, start, stop)), record.plan.estimand, grid.times)
    table = _contrasts(record, curves, grid, scale, reference, Intervals(level=level)).rename(columns={"time": "stop"})
    table.insert(2, "start", start)
    return table


def tests(record: Record) -> Tests:
    curves, grid, arms, rows = record.curves(), record.grid, record.cohort.arms, []
    root = joint_root(curves.inference)
    for arm, base in record.pairs():
        gap = curves.difference(arm, base)
        z, p_value = gap.z()[grid.position], gap.supremum(root).p_value(gap.p_value().min())
        rows.append((arms[arm], arms[base], z.max(), grid.asked[z.argmax()], p_value))
    whole = pd.DataFrame(rows, columns=["arm", "reference", "statistic", "time", "p_value"])
    return Tests(_frame(record, grid, {}, [curves.all_equal()]), whole)
