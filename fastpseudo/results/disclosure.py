"""What rests on a small count. Every table and figure asks here, so that none shows what another hides."""

from collections.abc import Sequence

import numpy as np

from fastpseudo_kernels.runtime.arrays import Array, Flags, Floats, Ints

from ..inputs.tables.cohort import Cohort
from .masking import Masking
from .record import Record


def events_by(record: Record, times: Floats) -> Array:
    """Return each arm's events of interest by each time, (arms, times)."""
    return _running(record.cohort, record.cohort.events, times)


def _running(cohort: Cohort, events: list[tuple[Ints, Floats]], times: Floats) -> Array:
    running = [(np.append(0.0, np.cumsum(cohort.portion.take(rows))), when) for rows, when in events]
    return np.array([sums[when.searchsorted(times, "right")] for sums, when in running]).astype(cohort.count().dtype)


def counts_behind(record: Record, times: Floats) -> Floats:
    """Count the patients that each estimate rests on, (kinds, arms, times): those with an event, and those without."""
    cohort = record.cohort
    with_event = _running(cohort, cohort.onsets, times)
    return np.array(
        [with_event, cohort.patients_by_arm[:, None] - with_event, *record.design.counts_behind(cohort, times)]
    )


def rests_on_few(record: Record, times: Floats, masking: Masking) -> Flags:
    """Flag the estimates, (arms, times), that have a small count behind them."""
    if not masking:
        return np.zeros((len(record.cohort.arms), len(times)), bool)
    return np.asarray(masking.small(counts_behind(record, times)).any(axis=0))


def hidden_events(record: Record, times: Floats, masking: Masking) -> Flags:
    """Flag the counts of events, (arms, times), that are small or nearly equal to one shown. The last is preferred."""
    hidden = np.zeros((len(record.cohort.arms), len(times)), bool)
    if masking:
        hidden |= masking.small(counts_behind(record, times)[:2]).any(axis=0)
        for arm, (events, size) in enumerate(zip(events_by(record, times), record.cohort.sizes, strict=True)):
            rest = np.flatnonzero(~hidden[arm])[::-1]
            hidden[arm, rest] = masking.along(events[rest], [0, size], ("events", arm))
    return hidden


def hidden_estimates(record: Record, times: Floats, masking: Masking) -> Flags:
    """Flag the estimates to hide, (arms, times). Adjusted or not, one times the arm's size is near its count."""
    return hidden_events(record, times, masking) | rests_on_few(record, times, masking)


def hidden_at_risk(record: Record, arm: int, times: Floats, at_risk: Array, masking: Masking) -> Flags:
    """Flag the numbers at risk that would give away a small count: by themselves, or with the events that are shown."""
    if not masking:
        return np.zeros(len(times), bool)
    cohort, shown = record.cohort, [0.0, *masking.shown.get(("events", arm), [])]
    rows, size = cohort.rows[arm], cohort.sizes[arm]
    ended = cohort.portion[rows] @ (cohort.failed[rows] & (cohort.time[rows] <= record.grid.times[-1]))
    earlier = np.round(events_by(record, times * (1 - 1e-9) - 1e-300)[arm])
    hidden, beside = np.zeros(len(times), bool), np.isin(earlier, shown)
    hidden[beside] = masking.along((size - at_risk - earlier)[beside], [0], ("censored", arm))
    given, counts = np.round([0, *(size - np.array(shown))]), np.round(at_risk)
    # Those without any event may not be shown themselves, so a count that equals theirs is judged like any other.
    hidden |= masking.small(counts[:, None] - given).any(axis=1) & ~np.isin(counts, given)
    hidden[~hidden] = masking.along(at_risk[~hidden], [*given, size - ended], ("at risk", arm))
    return hidden


def hidden_parts(parts: Sequence[Record], whole: Record | None, time: float, masking: Masking) -> Flags:
    """Flag the subgroups of one column to hide, so that neither they nor what the ``whole`` leaves over is small."""
    if not masking:
        return np.zeros(len(parts), bool)
    counts = [counts_behind(part, part.cohort.inside(np.array([time]))).ravel() for part in parts]
    if (
        whole is not None
        and (total := counts_behind(whole, whole.cohort.inside(np.array([time]))).ravel()).shape == counts[0].shape
    ):
        counts.append(np.maximum(total - np.sum(counts, axis=0), 0))
    return masking.parts(np.array(counts))[: len(parts)]


def hides_analysis(record: Record, main: Record | None, time: float, masking: Masking) -> bool:
    """Say whether to hide an analysis that is shown beside the ``main`` one."""
    times = record.cohort.inside(np.array([time]))
    if rests_on_few(record, times, masking).any():
        return True
    if main is None or record.cohort.arms != main.cohort.arms or record.plan.event != main.plan.event:
        return False
    gaps = record.cohort.sizes - main.cohort.sizes
    if record.description.is_adjusted and gaps.any():
        return False
    return bool(masking.small(gaps).any() or hidden_events(record, times, masking).any())
