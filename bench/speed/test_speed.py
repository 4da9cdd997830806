"""Every workload, kernel and peer through pytest-benchmark: ``pytest bench``."""

import copy
import time

import numpy as np
import pytest

from bench.speed.kernel_calls import compiled_kernels, largest_calls
from bench.speed.peers import CONTESTS
from bench.speed.workloads import KERNELS_ONLY, ROWS, WORKLOADS
from fastpseudo_kernels.runtime.inventory import called_from_python

called_from_python()  # Loads them all.
ENTRANTS = {
    f"{work}: {peer.name if peer else 'fastpseudo'}": (work, peer)
    for work, contest in CONTESTS.items()
    for peer in (None, *contest.peers)
}


def measure(benchmark, call, setup=None):
    """Warm, and for about a fifth of a second."""
    for _ in range(2):
        start = time.perf_counter()
        call(*(setup()[0] if setup else ()))
        if (seconds := time.perf_counter() - start) < 0.02 or (seconds > 2 and not setup):
            break
    benchmark.pedantic(call, setup=setup, rounds=int(np.clip(0.2 / seconds, 1, 30)))


@pytest.mark.benchmark(group="workloads")
@pytest.mark.parametrize("name", WORKLOADS)
def test_workload(benchmark, name):
    measure(benchmark, WORKLOADS[name](ROWS))


@pytest.fixture(scope="module")
def kernel_arguments():
    calls = [make(ROWS) for make in (WORKLOADS | KERNELS_ONLY).values()]
    for call in calls:
        call()
    return largest_calls(calls)


@pytest.mark.benchmark(group="kernels")
@pytest.mark.parametrize("name", compiled_kernels())
def test_kernel(benchmark, kernel_arguments, name):
    assert name in kernel_arguments, "No workload reaches this kernel."
    kernel, arguments = kernel_arguments[name]
    measure(benchmark, kernel, lambda: (copy.deepcopy(arguments), {}))  # Kernels write to their arguments.


@pytest.mark.parametrize(("work", "peer"), ENTRANTS.values(), ids=ENTRANTS)
def test_contest(benchmark, work, peer):
    benchmark.group, contest = work, CONTESTS[work]
    if peer is None:
        measure(benchmark, contest.ours())
    elif not peer.installed():
        pytest.skip(f"{peer.package} is not installed")
    else:
        with peer.ready(contest.table()) as call:
            measure(benchmark, call)
