"""Sizes that are refused before anything is allocated."""

import contextlib
import mmap
import os
import sys
from pathlib import Path

from .errors import InputError

MOST_ARMS = 50
MOST_CAUSES = 50
MOST_COLUMNS = 5_000
MOST_CODES = 200_000
MOST_TIMES = 100_000
MOST_JOINT_TIMES = 2_000
MOST_EXPANSION = 500
"""Real tables shrink 5 to 50 times. Past 128 MB, a file that has shrunk more than this is no table."""
_ALWAYS_FITS = 2**28


def container_limits(root: Path) -> list[int]:
    """Return the memory limits of this process's control group and of all those above it, in both versions."""
    groups, limits = ["/"], []
    with contextlib.suppress(OSError):
        entries = [line.split(":", 2) for line in (root / "proc/self/cgroup").read_text().splitlines()]
        groups += [
            entry[2] for entry in entries if len(entry) == 3 and (not entry[1] or "memory" in entry[1].split(","))
        ]
    for group in (Path(group.lstrip("/")) for group in groups):
        for level in (group, *group.parents):
            for file in (level / "memory.max", "memory" / level / "memory.limit_in_bytes"):
                with contextlib.suppress(OSError, ValueError):
                    limits.append(int((root / "sys/fs/cgroup" / file).read_text()))
    return limits


def available_memory() -> float:
    """Return the machine's memory in bytes, or a container's or this process's share where that is less."""
    if sys.platform == "win32":
        import ctypes

        kilobytes = ctypes.c_ulonglong()
        found = ctypes.windll.kernel32.GetPhysicallyInstalledSystemMemory(ctypes.byref(kilobytes))
        return 1024 * kilobytes.value if found else float("inf")
    import resource

    sizes = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"), resource.getrlimit(resource.RLIMIT_AS)[0]]
    if sizes[1] > 0:
        with contextlib.suppress(OSError):  # That limit counts address space, of which libraries reserve much.
            sizes[1] = max(sizes[1] - int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize(), 1)
    return min(size for size in (*sizes, *container_limits(Path("/"))) if size > 0)


def held_memory() -> int:
    """Return the bytes that this process holds apart from mapped files, or 0 where the system does not say."""
    with contextlib.suppress(OSError):
        _, resident, mapped, *_ = map(int, Path("/proc/self/statm").read_text().split())
        return (resident - mapped) * mmap.PAGESIZE
    return 0


def check_memory(numbers: int, what: str, remedy: str, *, with_held: bool = False) -> None:
    """Refuse to hold ``numbers`` floats that cannot fit; ``with_held``, beside what the process holds already."""
    if (needed := 8 * numbers) <= _ALWAYS_FITS:
        return
    needed += held_memory() if with_held else 0
    if needed > (memory := available_memory()):
        raise InputError(
            f"{what} would need {needed / 1e9:,.1f} GB of memory, but there are only {memory / 1e9:,.1f} GB. {remedy}"
        )


def check_expansion(name: str, packed: int, size: int) -> None:
    """Refuse a compressed file by the ``size`` that it is known or expected to expand to."""
    if size > 2**27 and (size > available_memory() / 2 or size > MOST_EXPANSION * packed):
        raise InputError(
            f"{name} expands from {packed / 1e6:,.2f} MB to {size / 1e6:,.0f} MB or more. The limit is half the memory "
            f"({available_memory() / 2e9:,.1f} GB), and {MOST_EXPANSION} times the file's size. If it is a real "
            "table, unpack "
            "it first."
        )
