"""What only a fresh process can show: peak memory and start-up. Needs Linux."""

import os
import re
import signal
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any

import pyreadstat
import rdata

import fastpseudo as fp

from . import workloads
from .timing import fastest, seconds
from .workloads import GRID, Call

REQUIRED = "numpy, numba, scipy, pandas, formulaic, narwhals, joblib, tqdm, charset_normalizer, pyreadstat"
JOBS: dict[str, Callable[[], Call]] = {
    "Registry analysis, 1 million rows, 220 times": partial(workloads.analysis, 10**6, GRID),
    "The same, untied": partial(workloads.analysis, 10**6, GRID, True),
    "Hazards with both models, 1 million rows": partial(workloads.on_cao, 10**6),
    "Hazards with both models, 10 million rows": partial(workloads.on_cao, 10**7),
    "Doubly robust, registry, 1 million rows": partial(workloads.analysis, 10**6, method="doubly-robust"),
    "500 codes and 1,200 sites, 1 million rows": partial(workloads.wide, 10**6, 500, 1200),
    "Pseudo-observations with weights, 10 million rows": partial(workloads.METHODS["pseudo"], 10**7),
    "Registry with a grace period, 1 million rows": partial(workloads.late_start, 10**6),
    "Sequential trials, 571,000 person-periods": partial(workloads.emulation, 20_000),
    "The same, 14.3 million": partial(workloads.emulation, 500_000),
    "The same, 42.7 million": partial(workloads.emulation, 100_000, copies=15),
    "The same, 100 million": partial(workloads.emulation, 100_000, copies=35),
    "Mean count of recurrent events, 1 million patients": partial(workloads.history, 10**6),
    "Time in a state, 1 million patients": partial(workloads.history, 10**6, estimand="time-in-state"),
}
WRITERS: dict[str, Callable[[Any, str], Any]] = {
    "csv": lambda data, path: data.to_csv(path, index=False),
    "csv.gz": lambda data, path: data.to_csv(path, index=False, compression={"method": "gzip", "compresslevel": 1}),
    "parquet": lambda data, path: data.to_parquet(path),
    "dta": pyreadstat.write_dta,
    "sav": pyreadstat.write_sav,
    "xpt": pyreadstat.write_xport,
    "rds": lambda data, path: rdata.write_rds(path, data.astype(dict.fromkeys(data.select_dtypes(object), "category"))),
    "xlsx": lambda data, path: data.to_excel(path, index=False, engine="xlsxwriter"),
}


def gigabytes(field: str) -> float:
    return int(re.findall(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[0]) * 1024 / 1e9


def python(*arguments: str, **environment: str) -> str:
    command = [sys.executable, *arguments]
    return subprocess.run(command, capture_output=True, text=True, check=True, env=os.environ | environment).stdout


def memory(*job: str | Path) -> dict[str, float]:
    """Of one of the `JOBS`; or of reading a file, and perhaps only some columns."""
    found = python("-m", __name__, *map(str, job)).split()
    return dict(zip(["seconds", "peak", "beyond", "wait", "refused"], map(float, found), strict=True))


def _timed(call: Call) -> tuple[float, float, bool]:
    """Return a call's seconds, the longest that a signal such as Ctrl-C had to wait, and whether it was too large."""
    moments, refused = [time.perf_counter()], False
    signal.signal(signal.SIGALRM, lambda *_: moments.append(time.perf_counter()))
    signal.setitimer(signal.ITIMER_REAL, 0.05, 0.05)
    try:
        call()
    except fp.InputError as error:
        if not (refused := "GB of memory" in str(error)):
            raise
    signal.setitimer(signal.ITIMER_REAL, 0)
    moments.append(time.perf_counter())
    return moments[-1] - moments[0], max(later - earlier for earlier, later in pairwise(moments)), refused


def first_fit() -> float:
    """The README's fit with an empty cache, over the import of numpy, pandas and numba."""
    example = (Path(__file__).parents[2] / "README.md").read_text().split("```python")[1].partition("print(fit)")[0]
    with tempfile.TemporaryDirectory() as cache:
        first = seconds(partial(python, "-c", example, NUMBA_CACHE_DIR=cache))
    return first / fastest(partial(python, "-c", "import numpy, pandas, numba"))[0]


def start_up() -> tuple[float, float, float]:
    """The first demo, a later one, and the import of the required packages."""
    with tempfile.TemporaryDirectory() as cache:
        demo = partial(python, "-m", "fastpseudo", "demo", NUMBA_CACHE_DIR=cache)
        first = seconds(demo)
        later, imports = fastest(demo, partial(python, "-c", f"import {REQUIRED}"), least=6)
    return first, later, imports


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    job, *columns = sys.argv[1:]
    call = JOBS[job]() if job in JOBS else partial(fp.read, job, columns=columns or None)
    Path("/proc/self/clear_refs").write_text("5")  # Forget the peak that making the table caused.
    before = gigabytes("VmRSS")
    taken, wait, refused = _timed(call)
    print(taken, gigabytes("VmHWM"), gigabytes("VmHWM") - before, wait, int(refused))
