"""Each row's predicted outcome and weighted martingale residual, with their derivatives, in one sweep over time.

At step k a row's hazards of the event of interest and of the others are ``a1`` and ``a2``, and ``a = a1 + a2``. Its
chance of an event is ``p = 1 - exp(-a)``, and of the one of interest ``p1 = p a1 / a``, whose outcome is ``b``.

    V[k-1] = p1 b + (1 - p) V[k]        the expected outcome from step k on; the prediction is V[0]
    R = sum_k W_k (Z_k - V[k-1])        the residual

``W_k`` is one over the chance of being uncensored, while the row is at risk. ``Z_k`` is the row's own outcome if it
fails at step k, and otherwise ``V[k]``.

Forwards, both are a *curve* of three running sums, whose value at a time is ``level * incidence + slope * moment +
event_free * survival`` (see `estimands`). For the prediction these are ``S``, ``sum S p1`` and ``sum S p1 u``. Since
``V[k]`` is the prediction's gain after step k over ``S[k]``, the derivative with respect to a step's log hazard is
``level * c + slope * d + e * V[0]``, with ``c``, ``d`` and ``e`` the same for all times. So one sweep serves them all.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numba import uint64

from ..regression.products import project
from ..runtime.arrays import Floats, Ints
from ..runtime.compiler import inlined, reduction
from .estimands import EVENT_FREE, LEVEL, SLOPE

_TILE = 128  # Rows that are worked on side by side, so that the recursions vectorise.
_SMALL = 0.15
_LEAST_SURVIVAL = 1e-11
"""Below this, the derivative stops following ``V[k]``, which is then lost in rounding. Values are not affected."""

# Where each vector of a tile starts: in a curve, in the terms of a derivative, and in the working space.
_SURVIVAL, _INCIDENCE, _MOMENT = range(0, 3 * _TILE, _TILE)
_ON_LEVEL, _ON_SLOPE, _ON_PREDICTION = range(0, 3 * _TILE, _TILE)
_OWN, _OTHER, _EXPONENT, _STAY, _CHANCE, _BEND, _CARRIED, _RELATIVE, _AMOUNT = range(3 * _TILE, 12 * _TILE, _TILE)
_WEIGHT, _FAILS = range(12 * _TILE, 14 * _TILE, _TILE)
CENSORING = 2
"""The last kind of hazard, after the event of interest and the others."""


class Steps(NamedTuple):
    """Each step holds the events in ``(after, until]``. Rows are at risk in it if they reach its ``middle``.

    Most steps follow one another. One whose ``reading`` is not -1 branches off, and ends at that row of the payoffs.
    ``mean_time`` is that of a step's events of interest.
    """

    after: Floats
    until: Floats
    middle: Floats
    mean_time: Floats
    reading: Ints


class RowHazard(NamedTuple):
    """A ``table`` of shape (steps, rows), or (steps, 1) where the rows share it, times each row's ``risk``."""

    table: Floats
    risk: Floats


class Observed(NamedTuple):
    """Each row's end of follow-up, 1 if it ``failed`` and if that was ``of_cause``, and its log ``W`` at the end."""

    time: Floats
    failed: Floats
    of_cause: Floats
    exponent: Floats


class _Sums(NamedTuple):
    """What a sweep fills. Only the first ``kinds`` of event are differentiated, for rows weighted by ``amounts``."""

    kinds: int
    amounts: Floats
    payoff: Floats
    predicted: Floats  # (times, rows)
    on_risks: Floats  # (kinds, times, rows)
    on_steps: Floats  # c and d, summed over the rows: (kinds, steps, 2)
    on_prediction: Floats  # e: (kinds, steps, rows)
    work: Floats
    curves: Floats  # Before and after a step, for the prediction and for the residual.
    running: Floats  # c, d and e of each kind, summed over the steps so far.


@inlined
def _series(y: float) -> float:
    """Return ``expm1``, to rounding for ``|y|`` up to `_SMALL`."""
    e = 1.0 / 5040 + y * (1.0 / 40320 + y * (1.0 / 362880 + y * (1.0 / 3628800)))
    return y + y * y * (1.0 / 2 + y * (1.0 / 6 + y * (1.0 / 24 + y * (1.0 / 120 + y * (1.0 / 720 + y * e)))))


