"""A grace period: against its twin, against the truth, and with everything else."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import fastpseudo as fp
from fastpseudo.cli import main
from tests.estimators.test_derivatives import assert_derivative
from tests.plain import over_time
from tests.plain.curves import by_log_weight
from tests.reporting.support import Page
from tests.support import METHODS, ROLES, assert_same, every_method, numbers, quietly, said

X = ["x1", "x2"]
CALL = ROLES | {"started": "started", "grace": 6, "propensity": X, "times": [4, 20]}


def messy(n=150, arms=2, seed=0):
    """With ties, starts at 0 and after the grace period, two causes and sampling weights."""
    data, rng = fp.simulate.LateStart(n, arms, timing=0.5, rate=0.05).sample(seed), np.random.default_rng(seed)
    data = data.assign(time=np.ceil(2 * data["time"]) / 2, started=np.floor(2 * data["started"]) / 2)
    late = (data["arm"] == 0) & (data["time"] > 9) & (rng.random(n) < 0.2)
    data.loc[late, ["arm", "started"]] = 1, 8.0
    return data.assign(
        event=data["event"] * rng.integers(1, 3, n), c=rng.uniform(0.5, 2, n), site=rng.integers(0, 30, n)
    )


DATA = messy(900)


def check(data, timing=X, **options):
    def twin(c):
        return over_time.with_grace(data, c, 20, 6, timing, propensity=X, **options)

    fit = fp.estimate(data, **CALL, timing=timing, sample_weight="c", **options)
    assert_allclose(fit.arms().query("time == 20")["estimate"], twin(data["c"].to_numpy()), rtol=1e-8)
    assert_derivative(fit.influence(20), twin, data["c"].to_numpy())
    assert_allclose(fit.arms().query("time == 20")["se"], np.linalg.norm(fit.influence(20), axis=0))


@pytest.mark.parametrize(
    "options",
    [
        {"estimand": "rmst"},
        {"method": "kaplan-meier", "estimand": "cif", "cause": 2, "censoring": ["x1"], "weights": "ipw"},
        {"method": "doubly-robust", "outcome": ["x1"], "censoring": []},
        {"method": "cox-standardized", "outcome": X},
        {"method": "nelson-aalen", "calibrate": ["c"]},
    ],
    ids=str,
)
def test_against_the_twin(options):
    check(messy(120, 3), **options)


@pytest.mark.parametrize("timing", [["x1"], []])
def test_with_a_model_for_each_third_of_the_starts(timing):
    data = messy(260)
    assert data["started"].between(0.1, 6).sum() >= 60
    check(data, timing, method="kaplan-meier")


def test_without_an_untreated_arm():
    data = messy(200, 3)
    check(data[(data["started"] <= 6) | (data["time"] < 5)].reset_index(drop=True), method="kaplan-meier")


def test_it_removes_immortal_time():
    design = fp.simulate.LateStart(30_000, effect=0)
    data, call = design.sample(0), design.options | {"times": 24}
    naive, messages = said(lambda: fp.estimate(data, **call | {"started": None, "grace": None}))
    assert naive.contrasts()["lower"][0] > 0.05 and "started= and grace=" in " ".join(messages)
    fit = quietly(lambda: fp.estimate(data, **call))
    assert (abs(fit.arms()["estimate"] - design.truth(24)["truth"]) < 3 * fit.arms()["se"]).all()


def test_many_who_ended_while_waiting_draw_a_warning():
    design = fp.simulate.LateStart(5000, rate=0.15)
    assert any(
        "leans heavily" in own for own in said(lambda: fp.estimate(design.sample(0), **design.options, times=12))[1]
    )


@every_method
def test_every_method_and_member_counts_patients(method):
    data = DATA.assign(event=DATA["event"].clip(upper=1))
    fit = fp.estimate(data, **CALL | METHODS[method], cluster="site")
    waiting = (data["started"].isna() & (data["time"] < 6)).sum()
    assert_allclose(fit.follow_up()[["rows", "events", "shared"]].sum(), [900, data["event"].sum(), waiting])
    assert fit.adherence()[
        "patients"
    ].sum() == 900 - waiting and f"{waiting} patients had the event or were censored before starting" in str(fit)
    assert len(fit.weights) == len(fit.scores) == len(fit.influence(4)) == fit.flow()["rows"].iloc[-1] == 900
    assert_same(
        fit.at(20, estimand="rmst"),
        fp.estimate(data, **CALL | METHODS[method] | {"times": 20}, cluster="site", estimand="rmst"),
    )
    for table in (
        fit.quantiles(0.2),
        fit.hazard_ratios(),
        fit.arms(band=True),
        fit.contrasts(small_sample=True),
        fit.balance(),
        fit.coefficients(),
    ):
        assert np.isfinite(table.select_dtypes("number")).all(axis=None)


@pytest.mark.parametrize(
    "options",
    [
        {"trim": ("symmetric", 0.3)},
        {"missing": fp.Imputation(2)},
        {"strata": "x2"},
        {"weights": "ATC", "focal": 1},
        {"method": "doubly-robust", "propensity": fp.Propensity(X, learner="boosting", folds=2)},
    ],
    ids=lambda options: next(iter(options)),
)
def test_with_other_options(options):
    data = DATA.assign(x1=DATA["x1"].mask((DATA.index % 9 == 0) & ("missing" in options)))
    fit, groups = fp.estimate(data, **CALL | options), fp.subgroups(data, by="x2", **CALL | options)
    assert_allclose(fit.arms()["estimate"], fp.estimate(DATA, **CALL).arms()["estimate"], atol=0.05)
    assert len(groups.test()) == 2


def test_the_bootstrap_draws_patients():
    fit = fp.estimate(DATA, **CALL)
    assert_allclose(numbers(fit.bootstrap(150, 0))[:, 1], numbers(fit)[:, 1], rtol=0.2)


def test_dates_blank_labels_and_the_order_of_rows():
    day = pd.Timestamp("2015-01-01") + pd.to_timedelta(DATA["site"], "D")
    dated = DATA.assign(day=day, **{name: day + pd.to_timedelta(2 * DATA[name], "D") for name in ("time", "started")})
    dated = dated.assign(arm=dated["arm"].map({1: "Drug"})).sample(frac=1, random_state=0)
    fit = fp.estimate(dated, **CALL | {"grace": 12, "times": [8, 40]}, origin="day")
    assert_same(fit, fp.estimate(DATA, **CALL))
    assert fit.arms()["arm"].tolist()[:2] == ["Untreated", "Drug"]


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda d: d.assign(started=d["started"] + 100 * (d.index < 20)), {}, r"after 'time' in \d+ rows"),
        (
            lambda d: d.assign(arm=d["arm"].mask(d.index < 20, 1)),
            {},
            r"\d+ rows in 'arm' have the treatment 1, but no start",
        ),
        (lambda d: d.assign(started=d["started"] - 1), {}, "is negative in"),
        (lambda d: d.assign(started=d["started"] + 7, time=d["time"] + 7), {}, "Nobody starts within grace=6"),
        (lambda d: d.dropna(), {}, "landmark="),
        (None, {"grace": None}, "started needs grace="),
        (None, {"started": None}, "would be ignored without started="),
        (None, {"grace": -1}, "above 0"),
        (None, {"landmark": 2}, "grace and landmark"),
        (None, {"entry": "c", "method": "kaplan-meier"}, "grace and entry"),
        (None, {"propensity": "x1 + started"}, "not known at time 0"),
    ],
)
def test_bad_input(change, options, message):
    with pytest.raises(fp.InputError, match=message):
        fp.estimate(DATA.pipe(change or pd.DataFrame.copy), **CALL | options)


def test_the_command_line_the_plot_and_the_report(tmp_path):
    DATA.to_csv(tmp_path / "a.csv")
    flags = (
        "--time time --event event --treatment arm --started started --grace 6 --propensity x1 x2 --timing x1 "
        "--times 20 --report"
    )
    assert main(["estimate", str(tmp_path / "a.csv"), *flags.split(), str(tmp_path / "a.html")]) == 0
    fit, page = fp.estimate(DATA, **CALL | {"times": 20}, timing="x1"), Page(tmp_path / "a.html")
    assert page.tables["results"][1:] == fit.results_table().to_numpy().tolist()
    assert "start treatment 1 within" in page.column("protocol", "Emulation")[1]
    starts = DATA["started"][DATA["started"] <= 6]
    assert fit.adherence().loc[1, ["started", "median"]].tolist() == [len(starts), starts.median()]
    times, shares = fit.plot_adherence(Figure().subplots()).lines[0].get_data()
    assert_allclose(shares, [100 * (starts <= time).mean() for time in times])


@pytest.mark.parametrize(("timing", "passes"), [("1", False), ("x2 + noise", False), ("x1 + x2", True)])
def test_a_timing_model_that_lacks_what_drives_the_start(timing, passes):
    design = fp.simulate.LateStart(20_000, timing=1.0, rate=0.015)
    data = design.sample(0).assign(noise=np.random.default_rng(1).normal(size=20_000))
    fit = fp.estimate(data, **design.options | {"propensity": "x1 + x2 + noise"}, times=24, timing=timing)
    for own in (fit, fit.at(12, estimand="rmst")):
        assert own.diagnostics().set_index("check").loc["timing", "passed"] == passes
    assert ("to timing=" in " ".join(str(fit).split())) != passes


@pytest.mark.parametrize("n", [150, 600])
def test_whole_months_with_ends_at_time_0_and_at_the_end_of_grace(n):
    data = messy(n)
    data = data.assign(time=3 * np.floor(data["time"] / 3), started=3 * np.floor(data["started"] / 3))
    assert {0, 6} <= set(data["started"]) & set(data["time"][data["started"].isna()])
    check(data, ["x1"], method="kaplan-meier")


def test_the_coefficients_of_the_timing_models():
    data = messy(220)
    table = fp.estimate(data, **CALL, timing="x1", sample_weight="c").coefficients("timing")

    def twin(c):
        return np.concatenate([beta for fits in over_time.timing_models(data, c, 6, ["x1"])[0] for beta, *_ in fits])

    assert_allclose(table["estimate"], twin(data["c"].to_numpy()), rtol=1e-7)
    assert_allclose(table["se"], np.linalg.norm(by_log_weight(twin, data["c"].to_numpy()), axis=0), rtol=1e-5)
    assert table["start"].iloc[0] == 0 and table["stop"].tolist() == [*table["start"][1:], 6]
    with pytest.raises(fp.InputError, match="belongs to a grace period"):
        fp.estimate(data, **ROLES, times=4).coefficients("timing")
