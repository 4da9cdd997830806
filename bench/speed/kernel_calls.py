"""Finds the kernels that some calls reach, so that a new one is timed without being listed."""

import copy
import sys
from contextlib import ExitStack
from functools import partial
from typing import Any
from unittest.mock import patch

from numba.extending import is_jitted


def compiled_kernels() -> dict[str, tuple[Any, str]]:
    """The module and the name of each loaded kernel that Python calls. It must work in an earlier tree too."""
    return {
        f"{title.rpartition('.')[2]}.{name}": (module, name)
        for title, module in sorted(sys.modules.items())
        if title.startswith("fastpseudo_kernels.")
        for name, value in vars(module).items()
        if is_jitted(value) and value.__module__ == title and name not in _helpers(module)
    }


def largest_calls(calls: list[Any]) -> dict[str, tuple[Any, Any]]:
    """Each kernel, with the largest arguments that the calls give it."""
    found: dict[str, tuple[int, Any, Any]] = {}

    def spy(key: str, kernel: Any, *arguments: Any) -> Any:
        if (size := _size(arguments)) > found.get(key, (0,))[0]:
            found[key] = size, kernel, copy.deepcopy(arguments)
        return kernel(*arguments)

    with ExitStack() as stack:
        for key, (module, name) in compiled_kernels().items():
            stack.enter_context(patch.object(module, name, partial(spy, key, getattr(module, name))))
        for call in calls:
            call()
    return {key: (kernel, arguments) for key, (_, kernel, arguments) in found.items()}


def _size(argument: Any) -> int:
    return sum(map(_size, argument)) if isinstance(argument, tuple) else getattr(argument, "size", 0)


def _helpers(module: Any) -> set[str]:
    """The names that a module's kernels use. Those that are kernels too are timed within their callers."""
    return {name for value in vars(module).values() if is_jitted(value) for name in value.py_func.__code__.co_names}
