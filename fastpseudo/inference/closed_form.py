"""The covariance in closed form: the sum over clusters of the products of their derivatives."""

from collections.abc import Sequence

import numpy as np

from fastpseudo_kernels.regression.moments import cross_products
from fastpseudo_kernels.runtime.arrays import Floats
from fastpseudo_kernels.runtime.binning import tally

from ..core.limits import check_memory
from ..estimators.base import SumsByCells, Sweeps
from ..inputs.tables.admitted import Admitted
from ..models.terms import Coefficients
from .covariance import Inference
from .derivatives import CoefficientEstimator, Derivatives

_BUCKETS = 8192
_SKETCHED_AT_ONCE = 128
"""Up to so many times, a costly estimator keeps what a band needs from its first pass."""


class _Sketch:
    """The clusters' derivatives, added with random signs into buckets (a count sketch): (arms, times, buckets)."""

    def __init__(self, derivatives: Derivatives) -> None:
        cohort = derivatives.cohort
        size, rank = min(cohort.clusters, _BUCKETS), np.empty(cohort.clusters, np.int64)

        keys = cohort.cluster_keys(0, cohort.failed, cohort.time / (cohort.time.max() or 1.0), cohort.group_sizes())
        rank[np.argsort(keys, kind="stable")] = np.arange(cohort.clusters)
        self._bucket = rank % size
        self._sign = np.random.default_rng(0).choice([-1.0, 1.0], cohort.clusters).take(rank)
        check_memory(2 * derivatives.width * derivatives.count * size, "A band or a test of curves", "Use fewer times.")
        self.sums = np.empty((derivatives.width, derivatives.count, size))

    def add(self, block: slice, by_cluster: Floats) -> None:
        for arm, values in enumerate(by_cluster):
            self.sums[arm, block] = tally(self._bucket, self.sums.shape[2], values, self._sign)


class ClosedForm(Inference):
    """The covariance comes from the clusters' derivatives.

    ``concentration`` is each arm's share of variance that comes from its five largest clusters, at the ``probes``.
    """

    def __init__(self, derivatives: Derivatives, probes: Sequence[int] = ()) -> None:
        self.derivatives = derivatives
        self.concentration: dict[int, Floats] = {}
        again_is_costly = isinstance(derivatives.estimator, Sweeps) and 1 < derivatives.count <= _SKETCHED_AT_ONCE
        self._sketch = _Sketch(derivatives) if again_is_costly else None

        def summarise(block: slice, estimates: Floats, by_row: Floats) -> tuple[Floats, Floats]:
            by_cluster = derivatives.cohort.by_cluster(by_row)
            covariance = cross_products(by_cluster)
            if self._sketch is not None:
                self._sketch.add(block, by_cluster)
            for b, position in enumerate(range(block.start, block.stop)):
                if position in probes:
                    self.concentration[position] = _concentration(by_cluster[:, b], covariance[b])
            return estimates.T, covariance

        estimator = derivatives.estimator
        summed = estimator.by_cells() if isinstance(estimator, SumsByCells) else None
        if summed is None:
            estimates, covariance = map(np.concatenate, zip(*derivatives.each(summarise), strict=True))
        else:
            estimates, covariance = summed
            step = derivatives.blocks()[0].stop
            for positions in (np.array(probes[start : start + step]) for start in range(0, len(probes), step)):
                for position, by_row in zip(
                    positions.tolist(), derivatives.at(positions)[1].transpose(1, 0, 2), strict=True
                ):
                    self.concentration[position] = _concentration(by_row, covariance[position])
        super().__init__(estimates, covariance)

    def root(self) -> Floats:
        """Return a square root of the covariance across times.

        Exact for up to 8,192 clusters, and wherever the rows are summed by cells. Otherwise it is a sketch.
        """
        derivatives, cohort, estimator = self.derivatives, self.derivatives.cohort, self.derivatives.estimator
        joint = estimator.across_times() if isinstance(estimator, SumsByCells) and cohort.clusters > _BUCKETS else None
        if joint is not None:
            scale = np.sqrt(np.maximum(joint.diagonal(), 1e-150))
            variances, directions = np.linalg.eigh(joint / scale / scale[:, None])
            root = scale[:, None] * directions * np.sqrt(np.maximum(variances, 0.0))
            return root.reshape(derivatives.width, derivatives.count, -1)
        if (sketch := self._sketch) is None:
            sketch = _Sketch(derivatives)
            derivatives.each(lambda block, _, by_row: sketch.add(block, cohort.by_cluster(by_row)))
        return sketch.sums

    def averaged(self, weights: Floats) -> "ClosedForm":
        return ClosedForm(self.derivatives.averaged(weights))


def _concentration(by_cluster: Floats, covariance: Floats) -> Floats:
    shares = np.zeros(len(by_cluster))
    for arm, (values, variance) in enumerate(zip(by_cluster, covariance.diagonal(), strict=True)):
        # A cluster with under 1% of the variance cannot matter here, and often all have.
        if 0 < variance < np.inf and max(values.max(), -values.min()) > (least := np.sqrt(0.01 * variance)):
            large = values[np.abs(values) > least]
            shares[arm] = np.sort(large**2)[-5:].sum() / variance
    return shares


def sandwich(coefficients: Coefficients, cohort: Admitted) -> tuple[Inference, Floats]:
    """Return the inference for a model's coefficients, and their derivatives, (coefficients, patients)."""
    width = len(coefficients.estimates)
    check_memory(width * len(cohort), f"The standard errors of {width:,} coefficients", "Use fewer columns.")
    derivatives = Derivatives(CoefficientEstimator(coefficients), cohort, width, 1)
    estimates, by_row = derivatives.at(slice(0, 1))
    return Inference(estimates.T, cross_products(derivatives.cohort.by_cluster(by_row))), cohort.by_patient(
        by_row[:, 0]
    )
