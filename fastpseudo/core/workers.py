"""Replicates through joblib, on whichever backend the user has selected, with a progress bar."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any, TypeVar

from fastpseudo_kernels import threads
from fastpseudo_kernels.runtime.compiler import is_watched
from fastpseudo_kernels.runtime.parallel import run

from .progress import inside_task

Result = TypeVar("Result")


def _call(function: Callable[..., Result], alone: bool, *arguments: object) -> Result:
    token = inside_task.set(True)
    try:
        if alone:
            return function(*arguments)
        with threads(1):  # The other cores have workers of their own.
            return function(*arguments)
    finally:
        inside_task.reset(token)


def _counted(results: Iterable[Result], total: int, description: str) -> Iterable[Result]:
    if not is_watched():
        return results
    from tqdm.auto import tqdm

    return tqdm(results, total=total, desc=description, leave=False)


def map_tasks(
    function: Callable[..., Result],
    shared: tuple[object, ...],
    items: Sequence[object],
    n_jobs: int | None,
    description: str,
) -> list[Result]:
    """Return ``[function(*shared, item) for item in items]``.

    A call from inside a task stays in its worker, without a bar.

    Each of ``shared`` is a plain argument of every task, which is how Dask comes to send a large one only once.
    """
    if inside_task.get():
        return [function(*shared, item) for item in items]
    from joblib import Parallel, delayed, effective_n_jobs

    try:
        parallel = Parallel(n_jobs=n_jobs, return_as="generator")
    except ValueError:  # This backend hands back its results only at the end.
        parallel = Parallel(n_jobs=n_jobs)
    alone = effective_n_jobs(parallel.n_jobs) == 1
    results = parallel(delayed(_call)(function, alone, *shared, item) for item in items)
    return list(_counted(results, len(items), description))


def _together(function: Callable[..., Result], *arguments: Any) -> list[Result]:
    return run(partial(function, *arguments[:-1]), arguments[-1])


def map_in_threads(
    function: Callable[..., Result],
    shared: tuple[object, ...],
    count: int,
    n_jobs: int | None,
    description: str,
    at_once: int,
) -> list[Result]:
    """Run `map_tasks` over ``range(count)``. Without workers, threads share so many items ``at_once``."""
    step = at_once if n_jobs is None else 1
    batches = [range(start, min(start + step, count)) for start in range(0, count, step)]
    return [one for batch in map_tasks(_together, (function, *shared), batches, n_jobs, description) for one in batch]
