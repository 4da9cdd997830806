"""Who benefits: modification, the values of rules, and pseudo-outcomes."""

import html
import pickle
import re
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
from matplotlib.figure import Figure
from scipy import special

import fastpseudo as fp
from bench.validation.benefit import ROBUST, ROLES, TIME, Varying
from fastpseudo.api.modification import modified_of
from fastpseudo.core.log import Log

DATA = Varying(900, competing=0.01).sample(0)
DATA = DATA.assign(stage=np.array(["I", "II", "III"])[DATA.index % 3], site=DATA.index // 4, w=1.0 + DATA.index % 5)
DATA["codes"] = [[f"c{row % 7}", f"d{row % 11}"][: row % 3] for row in DATA.index]
DATA["started"] = np.where(DATA["arm"] == 1, np.minimum(DATA["time"], 2) * (DATA.index % 10) / 10, np.nan)
FITS = {
    "default": {},
    "censoring": {"censoring": "z", "estimand": "rmst", "weights": "ipw"},
    "augmented": {"outcome": "x + z", "estimand": "cif", "cause": 1},
    "a link": {"outcome": fp.Outcome("z", link="logit"), "weights": "treated", "focal": 1},
    "calibrated": {"calibrate": "x + z", "outcome": "z"},
    "robust": ROBUST | {"estimand": "rmtl", "cause": 1},
    "three arms": ROBUST | {"treatment": "stage"},
    "grace": {"started": "started", "grace": 2},
    "clusters": {"cluster": "site", "sample_weight": "w", "strata": "flag"},
    "codes": {"codes": "codes"},
    "imputed": {"missing": fp.Imputation(3), "propensity": "x + gappy"},
    "learner": ROBUST | {"propensity": fp.Propensity("x + z", learner="boosting", folds=2), "outcome": "x + z"},
}


def fitted(name, data=DATA, **changes):
    return fp.estimate(data.assign(gappy=data["z"].mask(data.index % 9 == 0)), **ROLES | FITS[name] | changes)


def said(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call()
    return " ".join(str(warning.message) for warning in caught)


@pytest.mark.parametrize("name", [*FITS, "trial"])
def test_no_modifier_and_no_choice_give_the_fit_itself(name):
    roles = {role: ROLES[role] for role in ("time", "event", "treatment")}
    if name == "trial":
        fit = fp.estimate_trial(
            DATA, **roles, times=[6, TIME], covariates="x + z", learner="cox", estimator="doubly-robust"
        )
    else:
        fit = fitted(name, times=[6, TIME])
    arms, contrasts = (table.query(f"time == {TIME}") for table in (fit.arms(), fit.contrasts()))
    whole, columns = fit.modification("1"), ["estimate", "se"]
    np.testing.assert_allclose(whole.arms(DATA[:1])[columns], arms[columns], rtol=1e-5)
    np.testing.assert_allclose(whole.coefficients()[[*columns, "lower"]], contrasts[[*columns, "lower"]], rtol=1e-5)
    value = fit.value({"second": np.full(len(DATA), arms["arm"].iloc[1])})
    np.testing.assert_allclose(value[columns][:2], [contrasts[columns].iloc[0], [0, 0]], rtol=1e-5)
    assert value["share"][:2].round(9).tolist() == [1, 0] and value["p_value"][:2].isna().tolist() == [False, True]
    outcomes = fit.pseudo_outcomes()
    means = np.average(outcomes.iloc[:, :-1], axis=0, weights=outcomes["weight"])
    assert outcomes.index.equals(DATA.index) and (abs(means - arms["estimate"]) < 2 * arms["se"]).all()
    by = pickle.loads(pickle.dumps(fit.modification("cr(x, df=3) + flag", DATA)))
    assert np.isfinite(by.value()["se"]).all() and by.test()["df"].iloc[-1] == 3 * (len(arms) - 1) and "risk" in str(by)


@pytest.mark.parametrize("name", ["censoring", "augmented", "a link", "calibrated", "robust", "three arms"])
def test_the_errors_are_those_of_a_numerical_derivative(name):
    """With 6 clusters, the variance is the sum of 6 squared derivatives in their weights."""
    data = DATA[:300].assign(site=DATA.index[:300] % 6, w=1.0)
    rule = {
        "rule": data["stage"].sample(frac=1, random_state=0).to_numpy() if name == "three arms" else 1 * (data["x"] < 0)
    }

    def numbers(step):
        fit = fitted(name, data.assign(w=np.exp(step[data["site"]])), sample_weight="w", cluster="site", times=6)
        return pd.concat([fit.modification("x * flag").coefficients(), fit.value(rule)])

    slopes = [(numbers(step)["estimate"] - numbers(-step)["estimate"]) / 2e-4 for step in 1e-4 * np.eye(6)]
    np.testing.assert_allclose(numbers(np.zeros(6))["se"], np.linalg.norm(slopes, axis=0), rtol=2e-4)


def test_a_twin_by_least_squares():
    fit = fitted("default", outcome="z")
    by, arm, theta = (
        fit.modification("x + stage", DATA),
        DATA["arm"].to_numpy(),
        fp.pseudo(DATA["time"], DATA["event"], TIME)[:, 0],
    )
    e = fit.scores.to_numpy()
    tilt, z = e.prod(axis=1), np.column_stack([np.ones(900), DATA["z"]])
    weight, design = (
        tilt / e[range(900), arm],
        np.column_stack([z[:, 0], DATA["x"], DATA["stage"] == "II", DATA["stage"] == "III"]),
    )
    predicted = np.array([z @ np.linalg.lstsq(z[arm == j], theta[arm == j], rcond=None)[0] for j in (0, 1)])
    residual = theta - predicted[arm, range(900)]

    def squares(y, w):
        return np.linalg.lstsq(design * np.sqrt(w)[:, None], y * np.sqrt(w), rcond=None)[0]

    def coefficients(among):
        return np.array(
            [squares(predicted[j], tilt * among) + squares(residual, weight * among * (arm == j)) for j in (0, 1)]
        )

    def value(rule, among):
        return np.average(predicted[rule, range(900)], weights=tilt * among) + np.average(
            residual, weights=weight * among * (rule == arm)
        )

    assert by.coefficients()["term"].tolist() == ["Intercept", "x", "stage[T.II]", "stage[T.III]"]
    np.testing.assert_allclose(by.coefficients()["estimate"], np.diff(coefficients(1), axis=0)[0], rtol=1e-7)
    np.testing.assert_allclose(
        by.arms(pl.from_pandas(DATA))["estimate"], (design @ coefficients(1).T).ravel(), rtol=1e-7
    )
    assert (by.recommend(DATA) == (design @ coefficients(1).T).argmax(axis=1)).all()
    np.testing.assert_allclose(fit.value({"a": "flag"})["value"], value(DATA["flag"].to_numpy(), 1), rtol=1e-7)
    outcomes = np.column_stack([*(predicted[j] + (arm == j) * residual / e[:, j] for j in (0, 1)), tilt])
    np.testing.assert_allclose(fit.pseudo_outcomes(), outcomes, rtol=1e-6, atol=1e-9)
    fold, rule = np.empty(900, int), np.zeros(900, int)
    fold[modified_of(by).record.cohort.source] = modified_of(by).in_sequence(4, 1, Log())[0][0]
    for number in range(1, 4):
        rule[fold == number] = (design @ coefficients(fold < number).T).argmax(axis=1)[fold == number]
    gains = [value(rule, fold > 0) - value(np.full(900, j), fold > 0) for j in (0, 1)]
    np.testing.assert_allclose(by.value(4, 1)["estimate"], gains, rtol=1e-6)
    slope = by.coefficients().iloc[1]
    assert by.test().iloc[0].tolist() == [
        "x",
        pytest.approx((slope["estimate"] / slope["se"]) ** 2),
        1,
        pytest.approx(slope["p_value"]),
    ]


def test_predictions_keep_the_knots_and_the_levels_in_any_order():
    shuffled = DATA.sample(frac=1, random_state=0)
    by, other = (
        fitted("default", data).modification("cr(x, df=4) * stage + C(flag)", data) for data in (DATA, shuffled)
    )
    few = DATA.query("stage == 'III' and flag == 1")[:2]
    pd.testing.assert_frame_equal(
        other.predict(few), by.predict(DATA).set_index("row").loc[few.index].reset_index(names="row")
    )
    pd.testing.assert_frame_equal(other.value(), by.value())
    assert by.test()["df"].tolist() == [9, 8, 1, 12]
    assert "outside the patients' range" in said(lambda: by.predict(few.assign(x=9.0)))


def test_the_least_incidence_is_recommended_with_a_warning():
    by = fitted("augmented").modification("x")
    assert "lower it by raising" in said(lambda: by.recommend(DATA))
    assert (by.recommend(DATA) == (by.predict(DATA)["estimate"] < 0)).all()


def test_a_plot_averages_over_the_others_and_its_band_is_wider():
    fit = fitted("default")
    by = fit.modification("x * flag + stage", DATA)
    ax, weight = by.plot("x", Figure().subplots(), risk=True), fit.pseudo_outcomes()["weight"]
    (x, drawn), corners = ax.lines[0].get_data(), ax.collections[0].get_paths()[0].vertices
    assert -drawn[-1] == pytest.approx(
        np.average(by.predict(DATA.assign(x=x[-1]))["estimate"], weights=weight), abs=1e-3
    )
    assert "Difference in risk" in ax.get_ylabel() and corners[:, 1].max() > drawn.max()
    alone = fit.modification("x")
    corners = alone.plot("x", Figure().subplots()).collections[0].get_paths()[0].vertices
    ratio = np.ptp(corners[corners[:, 0] == x[0], 1]) / 2 / alone.predict({"x": x[:1]})["se"][0]
    assert 2.3 < ratio <= np.sqrt(special.chdtri(2, 0.05)) + 0.02  # Scheffe's bound for a line.
    forest = by.plot("stage", Figure().subplots())
    assert [label.get_text() for label in forest.get_yticklabels()] == ["I", "II", "III"]
    assert forest.lines[0].get_xdata()[1] == pytest.approx(
        np.average(by.predict(DATA.assign(stage="II"))["estimate"], weights=weight)
    )


@pytest.mark.parametrize(
    ("design", "options", "check", "remedy"),
    [
        (Varying(3000, crossed=0.5), {}, "balance", {"propensity": "x + z + flag + flag:z"}),
        (Varying(8000, leaving=1.5), {}, "dependent-censoring", {"strata": "flag"}),
        (Varying(80), {}, "few-events", None),
        (
            Varying(600, crossed=2.0),
            {"propensity": "x + z * flag", "weights": "ipw"},
            "overlap",
            {"weights": "overlap"},
        ),
    ],
)
def test_the_checks_of_parts_and_their_remedies(design, options, check, remedy):
    def finding(**changes):
        found = fp.estimate(design.sample(0), **ROLES | options | changes).modification("flag").diagnostics()
        return found[found["within_parts"] & (found["check"] == check)].iloc[0]

    assert not finding()["passed"] and "Among those with 'flag' of" in finding()["message"]
    assert check != "balance" or "flag:z" in finding()["message"]
    assert remedy is None or finding(**remedy)["passed"]


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (
            lambda _: fitted("default", method="kaplan-meier").modification("x"),
            "modification needs a value for each patient",
        ),
        (lambda _: fitted("default", method="weighted-cox").pseudo_outcomes(), "'weighted-cox' does not have"),
        (lambda fit: fit.modification("stage"), "pass the table as data="),
        (lambda fit: fit.modification("time", DATA), "which is the follow-up time"),
        (lambda fit: fit.modification("started", DATA), "'started' is missing for"),
        (lambda _: fitted("imputed", missing="indicator").modification("gappy"), "'gappy' is missing for 100"),
        (
            lambda fit: fit.modification("g", DATA.assign(g=DATA["stage"].where(DATA["arm"] == 1, "I"))),
            "arm 0 has no patient with 'g' of 'II'",
        ),
        (lambda fit: fit.modification("C(site)", DATA), "more than 200 columns"),
        (lambda fit: fit.modification("stage", DATA).predict({"stage": ["IV"]}), "Nothing can be predicted"),
        (lambda fit: fit.modification("x").predict({"x": [np.nan]}), "missing"),
        (lambda fit: fit.modification("x").plot("z"), "no column 'z'"),
        (lambda fit: fit.value({"a": "stage"}, DATA), "but the arms are"),
        (lambda fit: fit.value({"a": "arm"}, DATA), "known beforehand"),
        (lambda fit: fit.value({"a": 1 - DATA["arm"]}), "cannot be estimated"),
        (lambda fit: fit.value({"a": [0, 1]}), "900 rows"),
        (lambda _: fp.pseudo([1, 2], [1, 0], 1, covariates="x"), "a table or an array"),
    ],
)
def test_refusals(call, words):
    with pytest.raises(fp.InputError, match=words):
        call(fitted("default"))