@inlined
def _expm1(x: float) -> float:
    """Return ``expm1`` for ``|x|`` up to 300, by ten doublings.

    The library's own would keep the loops from vectorising.
    """
    e = _series(x * (1.0 / 1024))
    for _ in range(10):
        e *= 2.0 + e
    return e


@inlined
def _load(hazard: RowHazard, step: int, at: int, size: int, work: Floats, place: int) -> None:
    if hazard.table.shape[1] == 1:
        shared = hazard.table[step, 0]
        for i in range(size):
            work[uint64(place + i)] = shared * hazard.risk[uint64(at + i)]
    else:
        for i in range(size):
            work[uint64(place + i)] = hazard.table[step, uint64(at + i)] * hazard.risk[uint64(at + i)]


@reduction
def _start(sums: _Sums, at: int, size: int) -> None:
    for part in range(4):
        for i in range(3 * _TILE):
            sums.curves[part, i] = 1.0 * (part == 0 and i < _INCIDENCE)
            sums.running[min(part, CENSORING), i] = 0.0
    for i in range(size):
        sums.work[_AMOUNT + i] = sums.amounts[at + i]


@reduction
def _advance(work: Floats, size: int, time: float, before: Floats, after: Floats) -> None:
    """Return the chances of one step, from its hazards; and the predicted curve after it.

    ``_BEND`` is ``dp1 / da2``.
    """
    large = 0
    for i in range(size):
        a = max(work[_OWN + i] + work[_OTHER + i], 1e-100)
        work[_CHANCE + i] = -_series(-min(a, _SMALL))
        large += a > _SMALL
    for i in range(size if large else 0):
        work[_CHANCE + i] = -_expm1(-min(max(work[_OWN + i] + work[_OTHER + i], 1e-100), 40.0))
    for i in range(size):
        p, inverse = work[_CHANCE + i], 1.0 / max(work[_OWN + i] + work[_OTHER + i], 1e-100)
        share = work[_OWN + i] * inverse
        work[_STAY + i], work[_CHANCE + i], work[_BEND + i] = 1.0 - p, share * p, share * (1.0 - p - p * inverse)
        gained = before[_SURVIVAL + i] * share * p
        after[_SURVIVAL + i] = before[_SURVIVAL + i] * (1.0 - p)
        after[_INCIDENCE + i], after[_MOMENT + i] = before[_INCIDENCE + i] + gained, before[_MOMENT + i] + gained * time


@reduction
def _read(curve: Floats, payoff: Floats, size: int, out: Floats) -> None:
    level, slope, event_free = payoff[LEVEL], payoff[SLOPE], payoff[EVENT_FREE]
    for i in range(size):
        out[i] = level * curve[_INCIDENCE + i] + slope * curve[_MOMENT + i] + event_free * curve[_SURVIVAL + i]


@reduction
def _event_terms(work: Floats, size: int, kind: int, time: float, curve: Floats) -> None:
    """Return c, d and e of one kind of event.

    ``_CARRIED`` is the coefficient of ``V[k-1]``, and ``_RELATIVE`` that over S.
    """
    is_wanted = 1.0 * (kind == 0)
    for i in range(size):
        a = work[_OWN + i] * is_wanted + work[_OTHER + i] * (1.0 - is_wanted)
        direct = work[_CARRIED + i] * (a * work[_BEND + i] + is_wanted * work[_CHANCE + i])
        later = a * work[_RELATIVE + i]
        work[_ON_LEVEL + i] = direct + later * curve[_INCIDENCE + i]
        work[_ON_SLOPE + i] = direct * time + later * curve[_MOMENT + i]
        work[_ON_PREDICTION + i] = -later


@reduction
def _collect(sums: _Sums, kind: int, step: int, reading: int, at: int, size: int) -> None:
    """Add the terms in the working space to the step's sums over rows, and to the rows' sums over steps."""
    work, running, kept = sums.work, sums.running[kind], sums.on_prediction[kind, step, at:]
    on_level = on_slope = 0.0
    for i in range(size):
        on_level = on_level + work[_ON_LEVEL + i]
        on_slope = on_slope + work[_ON_SLOPE + i]
        kept[i] = work[_ON_PREDICTION + i]
    sums.on_steps[kind, step, 0] += on_level
    sums.on_steps[kind, step, 1] += on_slope
    if reading < 0:
        for i in range(3 * _TILE):
            running[i] += work[i]
        return
    level, slope = sums.payoff[reading, LEVEL], sums.payoff[reading, SLOPE]
    predicted, out = sums.predicted[reading, at:], sums.on_risks[kind, reading, at:]
    for i in range(size):
        out[i] = (
            level * (running[_ON_LEVEL + i] + work[_ON_LEVEL + i])
            + slope * (running[_ON_SLOPE + i] + work[_ON_SLOPE + i])
            + predicted[i] * (running[_ON_PREDICTION + i] + work[_ON_PREDICTION + i])
        )


