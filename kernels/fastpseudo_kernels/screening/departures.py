"""Each row's censoring less its expected censorings, weighted by what a censoring at each time does to an estimate."""

import numpy as np
from numpy import uint64

from ..runtime.arrays import Flags, Floats, Ints
from ..runtime.binning import sum_tails
from ..runtime.compiler import kernel
from ..runtime.sorting import group_order

_NONE = np.empty(0)
_LEAST_LEFT = 1e-8
"""Of the weight that leaves. Less is the rounding error of nobody, and where nobody stays, nothing is biased."""


@kernel
def _walk(
    time: Floats,
    failed: Flags,
    weight: Floats,
    effect: Floats,
    order: Ints,
    bounds: Ints,
    waiting: Floats,
    beyond: Floats,
    passed: Floats,
    out: Floats,
) -> None:
    # Backwards through each stratum, a run of tied rows at a time. ``running`` is what the later times expect.
    for stratum in range(len(bounds) - 1):
        first, stop, after, running = bounds[stratum], bounds[stratum + 1], 0.0, 0.0
        while stop > first:
            last, start, tied, lost = uint64(order[stop - 1]), stop, 0.0, 0.0
            while start > first and time[uint64(order[uint64(start - 1)])] == time[last]:
                start -= 1
                row = uint64(order[uint64(start)])
                tied += weight[row]
                lost += weight[row] * (not failed[row])
            staying = max(after - waiting[last], 0.0) if len(waiting) else after
            left = beyond[last] if len(beyond) else staying
            per_weight = effect[last] / left if left > _LEAST_LEFT * lost > 0 else 0.0
            expected = per_weight * lost / max(staying + lost, 1e-300)
            for position in range(start, stop):
                row = uint64(order[uint64(position)])
                out[row] = running + (expected if failed[row] else per_weight)
            if len(passed):
                passed[last] = running
            after, running, stop = after + tied, running + expected, start
        for position in range(first, bounds[stratum + 1]):
            out[uint64(order[uint64(position)])] -= running
        if len(passed):
            passed[-1] = running


def departures(
    time: Floats, failed: Flags, weight: Floats, effect: Floats, strata: Ints | None, entry: Floats | None
) -> Floats:
    """Return ``weight`` times the integral of ``effect / Y`` over each row's censoring martingale, for rows sorted by
    time.

    ``effect`` is given at each row's time. ``Y`` is the weight that stays at risk in all strata. The hazard of
    censoring is that of the row's stratum, which its tied events have left.
    """
    if strata is not None and entry is not None:
        raise ValueError("departures takes strata or entry times, but not both")
    order, bounds, out = np.arange(len(time)), np.array([0, len(time)]), np.empty(len(time))
    waiting = beyond = passed = _NONE
    if strata is not None:
        order, bounds = group_order(order, strata, int(strata.max()) + 1)
        beyond = np.append(sum_tails(weight), 0.0).take(np.searchsorted(time, time, "right"))
    if entry is not None:
        joining, passed = np.argsort(entry), np.zeros(len(time) + 1)
        waiting = np.append(sum_tails(weight.take(joining)), 0.0).take(np.searchsorted(entry.take(joining), time))
    _walk(time, failed, weight, effect, order, bounds, waiting, beyond, passed, out)
    if entry is not None:  # Nothing is expected of a row before it enters. The last of ``passed`` is the total.
        out += passed[-1] - passed.take(np.searchsorted(time, entry, "right") - 1)
    out *= weight
    return out
