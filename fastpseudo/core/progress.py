"""One line that says what long work is doing, and for how long, where a person is watching."""

import contextvars
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import wraps
from typing import Any, ParamSpec, TypeVar

from fastpseudo_kernels.runtime.compiler import is_watched

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_DELAY = 2.0
"""Work that is over within so many seconds shows nothing."""
_INTERVAL = 0.25


class _Line:
    """A thread draws the line, since the caller's own may be inside a kernel or a query."""

    def __init__(self) -> None:
        self.steps: list[str] = []
        self._started, self._over = time.monotonic(), threading.Event()
        self._thread = threading.Thread(target=self._draw, daemon=True)
        self._thread.start()

    def _draw(self) -> None:
        if self._over.wait(_DELAY):
            return
        from tqdm.auto import tqdm

        with tqdm(leave=False, bar_format="{desc}") as bar:
            while not self._over.is_set():
                elapsed = tqdm.format_interval(time.monotonic() - self._started)
                bar.set_description_str(", ".join([*self.steps[-1:], elapsed]))
                self._over.wait(_INTERVAL)

    def close(self) -> None:
        self._over.set()
        self._thread.join()


_line: contextvars.ContextVar[_Line | None] = contextvars.ContextVar("fastpseudo_progress", default=None)
inside_task = contextvars.ContextVar("fastpseudo_inside_task", default=False)
"""Whether this runs as one of many tasks, whose caller shows their progress."""


@contextmanager
def progress(doing: str) -> Iterator[None]:
    """Say what the block is doing. A block inside another takes over the outer one's line."""
    if inside_task.get() or not is_watched():
        yield
        return
    line = (outer := _line.get()) or _Line()
    token = _line.set(line)
    line.steps.append(doing)
    try:
        yield
    finally:
        line.steps.remove(doing)
        _line.reset(token)
        if outer is None:
            line.close()


def with_progress(doing: str) -> Callable[[Callable[Arguments, Result]], Callable[Arguments, Result]]:
    """Run a function inside `progress`."""

    def decorate(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
        @wraps(function)
        def watched(*arguments: Any, **keywords: Any) -> Result:
            with progress(doing):
                return function(*arguments, **keywords)

        return watched

    return decorate


def end_progress() -> None:
    """Clear the line for good, so that a message can take its place."""
    if (line := _line.get()) is not None:
        line.close()
