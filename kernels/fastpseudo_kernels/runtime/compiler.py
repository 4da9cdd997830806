"""The one decorator through which every kernel is compiled.

Kernels are plain loops that fill arrays handed to them. They cannot allocate, and assigning slices inside one
multiplies its compile time, which a new user pays on the first call.
"""

import contextlib
import multiprocessing
import sys
import threading
from collections.abc import Callable
from typing import Any

import numba
import numba.core.options

_KNOWN = dir(getattr(numba.core.options, "DefaultOptions", None))
_LEAN = {name: value for name, value in {"_nrt": False, "no_rewrites": True}.items() if name in _KNOWN}
"""No kernel owns an array or has an array expression, so numba need not count references or look for those."""
_UNSAID = threading.Lock()
"""Taken for good by the first compilation."""


def is_watched() -> bool:
    """Say whether a person sees standard error, in a terminal or a notebook."""
    return "ipykernel" in sys.modules or (sys.stderr is not None and not sys.stderr.closed and sys.stderr.isatty())


def _say_once(kept: bool) -> None:
    if _UNSAID.acquire(blocking=False) and is_watched() and multiprocessing.current_process().name == "MainProcess":
        later = "Later runs start at once" if kept else "To keep them, set NUMBA_CACHE_DIR to a writable folder"
        print(f"fastpseudo is compiling its kernels, which takes some seconds. {later}.", file=sys.stderr, flush=True)


class _Forgiving:
    """This cache never fails a call. numba's cache raises on a full disk or a damaged file.

    Through this one, either only costs a compilation.
    """

    def __init__(self, cache: Any) -> None:
        self._inner = cache

    def __getattr__(self, name: str) -> Any:
        return getattr(self._inner, name)

    def load_overload(self, *arguments: Any) -> Any:
        try:
            found = self._inner.load_overload(*arguments)
        except Exception:  # Unpickling can raise anything.
            with contextlib.suppress(Exception):
                self._inner.flush()  # An empty index lets the next save repair it.
            found = None
        if found is None:
            _say_once(self._inner.cache_path is not None)
        return found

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
    options |= _LEAN
    try:
        compiled: Any = numba.njit(cache=True, **options)(function)
    except (RuntimeError, OSError):  # No folder is writable.
        compiled = numba.njit(**options)(function)
    if hasattr(compiled, "_cache"):  # It has none under NUMBA_DISABLE_JIT.
        compiled._cache = _Forgiving(compiled._cache)
    return compiled


def reduction(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile as `kernel` does, but free to reorder sums so that they vectorise.

    NaN and infinity keep their meaning.
    """
    return kernel(function, frozenset({"reassoc", "contract"}))


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a helper that becomes part of the kernels that call it, which must be in its file."""
    return numba.njit(inline="always")(function)
