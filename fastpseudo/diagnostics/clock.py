"""Faults in how time was recorded: ``ties``, ``immortal-time`` and ``entry``."""

from collections.abc import Iterator

import numpy as np

from fastpseudo_kernels.regression.products import dot
from fastpseudo_kernels.runtime.arrays import Floats
from fastpseudo_kernels.runtime.binning import sum_tails, tally
from fastpseudo_kernels.screening.product_limit import ProductLimits

from ..estimators.base import HasResiduals
from .evidence import Evidence, worst
from .finding import MATERIAL, Finding, beyond_noise
from .remedies import other_method

_FIRST_EVENTS = 25
_LATER = 8
"""The first events are set against those that follow, up to this many times as many in all."""
_FAR_FEWER = 0.45
"""An arm's hazard ratio among the first events, over that among the next ones."""
_LEVEL = 1.5
_STILL_FOLLOWED = 0.1
_ENTRY_Z = 2.3
"""Lower than for other checks, since a dependence that is hard to see already biases the curves."""
_ENTRY_SHOWS = 0.5
"""The time of entry is a noisy sign of what decides it. In simulations it showed at most this share of the bias."""


def ties(evidence: Evidence) -> Finding | None:
    """Rows censored at an event time count as at risk for all of its period; the actuarial rule gives them half.

    ``value`` is the gap between the two in standard errors.
    """
    cohort, curves = evidence.cohort, evidence.curves
    slot = curves.slot_of(cohort.everyone)
    tied = np.flatnonzero((curves.time.take(slot) == cohort.time) & ~cohort.failed)
    # At an arm's last time everyone leaves, and has been followed to it.
    tied = tied[cohort.time.take(tied) < cohort.time.take(cohort.bounds[1:] - 1).take(cohort.arm.take(tied))]
    if not len(tied):
        return None
    half = tally(slot.take(tied), len(curves.time), evidence.share.take(tied)) / 2
    growth = half / np.maximum(curves.at_risk - half, 1e-300)
    gaps = np.array([evidence.by_arm(evidence.sensitivity(time).sum(axis=0) * growth) for time in evidence.times]).T
    ratios = np.abs(gaps) / evidence.errors
    if ratios.max() <= MATERIAL:
        return evidence.finding(
            "ties", ratios, True, "Too few censorings are tied with events for their order to matter."
        )
    arm, b = worst(ratios)
    words = (
        "Follow-up is recorded so coarsely that many censorings are tied with events, and count as at risk for the "
        f"whole of their last period. If they left part of the way through it, the estimate for {evidence.name(arm)} "
        f"at time {evidence.when(b):g} is too {'low' if gaps[arm, b] > 0 else 'high'} by about "
        f"{abs(gaps[arm, b]):.2g}, or {ratios[arm, b]:.1f} standard errors."
    )
    return evidence.finding("ties", ratios, False, words, ("finer times, such as days between two dates (origin=)",))


