"""Wider intervals for when few clusters carry the weight.

A row or cluster that holds the share ``a`` of an arm pulls the arm's estimate towards itself, so its derivative is
divided by ``1 - a``, as deleting it would show. The variance is then a sum of squares ``u ** 2``, to which
Satterthwaite's rule gives ``sum(u ** 2) ** 2 / sum(u ** 4)`` degrees of freedom.
"""

import numpy as np

from fastpseudo_kernels.regression.moments import cross_products
from fastpseudo_kernels.runtime.arrays import Floats
from fastpseudo_kernels.runtime.binning import tally

from ..estimators.analysis import Analysis
from .closed_form import ClosedForm
from .covariance import Inference, quadratic

_LARGEST_LEVERAGE = 0.9
"""An arm of one cluster has the share 1, and would divide by 0."""


class SmallSample(Inference):
    def __init__(self, base: ClosedForm, analysis: Analysis) -> None:
        self._base = base
        derivatives, cohort = base.derivatives, analysis.sample.cohort
        # The standardized methods fit their model without the balancing weights.
        weight = cohort.weight if analysis.sample.plan.method.standardizes else analysis.balancing.weight
        shares = np.zeros((len(cohort.arms), len(cohort)))
        for arm, rows in enumerate(cohort.rows):
            shares[arm, rows] = weight[rows] / weight[rows].sum()
        shares = shares if cohort.cluster is None else tally(cohort.cluster, cohort.clusters, shares)
        inflation = 1 / (1 - np.minimum(shares, _LARGEST_LEVERAGE))[:, None]
        self._scale = np.sqrt(base.covariance.diagonal(axis1=1, axis2=2).max(axis=1, initial=0.0))
        self._scale[self._scale == 0] = 1.0

        def summarise(block: slice, _: Floats, by_row: Floats) -> tuple[Floats, Floats, Floats]:
            values = derivatives.cohort.by_cluster(by_row)
            values *= inflation
            values /= self._scale[block, None]
            squares = values**2
            return (
                cross_products(values),
                cross_products(squares),
                np.einsum("jbi,jbi,kbi->bjk", squares, values, values),
            )

        self._second, self._even, self._odd = map(np.concatenate, zip(*derivatives.each(summarise), strict=True))
        super().__init__(base.estimates, self._second * self._scale[:, None, None] ** 2)

    def root(self) -> Floats:
        return self._base.root()

    def degrees(self, gradient: Floats) -> Floats:
        """Return the degrees of freedom of a combination of one arm or two, which the moments that are kept suffice
        for.
        """
        scaled = gradient / np.maximum(np.abs(gradient).max(axis=1, keepdims=True), 1e-300)
        fourth = 4 * np.einsum("tj,tjk,tk->t", scaled**3, self._odd, scaled) + 3 * quadratic(scaled**2, self._even)
        fourth -= 6 * np.einsum("tj,tjj->t", scaled**4, self._even)
        return np.maximum(quadratic(scaled, self._second) ** 2 / np.maximum(fourth, 1e-200), 1.0)