def test_values_with_covariates_are_those_of_the_doubly_robust_method():
    options, columns = {"estimand": "cif", "cause": 2}, DATA[["x", "stage"]]
    values = fp.pseudo(DATA["time"], DATA["event"], [TIME, 3], covariates=columns[::-1], strata=DATA["arm"], **options)
    fit = fp.estimate(
        DATA, **ROLES | ROBUST | options | {"propensity": None}, outcome="x + stage", censoring="x + stage"
    )
    for arm in (0, 1):
        alone = DATA[DATA["arm"] == arm]
        same = fp.pseudo(alone["time"], alone["event"], 3, covariates=alone[["x", "stage"]], **options)
        np.testing.assert_allclose(values[alone.index, 1], same[:, 0], atol=1e-6)
    within = fp.estimate(
        DATA,
        **ROLES | ROBUST | options | {"propensity": None, "weights": "treated", "focal": 1},
        outcome="x + stage",
        censoring="x + stage",
    )
    assert (
        values[DATA["arm"] == 1, 0].mean()
        == pytest.approx(within.arms()["estimate"][1], rel=1e-6)
        != fit.arms()["estimate"][1]
    )


def test_a_learner_recovers_the_truth_only_from_values_that_allow_for_censoring():
    from sklearn.ensemble import HistGradientBoostingRegressor

    rng = np.random.default_rng(0)
    x = rng.uniform(-1.5, 1.5, (30_000, 1))
    failure, leaving = rng.exponential(np.exp(-0.8 * x[:, 0])), rng.exponential(1.5 * np.exp(-0.8 * x[:, 0]))
    grid, errors = np.linspace(-1.4, 1.4, 50)[:, None], []
    for covariates in (x, None):
        values = fp.pseudo(np.minimum(failure, leaving), failure <= leaving, 1, covariates=covariates)[:, 0]
        predicted = (
            HistGradientBoostingRegressor(max_depth=2, min_samples_leaf=500, random_state=0)
            .fit(x, values)
            .predict(grid)
        )
        errors.append(np.sqrt(np.mean((predicted - np.exp(-np.exp(0.8 * grid[:, 0]))) ** 2)))
    assert errors[0] < 0.02 < 0.04 < errors[1], errors


def test_the_report(tmp_path):
    fit = fitted("default")
    by = fit.modification("x + stage", DATA)

    def text(**options):
        path = fp.report(fit, tmp_path / "a.html", modification=by, labels={"stage": "Tumour stage"}, **options)
        return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", path.read_text(encoding="utf-8"))).split())

    plain, gain = text(), by.value().iloc[0]
    assert f"{-100 * gain['estimate']:.1f} ({-100 * gain['upper']:.1f} to {-100 * gain['lower']:.1f})" in plain
    assert all(words in plain for words in ("average over all patients", "validated in sequence", "by Tumour stage"))
    assert "The figure for Tumour stage is left out" in text(min_count=100)