def _early_deficits(evidence: Evidence) -> Iterator[tuple[float, Floats, Floats, Floats]]:
    """For ever more first events: their last time, and each arm's cumulative hazard, its expected one and a z-score."""
    cohort, arms = evidence.cohort, len(evidence.arms)
    at_risk = sum_tails(evidence.share, cohort.bounds)
    last = min(cohort.time[rows][at_risk[rows] >= _STILL_FOLLOWED][-1] for rows in evidence.arms)
    events = np.flatnonzero(cohort.failed & (cohort.time <= last))
    events = events[np.argsort(cohort.time.take(events), kind="stable")]
    time, arm = cohort.time.take(events), cohort.arm.take(events)
    jumps = evidence.share.take(events) / np.maximum(at_risk.take(events), 1e-300)

    def relative(hazards: Floats) -> Floats:
        return hazards / np.maximum(hazards.sum() - hazards, 1e-300) + 1e-300

    count = _FIRST_EVENTS
    while 4 * count <= len(events):
        ends = [count, min(_LATER * count, len(events)), (count + len(events)) // 2]
        first, second, middle = np.searchsorted(time, time[np.array(ends) - 1], "right")
        spans = slice(first), slice(first, second), slice(first, middle), slice(middle, None)
        early, later, third, fourth = (tally(arm[own], arms, jumps[own]) for own in spans)
        # What one event counts for, taken from both spans so that an arm without early events has it too.
        each = tally(arm[:second], arms, jumps[:second] ** 2) / np.maximum(early + later, 1e-300)
        sizes = np.array([early, later]) / np.maximum(each, 1 / evidence.effective_sizes)
        if (totals := sizes.sum(axis=1, keepdims=True)).min() > 0:
            angles = np.arcsin(np.sqrt((sizes + 3 / 8) / (totals + 3 / 4)))
            z = 2 * (angles[1] - angles[0]) / np.sqrt((1 / totals).sum())
            # A wait ends, and the ratio then levels off. One that keeps rising is a matter of the hazards' shapes.
            level = relative(fourth) < _LEVEL * relative(third)
            yield float(time[first - 1]), early, relative(later) * (early.sum() - early), z * level
        count *= 2


def immortal_time(evidence: Evidence) -> Finding | None:
    """An arm has far fewer of the first events than of the next ones. ``value`` is the deficit in standard errors."""
    plan = evidence.plan
    if evidence.analysis is None or not plan.arm_may_wait or not (looks := list(_early_deficits(evidence))):
        return None
    critical, largest, found = beyond_noise(len(evidence.arms) * len(looks)), 0.0, None
    for time, early, expected, z in looks:
        deficits = np.where((z > critical) & (early < _FAR_FEWER * expected), expected - early, 0.0)
        ratios = deficits[:, None] * evidence.scale(evidence.times) / evidence.errors
        if ratios.max() > max(largest, MATERIAL):
            largest, found = ratios.max(), (ratios, time, early, expected)
    if found is None:
        words = "No arm has far fewer of the first events than of the later ones, beyond chance."
        return evidence.finding("immortal-time", np.zeros(evidence.errors.shape), True, words)
    ratios, time, early, expected = found
    arm = worst(ratios)[0]
    words = (
        f"By time {time:.3g}, {early[arm]:.2%} of {evidence.name(arm)} have had an event, where its later events would "
        f"suggest {expected[arm]:.2%}. That may be a true early effect. But if its treatment starts some time after "
        "time 0, and whoever has an event while waiting is recorded in another arm, it is immortal time, and favours "
        f"this arm by {largest:.1f} standard errors or more."
    )
    remedies = ("a grace period (started= and grace=)", f"a landmark (landmark={2 * time:.2g} or the latest start)")
    return evidence.finding("immortal-time", ratios, False, words, remedies)


def _mean_at_risk(evidence: Evidence, curves: ProductLimits, entry: Floats, values: Floats) -> Floats:
    """The weighted mean of ``values`` among the rows at risk, for each slot."""
    slots, left = len(curves.time), curves.slot_of(evidence.cohort.everyone)
    entered = np.concatenate([curves.slot_at(arm, entry[rows]) for arm, rows in enumerate(evidence.arms)])
    net = tally(left, slots, values, evidence.share) - tally(entered, slots, values, evidence.share)
    return np.asarray(sum_tails(net, curves.bounds) / curves.at_risk * (curves.at_risk > 1e-12))


def entry(evidence: Evidence) -> Finding | None:
    """A score test of the entry time on the hazard. ``value`` is the likely bias in standard errors.

    The test takes all of follow-up: by the judged times, few of those who enter late have been seen.
    """
    cohort, analysis = evidence.cohort, evidence.analysis
    if cohort.entry is None or analysis is None:
        return None
    whole = ProductLimits(cohort.time, cohort.status, evidence.share, cohort.bounds, cohort.cause, np.inf, cohort.entry)
    observed, expected = whole.events(0, evidence.share)
    if isinstance(analysis.estimator, HasResiduals):  # Entry may depend on what the outcome model knows.
        observed, expected = (own * evidence.share for own in analysis.estimator.residuals()[0])
    centred = np.empty(len(cohort))
    for rows, share in zip(evidence.arms, evidence.shares, strict=True):
        centred[rows] = cohort.entry[rows] - dot(cohort.entry[rows], share)
    unusual = centred - _mean_at_risk(evidence, whole, cohort.entry, centred).take(whole.slot_of(cohort.everyone))
    score, surprise = dot(centred, observed - expected), observed * unusual
    slope = score / max(dot(surprise, unusual), 1e-300)
    means = _mean_at_risk(evidence, evidence.curves, cohort.entry, centred)
    biases = np.array([evidence.by_arm(evidence.sensitivity(time)[0] * means * slope) for time in evidence.times]).T
    ratios = np.abs(biases) / _ENTRY_SHOWS / evidence.errors
    if ratios.max() <= MATERIAL or abs(score) <= _ENTRY_Z * evidence.noise(surprise):
        return evidence.finding("entry", ratios, True, "The time of entry does not predict the event, beyond chance.")
    arm, b = worst(ratios)
    words = (
        f"Among those at risk at one time, the rows that entered {'later' if slope > 0 else 'sooner'} have the higher "
        f"hazard, but the curves assume that entry says nothing about it. That may bias {evidence.name(arm)} "
        f"at time {evidence.when(b):g} by about {ratios[arm, b]:.1f} standard errors."
    )
    modelled = isinstance(analysis.estimator, HasResiduals)
    remedies = ("adding what decides entry to outcome=",) if modelled else other_method(evidence, "cox-standardized")
    return evidence.finding(
        "entry", ratios, False, words, (*remedies, "keeping to the rows that were followed from the start")
    )
