"""The time of a modification, and its error beside grf's forest: ``python -m bench.speed.benefit``.

It rewrites those tables in docs/performance.md. The second needs ``Rscript`` with grf.
"""

import shutil
import subprocess
import tempfile
import time
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import fastpseudo as fp
from fastpseudo.core.log import muted
from fastpseudo.simulate.cohort import COVARIATES
from fastpseudo_kernels.runtime.parallel import thread_count

from ..markdown import table, write
from ..validation.benefit import ROBUST, ROLES, TIME, Varying
from . import workloads
from .timing import fastest

_SAMPLES = 3


def _on_the_registry() -> str:
    data, rows = workloads.registry(workloads.ROWS), []
    for method in ("pseudo", "doubly-robust"):
        fit = partial(fp.estimate, data, **workloads.ROLES, propensity=COVARIATES, times=60, method=method)

        def modify(fitted: fp.Effects = fit()) -> None:  # noqa: B008
            found = fitted.modification("age + psa + gleason + stage + charlson + year")
            found.test(), found.predict(data[:1000])

        terms = fit().modification("age + psa + gleason + stage + charlson + year").coefficients()["term"].nunique()
        alone, more = fastest(fit, modify)
        rows.append([f"`{method}`", terms, f"{1000 * alone:.0f}", f"{1000 * more:.0f}", f"{more / alone:.1f}"])
    return table(["Method", "Terms", "The fit, ms", "The modification, ms", "Ratio"], rows)


def _ours(data: pd.DataFrame, new: pd.DataFrame) -> tuple[float, Any]:
    start = time.perf_counter()
    predicted = fp.estimate(data, **ROLES, **ROBUST).modification("cr(x, df=4) + z + flag").predict(new)["estimate"]
    return time.perf_counter() - start, predicted.to_numpy()


def _grf(data: pd.DataFrame, new: pd.DataFrame) -> tuple[float, Any]:
    with tempfile.TemporaryDirectory() as folder:
        files = [Path(folder) / name for name in ("train.csv", "new.csv")]
        data.to_csv(files[0]), new.to_csv(files[1])
        command = ["Rscript", Path(__file__).with_name("forest.R"), *files, str(TIME), str(thread_count())]
        seconds, *predicted = map(float, subprocess.run(command, capture_output=True, check=True).stdout.split())
    return seconds, np.array(predicted)


def _beside_grf() -> str:
    rows = []
    for name, design in (("Smooth", Varying()), ("A step", Varying(effect=-0.8, slope=0, step=1.5))):
        new = design.covariates(2000, np.random.default_rng(100))
        truth = design.truth(new, 1) - design.truth(new, 0)
        for who, fitted in (("fastpseudo", _ours), ("grf", _grf)):
            found = [fitted(design.sample(seed), new) for seed in range(_SAMPLES)]
            error = np.sqrt(np.mean([(predicted - truth) ** 2 for _, predicted in found]))
            rows.append([name, who, f"{min(seconds for seconds, _ in found):.2g}", f"{error:.3f}"])
    return table(["Effect", "By", "Seconds", "Root mean squared error"], rows)


if __name__ == "__main__":
    with muted():
        write("performance.md", "modification", _on_the_registry())
        if shutil.which("Rscript"):
            write("performance.md", "grf", _beside_grf())
