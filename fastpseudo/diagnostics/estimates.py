"""Checks of the estimates themselves: ``range``, and the gaps to each arm's own curve, ``pooling`` and ``fit``."""

from collections.abc import Callable
from typing import cast

import numpy as np
from scipy import special

from fastpseudo_kernels.runtime.arrays import Floats

from ..core.errors import FitError
from ..estimators.base import Modelled
from ..estimators.hazards import less_kaplan_meier
from ..estimators.pseudo import WeightedMean
from ..inference.closed_form import sandwich
from ..inference.curves import all_zero
from ..inputs.options.estimands import UNBOUNDED
from ..models.marginal import MarginalCox
from .evidence import Evidence, worst
from .finding import COSTLY, MATERIAL, Finding, beyond_noise
from .remedies import other_method

Gap = Callable[[Floats, Floats | None], Floats]
_VISIBLE = 0.005
"""Along a curve, a smaller excursion, as a share of the range, is not worth a word."""
_COSTLY_IN_A_TRIAL = 1.2
NOT_PROPORTIONAL = 0.005
_EARLY = 0.05
"""A spline's first knot comes after this share of the events."""


def _own_curves(evidence: Evidence) -> tuple[str, ...]:
    if evidence.plan.trial is None:
        return other_method(evidence, "kaplan-meier")
    if evidence.plan.censoring is None:
        return ("a censoring curve for each arm (censoring='1')",)
    return (
        ("estimator='residual'",)
        if evidence.plan.method.name != "residual"
        else ("fp.estimate with method='kaplan-meier'",)
    )


def in_range(evidence: Evidence) -> Finding | None:
    """``value`` is the estimate that is furthest out, or a curve's step in the wrong direction."""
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
    arm, b = worst(outside if (outside > 0).any() or not (steps > allowed).any() else steps - allowed)
    value, limit = estimates[arm, b], top[b] if estimates[arm, b] > top[b] / 2 else 0.0
    when, passed = float(evidence.cohort.clock(times[b])), False
    if outside[arm, b] > 0:
        digits = 3 if outside[arm, b] > _VISIBLE * scale[b] else 6
        words = (
            f"The estimate for {evidence.name(arm)} at time {when:g} is {value:.{digits}g}, outside its range of 0 to "
            f"{top[b]:g}."
        )
    elif steps[arm, b] > allowed[arm, b]:
        value, limit = steps[arm, b], allowed[arm, b]
        words = (
            f"The curve of {evidence.name(arm)} has {'risen' if estimand == 'survival' else 'fallen'} by {value:.2g} "
            f"at time {when:g}, which cannot be."
        )
    else:
        passed, words = True, "Every estimate is within its range, and no curve turns back."
    remedies = () if passed else _own_curves(evidence)
    return Finding(
        check="range", passed=passed, arm=arm, time=when, value=value, limit=limit, words=words, remedies=remedies
    )


def _z_scores(evidence: Evidence, gap: Gap, time: float) -> Floats:
    by_row = np.zeros((len(evidence.arms), 1, len(evidence.cohort)))
    sizes = np.abs(gap(np.array([time]), by_row))
    return (sizes / np.maximum(evidence.noise(by_row), 1e-300))[:, 0]


def _first_real(evidence: Evidence, ratios: Floats, z_scores: Callable[[int], Floats]) -> tuple[int, int] | None:
    """The worst material gap that is more than noise."""
    if ratios.max() <= MATERIAL:
        return None
    critical = beyond_noise(len(ratios) * np.sqrt(ratios.shape[1]) / 2)
    for b in np.argsort(-ratios.max(axis=0)).tolist():
        if ratios[:, b].max() > MATERIAL:
            real = np.where(z_scores(b) > critical, ratios[:, b], 0.0)
            if real.max() > MATERIAL:
                return int(real.argmax()), b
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
    return (
        f"Censoring differs by arm: {evidence.name(int(ratio.argmax()))} is censored at "
        f"{ratio.max() / ratio.min():.2g} times the rate of {evidence.name(int(ratio.argmin()))}. "
    )


