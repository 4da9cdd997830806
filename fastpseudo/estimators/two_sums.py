"""Estimators whose last step is two weighted sums: of predictions over everyone, and of residuals within an arm.

    estimate_j = sum_i a_i P_ij  +  sum_{i in j} b_i R_i

Such an estimator says what ``P`` and ``R`` are, and pulls back through its models for any amounts ``a`` and ``b``. With
the population's and the arm's shares, these give the arm's mean. `last_steps` has other choices.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple, Protocol

import numpy as np

from fastpseudo_kernels.runtime.arrays import Floats
from fastpseudo_kernels.runtime.parallel import run

from ..inputs.tables.cohort import Cohort
from ..models.balancing import Balancing
from .base import Block, deviations, mean


class Summands(NamedTuple):
    """These are one arm's predictions, (times, all rows) or None for 0, and its residuals, (times, its own rows)."""

    predictions: Floats | None
    residuals: Floats


class ArmSummands(Protocol):
    def __call__(self, arm: int, a: Floats, b: Floats, out: Floats | None, /) -> tuple[Summands, Summands]:
        """Return the summands that enter the estimate, and those whose variance is taken.

        They differ only for the exact jackknife. Given ``out``, (times, rows), add to it the derivative of the two sums
        through the models, with the amounts held still.
        """


class TwoSums(ABC):
    """``arms_at_once`` says that the arms' work is worth a thread each."""

    arms_at_once = False

    def __init__(self, cohort: Cohort, balancing: Balancing) -> None:
        self.cohort, self.balancing, self.target = cohort, balancing, balancing.target()
        self.shares = [balancing.share(rows) for rows in cohort.rows]

    @abstractmethod
    def summands(self, block: Block, derive: bool) -> ArmSummands:
        """Do what the arms share at a block of the times, and return what does the rest."""

    def evaluate(self, block: Block, out: Floats | None) -> Floats:
        of_arm, target = self.summands(block, out is not None), self.target

        def one(arm: int) -> Floats:
            share = self.shares[arm]
            exact, smooth = of_arm(arm, target, share, None if out is None else out[arm])
            if out is not None:
                on_tilt = None if smooth.predictions is None else deviations(smooth.predictions, target)
                self.balancing.pull_back(out[arm], deviations(smooth.residuals, share), self.cohort.rows[arm], on_tilt)
            return mean(exact.residuals, share) + (
                0.0 if exact.predictions is None else mean(exact.predictions, target)
            )

        return np.array(run(one, range(len(self.shares)), rows=len(target) * self.arms_at_once))
