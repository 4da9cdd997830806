"""Every estimate against its plain twin, and every variance against the twin's numerical derivative."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fastpseudo as fp
from fastpseudo.api.effects import record_of
from fastpseudo.models.censoring import CensoringFit, CoxCensoringFit
from fastpseudo_kernels.survival.pseudo import ProductLimit
from tests.plain import curves, estimators, models
from tests.support import ROLES, cohort

X = ["x1", "x2"]
ESTIMANDS = [("survival", None), ("rmst", None), ("cif", 1), ("rmtl", 2)]
TIMES = [5.0, 2.5]


def keywords(options):
    """From the twin's flat options to the library's."""
    options = dict(options)
    if "propensity_link" in options:
        options["propensity"] = fp.Propensity(options["propensity"], options.pop("propensity_link"))
    if "by_arm" in options:
        options["censoring"] = fp.Censoring(options["censoring"], options.pop("by_arm"))
    if "link" in options:
        options["outcome"] = fp.Outcome(options["outcome"], options.pop("link"))
    if options.pop("limits", None) is not None:
        options["trim"] = ("truncate", 0.15)
    return options | ({"focal": 1} if options.get("weights") == "treated" else {})


def assert_derivative(influence, twin, weight):
    """Along three random directions in the log weights, which an error in any row would show in."""
    for direction in np.random.default_rng(0).normal(size=(3, len(weight))):
        nudge = np.exp(1e-5 * direction)
        assert_allclose(
            direction @ influence, (twin(weight * nudge) - twin(weight / nudge)) / 2e-5, rtol=1e-6, atol=1e-8
        )


def check(data, **options):
    options = {"propensity": X} | options
    for column, weight in ((None, np.ones(len(data))), ("c", data["c"].to_numpy())):
        if "limits" in options:
            options["limits"] = np.quantile(estimators.scores(data, weight, X)[:, 1], [0.15, 0.85])
        fit = fp.estimate(
            data,
            **ROLES,
            times=TIMES,
            sample_weight=column,
            entry="entry" if "entry" in data else None,
            **keywords(options),
        )
        expected = [estimators.estimate(data, weight, t, exact=column is None, **options) for t in TIMES]
        assert_allclose(fit.arms()["estimate"], np.concatenate(expected), rtol=1e-8)
        assert_derivative(fit.influence(TIMES[0]), lambda c: estimators.estimate(data, c, TIMES[0], **options), weight)
        errors = [np.linalg.norm(fit.influence(t), axis=0) for t in TIMES]
        assert_allclose(fit.arms()["se"], np.concatenate(errors), rtol=1e-10)


def own_tilt(scores):
    return scores.prod(axis=1) ** 0.7


@pytest.mark.parametrize(("estimand", "cause"), ESTIMANDS)
@pytest.mark.parametrize("weights", [*estimators.TILTS, own_tilt])
def test_weighted_pseudo_observations(estimand, cause, weights):
    check(cohort(60, 3, 2), estimand=estimand, cause=cause, weights=weights)


def test_each_row_on_its_own():
    data = cohort(40, 3, 2, tied=False)
    numerical = curves.by_log_weight(lambda c: estimators.estimate(data, c, 5, "rmst", propensity=X), np.ones(40))
    assert_allclose(
        fp.estimate(data, **ROLES, times=5, estimand="rmst", propensity=X).influence(5), numerical, atol=1e-8
    )


@pytest.mark.parametrize("method", ["pseudo", "nelson-aalen", "weighted-cox"])
@pytest.mark.parametrize(
    "options",
    [
        {"propensity": None},
        {"propensity": np.column_stack([np.linspace(0.2, 0.7, 60), np.linspace(0.8, 0.3, 60)])},
        {"propensity_link": "probit"},
        {"propensity_link": "probit", "weights": own_tilt},
        {"limits": True, "weights": "ipw"},
        {"limits": True},
    ],
)
def test_propensity_models(method, options):
    check(cohort(60), method=method, estimand="rmst", **options)


@pytest.mark.parametrize("strata", ["arm", "x2"])
@pytest.mark.parametrize("outcome", [None, X])
def test_strata(strata, outcome):
    check(cohort(60, 2, 2), estimand="rmtl", cause=1, strata=strata, outcome=outcome)


@pytest.mark.parametrize("method", ["pseudo", "nelson-aalen", "kaplan-meier"])
@pytest.mark.parametrize(("estimand", "cause"), ESTIMANDS)
@pytest.mark.parametrize(
    ("tied", "options"),
    [(True, {"censoring": X}), (False, {"censoring": ["x1"], "by_arm": False}), (True, {"censoring": []})],
)
def test_censoring_models(method, estimand, cause, tied, options):
    check(cohort(90, 2, 2, tied=tied), method=method, estimand=estimand, cause=cause, **options)


@pytest.mark.parametrize("method", ["nelson-aalen", "kaplan-meier"])
@pytest.mark.parametrize(("estimand", "cause"), [*ESTIMANDS, ("cumhaz", 2)])
@pytest.mark.parametrize(("weights", "censoring"), [("entropy", None), ("ipw", ["x1"])])
def test_weighted_hazards(method, estimand, cause, weights, censoring):
    check(cohort(90, 3, 2), method=method, estimand=estimand, cause=cause, weights=weights, censoring=censoring)


@pytest.mark.parametrize("method", ["pseudo", "pseudo-standardized"])
@pytest.mark.parametrize("censoring", [None, ["x1"]])
@pytest.mark.parametrize(
    ("estimand", "link", "weights"),
    [
        ("rmst", "identity", "overlap"),
        ("rmst", "log", "ipw"),
        ("survival", "logit", "overlap"),
        ("survival", "cloglog", "ipw"),
        ("cif", "cloglog", "treated"),
    ],
)
def test_outcome_models(method, censoring, estimand, link, weights):
    check(
        cohort(120), method=method, estimand=estimand, weights=weights, outcome=["x1"], link=link, censoring=censoring
    )


@pytest.mark.parametrize("options", [{"method": "cox-standardized", "outcome": X}, {"method": "weighted-cox"}])
@pytest.mark.parametrize("estimand", ["survival", "rmst", "cif", "rmtl"])
@pytest.mark.parametrize(("tied", "weights"), [(True, "overlap"), (False, "ipw")])
def test_cox_methods(options, estimand, tied, weights):
    check(cohort(70, 3, tied=tied), estimand=estimand, weights=weights, **options)


@pytest.mark.parametrize(("estimand", "cause"), ESTIMANDS)
@pytest.mark.parametrize(
    ("tied", "options"),
    [
        *((True, {"weights": weights}) for weights in estimators.TILTS),
        (False, {"outcome": ["x1"], "censoring": ["x2"], "by_arm": False}),
        (False, {"weights": "ipw", "censoring": [], "calibrate": ["x1"]}),
    ],
)
def test_doubly_robust(estimand, cause, tied, options):
    check(
        cohort(150, 3 if tied else 2, 2, tied=tied), method="doubly-robust", estimand=estimand, cause=cause, **options
    )


@pytest.mark.parametrize(("estimand", "cause"), [("rmst", None), ("cif", 1)])
def test_merged_steps_stay_near_the_definition(estimand, cause):
    data, options = cohort(1500, 2, 2, tied=False), {"method": "doubly-robust", "estimand": estimand, "cause": cause}
    arms = fp.estimate(data, **ROLES, times=7, propensity=X, **options).arms()
    exact = estimators.estimate(data, np.ones(1500), 7, propensity=X, **options)
    assert (np.abs(arms["estimate"] - exact) < 0.03 * arms["se"]).all() and (arms["estimate"] != exact).all()


@pytest.mark.parametrize("options", [{}, {"method": "kaplan-meier"}, {"outcome": ["x1"]}, {"method": "weighted-cox"}])
@pytest.mark.parametrize(("propensity", "weights"), [(X, "overlap"), (["x2"], "ipw"), (None, "ipw"), (None, "treated")])
def test_calibrated_weights(options, propensity, weights):
    check(cohort(90, 3), estimand="rmst", propensity=propensity, weights=weights, calibrate=X, **options)


@pytest.mark.parametrize("tied", [True, False])
@pytest.mark.parametrize("method", ["kaplan-meier", "nelson-aalen", "weighted-cox", "cox-standardized"])
def test_delayed_entry(method, tied):
    data = cohort(120, 3, tied=tied).assign(entry=lambda d: np.floor(d["time"] * (d["site"] % 3) / 3))
    check(data, method=method, estimand="rmst", **({"outcome": X} if method == "cox-standardized" else {}))


@pytest.mark.parametrize("kind", ["symmetric", "asymmetric"])
@pytest.mark.parametrize("options", [{}, {"method": "nelson-aalen", "censoring": "x1"}])
def test_trimming_is_the_analysis_of_the_kept_rows(kind, options):
    data = cohort(300)
    e = estimators.scores(data, np.ones(300), X)[:, 1]
    earlier, later = e[data["arm"] == 0], e[data["arm"] == 1]
    low, high = (0.3, 0.7) if kind == "symmetric" else (np.quantile(later, 0.05), np.quantile(earlier, 0.95))
    kept = data[(low <= e) & (e <= high)]
    call = {**ROLES, "times": 5, "propensity": X, **options}
    fit = fp.estimate(data, trim=[kind, 0.3 if kind == "symmetric" else 0.05], **call)
    assert 100 < len(kept) < 290
    assert fit.weights.index.equals(kept.index)
    assert_allclose(fit.influence(5), fp.estimate(kept, **call).influence(5), atol=1e-12)


@pytest.mark.parametrize(
    "options",
    [
        {"estimand": "rmst"},
        {"estimand": "rmst", "link": "log", "strata": "x2"},
        {"estimand": "survival", "link": "cloglog"},
        {"estimand": "cif", "cause": 1, "link": "logit"},
        {"estimand": "survival", "link": "logit", "censoring": ["x1"]},
    ],
)
@pytest.mark.parametrize("times", [[4.0], [2.0, 4.0, 6.0]])
def test_regression(options, times):
    data = cohort(100, causes=2).assign(x1=lambda d: d["x1"] + 20)
    twin = options | {"by_arm": False}
    for column, weight in ((None, np.ones(100)), ("c", data["c"].to_numpy())):
        fit = fp.regress(data, time="time", event="event", covariates=X, times=times, sample_weight=column, **options)
        expected = estimators.regress(data, weight, times, X, exact=column is None, **twin)
        assert_allclose(fit.coefficients()["estimate"], expected, rtol=1e-7)
        assert_derivative(fit.influence(), lambda c: estimators.regress(data, c, times, X, **twin), weight)
        assert_allclose(fit.covariance(), fit.influence().T @ fit.influence(), rtol=1e-9)


@pytest.mark.parametrize("estimator", ["crude", "augmented", "residual"])
@pytest.mark.parametrize(("estimand", "censoring"), [("survival", None), ("rmst", None), ("rmst", ["x1"])])
def test_trial_estimators(estimator, estimand, censoring):
    data = cohort(90, 3)
    predictions, weight = np.random.default_rng(0).random((90, 3, 2)), data["c"].to_numpy()
    options = {"estimator": estimator, "estimand": estimand, "censoring": censoring}
    fit = fp.estimate_trial(data, **ROLES, times=TIMES, predictions=predictions, sample_weight="c", **options)
    expected = [estimators.trial(data, weight, t, predictions[:, :, b], **options) for b, t in enumerate(TIMES)]
    assert_allclose(fit.arms()["estimate"], np.concatenate(expected), rtol=1e-9)
    assert_derivative(fit.influence(5), lambda c: estimators.trial(data, c, 5, predictions[:, :, 0], **options), weight)


@pytest.mark.parametrize("estimand", ["survival", "rmst", "cif", "rmtl"])
@pytest.mark.parametrize("tied", [True, False])
def test_spline_hazard(estimand, tied):
    """The penalty comes from a grid, so a small change of the weights leaves it fixed."""
    check(cohort(150, tied=tied), method="spline-hazard", estimand=estimand)


def test_coefficients_and_hazard_ratios():
    data = cohort(70, 3)
    time, status, arm = (data[name].to_numpy() for name in ("time", "event", "arm"))
    x, codes = estimators.design(data, X), np.eye(3)[arm, 1:]

    def censoring(c):
        counted, groups = (status == 0) & (time < 8), [arm == j for j in range(3)]
        return np.concatenate([models.cox(time[g], counted[g], x[g, 1:2], c[g], status[g] > 0)[0] for g in groups])

    def marginal(c):
        weight = c / estimators.scores(data, c, X)[np.arange(70), arm] * np.bincount(arm, c)[arm]
        return models.cox(time, status > 0, codes, weight)[0]

    def fit(**options):
        return fp.estimate(data, **ROLES, times=5, propensity=X, weights="ipw", **options)

    standardized = fit(method="cox-standardized", outcome=X).coefficients("outcome")
    for table, twin in (
        (fit().coefficients(), lambda c: models.logit(x, arm, c)[1].ravel()),
        (fit(censoring="x1").coefficients("censoring"), censoring),
        (standardized, lambda c: models.cox(time, status > 0, np.column_stack([codes, x[:, 1:]]), c)[0]),
        (fit(method="weighted-cox").coefficients("outcome"), marginal),
    ):
        assert_allclose(table["estimate"], twin(np.ones(70)), rtol=1e-8)
        assert_allclose(table["se"], np.linalg.norm(curves.by_log_weight(twin, np.ones(70)), axis=0), rtol=1e-6)
    logs = marginal(np.ones(70))
    assert_allclose(
        fit(method="weighted-cox").hazard_ratios()["estimate"], np.exp([*logs, logs[1] - logs[0]]), rtol=1e-8
    )


def test_a_model_without_coefficients_has_an_empty_table_with_clusters_too():
    data = cohort(400).assign(site=np.arange(400) % 80)
    fit = fp.estimate(data, **ROLES, times=3, propensity=X, censoring="1", cluster="site")
    assert fit.coefficients("censoring").empty


def test_the_checks_fail_without_the_second_order_term(monkeypatch):
    def first_order_only(self, payoff, direction):
        return self._second(payoff, direction, np.array([np.ones_like(self.size), direction.total, 0 * self.size]))

    monkeypatch.setattr(ProductLimit, "pull_back", first_order_only)
    with pytest.raises(AssertionError):
        test_each_row_on_its_own()
    with pytest.raises(AssertionError):
        test_regression({"estimand": "rmst"}, [4.0])


@pytest.mark.parametrize("method", ["pseudo", "nelson-aalen"])
def test_the_checks_fail_without_the_censoring_term(monkeypatch, method):
    for model in (CensoringFit, CoxCensoringFit):
        monkeypatch.setattr(model, "pull_back", lambda *arguments: None)
    with pytest.raises(AssertionError):
        test_censoring_models(method, "rmst", None, True, {"censoring": X})
    with pytest.raises(AssertionError):
        test_trial_estimators("residual", "rmst", None)


@pytest.mark.parametrize("method", ["kaplan-meier", "nelson-aalen"])
@pytest.mark.parametrize(("tied", "options"), [(True, {"estimand": "cif", "cause": 1}), (False, {"by_arm": False})])
def test_delayed_entry_with_a_censoring_model(method, tied, options):
    data = cohort(120, 2, 2, tied=tied)
    check(data.assign(entry=np.floor(data["time"] * (data["site"] % 3) / 3)), method=method, censoring=X, **options)


@pytest.mark.parametrize(("estimand", "cause"), [("survival", None), ("rmtl", 1)])
def test_one_sweep_gives_each_time_what_it_has_alone(estimand, cause):
    """The early times are reached through every event, and the later ones through merged steps."""
    data, times = cohort(1500, 2, 2, tied=False), [0, 0.01, 0.3, 1, 1 + 1e-9, 3, 5, 7]
    call = ROLES | {"propensity": X, "method": "doubly-robust", "estimand": estimand, "cause": cause}
    whole = fp.estimate(data, **call, times=times).arms()
    alone = pd.concat([fp.estimate(data, **call, times=time).arms() for time in times])
    whole, alone = (own.sort_values(["time", "arm"])[["estimate", "se"]] for own in (whole, alone))
    assert_allclose(whole, alone, rtol=1e-9, atol=1e-13)


def test_the_derivative_through_merged_steps_at_several_times():
    data = cohort(1500, 2, 2, tied=False)
    call = ROLES | {"propensity": X, "method": "doubly-robust", "estimand": "rmtl", "cause": 1, "times": [0.5, 4, 7]}
    direction = np.random.default_rng(0).normal(size=len(data))
    up, down = (
        fp.estimate(data.assign(w=np.exp(step * direction)), **call, sample_weight="w").arms()["estimate"]
        for step in (1e-5, -1e-5)
    )
    record = record_of(fp.estimate(data, **call))
    by_row = record.inference.derivatives.at(slice(0, 3))[1]
    # An event's weight depends on the censoring hazard at its own time. The derivative takes that of its step's middle.
    assert_allclose((by_row @ direction[record.cohort.source]).T.ravel(), (up - down) / 2e-5, rtol=1e-3)
