"""Intervals and tests, as tables."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, get_args

import numpy as np
import pandas as pd

from ..core.errors import InputError
from ..core.log import warn
from ..core.messages import choice, listing
from ..diagnostics.finding import Finding
from ..estimators.analysis import Analysis
from ..inference.bands import Band
from ..inference.curves import Curves, trapezoid_weights
from ..inference.intervals import Quantity, bounded
from ..inputs.options.aliases import Scale
from ..inputs.options.times import SINGLE, Grid, asked_times
from .masking import Masking
from .record import Record


class Tests(NamedTuple):
    """The result of `Effects.test`.

    Attributes
    ----------
    at_times : DataFrame
        Wald tests that all arms are equal: ``time``, ``statistic``, ``df``, ``p_value``.
    curves : DataFrame
        Tests that two arms are equal along their curves: ``arm``, ``reference``, ``statistic`` (the largest absolute
        z-score), ``time`` (where it occurs), ``p_value``, and the ``start`` and ``stop`` of the times that
        were tested: those at which both arms have enough events and rows at risk.
    """

    at_times: pd.DataFrame
    curves: pd.DataFrame

    def __repr__(self) -> str:
        parts = {"All arms equal, at each time": self.at_times, "Two arms equal, from start to stop": self.curves}
        return "\n\n".join(f"{title}\n{table.to_string(index=False, max_rows=20)}" for title, table in parts.items())


@dataclass(frozen=True, kw_only=True)
class Intervals:
    """How a table's intervals are made. With ``of_risks``, survival is first turned into risk."""

    level: float = 0.95
    band: bool = False
    small_sample: bool = False
    of_risks: bool = False

    def curves(self, record: Record) -> Curves:
        curves = record.curves(self.small_sample)
        return curves.of_risks() if self.of_risks else curves


def on_scale(scale: str, estimand: str, intervals: Intervals) -> tuple[bool, Intervals]:
    """Say whether a scale is of ratios, and return the intervals that it needs: those of risks, for a scale of
    risks.
    """
    if not choice("scale", scale, get_args(Scale)).startswith("risk "):
        return scale == "ratio", intervals
    if estimand not in ("survival", "cif"):
        raise InputError(
            f"scale={scale!r} compares risks, which estimand={estimand!r} is not. Use "
            f"scale={scale.removeprefix('risk ')!r}."
        )
    return scale == "risk ratio", replace(intervals, of_risks=True)


def arm_labels(arms: tuple[Hashable, ...], positions: object) -> pd.Index:
    return pd.Index(list(arms), tupleize_cols=False).take(np.asarray(positions, int))


def stacked(tables: list[pd.DataFrame], **labels: list[Hashable]) -> pd.DataFrame:
    """Return one table, with columns of ``labels`` in front that say which part each row is from."""
    sizes, table = [len(part) for part in tables], pd.concat(tables, ignore_index=True)
    for position, (name, values) in enumerate(labels.items()):
        table.insert(position, name, pd.Series(values, dtype=object).repeat(sizes).reset_index(drop=True))
    return table


def averaged(record: Record, table_of: Callable[[Analysis], pd.DataFrame]) -> pd.DataFrame:
    """Return a table that describes the patients, with its numbers averaged over any imputations.

    Its first column is a key.
    """
    first, *others = (table_of(part.analysis) for part in record.each)
    if not others:
        return first
    return pd.concat([first, *others]).groupby(first.columns[0], sort=False, as_index=False).mean()


def by_time(record: Record, grid: Grid, labels: dict[str, list[int]], parts: list[dict[str, Any]]) -> pd.DataFrame:
    """Make a table that is ordered by time as asked, and then by part.

    ``labels`` holds the positions of each part's arms.
    """
    columns = {name: arm_labels(record.cohort.arms, np.tile(arms, len(grid.asked))) for name, arms in labels.items()}
    columns["time"] = np.repeat(grid.asked, len(parts))
    columns |= {name: np.column_stack([part[name] for part in parts])[grid.position].ravel() for name in parts[0]}
    return pd.DataFrame(columns, copy=False)


def _band(record: Record, curves: Curves, intervals: Intervals) -> Band | None:
    return record.band(curves) if intervals.band else None


def _kept_to(band: Band | None, quantity: Quantity, columns: dict[str, Any], low: Any, high: Any) -> dict[str, Any]:
    """Keep a band to its times.

    Outside its times a band says nothing, and so spans all that is possible. At time 0 there is nothing to doubt.
    """
    if band is None:
        return columns
    inside = quantity.within(band.supported)
    limits = {"lower": np.where(inside, columns["lower"], low), "upper": np.where(inside, columns["upper"], high)}
    start, stop = (np.full(len(inside), end) for end in band.times[inside][[0, -1]])
    return columns | limits | {"band_start": start, "band_stop": stop}


