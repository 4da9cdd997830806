"""Timing on a noisy machine. Noise only ever adds, so the fastest of several interleaved runs is taken."""

import platform
import re
import time
from pathlib import Path
from statistics import median

from .workloads import Call


def seconds(call: Call) -> float:
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def fastest(*calls: Call, budget: float = 2.0, least: int = 3) -> list[float]:
    """Each call's best time, from rounds that go on for ``budget`` seconds.

    In a round a quick call is repeated, so that it is as warm beside a slow one as it would be alone.
    """
    best, rounds, deadline = [seconds(call) for call in calls], 1, time.perf_counter() + budget
    while rounds < least or time.perf_counter() < deadline:
        for place, call in enumerate(calls):
            repeats = min(max(int(0.1 / best[place]), 1), 20)
            best[place] = min(best[place], *(seconds(call) for _ in range(repeats)))
        rounds += 1
    return best


def added(whole: Call, part: Call, rounds: int = 400) -> list[float]:
    """The time that ``whole`` takes beyond ``part``, and that of ``part``, as medians over runs side by side.

    The difference of two best times would be as noisy as either.
    """
    pairs = [(seconds(whole), seconds(part)) for _ in range(rounds)]
    return [median(first - second for first, second in pairs), median(second for _, second in pairs)]


def processor() -> str:
    """Cloud machines give several generations one name, so the family and the model are added."""
    info = Path("/proc/cpuinfo")
    fields = dict(re.findall(r"^(.+?)\s*: (.*)$", info.read_text() if info.exists() else "", re.MULTILINE))
    if "model name" not in fields:
        return platform.processor() or platform.machine()
    return f"{fields['model name']} (family {fields.get('cpu family')}, model {fields.get('model')})"
