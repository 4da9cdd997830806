"""Every number in a report against the member that it came from; and Table 1 and the methods against the data."""

import json
import re
import zipfile
from pathlib import Path

import docx
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fastpseudo as fp
from bench.validation import designs
from fastpseudo.cli.commands import main
from fastpseudo.estimators.registry import methods
from fastpseudo.results.journal import interval_texts
from tests.reporting.support import Page, assert_intervals, assert_shows
from tests.support import METHODS, ROLES, SHARED, analyse, cohort, every_comparison, every_method, needs_shared, quietly

DATA = cohort(900, 3, tied=False).assign(
    stage=lambda d: np.array(["I", "II"])[d["site"] % 2], cost=lambda d: np.exp(d["x1"])
)
CALL = ROLES | {"propensity": "x1 + stage", "times": [2, 5], "method": "kaplan-meier"}


def times(factor, table):
    return table.assign(**{name: factor * table[name] for name in ("estimate", "se", "lower", "upper")})


@pytest.mark.parametrize(
    ("call", "options"),
    [
        ({}, {}),
        ({"method": "pseudo", "weights": "ipw", "trim": ("symmetric", 0.15)}, {"reference": 1, "level": 0.9}),
        ({"method": "doubly-robust", "cluster": "site"}, {"until": 3, "small_sample": True, "reference": 2}),
        ({"sample_weight": "c", "landmark": 1}, {"scale": "ratio", "q": 0.3}),
        ({"estimand": "cif", "cause": 2, "event": "cause"}, {"level": 0.8, "q": 0.1}),
    ],
    ids=str,
)
def test_every_number_is_that_of_a_member(tmp_path, call, options):
    data, call = DATA.assign(cause=DATA["event"] * (1 + DATA.index % 2)), CALL | call
    fit, groups = fp.estimate(data, **call), fp.subgroups(data, by="stage", **call)
    others = fp.analyses(data, vary={"Matching": {"weights": "matching"}}, **call)
    page = Page(fp.report(fit, tmp_path / "a.html", subgroups=groups, analyses=others, **options))
    own = {"level": options.get("level", 0.95), "small_sample": options.get("small_sample", False)}
    pair, scale = own | {"reference": options.get("reference", 0)}, options.get("scale", "difference")
    risks = fit if "cause" in call else fit.at(estimand="cif")
    means = fit.at(5, estimand="rmtl" if "cause" in call else "rmst")
    for key, member, factor in (("results", risks, 100), ("companion", means, 1)):
        assert_intervals(page.column(key, "Adjusted"), member.arms(**own), factor)
        assert_intervals(page.column(key, "Difference"), member.contrasts(**pair), factor)
        assert_intervals([row[-1] for row in page.tables[key][1:]], member.contrasts("ratio", **pair))
    assert page.tables["results"][1:] == fit.results_table(**pair).to_numpy().tolist()
    used = data.loc[fit.weights.index]
    crude = {name: call[name] for name in ("time", "event", "treatment", "times", "cause", "landmark") if name in call}
    crude = fp.estimate(used, **crude, estimand="cif", method="kaplan-meier").arms()[["estimate"]]
    assert_shows([None, *([cell] for cell in page.column("results", "Crude"))], 100 * crude)
    events = [(used[call["event"]] == call.get("cause", 1)) & (used["time"] <= time) for time in (2, 5)]
    counts = [
        f"{flags[used['arm'] == arm].sum()} / {(used['arm'] == arm).sum()}" for flags in events for arm in range(3)
    ]
    assert page.column("results", "Events") == counts
    assert_shows([row[1:4] for row in page.tables["follow_up"]], fit.follow_up(until=5).iloc[:, 1:4])
    one = fit.table_one(compact=True)
    assert [a + b[1:] for a, b in zip(page.tables["table_one"], page.tables["table_one_weighted"], strict=True)] == [
        list(one),
        *one.to_numpy().tolist(),
    ]
    q = options.get("q", 0.5)
    assert_intervals(page.column("quantiles", ("Median", "Quantile")), fit.quantiles(q, **own))
    assert_intervals(page.column("quantiles", "Difference"), fit.quantile_contrasts(q, **pair))
    for key in ["hazard_ratios"] + ["subdistribution_ratios"] * ("cause" in call):
        kind = {"until": options.get("until", 5), "subdistribution": key != "hazard_ratios"}
        assert_intervals(
            [row[1] for row in page.tables[key][1:]], fit.hazard_ratios(pair["reference"], own["level"], **kind)
        )
        tests = [test(**kind)["p_value"][0] for test in (fit.logrank, fit.proportional_hazards)]
        assert all(f"P = {p:.3f}" in page.text for p in tests if p >= 0.001)
    values = fit.e_values(**pair).query("time == 5")
    assert page.column("measures", "E-value") == [
        f"{row.estimate:.2f} ({row.limit:.2f})" for row in values.itertuples()
    ]
    assert_shows(
        [None, *([cell.split()[0]] for cell in page.column("measures", "Number"))],
        fit.nnt(**pair).query("time == 5")[["estimate"]].abs(),
    )
    of_risks, factor = f"risk {scale}", 100 if scale == "difference" else 1
    assert_shows(page.tables["arms"], times(100, risks.arms(**own)))
    assert_shows(page.tables["contrasts"], times(factor, fit.contrasts(of_risks, **pair)))
    assert_shows(page.tables["subgroups"], times(factor, groups.contrasts(of_risks, **pair)))
    assert_shows(
        [row[1:] for row in page.tables["other_analyses"]],
        times(factor, others.contrasts(of_risks, **pair).iloc[:, 1:]),
    )
    forest = fp.subgroups(data, by="stage", **call | {"estimand": "cif", "times": 5}).contrasts(scale, **pair)
    form = (lambda v: f"{v:.2f}") if scale == "ratio" else (lambda v: f"{100 * v:z.1f}")
    assert all(
        "{} ({} to {})".format(*map(form, row)) in page.text
        for row in forest[["estimate", "lower", "upper"]].to_numpy()
    )
    assert page.column("results", "Difference")[-1 - (pair["reference"] == 2)].split()[0] + " percentage" in page.words(
        "Patients</h2>"
    )
    assert not re.search(r"\w=|fp\.|\b(Q|Until|Rows)\b", page.words())


