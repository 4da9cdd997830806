"""Data and comparisons that several test files share."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

ROOT = Path(__file__).resolve().parents[1]
SHARED = ROOT.parent / "shared"
needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="the reference data in ../shared are absent")

ROLES = {"time": "time", "event": "event", "treatment": "arm"}
METHODS = {
    "pseudo": {},
    "pseudo, censoring": {"censoring": "x1"},
    "augmented": {"outcome": "x1 + x2"},
    "nelson-aalen": {"method": "nelson-aalen", "censoring": "x1"},
    "kaplan-meier": {"method": "kaplan-meier"},
    "pseudo-standardized": {"method": "pseudo-standardized", "outcome": "x1 + x2"},
    "cox-standardized": {"method": "cox-standardized", "outcome": "x1 + x2"},
    "weighted-cox": {"method": "weighted-cox"},
    "spline-hazard": {"method": "spline-hazard"},
}
every_method = pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)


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


def numbers(fit):
    return np.concatenate([table[["estimate", "se"]].to_numpy() for table in (fit.arms(), fit.contrasts())])


def assert_same(fit, other, rtol=1e-9):
    assert_allclose(numbers(fit), numbers(other), rtol=rtol, atol=1e-12)
