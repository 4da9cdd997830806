"""``few-events``: too few rows, clusters, events or rows at risk; and ``rows``: too many left out."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fastpseudo_kernels.runtime.binning import tally

from ..core.messages import counted
from ..inference.support import counts
from ..inputs.tables.cohort import Cohort
from ..inputs.tables.selection import INCOMPLETE
from .evidence import Evidence
from .finding import MATERIAL, SMALL_SAMPLE, Finding, beyond_noise

# Below each of these, a normal interval misses in more than about 7% of samples.
_FEWEST_ROWS = 25
_FEWEST_CLUSTERS = 20
_FEWEST_EFFECTIVE_CLUSTERS = 12
_FEWEST_EVENTS = 5
_FEWEST_AT_RISK = 10
_ROWS_A_COLUMN = 10
_MOST_DROPPED = 0.2
_MOST_TRIMMED = 0.5
_LOPSIDED = 0.5
"""Of the limit on the whole share: the gap between two arms' shares that is too wide."""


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
    if cohort.cluster is not None:
        words = f"There are only {cohort.clusters} clusters, so the standard errors are likely too small."
        yield _Count(cohort.clusters, _FEWEST_CLUSTERS, words, wider)
    for arm, (rows, share) in enumerate(zip(evidence.arms, evidence.shares, strict=True)):
        words = _only(evidence, arm, len(share), _FEWEST_ROWS, "row")
        fewer = ("merging it with another arm, or leaving it out",) if len(evidence.arms) > 2 else ()
        yield _Count(len(share), _FEWEST_ROWS, words, fewer + wider, arm)
        if cohort.cluster is not None:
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
            b = -1 if evidence.is_curve else 0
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
    position = evidence.positions[-1] if evidence.plan.times is None else len(times) - 1
    time = times.item(position)
    judged = position == evidence.positions[-1]
    for arm, count in enumerate((evidence.at_risk if judged else counts(cohort, times[[position]])[1])[:, -1].tolist()):
        ends = cohort.time[evidence.arms[arm]]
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
    at_risk = counts(cohort, times)[1]
    peaks = at_risk.argmax(axis=1)
    thin = (at_risk < 2 * _FEWEST_AT_RISK) & (np.arange(len(times)) < peaks[:, None])
    for arm in np.flatnonzero(thin.any(axis=1)).tolist():
        k = int(at_risk[arm, : peaks[arm]].argmin())
        count, when = int(at_risk[arm, k]), float(cohort.clock(times[k]))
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
        if columns > 3:  # A small model in a small arm is a matter of the arm.
            yield _Count(rows / columns, _ROWS_A_COLUMN, words, ("fewer covariates",))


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


def _share_lost(
    evidence: Evidence, lost: list[int], total: int, limit: float, why: str, remedies: tuple[str, ...]
) -> Finding:
    """``lost`` is by arm, and may add up to less than the ``total``."""
    kept = np.array([len(share) for share in evidence.shares])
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


def rows(evidence: Evidence) -> Finding:
    """``value`` is the share that was left out, or the gap between two arms' shares."""
    origin, found = evidence.cohort.origin, []
    if incomplete := origin.excluded.get(INCOMPLETE, 0):
        remedies = (
            "imputing the values, and combining the fits with fp.pool",
            "missing='indicator' if the gaps are in covariates",
        )
        found.append(
            _share_lost(
                evidence,
                list(origin.incomplete_by_arm),
                incomplete,
                _MOST_DROPPED,
                INCOMPLETE,
                remedies,
            )
        )
    if evidence.analysis is not None and len(evidence.analysis.whole) > len(evidence.cohort):
        pairs = zip(evidence.analysis.whole.rows, evidence.shares, strict=True)
        lost = [whole.stop - whole.start - len(share) for whole, share in pairs]
        instead = (
            "no trimming" if evidence.plan.weights.bounded else "overlap weights (weights='overlap') without trimming"
        )
        found.append(_share_lost(evidence, lost, sum(lost), _MOST_TRIMMED, "trimmed", (instead,)))
    nothing = Finding(check="rows", passed=True, value=0.0, limit=_MOST_DROPPED, words="No row was dropped or trimmed.")
    return min(found, key=lambda finding: finding.passed, default=nothing)
