"""Estimates with their covariance."""

from typing import Protocol

import numpy as np

from fastpseudo_kernels.runtime.arrays import Floats

from ..core.errors import FitError


def quadratic(gradient: Floats, covariance: Floats) -> Floats:
    """Return the variance at each time of a combination of the arms."""
    return np.maximum(np.einsum("tj,tjk,tk->t", gradient, covariance, gradient), 0.0)


class Inference:
    """These are estimates with their covariance.

    ``estimates`` has shape (times, arms), and ``covariance`` (times, arms, arms). Coefficients have one time.
    """

    def __init__(self, estimates: Floats, covariance: Floats) -> None:
        if not (np.isfinite(estimates).all() and np.isfinite(covariance).all()):
            raise FitError(
                "The estimates or their variance are too large to represent. Some weights are extreme: "
                "use overlap weights, trimming, an earlier time or simpler models."
            )
        self.estimates, self.covariance = estimates, covariance

    def degrees(self, gradient: Floats) -> Floats:
        """Return the degrees of freedom at each time of a combination of the arms."""
        return np.full(len(gradient), np.inf)


class Pointwise(Protocol):
    """What an interval at each time needs."""

    estimates: Floats
    covariance: Floats

    def degrees(self, gradient: Floats) -> Floats: ...


class Joint(Pointwise, Protocol):
    """What a band needs."""

    def root(self) -> Floats:
        """Return a square root of the covariance, of shape (arms, times, k).

        Products summed over the last axis give the covariance across times as well.
        """


class Linear(Joint, Protocol):
    """What a fit holds."""

    def averaged(self, weights: Floats) -> "Linear":
        """Return the inference for a weighted average over the times.

        Each arm has its own ``weights``, (arms, times).
        """
