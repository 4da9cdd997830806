"""Least squares on a link, with an intercept for each of several outcomes and shared slopes."""

from dataclasses import dataclass

import numpy as np

from ..runtime.arrays import Floats, Ints
from .blocks import Blocks, Matrix, levels_of
from .inversion import invert
from .newton import Point, maximise
from .products import combine, gram, project

LINKS = ("identity", "log", "logit", "cloglog", "loglog")
"""The last is cloglog applied to one minus the mean."""
_SATURATED = 50.0
"""With a parameter this large on an orthonormal basis, nearly every predicted probability is 0 or 1."""


def inverse_link(link: str, eta: Floats) -> tuple[Floats, Floats, Floats]:
    """Return the mean at the linear predictor ``eta``, and its first two derivatives."""
    if link == "identity":
        return eta, np.ones_like(eta), np.zeros(eta.shape)
    odds = np.exp(np.clip(eta, -300.0, 300.0))
    if link == "log":
        return odds, odds, odds
    if link == "logit":
        rest = 1.0 / (1.0 + odds)
        mean = odds * rest
        return mean, mean * rest, mean * rest * (rest - mean)
    rest = np.exp(-odds)
    slope = odds * rest
    if link == "loglog":
        return rest, -slope, slope * (odds - 1.0)
    return -np.expm1(-odds), slope, slope * (1.0 - odds)


def _start(link: str, mean: Floats) -> Floats:
    if link == "log":
        return np.log(np.maximum(mean, 1e-3 * (np.abs(mean).max() or 1.0)))
    inside = np.clip(1 - mean if link == "loglog" else mean, 1e-3, 1 - 1e-3)
    return np.log(inside / (1 - inside) if link == "logit" else -np.log1p(-inside))


@dataclass(frozen=True)
class _State:
    residual: Floats
    slope: Floats
    information: Floats


class LeastSquares:
    """Minimise ``sum_ti weight_i (values_ti - mean(intercept_t + slopes @ basis_i)) ** 2``.

    ``basis`` is orthonormal under ``weight``, which sums to 1, and starts with the intercept. ``parameters`` holds
    the intercepts, then the slopes.
    """

    def __init__(self, basis: Matrix, values: Floats, weight: Floats, link: str, start: Floats | None = None) -> None:
        self._basis, self._values, self._weight, self._link = basis, values, weight, link
        self.converged, self.finite, count = True, True, len(values)
        if link == "identity":
            self._scale, size = 1.0, count + len(basis) - 1
            if isinstance(basis, Blocks):
                self._inverse = invert(np.zeros(size), self._curvature(np.ones_like(values)), self._levels())[0]
            else:
                self._inverse = np.diag(np.concatenate([np.ones(count), np.full(len(basis) - 1, 1 / count)]))
            self.parameters = self._inverse @ self._collect(values)
            self._residual, self._slope = values - self.predictor(self.parameters), np.ones((count, 1))
            return
        if start is None:
            start = np.concatenate([_start(link, np.einsum("ti,i", values, weight)), np.zeros(len(basis) - 1)])
        # Scale the objective so that its curvature starts near 1, whatever the scale of the values.
        self._scale = (
            1.0 / max(float(np.mean(inverse_link(link, start[:count])[1] ** 2)), 1e-300) if link == "log" else 1.0
        )
        optimum = maximise(self._objective, start, self._levels())
        state = optimum.point.state
        inverse, flat = invert(optimum.point.gradient, state.information, self._levels())
        self.parameters, self.converged, self.finite = optimum.parameters, optimum.converged, not flat.size
        if not optimum.converged and link != "log" and np.abs(optimum.parameters).max() > _SATURATED:
            # With few events the best fit can be a step that singles some out. Its limit does not move with the
            # weights.
            self.converged, self.finite, inverse = True, False, np.zeros_like(inverse)
        self._inverse, self._residual, self._slope = inverse * self._scale, state.residual, state.slope

    def _levels(self) -> Ints | None:
        levels = levels_of(self._basis)
        return None if levels is None else levels + len(self._values) - 1

    def predictor(self, parameters: Floats) -> Floats:
        """Return the linear predictor, (outcomes, rows)."""
        count = len(self._values)
        return parameters[:count, None] + combine(parameters[None, count:], self._basis[1:])

    def _collect(self, amounts: Floats) -> Floats:
        """Apply the transpose of `predictor`, with the weights."""
        sums = project(amounts, self._basis, self._weight)
        return np.concatenate([sums[:, 0], sums[:, 1:].sum(axis=0)])

    def _curvature(self, amounts: Floats) -> Floats:
        sums = project(amounts, self._basis, self._weight)
        slopes = gram(self._basis[1:], amounts.sum(axis=0) * self._weight)[0]
        return self._scale * np.block([[np.diag(sums[:, 0]), sums[:, 1:]], [sums[:, 1:].T, slopes]])

    def _objective(self, parameters: Floats) -> Point[_State]:
        mean, slope, bend = inverse_link(self._link, self.predictor(parameters))
        residual = self._values - mean
        exact, gauss = self._curvature(slope**2 - residual * bend), self._curvature(slope**2)
        # Far from the optimum the exact Hessian may point the wrong way; Gauss-Newton's never does.
        safe = np.isfinite(exact).all() and np.linalg.eigvalsh(exact - 0.01 * gauss)[0] > -1e-12
        value = -0.5 * self._scale * float(np.einsum("ti,ti,i", residual, residual, self._weight))
        gradient = self._scale * self._collect(slope * residual)
        return Point(value, gradient, exact if safe else gauss, _State(residual, slope, exact))

    def pull_back(self, on_parameters: Floats) -> tuple[Floats, Floats]:
        """Return one function's derivatives with respect to each row's log weight, and to each value,
        (outcomes, rows).
        """
        on_values = self.predictor(self._inverse @ on_parameters)
        on_values *= self._weight
        on_values *= self._slope
        return np.einsum("ti,ti->i", on_values, self._residual), on_values
