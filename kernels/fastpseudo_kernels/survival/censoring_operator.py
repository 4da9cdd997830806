"""The matrix ``exp(hazard_k * risk_i)`` as an operator, in near-linear time and linear memory.

With ``L`` the cumulative hazard of censoring and ``r`` a row's relative risk, ``exp(L(u) r_i) Y_i(u)`` is the row's
censoring weight ``1 / G`` while it is at risk. The weighted hazards sum it over rows (Cao, Web Appendix 5.5), and their
variance sums it over times (Web Appendix 4.2).

The time axis is cut into panels over which ``hazard`` times the largest ``risk`` that matters grows by at most 4.
Within a panel that starts at ``h0``, ``exp((hazard - h0) risk)`` is 32 terms of its Taylor series, all positive, with
a remainder below 1e-16. The sum over rows then becomes 32 moments. Rows that span a panel are summed in tiles that
vectorise; rows that leave inside it join the moments one by one.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy import uint64
from numpy.typing import ArrayLike

from ..runtime.arrays import Floats, Ints, index_vector, real_rows, real_vector
from ..runtime.compiler import reduction

_TERMS = 32
_WIDTH = 4.0
_TILE = 512
_INVERSE_FACTORIALS = np.array([1 / math.factorial(m) for m in range(_TERMS)])
_VANISHED = 40.0  # exp(-40) is lost beside 1.
LARGEST_EXPONENT = 600.0
"""Leaves room to sum and scale ``exp`` of it without overflow."""


@reduction
def _moments(x: Floats, weight: Floats, tile: Floats, out: Floats) -> None:
    """Add the moments ``out[m] += sum_i weight[i] x[i] ** m``."""
    for start in range(0, len(x), _TILE):
        at, size = uint64(start), uint64(min(_TILE, len(x) - start))
        for i in range(size):
            tile[i] = weight[at + i]
        for m in range(0, _TERMS, 4):
            s0 = s1 = s2 = s3 = 0.0
            for i in range(size):
                v, term = x[at + i], tile[i]
                s0, s1, s2, s3 = s0 + term, s1 + term * v, s2 + term * v * v, s3 + term * v * v * v
                tile[i] = term * (v * v) * (v * v)
            out[m] += s0
            out[m + 1] += s1
            out[m + 2] += s2
            out[m + 3] += s3


@reduction
def _polynomials(coefficients: Floats, x: Floats, multiplier: Floats, out: Floats, start: int) -> None:
    """Evaluate polynomials at the rows. ``out[b, start + i] += multiplier[i] * sum_m coefficients[b, m] x[i] ** m``."""
    for b in range(len(coefficients)):
        for i in range(len(x)):
            total = 0.0
            for m in range(_TERMS):
                total = total * x[i] + coefficients[b, _TERMS - 1 - m]
            out[b, uint64(start + i)] += multiplier[i] * total


@reduction
def _sweep(
    source: Floats,
    weight: Floats,
    target: Floats,
    needs: Ints,
    scale: Floats,
    moments: Floats,
    powers: Floats,
    out: Floats,
) -> None:
    """Sum exponentials by their Taylor series.

    ``out[b, j] = sum_{i < needs[j]} weight[b, i] exp(source[i] target[j])``, plus what ``moments`` holds.
    """
    joined = 0
    for j in range(len(target)):
        while joined < needs[j]:
            _powers(source[joined], powers)
            for b in range(len(weight)):
                w = weight[b, joined]
                for m in range(len(powers)):
                    moments[b, m] += w * powers[m]
            joined += 1
        _powers(target[j], powers)
        for b in range(len(weight)):
            total = 0.0
            for m in range(len(powers)):
                total += moments[b, m] * scale[m] * powers[m]
            out[b, j] = total


@reduction
def _powers(x: float, out: Floats) -> None:
    x2 = x * x
    a, b, c, d, step = 1.0, x, x2, x2 * x, x2 * x2
    for m in range(0, _TERMS, 4):
        out[m], out[m + 1], out[m + 2], out[m + 3] = a, b, c, d
        a, b, c, d = a * step, b * step, c * step, d * step


@dataclass(frozen=True)
class _Panel:
    """A panel holds the times ``start:stop``. Rows ``first:spanning`` leave inside it, and later rows span it."""

    start: int
    stop: int
    first: int
    spanning: int
    largest: float


class Exponentials:
    """This is the matrix ``M[k, i] = exp(x[k] risk[i])`` for ``k <= last[i]``, and otherwise 0.

    Both ``x`` and ``last`` must ascend.
    """

    def __init__(self, x: Floats, risk: Floats, last: Ints, panels: list[_Panel]) -> None:
        self._x, self._risk, self._last, self._panels = x, risk, last, panels

    @classmethod
    def growing(cls, hazard: Floats, risk: Floats, last: Ints) -> "Exponentials":
        """Return ``exp(hazard_k risk_i)`` while row i is at risk: one over its chance of being uncensored."""
        largest = np.maximum.accumulate(risk[::-1])[::-1]
        panels, start = [], 0
        while len(last) and start <= last[-1]:
            first = int(np.searchsorted(last, start))
            top = max(float(largest[first]), 1e-300)
            if hazard[start] > LARGEST_EXPONENT / top:
                raise OverflowError(f"a censoring probability below exp(-{LARGEST_EXPONENT:.0f}) cannot be represented")
            end = int(np.searchsorted(hazard, hazard[start] + _WIDTH / top, "right"))
            panels.append(_Panel(start, end, first, int(np.searchsorted(last, end - 1)), top))
            start = end
        return cls(hazard, risk, last, panels)

    def _pieces(self, panel: _Panel) -> tuple[Floats, Floats, Floats]:
        """Return the panel's scaled times, and its rows' scaled risks and values at its start."""
        origin, risk = self._x[panel.start], self._risk[panel.first :]
        return (self._x[panel.start : panel.stop] - origin) * panel.largest, risk / panel.largest, np.exp(origin * risk)

    def _stops(self, panel: _Panel) -> Ints:
        """Say at how many of the panel's times each row that leaves inside it is at risk."""
        return self._last[panel.first : panel.spanning] - (panel.start - 1)

    def over_rows(self, values: Floats) -> Floats:
        """Return ``values @ M.T``, from shape (vectors, rows) to (vectors, times)."""
        out = np.zeros((len(values), len(self._x)))
        for panel in self._panels:
            x, ratio, multiplier = self._pieces(panel)
            weight, leaving = values[:, panel.first :] * multiplier, panel.spanning - panel.first
            moments = _moments_of(ratio[leaving:], weight[:, leaving:])
            if leaving:  # Backwards in time, so that rows join the sums and none is ever subtracted.
                gone = np.cumsum(np.bincount(self._stops(panel), minlength=len(x)))
                backwards: tuple[Any, ...] = (ratio[:leaving], weight[:, :leaving], x, leaving - gone)
                source, amounts, target, needs = (a[..., ::-1].copy() for a in backwards)
                out[:, panel.start : panel.stop] = _swept(source, amounts, target, needs, moments)[:, ::-1]
            else:
                _polynomials(moments * _INVERSE_FACTORIALS, x, np.ones(len(x)), out, panel.start)
        return out

    def over_times(self, values: Floats) -> Floats:
        """Return ``values @ M``, from shape (vectors, times) to (vectors, rows)."""
        out = np.zeros((len(values), len(self._risk)))
        for panel in self._panels:
            weight = np.ascontiguousarray(values[:, panel.start : panel.stop])
            if not weight.any():
                continue
            x, ratio, multiplier = self._pieces(panel)
            leaving, rows = panel.spanning - panel.first, slice(panel.first, panel.spanning)
            if leaving:
                needs, nothing = self._stops(panel), np.zeros((len(values), _TERMS))
                out[:, rows] += multiplier[:leaving] * _swept(x, weight, ratio[:leaving], needs, nothing)
            series = _moments_of(x, weight) * _INVERSE_FACTORIALS
            _polynomials(series, ratio[leaving:], multiplier[leaving:], out, panel.spanning)
        return out


