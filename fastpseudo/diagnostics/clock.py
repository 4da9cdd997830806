"""Faults in how time was recorded: ``ties``, ``immortal-time`` and ``entry``."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from fastpseudo_kernels.regression.products import dot
from fastpseudo_kernels.runtime.arrays import Floats
from fastpseudo_kernels.runtime.binning import sum_tails, tally
from fastpseudo_kernels.screening.product_limit import ProductLimits

from ..estimators.base import HasResiduals
from ..inputs.tables.cohort import Cohort
from .evidence import Evidence
from .finding import MATERIAL, Finding, Remedy, beyond_noise
from .kinds import ENTRY, IMMORTAL_TIME, TIES
from .remedies import other_method

HEAVY_LOSS = 0.07
"""Of those at risk in one period. Where patients are seen at visits, a lighter loss is usually one at a visit."""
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


def judged_ties(evidence: Evidence, gaps: Floats, ratios: Floats, remedy: Remedy) -> Finding:
    """Word the ``gaps`` to the actuarial rule, (arms, times).

    The ``ratios`` are in standard errors, where they count.
    """
    words = (
        "count as at risk for the whole of their last period. If they left part of the way through it, the {estimate} "
        "for {arm:arm} at {time:time} is too {gap:side low/high} by about {gap:amount}, or {value:.1f} standard errors."
    )
    if (spot := evidence.worst(ratios)).value > MATERIAL:
        words = "Follow-up is recorded so coarsely that many censorings are tied with events, and " + words
        return evidence.fails(TIES, spot, words, [remedy], gap=gaps[spot.cell])
    if (spot := evidence.worst(np.abs(gaps) / evidence.errors)).value > 2 * MATERIAL:
        words = "Those who are censored " + words + " Few leave in any one period, so this is not taken for a fault."
        return replace(
            evidence.passes(TIES, evidence.spot(*spot.cell, spot.value, np.inf), words, gap=gaps[spot.cell]), noted=True
        )
    spot = spot if spot.value <= MATERIAL else evidence.spot(*spot.cell, spot.value, 2 * MATERIAL)
    return evidence.passes(TIES, spot, "Too few censorings are tied with events for their order to matter.")


def ties(evidence: Evidence, only_heavy: bool = False) -> Finding | None:
    """Check that the order of tied events and censorings does not matter.

    Rows censored at an event time count as at risk for all of its period; the actuarial rule gives them half.

    ``value`` is the gap between the two in standard errors. With ``only_heavy``, light loss is no fault.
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
    if only_heavy:
        ratios *= np.abs(gaps) > HEAVY_LOSS / 2 * np.abs(evidence.sensitivities.sum(axis=2))
    return judged_ties(
        evidence, gaps, ratios, Remedy("finer times, such as days between two dates ({origin})", origin=...)
    )


def _early_deficits(evidence: Evidence) -> Iterator[tuple[float, Floats, Floats, Floats]]:
    """Give, for ever more first events, their last time and each arm's cumulative hazard, its expected one and a
    z-score.
    """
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
        early, later, third, fourth = (tally(arm[span], arms, jumps[span]) for span in spans)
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
    """Check that no arm has far fewer of the first events than of the next ones.

    ``value`` is the deficit in standard errors.
    """
    plan = evidence.plan
    from_time_0 = plan.landmark is None and plan.entry is None
    if evidence.analysis is None or not from_time_0 or not (looks := list(_early_deficits(evidence))):
        return None
    critical, largest, found = beyond_noise(len(evidence.arms) * len(looks)), 0.0, None
    for time, early, expected, z in looks:
        deficits = np.where((z > critical) & (early < _FAR_FEWER * expected), expected - early, 0.0)
        ratios = deficits[:, None] * evidence.scale(evidence.times) / evidence.errors
        if ratios.max() > max(largest, MATERIAL):
            largest, found = ratios.max(), (ratios, time, early, expected)
    if found is None:
        words = "No arm has far fewer of the first events than of the later ones, beyond chance."
        return evidence.passes(IMMORTAL_TIME, evidence.spot(0, 0, 0.0), words)
    ratios, time, early, expected = found
    arm = (spot := evidence.worst(ratios)).cell[0]
    words = (
        "By {early:time .3g}, {seen:.2%} of {arm:arm} have had an event, where its later events would suggest "
        "{expected:.2%}. That may be a true early effect. But if its treatment starts some time after time 0, and "
        "whoever has an event while waiting is recorded in another arm, it is immortal time, and favours this arm by "
        "{value:.1f} standard errors or more."
    )
    remedy = Remedy("a landmark ({landmark} or the latest start)", landmark=float(f"{2 * time:.2g}"))
    return evidence.fails(IMMORTAL_TIME, spot, words, [remedy], early=time, seen=early[arm], expected=expected[arm])


