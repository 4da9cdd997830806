"""``overlap``: a few rows carry the weight."""

import numpy as np

from fastpseudo_kernels.regression.products import dot
from fastpseudo_kernels.runtime.arrays import Flags, Floats

from ..core.voice import Message
from .codes import deciding_code
from .evidence import Evidence, Spot
from .finding import OVERLAP_WEIGHTS, SMALL_SAMPLE, Finding, Remedy, adding
from .kinds import OVERLAP_OF_ARMS
from .prognosis import culprit
from .support import SOME_WEIGHT, Lack, lacking

_FEWEST_TO_JUDGE = 50
_CERTAIN = 0.001
_MOST_CERTAIN = 0.01
_MOSTLY_SEEN = 0.6
_UNEVEN = 0.35
"""The weights are to blame only if the effective size is below this share of the rows."""
_FEWEST_DEGREES = 12.0
"""With fewer, plain intervals missed in over 7% of samples of Cao's and Zeng's designs."""


def _dominance_limit(rows: Floats, least: float) -> Floats:
    """Return the share of the variance that five rows may carry.

    Among a few dozen rows some five always lead. With normal derivatives their share falls about as ``rows ** -0.65``,
    and the limit stays well above that.
    """
    return np.clip(9 / rows**0.65, least, 0.95)


def dominance(evidence: Evidence, suspect: Flags, least: float = 0.58) -> Spot | None:
    """Find the ``suspect`` arm and the judged time at which five rows carry too much of the variance.

    Few events, or few rows at risk, always lead, so the limit goes by those, down to the ``least``. A curve must fail
    all along.
    """
    if not suspect.any() or not evidence.concentration or evidence.cohort.clusters < _FEWEST_TO_JUDGE:
        return None
    shares = np.array([evidence.concentration[position] for position in evidence.positions]).T
    informative = np.clip(2 * np.minimum(evidence.events, evidence.at_risk), 1, evidence.cohort.clusters)
    limits = _dominance_limit(informative.astype(float), least)
    excess = np.where(suspect[:, None] & np.isfinite(evidence.errors), shares - limits, -1.0)
    failing = (excess > 0).any(axis=0)
    if not (failing.all() if evidence.is_curve else failing.any()):
        return None
    arm, b = np.unravel_index(excess.argmax(), excess.shape)
    return evidence.spot(int(arm), int(b), float(shares[arm, b]), float(limits[arm, b]))


def _degrees(tilt: Floats, scores: Floats) -> float:
    """Return ``sum(w**2)**2 / sum(w**4)``, expected over the arms that all rows might have had.

    The rows that would weigh most are usually in another arm. They leave no trace in the weights that are seen, and yet
    their absence makes the standard error too small.
    """
    weight = tilt / np.maximum(scores, 1e-30)
    second = weight * tilt
    total = second.sum()
    second *= weight
    return float(total**2 / dot(second, weight))


def _trimming(evidence: Evidence) -> tuple[Remedy, ...]:
    plan = evidence.plan
    return (Remedy("trimming ({trim})", trim=("symmetric", 0.1)),) if plan.trim is None and plan.has_scores else ()


def _remedies(evidence: Evidence) -> tuple[Remedy, ...]:
    plan = evidence.plan
    if not plan.weighs or plan.weights.bounded:
        return (SMALL_SAMPLE,)
    return (OVERLAP_WEIGHTS, *_trimming(evidence), SMALL_SAMPLE)


def _because(evidence: Evidence, arm: int) -> str:
    assert evidence.analysis is not None
    model = evidence.analysis.balancing.model
    if model is None or len(model.basis) < 2 or evidence.plan.codes:
        return ""
    slopes = np.vstack([np.zeros(len(model.basis)), model.parameters])[:, 1:]
    contrast = slopes[arm] - slopes.mean(axis=0)
    return Message("The arms differ most in {term:covariate}.", term=culprit(model.terms, contrast, contrast))


