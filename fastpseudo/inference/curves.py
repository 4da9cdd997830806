"""The arms' curves, and the quantities and tests that follow from them."""

from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
from scipy import special

from fastpseudo_kernels.runtime.arrays import Flags, Floats

from ..inputs.options.estimands import AREAS, UNBOUNDED
from .covariance import Joint, Pointwise
from .intervals import Quantity

_ROUNDING = 1e-13


def pairs_of(arms: int, reference: int | None = None) -> list[tuple[int, int]]:
    """Return each later arm with each earlier one, or else every other arm with the ``reference``."""
    if reference is None:
        return [(later, earlier) for earlier, later in combinations(range(arms), 2)]
    return [(arm, reference) for arm in range(arms) if arm != reference]


def wald(differences: Floats, covariance: Floats, degrees: Floats, noise: Floats) -> dict[str, object]:
    """Test that some ``differences``, (tests, differences), are 0. With finite degrees of freedom it is an F test."""
    variances, directions = np.linalg.eigh(covariance)
    varying = variances > np.maximum(1e-12 * variances[:, -1:], noise[:, None] ** 2)
    along = np.einsum("tj,tjk->tk", differences, directions)
    statistic = np.divide(along**2, variances, out=np.zeros_like(along), where=varying).sum(axis=1)
    rank = varying.sum(axis=1)
    some = np.maximum(rank, 1)
    p_value = np.where(
        np.isinf(degrees),
        special.chdtrc(some, statistic),
        special.fdtrc(some, np.minimum(degrees, 1e9), statistic / some),
    )
    return {"statistic": statistic, "df": rank, "p_value": np.where(rank > 0, p_value, ~differences.any(axis=1))}


def all_zero(inference: Pointwise) -> dict[str, Any]:
    """Test that all of some scores, which have one time, have mean 0."""
    degrees = np.min([inference.degrees(one[None]) for one in np.eye(inference.estimates.shape[1])], axis=0)
    return wald(inference.estimates, inference.covariance, degrees, np.array([1e-10]))


def trapezoid_weights(times: Floats, start: float, stop: float) -> Floats:
    """Return the weights with which the values at ``times`` give their average from ``start`` to ``stop``."""
    nodes = np.concatenate([[start], times[(start < times) & (times < stop)], [stop]])
    widths = np.diff(nodes) / (stop - start) if stop > start else np.ones(1)
    at_nodes = (np.append(widths, 0) + np.append(0, widths)) / 2
    # Each node's value is interpolated between two times, so it hands its weight on to those.
    between, weights = np.interp(nodes, times, np.arange(len(times))), np.zeros(len(times))
    np.add.at(weights, np.floor(between).astype(int), at_nodes * (1 - between % 1))
    np.add.at(weights, np.ceil(between).astype(int), at_nodes * (between % 1))
    return weights


class _Complement:
    """One minus each estimate."""

    def __init__(self, base: Joint) -> None:
        self._base, self.estimates, self.covariance = base, 1 - base.estimates, base.covariance

    def degrees(self, gradient: Floats) -> Floats:
        return self._base.degrees(gradient)

    def root(self) -> Floats:
        return -self._base.root()


@dataclass(frozen=True)
class Curves:
    """Every arm's estimates of an ``estimand`` at some distinct ``times``."""

    inference: Joint
    estimand: str
    times: Floats

    @property
    def scale(self) -> Floats:
        """Return the size of the estimand at each time."""
        return self.times if self.estimand in AREAS else np.ones_like(self.times)

    @property
    def top(self) -> Floats:
        """Return the largest value that it can take."""
        return self.scale * (np.inf if self.estimand in UNBOUNDED else 1.0)

    @property
    def noise(self) -> Floats:
        """Return the size of rounding error."""
        return _ROUNDING * self.scale

    def of_risks(self) -> "Curves":
        """Turn survival into the risk of any event."""
        return Curves(_Complement(self.inference), "cif", self.times) if self.estimand == "survival" else self

    def _gradient(self, terms: dict[int, Any]) -> Floats:
        gradient = np.zeros(self.inference.estimates.shape)
        for arm, value in terms.items():
            gradient[:, arm] = value
        return gradient

    def arm(self, arm: int) -> Quantity:
        estimate = self.inference.estimates[:, arm]
        estimate = np.where(np.abs(estimate - self.top) <= self.noise, self.top, estimate)
        return Quantity.of(self.inference, estimate, self._gradient({arm: 1.0}), self.noise)

    def difference(self, arm: int, base: int) -> Quantity:
        estimates, gradient = self.inference.estimates, self._gradient({arm: 1.0, base: -1.0})
        return Quantity.of(self.inference, estimates[:, arm] - estimates[:, base], gradient, self.noise)

    def log_ratio(self, arm: int, base: int) -> tuple[Quantity, Flags]:
        """Return the log ratio of two arms, with the times at which it is defined."""
        both = self.inference.estimates[:, [arm, base]].T
        defined = both.min(axis=0) > self.noise
        top, bottom = np.where(defined, both, 1.0)
        gradient = self._gradient({arm: defined / top, base: defined / -bottom})
        return Quantity.of(self.inference, np.log(top / bottom), gradient, _ROUNDING), defined

    def all_equal(self) -> dict[str, object]:
        """Return wald's test at each time."""
        gaps = [self.difference(arm, 0) for arm in range(1, self.inference.estimates.shape[1])]
        matrix = np.array([gap.gradient[0] for gap in gaps])
        return wald(
            np.column_stack([gap.estimate for gap in gaps]),
            matrix @ self.inference.covariance @ matrix.T,
            np.min([gap.degrees for gap in gaps], axis=0),
            self.noise,
        )
