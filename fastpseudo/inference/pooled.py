"""Rubin's rules over imputed data sets."""

from collections.abc import Sequence

import numpy as np

from fastpseudo_kernels.runtime.arrays import Floats, divided

from .bootstrap import Resampled
from .covariance import Inference, Joint, Linear, Pointwise, quadratic

_NO_SPREAD = 1e-6
"""Below this share of the variance, the imputations are taken to agree, and the degrees of freedom are infinite."""


class Pooled(Inference):
    """The mean covariance within the parts, plus ``1 + 1/m`` times that between their estimates."""

    def __init__(self, parts: Sequence[Pointwise]) -> None:
        self._each, self._count, count = parts, len(parts), len(parts)
        each = np.array([part.estimates for part in parts])
        self._spread = Resampled(each.mean(axis=0), each)
        self._between = (1 + 1 / count) * self._spread.covariance
        super().__init__(self._spread.estimates, sum(part.covariance for part in parts) / count + self._between)

    def degrees(self, gradient: Floats) -> Floats:
        between, total = quadratic(gradient, self._between), quadratic(gradient, self.covariance)
        share = divided(between, total)
        rubin = np.where(share > _NO_SPREAD, np.maximum(share, _NO_SPREAD) ** 2 / (self._count - 1), 0.0)
        # Barnard and Rubin's rule, which adds nothing where the complete data have infinite degrees of freedom.
        complete = np.mean([part.degrees(gradient) for part in self._each], axis=0)
        inverse = rubin + (1 + 2 / (complete + 1)) / (complete * np.maximum(1 - share, 1e-9))
        return np.divide(1, inverse, out=np.full_like(inverse, np.inf), where=inverse > 0)


class PooledBands(Pooled):
    def __init__(self, parts: Sequence[Joint]) -> None:
        super().__init__(parts)
        self._joint = parts

    def root(self) -> Floats:
        within = [part.root() / np.sqrt(self._count) for part in self._joint]
        return np.concatenate([*within, self._spread.root() * np.sqrt(1 + 1 / self._count)], axis=2)


class PooledCurves(PooledBands):
    def __init__(self, parts: Sequence[Linear]) -> None:
        super().__init__(parts)
        self._linear = parts

    def averaged(self, weights: Floats) -> "PooledCurves":
        return PooledCurves([part.averaged(weights) for part in self._linear])
