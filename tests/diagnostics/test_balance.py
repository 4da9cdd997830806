"""The search for imbalance finds a confounder among awkward columns."""

import numpy as np
import pytest
from scipy import special

import fastpseudo as fp
from bench.validation.designs import Cohort
from tests.diagnostics.support import finding


def balance(data, propensity):
    return finding(fp.estimate(data, **Cohort().options | {"propensity": propensity}, times=10), "balance")


@pytest.mark.parametrize("rows", [8000, 140_000])
@pytest.mark.parametrize(
    ("shape", "words"), [("square", "spread of 'x1'"), ("threshold", "'x1'"), ("product", "x1*x2")]
)
def test_a_confounder_is_found_among_awkward_columns(rows, shape, words):
    data = Cohort(rows, shape=shape, shape_effects=(0.5, 0.4)).sample(0)
    data = data.assign(x1=(10 * data["x1"] + 60).round().astype("int32"), x2=data["x2"] + 1e9, x3=data["x3"] + 1)
    data = data.assign(constant=7.5, same="a", rare=(data.index % 400 == 0) * (data.index % 7))
    found = balance(data, ["constant", "x1", "same", "x2", "rare", "x3"])
    assert not found["passed"] and words in found["message"]


@pytest.mark.parametrize("shape", ["square", "product"])
@pytest.mark.parametrize("unit", [1e-200, 1e200])
def test_the_unit_of_a_covariate_does_not_matter(shape, unit):
    data = Cohort(4000, shape=shape, shape_effects=(0.4, 0.3)).sample(0)
    plain, scaled = (balance(data.assign(x1=data["x1"] * own), ["x1", "x2", "x3"]) for own in (1, unit))
    assert not scaled["passed"] and scaled["value"] == pytest.approx(plain["value"])


def test_what_only_predicts_the_arm_does_not_crowd_out_a_confounder():
    """Three squares are much further out of balance than the one that matters."""
    data, rng = Cohort(20_000, shape_effects=(0.15, 0.4)).sample(0), np.random.default_rng(1)
    others = {name: rng.normal(size=len(data)) * (1 + 0.3 * data["arm"]) for name in "abc"}
    assert "spread of 'x1'" in balance(data.assign(**others), ["x1", "x2", "x3", *others])["message"]


def test_a_weak_confounder_is_mostly_found():
    """Its effect on the outcome is about six standard errors."""
    design = Cohort(4000, prognosis=0.0, shape_effects=(0.4, 0.1))
    assert sum(not balance(design.sample(seed), ["x1", "x2", "x3"])["passed"] for seed in range(10)) >= 7


def test_a_threshold_is_found_beside_a_square_that_is_modelled():
    data = Cohort(30_000, shape="threshold", shape_effects=(0.6, 0.5)).sample(0)
    assert not balance(data.assign(square=data["x1"] ** 2), ["x1", "square", "x2", "x3"])["passed"]


def test_a_product_of_two_flags_is_found():
    rng = np.random.default_rng(0)
    a, b = rng.random((2, 20_000)) < 0.5
    data = Cohort(20_000).sample(0).assign(a=a, b=np.where(b, "yes", "no"), event=1)
    data = data.assign(arm=(rng.random(20_000) < special.expit(1.0 * (a & b))) * 1)
    assert "a*b" in balance(data.assign(time=rng.exponential(15 * np.exp(-1.0 * (a & b)))), ["a", "b"])["message"]
