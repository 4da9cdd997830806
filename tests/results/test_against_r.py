"""Unweighted summaries against R's survival package. survival.R made the data and the figures."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fastpseudo as fp
from tests.support import ROLES

CASES = json.loads(Path(__file__).with_name("survival.json").read_text())
pytestmark = pytest.mark.parametrize("case", CASES.values(), ids=CASES)


def fit(case, **options):
    return fp.estimate(pd.DataFrame(case["data"]), **ROLES, **{"method": "kaplan-meier", "times": [2, 5]} | options)


def test_quantiles(case):
    assert_allclose(fit(case).quantiles([0.1, 0.25, 0.5])["estimate"], case["quantiles"])


@pytest.mark.parametrize(
    ("name", "options"), [("cox", {}), ("cause", {"estimand": "cif", "cause": 1}), ("late_cox", {"entry": "entry"})]
)
def test_cox_ratios(case, name, options):
    ratios = fit(case, **options).hazard_ratios(0)
    assert_allclose(ratios["estimate"], case[name]["estimate"], rtol=1e-7)
    assert_allclose(ratios["se"] / ratios["estimate"], case[name]["log_se"], rtol=1e-6)


def test_fine_and_gray(case):
    """cmprsk breaks ties by Breslow's rule, and keeps events at risk of tied censorings."""
    ratios = fit(case, estimand="cif", cause=1).hazard_ratios(0, subdistribution=True)
    assert_allclose(ratios["estimate"], case["fine_gray"], rtol=0.05 if case is CASES["tied"] else 1e-7)


def test_curves_with_delayed_entry(case):
    assert_allclose(fit(case, entry="entry").arms().sort_values(["arm", "time"])["estimate"], case["late_survival"])


def test_median_follow_up(case):
    """R keeps an event at risk of the censorings tied with it, so only untied times compare exactly."""
    tied = np.all(np.mod(case["data"]["time"], 1) == 0)
    ours, theirs = fit(case).follow_up()["median"], pd.to_numeric(case["follow_up"], errors="coerce")
    assert_allclose(ours[np.isfinite(theirs)], theirs[np.isfinite(theirs)], atol=1.0 if tied else 0.0)
