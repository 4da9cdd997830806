"""Times one tree's workloads and kernels on request, for the gate. It runs in that tree, which may be an older one.

It first prints each name with the shapes of its arguments. Then it reads a name, and prints the best of a few times.
"""

import copy
import importlib
import json
import sys
import time
import warnings
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import fastpseudo as fp


def _best(function: Any, arguments: Any) -> float:
    best, deadline = float("inf"), time.perf_counter() + 0.02
    while best == float("inf") or time.perf_counter() < deadline:
        own, start = copy.deepcopy(arguments), time.perf_counter()  # Kernels write to their arguments.
        function(*own)
        best = min(best, time.perf_counter() - start)
    return best


def serve() -> None:
    sys.path.insert(0, str(Path(__file__).resolve().parents[2]))
    importlib.import_module("bench")  # This tree's workloads, on whichever library is next on the path.
    del sys.path[0]
    from bench.speed import kernel_calls, workloads

    warnings.simplefilter("ignore")
    calls = {}
    for name, make in workloads.WORKLOADS.items():
        with suppress(AttributeError, fp.InputError):  # An earlier tree may lack the feature.
            (call := make(workloads.ROWS))()
            calls[name] = call if name == "with the checks" else partial(workloads.without_checks, call)
    timed = {name: (call, ()) for name, call in calls.items()} | kernel_calls.largest_calls(list(calls.values()))
    print(json.dumps({name: [getattr(a, "shape", ()) for a in own] for name, (_, own) in timed.items()}), flush=True)
    for line in sys.stdin:
        print(_best(*timed[line.strip()]), flush=True)


if __name__ == "__main__":
    serve()
