"""Data and comparisons that several test files share."""

import os
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fastpseudo as fp
from fastpseudo.estimators.registry import methods

ROOT = Path(__file__).resolve().parents[1]
SHARED = ROOT.parent / "shared"
needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="the reference data in ../shared are absent")

ROLES = {"time": "time", "event": "event", "treatment": "arm"}


def _variants(method):
    """A method with only what it requires, and then with each optional model."""
    bare = {"method": method.name} | dict.fromkeys(method.required, "x1 + x2")
    models = {"censoring": "x1", "outcome": "x1 + x2"}
    optional = [name for name in models if name in method.options and name not in method.required]
    return {method.name: bare} | {f"{method.name}, {name}": bare | {name: models[name]} for name in optional}


METHODS = {name: options for method in methods().values() for name, options in _variants(method).items()}
"""Whatever is registered. Tests of inputs and results run over these too."""
every_method = pytest.mark.parametrize("method", METHODS)
every_comparison = pytest.mark.parametrize("entry", [*METHODS, "trial"])
every_model = pytest.mark.parametrize("entry", [*METHODS, "trial", "regress"])
every_entry = pytest.mark.parametrize("entry", [*METHODS, "trial", "regress", "fp.pseudo"])


def cohort(count=200, arms=2, causes=1, seed=0, tied=True):
    """Confounded arms, censoring that depends on x1, and follow-up that closes at 8."""
    rng = np.random.default_rng(seed)
    x1, x2 = rng.normal(size=count), rng.integers(0, 2, count)
    arm = (np.outer(0.6 * x1 - 0.4 * x2, np.linspace(0, 1, arms)) + rng.gumbel(size=(count, arms))).argmax(axis=1)
    failure = rng.exponential(7 * np.exp(-0.4 * x1 + 0.3 * x2 + 0.2 * arm / arms))
    censoring = np.minimum(rng.exponential(9 * np.exp(-0.3 * x1)), 8)
    time = np.minimum(failure, censoring)
    return pd.DataFrame(
        {
            "time": np.ceil(time) if tied else time,
            "event": (failure <= censoring) * rng.integers(1, causes + 1, count),
            "arm": arm,
            "x1": x1,
            "x2": x2,
            "c": rng.uniform(0.5, 2, count),
            "site": rng.integers(0, 25, count),
        }
    )


def analyse(entry, data, /, covariates=("x1", "x2"), **options):
    """Call a method or another entry point on a `cohort`. Every model that it has takes the ``covariates``."""
    options = {"times": [3, 6], "estimand": "rmst"} | options
    if entry == "fp.pseudo":
        return fp.pseudo(data["time"], data["event"], **options)
    if entry == "regress":
        return fp.regress(data, **({"time": "time", "event": "event", "covariates": covariates} | options))
    if entry == "trial":
        return fp.estimate_trial(data, **(ROLES | {"covariates": covariates, "learner": "cox", "folds": 2} | options))
    models = {name: covariates for name in ("censoring", "outcome") if name in METHODS[entry]}
    return fp.estimate(data, **(ROLES | METHODS[entry] | models | {"propensity": covariates} | options))


def numbers(fit):
    if isinstance(fit, np.ndarray):
        return fit
    tables = [fit.coefficients()] if isinstance(fit, fp.Regression) else [fit.arms(), fit.contrasts()]
    return np.concatenate([table[["estimate", "se"]].to_numpy() for table in tables])


def assert_same(fit, other, rtol=1e-9):
    assert_allclose(numbers(fit), numbers(other), rtol=rtol, atol=1e-12, equal_nan=False)


def python(code, *arguments, cwd=None, **environment):
    """The output of a fresh interpreter, which must succeed."""
    command = [sys.executable, "-c", code, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, cwd=cwd, env=os.environ | environment, timeout=300)
    assert done.returncode == 0, done.stderr
    return done.stdout


def said(call):
    """The result of a call, and the messages of the diagnostic warnings that it raised."""
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always", fp.DiagnosticWarning)
        result = call()
    return result, [str(found.message) for found in seen if found.category is fp.DiagnosticWarning]


def quietly(call):
    """The result of a call that must raise no diagnostic warning."""
    result, messages = said(call)
    assert not messages
    return result