def _too_certain(evidence: Evidence, scores: Floats) -> Finding | None:
    share = float(np.mean(scores.min(axis=0) < _CERTAIN))
    if share <= _MOST_CERTAIN:
        return None
    words = (
        "The learner gives {value:.0%} of the {rows} less than {least:given} of a chance of some arm, and as little as "
        "{lowest:.1g}. They are not clipped. Either the arms do not overlap, or the learner is too sure."
    )
    remedies = (Remedy("a smoother learner", propensity=...), *_trimming(evidence))
    lowest = scores.min() if scores.min() > 1e-100 else 0.0
    return evidence.fails(OVERLAP_OF_ARMS, Spot(share, _MOST_CERTAIN), words, remedies, least=_CERTAIN, lowest=lowest)


def _lacks(evidence: Evidence, lack: Lack) -> Finding:
    words = (
        "{arm:Arm} has no {row} with {where}, yet such {rows} carry {value:.0%} of the weight of {other:arm}. They "
        "have nobody to be compared with."
    )
    remedies = [Remedy("leaving those patients out ({exclude})", exclude=...)]
    if not evidence.plan.weights.bounded:
        remedies += [OVERLAP_WEIGHTS] if lack.term is None else []
    elif lack.term is not None and "propensity" not in evidence.plan.learners:
        remedies.append(adding(propensity=[lack.term]))
    spot, other = Spot(lack.share, SOME_WEIGHT, lack.arm), evidence.cohort.arms[lack.other]
    return evidence.fails(OVERLAP_OF_ARMS, spot, words, remedies, where=lack.where, other=other)


def overlap(evidence: Evidence) -> Finding | None:
    """Check that the weight is spread over many rows.

    ``value`` is the degrees of freedom that the weights leave a variance; or the share of five rows in it.
    """
    analysis, plan = evidence.analysis, evidence.plan
    if (decided := deciding_code(evidence)) is not None:
        return decided
    if analysis is None or not ((plan.weighs and not plan.method.standardizes) or plan.sample_weight is not None):
        return None
    if not plan.method.standardizes and plan.weighed and (lack := lacking(evidence)) is not None:
        return _lacks(evidence, lack)
    balancing, sizes = analysis.balancing, evidence.cohort.sizes.round().astype(int)
    effective, degrees, hidden = evidence.effective_sizes, evidence.degrees, np.ones(len(sizes), bool)
    if plan.has_scores and not plan.method.standardizes and not plan.weights.bounded:
        tilt = balancing.expected_tilt / balancing.expected_tilt.max()
        # Long-tailed weights are no fault while the rows that an arm has show most of the variance that it should have.
        expected = np.array([tilt.sum() ** 2 / dot(tilt, tilt / scores) for scores in balancing.scores])
        degrees = np.array([_degrees(tilt, scores) for scores in balancing.scores])
        hidden = expected < _MOSTLY_SEEN * effective
    if "propensity" in plan.learners and (certain := _too_certain(evidence, balancing.scores)) is not None:
        return certain
    # In a small arm, few degrees of freedom are not the fault of the weights.
    limits = np.minimum(_FEWEST_DEGREES, 0.15 * sizes)
    arm = int((degrees / limits + ~hidden).argmin())
    spot = Spot(degrees[arm], limits[arm], arm)
    facts = {"size": sizes[arm], "effective": min(effective[arm], sizes[arm]), "degrees": max(spot.value, 1)}
    if (dominated := dominance(evidence, effective < _UNEVEN * sizes)) is not None:
        spot, words = dominated, "A few {rows}" if plan.cluster is None else "A few clusters"
        words += " dominate the variance: at {time:time}, the five largest carry {value:.0%} of it in {arm:arm}"
    elif spot.value < spot.limit and hidden[arm]:
        words = (
            "A few {rows} carry the weight, or would have if they had been in {arm:arm}: its {size:,} {rows} count as "
            "{effective:,.0f}, and its variance rests on about {degrees:.0f}"
        )
    else:
        words = "The weight is spread over many {rows}: the {size:,} of {arm:arm} count as {effective:,.0f}."
        if spot.value < spot.limit:
            words += " Larger weights could have occurred, but they would add little to the variance."
        return evidence.passes(OVERLAP_OF_ARMS, spot, words, **facts)
    words += ", so the standard errors may be too small."
    found = evidence.fails(OVERLAP_OF_ARMS, spot, words, _remedies(evidence), **facts)
    return found.followed_by(_because(evidence, spot.cell[0]))
