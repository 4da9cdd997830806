"""Thousands of codes in the propensity model, against a dense twin."""

import pickle
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import fastpseudo as fp
from bench.validation.codes import with_codes
from fastpseudo.cli.commands import main
from fastpseudo.estimators.registry import methods
from fastpseudo_kernels.regression.code_lists import CodeLists

ROLES = {"time": "time", "event": "event", "treatment": "arm", "times": 1.5, "propensity": "age", "codes": "codes"}
DATA = with_codes(600, 40, 0.5, 0, each=4)[0]


def said(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call()
    return " ".join(str(warning.message) for warning in caught)


def dense_scores(free, indicators, arm, weight):
    """Newton's method on every column at once."""
    x, arms = np.column_stack([np.ones(len(arm)), free, indicators.sum(axis=1), indicators]), arm.max() + 1
    is_code = np.arange(x.shape[1]) >= x.shape[1] - indicators.shape[1]
    centring = (np.eye(arms) - 1 / arms)[:, 1:]  # From the later arms' coefficients to all, less their mean.
    ridge, b = 0.5 * np.kron(centring.T @ centring, np.diag(1.0 * is_code)), np.zeros((arms - 1) * x.shape[1])
    for _ in range(12):
        odds = np.exp(np.column_stack([np.zeros(len(x)), x @ b.reshape(arms - 1, -1).T]))
        e = odds / odds.sum(axis=1, keepdims=True)
        gradient = np.concatenate([x.T @ (weight * ((arm == j) - e[:, j])) for j in range(1, arms)]) - ridge @ b
        blocks = [[x.T * (weight * e[:, j] * ((j == k) - e[:, k])) @ x for k in range(1, arms)] for j in range(1, arms)]
        b += np.linalg.solve(np.block(blocks) + ridge, gradient)
    return e, b.reshape(arms - 1, -1)


def dense_leverage(e, indicators, weight):
    v = weight * (1 - (e**2).sum(axis=1)) / 2
    return np.minimum(0.9, v * (indicators @ (1 / (0.25 + v @ indicators))))


@pytest.mark.parametrize(("arms", "weights"), [(2, "overlap"), (3, "ipw")])
def test_a_dense_twin_and_its_numerical_derivative(arms, weights):
    rng = np.random.default_rng(arms)
    indicators, arm, sampled = 1.0 * (rng.random((90, 13)) < 0.2), rng.integers(0, arms, 90), rng.uniform(1, 5, 90)
    data = pd.DataFrame(
        {"age": rng.normal(size=90), "arm": arm, "time": rng.exponential(2, 90), "event": 1, "w": sampled}
    )
    data["codes"] = [[f"k{code:02}" for code in np.flatnonzero(row)] for row in indicators]
    fit = fp.estimate(
        data, **ROLES | {"times": [0.5, 1, 1.5, 2, 2.5]}, method="kaplan-meier", weights=weights, sample_weight="w"
    )

    def twin(weight):
        e = dense_scores(data["age"], indicators, arm, weight)[0]
        w = weight / e[np.arange(90), arm] / ((1 / e).sum(axis=1) if weights == "overlap" else 1)
        return np.array([np.average(data["time"] > 1.5, weights=w * (arm == j)) for j in range(arms)])

    weight = sampled / sampled.mean()
    e, b = dense_scores(data["age"], indicators, arm, weight)
    np.testing.assert_allclose(fit.scores, e, atol=1e-7)
    np.testing.assert_allclose(fit.arms().query("time == 1.5")["estimate"], twin(weight), atol=1e-7)
    numerical = np.array([(twin(weight * (1 + step)) - twin(weight * (1 - step))) / 2e-5 for step in 1e-5 * np.eye(90)])
    before = fit.influence(1.5) * np.sqrt(1 - dense_leverage(e, indicators, weight))[:, None]
    np.testing.assert_allclose(before, numerical, atol=2e-7)
    table = fit.coefficients("propensity").set_index(["arm", "term"])["estimate"]
    terms = ["Intercept", "age", "number of codes", *(f"codes[k{code:02}]" for code in range(13))]
    np.testing.assert_allclose([table[j][terms] for j in range(1, arms)], b, atol=1e-6)


@pytest.mark.parametrize("vectors", [1, 4, 7])
def test_the_products_of_lists_are_those_of_the_matrix(vectors, monkeypatch):
    monkeypatch.setattr("fastpseudo_kernels.regression.code_lists._ENTRIES_A_PIECE", 50)
    rng = np.random.default_rng(0)
    matrix, rows = rng.random((60, 17)) < 0.2, rng.integers(0, 60, 80)
    lists = CodeLists(np.append(0, np.cumsum(matrix.sum(axis=1))), np.nonzero(matrix)[1].astype(np.uint32), 17).take(
        rows
    )
    by_code, by_row = rng.normal(size=(vectors, 17)), rng.normal(size=(vectors, 80))
    np.testing.assert_allclose(lists.by_row(by_code), by_code @ matrix[rows].T, atol=1e-12)
    np.testing.assert_allclose(lists.by_code(by_row), by_row @ matrix[rows], atol=1e-12)
    with fp.threads(1):
        alone = lists.by_code(by_row)
    assert (alone == lists.by_code(by_row)).all()


def numbers(fit):
    return fit.arms()[["estimate", "se"]].to_numpy()


def assert_same(fit, other=None):
    np.testing.assert_allclose(numbers(fit), numbers(other or fp.estimate(DATA, **ROLES)), rtol=1e-5)


def as_text(mark):
    return DATA.assign(codes=[mark.join(codes + codes[:1]) or None for codes in DATA["codes"]])


@pytest.mark.parametrize(
    "table",
    [
        lambda: as_text(" "),
        lambda: as_text(", ").astype({"codes": object}),
        lambda: as_text(";").astype({"codes": "category"}),
        lambda: pl.from_pandas(as_text("|")),
        lambda: pl.from_pandas(DATA),
        lambda: pa.Table.from_pandas(DATA),
        lambda: pa.Table.from_pandas(DATA).to_pandas(),
        lambda: DATA.assign(codes=[{int(code[1:]) for code in codes} or np.nan for codes in DATA["codes"]]),
        lambda: DATA.assign(codes=[(*codes, None, " ") for codes in DATA["codes"]]).sample(frac=1, random_state=0),
        lambda: DATA.to_dict("list"),
    ],
)
def test_lists_and_text_from_any_library(table, monkeypatch):
    monkeypatch.setattr("fastpseudo.inputs.tables.codes._ROWS_AT_ONCE", 250)
    assert_same(fp.estimate(table(), **ROLES))


def test_several_columns_a_dot_and_the_command_line(tmp_path, capsys):
    halves = {name: [[c for c in codes if (c < "C2") == (name == "a")] for codes in DATA["codes"]] for name in "ab"}
    two = DATA.drop(columns="codes").assign(**halves)
    assert_same(fit := fp.estimate(two, **ROLES | {"codes": ["a", "b"], "propensity": "."}))
    assert "40 codes in a and b" in fit.methods() and fit.balance()["covariate"].str.match("[ab]=").sum() == 40
    DATA.assign(codes=[",".join(f"0{code[1:]}" for code in codes) for codes in DATA["codes"]]).to_csv(
        tmp_path / "a.csv"
    )
    flags = [word for name, value in ROLES.items() for word in (f"--{name}", str(value))]
    assert main(["estimate", str(tmp_path / "a.csv"), *flags, "--format", "csv"]) == 0
    assert f"{numbers(fit)[0, 0]:.7f}"[:-1] in capsys.readouterr().out


@pytest.mark.parametrize("method", methods().values(), ids=methods())
def test_every_method_takes_codes(method):
    options = ROLES | {"method": method.name} | dict.fromkeys(method.required, "age")
    fit = fp.estimate(DATA, **options)
    known = fp.estimate(
        DATA, **options | {"codes": None, "propensity": fit.scores} | dict.fromkeys(method.borrowed, "age")
    )
    np.testing.assert_allclose(numbers(fit)[:, 0], numbers(known)[:, 0], rtol=1e-6)


def test_frequencies_clusters_subgroups_trimming_and_the_bootstrap():
    data = DATA.assign(count=1 + DATA.index % 2, site=DATA.index // 3, half=DATA.index % 2)
    assert_same(
        fp.estimate(data, **ROLES, frequency="count"), fp.estimate(data.loc[data.index.repeat(data["count"])], **ROLES)
    )
    fit = fp.estimate(data, **ROLES)
    sums = pd.DataFrame(fit.influence(1.5)).groupby(data["site"]).sum()
    np.testing.assert_allclose(
        numbers(fp.estimate(data, **ROLES, cluster="site"))[:, 1], np.sqrt((sums**2).sum()), rtol=1e-5
    )
    assert_same(fp.subgroups(data, by="half", **ROLES).fits["half", 1], fp.estimate(data.query("half == 1"), **ROLES))
    trimmed = fp.estimate(data, **ROLES | {"propensity": None}, trim=("symmetric", 0.25))
    assert_same(trimmed, fp.estimate(data.loc[trimmed.weights.index], **ROLES | {"propensity": None}))
    np.testing.assert_allclose(numbers(pickle.loads(pickle.dumps(fit)).bootstrap(150, 0)), numbers(fit), rtol=0.2)
    gappy = fp.estimate(data.assign(age=data["age"].mask(data.index % 20 == 0)), **ROLES, missing=fp.Imputation(3))
    np.testing.assert_allclose(numbers(gappy), numbers(fit), rtol=0.05)
    assert len(gappy.coefficients("propensity")) == len(gappy.balance()) + 1 == 43


def test_a_long_grid_gives_what_one_time_does():
    data = DATA.assign(time=np.ceil(DATA["time"] * 4) / 4)
    curve = fp.estimate(data, **ROLES | {"times": np.arange(1, 81) / 40})
    np.testing.assert_allclose(
        curve.arms().query("time == 1.5")["se"], numbers(fp.estimate(data, **ROLES))[:, 1], rtol=1e-5
    )


def test_a_history_of_one_event_and_a_grace_period():
    long = pd.concat([DATA.assign(time=DATA["time"] / 2, event=0, codes=None), DATA]).rename_axis("id").reset_index()
    history = fp.estimate_history(long, id="id", **ROLES, terminal=1, estimand="state")
    assert_same(history, fp.estimate(DATA, **ROLES, method="kaplan-meier"))
    long.at[3, "codes"] = ["other"]
    with pytest.raises(fp.InputError, match="Patient 3 has more than one value in 'codes'"):
        fp.estimate_history(long, id="id", **ROLES, terminal=1)
    design = fp.simulate.LateStart(600)
    late = design.sample(0).assign(codes=DATA["codes"])
    fit = fp.estimate(late, **design.options, codes="codes", times=24)
    plain = fp.estimate(
        late.join(pd.crosstab((e := late["codes"].explode()).index, e)).fillna(dict.fromkeys(e.dropna(), 0)),
        **design.options | {"propensity": ["x1", "x2", *e.dropna().unique()], "timing": "x1 + x2"},
        times=24,
    )
    np.testing.assert_allclose(numbers(fit)[:, 0], numbers(plain)[:, 0], atol=0.003)
    assert ((ratio := numbers(fit)[:, 1] / numbers(plain)[:, 1]) > 1).all() and (ratio < 1.1).all()


def test_outcomes_share_one_fit(monkeypatch):
    from fastpseudo.models import code_model

    fits, fit_code_logit = [], code_model.fit_code_logit
    monkeypatch.setattr(code_model, "fit_code_logit", lambda *given: fits.append(1) or fit_code_logit(*given))
    data = DATA.assign(other=DATA["time"].to_numpy()[::-1])
    found = fp.analyses(data, vary={number: {"time": "other" if number else "time"} for number in range(30)}, **ROLES)
    assert len(fits) == 1
    alone = fp.estimate(data, **ROLES | {"time": "other"})
    assert_same(found.fits[29], alone)
    pd.testing.assert_frame_equal(found.fits[29].hazard_ratios(), alone.hazard_ratios(), rtol=1e-5)
    pd.testing.assert_frame_equal(
        found.fits[29].diagnostics().drop(columns="message"), alone.diagnostics().drop(columns="message"), rtol=1e-3
    )


def test_the_balance_of_a_code_is_that_of_its_indicator():
    fit = fp.estimate(DATA, **ROLES, weights="ipw")
    by_hand = fit.balance(pd.DataFrame({"it": [1.0 * ("C7" in codes) for codes in DATA["codes"]]})).iloc[0, 1:]
    np.testing.assert_allclose(fit.balance().set_index("covariate").loc["codes=C7"], by_hand.astype(float), atol=1e-12)
    assert fit.table_one(compact=True)["Characteristic"].str.startswith("codes: C").sum() >= 5
    counts = pd.crosstab(
        DATA["codes"].explode().to_numpy(), DATA["arm"].repeat(DATA["codes"].str.len().clip(lower=1)).to_numpy()
    )
    assert len(fit.balance(min_count=11)) - 2 == (counts.min(axis=1) >= 11).sum() < 40


def test_the_warnings():
    assert not said(lambda: fp.estimate(DATA, **ROLES))
    marked = DATA.assign(
        codes=[
            codes + ["drug"] * (arm * (row % 3 == 0))
            for row, (codes, arm) in enumerate(zip(DATA["codes"], DATA["arm"], strict=True))
        ]
    )
    assert "The code 'drug' all but decides the arm" in said(lambda: fp.estimate(marked, **ROLES))
    crowded = with_codes(2000, 2500, 0.5, 0)[0]
    assert "least=" in said(lambda: fp.estimate(crowded, **ROLES))
    checks = fp.estimate(crowded, **ROLES, weights="ipw").diagnostics().set_index("check")["passed"]
    assert not checks["overlap"] and not checks["few-events"]


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"propensity": fp.Propensity("age", link="probit")}, "codes cannot be combined with link='probit'"),
        ({"propensity": np.full(600, 0.5)}, "known scores"),
        ({"propensity": fp.Propensity("age", learner="boosting"), "method": "doubly-robust"}, "with a learner"),
        ({"outcome": "codes"}, "cannot be in a model too"),
        ({"codes": "blank"}, "no code at all"),
        ({"codes": "nested"}, "must hold a list of codes"),
        ({"codes": "many"}, "more than 200,000 distinct codes"),
    ],
)
def test_refusals(changes, words):
    data = DATA.assign(blank=" ", nested=[[["a"]]] * 600, many=list(np.arange(204_000).reshape(600, -1)))
    with pytest.raises(fp.InputError, match=words):
        fp.estimate(data, **ROLES | changes)


@pytest.mark.parametrize("entry", [fp.emulate, fp.estimate_trial])
def test_other_entry_points_refuse_codes_by_name(entry):
    with pytest.raises(fp.InputError, match="cannot adjust for lists of codes"):
        entry(DATA, codes="codes")
