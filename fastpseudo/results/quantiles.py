"""Tables of the times by which a share of each arm has had the event."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, get_args

import numpy as np
import pandas as pd

from fastpseudo_kernels.runtime.arrays import Floats, Ints

from ..core.errors import InputError
from ..core.log import Log
from ..core.messages import choice, fraction, label_text, shown
from ..core.progress import with_progress
from ..diagnostics.evidence import Focus
from ..diagnostics.finding import LATER_TIME, SMALL_SAMPLE, Finding, Remedy
from ..estimators.analysis import Analysis
from ..estimators.base import HasWholeCurves
from ..inference.derivatives import derivatives_of
from ..inference.quantiles import FEW_TIMES, RiskCurves, first_crossings, recovered
from ..inputs.options.aliases import Scale
from ..inputs.options.plan import Plan
from ..inputs.options.times import Grid
from .answers import Answer, about
from .record import Question, Record, answer, findings_of
from .tables import Intervals, arm_labels

_QUICK_PASS = 2**21
"""Of rows times event times. Up to this, the limits are computed at every event time, and not searched for."""
_ENOUGH_AT_RISK = 20
_FAR_BELOW = 0.1


def of_risks(plan: Plan) -> Plan:
    """Return survival, or the cumulative incidence if the fit is about one cause."""
    return replace(plan, estimand="survival" if plan.estimand in ("survival", "rmst") else "cif")


def _at(record: Record, times: Floats) -> Analysis:
    return record.design.with_question(record.analysis, of_risks(record.plan), Grid.of(times))


def risk_curves(record: Record) -> RiskCurves:
    cohorts = [part.cohort for part in record.each]
    ends = np.min([cohort.last_times for cohort in cohorts], axis=0)
    times = np.unique(np.concatenate([cohort.time[cohort.of_cause] for cohort in cohorts]))
    times = times[times <= ends.max()]

    def evaluate(some: Floats) -> Floats:
        values = np.mean([derivatives_of(_at(part, some)).estimates().T for part in record.each], axis=0)
        return np.asarray(1 - values if record.plan.estimand in ("survival", "rmst") else values)

    whole = None
    if isinstance(record.analysis.estimator, HasWholeCurves) and len(times):
        estimators: list[Any] = [_at(part, times[-1:]).estimator for part in record.each]
        each = [estimator.whole_curves(times) for estimator in estimators]
        whole = None if each[0] is None else np.mean(each, axis=0)
    return RiskCurves(times, ends, whole, evaluate)


def _covariance(record: Record, times: Floats) -> Floats:
    """Return the covariance of the arms' curves, each at a time of its own."""
    grid = Grid.of(times)
    inference = answer(record, Question(plan=of_risks, grid=grid, focus=None)).inference
    return inference.averaged(1.0 * (times[:, None] == grid.times)).covariance[0]


def _pointwise(record: Record, times: Floats, intervals: Intervals, share: float, positions: Ints) -> Floats:
    question = Question(plan=of_risks, grid=Grid.of(times[positions]), focus=None)
    curves = answer(record, question).curves(intervals.small_sample)
    arms = [curves.arm(arm) for arm in range(len(record.cohort.arms))]
    risks = [1 - quantity.estimate if curves.estimand == "survival" else quantity.estimate for quantity in arms]
    if intervals.small_sample:  # One event has one degree of freedom, and a limit that would reach any share.
        arms = [
            replace(quantity, degrees=np.where(risk < _FAR_BELOW * share, np.inf, quantity.degrees))
            for quantity, risk in zip(arms, risks, strict=True)
        ]
    return np.array(
        [risks, [quantity.se for quantity in arms], [quantity.margin(intervals.level) for quantity in arms]]
    )


@dataclass(frozen=True)
class _Quantile:
    """This is one quantile of every arm. ``values`` holds each arm's estimate and limits, from the landmark."""

    q: float
    values: Floats


def _quantiles(record: Record, q: Any, intervals: Intervals) -> list[_Quantile]:
    shares, _ = [fraction("q", share) for share in np.ravel(q).tolist()], fraction("level", intervals.level)
    if not shares:
        raise InputError("q must hold at least one share, such as 0.5 for the median.")
    curves, arms, found = risk_curves(record), len(record.cohort.arms), []
    count = len(curves.times)
    every = count <= FEW_TIMES and count * len(record.cohort) <= _QUICK_PASS
    for share in shares:
        estimates, positions = (part[:, 0] for part in curves.reaching(np.full((arms, 1), share)))
        evaluate = partial(_pointwise, record, curves.times, intervals, share)
        limits = first_crossings(curves, share, np.where(positions < 0, curves.used - 1, positions), evaluate, every)
        # A curve that rests on the share has its midpoint for an estimate, which the upper limit must not precede.
        found.append(_Quantile(share, np.column_stack([estimates, limits[:, 0], np.maximum(limits[:, 1], estimates)])))
    return found


