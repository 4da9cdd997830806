"""``fastpseudo compile``: small analyses that between them reach every kernel. Each has one signature."""

import os
from typing import Any

import numpy as np
import pandas as pd

from fastpseudo_kernels.runtime.inventory import called_from_python

from ..api.emulate import emulate
from ..api.estimate import estimate
from ..api.history import estimate_history
from ..core.errors import InputError
from ..core.log import muted
from ..simulate import Admissions, Cao, Visits, registry
from ..simulate.cohort import COVARIATES


def _analyse() -> None:
    data = registry(10_000)
    roles: dict[str, Any] = {"time": "months", "event": "death", "treatment": "treatment"}
    data["site"] = pd.Categorical(np.arange(len(data)) % 100)
    fit = estimate(data, **roles, propensity=COVARIATES, times=np.arange(1, 60))
    fit.arms(band=True), fit.quantiles(0.05), fit.hazard_ratios()
    estimate(data, **roles, propensity=[*COVARIATES, "site"], method="cox-standardized", outcome="age + site", times=60)
    estimate(data, **roles, propensity=COVARIATES, strata="stage", times=60)
    estimate(data.assign(codes=np.arange(len(data)) % 7), **roles, codes="codes", times=60)
    started = (data["months"] / 100).where(data["treatment"] != data["treatment"].cat.categories[0])
    estimate(data.assign(started=started), **roles, propensity=COVARIATES, started="started", grace=2, times=60)
    cao, visits, admissions = Cao(1000), Visits(500), Admissions(500, sick_leave=0.5)
    for method in ("pseudo", "nelson-aalen", "doubly-robust"):
        roles = cao.options | {"method": method, "censoring": cao.covariates}
        estimate(cao.sample(0), **roles, times=3)
    trial = emulate(visits.sample(0), **visits.options, times=3)
    trial.period_weights(), trial.balance(by_period=True)
    estimate_history(admissions.sample(0), **admissions.options, times=2).at(estimand="state")


def compile_kernels() -> str:
    """Compile whatever is not cached yet, and say where it is kept."""
    kernels = list(called_from_python().values())
    folders = {kernel.stats.cache_path for kernel in kernels}
    if not kernels:
        raise InputError("Nothing can be compiled while NUMBA_DISABLE_JIT is set. Unset it.")
    if None in folders:
        raise InputError("No folder is writable, so the kernels cannot be kept. Set NUMBA_CACHE_DIR to one that is.")
    with muted():
        _analyse()
    ready = sum(bool(kernel.signatures) for kernel in kernels)
    return f"{ready} of {len(kernels)} kernels are compiled, and kept under {os.path.commonpath(list(folders))}"
