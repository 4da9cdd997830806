"""When a curve reaches a level, and intervals for contrasts of such times."""

import itertools
from collections.abc import Callable

import numpy as np

from fastpseudo_kernels.runtime.arrays import Floats, Ints

from .intervals import bounded

_EXACTLY = 1e-9
_PATIENCE = 3
"""After so many rounds, the search for a limit also halves its bracket."""
_FIRST_LOOK = 24
FEW_TIMES = 300
"""So few are all evaluated, since it is a small study whose curve turns back the most."""


class RiskCurves:
    """Each arm's risk at the event ``times``, up to the arm's own end of follow-up.

    ``whole`` holds them all, where a method can give that in linear time. Otherwise ``evaluate`` is asked for a few
    times in each round of a search, which can miss a brief earlier crossing of a curve that is not monotone.
    """

    def __init__(self, times: Floats, ends: Floats, whole: Floats | None, evaluate: Callable[[Floats], Floats]) -> None:
        self.times, self._ends, self._evaluate = times, ends, evaluate
        self.used = np.searchsorted(times, ends, "right")
        self._risk = np.full((len(ends), len(times)), np.nan) if whole is None else whole
        if whole is None and len(times):
            count = len(times) if len(times) <= FEW_TIMES else _FIRST_LOOK
            self._learn(np.append(np.linspace(0, self.used.max() - 1, count).round(), self.used - 1).astype(int))

    def _learn(self, positions: Ints) -> None:
        positions = np.unique(positions[positions >= 0])
        positions = positions[np.isnan(self._risk[0, positions])]
        self._risk[:, positions] = self._evaluate(self.times[positions])

    def interpolated(self, arm: int, positions: Ints, risks: Floats) -> Floats:
        """Return an arm's risk at all its event times, from what is known and from the ``risks`` at some more."""
        curve = self._risk[arm, : self.used[arm]].copy()
        curve[positions] = risks
        known = np.flatnonzero(~np.isnan(curve))
        return curve if len(known) == len(curve) else np.interp(np.arange(len(curve)), known, curve[known])

    def _bracket(self, arm: int, level: float) -> tuple[int, int]:
        """Return the first known position that reaches the level, or the count of all, and the known one before it."""
        risk = self._risk[arm, : self.used[arm]]
        reached = np.flatnonzero(risk >= level)
        high = int(reached[0]) if len(reached) else len(risk)
        known = np.flatnonzero(~np.isnan(risk[:high]))
        return int(known[-1]) if len(known) else -1, high

    def first(self, levels: Floats) -> Ints:
        """Return for ``levels`` of shape (arms, levels), the first position at which each is reached; -1 if it never
        is.
        """
        while True:
            found, wanted = np.empty(levels.shape, np.int64), []
            for (arm, number), level in np.ndenumerate(levels):
                low, high = self._bracket(arm, float(level))
                found[arm, number] = high if high < self.used[arm] else -1
                if high - low > 1:
                    guess = int(np.interp(level, self._risk[arm, [low, high]], [low, high]))
                    wanted += np.clip([guess, guess + 1, (low + high) // 2], low + 1, high - 1).tolist()
            if not wanted:
                return found
            self._learn(np.array(wanted))

    def reaching(self, levels: Floats) -> tuple[Floats, Ints]:
        """Return the times, infinite where there is none, and their positions.

        A curve that rests on a level gives the midpoint.
        """
        reached, passed = np.split(self.first(np.hstack([levels - _EXACTLY, levels + _EXACTLY])), 2, axis=1)
        times = np.append(self.times, np.inf)
        middles = (times[reached] + np.where(passed < 0, self._ends[:, None], times[passed])) / 2
        return np.where(levels <= 0, 0.0, middles), reached


def first_crossings(
    curves: RiskCurves, share: float, starts: Ints, evaluate: Callable[[Ints], Floats], every: bool
) -> Floats:
    """Return the first times at which each arm's upper and lower limit of the risk reach a ``share``, (arms, 2).

    ``evaluate`` gives the risk, its error and its margin at some positions, (3, arms, positions). Those change slowly,
    so they are interpolated to predict a crossing, until the two positions around it have been evaluated.
    """
    known, positions = np.full((3, len(curves.used), len(curves.times)), np.nan), np.arange(len(curves.times))
    wanted, found = positions if every else starts, np.full((len(curves.used), 2), np.inf)
    for attempt in itertools.count():
        wanted = np.unique(wanted[wanted >= 0])
        if not len(wanted := wanted[np.isnan(known[0, 0, wanted])]):
            break
        known[:, :, wanted], guesses = evaluate(wanted), []
        seen = np.flatnonzero(~np.isnan(known[0, 0]))
        for arm, used in enumerate(curves.used.tolist()):
            if not len(evaluated := seen[seen < used]):
                guesses += [used - 1]
                continue
            risk, se, margin = (np.interp(positions[:used], evaluated, values[arm, evaluated]) for values in known)
            risk = curves.interpolated(arm, evaluated, risk[evaluated])
            for side, limit in enumerate(bounded(risk, se, margin, np.ones(used))[::-1]):
                reached = limit >= share - _EXACTLY
                k = int(reached.argmax() if reached.any() else limit.argmax())
                found[arm, side] = curves.times[k] if reached.any() else np.inf
                guesses += [k - 1, k] if reached.any() else [k]
                if attempt >= _PATIENCE and not np.isin([max(k - 1, 0), k], evaluated).all():
                    guesses.append(
                        (evaluated[evaluated < k].max(initial=0) + evaluated[evaluated >= k].min(initial=used - 1)) // 2
                    )
        wanted = np.array(guesses, np.int64)
    return found


def recovered(first: Floats, second: Floats, correlation: float) -> tuple[float, float, float]:
    """Return the difference of two estimates, each given with its limits, by the method of variance estimates
    recovery.
    """

    def margin(a: float, b: float) -> float:
        return float(np.sqrt(max(a * a + b * b - 2 * correlation * a * b, 0.0))) if np.isfinite(a + b) else np.inf

    gap = first[0] - second[0]
    return (
        gap,
        gap - margin(first[0] - first[1], second[2] - second[0]),
        gap + margin(first[2] - first[0], second[0] - second[1]),
    )