def pooling(evidence: Evidence) -> Finding | None:
    """``value`` is the gap to the arm's own curve in standard errors, or the ratio of their standard errors."""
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
    plain = plan.trial is not None or plan.outcome is None
    pooled = analysis.estimator if plain else WeightedMean(sample, analysis.balancing)
    estimates = (
        evidence.inference.estimates[evidence.positions].T if plain else pooled.evaluate(evidence.positions, None)
    )

    def gap(times: Floats, out: Floats | None) -> Floats:
        own = pooled.evaluate(np.searchsorted(sample.times, times), out)
        return less_kaplan_meier(own, sample, analysis.balancing, times, out)

    gaps = estimates - np.array([evidence.plain_values(time) for time in evidence.times]).T
    ratios = np.abs(gaps) / evidence.errors
    differs = _censoring_differs(evidence) if ratios.max() > MATERIAL and plan.treatment not in plan.strata else ""
    real = (
        worst(ratios)
        if differs
        else _first_real(evidence, ratios, lambda b: _z_scores(evidence, gap, evidence.times[b]))
    )
    arm, b = real or worst(ratios)
    value, limit, passed = ratios[arm, b], MATERIAL, real is None
    if not passed:
        what = "Pooled pseudo-observations put" if plan.trial is None else "The pooled censoring curve puts"
        words = (
            f"{differs}{what} {evidence.name(arm)} {abs(gaps[arm, b]):.2g} {'above' if gaps[arm, b] > 0 else 'below'} "
            f"its own Kaplan-Meier curve at time {evidence.when(b):g}, which is {value:.1f} standard errors."
        )
    else:
        words = "Pooling the arms' censoring neither moves an estimate nor costs much precision."
        cost = evidence.cost() if plain else [0.0]
        # A trial is adjusted only to gain precision, so a smaller loss is worth a word there.
        most = _COSTLY_IN_A_TRIAL if "predictions" in plan.method.options else COSTLY
        if max(cost) > most:
            arm, b, value, limit, passed = cost.index(max(cost)), -1, max(cost), most, False
            words = (
                f"Pooling the arms' censoring makes the standard error of {evidence.name(arm)} at time "
                f"{evidence.when(b):g} {value:.2f} times that of its own Kaplan-Meier curve."
            )
    remedies = () if passed else _own_curves(evidence)
    return Finding(
        check="pooling",
        passed=passed,
        arm=arm,
        time=evidence.when(b),
        value=value,
        limit=limit,
        words=words,
        remedies=remedies,
    )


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
        f"The hazards are not proportional (p = {p_value:.1g}), so one hazard ratio, and the curves built on it, "
        "mislead."
    )
    return Finding(
        check="fit", passed=False, value=p_value, limit=NOT_PROPORTIONAL, words=words, remedies=_own_curves(evidence)
    )


def fit(evidence: Evidence) -> Finding | None:
    """``value`` is the gap to the arm's own rows in standard errors, or the p-value of proportional hazards."""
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

    real = _first_real(evidence, ratios, z_scores)
    if real is None and method.reports_hazard_ratios and (found := _proportional(evidence)) is not None:
        return found
    arm, b = real or worst(ratios)
    words = "The model's curves agree with each arm's own rows, to within noise."
    if real is not None:
        words = (
            f"At time {evidence.when(b):g} the estimate for {evidence.name(arm)} is {abs(gaps[arm, b]):.2g} "
            f"{'above' if gaps[arm, b] > 0 else 'below'} what its own rows show, which is {ratios[arm, b]:.1f} "
            f"standard errors: {method.misfit}."
        )
    remedies = () if real is None else _own_curves(evidence)
    return Finding(
        check="fit",
        passed=real is None,
        arm=arm,
        time=evidence.when(b),
        value=ratios[arm, b],
        limit=MATERIAL,
        words=words,
        remedies=remedies,
    )
