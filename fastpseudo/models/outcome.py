"""Least-squares models of the values."""

from dataclasses import dataclass

import numpy as np

from fastpseudo_kernels.regression.least_squares import LeastSquares
from fastpseudo_kernels.runtime.arrays import Floats

from ..core.errors import FitError
from ..core.log import Log
from ..core.messages import listing
from ..core.voice import Message
from ..inputs.formulas.design import Design
from ..inputs.options.plan import Plan
from ..inputs.tables.cohort import Cohort
from .terms import Terms


@dataclass(frozen=True)
class OutcomeFit:
    """A fit to one or more times' values, with the link that was used."""

    squares: LeastSquares
    link: str


class OutcomeModel:
    """A regression on some rows, which carries the sampling weights but not the balancing weights."""

    def __init__(self, design: Design, cohort: Cohort, rows: slice, plan: Plan, name: str, log: Log) -> None:
        self.terms, self._log = Terms(design, cohort.weight, rows, name, log), log
        self.transform = self.terms.basis.transform
        self._weight = cohort.weight[rows] / cohort.weight[rows].sum()
        self.link = "loglog" if plan.link == "cloglog" and plan.estimand == "survival" else plan.link

    def fit(self, values: Floats, times: Floats, near: OutcomeFit | None = None) -> OutcomeFit:
        """Fit ``values``, (times, rows), starting from a fit that is ``near``."""
        # Equal values, as before the first event, are fitted exactly; on a link that may take an infinite intercept.
        link = "identity" if np.ptp(values) <= 1e-12 * np.abs(values).max() else self.link
        start = near.squares.parameters if near is not None and near.link == link else None
        squares = LeastSquares(self.terms.basis.values, np.ascontiguousarray(values), self._weight, link, start)
        if not squares.converged:
            raise FitError(
                f"The {self.terms.model} did not converge at time {listing(times)}, where there may be too few events "
                "for its link. Use link='identity', fewer covariates, or other times."
            )
        if not squares.finite:
            words = (
                "At some times the {model} predicts the edge of its link's range for some {rows}, and the limit of the "
                "fit is used."
            )
            self._log.warn(Message(words, "With few events, link='identity' is safer.", model=self.terms.model))
        return OutcomeFit(squares, link)
