"""Checks of the estimates themselves: ``range``, and the gaps to each arm's own curve, ``pooling`` and ``fit``."""

from collections.abc import Callable
from typing import cast

import numpy as np
from scipy import special

from fastpseudo_kernels.runtime.arrays import Floats

from ..core.errors import FitError
from ..core.voice import Message, joined
from ..estimators.base import Modelled
from ..estimators.hazards import less_kaplan_meier
from ..estimators.pseudo import WeightedMean
from ..inference.closed_form import sandwich
from ..inference.curves import all_zero
from ..inputs.options.estimands import UNBOUNDED
from ..models.marginal import MarginalCox
from .evidence import Evidence, Spot
from .finding import COSTLY, MATERIAL, Finding, Remedy, beyond_noise
from .kinds import FIT, POOLING, RANGE
from .remedies import other_method

Gap = Callable[[Floats, Floats | None], Floats]
_VISIBLE = 0.005
"""Along a curve, a smaller excursion, as a share of the range, is not worth a word."""
_COSTLY_IF_ADJUSTED, _COSTLY_CONTRAST = 1.2, 1.15
NOT_PROPORTIONAL = 0.005
_EARLY = 0.05
"""A spline's first knot comes after this share of the events."""


def _each_arms_curve(evidence: Evidence) -> tuple[Remedy, ...]:
    """Offer an estimator that takes each arm's curve from that arm alone."""
    if evidence.plan.method.pools_censoring and evidence.plan.censoring is None:
        return (Remedy("a censoring curve for each arm ({censoring})", censoring="1"),)
    return other_method(evidence, "kaplan-meier")


def in_range(evidence: Evidence) -> Finding | None:
    """Check that every estimate is within its range.

    ``value`` is the estimate that is furthest out, or a curve's step in the wrong direction.
    """
    if evidence.inference is None:
        return None
    times, estimand = evidence.sample.times, evidence.plan.estimand
    judged = slice(evidence.positions[-1] + 1 if evidence.open_ended and not evidence.focus.drawn else len(times))
    times, estimates = times[judged], evidence.inference.estimates[judged].T
    errors = np.sqrt(evidence.inference.covariance[judged].diagonal(axis1=1, axis2=2)).T
    scale = np.maximum(evidence.scale(times), 1e-300)
    top = scale * (np.inf if estimand in UNBOUNDED else 1.0)
    outside = np.maximum(estimates - top, -estimates) - (_VISIBLE if evidence.is_curve else 1e-9) * scale
    outside[~evidence.asked[:, judged]] = -1.0
    rising = estimates if estimand == "survival" else -estimates
    steps = rising - np.minimum.accumulate(rising, axis=1)
    steps *= evidence.asked[:, judged]
    allowed = np.maximum(2 * _VISIBLE * scale, errors * (not evidence.focus.drawn))
    excess = outside if (outside > 0).any() or not (steps > allowed).any() else steps - allowed
    arm, b = divmod(int(excess.argmax()), len(times))
    value = estimates[arm, b]
    spot = Spot(value, top[b] if value > top[b] / 2 else 0.0, arm, float(evidence.cohort.clock(times[b])))
    if outside[arm, b] > 0:
        digits = 3 if outside[arm, b] > _VISIBLE * scale[b] else 6
        words = (
            "The {estimate} for {arm:arm} at {time:time} is {value:level %d}, outside its range of 0 to {top:given}."
        )
        return evidence.fails(RANGE, spot, words % digits, _each_arms_curve(evidence), top=top[b])
    if steps[arm, b] > allowed[arm, b]:
        words = "The curve of {arm:arm} has {step:side risen/fallen} by {step:amount} at {time:time}, which cannot be."
        spot, sign = Spot(steps[arm, b], allowed[arm, b], spot.arm, spot.time), 1 if estimand == "survival" else -1
        return evidence.fails(RANGE, spot, words, _each_arms_curve(evidence), step=sign * spot.value)
    return evidence.passes(RANGE, spot, "Every estimate is within its range, and no curve turns back.")


def _z_scores(evidence: Evidence, gap: Gap, time: float) -> Floats:
    by_row = np.zeros((len(evidence.arms), 1, len(evidence.cohort)))
    sizes = np.abs(gap(np.array([time]), by_row))
    return (sizes / np.maximum(evidence.noise(by_row), 1e-300))[:, 0]


