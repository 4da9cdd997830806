"""Newton's method with step control, which also finds the limit of a fit whose maximum lies at infinity."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from ..runtime.arrays import Floats, Ints
from .inversion import invert

State = TypeVar("State")

_SHORT = 1e-7
_NOTHING = 1e-11
_ITERATIONS = 200
_HALVINGS = 50
_QUICK = 20
_SETTLED = 1e-20


@dataclass(frozen=True)
class Point(Generic[State]):
    """An objective's value, gradient and negated Hessian, and whatever else was computed on the way."""

    value: float
    gradient: Floats
    information: Floats
    state: State


@dataclass(frozen=True)
class Optimum(Generic[State]):
    """Where the search ended.

    The columns of ``flat`` are the directions in which slope and curvature have both vanished, because the maximum
    lies at infinity or the data say nothing. ``inverse`` inverts the information in all other directions, which is
    its limit. Callers must report flat directions.
    """

    parameters: Floats
    point: Point[State]
    inverse: Floats
    flat: Floats
    converged: bool


def maximise(
    objective: Callable[[Floats], Point[State]],
    start: Floats,
    levels: Ints | None = None,
    *,
    first: Point[State] | None = None,
    leap: Floats | None = None,
    last: Callable[[Floats, Floats], Point[State]] | None = None,
    enough: float = 0.0,
) -> Optimum[State]:
    """Maximise an objective that is a mean over rows, on an orthonormal basis, so that its scale is about 1.

    ``levels`` is as for `invert`. ``first`` is the point at the start, without its state, if that is known, and
    ``leap`` a better step from there than Newton's. ``last`` is the objective without its information, which it is
    given: a last step of `_SHORT` does not change that. The search ends early once
    less than ``enough`` is left to gain.
    """
    parameters, point = start, first or objective(start)
    inverse, flat = invert(point.gradient, point.information, levels)
    previous = np.inf
    for _ in range(_ITERATIONS):
        step = inverse @ point.gradient
        gain = float(step @ point.gradient)
        if gain < max(enough, 1e-26) or previous / 1.5 < gain < 1e-18:  # The second means that rounding has taken over.
            return Optimum(parameters, objective(start) if point is first else point, inverse, flat, True)
        if last is not None and gain < 1e-4 * previous and (length := np.abs(step).max()) < _SHORT:
            if length > _NOTHING or point is first:
                parameters, point = parameters + step, last(parameters + step, point.information)
            return Optimum(parameters, point, inverse, flat, True)
        previous, step, leap = gain, step if leap is None else leap, None
        step *= min(1.0, (10.0 + np.abs(parameters).max()) / np.abs(step).max())
        for halving in range(_HALVINGS):
            with np.errstate(all="ignore"):
                tried = objective(parameters + step)
            if tried.value >= point.value - 1e-13 * (1 + abs(point.value)) and np.isfinite(tried.information).all():
                tried_inverse, tried_flat = invert(tried.gradient, tried.information, levels)
                # A step can raise the objective and still throw a rare level far past its optimum, to where no
                # curvature is left to bring it back. The gain that remains then explodes.
                if halving >= 8 or tried.gradient @ tried_inverse @ tried.gradient < 4 * gain + 1e-18:
                    break
            step /= 2
        else:
            break
        parameters, point, inverse, flat = parameters + step, tried, tried_inverse, tried_flat
    return Optimum(parameters, objective(start) if point is first else point, inverse, flat, False)


def settle(gradient: Callable[[Floats], tuple[Floats, State]], start: Floats, inverse: Floats) -> State | None:
    """Find an optimum that is near ``start``, where the information is near that of ``inverse``, by slopes alone.

    This is BFGS with its updates kept as a list. It gives up, with None, unless it converges quickly.
    """
    parameters, (slope, state), updates = start, gradient(start), list[tuple[Floats, Floats]]()
    for _ in range(_QUICK):
        step, parts = slope, []
        for moved, change in reversed(updates):
            parts.append(moved @ step / (moved @ change))
            step = step - parts[-1] * change
        step = inverse @ step
        for (moved, change), part in zip(updates, reversed(parts), strict=True):
            step += moved * (part - change @ step / (moved @ change))
        if not 0 <= (gain := step @ slope) < 1:
            return None
        if gain < _SETTLED:
            return state
        parameters, before = parameters + step, slope
        slope, state = gradient(parameters)
        if not step @ (before - slope) > 0:
            return None
        updates.append((step, before - slope))
    return None
