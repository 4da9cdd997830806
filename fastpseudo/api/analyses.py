"""`analyses`, for the sensitivity analyses, secondary outcomes and negative controls of one study."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

from fastpseudo_kernels.runtime.parallel import run

from ..core.errors import FitError, InputError
from ..core.log import Log
from ..core.messages import shown, without_annotations
from ..core.progress import with_progress
from ..core.voice import reason_of
from ..core.workers import map_tasks
from ..inputs.options.aliases import Data
from ..inputs.options.keywords import Keywords, check_jobs
from ..inputs.options.plan import Plan
from ..inputs.tables.several_rows import telling_columns
from ..inputs.tables.table import Table
from ..models.shared import sharing_models
from ..results.analyses import log_of
from ..results.record import Record
from .analysis_fits import Analyses
from .effects import Effects
from .entry_points import chosen
from .fitting import admit, record_for, with_exclusions

_MOST_IN_A_BATCH = 25


@dataclass(frozen=True)
class _Job:
    """The plan is made in the caller's process, where a formula can see the caller's own functions."""

    plan: Plan
    keywords: Keywords


def _one(table: Table, job: _Job) -> Record | str:
    try:
        table, log = with_exclusions(table, job.keywords)[0], Log()
        return record_for(admit(table, job.plan, job.keywords, log)[1], job.plan, log)
    except (InputError, FitError) as error:
        return reason_of(error)


def _batch(table: Table, jobs: list[_Job]) -> list[Record | str]:
    """Run some analyses in one worker.

    After the first has fitted what they share, threads take the rest. A learner is not known to be safe in them.
    """
    with sharing_models():
        first = _one(table, jobs[0])
        plain = not any(job.plan.learns or not job.plan.method.closed_form or job.plan.imputation for job in jobs)
        return [first, *run(partial(_one, table), jobs[1:], most=4 if plain else 1)]


def _jobs(table: Table, vary: object, keywords: Keywords) -> dict[Hashable, _Job | str]:
    if not isinstance(vary, Mapping) or not vary or not all(isinstance(changes, Mapping) for changes in vary.values()):
        raise InputError(
            "vary must be a dict from each analysis's name to the keywords that it changes, as in "
            "{'Main': {}, 'IPW': {'weights': 'ipw'}}."
        )
    jobs: dict[Hashable, _Job | str] = {}
    for name, changes in vary.items():
        entry, every = chosen("analyses", {**keywords, **changes})
        try:
            wider, named = with_exclusions(table, every)
            jobs[name] = _Job(entry.plan(wider.names, named), every)
        except InputError as error:
            jobs[name] = reason_of(error)
    return jobs


@without_annotations
@with_progress("Running the analyses")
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
    table = table.only({name for job in ready for name in (*job.plan.columns, *telling_columns(table.names, job.plan))})
    batches = [ready[start : start + size] for start in range(0, len(ready), size)]
    with sharing_models():
        done = (result for batch in map_tasks(_batch, (table,), batches, n_jobs, "Analyses") for result in batch)
    fits, failures, logs = {}, {}, {}
    for name, job in jobs.items():
        if isinstance(result := job if isinstance(job, str) else next(done), str):
            failures[name] = result
            log.warn(f"Analysis {shown(name)} could not be fitted. {result}")
            continue
        fits[name], logs[name] = Effects(result), result.full_log()
    if not fits:
        reasons = " ".join(f"{shown(name)}: {why}" for name, why in list(failures.items())[:3])
        raise (FitError if ready else InputError)(f"No analysis could be fitted. {reasons}")
    log.joined(log_of(logs)).emit()
    return Analyses(fits, failures)
