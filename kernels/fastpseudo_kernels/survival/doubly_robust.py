"""Each row's predicted outcome, its weighted martingale residual, and their derivatives, over a few steps of time.

At step k a row's hazards of the event of interest and of the others add up to ``a``. Its chance of an event is
``p = 1 - exp(-a)``, of which the event of interest has the share ``s`` and pays ``b``. Backwards from the last step,

    V[k-1] = s p b + (1 - p) V[k]        R = sum_k W_k (Z_k - V[k-1])

where ``W`` is one over the chance of being uncensored, while the row is at risk, and ``Z`` is what the row turns out to
be worth after the step: its own payoff if it fails there, and otherwise ``V[k]``. Both are linear in every ``V[k]``, so
one pass forwards carries the coefficient of each, which gives all the derivatives.
"""

from dataclasses import dataclass

import numpy as np

from ..runtime.arrays import Floats
from ..runtime.compiler import inlined, reduction

_TILE = 64  # Rows that are worked on side by side, so that the recursions vectorise.
_SMALL = 0.15
STOP, ENDED, PAYOFF, EXPONENT = range(4)
"""The rows of ``observed``: the steps at risk; whether the last ends in an event; that event's payoff; and its
log W.
"""


@inlined
def _series(y: float) -> float:
    """``expm1``, to rounding for ``|y|`` up to `_SMALL`."""
    e = 1.0 / 5040 + y * (1.0 / 40320 + y * (1.0 / 362880 + y * (1.0 / 3628800)))
    return y + y * y * (1.0 / 2 + y * (1.0 / 6 + y * (1.0 / 24 + y * (1.0 / 120 + y * (1.0 / 720 + y * e)))))


@inlined
def _expm1(x: float) -> float:
    """For ``|x|`` up to 300, by ten doublings. The library's own would keep the loops from vectorising."""
    e = _series(x * (1.0 / 1024))
    for _ in range(10):
        e *= 2.0 + e
    return e


@inlined
def _load(table: Floats, k: int, risk: Floats, at: int, size: int, out: Floats) -> None:
    if table.shape[1] == 1:
        shared = table[k, 0]
        for i in range(size):
            out[i] = shared * risk[at + i]
    else:
        for i in range(size):
            out[i] = table[k, at + i] * risk[at + i]


@reduction
def _flow(
    own: Floats,
    other: Floats,
    censoring: Floats,
    risks: Floats,
    paid: Floats,
    alive: float,
    observed: Floats,
    amounts: Floats,
    kept: Floats,
    work: Floats,
    out: Floats,
    on_steps: Floats,
) -> None:
    steps, residual, derive = len(paid), observed.shape[1] > 0, len(amounts) > 0
    a1, a2, after, chance, inverse, weight = kept[0], kept[1], kept[2], kept[3], kept[4], kept[5]
    value, exponent, mass = work[0], work[1], work[2]
    for tile in range(0, risks.shape[1], _TILE):
        at, size, reached = np.uint64(tile), np.uint64(min(_TILE, risks.shape[1] - tile)), 0.0
        for i in range(size):
            value[i], mass[i] = alive, 0.0 if residual else 1.0
            if residual:
                reached = max(reached, observed[STOP, at + i])
        for k in range(steps - 1, -1, -1):
            _load(own, k, risks[0], at, size, a1[k])
            _load(other, k, risks[1], at, size, a2[k])
            b, large = paid[k], 0
            for i in range(size):
                a = max(a1[k, i] + a2[k, i], 1e-100)
                chance[k, i], inverse[k, i] = -_series(-min(a, _SMALL)), 1.0 / a
                large += a > _SMALL
            if large:
                for i in range(size):
                    chance[k, i] = -_expm1(-min(max(a1[k, i] + a2[k, i], 1e-100), 40.0))
            for i in range(size):
                p, later = chance[k, i], value[i]
                after[k, i], weight[k, i] = later, 0.0
                value[i] = a1[k, i] * inverse[k, i] * p * b + (1.0 - p) * later
            if k < reached:
                _load(censoring, k, risks[2], at, size, exponent)
                for i in range(size):
                    stop, own_exponent, payoff = (
                        observed[STOP, at + i],
                        observed[EXPONENT, at + i],
                        observed[PAYOFF, at + i],
                    )
                    fails, shared, later = stop * observed[ENDED, at + i] == k + 1, exponent[i], after[k, i]
                    x = min(own_exponent if fails else shared, 300.0)
                    w = (1.0 + _expm1(x)) * (k < stop)
                    term = w * ((payoff if fails else later) - value[i])
                    weight[k, i], exponent[i] = w, term * x
                    out[0, at + i] += term
                if derive:
                    total = 0.0
                    for i in range(size):
                        out[3, at + i] += exponent[i] * amounts[at + i]
                        total += exponent[i] * amounts[at + i]
                    on_steps[2, k] += total
        if not residual:
            for i in range(size):
                out[0, at + i] = value[i]
        for k in range(steps if derive else 0):
            b, on_own, on_other = paid[k], 0.0, 0.0
            for i in range(size):
                q, stays, ratio = mass[i] - weight[k, i], 1.0 - chance[k, i], chance[k, i] * inverse[k, i]
                common = a1[k, i] * inverse[k, i] * (stays - ratio) * b - stays * after[k, i]
                first, second = (
                    q * amounts[at + i] * a1[k, i] * (common + ratio * b),
                    q * amounts[at + i] * a2[k, i] * common,
                )
                on_own, on_other, mass[i] = on_own + first, on_other + second, q * stays
                out[1, at + i] += first
                out[2, at + i] += second
            if k < reached:
                for i in range(size):
                    mass[i] += weight[k, i] * (observed[STOP, at + i] * observed[ENDED, at + i] != k + 1)
            on_steps[0, k] += on_own
            on_steps[1, k] += on_other


@dataclass(frozen=True)
class Flow:
    """Each row's ``values``; and the derivatives of their sum, weighted by the amounts, with respect to the logs of the
    three risks, (3, rows), and of the three tables' steps, (3, steps).
    """

    values: Floats
    on_risks: Floats
    on_steps: Floats


def flow(
    tables: list[Floats], risks: Floats, paid: Floats, alive: float, observed: Floats | None, amounts: Floats | None
) -> Flow:
    """The predictions ``V[0]``; or, given what was ``observed``, the residuals ``R``.

    ``tables`` hold the jumps of the two hazards and the cumulative hazard of censoring, each of shape (steps, rows), or
    (steps, 1) where the rows share it. Each is multiplied by its row of ``risks``.
    """
    out, on_steps = np.zeros((4, risks.shape[1])), np.zeros((3, len(paid)))
    own, other, censoring = (np.ascontiguousarray(table) for table in tables)
    _flow(
        own,
        other,
        censoring,
        np.ascontiguousarray(risks),
        paid,
        float(alive),
        np.empty((4, 0)) if observed is None else np.ascontiguousarray(observed),
        np.empty(0) if amounts is None else np.ascontiguousarray(amounts),
        np.empty((6, len(paid), _TILE)),
        np.empty((3, _TILE)),
        out,
        on_steps,
    )
    return Flow(out[0], out[1:], on_steps)
