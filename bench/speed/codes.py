"""An analysis with thousands of codes, beside one ridge fit by a peer: ``python -m bench.speed.codes``. Needs Linux.

It rewrites that table in docs/performance.md.
"""

import argparse
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

import fastpseudo as fp

from ..markdown import table, write
from ..validation.codes import ROLES, with_codes
from .resources import gigabytes, python
from .timing import seconds
from .workloads import Call

SIZES = [(200_000, 20_000), (1_000_000, 100_000)]
OPTIONS = ROLES | {"propensity": "age", "codes": "codes"}


def _design(data: Any, matrix: Any) -> Any:
    design = sparse.csr_matrix(sparse.hstack([data[["age"]].to_numpy(), matrix]))
    design.indices, design.indptr = design.indices.astype(np.int32), design.indptr.astype(np.int32)
    return design


def _scikit_learn(data: Any, matrix: Any) -> Call:
    from sklearn.linear_model import LogisticRegression

    return partial(LogisticRegression(C=4, solver="newton-cg").fit, _design(data, matrix), data["arm"])


def _glum(data: Any, matrix: Any) -> Call:
    from glum import GeneralizedLinearRegressor

    model = GeneralizedLinearRegressor(family="binomial", alpha=0.25 / len(data), l1_ratio=0, solver="lbfgs")
    return partial(model.fit, _design(data, matrix).tocsc(), data["arm"])


def _controls(data: Any, _: Any) -> Call:
    rng = np.random.default_rng(0)
    events = {f"event_{number}": 1 * (rng.random(len(data)) < 0.03) for number in range(50)}
    vary, data = {name: {"event": name} for name in events}, data.assign(**events)
    return lambda: fp.analyses(data, vary=vary, **OPTIONS).calibrated(list(vary))


WORK = {
    "The whole analysis": lambda data, _: partial(fp.estimate, data, **OPTIONS),
    "scikit-learn `newton-cg`, the fit alone": _scikit_learn,
    "glum `lbfgs`, the fit alone": _glum,
    "50 controls, calibrated": _controls,
}


def _measure(name: str, patients: int, codes: int) -> None:
    WORK[name](*with_codes(2000, 50, 0.5, 0))()  # This loads the libraries.
    call = WORK[name](*with_codes(patients, codes, 0.5, 0, each=50))
    Path("/proc/self/clear_refs").write_text("5")  # Forget the peak that making the table caused.
    print(seconds(call), gigabytes("VmHWM"))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--one", nargs=3, metavar=("WORK", "PATIENTS", "CODES"), help="time that in this process")
    flags, rows = parser.parse_args(), []
    warnings.simplefilter("ignore")
    if flags.one:
        _measure(flags.one[0], *map(int, flags.one[1:]))
    else:
        for size, names in zip(SIZES, (list(WORK), list(WORK)[:2]), strict=True):
            for name in names:
                time, peak = map(float, python("-m", "bench.speed.codes", "--one", name, *map(str, size)).split())
                rows.append([f"{size[0]:,}", f"{size[1]:,}", name, f"{time:.1f}", f"{peak:.1f}"])
                print(rows[-1], flush=True)
        write(
            "performance.md", "codes", table(["Patients", "Codes", "Work", "Seconds", "Peak with the table, GB"], rows)
        )
