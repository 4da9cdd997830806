"""Estimates with their covariance: in closed form, from replicates, or pooled over imputations."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from fastpseudo_kernels.arrays import Floats
from fastpseudo_kernels.binning import tally
from fastpseudo_kernels.moments import cross_products

from ..errors import FitError
from ..inputs.cohort import Cohort
from ..inputs.limits import check_memory
from ..models.terms import Coefficients
from .derivatives import Average, CoefficientEstimator, Derivatives
from .long_grids import by_cells

_BUCKETS = 8192


def quadratic(gradient: Floats, covariance: Floats) -> Floats:
    """The variance at each time of a combination of the arms."""
    return np.maximum(np.einsum("tj,tjk,tk->t", gradient, covariance, gradient), 0.0)


class Inference(ABC):
    """``estimates`` has shape (times, arms), and ``covariance`` (times, arms, arms)."""

    def __init__(self, estimates: Floats, covariance: Floats) -> None:
        if not (np.isfinite(estimates).all() and np.isfinite(covariance).all()):
            raise FitError(
                "The estimates or their variance are too large to represent. Some weights are extreme: "
                "use overlap weights, trimming, an earlier time or simpler models."
            )
        self.estimates, self.covariance = estimates, covariance

    @abstractmethod
    def factor(self) -> Floats:
        """Shape (arms, times, k). Products summed over the last axis give the covariance across times as well."""

    @abstractmethod
    def averaged(self, weights: Floats) -> "Inference":
        """The inference for a weighted average over the times."""

    def degrees(self, gradient: Floats) -> Floats:
        """The degrees of freedom at each time of a combination of the arms."""
        return np.full(len(gradient), np.inf)


class ClosedForm(Inference):
    """The covariance is the sum over units of the products of their derivatives.

    ``concentration`` is each arm's share of variance that comes from its five largest units, at the quartiles of
    the times and at the last.
    """

    def __init__(self, derivatives: Derivatives) -> None:
        self.derivatives = derivatives
        probes = sorted({-(-quarter * derivatives.count // 4) - 1 for quarter in range(1, 5)})
        self.concentration: dict[int, Floats] = {}

        def use(block: slice, estimates: Floats, by_row: Floats) -> tuple[Floats, Floats]:
            by_unit = derivatives.by_unit(by_row)
            covariance = cross_products(by_unit)
            for b, place in enumerate(range(block.start, block.stop)):
                if place in probes:
                    self.concentration[place] = _concentration(by_unit[:, b], covariance[b])
            return estimates.T, covariance

        if (summed := by_cells(derivatives)) is None:
            estimates, covariance = map(np.concatenate, zip(*derivatives.each(use), strict=True))
        else:
            estimates, covariance = summed
            for places in np.array_split(probes, -(-len(probes) // derivatives.blocks()[0].stop)):
                for place, by_row in zip(places.tolist(), derivatives.at(places)[1].transpose(1, 0, 2), strict=True):
                    self.concentration[place] = _concentration(by_row, covariance[place])
        super().__init__(estimates, covariance)

    def factor(self) -> Floats:
        """Exact for up to 8,192 units. More are added, with random signs, into that many buckets (a count sketch)."""
        derivatives, cohort = self.derivatives, self.derivatives.cohort
        size, rank = min(cohort.units, _BUCKETS), np.empty(cohort.units, np.int64)
        sizes = np.bincount(cohort.arm).take(cohort.arm)
        keys = cohort.unit_keys(0, cohort.failed, cohort.time / (cohort.time.max() or 1.0), sizes)
        rank[np.argsort(keys, kind="stable")] = np.arange(cohort.units)
        bucket, sign = rank % size, np.random.default_rng(0).choice([-1.0, 1.0], cohort.units).take(rank)
        check_memory(2 * derivatives.width * derivatives.count * size, "A band or a test of curves", "Use fewer times.")
        out = np.empty((derivatives.width, derivatives.count, size))

        def use(block: slice, _: Floats, by_row: Floats) -> None:
            for arm, values in enumerate(derivatives.by_unit(by_row)):
                out[arm, block] = tally(bucket, size, values, sign)

        derivatives.each(use)
        return out

    def averaged(self, weights: Floats) -> "ClosedForm":
        source = self.derivatives
        return ClosedForm(Derivatives(Average(source, weights), source.cohort, source.width, 1))


def _concentration(by_unit: Floats, covariance: Floats) -> Floats:
    shares = np.zeros(len(by_unit))
    for arm, (values, variance) in enumerate(zip(by_unit, covariance.diagonal(), strict=True)):
        if 0 < variance < np.inf:  # A unit with under 1% of the variance cannot matter here, and most have.
            large = values[np.abs(values) > np.sqrt(0.01 * variance)]
            shares[arm] = np.sort(large**2)[-5:].sum() / variance
    return shares


def sandwich(coefficients: Coefficients, cohort: Cohort) -> tuple[Inference, Floats]:
    """The inference for a model's coefficients, and their derivatives, (coefficients, rows)."""
    width = len(coefficients.estimates)
    check_memory(width * len(cohort), f"The standard errors of {width:,} coefficients", "Use fewer columns.")
    derivatives = Derivatives(CoefficientEstimator(coefficients), cohort, width, 1)
    estimates, by_row = derivatives.at(slice(0, 1))
    return Given(estimates.T, cross_products(derivatives.by_unit(by_row))), by_row[:, 0]


class Given(Inference):
    """Estimates at one time, of which only the covariance is kept."""

    def factor(self) -> Floats:
        variances, directions = np.linalg.eigh(self.covariance[0])
        return (directions * np.sqrt(np.maximum(variances, 0.0)))[:, None]

    def averaged(self, weights: Floats) -> "Given":
        return self


class Resampled(Inference):
    """``replicates`` has shape (replicates, times, arms). ``failures`` counts those that failed, by their error."""

    def __init__(self, estimates: Floats, replicates: Floats, failures: dict[str, int]) -> None:
        self.replicates, self.failures = replicates, failures
        super().__init__(estimates, cross_products(self.factor()))

    def factor(self) -> Floats:
        return np.ascontiguousarray((self.replicates - self.replicates.mean(axis=0)).T) / np.sqrt(
            len(self.replicates) - 1
        )

    def averaged(self, weights: Floats) -> "Resampled":
        return Resampled((weights @ self.estimates)[None], (weights @ self.replicates)[:, None], self.failures)


class Pooled(Inference):
    """Rubin's rules: the mean covariance within the parts, plus ``1 + 1/m`` times that between their estimates."""

    def __init__(self, parts: Sequence[Inference]) -> None:
        self.parts, count = parts, len(parts)
        each = np.array([part.estimates for part in parts])
        self._spread = Resampled(each.mean(axis=0), each, {})
        self._between = (1 + 1 / count) * self._spread.covariance
        super().__init__(self._spread.estimates, sum(part.covariance for part in parts) / count + self._between)

    def factor(self) -> Floats:
        count = len(self.parts)
        within = [part.factor() / np.sqrt(count) for part in self.parts]
        return np.concatenate([*within, self._spread.factor() * np.sqrt(1 + 1 / count)], axis=2)

    def averaged(self, weights: Floats) -> "Pooled":
        return Pooled([part.averaged(weights) for part in self.parts])

    def degrees(self, gradient: Floats) -> Floats:
        between, total = quadratic(gradient, self._between), quadratic(gradient, self.covariance)
        share = np.divide(between, total, out=np.zeros_like(total), where=total > 0)
        return np.where(share > 1e-6, (len(self.parts) - 1) / np.maximum(share, 1e-6) ** 2, np.inf)
