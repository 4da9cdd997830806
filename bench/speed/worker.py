"""Times one tree's workloads and kernels on request, for the gate. It runs in that tree, which may be an older one.

It first prints each name with the shapes of its arguments. Then it reads a name, and prints the best of a few times.
"""

import copy
import json
import sys
import time
import warnings
from contextlib import ExitStack
from functools import partial
from typing import Any
from unittest.mock import patch

from numba.extending import is_jitted


def _largest_calls(calls: list[Any]) -> dict[str, tuple[Any, Any]]:
    """Each kernel with the largest arguments that the calls give it, so that a new one is timed without being
    listed.
    """
    found: dict[str, tuple[int, Any, Any]] = {}

    def spy(key: str, kernel: Any, *arguments: Any) -> Any:
        size = sum(getattr(argument, "size", 0) for argument in arguments)
        if size > found.get(key, (0,))[0]:
            found[key] = size, kernel, copy.deepcopy(arguments)
        return kernel(*arguments)

    with ExitStack() as stack:
        for module in [module for name, module in sys.modules.items() if name.startswith("fastpseudo_kernels.")]:
            for name, value in list(vars(module).items()):
                if is_jitted(value) and value.signatures:
                    key = f"{module.__name__.partition('.')[2]}.{name}"
                    stack.enter_context(patch.object(module, name, partial(spy, key, value)))
        for call in calls:
            call()
    return {key: (kernel, arguments) for key, (_, kernel, arguments) in found.items()}


def _best(function: Any, arguments: Any) -> float:
    best, deadline = float("inf"), time.perf_counter() + 0.02
    while best == float("inf") or time.perf_counter() < deadline:
        own, start = copy.deepcopy(arguments), time.perf_counter()  # Kernels write to their arguments.
        function(*own)
        best = min(best, time.perf_counter() - start)
    return best


def serve() -> None:
    from bench.speed import workloads

    warnings.simplefilter("ignore")
    makers = workloads.ON_REGISTRY | workloads.METHODS | getattr(workloads, "PARTS", {})
    calls = {name: make(workloads.ROWS) for name, make in makers.items()}
    # The checks are a workload of their own, so that they cannot hide a change in an estimator, nor be hidden by one.
    if record := sys.modules.get("fastpseudo.results.record"):
        patch.object(record, "diagnose", lambda evidence: ()).start()
        patch("fastpseudo.api.regress.diagnose", lambda evidence: ()).start()
    for call in calls.values():
        call()
    timed = {name: (call, ()) for name, call in calls.items()} | _largest_calls(list(calls.values()))
    print(json.dumps({name: [getattr(a, "shape", ()) for a in own] for name, (_, own) in timed.items()}), flush=True)
    for line in sys.stdin:
        print(_best(*timed[line.strip()]), flush=True)


if __name__ == "__main__":
    serve()