@reduction
def _predict(steps: Steps, wanted: RowHazard, other: RowHazard, sums: _Sums) -> None:
    work = sums.work
    for at in range(0, len(wanted.risk), _TILE):
        size, now = min(_TILE, len(wanted.risk) - at), 0
        _start(sums, at, size)
        for step in range(len(steps.reading)):
            before, after, reading = sums.curves[now], sums.curves[1 - now], steps.reading[step]
            _load(wanted, step, at, size, work, _OWN)
            _load(other, step, at, size, work, _OTHER)
            _advance(work, size, steps.mean_time[step], before, after)
            if reading >= 0:
                _read(after, sums.payoff[reading], size, sums.predicted[reading, at:])
            for i in range(size):
                work[_CARRIED + i], work[_RELATIVE + i] = work[_AMOUNT + i] * before[_SURVIVAL + i], work[_AMOUNT + i]
            for kind in range(sums.kinds):
                _event_terms(work, size, kind, steps.mean_time[step], after)
                _collect(sums, kind, step, reading, at, size)
            now = now if reading >= 0 else 1 - now


@reduction
def _weigh(work: Floats, steps: Steps, step: int, observed: Observed, at: int, size: int) -> None:
    """Return each row's ``W`` at a step, its log, and whether the row fails there."""
    after, until, middle = steps.after[step], steps.until[step], steps.middle[step]
    time, failed, exponent = observed.time[at:], observed.failed[at:], observed.exponent[at:]
    for i in range(size):
        fails = failed[i] * (time[i] > after) * (time[i] <= until)
        shared = work[_EXPONENT + i]
        of_interest = exponent[i]
        log_weight = min(of_interest if fails > 0 else shared, 300.0)
        work[_EXPONENT + i], work[_FAILS + i] = log_weight, fails
        work[_WEIGHT + i] = (1.0 + _expm1(log_weight)) * max(fails, 1.0 * (time[i] >= middle))


@reduction
def _correct(work: Floats, size: int, time: float, observed: Observed, at: int, curves: Floats, now: int) -> None:
    """Return the residual's curve after a step, and c, d and e of censoring."""
    earlier, predicted, before, after = curves[now], curves[1 - now], curves[2 + now], curves[3 - now]
    ends, of_cause = observed.time[at:], observed.of_cause[at:]
    for i in range(size):
        weight, seen = work[_WEIGHT + i], work[_WEIGHT + i] * work[_FAILS + i] * of_cause[i]
        carried, expected = before[_SURVIVAL + i] - weight, weight * work[_CHANCE + i]
        surprise = weight * (1.0 - work[_FAILS + i] - work[_STAY + i])
        work[_CARRIED + i], work[_ON_PREDICTION + i] = carried, surprise
        work[_ON_LEVEL + i], work[_ON_SLOPE + i] = seen - expected, seen * ends[i] - expected * time
    for i in range(size):
        gained = before[_SURVIVAL + i] * work[_CHANCE + i]
        after[_SURVIVAL + i] = before[_SURVIVAL + i] * work[_STAY + i] + work[_ON_PREDICTION + i]
        after[_INCIDENCE + i] = before[_INCIDENCE + i] + gained + work[_ON_LEVEL + i]
        after[_MOMENT + i] = before[_MOMENT + i] + gained * time + work[_ON_SLOPE + i]
    for i in range(size):
        work[_CARRIED + i] *= work[_AMOUNT + i]
        work[_RELATIVE + i] = work[_CARRIED + i] / max(earlier[_SURVIVAL + i], _LEAST_SURVIVAL)
        scale = work[_AMOUNT + i] * work[_EXPONENT + i]
        later = scale * work[_ON_PREDICTION + i] / max(predicted[_SURVIVAL + i], _LEAST_SURVIVAL)
        work[_ON_LEVEL + i] = scale * work[_ON_LEVEL + i] - later * predicted[_INCIDENCE + i]
        work[_ON_SLOPE + i] = scale * work[_ON_SLOPE + i] - later * predicted[_MOMENT + i]
        work[_ON_PREDICTION + i] = later


