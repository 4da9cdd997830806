"""`analyses`, for the sensitivity analyses, secondary outcomes and negative controls of one study."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

from fastpseudo_kernels.runtime.parallel import run

from ..core.errors import FitError, InputError
from ..core.log import Log
from ..core.messages import shown
from ..core.workers import map_tasks
from ..inputs.options.aliases import Data
from ..inputs.options.keywords import Keywords, check_jobs
from ..inputs.options.plan import Plan
from ..inputs.tables.table import Table
from ..models.shared import sharing_models
from ..results.record import Record
from .analysis_fits import Analyses
from .effects import Effects
from .entry_points import chosen
from .fitting import EntryPoint, opened

_MOST_IN_A_BATCH = 25


@dataclass(frozen=True)
class _Job:
    """The plan is made in the caller's process, where a formula can see the caller's own functions."""

    entry: EntryPoint
    plan: Plan
    keywords: Keywords


def _one(table: Table, job: _Job) -> Record | str:
    try:
        table, plan = opened(table, job.keywords, lambda *_: job.plan)
        return job.entry.record(job.entry.admit(table, plan, job.keywords, log := Log()), plan, log)
    except (InputError, FitError) as error:
        return str(error)


def _batch(table: Table, jobs: list[_Job]) -> list[Record | str]:
    """After the first has fitted what they share, threads take the rest. A learner is not known to be safe in them."""
    with sharing_models():
        first = _one(table, jobs[0])
        plain = not any(job.plan.learners or job.plan.trial or job.plan.imputation for job in jobs)
        return [first, *run(partial(_one, table), jobs[1:], most=4 if plain else 1)]


def _jobs(table: Table, vary: Any, keywords: Keywords) -> dict[Hashable, _Job | str]:
    if not isinstance(vary, Mapping) or not vary or not all(isinstance(own, Mapping) for own in vary.values()):
        raise InputError(
            "vary must be a dict from each analysis's name to the keywords that it changes, as in "
            "{'Main': {}, 'IPW': {'weights': 'ipw'}}."
        )
    jobs: dict[Hashable, _Job | str] = {}
    for name, changes in vary.items():
        entry, own = chosen("analyses", {**keywords, **changes})
        try:
            jobs[name] = _Job(entry, opened(table, own, entry.plan)[1], own)
        except InputError as error:
            jobs[name] = str(error)
    return jobs


def analyses(
    data: Data, *, vary: Mapping[Any, Mapping[str, Any]], n_jobs: int | None = None, **keywords: Any
) -> Analyses:
    """Run several analyses of one table. A propensity model that they share is fitted once in each worker.

    Parameters
    ----------
    data : table
    vary : dict
        Each analysis's name, with the keywords that it changes: other weights, another method, trimming or another
        outcome. An empty dict changes nothing.
    n_jobs : int, optional
        Workers, as in joblib, whose selected backend is used.
    **keywords
        What the analyses share. They choose the entry point, as for `subgroups`.

    Returns
    -------
    Analyses
        One that cannot be fitted is named in a warning and in ``failures``, and the others still appear.
    """
    from joblib import effective_n_jobs

    table, log = Table(data), Log()
    jobs = _jobs(table, vary, keywords)
    ready = [job for job in jobs.values() if isinstance(job, _Job)]
    size = min(-(-len(ready) // effective_n_jobs(check_jobs(n_jobs))), _MOST_IN_A_BATCH) or 1
    table = table.only({name for job in ready for name in job.plan.columns})
    batches = [ready[start : start + size] for start in range(0, len(ready), size)]
    done = (result for batch in map_tasks(_batch, (table,), batches, n_jobs, "Analyses") for result in batch)
    fits, failures = {}, {}
    for name, job in jobs.items():
        if isinstance(result := job if isinstance(job, str) else next(done), str):
            failures[name] = result
            log.warn(f"Analysis {shown(name)} could not be fitted. {result}")
            continue
        fits[name] = Effects(result)
        for message, check in result.said().warnings.items():
            log.warn(f"In analysis {shown(name)}: {message}", check)
    if not fits:
        reasons = " ".join(f"{shown(name)}: {why}" for name, why in list(failures.items())[:3])
        raise (FitError if ready else InputError)(f"No analysis could be fitted. {reasons}")
    log.emit()
    return Analyses(fits, failures)
