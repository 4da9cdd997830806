"""What stands behind an `Effects`, and the ways in which one comes about."""

from dataclasses import dataclass
from typing import Any

from fastpseudo_kernels.arrays import Floats

from ..diagnostics.variance import closed_form
from ..errors import InputError
from ..estimators.analysis import Analysis
from ..inference.bootstrap import Resampling, bootstrap
from ..inference.closed_form import ClosedForm
from ..inference.covariance import Joint, Linear
from ..inference.curves import Curves, pairs_of
from ..inference.small_sample import SmallSample
from ..inputs.cohort import Cohort
from ..inputs.log import Log
from ..inputs.messages import arm_position
from ..inputs.plan import Plan
from ..inputs.times import Grid


@dataclass(frozen=True, kw_only=True)
class Record:
    """A pooled fit has ``parts``, one for each imputed data set, and the ``analysis`` of the first."""

    analysis: Analysis
    inference: Linear
    log: Log
    resampling: Resampling | None = None
    parts: tuple["Record", ...] = ()

    @property
    def cohort(self) -> Cohort:
        return self.analysis.sample.cohort

    @property
    def plan(self) -> Plan:
        return self.analysis.sample.plan

    @property
    def grid(self) -> Grid:
        return self.analysis.sample.grid

    def single(self, member: str) -> Analysis:
        """The analysis, for a member that describes the rows."""
        if self.parts:
            raise InputError(f"{member} belongs to one imputed data set. Use it on the fits that went into pool.")
        return self.analysis

    def curves(self, small_sample: bool = False) -> Curves:
        inference: Joint = self.inference
        if small_sample:
            if not isinstance(inference, ClosedForm):
                raise InputError(
                    "small_sample corrects closed-form errors, not bootstrapped or pooled ones. Leave it out."
                )
            inference = SmallSample(inference, self.analysis)
        return Curves(inference, self.plan.estimand, self.grid.times)

    def pairs(self, reference: Any = None) -> list[tuple[int, int]]:
        arms = self.cohort.arms
        return pairs_of(len(arms), None if reference is None else arm_position("reference", reference, arms))


def in_closed_form(analysis: Analysis) -> Record:
    inference, log = closed_form(analysis)
    return Record(analysis=analysis, inference=inference, log=log)


def resampled(analysis: Analysis, estimates: Floats, count: int, seed: object, n_jobs: int | None, log: Log) -> Record:
    """``log`` gets what the bootstrap itself has to say."""
    inference, resampling = bootstrap(analysis, estimates, count, seed, n_jobs)
    if failures := resampling.failures:
        log.warn(
            f"{failures.total():,} of {count:,} bootstrap replicates failed and are left out, so the standard errors "
            f"may be too small. The most common reason: {failures.most_common(1)[0][0]}"
        )
    return Record(analysis=analysis, inference=inference, log=analysis.sample.log.joined(log), resampling=resampling)