@reduction
def _residuals(
    steps: Steps,
    wanted: RowHazard,
    other: RowHazard,
    censoring: RowHazard,
    observed: Observed,
    sums: _Sums,
    out: Floats,
) -> None:
    work = sums.work
    for at in range(0, len(wanted.risk), _TILE):
        size, now = min(_TILE, len(wanted.risk) - at), 0
        _start(sums, at, size)
        for step in range(len(steps.reading)):
            time, after, reading = steps.mean_time[step], sums.curves[1 - now], steps.reading[step]
            _load(wanted, step, at, size, work, _OWN)
            _load(other, step, at, size, work, _OTHER)
            _advance(work, size, time, sums.curves[now], after)
            if observed.time[at + size - 1] > steps.after[step]:
                _load(censoring, step, at, size, work, _EXPONENT)
                _weigh(work, steps, step, observed, at, size)
            else:  # The rows are sorted, so all of these have left.
                for i in range(size):
                    work[_WEIGHT + i] = 0.0
            _correct(work, size, time, observed, at, sums.curves, now)
            if reading >= 0:
                _read(after, sums.payoff[reading], size, sums.predicted[reading, at:])
                _read(sums.curves[3 - now], sums.payoff[reading], size, out[reading, at:])
            if sums.kinds:
                _collect(sums, CENSORING, step, reading, at, size)
            for kind in range(sums.kinds):
                _event_terms(work, size, kind, time, after)
                _collect(sums, kind, step, reading, at, size)
            now = now if reading >= 0 else 1 - now


@dataclass(frozen=True)
class Swept:
    """Each row's ``values``, (times, rows), and the derivatives of their weighted sum at each time.

    Those are with respect to the log of each row's risk, (kinds, times, rows), and of each step's hazard,
    (kinds, times, steps). The kinds are the event of interest, the other events and censoring.
    """

    values: Floats
    on_risks: Floats
    on_steps: Floats


def _sums(steps: Steps, payoff: Floats, amounts: Floats, kinds: int, kept: int) -> _Sums:
    """Allocate the sums, with room for the derivatives of the first ``kept`` kinds of hazard."""
    count, rows = len(steps.reading), len(amounts)
    outputs = np.empty((len(payoff), rows)), np.zeros((kept, len(payoff), rows)), np.zeros((kept, count, 2))
    spaces = np.empty((kept, count, rows)), np.zeros(_FAILS + _TILE), np.empty((4, 3 * _TILE)), np.empty((3, 3 * _TILE))
    return _Sums(kinds, np.ascontiguousarray(amounts), payoff, *outputs, *spaces)


def _swept(values: Floats, steps: Steps, sums: _Sums, kinds: list[int]) -> Swept:
    on_steps, position = np.zeros((len(sums.on_risks), len(values), len(steps.reading))), np.arange(len(steps.reading))
    ends = position[steps.reading >= 0, None]
    used = (position == ends) | ((position < ends) & (steps.reading < 0))
    for kind in kinds if sums.kinds else ():
        on_steps[kind] = sums.payoff[:, [LEVEL, SLOPE]] @ sums.on_steps[kind].T
        on_steps[kind] += project(sums.predicted, sums.on_prediction[kind])
    return Swept(values, sums.on_risks, on_steps * used)


def predictions(steps: Steps, hazards: list[RowHazard], payoff: Floats, amounts: Floats, kinds: int) -> Swept:
    """Return ``V[0]``, from the jumps of the two ``hazards``. With 0 ``kinds`` of event, nothing is differentiated."""
    sums = _sums(steps, payoff, amounts, kinds, kinds)
    _predict(steps, *hazards, sums)
    return _swept(sums.predicted, steps, sums, list(range(kinds)))


def residuals(
    steps: Steps, hazards: list[RowHazard], observed: Observed, payoff: Floats, amounts: Floats, kinds: int
) -> Swept:
    """Return ``R``, for rows that are sorted by time.

    The third of the ``hazards`` is the cumulative one of censoring.
    """
    sums = _sums(steps, payoff, amounts, kinds, CENSORING + 1 if kinds else 0)
    out = np.empty((len(payoff), len(amounts)))
    _residuals(steps, *hazards, observed, sums, out)
    return _swept(out, steps, sums, [*range(kinds), CENSORING])
