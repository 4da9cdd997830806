"""Calls whose right answers were computed elsewhere, and published figures."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fastpseudo as fp
from tests.support import SHARED, needs_shared

pytestmark = needs_shared
FILES = ["pseudo", "outcome", "censoring", "cluster", "trial", "0.2/calibrate", "0.2/doubly_robust", "0.2/entry"]
FILES += ["0.4/grace", "0.3/emulate", "0.4/periods", "0.3/histories", "0.4/codes"]


ENTRIES = {"0.3/emulate": fp.emulate, "0.4/periods": fp.emulate, "0.3/histories": fp.estimate_history}


def cases(*names):
    paths = {name: SHARED / "reference" / f"{name}.json" for name in names if SHARED.is_dir()}
    return {
        f"{name}-{number}": (name, record)
        for name, path in paths.items()
        for number, record in enumerate(json.loads(path.read_text()))
    }


CASES = cases(*FILES)
TUTORIAL = {
    "time": "time",
    "event": "delta",
    "treatment": "z",
    "estimand": "rmst",
    "times": 8,
    "method": "nelson-aalen",
}
TUTORIAL |= dict.fromkeys(["propensity", "censoring"], "x1 + x2 + x3 + x4 + x5 + x6")


def table(name):
    return pd.read_csv(SHARED / "data" / name)


@pytest.mark.parametrize(("kind", "record"), CASES.values(), ids=CASES)
def test_reference_case(kind, record):
    if kind == "trial":
        predictions = np.load(SHARED / "data" / record["predictions"])
        fit = fp.estimate_trial(table(record["data"]), predictions=predictions, **record["arguments"])
    else:
        entry = ENTRIES.get(kind, fp.estimate)
        fit = entry(table(record["data"]), **record["arguments"])
    if "hazard_ratios" in record:
        assert_ratios(fit, pd.DataFrame(record["hazard_ratios"]))
        return
    assert_matches(fit.arms(), record["arms"], record)
    assert_matches(fit.contrasts(), record["contrasts"], record)


def assert_matches(ours, expected, record):
    expected, arguments = pd.DataFrame(expected), record["arguments"]
    labels = expected.columns.drop(numbers := expected.columns.intersection(["estimate", "value"])).drop("se")
    assert ours[labels].to_numpy().tolist() == expected[labels].to_numpy().tolist()
    merged_steps = ("tutorial.csv", "late_start.csv", "benefit.csv")  # These have more event times than steps.
    if arguments.get("method") == "doubly-robust" and record["data"] in merged_steps:
        assert all((np.abs(ours[name] - expected[name]) < 0.1 * expected["se"]).all() for name in numbers)
        assert_allclose(ours["se"], expected["se"], rtol=0.05)
        return
    assert_allclose(ours[numbers], expected[numbers], rtol=1e-4 if "codes" in arguments else 1e-7)
    assert_allclose(ours["se"], expected["se"], rtol=1e-4 if "codes" in arguments else 1e-6)


@pytest.mark.parametrize(("kind", "record"), cases("0.4/benefit").values(), ids=cases("0.4/benefit"))
def test_reference_benefit(kind, record):
    fit = fp.estimate(data := table(record["data"]), **record["arguments"])
    if "rule" in record:
        assert_matches(fit.value({record["rule"]: record["rule"]}, data), record["values"], record)
        return
    modification, new = fit.modification(record["by"], data), pd.DataFrame(record["at"])
    assert_matches(modification.arms(new), record["arms"], record)
    assert_matches(modification.predict(new), record["contrasts"], record)


@pytest.mark.parametrize(("weights", "published"), [("overlap", 1.2037), ("ipw", 0.9175)])
def test_published_differences_with_ties_broken_in_row_order(weights, published):
    data = table("tutorial.csv")
    data["time"] += 1e-9 * data.groupby("time").cumcount()
    assert fp.estimate(data, weights=weights, **TUTORIAL).contrasts()["estimate"].item() == pytest.approx(
        published, abs=5e-5
    )


@pytest.mark.parametrize(("kind", "record"), cases("0.2/hazard_ratios").values(), ids=cases("0.2/hazard_ratios"))
def test_reference_hazard_ratios(kind, record):
    assert_ratios(fp.estimate(table(record["data"]), **record["arguments"]), pd.DataFrame(record["hazard_ratios"]))


def assert_ratios(fit, expected):
    ours = pd.concat([fit.hazard_ratios(until=until) for until in expected["until"].unique()])
    labels = ["arm", "reference", "until"]
    assert ours[labels].to_numpy().tolist() == expected[labels].to_numpy().tolist()
    assert_allclose(ours["estimate"], expected["estimate"], rtol=1e-7)
    assert_allclose(ours["se"], expected["se"], rtol=1e-6)
