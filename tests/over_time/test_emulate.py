"""Emulated trials: against a twin that writes them out, against the truth, and with every member."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import fastpseudo as fp
from fastpseudo.api.effects import record_of
from fastpseudo.cli import main
from fastpseudo.designs.emulation import weights as trials_module
from fastpseudo.designs.emulation.estimator import fit_of
from tests.estimators.test_derivatives import assert_derivative
from tests.plain import over_time
from tests.plain.curves import by_log_weight
from tests.reporting.support import Page
from tests.support import SHARED, assert_same, needs_shared, numbers, quietly, said

ROLES = {"id": "id", "period": "period", "event": "event", "treatment": "treated"}
X = ["x", "marker"]
RULES = {"never": "never", "by 2": "by_period_2", "high": "when_high"}
PROTOCOL = {"adherence": ["marker", "duration"], "censoring": ["marker", "duration"]}
CALL = ROLES | PROTOCOL | {"propensity": X, "eligible": "naive", "times": [2, 5]}


def messy(n, arms=2):
    """With two causes, and patients who enter in different periods."""
    data, rng = fp.simulate.Visits(n, 6, loss=0.08, uptake=-0.8, persistence=1.3).sample(1), np.random.default_rng(0)
    data["event"] = (data["event"] | (data["id"].diff(-1).ne(0) & (rng.random(len(data)) < 0.3))) * (1 + data["id"] % 2)
    data["treated"] *= rng.integers(1, arms, len(data))
    data = data.assign(period=data["period"] + (data["id"] % 3 == 0), site=data["id"] % 25)
    return data.assign(c=rng.uniform(0.5, 2, n)[data["id"]], gone=data["id"] % 4 > 0, part=rng.random(len(data)))


DATA = messy(1200)


@pytest.mark.parametrize(
    ("arms", "options", "question"),
    [
        (2, {}, {}),
        (2, {"eligible": "naive", "censoring": ["marker"]}, {"estimand": "cif", "cause": 2}),
        (2, PROTOCOL | {"eligible": "naive"}, {"estimand": "rmst"}),
        (3, {"adherence": ["marker"], "weights": "matching"}, {"estimand": "cumhaz", "cause": 1}),
        (2, PROTOCOL | {"strategies": RULES, "weights": "ipw", "eligible": "naive"}, {"estimand": "rmtl", "cause": 1}),
        (2, PROTOCOL | {"weights": "ipw", "cap": 1.5}, {}),
        (2, PROTOCOL | {"eligible": "naive", "lost": "gone"}, {}),
        (2, PROTOCOL | {"eligible": "naive", "followed": "part", "cap": 1.5}, {"estimand": "cif", "cause": 1}),
        (2, PROTOCOL | {"eligible": "naive", "sample_weight": "c", "cap": 1.5}, {}),
        (2, PROTOCOL | {"strategies": RULES, "weights": "ipw", "sample_weight": "c", "followed": "part"}, {}),
    ],
    ids=str,
)
def test_against_the_twin(arms, options, question, monkeypatch):
    monkeypatch.setattr(trials_module, "_ROWS_AT_ONCE", 20)
    data, case, limits = messy(160, arms), np.ones(160), None
    fit, options = fp.emulate(data, **ROLES, propensity=X, times=4.5, **options, **question), dict(options)
    if options.pop("sample_weight", None):
        case = data.groupby("id")["c"].first().to_numpy()
    if cap := options.pop("cap", None):
        trials = over_time.written_out(data, case, X, **options)
        sums = trials.assign(weight=trials["weight"] * trials["c"]).groupby(["arm", "k"]).transform("sum")
        limits = cap * sums["weight"] / sums["c"]

    def twin(c):
        return over_time.emulated(over_time.written_out(data, c, X, **options), 4.5, **question, limits=limits)

    assert_allclose(fit.arms()["estimate"], twin(case), rtol=1e-8)
    assert_derivative(fit.influence(4.5), twin, case)
    assert_allclose(fit.arms()["se"], np.linalg.norm(fit.influence(4.5), axis=0))


def test_the_hazard_ratio_and_the_table_by_period():
    data, options = messy(40 * 2), {"adherence": ["marker"], "eligible": "naive"}
    fit, trials = (
        fp.emulate(data, **ROLES, propensity=X, times=2, **options),
        over_time.written_out(data, np.ones(80), X, **options),
    )
    ratio = fit.hazard_ratios(until=4)
    assert_allclose(np.log(ratio["estimate"]), over_time.breslow(trials, 4))
    slopes = by_log_weight(lambda c: over_time.breslow(over_time.written_out(data, c, X, **options), 4), np.ones(80))
    assert_allclose(ratio["se"] / ratio["estimate"], np.linalg.norm(slopes), rtol=1e-6)
    table = fit.adherence()
    assert_allclose(
        table[["at_risk", "mean_weight", "largest_weight"]],
        trials.groupby(["arm", "k"])["weight"].agg(["size", "mean", "max"]),
    )
    assert table[["left", "lost", "events"]].sum(axis=1)[0] == table["at_risk"][0] - table["at_risk"][1]


@pytest.mark.parametrize(
    "options", [{}, {"eligible": "naive"}, {"strategies": RULES}, {"adherence": None, "eligible": "naive"}], ids=str
)
def test_against_the_truth(options):
    design = fp.simulate.Visits(40_000)
    found = quietly(lambda: fp.emulate(design.sample(0), **design.options | options, times=[3, 8])).arms()
    assert (abs(found["estimate"] - design.truth([3, 8], **options)["truth"]) < 3.5 * found["se"]).all()


def test_one_trial_by_intention_to_treat_is_a_weighted_kaplan_meier_curve():
    patients = DATA.groupby("id").agg(
        time=("period", "size"), event=("event", "last"), **{name: (name, "first") for name in ("treated", "site", *X)}
    )
    call = {"event": "event", "treatment": "treated", "propensity": X, "times": [2, 5], "cluster": "site"}
    assert_same(
        fp.emulate(DATA, id="id", period="period", **call),
        fp.estimate(patients, time="time", method="kaplan-meier", **call),
    )


@pytest.mark.parametrize(
    ("design", "options", "words"),
    [
        (fp.simulate.Visits(8000, drive=0.7), {"adherence": "x"}, "adding 'marker' to adherence="),
        (
            fp.simulate.Visits(30_000, loss=0.2),
            {"censoring": None, "adherence": None},
            "adding 'marker', 'x' to censoring=",
        ),
        (fp.simulate.Visits(2000, drive=1.5), {}, "A few patients"),
        (fp.simulate.Visits(600, persistence=0.5), {}, "still follow arm 1"),
    ],
)
def test_the_checks(design, options, words):
    assert words in " ".join(said(lambda: fp.emulate(design.sample(0), **design.options | options, times=8))[1])


@pytest.mark.parametrize(
    "spell",
    [
        lambda p, who: pd.Period("2020-01", "M") + p,
        lambda p, who: pd.Timestamp("2020-01-31") + pd.DateOffset(months=p),
        lambda p, who: pd.Timestamp("2020-01-01") + pd.Timedelta(days=30 * p - who % 30),
        lambda p, who: f"2020-{1 + p:02}-01",
        lambda p, who: p - 50.0,
    ],
)
def test_periods_in_any_form_and_rows_in_any_order(spell):
    data = DATA.assign(period=list(map(spell, DATA["period"], DATA["id"])), id="p" + DATA["id"].astype(str))
    assert_same(fp.emulate(data.sample(frac=1, random_state=0), **CALL), fp.emulate(DATA, **CALL))


def test_gaps_exclusions_and_frequencies_take_whole_patients():
    gap = (DATA["id"] % 10 == 0) & (DATA.groupby("id").cumcount() == 1)
    fit = fp.emulate(
        DATA.assign(treated=DATA["treated"].mask(gap)), **CALL, missing="drop", exclude={"odd": DATA["id"] % 7 == 1}
    )
    rest = DATA[~gap.groupby(DATA["id"]).transform("any") & (DATA["id"] % 7 != 1)]
    assert_same(fit, fp.emulate(rest, **CALL))
    assert fit.flow()["rows"].tolist()[::2] == [1200, rest["id"].nunique()]
    twice = pd.concat([DATA, DATA[DATA["x"] == 1].assign(id=lambda d: d["id"] + 5000)])
    assert_same(fp.emulate(DATA.assign(n=1 + DATA["x"]), **CALL, frequency="n"), fp.emulate(twice, **CALL))
    # A covariate of the start is needed only there.
    assert_same(fp.emulate(DATA.assign(x=DATA["x"].where(DATA["naive"])), **CALL), fp.emulate(DATA, **CALL))


def test_the_members():
    fit, trials = fp.emulate(DATA, **CALL), DATA[DATA["naive"]]
    assert_allclose(numbers(fit.bootstrap(100, 0))[:, 1], numbers(fit)[:, 1], rtol=0.25)
    assert_same(fit.at(3, estimand="cif", cause=2), fp.emulate(DATA, **CALL | {"times": 3}, estimand="cif", cause=2))
    assert (
        fit.weights.index.equals(trials.index)
        and fit.table_one().columns[1] == f"0 (n = {(trials['treated'] == 0).sum():,})"
    )
    assert fit.follow_up()["patients"].tolist() == trials.groupby("treated")["id"].nunique().tolist()
    assert f"{len(trials):,} person-trials of 1,200 patients" in str(fit)
    tables = [
        fit.quantiles(0.1),
        fit.logrank(),
        fit.proportional_hazards(),
        fit.arms(band=True),
        fit.contrasts(small_sample=True),
        *fit.test(),
        fit.nnt(),
    ]
    for table in [*tables, fit.balance(), fit.overlap(), fit.coefficients(), fit.coefficients("censoring")]:
        assert np.isfinite(table.select_dtypes("number")).all(axis=None)
    assert fp.emulate(DATA, **CALL | {"times": None}).arms()["time"].unique().tolist() == [1, 2, 3, 4, 5, 6]
    for call in (
        fit.censoring,
        fit.transitions,
        lambda: fit.at(estimand="cif", cause=1).hazard_ratios(subdistribution=True),
    ):
        with pytest.raises(fp.InputError, match=r"emulate|estimate_history"):
            call()


def test_the_adherence_model_finds_the_designs_own():
    design = fp.simulate.Visits(20_000)
    table = fp.emulate(design.sample(0), **design.options, times=3).coefficients("adherence")
    assert table[["previous", "arm"]].drop_duplicates().to_numpy().tolist() == [[0, 1], [1, 1]]
    assert (abs(table["estimate"] - [-1.5, 0.3, 0.4, 2.2, 0.3, 0.4]) < 3.5 * table["se"]).all()


def test_subgroups_go_by_the_start_of_each_trial_and_share_patients():
    data = DATA.assign(high=DATA["marker"] > 0)
    groups = fp.subgroups(data, by="high", **CALL)
    assert_same(groups.fits["high", True], fp.emulate(data.assign(naive=data["naive"] & data["high"]), **CALL))
    by_patient = [
        pd.Series(fit.influence(5) @ [-1, 1], data.loc[fit.weights.index, "id"].unique())
        for fit in groups.fits.values()
    ]
    gap = np.diff(groups.contrasts().query("time == 5")["estimate"])[0]
    assert_allclose(groups.test()["statistic"][1], gap**2 / (by_patient[0].sub(by_patient[1], fill_value=0) ** 2).sum())
    assert_same(
        fp.analyses(DATA, vary={"ITT": {"adherence": None}}, **CALL).fits["ITT"],
        fp.emulate(DATA, **CALL | {"adherence": None}),
    )


LONG = DATA.index[DATA["id"] == DATA.groupby("id").size().idxmax()]


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda d: pd.concat([d, d.loc[LONG[:1]]]), {}, "Patient {} has a period twice"),
        (lambda d: d.drop(LONG[2]), {}, "Patient {} has a period missing"),
        (lambda d: d.assign(event=d["event"].mask(d.index == LONG[1], 1)), {}, "Patient {} has a row after an event"),
        (
            lambda d: d.assign(never=d["never"].mask(d.index == LONG[1], 7)),
            {"strategies": RULES},
            "Patient {} .* unknown treatment 7",
        ),
        (
            lambda d: d.assign(marker=d["marker"].mask(d.index == LONG[0])),
            {},
            "Patient {} has a missing value in 'marker'",
        ),
        (
            lambda d: d.assign(site=d["site"].mask(d.index == LONG[1], 99)),
            {"cluster": "site"},
            "Patient {} has more than one",
        ),
        (lambda d: d.assign(naive=False), {}, "Nobody is eligible"),
        (None, {"strategies": RULES, "adherence": None}, "strategies needs adherence="),
        (None, {"strategies": RULES, "weights": "overlap"}, "cannot be combined with strategies"),
        (None, {"strategies": {"never": 0, "high": "when_hihg"}}, "neither a column nor .* Did you mean 'when_high'"),
        (None, {"cap": 0.99}, "cap must be"),
    ],
)
def test_bad_input(change, options, message):
    with pytest.raises(fp.InputError, match=message.format(DATA["id"][LONG[0]])):
        fp.emulate(DATA.pipe(change or pd.DataFrame.copy), **CALL | options)


def test_the_command_line_the_plot_and_the_report(tmp_path):
    DATA.to_csv(tmp_path / "a.csv")
    flags = (
        "--id id --period period --event event --treatment treated --propensity x marker --adherence marker duration"
    )
    flags += " --censoring marker+duration --eligible naive"
    flags += " --strategies never=never high=when_high --cap 5 --times 2 5 --report"
    assert main(["emulate", str(tmp_path / "a.csv"), *flags.split(), str(tmp_path / "a.html")]) == 0
    fit, page = (
        fp.emulate(DATA, **CALL, strategies={"never": "never", "high": "when_high"}, cap=5),
        Page(tmp_path / "a.html"),
    )
    assert (
        page.tables["results"] == [list(table := fit.results_table()), *table.to_numpy().tolist()]
        and "Events / person-trials" in table
    )
    assert "per-protocol" in page.column("protocol", "Emulation")[5] and "fp.emulate(" in page.text
    assert_allclose(fit.plot_adherence(Figure().subplots()).lines[0].get_ydata(), fit.adherence()["at_risk"][:5])


@pytest.mark.parametrize(("adherence", "then"), [("marker", "and stays so"), (None, "whatever follows")])
def test_the_methods_say_what_each_arm_does(adherence, then):
    text = fp.emulate(DATA, **CALL | {"adherence": adherence}).methods()
    assert f"treated is 1 in the trial's first period, {then}" in text


def test_the_hazard_ratio_and_the_coefficients_with_sampling_weights():
    data, options = messy(80), {"adherence": ["marker"], "eligible": "naive", "followed": "part"}
    case = data.groupby("id")["c"].first().to_numpy()
    ratio = fp.emulate(data, **ROLES, propensity=X, times=2, sample_weight="c", **options).hazard_ratios(until=4)

    def twin(c):
        return over_time.breslow(over_time.written_out(data, c, X, **options), 4)

    assert_allclose(np.log(ratio["estimate"]), twin(case))
    assert_allclose(ratio["se"] / ratio["estimate"], np.linalg.norm(by_log_weight(twin, case)), rtol=1e-6)
    whole = data.assign(c=1 + data["id"] % 3)
    fits = (
        fp.emulate(whole, **CALL, **{keyword: "c"}).coefficients("adherence")
        for keyword in ("sample_weight", "frequency")
    )
    assert_allclose(*(table["estimate"] for table in fits), rtol=1e-7)


def test_a_label_is_the_strategy_of_always_taking_it_unless_a_column_has_its_name():
    named = DATA.assign(treated=DATA["treated"].map({0: "diet", 1: "statin"}), no="diet", yes="statin")
    fit = fp.emulate(named, **CALL, strategies={"no": "diet", "yes": "statin"})
    assert_same(fit, fp.emulate(named, **CALL, strategies={"no": "no", "yes": "yes"}))
    rule = named["when_high"].map({0: "diet", 1: "statin"})
    assert_same(
        fp.emulate(named.assign(statin=rule), **CALL, strategies={"no": "diet", "yes": "statin"}),
        fp.emulate(DATA, **CALL, strategies={"no": 0, "yes": "when_high"}),
    )


def test_no_trial_is_followed_past_the_last_time_until_a_later_one_is_asked_for():
    early = fp.emulate(DATA, **CALL | {"times": 2})
    assert {len(table.count) for table in fit_of(record_of(early).analysis).arms} == {2}
    late = fp.emulate(DATA, **CALL | {"times": 6})
    assert_same(early.at(6), late)
    assert_same(late.at(2), early)
    for member in ("hazard_ratios", "adherence"):
        pd.testing.assert_frame_equal(getattr(early, member)(), getattr(late, member)())


@pytest.mark.parametrize("options", [{"cap": 1.5}, {"strategies": RULES, "weights": "ipw"}], ids=str)
def test_the_weights_and_the_balance_by_period(options):
    data = messy(200)
    fit = fp.emulate(data.assign(period=data["period"] + 10), **CALL | {"times": 4}, **options)
    cap, trials = options.get("cap"), PROTOCOL | {name: value for name, value in options.items() if name != "cap"}
    trials = over_time.written_out(data, np.ones(200), X, eligible="naive", **trials).query("k <= 4")
    if cap:
        trials["weight"] = trials["weight"].clip(upper=cap * trials.groupby(["arm", "k"])["weight"].transform("mean"))
    trials = trials.assign(start=trials["row"] - trials["k"] + 1).sort_values(["arm", "start", "k"])
    ours = fit.period_weights()
    assert_allclose(ours["weight"], trials["weight"])
    expected = {
        "id": data["id"].iloc[trials["row"]],
        "start": data["period"].iloc[trials["start"]] + 10,
        "period": trials["k"],
    }
    assert all(ours[name].tolist() == values.tolist() for name, values in expected.items())

    table = fit.balance(by_period=True).query("covariate == 'marker'")
    trials = trials.assign(product=trials["weight"] * data["marker"].iloc[trials["row"]].to_numpy())
    sums = trials.groupby(["arm", "k"]).sum()
    assert_allclose(table["mean_after"], sums["product"] / sums["weight"])


def test_balance_by_period_compares_with_all_who_could_have_left():
    data = fp.simulate.Visits(20_000, 4, drive=0.8).sample(0)
    fit = fp.emulate(data, **ROLES, propensity=X, adherence=X, weights="ipw", times=3)
    table = fit.balance(by_period=True).query("covariate == 'marker'").set_index(["arm", "period"])
    first = data[data["period"] == 0]
    second = data[data["period"] == 1].merge(
        first.assign(w=fit.weights)[["id", "treated", "w"]], on="id", suffixes=("", "0")
    )
    could = second[second["treated0"] == 1]
    kept = could[could["treated"] == 1]
    means = [np.average(rows["marker"], weights=rows["w"]) for rows in (could, kept)]
    assert_allclose(table.loc[(1, 2), ["mean_all", "mean_before"]].to_numpy(float), means)
    assert_allclose(table.loc[(1, 1), "mean_all"], first["marker"].mean())
    assert table["smd_after"].abs().max() < 0.04 < 0.07 < table["smd_before"].abs().min()
    line = fit.plot_balance(Figure().subplots(), by_period=True).lines[0]
    assert_allclose(line.get_ydata(), table.loc[0, "smd_before"].abs())
    with pytest.raises(fp.InputError, match="by_period needs adherence="):
        fp.emulate(data, **ROLES, times=3).balance(by_period=True)


def test_imputation_fills_what_belongs_to_the_patient():
    design = fp.simulate.Visits(6000, 4)
    data = design.sample(0).assign(kind=lambda rows: rows["x"].map({0: "a", 1: "b"}))
    call = design.options | {"propensity": "kind + marker", "adherence": "kind * marker", "times": 4}
    gappy = data.assign(kind=data["kind"].mask(data["id"] % 4 == 0))
    fit, whole = quietly(lambda: fp.emulate(gappy, **call, missing=fp.Imputation(3))), fp.emulate(data, **call)
    assert (np.abs(numbers(fit) - numbers(whole)) < 0.3 * numbers(whole)[:, 1:]).all()
    assert "imputed in kind (1,500)" in fit.summary() and len(fit.weights) == 6000
    assert np.corrcoef(fit.period_weights()["weight"], whole.period_weights()["weight"])[0, 1] > 0.97
    with pytest.raises(fp.InputError, match="changes over time, so it cannot be imputed"):
        fp.emulate(data.assign(marker=data["marker"].mask(data.index == 4)), **call, missing="impute")


@needs_shared
def test_from_start_and_stop_rows_to_a_per_protocol_hazard_ratio():
    rows = fp.read(SHARED / "data" / "haartdat.rda")
    rows = rows.assign(naive=rows.groupby("patient")["haartind"].shift(fill_value=0) == 0)
    roles = {"id": "patient", "period": "fuptime", "event": "event", "treatment": "haartind", "eligible": "naive"}
    model = "sex + age + `cd4.sqrt`"
    fit = fp.emulate(rows, **roles, propensity=model, adherence=model, censoring=model, lost="dropout", times=20)
    ratio = fit.hazard_ratios().iloc[0]
    # The marginal structural model of the data's authors gives 0.39 (0.16 to 0.95).
    assert 0.16 < ratio["estimate"] < 0.95 and ratio["lower"] < 0.39 < ratio["upper"]
    assert "steps of 100" in fit.summary()
