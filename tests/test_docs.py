"""The docs against the code."""

import inspect
import re
import shlex
import shutil

import matplotlib.pyplot as plt
import pandas as pd
import pyreadstat
import pytest

import fastpseudo as fp
import fastpseudo_kernels
from bench.manual.diagrams import DIAGRAMS
from bench.manual.examples import EXAMPLE, FIGURE
from fastpseudo.cli.commands import main
from fastpseudo.reporting.papers import PAPERS
from tests.support import ROOT

PAGES = {path.name: path for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}
TEXTS = {name: path.read_text(encoding="utf-8") for name, path in PAGES.items()}
GUIDES = ["tutorial", "registry", "trial", "grace", "emulate", "histories", "claims", "benefit"]

PATIENTS = fp.simulate.ClosingDate(1500).sample(0)
DEATHS = PATIENTS["event"].to_numpy()


def registry_files():
    """The same patients in the layouts of SEER, the NCDB and CDISC."""
    time, died, arm, severity, year = (PATIENTS[name] for name in ("time", "event", "arm", "severity", "year"))
    row, age = PATIENTS.index.to_series(), (65 + 8 * severity).round()
    seer = {
        "Survival months": time.map("{:04.0f}".format).mask(row % 50 == 0, "Unknown"),
        "SEER cause-specific death classification": died.map(
            {0: "Alive or dead of other cause", 1: "Dead (attributable to this cancer dx)"}
        ),
        "Chemotherapy recode (yes, no/unk)": arm.map({0: "No/Unknown", 1: "Yes"}),
        "Age recode with <1 year olds": (age.clip(55, 75) // 5 * 5).map(lambda low: f"{low:.0f}-{low + 4:.0f} years"),
        "Year of diagnosis": year.astype(int),
        "Grade": (row % 3).map({0: "I", 1: "II", 2: "III"}).mask(row % 40 == 1, "Blank(s)"),
    }
    pd.DataFrame(seer).to_csv("seer.txt", sep="\t", index=False)
    ncdb = {
        "PUF_FACILITY_ID": "F" + (row % 90).astype(str),
        "AGE": age.mask(row % 70 == 0, 999),
        "TUMOR_SIZE": (10 + row % 60).mask(row % 9 == 0, 999),
        "CDCC_TOTAL_BEST": row % 4,
        "YEAR_OF_DIAGNOSIS": year,
        "RX_SUMM_SURG_PRIM_SITE": (50 * arm).mask(row % 100 == 0, 99),
        "DX_LASTCONTACT_DEATH_MONTHS": time.round(2),
        "PUF_VITAL_STATUS": 1 - died,
    }
    pyreadstat.write_sav(pd.DataFrame(ncdb), "ncdb.sav")
    adtte = {
        "AVAL": (30 * time).round(),
        "CNSR": (1 - died) * (1 + row % 2),
        "TRTP": arm.map({0: "Placebo", 1: "Drug"}),
    }
    adtte = pd.DataFrame(adtte | {"AGE": age, "SEX": (row % 2).map({0: "F", 1: "M"})})
    pyreadstat.write_xport(
        pd.concat([adtte.assign(PARAMCD=code) for code in ("PFS", "OS")]), "adtte.xpt", file_format_version=5
    )


@pytest.mark.parametrize("page", [name for name, text in TEXTS.items() if EXAMPLE.search(text)])
def test_examples_print_what_the_page_shows(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    names = {}
    if page == "data.md":
        registry_files()
    for code, shown in EXAMPLE.findall(TEXTS[page]):
        exec(code, names)
        printed = capsys.readouterr().out
        assert not shown or printed.split() == shown.split()
        if page == "data.md":  # Every recipe has the same patients.
            assert names["fit"].follow_up()["events"].sum() == DEATHS[names["fit"].weights.index % 1500].sum()
    plt.close("all")
    assert all(name in DIAGRAMS or (tmp_path / name).exists() for name in FIGURE.findall(TEXTS[page]))


def test_every_guide_has_its_figures_and_none_is_left_over():
    assert all(set(FIGURE.findall(TEXTS[f"{guide}.md"])) - set(DIAGRAMS) for guide in GUIDES)
    shown = {name for text in TEXTS.values() for name in FIGURE.findall(text)}
    assert shown == {path.name for path in (ROOT / "docs" / "figures").iterdir()} >= set(DIAGRAMS)
    assert all(draw().axes for draw in DIAGRAMS.values())


def test_the_command_line_examples(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fp.simulate.registry(5000).to_csv("cohort.csv")
    commands = re.findall(r"^fastpseudo (.*)", TEXTS["api.md"].replace("\\\n", ""), re.MULTILINE)
    assert [main(shlex.split(command)) for command in commands] == [0, 0, 0]


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", TEXTS[page]):
        path = PAGES[page].parent / (target or page)
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


@pytest.mark.parametrize(
    ("module", "page"), [(fp, "api.md"), (fp.simulate, "api.md"), (fastpseudo_kernels, "kernels.md")]
)
def test_every_public_name_is_documented(module, page):
    for name in module.__all__:
        value = getattr(module, name)
        assert re.search(rf"[`.]{name}\b", TEXTS[page]) and value.__doc__, name
        members = vars(value).items() if inspect.isclass(value) else []
        for member, function in [(name, value), *members]:
            if inspect.isfunction(function) and not member.startswith("_"):
                assert re.search(rf"[`.]{member}\b", TEXTS[page]), member
                for parameter in inspect.signature(function).parameters.keys() - {"self"}:
                    assert re.search(rf"\b{parameter}\b", function.__doc__), (member, parameter)


def test_the_table_of_papers_names_real_functions_and_tests():
    rows = re.findall(r"\| `(\S+\.py)`: (.*?) \| `(\S+\.py)` \|", TEXTS["architecture.md"])
    assert len(rows) > 15
    for file, names, test in rows:
        (path,) = [path for top in ("fastpseudo", "kernels/fastpseudo_kernels") if (path := ROOT / top / file).exists()]
        assert (ROOT / "tests" / test).exists()
        for name in re.findall(r"\w+", names):
            assert re.search(rf"^(class|def) {name}\b", path.read_text(encoding="utf-8"), re.MULTILINE), name


def test_the_manual_lists_every_paper_that_can_be_cited():
    assert all(paper in TEXTS["methods.md"] for paper in PAPERS.values())


def test_the_recipe_for_omop_gives_the_three_kinds_of_table(tmp_path):
    archive = ROOT.parent / "shared" / "data" / "Synthea27Nj_5.4.zip"
    if not archive.exists():
        pytest.skip("Synthea's sample database is not beside the project")
    shutil.unpack_archive(archive, tmp_path)
    names = {"fp": fp}
    exec(next(code for code, _ in EXAMPLE.findall(TEXTS["claims.md"]) if "def omop" in code), names)
    line, drugs, conditions, measurements = names["omop"](next(tmp_path.rglob("PERSON.csv")).parent)
    line = line.treatment({"Acetaminophen": drugs.matching(1127433)}).new_users(washout=365)
    line = line.latest("weight", measurements.matching(3025315)).outcome("sinusitis", conditions.matching(40481087))
    patients, periods, events = line.patients(), line.periods("sinusitis", days=365), line.events("sinusitis")
    assert len(patients) > 3 and patients["weight"].between(2, 200).any()
    assert periods.groupby("person_id")["sinusitis"].max().tolist() == patients["sinusitis"].tolist()
    assert events.groupby("person_id")["days"].min().tolist() == patients["sinusitis_days"].tolist()
