"""What can take the place of the mean in a `TwoSums` estimator at one time: a projection, or the values of rules."""

from collections.abc import Iterator
from typing import NamedTuple, Protocol

import numpy as np

from fastpseudo_kernels.regression.products import combine, gram, project
from fastpseudo_kernels.runtime.arrays import Flags, Floats, Ints

from ..models.terms import Coefficients
from .two_sums import Summands, TwoSums

_THE_TIME = slice(0, 1)


class RowValues(NamedTuple):
    """These are every row's prediction under each arm, (arms, rows), and its residual in its own."""

    predictions: Floats
    residuals: Floats


def row_values(estimator: TwoSums, smooth: bool = False) -> RowValues:
    """Return the values at an estimator's first time; or the ``smooth`` ones, whose variance is taken."""
    of_arm, target = estimator.summands(_THE_TIME, smooth), estimator.target
    return _gathered([of_arm(arm, target, share, None)[smooth] for arm, share in enumerate(estimator.shares)])


def _gathered(arms: list[Summands]) -> RowValues:
    residuals = np.concatenate([arm.residuals[0] for arm in arms])
    predictions = [np.zeros(len(residuals)) if arm.predictions is None else arm.predictions[0] for arm in arms]
    return RowValues(np.array(predictions), residuals)


class LastStep(Protocol):
    """Some quantities that are linear in the predictions and the residuals."""

    def estimates(self, values: RowValues) -> Floats: ...

    def amounts(self) -> Iterator[tuple[int, int, Floats, Floats]]:
        """Give a quantity, an arm in it, and the amounts of that arm's predictions and of its residuals."""

    def on_log_weights(self, values: RowValues) -> tuple[Floats, Floats]:
        """Return the derivatives, (quantities, rows), in the log of the tilt and in that of the balancing weight."""


def with_last_step(estimator: TwoSums, step: LastStep, values: RowValues) -> Coefficients:
    """Return a step's quantities, with their pull-back through every model."""

    def pull_back(out: Floats) -> None:
        of_arm, smooth = estimator.summands(_THE_TIME, True), {}
        for quantity, arm, on_predictions, on_residuals in step.amounts():
            smooth[arm] = of_arm(arm, on_predictions, on_residuals, out[quantity : quantity + 1])[1]
        on_tilt, on_weight = step.on_log_weights(_gathered([smooth[arm] for arm in sorted(smooth)]))
        estimator.balancing.pull_back(out, on_weight, estimator.cohort.everyone, on_tilt if on_tilt.any() else None)

    return Coefficients({}, step.estimates(values), pull_back)


class Projection:
    """This is each arm's weighted least squares on a ``design``, (columns, rows), of some flagged rows or of all.

    Its quantities are the first arm's coefficients, then the second's, and so on.
    """

    def __init__(self, estimator: TwoSums, design: Floats, among: Flags | None = None) -> None:
        self._design, self._arms, kept = design, estimator.cohort.rows, 1.0 if among is None else among
        self._target, self._share = estimator.target * kept, np.concatenate(estimator.shares) * kept
        self._inverse = self._inverted(self._target, estimator.cohort.everyone)
        self._inverses = [self._inverted(self._share, rows) for rows in self._arms]

    def _inverted(self, weight: Floats, rows: slice) -> Floats:
        # Some of the rows may lack a level, which then gets no coefficient.
        return np.asarray(np.linalg.pinv(gram(self._design, weight[rows], rows)[0], 1e-12, hermitian=True), float)

    def _fits(self, values: RowValues) -> tuple[Floats, Floats]:
        """Return the coefficients of the predictions and those of the residuals, each (arms, columns)."""
        weighted = (values.residuals * self._share)[None]
        of_residuals = [
            project(weighted[:, rows].copy(), self._design, rows=rows)[0] @ inverse
            for rows, inverse in zip(self._arms, self._inverses, strict=True)
        ]
        return project(values.predictions * self._target, self._design) @ self._inverse, np.array(of_residuals)

    def estimates(self, values: RowValues) -> Floats:
        return np.add(*self._fits(values)).ravel()

    def _on_predictions(self) -> Floats:
        return combine(self._inverse, self._design) * self._target

    def _on_residuals(self, arm: int) -> Floats:
        return combine(self._inverses[arm], self._design, self._arms[arm]) * self._share[self._arms[arm]]

    def amounts(self) -> Iterator[tuple[int, int, Floats, Floats]]:
        on_predictions = self._on_predictions()
        for arm in range(len(self._arms)):
            for column, pair in enumerate(zip(on_predictions, self._on_residuals(arm), strict=True)):
                yield arm * len(self._design) + column, arm, *pair

    def on_log_weights(self, values: RowValues) -> tuple[Floats, Floats]:
        (of_predictions, of_residuals), count = self._fits(values), len(values.residuals)
        on_tilt = (values.predictions - combine(of_predictions, self._design))[:, None] * self._on_predictions()
        on_weight = np.zeros_like(on_tilt)
        for arm, rows in enumerate(self._arms):
            unexplained = values.residuals[rows] - combine(of_residuals[[arm]], self._design, rows)
            on_weight[arm, :, rows] = self._on_residuals(arm) * unexplained
        return on_tilt.reshape(-1, count), on_weight.reshape(-1, count)


class RuleValues:
    """These are the values of some rules, which give each row an arm, (rules, rows), among some flagged rows or all."""

    def __init__(self, estimator: TwoSums, rules: Ints, among: Flags | None = None) -> None:
        self._rules, self._arms, kept = rules, estimator.cohort.rows, 1.0 if among is None else among
        self.target = estimator.target * kept / (estimator.target * kept).sum()
        weight = estimator.balancing.weight * kept * (rules == estimator.cohort.arm)
        self._shares = weight / weight.sum(axis=1, keepdims=True)

    def _means(self, values: RowValues) -> tuple[Floats, Floats, Floats]:
        predicted = np.take_along_axis(values.predictions, self._rules, 0)
        return (
            predicted,
            np.einsum("ri,i->r", predicted, self.target),
            np.einsum("ri,i->r", self._shares, values.residuals),
        )

    def estimates(self, values: RowValues) -> Floats:
        return np.add(*self._means(values)[1:])

    def amounts(self) -> Iterator[tuple[int, int, Floats, Floats]]:
        for number, (rule, share) in enumerate(zip(self._rules, self._shares, strict=True)):
            for arm in np.flatnonzero(np.bincount(rule)).tolist():
                yield number, arm, self.target * (rule == arm), share[self._arms[arm]]

    def on_log_weights(self, values: RowValues) -> tuple[Floats, Floats]:
        predicted, of_predictions, of_residuals = self._means(values)
        return self.target * (predicted - of_predictions[:, None]), self._shares * (
            values.residuals - of_residuals[:, None]
        )
