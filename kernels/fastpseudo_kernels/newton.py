"""Newton's method with step control, which also finds the limit of a fit whose maximum lies at infinity."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from .arrays import Floats

State = TypeVar("State")

_FLAT = 1e-10
_ITERATIONS = 200
_HALVINGS = 50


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


def invert(gradient: Floats, information: Floats) -> tuple[Floats, Floats]:
    """The inverse of the information away from the flat directions, and those directions."""
    # The usual case needs no eigenvalues, whose routine is slower, and wakes BLAS's threads to spin beside ours.
    with contextlib.suppress(np.linalg.LinAlgError):
        np.linalg.cholesky(information)
        inverse = np.asarray(np.linalg.inv(information), float)
        if 0 < inverse.trace() < 0.01 / _FLAT:
            return inverse, inverse[:, :0]
    curvature, directions = np.linalg.eigh(information)
    flat = (np.abs(curvature) < _FLAT) & (np.abs(gradient @ directions) < _FLAT)
    live, curvature = directions[:, ~flat], curvature[~flat]
    return (live / np.where(curvature < -_FLAT, curvature, np.maximum(curvature, 1e-14))) @ live.T, directions[:, flat]


def maximise(objective: Callable[[Floats], Point[State]], start: Floats) -> Optimum[State]:
    """Maximise an objective that is a mean over rows, on an orthonormal basis, so that its scale is about 1."""
    parameters, point = start, objective(start)
    inverse, flat = invert(point.gradient, point.information)
    previous = np.inf
    for _ in range(_ITERATIONS):
        step = inverse @ point.gradient
        gain = float(step @ point.gradient)
        if gain < 1e-26 or previous / 1.5 < gain < 1e-18:  # The second means that rounding has taken over.
            return Optimum(parameters, point, inverse, flat, True)
        previous = gain
        step *= min(1.0, (10.0 + np.abs(parameters).max()) / np.abs(step).max())
        for halving in range(_HALVINGS):
            with np.errstate(all="ignore"):
                trial = objective(parameters + step)
            if trial.value >= point.value - 1e-13 * (1 + abs(point.value)) and np.isfinite(trial.information).all():
                trial_inverse, trial_flat = invert(trial.gradient, trial.information)
                # A step can raise the objective and still throw a rare level far past its optimum, to where no
                # curvature is left to bring it back. The gain that remains then explodes.
                if halving >= 8 or trial.gradient @ trial_inverse @ trial.gradient < 4 * gain + 1e-18:
                    break
            step /= 2
        else:
            break
        parameters, point, inverse, flat = parameters + step, trial, trial_inverse, trial_flat
    return Optimum(parameters, point, inverse, flat, False)
