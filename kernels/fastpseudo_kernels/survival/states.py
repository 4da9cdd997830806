"""The Aalen-Johansen product over the moves between states, and its derivative.

    P(u) = P(u-) (I + dA(u))        dA_sr(u) = sum_i W_i dN_sr,i(u) / sum_i W_i Y_s,i(u)

Each move is kept by itself, with its own part of ``dA`` as its ``rate``. So time and memory are those of the moves,
however many states and times there are.
"""

from typing import NamedTuple

import numpy as np

from ..runtime.arrays import Flags, Floats, Ints
from ..runtime.compiler import kernel


class Moves(NamedTuple):
    """These are moves between states, sorted by slot. Those of slot k start at ``bounds[k]``."""

    bounds: Ints
    source: Ints
    target: Ints
    rate: Floats


@kernel
def _occupy(moves: Moves, chance: Floats, wanted: Floats, moved: Floats, curve: Floats) -> None:
    for k in range(len(curve)):
        for e in range(moves.bounds[k], moves.bounds[k + 1]):
            moved[e] = chance[moves.source[e]] * moves.rate[e]
        for e in range(moves.bounds[k], moves.bounds[k + 1]):
            chance[moves.source[e]] -= moved[e]
            chance[moves.target[e]] += moved[e]
        for state in range(len(chance)):
            curve[k] += wanted[state] * chance[state]


@kernel
def _unwind(moves: Moves, moved: Floats, wanted: Floats, on_curve: Floats, value: Floats, out: Floats) -> None:
    # ``value`` is what being in each state after slot k adds to the function.
    for k in range(len(on_curve) - 1, -1, -1):
        for state in range(len(value)):
            value[state] += on_curve[k] * wanted[state]
        for e in range(moves.bounds[k], moves.bounds[k + 1]):
            out[e] = value[moves.target[e]] - value[moves.source[e]]
        for e in range(moves.bounds[k], moves.bounds[k + 1]):
            value[moves.source[e]] += moves.rate[e] * out[e]
            out[e] *= moved[e]


class Occupancy:
    """This is the Aalen-Johansen product of some moves.

    ``curve`` is the chance, after each slot, of being in one of the ``wanted`` states. ``start`` has the first chances.
    """

    def __init__(self, moves: Moves, wanted: Flags, start: Floats) -> None:
        self._moves, self._wanted = moves, wanted.astype(float)
        self._moved, self.curve = np.empty(len(moves.rate)), np.zeros(len(moves.bounds) - 1)
        _occupy(moves, start.copy(), self._wanted, self._moved, self.curve)
        np.clip(self.curve, 0.0, 1.0, out=self.curve)

    def pull_back(self, on_curve: Floats) -> tuple[Floats, Floats]:
        """Turn derivatives, (functions, slots), into those in the log of each move's rate, and in the first chances."""
        out, on_start = np.empty((len(on_curve), len(self._moved))), np.zeros((len(on_curve), len(self._wanted)))
        for on_one, value, row in zip(np.ascontiguousarray(on_curve), on_start, out, strict=True):
            _unwind(self._moves, self._moved, self._wanted, on_one, value, row)
        return out, on_start
