"""``few-events``: too few rows, clusters, events or rows at risk for a normal interval."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fastpseudo_kernels.runtime.binning import tally

from ..core.voice import joined
from ..inference.support import at_risk, counts
from ..inputs.tables.cohort import Cohort
from .evidence import Evidence, Spot
from .finding import LATER_TIME, MATERIAL, SMALL_SAMPLE, Finding, Remedy
from .kinds import FEW_EVENTS

# Below each of these, a normal interval misses in more than about 7% of samples.
_FEWEST_ROWS = 25
_FEWEST_CLUSTERS = 20
_FEWEST_EFFECTIVE_CLUSTERS = 12
_FEWEST_EVENTS = 5
_FEWEST_AT_RISK = 10
_ROWS_A_COLUMN = 10
_ROWS_A_CODE = 3


class _Count(NamedTuple):
    """A count with its limit. The ``template`` may name its ``facts``, and is needed only if it falls short."""

    spot: Spot
    template: str
    remedies: tuple[Remedy, ...] = ()
    facts: Mapping[str, object] = {}


_TOO_FEW = ", too few for a normal interval."
_TOO_SMALL = ", so its standard error is likely too small."


def _sizes(evidence: Evidence) -> Iterator[_Count]:
    cohort = evidence.cohort
    wider = () if evidence.analysis is None else (SMALL_SAMPLE,)
    if clustered := evidence.plan.cluster is not None:
        words = "There are only {value:count cluster}, so the standard errors are likely too small."
        yield _Count(Spot(cohort.clusters, _FEWEST_CLUSTERS), words, wider)
    fewer = (Remedy("merging it with another arm, or leaving it out", exclude=...),) if len(cohort.arms) > 2 else ()
    for arm, (rows, share) in enumerate(zip(evidence.arms, evidence.shares, strict=True)):
        spot = Spot(round(cohort.sizes[arm]), _FEWEST_ROWS, arm)
        yield _Count(spot, "{arm:Arm} has only {value:count row}" + _TOO_FEW, fewer + wider)
        if clustered and cohort.cluster is not None:
            sums = tally(cohort.cluster[rows], cohort.clusters, share)
            used, effective = int(np.count_nonzero(sums)), 1 / float(sums @ sums)
            yield _Count(Spot(used, _FEWEST_CLUSTERS, arm), "{arm:Arm} has {value:count cluster}" + _TOO_SMALL, wider)
            words = "{arm:Arm} has {used:count cluster}, which count as {value:.0f} of equal size" + _TOO_SMALL
            yield _Count(Spot(effective, _FEWEST_EFFECTIVE_CLUSTERS, arm), words, wider, {"used": used})


def _events(evidence: Evidence) -> Iterator[_Count]:
    cause = "" if evidence.cohort.cause is None else " of this cause"
    for arm, total in enumerate(evidence.all_events.tolist()):
        if not total:
            words = "{arm:Arm} has no events" + cause + ", so its standard error is degenerate."
            yield _Count(Spot(0, _FEWEST_EVENTS, arm), words)
        elif evidence.times[-1] > 0:
            if not (asked := evidence.asked[arm, evidence.positions]).any():
                continue
            b = -1 if evidence.is_curve else int(asked.argmax())
            spot = evidence.spot(arm, b, evidence.events.item(arm, b), _FEWEST_EVENTS)
            words = "{arm:Arm} has only {value:count event}" + cause + " by {time:time}" + _TOO_FEW
            yield _Count(spot, words, (LATER_TIME,) if total >= 2 * _FEWEST_EVENTS else ())


def _earlier(cohort: Cohort, time: float) -> tuple[Remedy, ...]:
    enough = min(cohort.time[max(rows.stop - 2 * _FEWEST_AT_RISK, rows.start)] for rows in cohort.rows)
    usable = enough < time and counts(cohort, np.array([enough]))[0].min() >= _FEWEST_EVENTS
    last = float(f"{cohort.clock(enough):.3g}")
    return (Remedy(f"an earlier time (up to {last:g})", times=last),) if usable else ()


def _at_risk(evidence: Evidence) -> Iterator[_Count]:
    """Count each arm's rows at risk at the last time.

    The default grid runs to the end of follow-up, where few are left in any study, so its end is not judged.
    """
    cohort, times, inference = evidence.cohort, evidence.sample.times, evidence.inference
    for arm in [] if evidence.focus.summed else np.flatnonzero(evidence.asked.any(axis=1)).tolist():
        position = evidence.positions[-1] if evidence.open_ended else np.flatnonzero(evidence.asked[arm])[-1]
        time, ends = times.item(position), cohort.time[evidence.arms[arm]]
        count = int(at_risk(cohort, arm, times[[position]])[0])
        if time == 0 or (count == 0 and ends[-1] < time):
            continue  # That is a matter of follow-up.
        if count < _FEWEST_AT_RISK and evidence.plan.estimand != "survival":
            # The last few matter only if their part of the curve is large, and for an area, long.
            thin = ends[max(len(ends) - _FEWEST_AT_RISK, 0)]
            part = evidence.curves.survival(arm, np.array([min(thin, time)]))[0] / np.sqrt(_FEWEST_AT_RISK)
            part *= max(time - thin, 0.0) / 2 if evidence.plan.estimand in ("rmst", "rmtl") else 1.0
            se = evidence.errors[arm, -1] if inference is None else np.sqrt(inference.covariance[position, arm, arm])
            if part < MATERIAL * se and evidence.plan.estimand != "cumhaz":
                continue
        words = "{arm:Arm} has only {value:count row} at risk at {time:time}" + _TOO_FEW
        remedies = _earlier(cohort, time) if count < _FEWEST_AT_RISK else ()
        yield _Count(Spot(count, _FEWEST_AT_RISK, arm, float(cohort.clock(time))), words, remedies)


def _entering(evidence: Evidence) -> Iterator[_Count]:
    """Count the rows at risk at the first events.

    With delayed entry, one early event in a tiny risk set halves the whole curve, and an empty one hides events.
    """
    cohort = evidence.cohort
    if cohort.entry is None:
        return
    times = np.unique(cohort.time[cohort.failed & (cohort.time <= evidence.sample.times[-1])])
    if not len(times):
        return
    present = counts(cohort, times)[1]
    peaks = present.argmax(axis=1)
    thin = (present < 2 * _FEWEST_AT_RISK) & (np.arange(len(times)) < peaks[:, None])
    for arm in np.flatnonzero(thin.any(axis=1)).tolist():
        k = int(present[arm, : peaks[arm]].argmin())
        count, when = int(present[arm, k]), float(cohort.clock(times[k]))
        words = (
            "{arm:Arm} has " + ("only {value:count row}" if count else "nobody") + " at risk at {time:time}, when "
            "events already occur, because its {rows} enter later. All of its curve rests on those early risk sets."
        )
        start = cohort.clock(times[np.flatnonzero(thin.any(axis=0))[-1]]) * 1.001  # So that it is not rounded down.
        later = Remedy("starting later ({landmark})", landmark=float(f"{start:.4g}"))
        yield _Count(Spot(count, _FEWEST_AT_RISK, arm, when), words, (later,))


def _columns(evidence: Evidence) -> Iterator[_Count]:
    for model, (rows, columns) in evidence.sample.log.sizes.items():
        words = "The {model} has {columns:,} columns for {size:,} {rows}, so the standard errors are likely too small."
        bounded = model == "propensity model" and evidence.plan.weights.bounded  # No row can then weigh much.
        if columns > 3:  # A small model in a small arm is a matter of the arm.
            spot = Spot(rows / columns, _ROWS_A_COLUMN / (2 if bounded else 1))
            yield _Count(spot, words, (Remedy("fewer covariates"),), {"model": model, "columns": columns, "size": rows})


def _codes(evidence: Evidence) -> Iterator[_Count]:
    if (leverage := evidence.cohort.patients.leverage) is not None:
        words = (
            "There are too many codes for these patients: they cost as much as one coefficient for every {value:.1f} "
            "patients. The weights then follow chance, and the intervals are unreliable."
        )
        fewer = Remedy("leaving out the rare codes, as a larger least= does in a timeline")
        yield _Count(Spot(1 / max(leverage.mean(), 1e-9), _ROWS_A_CODE), words, (fewer,))


def few_events(evidence: Evidence) -> Finding:
    """Check that there are enough rows, clusters and events for a normal interval.

    ``value`` is the first count that falls short, or else the one that comes nearest to it.
    """
    found = [
        count for counts_of in (_codes, _sizes, _events, _at_risk, _entering, _columns) for count in counts_of(evidence)
    ]
    short = [
        evidence.fails(FEW_EVENTS, spot, template, remedies, **facts)
        for spot, template, remedies, facts in found
        if spot.value < spot.limit
    ]
    if not short:
        nearest = min((count.spot for count in found), key=lambda spot: spot.value / spot.limit)
        words = "There are enough {rows}, clusters, events and {rows} at risk for a normal interval."
        return evidence.passes(FEW_EVENTS, nearest, words)
    # Other arms that fall short are named too, each once, and so are those that have nothing at all.
    first = short[0]
    others = {count.arm: count.words for count in reversed(short) if count.arm not in (None, first.arm)}
    named = [first.words, *(list(others.values())[::-1][:2] if first.arm is not None else [])]
    empty = [count.words for count in short if count.value == 0 and count.words not in named]
    return replace(first, words=joined(*named, *empty[:2]))
