"""Other times, quantiles, hazard ratios and their tests, numbers needed to treat, and E-values."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import fastpseudo as fp
from fastpseudo.models import propensity
from tests.plain import curves, estimators, models
from tests.support import ROLES, analyse, assert_same, cohort, every_comparison, every_method

DATA, X = cohort(400, 3, tied=False), ["x1", "x2"]
SMALL = cohort(60, 3, 2, tied=False).assign(time=lambda d: d["time"] + 1e-3 * d["c"])


@every_comparison
def test_at_is_a_fit_of_its_own(entry, monkeypatch):
    fit, fresh = analyse(entry, DATA), analyse(entry, DATA, estimand="survival", times=[5, 1])
    monkeypatch.setattr(propensity, "fit_logit", None)
    assert_same(fit.at([5, 1], estimand="survival"), fresh)
    assert_same(fit.at(), fit)


def test_at_another_cause_after_a_bootstrap():
    data = cohort(300, causes=2)
    first, second = (analyse("doubly-robust", data, estimand="cif", cause=cause).bootstrap(5, 1) for cause in (1, 2))
    assert_same(first.at(cause=2), second)
    with pytest.raises(fp.InputError, match="needs cause="):
        analyse("pseudo", data).at(estimand="cif")


@every_method
def test_a_quantile_and_its_limits_are_where_the_curve_crosses(method):
    data = cohort(250, tied=False)
    times = np.unique(data["time"][(data["event"] > 0) & (data["time"] < data.groupby("arm")["time"].max().min())])
    whole = analyse(method, data, estimand="survival", times=times).arms(0.8)
    found = analyse(method, data).quantiles(0.3, level=0.8)
    for arm, curve in whole.groupby("arm"):
        expected = [times[(1 - curve[side].to_numpy() >= 0.3).argmax()] for side in ("estimate", "lower", "upper")]
        assert_allclose(found.loc[arm, ["estimate", "lower", "upper"]].to_numpy(float), expected)


@pytest.mark.parametrize("scale", ["difference", "ratio"])
def test_contrasts_of_quantiles_recover_the_variances(scale):
    fit = analyse("kaplan-meier", cohort(400, tied=False), estimand="survival")
    base, arm = fit.quantiles(0.3)[["estimate", "lower", "upper"]].to_numpy()
    d0, d1 = (fit.at(own[0]).influence(own[0])[:, j] for j, own in enumerate((base, arm)))
    r = d0 @ d1 / np.sqrt((d0 @ d0) * (d1 @ d1))
    (m0, l0, u0), (m1, l1, u1) = np.log([base, arm]) if scale == "ratio" else (base, arm)
    margins = [np.sqrt(a * a + b * b - 2 * r * a * b) for a, b in ((m1 - l1, u0 - m0), (u1 - m1, m0 - l0))]
    expected = m1 - m0 + np.array([0, -margins[0], margins[1]])
    found = fit.quantile_contrasts(0.3, scale).loc[0, ["estimate", "lower", "upper"]].to_numpy(float)
    assert_allclose(found, np.exp(expected) if scale == "ratio" else expected)


def test_a_quantile_that_is_not_reached():
    fit = analyse("kaplan-meier", DATA)
    assert np.isinf(fit.quantiles(0.95)["estimate"]).all()
    with pytest.warns(fp.DiagnosticWarning, match="not reached"):
        assert fit.quantile_contrasts([0.2, 0.95])["q"].tolist() == [0.2] * 3


def errors(function):
    derivatives = curves.by_log_weight(function, np.ones(len(SMALL)))
    return derivatives.T @ derivatives


@pytest.mark.parametrize(
    ("twin", "own"),
    [
        ({}, {}),
        ({"until": 4}, {}),
        ({}, {"entry": "entry"}),
        ({"cause": 1}, {"estimand": "cif", "cause": 1}),
        ({"cause": 1, "subdistribution": True}, {"estimand": "cif", "cause": 1}),
    ],
)
def test_hazard_ratios_and_their_errors_through_the_weights(twin, own):
    data = SMALL.assign(entry=SMALL["time"] * (SMALL["site"] % 3) / 4) if "entry" in own else SMALL

    def logs(c):
        return models.solve(lambda b: estimators.marginal_score(data, c, b, **twin), start)

    start = np.zeros(2)
    start = logs(np.ones(60))
    found = analyse("kaplan-meier", data, **own).hazard_ratios(0, **{k: v for k, v in twin.items() if k != "cause"})
    assert_allclose(found["estimate"], np.exp(start), rtol=1e-8)
    influence = -curves.by_log_weight(lambda c: estimators.marginal_score(data, c, start, **twin), np.ones(60))
    slope = [estimators.marginal_score(data, np.ones(60), start + 1e-30j * e, **twin).imag / 1e-30 for e in np.eye(2)]
    assert_allclose(
        found["se"] / found["estimate"], np.linalg.norm(influence @ np.linalg.inv(slope), axis=0), rtol=1e-6
    )


def test_the_two_score_tests():
    fit, one = analyse("pseudo", SMALL), np.ones(60)
    score = estimators.marginal_score(SMALL, one, np.zeros(2))
    statistic = score @ np.linalg.solve(errors(lambda c: estimators.marginal_score(SMALL, c, np.zeros(2))), score)
    assert_allclose(fit.logrank().iloc[0], [statistic, 2, stats.chi2.sf(statistic, 2)], rtol=1e-6)
    time, status, arm = (SMALL[name].to_numpy() for name in ("time", "event", "arm"))
    w = fit.weights.to_numpy() * np.bincount(arm)[arm]
    trend = [1 - curves.functional(time, status, w, t - 1e-9, "survival") for t in time]
    start = np.log(fit.hazard_ratios(0)["estimate"].to_numpy())

    def tilted(c):
        logs = start + estimators.marginal_score(SMALL, c, start) @ inverse
        return estimators.marginal_score(SMALL, c, logs, trend)

    inverse = -np.linalg.inv(
        [estimators.marginal_score(SMALL, one, start + 1e-30j * e).imag / 1e-30 for e in np.eye(2)]
    )
    statistic = tilted(one) @ np.linalg.solve(errors(tilted), tilted(one))
    assert_allclose(fit.proportional_hazards()["statistic"], statistic, rtol=1e-5)


def test_pooled_hazard_ratios_follow_rubins_rules():
    fits = [analyse("pseudo", DATA.assign(x1=DATA["x1"] + np.random.default_rng(k).normal(size=400))) for k in range(3)]
    each = [fit.hazard_ratios() for fit in fits]
    logs, within = (
        np.log([t["estimate"] for t in each]),
        np.mean([(t["se"] / t["estimate"]) ** 2 for t in each], axis=0),
    )
    pooled = fp.pool(fits).hazard_ratios()
    assert_allclose(np.log(pooled["estimate"]), logs.mean(axis=0))
    assert_allclose(pooled["se"] / pooled["estimate"], np.sqrt(within + 4 / 3 * logs.var(axis=0, ddof=1)))


def test_ratios_say_when_they_are_not_adjusted():
    fit = fp.estimate(DATA, **ROLES, method="cox-standardized", outcome=X, times=3)
    with pytest.warns(fp.DiagnosticWarning, match="not adjusted"):
        fit.hazard_ratios()


@pytest.mark.parametrize("estimand", ["survival", "cif"])
def test_numbers_needed_to_treat_and_e_values(estimand):
    data = cohort(3000).assign(time=lambda d: d["time"] * (1 + 0.3 * (d["arm"] == 1) * (d["time"] > 2)))
    fit, risks = (
        analyse("kaplan-meier", data, estimand=estimand, times=[1, 6]),
        analyse("kaplan-meier", data, estimand="cif", times=[1, 6]),
    )
    harm, found = risks.contrasts(), fit.nnt()
    assert_allclose(found[["estimate", "lower", "upper"]], -1 / harm[["estimate", "lower", "upper"]])
    assert found["through_infinity"].tolist() == ((harm["lower"] < 0) & (harm["upper"] > 0)).tolist() == [True, False]
    ratio, found = risks.contrasts("ratio"), fit.e_values()
    r, limit = 1 / ratio["estimate"][1], 1 / ratio["upper"][1]
    assert_allclose(found["risk_ratio"], ratio["estimate"])
    assert_allclose(found.loc[1, ["estimate", "limit"]].to_numpy(float), [v + np.sqrt(v * (v - 1)) for v in (r, limit)])
    assert found["limit"][0] == 1
    with pytest.raises(fp.InputError, match="needs risks"):
        analyse("pseudo", data).nnt()


def test_follow_up_and_flow():
    data = DATA.assign(x1=DATA["x1"].mask(DATA.index < 7))
    fit = analyse("kaplan-meier", data, missing="drop", landmark=1, trim=("symmetric", 0.2))
    used, late = data.loc[fit.weights.index], data.dropna().query("time > 1")
    assert fit.flow()["rows"].tolist() == [400, (data["time"] > 1).sum(), len(late), len(used)] and fit.flow()[
        "excluded"
    ].sum() == 400 - len(used)
    by_arm = used.assign(time=used["time"] - 1).groupby("arm")
    expected = pd.concat([by_arm.size(), by_arm["event"].sum(), by_arm["time"].sum()], axis=1)
    assert_allclose(fit.follow_up()[["rows", "events", "person_time"]], expected)
    assert_allclose(fit.follow_up()["rate"], expected["event"] / expected["time"])


def test_the_quartiles_of_follow_up():
    data = DATA.assign(time=1.0 + DATA.groupby("arm").cumcount(), event=0)
    expected = data.groupby("arm")["time"].quantile([0.5, 0.25, 0.75]).unstack(sort=False)[[0.5, 0.25, 0.75]]
    assert_allclose(
        analyse("pseudo", data).follow_up()[["median", "lower_quartile", "upper_quartile"]], expected, atol=0.5
    )


def test_with_age_as_the_clock_follow_up_is_time_under_observation():
    data = DATA.assign(age=50 + 10 * DATA["c"], exit=50 + 10 * DATA["c"] + DATA["time"])
    aged = fp.estimate(data, **ROLES | {"time": "exit"}, entry="age", landmark=40, times=65, method="kaplan-meier")
    columns = ["events", "person_time", "median", "lower_quartile"]
    assert_allclose(aged.follow_up()[columns], analyse("pseudo", data).follow_up()[columns], atol=0.5)