def _moments_of(x: Floats, weights: Floats) -> Floats:
    out, tile = np.zeros((len(weights), _TERMS)), np.empty(_TILE)
    for weight, sums in zip(weights, out, strict=True):
        _moments(x, weight, tile, sums)
    return out


def _swept(source: Floats, weight: Floats, target: Floats, needs: Ints, moments: Floats) -> Floats:
    out = np.empty((len(weight), len(target)))
    _sweep(source, weight, target, needs, _INVERSE_FACTORIALS, moments, np.empty(_TERMS), out)
    return out


class Survivals:
    """This is ``exp(-hazard_k risk_i)`` for all rows: each row's curve under a Cox model.

    Read from its right end this is a growing exponential. Rows whose term has vanished are left out of a panel. For
    that they are ordered by the binary exponent of their risk, which is enough, and keeps the reordering in cache.
    """

    def __init__(self, hazard: Floats, risk: Floats) -> None:
        self._order = np.argsort(-np.frexp(np.maximum(risk, 1e-300))[1].astype(np.int16), kind="stable")
        risk = risk.take(self._order)
        lowest_so_far = -np.minimum.accumulate(risk)  # Negated, so that it ascends.
        panels, start, count = [], 0, len(hazard)
        while start < count:
            first = int(np.searchsorted(lowest_so_far, -_VANISHED / max(float(hazard[start]), 1e-300)))
            if first == len(risk):
                break
            top = max(float(risk[first:].max()), 1e-300)
            end = int(np.searchsorted(hazard, hazard[start] + _WIDTH / top, "right"))
            panels.append(_Panel(count - end, count - start, first, first, top))
            start = end
        self._reversed = Exponentials(-hazard[::-1], risk, np.empty(0, np.int64), panels)

    def over_rows(self, values: Floats) -> Floats:
        """Return the sum over rows at each time, from shape (vectors, rows) to (vectors, times)."""
        return self._reversed.over_rows(values.take(self._order, axis=1))[:, ::-1]

    def over_times(self, values: Floats) -> Floats:
        """Return the sum over times for each row, from shape (vectors, times) to (vectors, rows)."""
        out = np.empty((len(values), len(self._order)))
        for row, sums in zip(out, self._reversed.over_times(values[:, ::-1]), strict=True):
            row[self._order] = sums
        return out