def _findings(record: Record, found: list[_Quantile], intervals: Intervals) -> tuple[Finding, ...]:
    """Check the curves behind some quantiles.

    Each arm's curve is judged where it is read. For a quantile that is not reached, that is its lower limit.
    """
    cohort, read = record.cohort, np.array([quantile.values[:, :2] for quantile in found])
    supported = [cohort.time[max(rows.stop - _ENOUGH_AT_RISK, rows.start)] for rows in cohort.rows]
    ends = np.min([part.cohort.last_times for part in record.each], axis=0)
    times = np.where(
        np.isfinite(read[..., 0]),
        np.minimum(read[..., 0], ends),
        np.where(np.isfinite(read[..., 1]), np.minimum(read[..., 1], supported), np.inf),
    )
    if not np.isfinite(times).any():
        return ()
    grid = Grid.of(times[np.isfinite(times)])
    question = Question(
        plan=of_risks, grid=grid, focus=Focus(arms=np.asarray((times[:, :, None] == grid.times).any(axis=0)))
    )
    plain = intervals.small_sample or record.each[0].resampling is not None

    def instead(remedy: Remedy) -> Remedy | None:
        if "times" in remedy.changes:
            return Remedy("a larger q" if remedy == LATER_TIME else "a smaller q", q=...)
        return None if plain and remedy == SMALL_SAMPLE else remedy

    subject = "the median" if [quantile.q for quantile in found] == [0.5] else "the quantiles"
    return about(subject, findings_of(record, question), instead)


def _table(record: Record, found: list[_Quantile]) -> pd.DataFrame:
    arms = record.cohort.arms
    estimate, lower, upper = record.cohort.clock(np.vstack([quantile.values for quantile in found])).T
    labels = {
        "arm": arm_labels(arms, list(range(len(arms))) * len(found)),
        "q": np.repeat([one.q for one in found], len(arms)),
    }
    return pd.DataFrame(labels | {"estimate": estimate, "lower": lower, "upper": upper})


def _contrasts(record: Record, found: list[_Quantile], scale: str, reference: Hashable, log: Log) -> pd.DataFrame:
    if choice("scale", scale, get_args(Scale)).startswith("risk "):
        raise InputError(f"scale={scale!r} compares risks, and a quantile is a time. Use 'difference' or 'ratio'.")
    ratio, arms, pairs = scale == "ratio", record.cohort.arms, record.pairs(reference)
    rows, lacking = [], dict[str, None]()
    for quantile in found:
        values, reached = record.cohort.clock(quantile.values), np.isfinite(quantile.values[:, 0])
        covariance = (
            _covariance(record, np.where(reached, quantile.values[:, 0], 0.0))
            if reached.sum() > 1
            else np.eye(len(arms))
        )
        with np.errstate(divide="ignore"):
            values = np.log(values) if ratio else values
        for arm, base in pairs:
            if short := [side for side in (arm, base) if not np.isfinite(values[side, 0])]:
                lacking |= {f"{shown(arms[side])} at q={label_text(quantile.q)}": None for side in short}
                continue
            spread = np.sqrt(covariance[arm, arm] * covariance[base, base])
            contrast = recovered(values[arm], values[base], covariance[arm, base] / spread if spread > 0 else 0.0)
            rows.append((arm, base, quantile.q, *(np.exp(contrast) if ratio else contrast)))
    if lacking:
        log.warn(
            f"A quantile is not reached within follow-up{', or is 0,' if ratio else ''} for arm "
            f"{', '.join(list(lacking)[:6])}, so its pairs are left out. Ask for a smaller q, or compare restricted "
            "means."
        )
    table = pd.DataFrame(rows, columns=["arm", "reference", "q", "estimate", "lower", "upper"], dtype=float)
    return table.assign(arm=arm_labels(arms, table["arm"]), reference=arm_labels(arms, table["reference"]))


class Quantiles:
    """One search and one set of findings, for the arms' table and for their contrasts."""

    @with_progress("Finding the quantiles")
    def __init__(self, record: Record, q: Any, intervals: Intervals) -> None:
        record.require("quantiles", "A quantile, as from quantiles and quantile_contrasts,")
        self._record, self._found = record, _quantiles(record, q, intervals)
        self._findings = _findings(record, self._found, intervals)

    def arms(self) -> Answer:
        return Answer(_table(self._record, self._found), self._findings)

    def contrasts(self, scale: str, reference: object) -> Answer:
        return Answer(_contrasts(self._record, self._found, scale, reference, log := Log()), self._findings, log)
