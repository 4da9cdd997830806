"""The one decorator through which every kernel is compiled.

Kernels are plain loops that fill arrays handed to them. Allocating or assigning slices inside one
multiplies its compile time, which a new user pays on the first call.
"""

from collections.abc import Callable
from typing import Any

import numba


def kernel(function: Callable[..., Any], fastmath: frozenset[str] = frozenset()) -> Callable[..., Any]:
    """Compile ``function`` on first use, without the GIL, and cache it on disk where that is possible."""
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": set(fastmath)}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # No folder is writable.
        return numba.njit(**options)(function)


def reduction(function: Callable[..., Any]) -> Callable[..., Any]:
    """Like `kernel`, but free to reorder sums so that they vectorise. NaN and infinity keep their meaning."""
    return kernel(function, frozenset({"reassoc", "contract"}))


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """A helper that becomes part of the kernels that call it, which must be in its file."""
    return numba.njit(inline="always")(function)
