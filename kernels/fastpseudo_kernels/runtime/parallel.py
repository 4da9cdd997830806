"""Python threads over kernels that release the GIL.

Work is cut into pieces by its size alone and put together in a fixed order, so the number of threads
never changes a result. No pool outlives a call, which keeps forked children safe.
"""

import contextvars
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from numbers import Integral
from typing import Any, TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")

_CHUNK_ROWS = 32_768
_MOST_CHUNKS = 64
_chosen: contextvars.ContextVar[int | None] = contextvars.ContextVar("fastpseudo_threads", default=None)
_interrupted: contextvars.ContextVar[threading.Event | None] = contextvars.ContextVar("fastpseudo_stop", default=None)


@contextmanager
def threads(count: int) -> Iterator[None]:
    """Use at most ``count`` threads inside a ``with`` block, in the calling thread only.

    Outside such a block the limit is the environment variable ``FASTPSEUDO_THREADS``, or else the
    number of usable cores up to 8. Results do not depend on it.

    Parameters
    ----------
    count : int
        1 or more.
    """
    if not isinstance(count, Integral) or count < 1:
        raise ValueError(f"the number of threads must be a whole number, 1 or more, not {count!r}")
    token = _chosen.set(int(count))
    try:
        yield
    finally:
        _chosen.reset(token)


def thread_count() -> int:
    if (chosen := _chosen.get()) is not None:
        return chosen
    if value := os.environ.get("FASTPSEUDO_THREADS", "").strip():
        if not value.isdecimal() or int(value) < 1:
            raise ValueError(f"FASTPSEUDO_THREADS must be a whole number, 1 or more, not {value!r}")
        return int(value)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, 8)


def stop_if_interrupted() -> None:
    """End a helper thread's task after Ctrl-C, which only the main thread receives. Call it between long kernels."""
    if (interrupted := _interrupted.get()) is not None and interrupted.is_set():
        raise KeyboardInterrupt


def chunks(start: int, stop: int, light: bool = False) -> list[slice]:
    """Cut a range of rows into nearly equal pieces that are each worth a thread. ``light`` work needs longer ones."""
    size = 2 * _CHUNK_ROWS if light else _CHUNK_ROWS
    if stop - start <= size:
        return [slice(start, stop)]
    count = min(-(-(stop - start) // size), _MOST_CHUNKS)
    edges = [start + (stop - start) * piece // count for piece in range(count + 1)]
    return [slice(edges[piece], edges[piece + 1]) for piece in range(count)]


def run(
    task: Callable[[Item], Result], items: Sequence[Item], *, rows: int | None = None, most: int = 64
) -> list[Result]:
    """Return ``[task(item) for item in items]``, from at most ``most`` threads.

    ``rows`` says how many rows the tasks cover together; few are not worth a thread. Calls made from inside
    the tasks share the threads that are left. Where several tasks fail, the earliest one's error is raised.
    """
    stop_if_interrupted()
    small = len(items) < 2 or (rows is not None and rows <= _CHUNK_ROWS)
    allowed = 1 if small else thread_count()
    count = min(allowed, len(items), most)
    if count <= 1:
        return [task(item) for item in items]

    results: list[Any] = [None] * len(items)
    errors: dict[int, BaseException] = {}
    waiting, lock = iter(range(len(items))), threading.Lock()
    interrupted = _interrupted.get() or threading.Event()

    def work() -> None:
        _chosen.set(allowed // count)
        _interrupted.set(interrupted)
        while not errors:
            with lock:
                index = next(waiting, None)
            if index is None:
                return
            try:
                stop_if_interrupted()
                results[index] = task(items[index])
            except BaseException as error:  # Ctrl-C too, so that the other threads stop.
                errors[index] = error
                if isinstance(error, KeyboardInterrupt):
                    interrupted.set()

    helpers = [threading.Thread(target=contextvars.copy_context().run, args=(work,)) for _ in range(count - 1)]
    for helper in helpers:
        helper.start()
    try:
        contextvars.copy_context().run(work)
        for helper in helpers:
            helper.join()
    except BaseException:
        interrupted.set()
        for helper in helpers:
            helper.join()
        raise
    if errors:
        raise errors[min(errors)]
    return results


def summed(task: Callable[[slice], Any], pieces: Sequence[slice]) -> Any:
    """Return the sum of the task's results over the pieces, in their order."""
    if len(pieces) == 1:
        return task(pieces[0])
    first, *rest = run(task, pieces)
    return sum(rest, first)
