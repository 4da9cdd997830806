"""``few-events``: too few rows, clusters, events or rows at risk for a normal interval."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fastpseudo_kernels.runtime.binning import tally

from ..core.messages import counted
from ..inference.support import at_risk, counts
from ..inputs.tables.cohort import Cohort
from .evidence import Evidence
from .finding import MATERIAL, SMALL_SAMPLE, Finding

# Below each of these, a normal interval misses in more than about 7% of samples.
_FEWEST_ROWS = 25
_FEWEST_CLUSTERS = 20
_FEWEST_EFFECTIVE_CLUSTERS = 12
_FEWEST_EVENTS = 5
_FEWEST_AT_RISK = 10
_ROWS_A_COLUMN = 10


class _Count(NamedTuple):
    """``words`` and ``remedies`` are needed only if the ``value`` is below the ``limit``."""

    value: float
    limit: float
    words: str
    remedies: tuple[str, ...] = ()
    arm: int | None = None
    time: float | None = None


def _only(evidence: Evidence, arm: int, count: int, limit: int, noun: str, more: str = "", time: float = 0.0) -> str:
    """``more`` follows the noun, and may have a place for the ``time``."""
    if count >= limit:
        return ""
    return f"{evidence.subject(arm)} has only {counted(count, noun)}{more.format(time)}, too few for a normal interval."


def _sizes(evidence: Evidence) -> Iterator[_Count]:
    cohort = evidence.cohort
    wider = () if evidence.analysis is None else (SMALL_SAMPLE,)
    clustered = evidence.plan.cluster is not None
    if clustered:
        words = f"There are only {cohort.clusters} clusters, so the standard errors are likely too small."
        yield _Count(cohort.clusters, _FEWEST_CLUSTERS, words, wider)
    for arm, (rows, share) in enumerate(zip(evidence.arms, evidence.shares, strict=True)):
        words = _only(evidence, arm, size := round(cohort.sizes[arm]), _FEWEST_ROWS, "row")
        fewer = ("merging it with another arm, or leaving it out",) if len(evidence.arms) > 2 else ()
        yield _Count(size, _FEWEST_ROWS, words, fewer + wider, arm)
        if clustered and cohort.cluster is not None:
            sums = tally(cohort.cluster[rows], cohort.clusters, share)
            used, effective = int(np.count_nonzero(sums)), 1 / float(sums @ sums)
            start, end = (
                f"{evidence.subject(arm)} has {counted(used, 'cluster')}",
                "so its standard error is likely too small.",
            )
            yield _Count(used, _FEWEST_CLUSTERS, f"{start}, {end}", wider, arm)
            yield _Count(
                effective,
                _FEWEST_EFFECTIVE_CLUSTERS,
                f"{start}, which count as {effective:.0f} of equal size, {end}",
                wider,
                arm,
            )


def _events(evidence: Evidence) -> Iterator[_Count]:
    cause = "" if evidence.cohort.cause is None else " of this cause"
    for arm, total in enumerate(evidence.all_events.tolist()):
        if not total:
            words = f"{evidence.subject(arm)} has no events{cause}, so its standard error is degenerate."
            yield _Count(0, _FEWEST_EVENTS, words, (), arm)
        elif evidence.times[-1] > 0:
            if not (asked := evidence.asked[arm, evidence.positions]).any():
                continue
            b = -1 if evidence.is_curve else int(asked.argmax())
            count, later, when = evidence.events.item(arm, b), total >= 2 * _FEWEST_EVENTS, evidence.when(b)
            words = _only(evidence, arm, count, _FEWEST_EVENTS, "event", cause + " by time {:g}", when)
            yield _Count(count, _FEWEST_EVENTS, words, ("a later time",) if later else (), arm, when)


def _earlier(cohort: Cohort, time: float) -> tuple[str, ...]:
    enough = min(cohort.time[max(rows.stop - 2 * _FEWEST_AT_RISK, rows.start)] for rows in cohort.rows)
    usable = enough < time and counts(cohort, np.array([enough]))[0].min() >= _FEWEST_EVENTS
    return (f"an earlier time (up to {cohort.clock(enough):.3g})",) if usable else ()


def _at_risk(evidence: Evidence) -> Iterator[_Count]:
    """The default grid runs to the end of follow-up, where few are left in any study, so its end is not judged."""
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
        when = float(cohort.clock(time))
        words = _only(evidence, arm, count, _FEWEST_AT_RISK, "row", " at risk at time {:g}", when)
        yield _Count(count, _FEWEST_AT_RISK, words, _earlier(cohort, time) if words else (), arm, when)


def _entering(evidence: Evidence) -> Iterator[_Count]:
    """With delayed entry, one early event in a tiny risk set halves the whole curve, and an empty one hides events."""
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
            f"{evidence.subject(arm)} has {'nobody' if not count else 'only ' + counted(count, 'row')} at risk at time "
            f"{when:g}, when events already occur, because its rows enter later. All of its curve rests on those early "
            "risk sets."
        )
        start = cohort.clock(times[np.flatnonzero(thin.any(axis=0))[-1]]) * 1.001  # So that it is not rounded down.
        yield _Count(count, _FEWEST_AT_RISK, words, (f"starting later (landmark={start:.4g})",), arm, when)


def _columns(evidence: Evidence) -> Iterator[_Count]:
    for model, (rows, columns) in evidence.sample.log.sizes.items():
        words = f"The {model} has {columns:,} columns for {rows:,} rows, so the standard errors are likely too small."
        bounded = model == "propensity model" and evidence.plan.weights.bounded  # No row can then weigh much.
        if columns > 3:  # A small model in a small arm is a matter of the arm.
            yield _Count(rows / columns, _ROWS_A_COLUMN / (2 if bounded else 1), words, ("fewer covariates",))


def few_events(evidence: Evidence) -> Finding:
    """``value`` is the first count that falls short, or else the one that comes nearest to it."""
    found = [*_sizes(evidence), *_events(evidence), *_at_risk(evidence), *_entering(evidence), *_columns(evidence)]
    short = [count for count in found if count.value < count.limit]
    least = short[0] if short else min(found, key=lambda count: count.value / count.limit)
    # Other arms that fall short are named too, each once.
    others = {count.arm: count.words for count in reversed(short) if count.arm not in (None, least.arm)}
    words = " ".join([least.words, *list(others.values())[::-1][:2]]) if least.arm is not None else least.words
    if degenerate := [count.words for count in short if count.value == 0 and count.words not in words]:
        words = " ".join([words, *degenerate[:2]])
    return Finding(
        check="few-events",
        passed=not short,
        arm=least.arm,
        time=least.time,
        value=least.value,
        limit=least.limit,
        words=words if short else "There are enough rows, clusters, events and rows at risk for a normal interval.",
        remedies=least.remedies if short else (),
    )
