"""The designs, the study runner, and seeded studies of what the estimators promise."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fastpseudo as fp
from bench.validation.published import CAO_TRUTH
from bench.validation.studies import CAO_WEIGHTS
from fastpseudo.simulate import Cao, Dai, Deng, Zeng, study
from fastpseudo.simulate.cohort import COVARIATES


def test_the_registry_has_the_published_shape():
    data = fp.simulate.registry()
    assert len(data) == 44_551 and data["months"].max() <= 115
    assert_allclose(data["treatment"].value_counts(normalize=True), [0.59, 0.35, 0.06], atol=0.01)
    assert_allclose([data["death"].mean(), data["months"].median()], [0.05, 21], rtol=0.1)
    assert 1 + pd.get_dummies(data[COVARIATES], drop_first=True).shape[1] == 24
    assert data.equals(fp.simulate.registry(seed=0)) and not data.equals(fp.simulate.registry(seed=1))


@pytest.mark.parametrize(("weights", "gamma"), CAO_TRUTH)
def test_true_values_equal_the_published_ones(weights, gamma):
    truth = Cao(gamma=gamma).truth([2, 5, 10], "rmst", **CAO_WEIGHTS[weights])
    assert_allclose(
        truth.sort_values(["arm", "time"], ascending=[False, True])["truth"], CAO_TRUTH[weights, gamma], atol=0.01
    )


@pytest.mark.parametrize(
    ("design", "options"), [(Cao, {"gamma": np.nan}), (Zeng, {"overlap": "bad"}), (Dai, {"p": 5}), (Deng, {"n": 0})]
)
def test_a_bad_design_is_refused(design, options):
    with pytest.raises(fp.InputError, match=next(iter(options))):
        design(**options)


LARGE = 150_000


@pytest.mark.parametrize(
    ("design", "options"),
    [
        (Zeng(LARGE, "A", "poor"), {"times": [10, 60]}),
        (Zeng(LARGE, "B", "good"), {"times": [10, 60], "estimand": "rmst", "weights": "matching"}),
        (Zeng(LARGE, "A", "trial", "covariate"), {"times": [5, 10], "estimand": "cif", "weights": "ipw"}),
        (Cao(LARGE, 3), {"times": [2, 5], "estimand": "rmst", "weights": "treated", "focal": 1}),
        (Cao(LARGE, 5), {"times": [2, 5], "estimand": "rmst", "weights": "ipw", "trim": ("asymmetric", 0.05)}),
        (Deng(LARGE), {"times": [1, 3], "estimand": "rmtl", "cause": 2, "weights": "ipw"}),
        (Deng(LARGE, hazards="tables"), {"times": [1, 7], "estimand": "cif", "cause": 1, "weights": "ipw"}),
        (Deng(LARGE, hazards="tables"), {"times": [1, 7], "estimand": "cumhaz", "cause": 1, "weights": "entropy"}),
    ],
    ids=str,
)
def test_large_samples_find_the_true_values(design, options):
    arms = fp.estimate(design.sample(0), **design.options | options).arms()
    assert (np.abs(arms["estimate"] - design.truth(**options)["truth"]) < 4 * arms["se"]).all()


@pytest.mark.parametrize("estimand", ["survival", "rmst", "cif", "rmtl"])
def test_the_spline_follows_a_bending_hazard(estimand):
    design, times = Zeng(30_000, "B", "trial"), [5, 20, 60, 100]
    arms = fp.estimate(
        design.sample(0), **design.options, method="spline-hazard", estimand=estimand, times=times
    ).arms()
    assert (np.abs(arms["estimate"] - design.truth(times, estimand)["truth"]) < 4 * arms["se"]).all()


def test_standard_errors_are_honest():
    """With 600 replicates the spread is known to 3%, so errors that are off by a fifth cannot pass."""
    table = pd.concat(
        [
            study(Cao(600, 3), {"hazards": {}}, 600, times=4),
            study(Zeng(600), {"pseudo": {}}, 600, times=60, estimand="rmst"),
        ]
    )
    assert not table["failed"].any() and (table["bias"].abs() < 4 * table["bias_mcse"]).all()
    assert (table["mean_se"] / table["sd"]).between(0.9, 1.1).all()
    assert table["coverage"].between(0.92, 0.98).all()


def test_augmented_ipw_is_unbiased_when_either_model_is_wrong():
    """Hazards are proportional within each arm of this design, so the cloglog model is right."""
    right, wrong = "x1 + x2 + x3", "x3"
    estimators = {
        "wrong outcome": {"propensity": right, "outcome": wrong},
        "wrong propensity": {"propensity": wrong, "outcome": fp.Outcome(right, "cloglog")},
        "both wrong": {"propensity": wrong, "outcome": wrong},
    }
    common = {"method": "pseudo", "estimand": "survival", "cause": None, "times": 2}
    table = study(Deng(3000, hazards="tables"), estimators, 150, **common).query("kind == 'difference'")
    assert (table["bias"].abs() / table["bias_mcse"] > [3.5, 3.5, 10]).tolist() == [False, False, True]


def test_the_residual_estimator_beats_the_crude_one():
    estimators = {name: {"estimator": name, "learner": "cox"} for name in ("crude", "residual")}
    crude, residual = (
        study(Dai(300, p=3, k=3, s0=1, s1=1), estimators, 200).query("kind == 'difference'").to_dict("records")
    )
    assert residual["rmse"] < 0.85 * crude["rmse"] and residual["mean_se"] < 0.85 * crude["mean_se"]
    assert abs(residual["bias"]) < 3.5 * residual["bias_mcse"]


def test_the_runner_equals_a_loop_whatever_the_workers():
    design, estimators = Cao(200), {"ipw": {"weights": "ipw", "propensity": "true"}}
    table = study(design, estimators, 12, seed=3, times=2)
    pd.testing.assert_frame_equal(study(design, estimators, 12, seed=3, times=2, n_jobs=2), table, check_exact=True)
    samples = (design.sample(int(np.random.SeedSequence([3, k]).generate_state(1, np.uint64)[0])) for k in range(12))
    options = design.options | {"weights": "ipw", "times": 2}
    fits = pd.concat(fp.estimate(data, **options | {"propensity": design.scores(data)}).contrasts() for data in samples)
    truth = design.truth(2, "rmst", weights="ipw")["truth"].diff()[1]
    error, covered = fits["estimate"] - truth, (fits["lower"] <= truth) & (truth <= fits["upper"])
    expected = [error.mean(), error.sem(), error.std(), fits["se"].mean(), np.sqrt(np.mean(error**2)), covered.mean()]
    assert_allclose(table.loc[2, ["bias", "bias_mcse", "sd", "mean_se", "rmse", "coverage"]].astype(float), expected)


def test_failed_fits_are_counted():
    table = study(Cao(45), {"hazards": {}}, 30, times=1)
    assert (table["failed"] > 0).all() and (table["failed"] + table["replicates"] == 30).all()
    with pytest.raises(fp.FitError, match="Did you mean 'pseudo'"):
        study(Cao(50), {"typo": {"method": "psuedo"}}, 3, times=1)
    with pytest.raises(fp.InputError, match="needs times"):
        study(Cao(50), {"hazards": {}}, 3)
