"""Tables of the times by which a share of each arm has had the event."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, get_args

import numpy as np
import pandas as pd

from fastpseudo_kernels.runtime.arrays import Floats, Ints

from ..core.errors import InputError
from ..core.log import Log
from ..core.messages import choice, fraction, label_text, shown
from ..diagnostics.evidence import Focus
from ..diagnostics.finding import Finding
from ..estimators.analysis import Analysis, asking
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


def _of_risks(plan: Plan) -> Plan:
    """Survival, or the cumulative incidence if the fit is about one cause."""
    return replace(plan, estimand="survival" if plan.estimand in ("survival", "rmst") else "cif")


def _at(record: Record, times: Floats) -> Analysis:
    return asking(record.analysis, _of_risks(record.plan), Grid.of(times))


def risk_curves(record: Record) -> RiskCurves:
    cohorts = [part.cohort for part in record.each]
    ends = np.min([cohort.time[[rows.stop - 1 for rows in cohort.rows]] for cohort in cohorts], axis=0)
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
    """Of the arms' curves, each at a time of its own."""
    grid = Grid.of(times)
    inference = answer(record, Question(plan=_of_risks, grid=grid, focus=None)).inference
    return inference.averaged(1.0 * (times[:, None] == grid.times)).covariance[0]


def _pointwise(record: Record, times: Floats, intervals: Intervals, share: float, positions: Ints) -> Floats:
    question = Question(plan=_of_risks, grid=Grid.of(times[positions]), focus=None)
    curves = answer(record, question).curves(intervals.small_sample)
    arms = [curves.arm(arm) for arm in range(len(record.cohort.arms))]
    risks = [1 - own.estimate if curves.estimand == "survival" else own.estimate for own in arms]
    if intervals.small_sample:  # One event has one degree of freedom, and a limit that would reach any share.
        arms = [
            replace(own, degrees=np.where(risk < _FAR_BELOW * share, np.inf, own.degrees))
            for own, risk in zip(arms, risks, strict=True)
        ]
    return np.array([risks, [own.se for own in arms], [own.margin(intervals.level) for own in arms]])


@dataclass(frozen=True)
class _Quantile:
    """``values`` holds each arm's estimate and limits, from the landmark."""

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
    """Each arm's curve is judged where it is read. For a quantile that is not reached, that is its lower limit."""
    cohort, read = record.cohort, np.array([own.values[:, :2] for own in found])
    supported = [cohort.time[max(rows.stop - _ENOUGH_AT_RISK, rows.start)] for rows in cohort.rows]
    ends = np.min([part.cohort.time[part.cohort.bounds[1:] - 1] for part in record.each], axis=0)
    times = np.where(
        np.isfinite(read[..., 0]),
        np.minimum(read[..., 0], ends),
        np.where(np.isfinite(read[..., 1]), np.minimum(read[..., 1], supported), np.inf),
    )
    if not np.isfinite(times).any():
        return ()
    grid = Grid.of(times[np.isfinite(times)])
    question = Question(
        plan=_of_risks, grid=grid, focus=Focus(arms=np.asarray((times[:, :, None] == grid.times).any(axis=0)))
    )
    plain = intervals.small_sample or record.each[0].resampling is not None
    remedies = {"an earlier time": "a smaller q", "a later time": "a larger q"} | (
        {"small-sample": ""} if plain else {}
    )
    return about(
        "the median" if [own.q for own in found] == [0.5] else "the quantiles", findings_of(record, question), remedies
    )


def _table(record: Record, found: list[_Quantile]) -> pd.DataFrame:
    arms = record.cohort.arms
    estimate, lower, upper = record.cohort.clock(np.vstack([quantile.values for quantile in found])).T
    labels = {
        "arm": arm_labels(arms, list(range(len(arms))) * len(found)),
        "q": np.repeat([one.q for one in found], len(arms)),
    }
    return pd.DataFrame(labels | {"estimate": estimate, "lower": lower, "upper": upper})


def _contrasts(record: Record, found: list[_Quantile], scale: str, reference: Any, log: Log) -> pd.DataFrame:
    ratio, arms, pairs = choice("scale", scale, get_args(Scale)) == "ratio", record.cohort.arms, record.pairs(reference)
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
            if short := [own for own in (arm, base) if not np.isfinite(values[own, 0])]:
                lacking |= {f"{shown(arms[own])} at q={label_text(quantile.q)}": None for own in short}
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

    def __init__(self, record: Record, q: Any, intervals: Intervals) -> None:
        record.refuse_histories("A quantile, as from quantiles and quantile_contrasts,")
        self._record, self._found = record, _quantiles(record, q, intervals)
        self._findings = _findings(record, self._found, intervals)

    def arms(self) -> Answer:
        return Answer(_table(self._record, self._found), self._findings)

    def contrasts(self, scale: str, reference: Any) -> Answer:
        return Answer(_contrasts(self._record, self._found, scale, reference, log := Log()), self._findings, log)
