"""Weighted estimates and their full errors against R. weighted.R simulated the data and made the figures."""

import json
from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fastpseudo as fp
from tests.support import ROLES

STORED = json.loads(Path(__file__).with_name("weighted.json").read_text())
HAZARDS = {"method": "kaplan-meier", "propensity": "x1 + x2"}
CALLS = {
    "survival": HAZARDS,
    "rmst": HAZARDS | {"estimand": "rmst", "weights": "ipw"},
    "cif": HAZARDS | {"estimand": "cif", "cause": 1},
    "standardized": {"method": "cox-standardized", "outcome": "x1 + x2"},
    "pseudo": {"propensity": "x1 + x2"},
}


@pytest.mark.parametrize("name", CALLS)
def test_the_stored_answer(name):
    arms = fp.estimate(pd.DataFrame(STORED["data"]), **ROLES, times=5, **CALLS[name]).arms()
    for column, expected in STORED["answers"][name].items():
        assert_allclose(arms[column], expected, rtol=1e-7 if column == "estimate" else 1e-6)
