"""``rows``: those that were dropped or trimmed differ from the rest."""

from dataclasses import replace
from typing import cast

import numpy as np

from fastpseudo_kernels.runtime.arrays import Floats, Ints
from fastpseudo_kernels.survival.hazards import HazardFit

from ..inputs.tables.cohort import Cohort
from ..inputs.tables.origin import Dropped
from ..inputs.tables.selection import INCOMPLETE
from .evidence import Evidence, Spot
from .finding import IMPUTE, MATERIAL, OVERLAP_UNTRIMMED, Finding, Remedy, beyond_noise
from .kinds import LEFT_OUT

_MOST_DROPPED = 0.2
_MOST_TRIMMED = 0.5
_LOPSIDED = 0.5
"""Of the limit on the whole share: the gap between two arms' shares that is too wide."""


def _share_lost(evidence: Evidence, lost: list[int], total: int, limit: float, why: str, remedy: Remedy) -> Finding:
    """Check the share of the rows that was left out. ``lost`` is by arm, and may add up to less than the ``total``."""
    kept = evidence.cohort.sizes
    shares, share = lost / (kept + np.array(lost)), total / (total + kept.sum())
    high, low = int(shares.argmax()), int(shares.argmin())
    noise = np.sqrt(share * (1 - share) * np.sum(1 / (kept + np.array(lost))[[high, low]]))
    lopsided = shares[high] - shares[low] > max(_LOPSIDED * limit, beyond_noise(len(kept) - 1) * noise)
    words = "{total:count row}, or {share:.0%}, " + ("was" if total == 1 else "were") + " {why}"
    spot, facts = Spot(share, limit), {"total": total, "share": share, "why": why}
    if lopsided:
        words += ": {most:.0%} of {arm:arm}, but {least:.0%} of {other:arm}"
        spot = Spot(shares[high] - shares[low], _LOPSIDED * limit, high)
        facts |= {"most": shares[high], "least": shares[low], "other": evidence.cohort.arms[low]}
    elif share <= limit:
        return evidence.passes(LEFT_OUT, spot, words + ".", **facts)
    words += ". The result is about those who are left, who may differ."
    return evidence.fails(LEFT_OUT, spot, words, [remedy], **facts)


def _crude_curve(evidence: Evidence, time: Floats, status: Ints) -> tuple[Floats, Floats]:
    """Return the unweighted estimate at the judged times, and its variance."""
    curve, estimand = HazardFit(time, status, cause=evidence.cohort.cause), evidence.plan.estimand
    return curve.values(evidence.times, estimand), np.square(curve.pull_back(evidence.times, estimand)).sum(axis=1)


def _other_outcomes(evidence: Evidence, dropped: Dropped) -> Finding | None:
    """Check the outcomes of the rows that were dropped. Compare each arm's curve with what it would be with them."""
    cohort = evidence.cohort if evidence.analysis is None else cast(Cohort, evidence.analysis.admitted)
    shifts, variances = np.zeros((2, *evidence.errors.shape))
    for arm, arm_rows in enumerate(cohort.rows):
        if (lost := (dropped.arm == arm) & (dropped.time >= 0)).any():
            time = np.append(cohort.time[arm_rows], dropped.time[lost])
            status = np.append(cohort.status[arm_rows], dropped.status[lost])
            kept, variance = _crude_curve(evidence, cohort.time[arm_rows], cohort.status[arm_rows])
            whole, smaller = _crude_curve(evidence, time, status)
            # If chance alone dropped them, the shift has the variance that the extra rows would have removed.
            shifts[arm], variances[arm] = kept - whole, np.maximum(variance, smaller) * lost.sum() / len(time)
    noise = np.sqrt(variances) + 1e-300
    together = np.abs((shifts / noise).sum(axis=0)) / np.sqrt(len(shifts))
    real = np.maximum(np.abs(shifts) / noise, together) > beyond_noise(np.sqrt(shifts.size) / 2)
    if (spot := evidence.worst(evidence.in_errors(shifts) * real)).value <= MATERIAL:
        return None
    words = (
        "The {count:,} {rows} that were dropped for missing values have other outcomes than the rest. Leaving them out "
        "moves the unadjusted {estimate} for {arm:arm} at {time:time} by {gap:shift}, and that or a contrast by "
        "{value:.1f} standard errors."
    )
    return evidence.fails(LEFT_OUT, spot, words, [IMPUTE], count=len(dropped.arm), gap=shifts[spot.cell])


def _incomplete(evidence: Evidence, count: int) -> Finding:
    dropped, arms = evidence.cohort.origin.dropped, len(evidence.arms)
    if dropped is not None and (other := _other_outcomes(evidence, dropped)) is not None:
        return other
    by_arm = [0] * arms if dropped is None else np.bincount(dropped.arm, minlength=arms).tolist()
    found = _share_lost(evidence, by_arm, count, _MOST_DROPPED, INCOMPLETE, IMPUTE)
    compared = 0 if dropped is None else np.count_nonzero(dropped.time >= 0)
    if found.passed or found.arm is not None or compared < 0.9 * count or found.value > _MOST_TRIMMED:
        return found
    words = (
        "{count:count row}, or {value:.0%}, were {why}. That is many, but their outcomes and arms are like those of "
        "the rest, so only precision seems to be lost."
    )
    found = evidence.passes(LEFT_OUT, Spot(found.value, found.limit), words, count=count, why=INCOMPLETE)
    return replace(found, noted=True)


def rows(evidence: Evidence) -> Finding:
    """Check that the rows which were left out are few, and like the rest.

    ``value`` is the share that was left out, the gap between two arms' shares, or a shift in standard errors.
    """
    found, analysis = [], evidence.analysis
    if incomplete := evidence.cohort.origin.excluded.get(INCOMPLETE, 0):
        found.append(_incomplete(evidence, incomplete))
    if analysis is not None and (total := len(analysis.whole.patients) - len(evidence.cohort.patients)):
        lost = np.maximum(analysis.whole.sizes - evidence.cohort.sizes, 0).round().astype(int).tolist()
        instead = Remedy("no trimming", trim=None) if evidence.plan.weights.bounded else OVERLAP_UNTRIMMED
        found.append(_share_lost(evidence, lost, total, _MOST_TRIMMED, "trimmed", instead))
    nothing = evidence.passes(
        LEFT_OUT, Spot(0.0, _MOST_DROPPED), "No {row} was trimmed, or dropped for a missing value."
    )
    return min(found, key=lambda finding: finding.passed, default=nothing)
