"""Every number in a report against the member that it came from; and Table 1 and the methods against the data."""

import json
import re
import zipfile
from html.parser import HTMLParser
from pathlib import Path

import docx
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fastpseudo as fp
from fastpseudo.cli.commands import main
from fastpseudo.estimators.registry import methods
from tests.support import METHODS, ROLES, SHARED, analyse, cohort, every_comparison, every_method, needs_shared

DATA = cohort(900, 3, tied=False).assign(
    stage=lambda d: np.array(["I", "II"])[d["site"] % 2], cost=lambda d: np.exp(d["x1"])
)
CALL = ROLES | {"propensity": "x1 + stage", "times": [2, 5], "method": "kaplan-meier"}


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tables, self.tags, self.links, self._cell = {}, set(), [], False
        self.text = Path(path).read_text(encoding="utf-8")
        self.feed(self.text)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name.endswith(("src", "href"))]
        if tag == "table":
            self._rows = self.tables[dict(attributes)["id"]] = []
        elif tag == "tr":
            self._rows.append([])
        elif tag in ("td", "th"):
            self._cell = True
            self._rows[-1].append("")

    def handle_endtag(self, tag):
        self._cell = False

    def handle_data(self, text):
        if self._cell:
            self._rows[-1][-1] += text


def assert_shows(rows, table):
    """Each number to the digits that it is printed with."""
    assert np.shape(rows[1:]) == table.shape
    for cell, value in zip(np.ravel(rows[1:]), table.astype(object).to_numpy().ravel(), strict=True):
        if isinstance(value, str):
            assert cell == value
        elif cell in ("<0.001", "not reached", "no limit"):
            assert value < 0.001 if cell == "<0.001" else np.isinf(value)
        else:
            assert abs(float(cell.replace(",", "")) - value) <= 0.5001 * 10.0 ** -len(cell.partition(".")[2]), (
                cell,
                value,
            )


def test_every_table_is_that_of_a_member(tmp_path):
    fit, groups = fp.estimate(DATA, **CALL), fp.subgroups(DATA, by="stage", **CALL)
    page = Page(fp.report(fit, tmp_path / "a.html", subgroups=groups, reference=1))
    checks = fit.diagnostics().sort_values("passed", kind="stable")
    members = {
        "table_one": fit.table_one(),
        "flow": fit.flow(),
        "follow_up": fit.follow_up(),
        "overlap": fit.overlap()[
            ["arm", "rows", "trimmed", "effective_size", "largest_share", "own_score_min", "own_score_max"]
        ],
        "arms": fit.arms(),
        "contrasts": fit.contrasts(reference=1),
        "quantiles": fit.quantiles(),
        "quantile_contrasts": fit.quantile_contrasts(reference=1),
        "hazard_ratios": fit.hazard_ratios(1),
        "subgroups": groups.contrasts(reference=1),
        "heterogeneity": groups.test(),
        "diagnostics": checks.assign(passed=checks["passed"].map({True: "passed", False: "FAILED"}))[
            ["check", "passed", "message"]
        ],
    }
    assert list(page.tables) == list(members)
    for name, table in members.items():
        assert_shows(page.tables[name], table)
    word = docx.Document(fp.report(fit, tmp_path / "a.docx", subgroups=groups, reference=1))
    cells = [[[cell.text for cell in row.cells] for row in table.rows] for table in word.tables]
    assert cells == [[[cell.strip() for cell in row] for row in rows] for rows in page.tables.values()]
    assert len(word.inline_shapes) == page.text.count("<svg") == 5
    assert fit.methods().partition("\n")[0] in [paragraph.text for paragraph in word.paragraphs]
    assert all(link.startswith(("#", "data:")) for link in page.links) and "script" not in page.tags


@every_comparison
def test_every_kind_of_fit(entry, tmp_path):
    fit = analyse(entry, DATA[:400], ["x1"])
    assert_shows(Page(fp.report(fit, tmp_path / "a.html")).tables["contrasts"], fit.contrasts())


def test_a_pooled_fit_with_causes(tmp_path):
    data = cohort(400, causes=2)
    fit = fp.pool(
        [analyse("pseudo", data.assign(x1=data["x1"] + k * data["c"]), estimand="rmtl", cause=2) for k in (0, 1)]
    )
    page = Page(fp.report(fit, tmp_path / "a.html"))
    assert_shows(page.tables["hazard_ratios"], fit.hazard_ratios())
    assert "Cause-specific" in page.text and "imputed" in page.text


def test_text_stays_text_and_failed_checks_come_first(tmp_path):
    label = "<script>x</script> {{ 1 }} $a$ & \x0b"
    data = DATA.assign(arm=DATA["arm"].map({0: label, 1: "b", 2: "c"}), id=[f"patient-{k}" for k in DATA.index])
    fit = fp.estimate(data, **CALL | {"times": 0.02}, cluster="id")
    page = Page(fp.report(fit, tmp_path / "a.html", title=label, labels={"x1": label}))
    assert (
        "script" not in page.tags and label in page.tables["arms"][1] + page.tables["arms"][2] + page.tables["arms"][3]
    )
    assert page.text.index("Failed check, few-events") < page.text.index("Population") and "patient-" not in page.text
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
    flags = (
        "--time time --event event --treatment arm --propensity x1 --times 0:4:2 --landmark 0 --format json --by stage"
    )
    flags += " --method doubly-robust --calibrate --quantiles 0.25 --hazard-ratios --until 6 --nnt --e-values --report"
    assert (
        main(["estimate", str(tmp_path / "a.csv"), *flags.replace("0:4", "2:6").split(), str(tmp_path / "a.html")]) == 0
    )
    fit = fp.estimate(DATA, **ROLES, propensity="x1", times=[2, 4, 6], method="doubly-robust", calibrate=True)
    found = json.loads(capsys.readouterr().out)
    tables = {
        "quantiles": fit.quantiles(0.25),
        "hazard_ratios": fit.hazard_ratios(until=6),
        "nnt": fit.nnt(),
        "e_values": fit.e_values(),
    }
    for name, table in tables.items():
        assert_allclose(pd.DataFrame(found[name])["estimate"], table["estimate"], rtol=1e-7)
    assert [row["check"] for row in found["diagnostics"]] == fit.diagnostics()["check"].tolist()
    assert_shows(Page(tmp_path / "a.html").tables["arms"], fit.arms())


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
    "landmark of 1": {"landmark": 1},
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
    assert_shows(Page(page).tables["contrasts"], fit.contrasts())
    assert docx.Document(word).tables[0].cell(0, 2).text == "RHC (n = 2,184)"
