"""``rows``: those that were dropped or trimmed differ from the rest; and ``indicator``: gaps that confound."""

from dataclasses import replace

import numpy as np

from fastpseudo_kernels.runtime.arrays import Floats, Ints
from fastpseudo_kernels.survival.hazards import HazardFit

from ..core.messages import counted
from ..inputs.tables.cohort import Dropped
from ..inputs.tables.selection import INCOMPLETE
from .evidence import Evidence, worst
from .finding import IMPUTE, MATERIAL, Finding, beyond_noise

_MOST_DROPPED = 0.2
_MOST_TRIMMED = 0.5
_LOPSIDED = 0.5
"""Of the limit on the whole share: the gap between two arms' shares that is too wide."""
_FOR_GAPS = (IMPUTE,)


def _share_lost(
    evidence: Evidence, lost: list[int], total: int, limit: float, why: str, remedies: tuple[str, ...]
) -> Finding:
    """``lost`` is by arm, and may add up to less than the ``total``."""
    kept = evidence.cohort.sizes
    shares, share = lost / (kept + np.array(lost)), total / (total + kept.sum())
    high, low = int(shares.argmax()), int(shares.argmin())
    noise = np.sqrt(share * (1 - share) * np.sum(1 / (kept + np.array(lost))[[high, low]]))
    lopsided = shares[high] - shares[low] > max(_LOPSIDED * limit, beyond_noise(len(kept) - 1) * noise)
    words = f"{counted(total, 'row')}, or {share:.0%}, {'was' if total == 1 else 'were'} {why}"
    if lopsided:
        words += f": {shares[high]:.0%} of {evidence.name(high)}, but {shares[low]:.0%} of {evidence.name(low)}"
    passed = share <= limit and not lopsided
    return Finding(
        check="rows",
        passed=passed,
        arm=high if lopsided else None,
        value=shares[high] - shares[low] if lopsided else share,
        limit=_LOPSIDED * limit if lopsided else limit,
        words=f"{words}." if passed else f"{words}. The result is about those who are left, who may differ.",
        remedies=() if passed else remedies,
    )


def _own_curve(evidence: Evidence, time: Floats, status: Ints) -> tuple[Floats, Floats]:
    """The unweighted estimate at the judged times, and its variance."""
    curve, estimand = HazardFit(time, status, cause=evidence.cohort.cause), evidence.plan.estimand
    return curve.values(evidence.times, estimand), np.square(curve.pull_back(evidence.times, estimand)).sum(axis=1)


def _other_outcomes(evidence: Evidence, dropped: Dropped) -> Finding | None:
    """Dropped rows have an outcome too. Compare each arm's curve with what it would be with them."""
    cohort = evidence.cohort if evidence.analysis is None else evidence.analysis.admitted
    shifts, variances = np.zeros((2, *evidence.errors.shape))
    for arm, own in enumerate(cohort.rows):
        if (lost := (dropped.arm == arm) & (dropped.time >= 0)).any():
            time, status = (
                np.append(cohort.time[own], dropped.time[lost]),
                np.append(cohort.status[own], dropped.status[lost]),
            )
            kept, variance = _own_curve(evidence, cohort.time[own], cohort.status[own])
            whole, smaller = _own_curve(evidence, time, status)
            # If chance alone dropped them, the shift has the variance that the extra rows would have removed.
            shifts[arm], variances[arm] = kept - whole, np.maximum(variance, smaller) * lost.sum() / len(time)
    noise = np.sqrt(variances) + 1e-300
    together = np.abs((shifts / noise).sum(axis=0)) / np.sqrt(len(shifts))
    real = np.maximum(np.abs(shifts) / noise, together) > beyond_noise(np.sqrt(shifts.size) / 2)
    if (ratios := evidence.in_errors(shifts) * real).max() <= MATERIAL:
        return None
    arm, b = worst(ratios)
    words = (
        f"The {len(dropped.arm):,} rows that were dropped for missing values have other outcomes than the rest. "
        f"Leaving them out moves the unadjusted estimate for {evidence.name(arm)} at time {evidence.when(b):g} by "
        f"{shifts[arm, b]:+.2g}, and that or a contrast by {ratios[arm, b]:.1f} standard errors."
    )
    return evidence.finding("rows", ratios, False, words, _FOR_GAPS)


def _incomplete(evidence: Evidence, count: int) -> Finding:
    dropped, arms = evidence.cohort.origin.dropped, len(evidence.arms)
    if dropped is not None and (other := _other_outcomes(evidence, dropped)) is not None:
        return other
    by_arm = [0] * arms if dropped is None else np.bincount(dropped.arm, minlength=arms).tolist()
    found = _share_lost(evidence, by_arm, count, _MOST_DROPPED, INCOMPLETE, _FOR_GAPS)
    compared = 0 if dropped is None else np.count_nonzero(dropped.time >= 0)
    if found.passed or found.arm is not None or compared < 0.9 * count or found.value > _MOST_TRIMMED:
        return found
    words = (
        f"{counted(count, 'row')}, or {found.value:.0%}, were {INCOMPLETE}. That is many, but their outcomes and arms "
        "are like those of the rest, so only precision seems to be lost."
    )
    return replace(found, passed=True, noted=True, words=words, remedies=())


def rows(evidence: Evidence) -> Finding:
    """``value`` is the share that was left out, the gap between two arms' shares, or a shift in standard errors."""
    found, analysis = [], evidence.analysis
    if incomplete := evidence.cohort.origin.excluded.get(INCOMPLETE, 0):
        found.append(_incomplete(evidence, incomplete))
    if analysis is not None and (total := len(analysis.whole.patients) - len(evidence.cohort.patients)):
        lost = np.maximum(analysis.whole.sizes - evidence.cohort.sizes, 0).round().astype(int).tolist()
        instead = (
            "no trimming" if evidence.plan.weights.bounded else "overlap weights (weights='overlap') without trimming"
        )
        found.append(_share_lost(evidence, lost, total, _MOST_TRIMMED, "trimmed", (instead,)))
    nothing = Finding(
        check="rows",
        passed=True,
        value=0.0,
        limit=_MOST_DROPPED,
        words="No row was trimmed, or dropped for a missing value.",
    )
    return min(found, key=lambda finding: finding.passed, default=nothing)