def arms_table(record: Record, intervals: Intervals) -> pd.DataFrame:
    curves, arms, parts = intervals.curves(record), list(range(len(record.cohort.arms))), []
    band, start = _band(record, curves, intervals), curves.times == 0
    for quantity in map(curves.arm, arms):
        lower, upper = bounded(quantity.estimate, quantity.se, quantity.margin(intervals.level, band), curves.top)
        columns = {"estimate": quantity.estimate, "se": quantity.se, "lower": lower, "upper": upper}
        parts.append(_kept_to(band, quantity, columns, np.where(start, lower, 0.0), np.where(start, upper, curves.top)))
    return by_time(record, record.grid, {"arm": arms}, parts)


def _contrasts(
    record: Record, curves: Curves, grid: Grid, ratio: bool, reference: Hashable, intervals: Intervals
) -> pd.DataFrame:
    pairs, band, level, parts = record.pairs(reference), _band(record, curves, intervals), intervals.level, []
    labels = {"arm": [arm for arm, _ in pairs], "reference": [base for _, base in pairs]}
    for pair in pairs:
        if ratio:
            quantity, defined = curves.log_ratio(*pair)
            parts.append(
                _kept_to(band, quantity, quantity.columns(level, band, log=True), 0.0, np.inf) | {"defined": defined}
            )
        else:
            quantity, widest = curves.difference(*pair), np.where(curves.times == 0, 0.0, curves.top)
            parts.append(_kept_to(band, quantity, quantity.columns(level, band), -widest, widest))
    table = by_time(record, grid, labels, parts)
    return where_defined(table) if ratio else table


class NoRatio(InputError):
    """No pair of arms has a ratio at any time."""


def where_defined(table: pd.DataFrame) -> pd.DataFrame:
    defined = table.pop("defined")
    if not defined.all():
        lacking = listing(table["time"][~defined].unique(), 5)
        problem = f"A ratio needs two positive estimates, which time {lacking} lacks"
        if not defined.any():
            raise NoRatio(f"{problem}. Use scale='difference', or a time by which both arms have events.")
        warn(f"{problem} for some pair. Those rows are left out; scale='difference' has them all.")
    return table[defined].reset_index(drop=True)


def contrasts_table(record: Record, scale: str, reference: Hashable, intervals: Intervals) -> pd.DataFrame:
    ratio, intervals = on_scale(scale, record.plan.estimand, intervals)
    return _contrasts(record, intervals.curves(record), record.grid, ratio, reference, intervals)


def average_table(
    record: Record, span: tuple[Hashable, Hashable], scale: str, reference: Hashable, level: float
) -> pd.DataFrame:
    times = record.grid.asked[record.grid.first_asked]
    ends = [default if end is None else end for end, default in zip(span, times[[0, -1]], strict=True)]
    start, stop = (float(asked_times(end)[0]) for end in ends)
    if not times[0] * (1 - SINGLE) <= start <= stop <= times[-1] * (1 + SINGLE):
        raise InputError(
            f"start and stop must lie, in that order, within the fit's times: {times[0]:g} to {times[-1]:g}."
        )
    grid = Grid(np.array([stop]), np.array([stop - record.cohort.origin.landmark]), np.zeros(1, int))
    curves = Curves(
        record.inference.averaged(np.tile(trapezoid_weights(times, start, stop), (len(record.cohort.arms), 1))),
        record.plan.estimand,
        grid.times,
    )
    ratio, intervals = on_scale(scale, record.plan.estimand, Intervals(level=level))
    curves = curves.of_risks() if intervals.of_risks else curves
    table = _contrasts(record, curves, grid, ratio, reference, intervals).rename(columns={"time": "stop"})
    table.insert(2, "start", start)
    return table


def tests(record: Record) -> Tests:
    curves, grid, arms, rows = record.curves(), record.grid, record.cohort.arms, []
    band = record.band(curves)
    for arm, base in record.pairs():
        gap = curves.difference(arm, base)
        inside = gap.within(band.supported)
        z, asked = gap.z()[grid.position][inside[grid.position]], grid.asked[inside[grid.position]]
        p_value = gap.supremum(band).p_value(gap.p_value()[inside].min())
        rows.append((arms[arm], arms[base], z.max(), asked[z.argmax()], p_value, asked.min(), asked.max()))
    whole = pd.DataFrame(rows, columns=["arm", "reference", "statistic", "time", "p_value", "start", "stop"])
    return Tests(by_time(record, grid, {}, [curves.all_equal()]), whole)


def findings_table(findings: tuple[Finding, ...], arms: tuple[Any, ...]) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "check": [finding.check for finding in findings],
            "passed": [bool(finding.passed) for finding in findings],
            "arm": pd.Series(
                [None if finding.arm is None else arms[finding.arm] for finding in findings], dtype=object
            ),
            "time": np.array([finding.time for finding in findings], float),
            "value": np.array([finding.value for finding in findings], float),
            "limit": np.array([finding.limit for finding in findings], float),
            "message": [str(finding.message()) for finding in findings],
        }
    )


def checks_table(record: Record, min_count: int | None = None) -> pd.DataFrame:
    table = findings_table(record.findings, record.cohort.arms)
    if min_count is None:
        return table
    Masking(min_count)
    messages = ["Passed." if finding.passed else finding.fault.meaning for finding in record.findings]
    return table.assign(
        value=table["value"].mask(np.array([finding.fault.reveals_counts for finding in record.findings], bool)),
        message=messages,
    )