class CensoringOperator:
    """The matrix ``M[k, i] = exp(hazard[k] * risk[i]) * (k < stop[i])``, which is never formed.

    Parameters
    ----------
    hazard : array_like of shape (times,)
        The baseline cumulative hazard of censoring; not negative, and ascending.
    risk : array_like of shape (rows,)
        Relative risks of censoring.
    stop : array_like of int, shape (rows,)
        At how many of the times each row is at risk. The rows may be in any order.

    Raises
    ------
    OverflowError
        If an entry would exceed about ``exp(600)``.
    """

    def __init__(self, hazard: ArrayLike, risk: ArrayLike, stop: ArrayLike) -> None:
        hazards, risks = real_vector("hazard", hazard).copy(), real_vector("risk", risk)
        stops = index_vector("stop", stop, len(risks), below=len(hazards) + 1)
        if (np.diff(hazards) < 0).any():
            raise ValueError("hazard must be cumulative, but it falls")
        self._times, self._order = len(hazards), np.argsort(stops, kind="stable")
        self._matrix = Exponentials.growing(hazards, risks[self._order], stops[self._order] - 1)

    def matvec(self, values: ArrayLike) -> Floats:
        """Multiply by a vector over the rows.

        Parameters
        ----------
        values : array_like of shape (rows,)

        Returns
        -------
        ndarray of shape (times,)
        """
        checked = real_vector("values", values, len(self._order), signed=True)
        return self._matrix.over_rows(checked[None, self._order])[0]

    def rmatvec(self, values: ArrayLike) -> Floats:
        """Multiply the transpose by one vector over the times, or by several in one pass.

        Parameters
        ----------
        values : array_like of shape (times,) or (vectors, times)

        Returns
        -------
        ndarray of shape (rows,) or (vectors, rows)
        """
        product = self._matrix.over_times(real_rows("values", values, self._times))
        out = np.empty_like(product)
        out[:, self._order] = product
        return out if np.ndim(values) == 2 else out[0]
