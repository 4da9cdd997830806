"""The nonparametric bootstrap of rows or clusters, in which every model is fitted again."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from fastpseudo_kernels.arrays import Floats
from fastpseudo_kernels.moments import cross_products

from ..errors import FitError, InputError
from ..estimators.analysis import Analysis, analyse
from ..inputs.cohort import Cohort
from ..inputs.keywords import check_jobs, check_seed
from ..inputs.limits import check_memory
from ..inputs.log import Log
from ..inputs.messages import shown, whole_number
from ..inputs.plan import Plan
from ..inputs.times import Grid
from ..workers import map_tasks
from .covariance import Inference
from .derivatives import derivatives_of


class Resampled(Inference):
    """``replicates`` has shape (replicates, times, arms)."""

    def __init__(self, estimates: Floats, replicates: Floats) -> None:
        self._replicates = replicates
        super().__init__(estimates, cross_products(self.root()))

    def root(self) -> Floats:
        centred = self._replicates - self._replicates.mean(axis=0)
        return np.ascontiguousarray(centred.T) / np.sqrt(len(centred) - 1)

    def averaged(self, weights: Floats) -> "Resampled":
        return Resampled(
            np.einsum("jt,tj->j", weights, self.estimates)[None],
            np.einsum("jt,rtj->rj", weights, self._replicates)[:, None],
        )


def resample(cohort: Cohort, seed: int, number: int) -> Cohort:
    """Each replicate has a random stream of its own, so it does not matter which worker draws it."""
    drawn = np.random.default_rng([seed, number]).integers(cohort.clusters, size=cohort.clusters)
    copies = np.bincount(drawn, minlength=cohort.clusters)
    return cohort.take(
        np.repeat(np.arange(len(cohort)), copies if cohort.cluster is None else copies.take(cohort.cluster))
    )


def _replicate(cohort: Cohort, plan: Plan, grid: Grid, seed: int, number: int) -> Floats | str:
    """The estimates, or why there are none."""
    sample = resample(cohort, seed, number)
    for label, rows in zip(sample.arms, sample.rows, strict=True):
        if rows.start == rows.stop:
            return f"Arm {shown(label)} was not drawn."
    try:
        estimates = derivatives_of(analyse(sample, plan, Log(), grid)).estimates()
    except (FitError, InputError) as error:
        return str(error)
    return estimates if np.isfinite(estimates).all() else "An estimate was too large to represent."


@dataclass(frozen=True, kw_only=True)
class Resampling:
    """How a bootstrap was drawn. ``failures`` counts the replicates that failed, by their error."""

    count: int
    seed: int
    n_jobs: int | None
    failures: Counter[str]


def bootstrap(
    analysis: Analysis, estimates: Floats, count: int, seed: object, n_jobs: int | None
) -> tuple[Resampled, Resampling]:
    count, seed, n_jobs = whole_number("The number of replicates", count, 2), check_seed(seed), check_jobs(n_jobs)
    check_memory(4 * count * (estimates.size + 50), f"{count:,} replicates", "Use fewer replicates or times.")
    shared = (analysis.whole, analysis.sample.plan, analysis.sample.grid, seed)
    results = map_tasks(_replicate, shared, range(count), n_jobs, "Bootstrap")
    failures = Counter(result for result in results if isinstance(result, str))
    if count - failures.total() < max(2, count / 2):
        raise FitError(
            f"{failures.total():,} of {count:,} bootstrap replicates failed, which leaves too few for a standard "
            f"error. The most common reason: {failures.most_common(1)[0][0]}"
        )
    replicates = np.array([result for result in results if not isinstance(result, str)])
    return Resampled(estimates, replicates), Resampling(count=count, seed=seed, n_jobs=n_jobs, failures=failures)
