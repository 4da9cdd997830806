"""Wider intervals for when few units carry the weight.

A unit that holds the share ``a`` of an arm pulls the arm's estimate towards itself, so its derivative is divided by
``1 - a``, as deleting it would show. The variance is then a sum of squares ``u ** 2``, to which Satterthwaite's rule
gives ``sum(u ** 2) ** 2 / sum(u ** 4)`` degrees of freedom.
"""

import numpy as np

from fastpseudo_kernels.arrays import Floats
from fastpseudo_kernels.moments import cross_products

from ..errors import InputError
from ..estimators.analysis import Analysis
from .inference import ClosedForm, Inference, quadratic

_LARGEST_LEVERAGE = 0.9


class SmallSample(Inference):
    def __init__(self, base: Inference, analysis: Analysis) -> None:
        if not isinstance(base, ClosedForm):
            raise InputError("small_sample corrects closed-form errors, not bootstrapped or pooled ones. Leave it out.")
        self._base, self._analysis = base, analysis
        derivatives, cohort = base.derivatives, analysis.setting.cohort
        # The standardized methods fit their model without the balancing weights.
        weight = cohort.weight if analysis.setting.plan.method.endswith("standardized") else analysis.balancing.weight
        shares = np.zeros((len(cohort.arms), len(cohort)))
        for arm, rows in enumerate(cohort.rows):
            shares[arm, rows] = weight[rows] / weight[rows].sum()
        inflation = 1 / (1 - np.minimum(derivatives.by_unit(shares), _LARGEST_LEVERAGE))[:, None]
        self._scale = np.sqrt(base.covariance.diagonal(axis1=1, axis2=2).max(axis=1, initial=0.0))
        self._scale[self._scale == 0] = 1.0

        def use(block: slice, _: Floats, by_row: Floats) -> tuple[Floats, Floats, Floats]:
            values = derivatives.by_unit(by_row)
            values *= inflation
            values /= self._scale[block, None]
            squares = values**2
            return (
                cross_products(values),
                cross_products(squares),
                np.einsum("jbi,jbi,kbi->bjk", squares, values, values),
            )

        self._second, self._even, self._odd = map(np.concatenate, zip(*derivatives.each(use), strict=True))
        super().__init__(base.estimates, self._second * self._scale[:, None, None] ** 2)

    def factor(self) -> Floats:
        return self._base.factor()

    def averaged(self, weights: Floats) -> Inference:
        return SmallSample(self._base.averaged(weights), self._analysis)

    def degrees(self, gradient: Floats) -> Floats:
        """For a combination of one arm or two, which the moments that are kept suffice for."""
        unit = gradient / np.maximum(np.abs(gradient).max(axis=1, keepdims=True), 1e-300)
        fourth = 4 * np.einsum("tj,tjk,tk->t", unit**3, self._odd, unit) + 3 * quadratic(unit**2, self._even)
        fourth -= 6 * np.einsum("tj,tjj->t", unit**4, self._even)
        return np.maximum(quadratic(unit, self._second) ** 2 / np.maximum(fourth, 1e-200), 1.0)
