"""The speed gate: ``pytest bench``.

Each workload, and each compiled kernel alone, is timed on one thread as a ratio to a fixed piece of numpy work. It
fails above 1.5 times the ratio that is recorded for this processor. A kernel is replayed with the largest arguments
that the workloads gave it, so a new one is gated without being listed.
"""

import copy
import json
import sys
import time
from contextlib import ExitStack
from functools import cache, partial
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pytest
from numba.extending import is_jitted

import fastpseudo as fp

from .timing import fastest, processor, seconds
from .workloads import METHODS, ON_REGISTRY, ROWS

WORKLOADS = ON_REGISTRY | METHODS
RECORD = Path(__file__).with_name("gate.json")
SLACK = 1.5
SLACK_ELSEWHERE = 3.0  # Over the largest recorded ratio, on a processor that has no record.
PATIENCE = 20.0  # A busy neighbour passes, and a slow kernel does not. So a miss is retried for this many seconds.
fp.estimate  # noqa: B018 - imports every kernel
KERNELS = {
    f"{module.__name__.partition('.')[2]}.{name}": (module, name)
    for module in list(sys.modules.values())
    if module.__name__.startswith("fastpseudo_kernels.")
    for name, value in vars(module).items()
    if is_jitted(value) and name not in ("_powers", "_expm1", "_load")  # Only other kernels call those.
}
_VALUES, _OUT = np.random.default_rng(0).random(ROWS), np.empty(ROWS)
_INDEX = np.random.default_rng(0).integers(ROWS, size=ROWS)


def baseline():
    """A running sum, a gather, a scatter and a product, whose speed varies little between versions of numpy."""
    np.cumsum(_VALUES, out=_OUT)
    _VALUES.take(_INDEX, out=_OUT, mode="clip")
    np.bincount(_INDEX, _VALUES)
    np.multiply(_VALUES, _VALUES, out=_OUT)


@pytest.fixture(autouse=True)
def one_thread():
    with fp.threads(1):
        yield


@cache
def largest_calls():
    calls, found = [make(ROWS) for make in WORKLOADS.values()], {}
    for call in calls:
        call()

    def spy(key, kernel, *arguments):
        size = sum(getattr(argument, "size", 0) for argument in arguments)
        if size > found.get(key, (0,))[0]:
            found[key] = size, copy.deepcopy(arguments)
        return kernel(*arguments)

    with ExitStack() as stack:
        for key, (module, name) in KERNELS.items():
            stack.enter_context(patch.object(module, name, partial(spy, key, getattr(module, name))))
        for call in calls:
            call()
    return {key: arguments for key, (_, arguments) in found.items()}


@pytest.fixture
def gate(benchmark, request):
    def check(name, function, arguments=()):
        references = []

        def setup():
            references.extend(seconds(baseline) for _ in range(3))
            return copy.deepcopy(arguments), {}  # Kernels write to their arguments.

        def more(duration, enough=0.0):
            best, deadline = np.inf, time.perf_counter() + duration
            while time.perf_counter() < deadline and best > enough * min(references, default=0.0):
                best = min(best, seconds(partial(function, *setup()[0])))
            return best

        benchmark.pedantic(function, setup=setup, rounds=10, warmup_rounds=1)
        best, records = benchmark.stats["min"], json.loads(RECORD.read_text())
        if request.config.getoption("--record"):
            records.setdefault(processor(), {})[name] = float(f"{min(best, more(2.0)) / min(references):.3g}")
            RECORD.write_text(json.dumps(records, indent=2, sort_keys=True) + "\n")
            return
        known = [ratios[name] for ratios in records.values() if name in ratios]
        assert known, f"{name} has no recorded ratio; run pytest bench --record"
        own = records.get(processor(), {}).get(name)
        limit = SLACK_ELSEWHERE * max(known) if own is None else SLACK * own
        if best > limit * min(references):
            best = min(best, more(PATIENCE, limit))
        benchmark.extra_info["ratio"] = ratio = best / min(references)
        assert ratio <= limit, f"{name} takes {ratio:.3g} baselines on {processor()}, but the limit is {limit:.3g}"

    return check


@pytest.mark.parametrize("name", WORKLOADS)
def test_workload(name, gate):
    gate(name, WORKLOADS[name](ROWS))


@pytest.mark.parametrize("key", KERNELS)
def test_kernel(key, gate):
    gate(key, getattr(*KERNELS[key]), largest_calls()[key])


@pytest.mark.parametrize("name", WORKLOADS)
def test_growth(name):
    """Ten times the rows would take a hundred times as long if anything were quadratic. Caches explain up to 20."""
    calls = [WORKLOADS[name](rows) for rows in (ROWS // 2, 5 * ROWS)]
    small, large = fastest(*calls, budget=0, least=2)
    if large > 25 * small:
        small, large = fastest(*calls, budget=PATIENCE)
    assert large <= 25 * small
