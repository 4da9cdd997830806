"""The one decorator through which every kernel is compiled.

Kernels are plain loops that fill arrays handed to them. They cannot allocate, and assigning slices inside one
multiplies its compile time, which a new user pays on the first call.
"""

import contextlib
from collections.abc import Callable
from typing import Any

import numba
import numba.core.options

_UNCOUNTED = {"_nrt": False} if hasattr(getattr(numba.core.options, "DefaultOptions", None), "_nrt") else {}
"""No kernel owns an array, so none need count references. That shortens each compilation and each call."""


class _Forgiving:
    """numba's cache raises on a full disk or a damaged file. Through this one, either only costs a compilation."""

    def __init__(self, cache: Any) -> None:
        self._inner = cache

    def __getattr__(self, name: str) -> Any:
        return getattr(self._inner, name)

    def load_overload(self, *arguments: Any) -> Any:
        try:
            return self._inner.load_overload(*arguments)
        except Exception:  # Unpickling can raise anything.
            with contextlib.suppress(Exception):
                self._inner.flush()  # An empty index lets the next save repair it.
            return None

    def save_overload(self, *arguments: Any) -> None:
        try:
            self._inner.save_overload(*arguments)
        except Exception:
            # The index is written first, and would otherwise point to an older file of the same name.
            with contextlib.suppress(Exception):
                self._inner.flush()


def kernel(function: Callable[..., Any], fastmath: frozenset[str] = frozenset()) -> Callable[..., Any]:
    """Compile ``function`` on first use, without the GIL, and cache it on disk where that is possible."""
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": set(fastmath)}
    options["no_cfunc_wrapper"] = True  # Nothing calls a kernel from C, and each wrapper takes time to compile.
    options |= _UNCOUNTED
    try:
        compiled: Any = numba.njit(cache=True, **options)(function)
    except (RuntimeError, OSError):  # No folder is writable.
        return numba.njit(**options)(function)
    if hasattr(compiled, "_cache"):  # It has none under NUMBA_DISABLE_JIT.
        compiled._cache = _Forgiving(compiled._cache)
    return compiled


def reduction(function: Callable[..., Any]) -> Callable[..., Any]:
    """Like `kernel`, but free to reorder sums so that they vectorise. NaN and infinity keep their meaning."""
    return kernel(function, frozenset({"reassoc", "contract"}))


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """A helper that becomes part of the kernels that call it, which must be in its file."""
    return numba.njit(inline="always")(function)