def test_word_has_what_the_page_has(tmp_path):
    fit, groups = fp.estimate(DATA, **CALL), fp.subgroups(DATA, by="stage", **CALL)
    page = Page(fp.report(fit, tmp_path / "a.html", subgroups=groups))
    word = docx.Document(fp.report(fit, tmp_path / "a.docx", subgroups=groups))
    cells = [[[cell.text for cell in row.cells] for row in table.rows] for table in word.tables]
    assert cells == [[[cell.strip() for cell in row] for row in rows] for rows in page.tables.values()]
    assert len(word.inline_shapes) == page.text.count("<svg") == 5
    assert fit.methods().partition("\n")[0] in [paragraph.text for paragraph in word.paragraphs]
    assert all(link.startswith(("#", "data:")) for link in page.links) and "script" not in page.tags
    order = ["The answer", "Patients", "Results", "Subgroups", "Methods and references", "Supplement"]
    assert re.findall("<h2>(.*)</h2>", page.text) == order


def test_findings_are_counted_wherever_they_arise_and_are_grouped(tmp_path):
    data = DATA.assign(part=np.minimum(DATA.index // 45, 3))
    fit, groups = quietly(lambda: fp.estimate(data, **CALL)), fp.subgroups(data, by="part", **CALL)
    page = Page(fp.report(fit, tmp_path / "a.html", subgroups=groups))
    failed = groups.diagnostics().query("not passed")["check"]
    assert len(failed) >= 3 and page.column("diagnostics", "Result").count("Failed") == failed.nunique() == 1
    assert "The checks found 1 problem, only in the subgroups" in page.words("Patients</h2>")
    assert (
        page.words().count("Numbers of patients and events (part: 0; part: 1; part: 2)") == 1
        and "0 (n = 45) †" in page.text
    )


def test_subgroups_of_another_question_are_described(tmp_path):
    fit, groups = (
        fp.estimate(DATA, **CALL),
        fp.subgroups(DATA, by="stage", **CALL | {"treatment": "x2", "estimand": "rmst"}),
    )
    words = Page(fp.report(fit, tmp_path / "a.html", subgroups=groups)).words()
    assert "another question" in words and "treatment: x2" in words and "estimand: restricted mean" in words


@pytest.mark.parametrize(
    ("term", "words"),
    [
        ("cr(x1, df=4)", "Age (a natural spline with 4 degrees of freedom)"),
        ("np.log1p(cost)", "the logarithm of 1 + cost"),
        ("x1 * C(x2)", "the product of Age and x2 (as categories)"),
        ("I(x1 > 0.5) + I(x1**2)", "Age > 0.5 and the square of Age"),
        ("np.tanh(x1)", "a function of Age"),
    ],
)
def test_terms_are_put_in_words(term, words):
    assert words in fp.estimate(DATA, **CALL | {"propensity": term}).methods(labels={"x1": "Age"})


def test_labels_rename_only_what_they_name():
    fit = fp.estimate(DATA, **CALL | {"propensity": "x2 + stage"})
    table = fit.table_one(labels={0: "None", 1: "Drug", "stage": {"stage": "Stage", "II": "Late"}, "I": "Early"})
    assert table["Characteristic"].tolist() == ["x2, n (%)", "  0", "  1", "Stage, n (%)", "  Early", "  Late"]
    assert table.columns[2].startswith("Drug (n")
    for labels, nearest in (({"stge": "Stage"}, "stage"), ({"stage": {"III": "x"}}, "II"), ({"stge": {}}, "stage")):
        with pytest.raises(fp.InputError, match=f"Did you mean '{nearest}'"):
            fit.table_one(labels=labels)


def test_a_compact_table_one():
    more = pd.DataFrame(
        {"x2": DATA["x2"], "year": 1980 + DATA["site"], "size": np.array([">50", "<=20", "20-50"])[DATA.index % 3]}
    )
    table = fp.estimate(DATA, **CALL).table_one(more, compact=True)
    assert table["Characteristic"].tolist() == [
        "x2, n (%)",
        "year, median (IQR)",
        "size, n (%)",
        "  <=20",
        "  20-50",
        "  >50",
    ]
    assert re.fullmatch(r"19\d\d \(19\d\d to \d{4}\)", table.iloc[1, 1]) and re.fullmatch(r"[\d.]+%", table.iloc[0, 5])
    weighted = fp.estimate(DATA.assign(w=1 + 9 * DATA["x2"]), **CALL, sample_weight="w").table_one(more, compact=True)
    assert weighted.iloc[:, :5].equals(table.iloc[:, :5])


@every_comparison
def test_every_kind_of_fit(entry, tmp_path):
    fit = analyse(entry, DATA[:400], ["x1"])
    assert_shows(
        Page(fp.report(fit, tmp_path / "a.html")).tables["contrasts"], fit.contrasts(reference=fit.arms()["arm"][0])
    )


def test_a_pooled_fit_with_causes(tmp_path):
    data = cohort(400, causes=2)
    fit = fp.pool(
        [analyse("pseudo", data.assign(x1=data["x1"] + k * data["c"]), estimand="rmtl", cause=2) for k in (0, 1)]
    )
    page = Page(fp.report(fit, tmp_path / "a.html"))
    assert_intervals(page.column("hazard_ratios", "Cause"), fit.hazard_ratios(0, until=6))
    assert "Cause-specific" in page.text and "imputed" in page.text


def test_text_stays_text_and_failed_checks_come_first(tmp_path):
    label = "<script>x</script> {{ 1 }} $a$ & \x0b"
    data = DATA.assign(arm=DATA["arm"].map({0: label, 1: "b", 2: "c"}), id=[f"patient-{k}" for k in DATA.index])
    fit = fp.estimate(data, **CALL | {"times": 0.02}, cluster="id")
    page = Page(fp.report(fit, tmp_path / "a.html", title=label, labels={"x1": label}))
    assert "script" not in page.tags and label in page.column("results", "Arm")
    assert "Numbers of patients and events" in page.words("Patients</h2>") and "patient-" not in page.text
    with zipfile.ZipFile(fp.report(fit, tmp_path / "a.docx", title=label)) as archive:
        assert b"&lt;script&gt;" in archive.read("word/document.xml")


def test_a_write_that_fails_leaves_the_earlier_file(tmp_path, monkeypatch):
    def full(path, content):
        path.write_text("half")
        raise OSError("No space left on device")

    (target := tmp_path / "a.html").write_text("earlier")
    monkeypatch.setattr(Path, "write_bytes", full)
    with pytest.raises(OSError, match="No space"):
        fp.report(fp.estimate(DATA, **ROLES, times=2), target)
    assert list(tmp_path.iterdir()) == [target] and target.read_text() == "earlier"
    with pytest.raises(fp.InputError, match=r"\.html or \.docx"):
        fp.report(fp.estimate(DATA, **ROLES, times=2), tmp_path / "a.pdf")


def test_the_command_line(tmp_path, capsys):
    DATA.to_csv(tmp_path / "a.csv")
    flags = "--time time --event event --treatment arm --propensity x1 --times 0:4:2 --format json --by stage"
    flags += " --method doubly-robust --calibrate --quantiles 0.25 --hazard-ratios --until 5"
    flags += " --level 0.9 --describe cost --nnt --e-values --report"
    assert (
        main(["estimate", str(tmp_path / "a.csv"), *flags.replace("0:4", "2:6").split(), str(tmp_path / "a.html")]) == 0
    )
    fit = fp.estimate(DATA, **ROLES, propensity="x1", times=[2, 4, 6], method="doubly-robust", calibrate=True)
    found = json.loads(capsys.readouterr().out)
    tables = {
        "quantiles": fit.quantiles(0.25),
        "hazard_ratios": fit.hazard_ratios(until=5),
        "nnt": fit.nnt(),
        "e_values": fit.e_values(),
    }
    for name, table in tables.items():
        assert_allclose(pd.DataFrame(found[name])["estimate"], table["estimate"], rtol=1e-7)
    assert [row["check"] for row in found["diagnostics"]] == fit.diagnostics()["check"].tolist()
    page = Page(tmp_path / "a.html")
    assert_shows(page.tables["arms"], times(100, fit.at(estimand="cif").arms(0.9)))
    assert_intervals(page.column("hazard_ratios", "Hazard"), fit.hazard_ratios(0, 0.9, until=5))
    assert_intervals(page.column("quantiles", "Quantile"), fit.quantiles(0.25, 0.9))
    assert "cost, median (IQR)" in page.column("table_one", "Char")


def test_table_one_against_pandas():
    data = DATA.assign(c=DATA["c"].mask(DATA.index % 10 == 0))
    fit = fp.estimate(data, **CALL)
    table = fit.table_one(data[["x1", "cost", "c", "stage"]]).set_index("Characteristic")
    rows, w = data[data["arm"] == 1], fit.weights[data["arm"] == 1]
    size, second = w.sum() ** 2 / (w**2).sum(), rows["stage"] == "II"

    def shown(line, column):
        return [float(number) for number in re.findall(r"-?[\d.]+", table.loc[line].iloc[column])]

    assert list(table)[1::4] == [f"1 (n = {len(rows)})", f"1, weighted (effective n = {size:.0f})"]
    assert_allclose(shown("x1, mean (SD)", 1), [rows["x1"].mean(), rows["x1"].std()], atol=0.0051)
    assert_allclose(shown("x1, mean (SD)", 5)[0], np.average(rows["x1"], weights=w), atol=0.0051)
    assert_allclose(shown("cost, median (IQR)", 1), rows["cost"].quantile([0.5, 0.25, 0.75]), atol=0.02)
    assert_allclose(shown("  II", 1), [second.sum(), 100 * second.mean()], atol=0.051)
    assert_allclose(shown("  II", 5), np.average(second, weights=w) * np.array([size, 100]), atol=0.51)
    assert shown("  Missing", 1)[0] == rows["c"].isna().sum()
    smd = fit.balance().set_index("covariate").loc["x1", ["smd_before", "smd_after"]].to_numpy(float)
    assert_allclose(shown("x1, mean (SD)", 3) + shown("x1, mean (SD)", 7), smd, atol=0.00051)


CLAIMS = {
    "trimmed": {"trim": ("symmetric", 0.2)},
    "25 clusters of site": {"cluster": "site"},
    "sampling weights in c": {"sample_weight": "c"},
    "landmark at time 1": {"landmark": 1},
    "inverse": {"weights": "ipw"},
}


@every_method
def test_the_methods_claim_what_was_done_and_nothing_else(method):
    declared, text = methods()[METHODS[method]["method"]], analyse(method, DATA).methods()
    assert "multinomial logistic regression on x1 and x2" in text and f"fastpseudo {fp.__version__}" in text
    assert ("Censoring was modelled" in text) == ("censoring" in [*METHODS[method], *declared.borrowed])
    assert ("outcome was modelled" in text) == ("outcome" in [*METHODS[method], *declared.borrowed])
    paragraph, _, papers = text.partition("\n\n")
    assert set(re.findall(r"\d+", "".join(re.findall(r"\[[\d, ]+\]", paragraph)))) == set(
        re.findall(r"\[(\d+)\]", papers)
    )
    for words, options in CLAIMS.items():
        assert words not in paragraph and words in analyse(method, DATA, **options).methods().lower()
    assert "bootstrap" not in text and "3 bootstrap samples" in analyse(method, DATA).bootstrap(3, 0).methods()


@needs_shared
def test_from_a_raw_file_to_both_reports(tmp_path):
    data = fp.read(SHARED / "data" / "rhc_raw.csv")
    data["days"] = data["dthdte"].fillna(data["lstctdte"]) - data["sadmdte"]
    model = "cr(age, df=4) + sex + race + ca + aps1 + surv2md1 + meanbp1 + pafi1 + dnr1 + urin1"
    roles = {"time": "days", "event": "death", "treatment": "swang1", "unit": "days"}
    fit = fp.estimate(data, **roles, propensity=model, missing="indicator", method="doubly-robust", times=[30, 180])
    page, word = (fp.report(fit, tmp_path / name) for name in ("rhc.html", "rhc.docx"))
    assert_shows(Page(page).tables["contrasts"], times(100, fit.contrasts("risk difference")))
    assert docx.Document(word).tables[0].cell(0, 2).text == "RHC (n = 2,184)"


def test_findings_and_the_supplement_are_on_the_scale_of_risks_and_each_problem_is_said_once(tmp_path):
    data = designs.Cohort(6000, 0, sick_leave=0.9, leave=0.1).sample(0).assign(half=np.arange(6000) % 2)
    call = {
        "time": "time",
        "event": "event",
        "treatment": "arm",
        "propensity": "x1 + x2 + x3",
        "method": "kaplan-meier",
        "times": 10,
    }
    fit = fp.estimate(data, **call)
    page = Page(fp.report(fit, tmp_path / "a.html", subgroups=fp.subgroups(data, by="half", **call)))
    words = page.words("</main>")
    assert "too high" in fit.diagnostics()["message"][0] and "too high" not in words
    assert (
        len(re.findall(r"The risk for arm \d at time 10 is likely too low by about [\d.]+ percentage points", words))
        == 1
    )
    assert "The checks found 1 problem, described below." in words
    assert float(page.column("contrasts", "Estimate")[0]) == pytest.approx(
        -100 * fit.contrasts()["estimate"].item(), abs=0.01
    )


def test_a_default_grid_is_reported_at_round_times_with_their_unit(tmp_path):
    data = DATA.assign(months=DATA["time"] * 10.3)
    call = {"time": "months", "event": "event", "treatment": "arm", "method": "kaplan-meier"}
    page = Page(
        fp.report(fp.estimate(data, **call), tmp_path / "a.html", subgroups=fp.subgroups(data, by="x2", **call))
    )
    assert page.column("results", "Time")[::3] == ["24 months", "48 months", "72 months"]
    assert "another question" not in page.words()
    given = fp.estimate(data, **call, times=np.arange(51)).results_table()
    assert given["Time"][::3].tolist() == [f"{time} months" for time in (10, 20, 30, 40, 50)]


def test_no_interval_is_closed():
    data = DATA.assign(time=DATA["time"] + 1.0 * (DATA["arm"] == DATA["arm"].max()))
    table = fp.estimate(
        data, time="time", event="event", treatment="arm", method="kaplan-meier", times=[1e-9, 1]
    ).results_table()
    assert table.iloc[1, 4:].tolist() == ["No events"] * 3 and table.iloc[5, 4] == "No events"
    limits = pd.DataFrame(
        {"estimate": [np.inf, 0.0002, 30], "lower": [np.inf, 0.0001, 20], "upper": [np.inf, 0.0004, 40]}
    )
    assert interval_texts(limits, 1, infinite="not reached")[:2] == ["not reached", "0.0002 (0.0001 to 0.0004)"]


def test_word_keeps_short_tables_whole_boxes_its_warnings_and_has_today_s_date(tmp_path):
    import docx

    file = docx.Document(
        fp.report(fp.estimate(DATA[:45], time="time", event="event", treatment="arm", times=1), tmp_path / "a.docx")
    )
    assert file.core_properties.created.year >= 2026
    assert all(row.cells[0].paragraphs[0].paragraph_format.keep_with_next for row in file.tables[0].rows[:-1])
    assert (
        any(paragraph.style.name == "Warning" for paragraph in file.paragraphs)
        and "pBdr" in file.styles["Warning"].element.xml
    )


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"times": 2}, "Times: time 2"),
        ({"exclude": {"refused": np.arange(len(DATA)) < 50}}, "Exclusions: refused"),
        ({}, "Nothing: it is the main analysis"),
    ],
)
def test_what_an_analysis_changes_comes_from_its_options(change, words, tmp_path):
    call = {
        "time": "time",
        "event": "event",
        "treatment": "arm",
        "times": 4,
        "exclude": {"refused": np.arange(len(DATA)) < 9},
    }
    page = Page(
        fp.report(
            fp.estimate(DATA, **call), tmp_path / "a.html", analyses=fp.analyses(DATA, vary={"Other": change}, **call)
        )
    )
    assert page.column("analyses", "Change") == [words] and "Each ... stands for" in page.text
