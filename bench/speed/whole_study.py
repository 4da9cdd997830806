"""From raw claims to a checked, calibrated report: ``python -m bench.speed.whole_study``. Needs Linux.

It rewrites that table in docs/performance.md.
"""

import argparse
import tempfile
import time
import warnings
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path

import fastpseudo as fp

from ..markdown import table, write
from .claims import OUTCOMES, by_timeline, write_claims
from .resources import gigabytes, python

STEPS = ("The table", "50 analyses", "Calibration", "The report")
_CALL = {
    "treatment": "treatment",
    "propensity": "age + sex + diabetes + visits",
    "codes": "history",
    "method": "kaplan-meier",
    "estimand": "cif",
    "cause": 1,
    "times": 730,
}


def study(folder: Path) -> Iterator[None]:
    """Do the whole study of one outcome and 49 controls, and pause after each of the `STEPS`."""
    patients, controls = by_timeline(folder), list(OUTCOMES)[1:]
    yield
    found = fp.analyses(patients, vary={name: {"time": f"{name}_days", "event": name} for name in OUTCOMES}, **_CALL)
    assert not found.failures, found.failures
    yield
    found.calibrated(controls)
    yield
    fp.report(found.fits["stroke"], folder / "report.html", analyses=found, controls=controls)
    yield


def _measured(sizes: list[int]) -> str:
    rows = []
    for patients in sizes:
        with tempfile.TemporaryDirectory() as folder:
            records = write_claims(Path(folder), patients)
            *steps, peak = map(float, python("-m", "bench.speed.whole_study", "--one", folder).split())
        times = [f"{step:.1f} s" for step in (*steps, sum(steps))]
        rows.append([f"{patients:,}", f"{records:,}", *times, f"{peak:.1f} GB"])
    return table(["Patients", "Records", *STEPS, "In all", "Peak"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--patients", type=int, nargs="*", default=[200_000, 1_000_000])
    parser.add_argument("--one", type=Path, metavar="FOLDER", help="time the study of one database in this process")
    flags = parser.parse_args()
    warnings.simplefilter("ignore")
    if flags.one:
        moments = [time.perf_counter(), *(time.perf_counter() for _ in study(flags.one))]
        print(*(end - start for start, end in pairwise(moments)), gigabytes("VmHWM"))
    else:
        write("performance.md", "whole study", _measured(flags.patients))