def _mean_at_risk(evidence: Evidence, curves: ProductLimits, entry: Floats, values: Floats) -> Floats:
    """Return the weighted mean of ``values`` among the rows at risk, for each slot."""
    slots, left = len(curves.time), curves.slot_of(evidence.cohort.everyone)
    entered = np.concatenate([curves.slot_at(arm, entry[rows]) for arm, rows in enumerate(evidence.arms)])
    net = tally(left, slots, values, evidence.share) - tally(entered, slots, values, evidence.share)
    return np.asarray(sum_tails(net, curves.bounds) / curves.at_risk * (curves.at_risk > 1e-12))


def _first_entries(cohort: Cohort, entry: Floats) -> Floats:
    """Return the entry times. A row that takes up where another of its cluster ends entered when the first did."""
    if cohort.cluster is None:
        return entry.copy()
    first = np.full(cohort.clusters, np.inf)
    np.minimum.at(first, cohort.cluster, entry)
    return np.where(cohort.continues, first.take(cohort.cluster), entry)


def entry(evidence: Evidence) -> Finding | None:
    """Check by a score test that the time of entry does not predict the hazard.

    ``value`` is the likely bias in standard errors.

    The test takes all of follow-up: by the judged times, few of those who enter late have been seen.
    """
    cohort, analysis = evidence.cohort, evidence.analysis
    if cohort.entry is None or analysis is None:
        return None
    whole = ProductLimits(cohort.time, cohort.status, evidence.share, cohort.bounds, cohort.cause, np.inf, cohort.entry)
    observed, expected = whole.events(0, evidence.share)
    if isinstance(analysis.estimator, HasResiduals):  # Entry may depend on what the outcome model knows.
        observed, expected = (events * evidence.share for events in analysis.estimator.residuals()[0])
    centred = _first_entries(cohort, cohort.entry)
    for rows, share in zip(evidence.arms, evidence.shares, strict=True):
        centred[rows] -= dot(centred[rows], share)
    unusual = centred - _mean_at_risk(evidence, whole, cohort.entry, centred).take(whole.slot_of(cohort.everyone))
    score, surprise = dot(centred, observed - expected), observed * unusual
    information = dot(surprise, unusual)  # Only rounding is left of it where all who are at risk entered together.
    slope = score / information if information > 1e-12 * observed.sum() * cohort.time.max() ** 2 else 0.0
    means = _mean_at_risk(evidence, evidence.curves, cohort.entry, centred)
    biases = np.array([evidence.by_arm(evidence.sensitivity(time)[0] * means * slope) for time in evidence.times]).T
    ratios = np.abs(biases) / _ENTRY_SHOWS / evidence.errors
    if (spot := evidence.worst(ratios)).value <= MATERIAL or abs(score) <= _ENTRY_Z * evidence.noise(surprise):
        return evidence.passes(ENTRY, spot, "The time of entry does not predict the event, beyond chance.")
    words = (
        "Among those at risk at one time, the {rows} that entered {when} have the higher hazard, but the curves assume "
        "that entry says nothing about it. That may bias {arm:arm} at {time:time} by about {value:.1f} standard errors."
    )
    remedies = other_method(evidence, "cox-standardized")
    if isinstance(analysis.estimator, HasResiduals):
        remedies = (Remedy("adding what decides entry to {outcome}", outcome=...),)
    remedies += (Remedy("keeping to the rows that were followed from the start", exclude=...),)
    return evidence.fails(ENTRY, spot, words, remedies, when="later" if slope > 0 else "sooner")
