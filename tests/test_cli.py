"""The command line."""

import io
import json
import subprocess
import sys

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fastpseudo as fp
from fastpseudo.cli.commands import main
from fastpseudo_kernels.runtime.inventory import called_from_python
from tests.support import ROLES, SHARED, cohort, needs_shared, numbers, python

DATA = cohort(300, causes=2)


@pytest.fixture
def run(tmp_path, capsys):
    def call(flags, data=DATA):
        data.to_csv(tmp_path / "cohort.csv", index=False)
        roles = [f"--{role}={name}" for role, name in ROLES.items()]
        return main(["estimate", str(tmp_path / "cohort.csv"), *roles, *flags.split()]), *capsys.readouterr()

    return call


def test_the_demo_says_that_it_is_simulated():
    done = subprocess.run([sys.executable, "-m", "fastpseudo", "demo"], capture_output=True, text=True, check=True)
    assert "SIMULATED, not real patients: 44,551 rows" in done.stdout and not done.stderr


@needs_shared
def test_the_catheterization_study(capsys):
    flags = "--time days --event death --treatment swang1 --propensity . --estimand rmst --times 180"
    assert main(["estimate", str(SHARED / "data" / "rhc.csv"), *flags.split()]) == 0
    assert "-9.516 2.160" in " ".join(capsys.readouterr().out.split())


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("--propensity x1 x2 --weights treated --focal 1", {"propensity": "x1 + x2", "weights": "treated", "focal": 1}),
        ("--propensity x1*x2 --trim symmetric 0.2", {"propensity": "x1*x2", "trim": ("symmetric", 0.2)}),
        ("--propensity x1 + x2 --propensity-link probit", {"propensity": fp.Propensity("x1 + x2", "probit")}),
        ("--estimand cif --cause 2 --strata x2 arm", {"estimand": "cif", "cause": 2, "strata": ["x2", "arm"]}),
        ("--censoring 1 --method nelson-aalen", {"censoring": "1", "method": "nelson-aalen"}),
        ("--censoring x1 arm --pooled-censoring", {"censoring": fp.Censoring("x1 + arm", by_arm=False)}),
        ("--outcome x1 --outcome-link log", {"outcome": fp.Outcome("x1", "log")}),
        ("--cluster site --sample-weight c --censored 2", {"cluster": "site", "sample_weight": "c", "censored": 2}),
    ],
)
def test_flags_are_the_keywords(run, flags, options):
    status, out, _ = run(f"{flags} --times 3,6 --format csv")
    assert status == 0
    expected = numbers(fp.estimate(DATA, **ROLES, times=[3, 6], **options))
    assert_allclose(pd.read_csv(io.StringIO(out))[["estimate", "se"]], expected, rtol=1e-8)


def test_json_with_the_options_of_the_tables(run):
    _, out, _ = run("--times 3 6 --format json --scale ratio --reference 1 --level 0.9 --band --bootstrap 20 --seed 4")
    expected = fp.estimate(DATA, **ROLES, times=[3, 6]).bootstrap(20, 4).contrasts("ratio", 1, 0.9, True)
    assert_allclose(pd.DataFrame(json.loads(out)["contrasts"]), expected, rtol=1e-8)


@pytest.mark.parametrize("form", ["table", "csv", "json"])
def test_hazard_ratios_are_printed(run, form):
    assert "hazard ratio" in run(f"--method weighted-cox --times max --format {form}")[1].lower().replace("_", " ")


def test_a_label_cannot_become_a_spreadsheet_formula(run):
    _, out, _ = run("--times 3 --format csv", DATA.assign(arm=DATA["arm"].map({0: "=1+1", 1: "@home"})))
    assert pd.read_csv(io.StringIO(out))["arm"].tolist() == ["'=1+1", "'@home", "'@home"]


def test_warnings_go_to_standard_error(run):
    status, out, err = run("--times 3", DATA.assign(event=DATA["event"] * DATA["arm"]))
    assert status == 0 and "warning: Arm 0 has no events" in err and err.count("no events") == 1
    assert out.count("no events") == 1  # A table that goes to a file keeps its findings.


@pytest.mark.parametrize(
    ("flags", "status", "message"),
    [
        ("--cluster sites", 2, "Did you mean 'site'"),
        ("--times soon", 2, "--times takes numbers"),
        ("--times 99", 2, "ends at 8"),
        ("--estimand cif", 2, "needs --cause"),
        ("--outcome-link log", 2, "without --outcome"),
        ("--level 95", 2, "between 0 and 1"),
        ("--trim symmetric --propensity x1", 2, "pair"),
        ("--bootstrap 0", 2, "whole number"),
        ("--plot figure.doc", 2, ".png"),
        ("--plot no/such/folder/figure.png", 2, "No such file"),
        ("--propensity tell", 1, "separation"),
    ],
)
def test_bad_input_gets_a_plain_message(run, flags, status, message):
    found, out, err = run(flags, DATA.assign(tell=DATA["arm"]))
    assert (found, out) == (status, "") and err.startswith("error: ") and message in err


def test_a_missing_file(capsys):
    assert main(["estimate", "absent.csv", "--time=t", "--event=e", "--treatment=a"]) == 2
    assert "no file 'absent.csv'" in capsys.readouterr().err


def test_a_plot_is_saved(run, tmp_path):
    assert run(f"--plot {tmp_path / 'curves.svg'}")[0] == 0
    assert "Number at risk" in (tmp_path / "curves.svg").read_text()


@pytest.mark.parametrize(("flags", "expected"), [("--version", fp.__version__), ("estimate --help", "example:")])
def test_version_and_help(flags, expected, capsys):
    with pytest.raises(SystemExit, match="0"):
        main(flags.split())
    assert expected in capsys.readouterr().out


def test_compile_reaches_every_kernel():
    said = python("from fastpseudo.cli import main; raise SystemExit(main(['compile']))").split()
    assert said[0] == said[2] == str(len(called_from_python()))
