"""The one pass over an estimator's derivatives: in blocks of times, summed within clusters."""

import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from fastpseudo_kernels.runtime.arrays import Floats
from fastpseudo_kernels.runtime.parallel import run

from ..estimators.analysis import Analysis
from ..estimators.base import Block, Estimator, Sweeps
from ..inputs.tables.admitted import Admitted
from ..models.terms import Coefficients

Result = TypeVar("Result")


@dataclass(frozen=True)
class Derivatives:
    """An estimator of ``width`` quantities, usually the arms' estimates, at each of ``count`` times."""

    estimator: Estimator
    cohort: Admitted
    width: int
    count: int

    def blocks(self) -> list[slice]:
        """Cut the times into blocks.

        The kernels work on four times at once. Small cohorts take more, to spread Python's overhead.

        A sweep takes as many as memory easily holds.
        """
        size = self.width * len(self.cohort)
        step = 1 if size > 2**23 else 4 * min(max(2**18 // size, 1), 16)
        if isinstance(self.estimator, Sweeps) and step > 1:
            step = max(step, 4 * min(max(2**20 // size, 2), 16))
        return [slice(start, min(start + step, self.count)) for start in range(0, self.count, step)]

    def at(self, block: Block) -> tuple[Floats, Floats]:
        """Return the estimates, (width, times), and their derivatives, (width, times, rows)."""
        out = np.zeros((self.width, len(np.arange(self.count)[block]), len(self.cohort)))
        return self.estimator.evaluate(block, out), out

    def each(self, summarise: Callable[[slice, Floats, Floats], Result]) -> list[Result]:
        """Call ``summarise`` with each block, its estimates and its derivatives, which it may change but must
        not keep.
        """
        blocks, local = self.blocks(), threading.local()
        size = self.width * blocks[0].stop * len(self.cohort)

        def task(block: slice) -> Result:
            if not hasattr(local, "buffer"):
                local.buffer = np.empty(size)
            out = local.buffer[: size // blocks[0].stop * (block.stop - block.start)]
            out = out.reshape(self.width, -1, len(self.cohort))
            out.fill(0.0)
            return summarise(block, self.estimator.evaluate(block, out), out)

        return run(task, blocks, rows=len(self.cohort) * self.count // 8, most=max(2**25 // size, 1))

    def averaged(self, weights: Floats) -> "Derivatives":
        return Derivatives(Average(self, weights), self.cohort, self.width, 1)

    def estimates(self) -> Floats:
        """Return the estimates alone, (times, width)."""
        return np.hstack([self.estimator.evaluate(block, None) for block in self.blocks()]).T


def derivatives_of(analysis: Analysis) -> Derivatives:
    return Derivatives(analysis.estimator, analysis.units, len(analysis.sample.cohort.arms), len(analysis.sample.times))


@dataclass(frozen=True)
class Average:
    """A weighted average of an estimator over its times, as an estimator at one time. ``weights`` is (width, times)."""

    source: Derivatives
    weights: Floats

    def evaluate(self, block: Block, out: Floats | None) -> Floats:
        total = np.zeros(self.source.width)
        for part in self.source.blocks():
            if self.weights[:, part].any():
                estimates, derivatives = self.source.at(part)
                total += np.einsum("jb,jb->j", estimates, self.weights[:, part])
                if out is not None:
                    out[:, 0] += np.einsum("jbi,jb->ji", derivatives, self.weights[:, part])
        return total[:, None]


@dataclass(frozen=True)
class CoefficientEstimator:
    """A model's coefficients, as an estimator at one time."""

    coefficients: Coefficients

    def evaluate(self, block: Block, out: Floats | None) -> Floats:
        if out is not None:
            self.coefficients.pull_back(out[:, 0])
        return self.coefficients.estimates[:, None]
