"""Tables of the times by which a share of each arm has had the event."""

from dataclasses import dataclass, replace
from typing import Any, get_args

import numpy as np
import pandas as pd

from fastpseudo_kernels.runtime.arrays import Floats

from ..core.errors import InputError
from ..core.log import warn
from ..core.messages import choice, fraction, label_text, shown
from ..estimators.analysis import Analysis, asking
from ..estimators.base import HasWholeCurves
from ..inference.bootstrap import bootstrap
from ..inference.closed_form import ClosedForm
from ..inference.covariance import Pointwise
from ..inference.derivatives import derivatives_of
from ..inference.intervals import Quantity
from ..inference.pooled import Pooled
from ..inference.quantiles import RiskCurves, recovered
from ..inputs.options.aliases import Scale
from ..inputs.options.times import Grid
from .record import Record
from .tables import arm_labels


def _at(record: Record, times: Floats) -> Analysis:
    """Of survival, or of the cumulative incidence if the fit is about one cause."""
    estimand = "survival" if record.plan.estimand in ("survival", "rmst") else "cif"
    return asking(record.analysis, replace(record.plan, estimand=estimand), Grid.of(times))


def _curves(record: Record) -> RiskCurves:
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


def _inference(record: Record, times: Floats) -> Pointwise:
    """For each arm's curve at a time of its own."""
    if record.parts:
        return Pooled([_inference(part, times) for part in record.parts])
    analysis, drawn = _at(record, times), record.resampling
    derivatives, own = derivatives_of(analysis), 1.0 * (times[:, None] == analysis.sample.times)
    if drawn is None:
        return ClosedForm(derivatives.averaged(own))
    return bootstrap(analysis, derivatives.estimates(), drawn.count, drawn.seed, drawn.n_jobs)[0].averaged(own)


@dataclass(frozen=True)
class _Quantile:
    """``values`` holds each arm's estimate and limits, from the landmark.

    ``covariance`` is that of the curves there.
    """

    q: float
    values: Floats
    covariance: Floats


def _quantiles(record: Record, q: Any, level: float) -> list[_Quantile]:
    shares, level = [fraction("q", share) for share in np.ravel(q).tolist()], fraction("level", level)
    if not shares:
        raise InputError("q must hold at least one share, such as 0.5 for the median.")
    curves, arms, found = _curves(record), len(record.cohort.arms), []
    for share in shares:
        estimates, positions = (part[:, 0] for part in curves.reaching(np.full((arms, 1), share)))
        # Where the curve never gets there, its last error still gives a lower limit.
        inference = _inference(
            record, np.append(curves.times, 0.0)[np.where(positions < 0, curves.used - 1, positions)]
        )
        margins = np.array([Quantity.of(inference, np.zeros(1), one[None]).margin(level)[0] for one in np.eye(arms)])
        limits = curves.reaching(share + np.outer(margins, [-1, 1]))[0]
        found.append(_Quantile(share, np.column_stack([estimates, limits]), inference.covariance[0]))
    return found


def quantile_table(record: Record, q: Any, level: float) -> pd.DataFrame:
    found, arms = _quantiles(record, q, level), record.cohort.arms
    estimate, lower, upper = record.cohort.clock(np.vstack([quantile.values for quantile in found])).T
    labels = {
        "arm": arm_labels(arms, list(range(len(arms))) * len(found)),
        "q": np.repeat([one.q for one in found], len(arms)),
    }
    return pd.DataFrame(labels | {"estimate": estimate, "lower": lower, "upper": upper})


def quantile_contrast_table(record: Record, q: Any, scale: str, reference: Any, level: float) -> pd.DataFrame:
    ratio, arms, pairs = choice("scale", scale, get_args(Scale)) == "ratio", record.cohort.arms, record.pairs(reference)
    rows, lacking = [], dict[str, None]()
    for quantile in _quantiles(record, q, level):
        values, covariance = record.cohort.clock(quantile.values), quantile.covariance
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
        warn(
            f"A quantile is not reached within follow-up{', or is 0,' if ratio else ''} for arm "
            f"{', '.join(list(lacking)[:6])}, so its pairs are left out. Ask for a smaller q, or compare restricted "
            "means."
        )
    table = pd.DataFrame(rows, columns=["arm", "reference", "q", "estimate", "lower", "upper"], dtype=float)
    return table.assign(arm=arm_labels(arms, table["arm"]), reference=arm_labels(arms, table["reference"]))
