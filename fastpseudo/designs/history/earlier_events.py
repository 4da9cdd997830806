"""Whether leaving follow-up, or entering it, goes with what a patient's events say about the next ones.

Follow-up is cut at each event into stretches, in which the number of events so far, ``z``, is fixed. Among those at
risk in one state, the rate of the events of interest is taken as ``1 + b (z - mean z)`` times the usual one. A
censoring then changes the mean rate of the weight ``Y`` that is left by ``-w b (z - mean z) / Y``.
"""

from functools import partial

import numpy as np

from fastpseudo_kernels.regression.products import dot
from fastpseudo_kernels.runtime.arrays import Floats, Ints, divided
from fastpseudo_kernels.runtime.binning import sum_tails, tally

from ...diagnostics.evidence import Evidence
from ...diagnostics.finding import MATERIAL, Finding, Remedy, beyond_noise
from ...diagnostics.kinds import DEPENDENT_CENSORING, ENTRY
from .events import history_of

_LENIENT = 1.0
"""Censoring that follows events hides how well they predict, so the slope is taken this many errors further out."""


class _Stretches:
    """One arm's stretches up to a ``horizon``, with times as ranks.

    A censoring has an odd rank, and so comes after the events that are tied with it. Each state's ranks follow the
    last's.
    """

    def __init__(self, evidence: Evidence, arm: int, horizon: float) -> None:
        cohort, rows, history = evidence.cohort, evidence.arms[arm], history_of(evidence.cohort)
        row, time, code = history.within(rows)
        row, time, code = row[early := time <= horizon], time[early], code[early]
        row, size = row - rows.start, rows.stop - rows.start
        entry, end = (
            np.full(size, -1.0) if cohort.entry is None else np.minimum(cohort.entry[rows], horizon),
            np.minimum(cohort.time[rows], horizon),
        )
        self.times, rank = np.unique(np.concatenate([time, end, entry]), return_inverse=True)
        at_event, at_end, at_entry = np.split(2 * rank, [len(time), len(time) + size])
        # Each patient's events, and then the end.
        places = np.cumsum(np.bincount(row, minlength=size))
        self.row, stop, code = (
            np.insert(part, places, last) for part, last in ((row, np.arange(size)), (at_event, at_end + 1), (code, 0))
        )
        opens = np.diff(self.row, prepend=-1) > 0
        start = np.where(opens, at_entry.take(self.row) + 1, np.roll(stop, 1))
        state = np.where(opens, history.initial[rows].take(self.row), np.roll(code, 1))
        so_far = np.arange(len(stop)) - np.flatnonzero(opens).take(self.row)
        if history.counted:
            self.wanted = history.wanted.take(code) & (code > 0)
        else:
            self.wanted = (
                (code > 0)
                & (history.wanted.take(code) != history.wanted.take(state))
                & (history.wanted.take(code) != history.wanted[0])
            )
        self.censored = (code == 0) & (~cohort.failed[rows] & (cohort.time[rows] < horizon)).take(self.row)
        self.rank, self._ranks = stop, 2 * len(self.times)
        offset = 0 if history.counted else state * self._ranks
        self._start, self._stop = start + offset, np.where(history.terminal.take(state), start, stop) + offset
        self.lasts, self.weight = self._stop > self._start, evidence.shares[arm].take(self.row)
        self.all_at_risk = self._total(self.weight * self.lasts, start, stop, self._ranks)
        # A late entrant is credited with the events that the others had had by then.
        usual = np.cumsum(divided(tally(stop, self._ranks, self.weight * (code > 0)), self.all_at_risk))
        self.so_far = so_far + usual.take(at_entry).take(self.row)
        self.cumulative = np.cumsum(divided(tally(stop, self._ranks, self.weight * self.wanted), self.all_at_risk))

    @staticmethod
    def _total(values: Floats, start: Ints, stop: Ints, size: int) -> Floats:
        return sum_tails(tally(stop, size, values) - tally(start, size, values))

    def mean(self, values: Floats, weight: Floats) -> Floats:
        """Return the weighted mean among those who are at risk in the same state when each stretch stops."""
        size = int(self._stop.max()) + 1
        total, at_risk = (
            self._total(part, self._start, self._stop, size).take(self._stop) for part in (values * weight, weight)
        )
        return np.divide(total, at_risk, out=values.astype(float), where=at_risk > 1e-12 * weight.max())

    def slope(self, values: Floats) -> tuple[float, float]:
        """Return by what share the rate rises with one more of ``values``, and its error by patient."""
        mean, events = self.mean(values, self.weight), self.weight * self.wanted * self.lasts
        information = float(events @ (self.mean(values**2, self.weight) - mean**2))
        if information <= 1e-9 * (events @ values**2):
            return 0.0, 0.0
        terms = np.bincount(self.row, events * (values - mean))
        return terms.sum() / information, float(np.linalg.norm(terms)) / information

    def still_to_come(self, time: float) -> Floats:
        """Return the share of the events by a time that comes after each stretch stops."""
        total = self.cumulative[2 * self.times.searchsorted(time, "right") - 1]
        return np.maximum(1 - self.cumulative.take(self.rank) / total, 0.0) if total else np.zeros(len(self.rank))


