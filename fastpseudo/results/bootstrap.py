"""The nonparametric bootstrap of rows or clusters, in which every model is fitted again."""

from collections import Counter

import numpy as np

from fastpseudo_kernels.arrays import Floats

from ..errors import FitError, InputError
from ..estimators.analysis import Analysis, analyse
from ..inputs.cohort import Cohort
from ..inputs.limits import check_memory
from ..inputs.messages import Log, shown, whole_number
from ..inputs.plan import Plan, check_jobs, check_seed
from ..inputs.times import Grid
from ..workers import map_tasks
from .derivatives import derivatives_of
from .inference import Resampled


def resample(cohort: Cohort, seed: int, number: int) -> Cohort:
    """Each replicate has a random stream of its own, so it does not matter which worker draws it."""
    drawn = np.random.default_rng([seed, number]).integers(cohort.units, size=cohort.units)
    copies = np.bincount(drawn, minlength=cohort.units)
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


def bootstrap(
    analysis: Analysis, estimates: Floats, count: int, seed: object, n_jobs: int | None, log: Log
) -> Resampled:
    count = whole_number("The number of replicates", count, 2)
    check_memory(4 * count * (estimates.size + 50), f"{count:,} replicates", "Use fewer replicates or times.")
    shared = (analysis.whole, analysis.setting.plan, analysis.grid, check_seed(seed))
    results = map_tasks(_replicate, shared, range(count), check_jobs(n_jobs), "Bootstrap")
    failures = Counter(result for result in results if isinstance(result, str))
    if failures:
        report = f"{failures.total():,} of {count:,} bootstrap replicates failed"
        reason = f"The most common reason: {failures.most_common(1)[0][0]}"
        if count - failures.total() < max(2, count / 2):
            raise FitError(f"{report}, which leaves too few for a standard error. {reason}")
        log.warn(f"{report} and are left out, so the standard errors may be too small. {reason}")
    return Resampled(estimates, np.array([result for result in results if not isinstance(result, str)]), dict(failures))