def _first_real(evidence: Evidence, ratios: Floats, z_scores: Callable[[int], Floats]) -> Spot | None:
    """Return the worst material gap that is more than noise."""
    if ratios.max() <= MATERIAL:
        return None
    critical = beyond_noise(len(ratios) * np.sqrt(ratios.shape[1]) / 2)
    for b in np.argsort(-ratios.max(axis=0)).tolist():
        if ratios[:, b].max() > MATERIAL:
            real = np.where(z_scores(b) > critical, ratios[:, b], 0.0)
            if real.max() > MATERIAL:
                return evidence.spot(int(real.argmax()), b, real.max())
    return None


def _censoring_differs(evidence: Evidence) -> str:
    """Compare each arm's censorings with those expected from its person-time in short intervals."""
    cohort, horizon = evidence.cohort, evidence.times[-1]
    some = np.sort(cohort.time[:: max(len(cohort) // 4096, 1)])
    some = some[some < horizon]
    cuts = np.unique(np.append(some[:: max(len(some) // 64, 1)], [0.0, horizon * (1 - 1e-9)]))
    seen, exposure = np.empty((2, len(cohort.arms), len(cuts) - 1))
    for arm, rows in enumerate(evidence.arms):
        time = cohort.time[rows]
        left = np.searchsorted(time, cuts, "right")
        seen[arm] = np.diff(left - np.searchsorted(np.flatnonzero(cohort.status[rows] > 0), left))
        exposure[arm] = np.diff(np.append(0.0, np.cumsum(time))[left] + cuts * (len(time) - left))
    expected = (exposure / np.maximum(exposure.sum(axis=0), 1e-300)) @ seen.sum(axis=0) + 0.5
    ratio = (seen.sum(axis=1) + 0.5) / expected
    if special.chdtrc(len(ratio) - 1, expected @ (ratio - 1) ** 2) > 0.001 or ratio.max() < 1.2 * ratio.min():
        return ""
    words = "Censoring differs by arm: {most:arm} is censored at {ratio:.2g} times the rate of {least:arm}."
    most, least = cohort.arms[ratio.argmax()], cohort.arms[ratio.argmin()]
    return Message(words, most=most, least=least, ratio=ratio.max() / ratio.min())


def _costly_contrast(evidence: Evidence, cost: list[float]) -> Finding | None:
    """Fail if a contrast is less precise than that of the arms' own curves, although each arm is not."""
    assert evidence.inference is not None
    covariance, alone = evidence.inference.covariance[evidence.positions[-1]], evidence.plain_errors(evidence.times[-1])
    if evidence.plan.cluster is not None or not all(cost):
        return None
    variances = covariance.diagonal()
    ratios = np.sqrt(np.maximum(variances[:, None] + variances - 2 * covariance, 0.0)) / np.hypot(alone[:, None], alone)
    other, arm = sorted(np.unravel_index(ratios.argmax(), ratios.shape))
    if ratios.max() <= _COSTLY_CONTRAST:
        return None
    words = (
        "At {time:time}, the standard error of {arm:arm} against {other:arm} is {value:.2f} times that from their own "
        "Kaplan-Meier curves, so the adjustment has lost precision."
    )
    spot = evidence.spot(int(arm), -1, ratios.max(), _COSTLY_CONTRAST)
    return evidence.fails(POOLING, spot, words, _each_arms_curve(evidence), other=evidence.cohort.arms[other])


def pooling(evidence: Evidence) -> Finding | None:
    """Check that pooling the arms' censoring does no harm.

    ``value`` is the gap to the arm's own curve in standard errors, or the ratio of their standard errors.
    """
    analysis, plan, sample = evidence.analysis, evidence.plan, evidence.sample
    if (
        analysis is None
        or plan.censoring is not None
        or plan.method.censoring_given != "nothing"
        or not plan.method.weighs_outcomes
    ):
        return None
    assert evidence.inference is not None
    # An outcome model moves the estimate for good reasons too, so the plain mean of the values is judged.
    plain = plan.method.pools_censoring or plan.outcome is None
    pooled = analysis.estimator if plain else WeightedMean(sample, analysis.balancing)
    estimates = (
        evidence.inference.estimates[evidence.positions].T if plain else pooled.evaluate(evidence.positions, None)
    )

    def gap(times: Floats, out: Floats | None) -> Floats:
        pooled_values = pooled.evaluate(np.searchsorted(sample.times, times), out)
        return less_kaplan_meier(pooled_values, sample, analysis.balancing, times, out)

    gaps = estimates - np.array([evidence.plain_values(time) for time in evidence.times]).T
    ratios = np.abs(gaps) / evidence.errors
    differs = _censoring_differs(evidence) if ratios.max() > MATERIAL and plan.treatment not in plan.strata else ""
    real = _first_real(evidence, ratios, lambda b: _z_scores(evidence, gap, evidence.times[b])) if not differs else None
    if spot := (evidence.worst(ratios) if differs else real):
        what = "The pooled censoring curve puts" if plan.method.pools_censoring else "Pooled pseudo-observations put"
        words = (
            "{what} {arm:arm} {gap:side above/below} its own Kaplan-Meier curve at {time:time}, by {gap:amount} or "
            "{value:.1f} standard errors."
        )
        facts = {"what": joined(differs, what), "gap": gaps[spot.cell]}
        return evidence.fails(POOLING, spot, words, _each_arms_curve(evidence), **facts)
    cost = evidence.cost() if plain else [0.0]
    # Predictions are used only to gain precision, so a smaller loss is worth a word there.
    most = _COSTLY_IF_ADJUSTED if "predictions" in plan.method.options else COSTLY
    if max(cost) > most:
        words = (
            "Pooling the arms' censoring makes the standard error of {arm:arm} at {time:time} {value:.2f} times that "
            "of its own Kaplan-Meier curve."
        )
        spot = evidence.spot(cost.index(max(cost)), -1, max(cost), most)
        return evidence.fails(POOLING, spot, words, _each_arms_curve(evidence))
    if "predictions" in plan.method.options and (costly := _costly_contrast(evidence, cost)) is not None:
        return costly
    words = "Pooling the arms' censoring neither moves an estimate nor costs much precision."
    return evidence.passes(POOLING, evidence.worst(ratios), words)


def _proportional(evidence: Evidence) -> Finding | None:
    assert evidence.analysis is not None
    try:
        score = MarginalCox(evidence.cohort, evidence.analysis.balancing).trend_score()
    except FitError:  # Without events there is no ratio to doubt, and another check says so.
        return None
    p_value = float(all_zero(sandwich(score, evidence.cohort)[0])["p_value"][0])
    if p_value >= NOT_PROPORTIONAL:
        return None
    words = (
        "The hazards are not proportional (p = {value:.1g}), so one hazard ratio, and the curves built on it, mislead."
    )
    return evidence.fails(FIT, Spot(p_value, NOT_PROPORTIONAL), words, _each_arms_curve(evidence))


def fit(evidence: Evidence) -> Finding | None:
    """Check that a model's curves agree with the data.

    ``value`` is the gap to the arm's own rows in standard errors, or the p-value of proportional hazards.
    """
    method = evidence.plan.method
    if evidence.analysis is None or not method.misfit:
        return None
    gap = cast(Modelled, evidence.analysis.estimator).departure
    gaps = gap(evidence.times, None)
    ratios = np.abs(gaps) / evidence.errors

    def z_scores(b: int) -> Floats:
        # Among its first events a smooth curve can be far off, and they are too few to show it. The next ones can.
        early = method.smooth and (evidence.events[:, b] < _EARLY * evidence.all_events).any()
        return np.max(
            [_z_scores(evidence, gap, evidence.times[b] * k) for k in ((0.5, 1, 2, 4) if early else (1,))], axis=0
        )

    if (spot := _first_real(evidence, ratios, z_scores)) is not None:
        words = (
            "At {time:time} the {estimate} for {arm:arm} is {gap:amount} {gap:side above/below} what its own {rows} "
            "show, which is {value:.1f} standard errors: {why}."
        )
        return evidence.fails(FIT, spot, words, _each_arms_curve(evidence), gap=gaps[spot.cell], why=method.misfit)
    if method.reports_hazard_ratios and (found := _proportional(evidence)) is not None:
        return found
    words = "The model's curves agree with each arm's own {rows}, to within noise."
    return evidence.passes(FIT, evidence.worst(ratios), words)
