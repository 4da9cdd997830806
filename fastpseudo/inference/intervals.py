"""Intervals and p-values for one quantity at a time."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from fastpseudo_kernels.runtime.arrays import Flags, Floats

from ..core.messages import fraction
from .bands import Band, Supremum
from .covariance import Pointwise, quadratic

_NEAR_AN_END = 1.5
"""With an error above this many times the distance to an end, the logit interval would span most of the range."""


@dataclass(frozen=True)
class Quantity:
    """One quantity at every time: its estimate, its gradient in the arms' estimates, and its uncertainty."""

    estimate: Floats
    gradient: Floats
    se: Floats
    degrees: Floats

    @classmethod
    def of(cls, inference: Pointwise, estimate: Floats, gradient: Floats, noise: Floats | float = 0.0) -> "Quantity":
        """Make a quantity from its gradient.

        An estimate or a standard error that is no larger than the rounding ``noise`` is 0.
        """
        se = np.sqrt(quadratic(gradient, inference.covariance))
        estimate = np.where(np.abs(estimate) > noise, estimate, 0.0)
        return cls(estimate, gradient, np.where(se > noise, se, 0.0), inference.degrees(gradient))

    def within(self, supported: Flags) -> Flags:
        """Return a band's times: from the first to the last that every arm involved supports, or all if there
        are none.
        """
        inside = np.asarray(supported[self.gradient.any(axis=0)].all(axis=0))
        return (
            np.logical_or.accumulate(inside) & np.logical_or.accumulate(inside[::-1])[::-1] if inside.any() else ~inside
        )

    def supremum(self, band: Band) -> Supremum:
        involved, root = np.flatnonzero(self.gradient.any(axis=0)), band.root
        varying = (self.se > 0) & self.within(band.supported)
        if (key := varying.tobytes() + self.gradient.tobytes()) not in band.drawn:
            start = np.zeros((varying.sum(), root.shape[2]))
            band.drawn[key] = Supremum(
                sum((self.gradient[varying, j, None] * root[j, varying] for j in involved), start)
            )
        return band.drawn[key]

    def margin(self, level: float, band: Band | None = None) -> Floats:
        tail = 1 - fraction("level", level)
        tail = tail if band is None else self.supremum(band).pointwise_tail(tail)
        exact = np.isinf(self.degrees).all()
        return -self.se * (special.ndtri(tail / 2) if exact else special.stdtrit(self.degrees, tail / 2))

    def z(self) -> Floats:
        return np.divide(np.abs(self.estimate), self.se, out=np.zeros_like(self.se), where=self.se > 0)

    def p_value(self) -> Floats:
        """Return the two-sided p-values. Without any variation a difference is either absent or certain."""
        tails = special.ndtr(-self.z()) if np.isinf(self.degrees).all() else special.stdtr(self.degrees, -self.z())
        return np.where(self.se > 0, 2 * tails, self.estimate == 0)

    def columns(self, level: float, band: Band | None = None, log: bool = False) -> dict[str, Floats]:
        """Return the columns of a table.

        With ``log``, the quantity is a log ratio, and the columns are those of the ratio.
        """
        margin = self.margin(level, band)
        estimate, lower, upper = self.estimate, self.estimate - margin, self.estimate + margin
        if log:
            estimate, lower, upper = np.exp(np.clip([estimate, lower, upper], -700.0, 700.0))
        se = self.se * estimate if log else self.se
        return {"estimate": estimate, "se": se, "lower": lower, "upper": upper, "p_value": self.p_value()}


def bounded(estimate: Floats, se: Floats, margin: Floats, top: Floats) -> tuple[Floats, Floats]:
    """Return an interval on the logit scale of the range from 0 to ``top``, or on the log scale if there is no top.

    That fails for an estimate which is within about its standard error of an end, or beyond one, as a mean of
    pseudo-observations can be. There the plain interval is cut to the range.
    """
    inside = (se > 0) & (se <= _NEAR_AN_END * np.minimum(estimate, top - estimate))
    value = np.where(inside, estimate, 1.0)
    share = np.where(inside, value / np.where(inside, top, 2.0), 0.0)
    stretch = np.exp(np.minimum(np.where(inside, margin, 0.0) / (value * (1 - share)), 300.0))
    lower, upper = (value * odds / (1 - share + share * odds) for odds in (1 / stretch, stretch))
    return np.clip(np.where(inside, lower, estimate - margin), 0, top), np.clip(
        np.where(inside, upper, estimate + margin), 0, top
    )