def _stretches(evidence: Evidence, arm: int) -> _Stretches:
    return evidence.once(("stretches", arm), lambda: _Stretches(evidence, arm, evidence.times[-1]))


def _growth(evidence: Evidence) -> Floats:
    """Return what the events of interest have added to each estimate, (arms, judged times)."""
    assert evidence.inference is not None
    history = history_of(evidence.cohort)
    at_first = 0.0 if history.counted else history.wanted[0] * evidence.scale(evidence.times)
    return evidence.inference.estimates[evidence.positions].T - at_first


def _shift_by_censoring(evidence: Evidence, arm: int) -> Floats:
    """Return how much higher ``z`` is in those who are censored, and the z-score of that; (2, judged times)."""
    stretches, rows = _stretches(evidence, arm), evidence.arms[arm]
    weight = stretches.weight
    if evidence.censoring is not None:
        fit, model_rows = evidence.censoring.of(rows)
        weight = weight * fit.risk[model_rows].take(stretches.row)
    unusual = stretches.so_far - stretches.mean(stretches.so_far, weight)
    changes = divided(stretches.weight * unusual * stretches.censored, stretches.all_at_risk.take(stretches.rank))
    by_time = (changes * stretches.still_to_come(time) for time in evidence.times)
    return np.array([(terms.sum(), terms.sum() / (np.sqrt(dot(terms, terms)) + 1e-12)) for terms in by_time]).T


def leaving_after_events(evidence: Evidence) -> Finding | None:
    """Fail if censoring depends on the events so far, beyond any censoring model, and those predict the next ones."""
    shifts, scores = np.array(evidence.each_arm(partial(_shift_by_censoring, evidence))).transpose(1, 0, 2)
    real = np.maximum(np.abs(scores), np.abs(scores.sum(axis=0)) / np.sqrt(len(scores))) > beyond_noise(
        scores.size / 2 + 1
    )
    if not real.any():
        return None
    biases = -shifts * _growth(evidence)
    for arm in range(len(biases)):
        stretches = _stretches(evidence, arm)
        slope, error = stretches.slope(stretches.so_far)
        biases[arm] *= slope + np.copysign(_LENIENT * error, slope)
    if (spot := evidence.worst(np.abs(biases) / evidence.errors * real)).value <= MATERIAL:
        return None
    words = (
        "Patients with {who} events so far leave follow-up sooner, and earlier events predict later ones, which no "
        "model of the covariates allows for. The {estimate} for {arm:arm} at {time:time} may be too "
        "{bias:side high/low} by {bias:amount}, or {value:.1f} standard errors."
    )
    remedies = [
        Remedy("follow-up that goes on after an event"),
        Remedy("the time to the first event, with fp.estimate"),
    ]
    who = "more" if scores[spot.cell] > 0 else "fewer"
    return evidence.fails(DEPENDENT_CENSORING, spot, words, remedies, who=who, bias=biases[spot.cell])


def entering_by_events(evidence: Evidence) -> Finding | None:
    """Fail if the time of entry predicts the events of interest."""
    if (entry := evidence.cohort.entry) is None:
        return None
    biases, scores = np.zeros(evidence.errors.shape), np.zeros(len(evidence.arms))
    for arm, rows in enumerate(evidence.arms):
        stretches = _stretches(evidence, arm)
        values = (entry[rows] - entry[rows] @ evidence.shares[arm]).take(stretches.row)
        slope, error = stretches.slope(values)
        scores[arm] = slope / error if error else 0.0
        events = divided(stretches.weight * stretches.wanted, stretches.all_at_risk.take(stretches.rank))
        means = stretches.mean(values, stretches.weight)
        for position, time in enumerate(evidence.times):
            early = events * (stretches.times.take(stretches.rank // 2) <= time)
            biases[arm, position] = slope * (early @ means) / (early.sum() or 1.0)
    real = np.maximum(np.abs(scores), abs(scores.sum()) / np.sqrt(len(scores))) > beyond_noise(1)
    if (spot := evidence.worst(np.abs(biases * _growth(evidence)) / evidence.errors * real[:, None])).value <= MATERIAL:
        return None
    words = (
        "Among those at risk at one time, the patients who entered {when} have more events, but the curves assume "
        "that entry says nothing about them. That may bias {arm:arm} at {time:time} by about {value:.1f} standard "
        "errors."
    )
    remedy = Remedy("keeping to the patients who were followed from the start", exclude=...)
    return evidence.fails(ENTRY, spot, words, [remedy], when="later" if scores[spot.cell[0]] > 0 else "sooner")
