"""Sizes that are refused before anything is allocated."""

import contextlib
import os
import sys
from pathlib import Path

from ..errors import InputError

MOST_ARMS = 50
MOST_CAUSES = 50
MOST_COLUMNS = 5_000
MOST_TIMES = 100_000
MOST_JOINT_TIMES = 2_000


def _memory() -> float:
    """The machine's memory in bytes, or a container's or this process's share where that is less."""
    if sys.platform == "win32":
        import ctypes

        kilobytes = ctypes.c_ulonglong()
        found = ctypes.windll.kernel32.GetPhysicallyInstalledSystemMemory(ctypes.byref(kilobytes))
        return 1024 * kilobytes.value if found else float("inf")
    import resource

    sizes = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"), resource.getrlimit(resource.RLIMIT_AS)[0]]
    for path in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        with contextlib.suppress(OSError, ValueError):
            sizes.append(int(Path(path).read_text()))
    return min(size for size in sizes if size > 0)


def check_memory(numbers: int, what: str, remedy: str) -> None:
    """Refuse to hold ``numbers`` floats that cannot fit."""
    needed = 8 * numbers
    if needed > 2**28 and needed > (memory := _memory()):
        raise InputError(
            f"{what} would need {needed / 1e9:,.1f} GB of memory, but there are only {memory / 1e9:,.1f} GB. {remedy}"
        )
