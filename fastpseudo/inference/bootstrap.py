"""The nonparametric bootstrap of rows or clusters, in which every model is fitted again."""

import re
from collections import Counter
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fastpseudo_kernels.regression.moments import cross_products
from fastpseudo_kernels.runtime.arrays import Floats, Ints

from ..core.errors import FitError, InputError
from ..core.limits import check_memory
from ..core.log import Log
from ..core.messages import whole_number
from ..core.voice import Message, reason_of
from ..core.workers import map_in_threads
from ..estimators.analysis import Analysis, Fitter
from ..inputs.options.keywords import check_jobs, check_seed
from ..inputs.options.plan import Plan
from ..inputs.options.times import Grid
from ..inputs.tables.admitted import Admitted
from ..inputs.tables.cohort import Cohort
from ..models.propensity import NearFit
from .covariance import Inference
from .derivatives import derivatives_of

_ROWS_A_PARAMETER = 100
_AT_ONCE = 8


class Resampled(Inference):
    """The covariance is that of some replicates. ``replicates`` has shape (replicates, times, arms)."""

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


def _copies(cohort: Admitted, seed: int, number: int) -> Ints:
    """Draw how often each row is in a replicate.

    Each replicate has a random stream of its own, so it does not matter which worker draws it.
    """
    drawn = np.random.default_rng([seed, number]).integers(cohort.clusters, size=cohort.clusters)
    copies = np.bincount(drawn, minlength=cohort.clusters)
    return copies if cohort.cluster is None else copies.take(cohort.cluster)


def resample(cohort: Admitted, seed: int, number: int) -> Admitted:
    return cohort.take(np.repeat(np.arange(len(cohort)), _copies(cohort, seed, number)))


def _near(analysis: Analysis) -> NearFit | None:
    """Return the propensity model that replicates may start from.

    The full fit is a start only where the rows are many, and stay the same, and so do their columns.
    """
    plan, model = analysis.sample.plan, analysis.balancing.model
    if model is None or plan.propensity is None or (plan.trim is not None and plan.trim[0] != "truncate"):
        return None
    if analysis.whole.portions is not None:
        return None
    # A spline's knots move with the sample.
    fixed = all(re.fullmatch(r"[\w:]+|C\(\w+\)", str(term)) for term in plan.propensity.computed)
    return model.near if fixed and len(analysis.whole) >= _ROWS_A_PARAMETER * model.parameters.size else None


def worth_threads(patients: Admitted, plan: Plan) -> bool:
    """Say whether to run whole analyses side by side."""
    return not plan.learns and 8192 < patients.rows_read < 2**20


def _replicate(
    fit: Fitter, cohort: Any, plan: Plan, grid: Grid, seed: int, near: NearFit | None, number: int
) -> Floats | str:
    """Return the estimates, or why there are none."""
    if near is not None and (scores := near.scores(cohort, copies := _copies(cohort, seed, number))) is not None:
        plan = replace(plan, propensity=None, known_scores=True)
        cohort = cohort.with_patients(variables={name: cohort.variables[name] for name in plan.variables})
        sample = cohort.take(np.repeat(np.arange(len(cohort)), copies)).with_patients(scores=scores)
    else:
        sample = resample(cohort, seed, number)
    if isinstance(sample, Cohort) and not (sizes := np.diff(sample.bounds)).all():
        return Message("{arm:Arm} was not drawn.", arm=sample.arms[sizes.argmin()])
    try:
        estimates = derivatives_of(fit(sample, plan, Log(), grid)).estimates()
    except (FitError, InputError) as error:
        return reason_of(error)
    return estimates if np.isfinite(estimates).all() else "An estimate was too large to represent."


@dataclass(frozen=True, kw_only=True)
class Resampling:
    """How a bootstrap was drawn. ``failures`` counts the replicates that failed, by their error."""

    count: int
    seed: int
    n_jobs: int | None
    failures: Counter[str]


def bootstrap(
    fit: Fitter, analysis: Analysis, estimates: Floats, count: int, seed: object, n_jobs: int | None
) -> tuple[Resampled, Resampling]:
    count, seed, n_jobs = whole_number("The number of replicates", count, 2), check_seed(seed), check_jobs(n_jobs)
    check_memory(4 * count * (estimates.size + 50), f"{count:,} replicates", "Use fewer replicates or times.")
    plan, whole = analysis.sample.plan, analysis.admitted
    shared = (fit, whole, plan, analysis.sample.grid, seed, _near(analysis))
    at_once = _AT_ONCE if worth_threads(whole, plan) else 1
    results = map_in_threads(_replicate, shared, count, n_jobs, "Bootstrap", at_once)
    results = [
        result if isinstance(result, str) or result.shape == estimates.shape else "An arm was not drawn."
        for result in results
    ]
    failures = Counter(result for result in results if isinstance(result, str))
    if count - failures.total() < max(2, count / 2):
        raise FitError(
            f"{failures.total():,} of {count:,} bootstrap replicates failed, which leaves too few for a standard "
            f"error. The most common reason: {failures.most_common(1)[0][0]}"
        )
    replicates = np.array([result for result in results if not isinstance(result, str)])
    return Resampled(estimates, replicates), Resampling(count=count, seed=seed, n_jobs=n_jobs, failures=failures)
