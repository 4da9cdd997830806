"""``overlap``: a few rows carry the weight."""

import numpy as np

from fastpseudo_kernels.regression.products import dot
from fastpseudo_kernels.runtime.arrays import Flags, Floats

from ..core.messages import shown
from .evidence import Evidence
from .finding import SMALL_SAMPLE, Finding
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


def _dominance_limit(rows: Floats) -> Floats:
    """The share of the variance that five rows may carry.

    Among a few dozen rows some five always lead. With normal derivatives their share falls about as ``rows ** -0.65``,
    and the limit stays well above that.
    """
    return np.clip(9 / rows**0.65, 0.58, 0.95)


def dominance(evidence: Evidence, suspect: Flags) -> tuple[int, int, float, float] | None:
    """The ``suspect`` arm and judged time at which five rows carry too much of the variance, their share, and the
    limit.

    Few events, or few rows at risk, always lead, so the limit goes by those. A curve must fail all along.
    """
    if not suspect.any() or not evidence.concentration or evidence.cohort.clusters < _FEWEST_TO_JUDGE:
        return None
    shares = np.array([evidence.concentration[position] for position in evidence.positions]).T
    informative = np.clip(2 * np.minimum(evidence.events, evidence.at_risk), 1, evidence.cohort.clusters)
    limits = _dominance_limit(informative.astype(float))
    excess = np.where(suspect[:, None] & np.isfinite(evidence.errors), shares - limits, -1.0)
    failing = (excess > 0).any(axis=0)
    if not (failing.all() if evidence.is_curve else failing.any()):
        return None
    arm, b = np.unravel_index(excess.argmax(), excess.shape)
    return int(arm), int(b), float(shares[arm, b]), float(limits[arm, b])


def _degrees(tilt: Floats, scores: Floats) -> float:
    """``sum(w**2)**2 / sum(w**4)``, expected over the arms that all rows might have had.

    The rows that would weigh most are usually in another arm. They leave no trace in the weights that are seen, and yet
    their absence makes the standard error too small.
    """
    weight = tilt / np.maximum(scores, 1e-30)
    second = weight * tilt
    total = second.sum()
    second *= weight
    return float(total**2 / dot(second, weight))


def _trimming(evidence: Evidence) -> tuple[str, ...]:
    plan = evidence.plan
    return ("trimming (trim=('symmetric', 0.1))",) if plan.trim is None and plan.has_scores else ()


def _remedies(evidence: Evidence) -> tuple[str, ...]:
    plan = evidence.plan
    if not plan.weighs or plan.weights.bounded:
        return (SMALL_SAMPLE,)
    return ("overlap weights (weights='overlap')", *_trimming(evidence), SMALL_SAMPLE)


def _because(evidence: Evidence, arm: int) -> str:
    assert evidence.analysis is not None
    model = evidence.analysis.balancing.model
    if model is None or len(model.basis) < 2:
        return ""
    slopes = np.vstack([np.zeros(len(model.basis)), model.parameters])[:, 1:]
    own = slopes[arm] - slopes.mean(axis=0)
    return f" The arms differ most in {shown(culprit(model.terms, own, own))}."


def _too_certain(evidence: Evidence, scores: Floats) -> Finding | None:
    share = float(np.mean(scores.min(axis=0) < _CERTAIN))
    if share <= _MOST_CERTAIN:
        return None
    words = (
        f"The learner gives {share:.0%} of the rows less than {_CERTAIN:g} of a chance of some arm, and as little as "
        f"{scores.min() * (scores.min() > 1e-100):.1g}. They are not clipped. Either the arms do not overlap, or the "
        "learner is too sure."
    )
    remedies = ("a smoother learner", *_trimming(evidence))
    return Finding(check="overlap", passed=False, value=share, limit=_MOST_CERTAIN, words=words, remedies=remedies)


def _lacks(evidence: Evidence, lack: Lack) -> Finding:
    words = (
        f"{evidence.subject(lack.arm)} has no row with {lack.where}, yet such rows carry {lack.share:.0%} of the "
        f"weight of {evidence.name(lack.other)}. They have nobody to be compared with."
    )
    remedies: tuple[str, ...] = ("leaving those patients out (exclude=)",)
    if not evidence.plan.weights.bounded:
        remedies += ("overlap weights (weights='overlap')",) if lack.term is None else ()
    elif lack.term is not None and "propensity" not in evidence.plan.learners:
        remedies += (f"adding {lack.term} to propensity=",)
    return Finding(
        check="overlap", passed=False, arm=lack.arm, value=lack.share, limit=SOME_WEIGHT, words=words, remedies=remedies
    )


def overlap(evidence: Evidence) -> Finding | None:
    """``value`` is the degrees of freedom that the weights leave a variance; or the share of five rows in it."""
    analysis, plan = evidence.analysis, evidence.plan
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
    value, limit, time = degrees[arm], limits[arm], None
    if (found := dominance(evidence, effective < _UNEVEN * sizes)) is not None:
        arm, b, value, limit = found
        time = evidence.when(b)
        words = (
            f"A few {'rows' if plan.cluster is None else 'clusters'} dominate the variance: at time "
            f"{time:g}, the five largest carry {value:.0%} of it in {evidence.name(arm)}"
        )
    elif value < limit and hidden[arm]:
        words = (
            f"A few rows carry the weight, or would have if they had been in {evidence.name(arm)}: its "
            f"{sizes[arm]:,} rows count as {effective[arm]:,.0f}, and its variance rests on about {max(value, 1):.0f}"
        )
    else:
        words = (
            f"The weight is spread over many rows: the {sizes[arm]:,} of {evidence.name(arm)} count as "
            f"{effective[arm]:,.0f}."
        )
        if value < limit:
            words += " Larger weights could have occurred, but they would add little to the variance."
        return Finding(check="overlap", passed=True, arm=arm, value=value, limit=limit, words=words)
    words += f", so the standard errors may be too small.{_because(evidence, arm)}"
    return Finding(
        check="overlap",
        passed=False,
        arm=arm,
        time=time,
        value=value,
        limit=limit,
        words=words,
        remedies=_remedies(evidence),
    )
