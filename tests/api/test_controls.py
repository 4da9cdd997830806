"""Calibration on negative controls."""

import html
import re

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import optimize, stats

import fastpseudo as fp
from bench.validation.codes import ROLES, with_controls

DATA = with_controls(2500, 22, 0.7, 0.0, 0)
DATA["event_21"] = DATA["event_21"].mask((DATA["event_21"] == 1) & (DATA["arm"] == 1), 0)
DATA["event_22"] = DATA["event_22"].replace(1, 0)
CONTROLS = [f"control {number}" for number in range(1, 23)]
VARY = {name: {"time": f"days_{n}", "event": f"event_{n}"} for n, name in enumerate(["stroke", *CONTROLS])}
STUDY = ROLES | {"propensity": "age", "estimand": "cif", "cause": 1}


@pytest.fixture(scope="module")
def found():
    return fp.analyses(DATA, vary=VARY, **STUDY)


def twin(y, se):
    """Restricted likelihood is the likelihood of the differences between the controls."""
    differences = np.diff(np.eye(len(y)), axis=0)

    def cost(tau):
        return -stats.multivariate_normal.logpdf(differences @ y, cov=differences * (tau**2 + se**2) @ differences.T)

    tau = optimize.minimize_scalar(cost, bounds=(0, 2), method="bounded", options={"xatol": 1e-9}).x
    weight = 1 / (tau**2 + se**2)
    return np.average(y, weights=weight), tau, 1 / weight.sum()


@pytest.mark.parametrize("scale", ["hazard ratio", "risk ratio"])
def test_against_a_twin(found, scale):
    ratios = found.hazard_ratios(until=1) if scale == "hazard ratio" else found.contrasts("risk ratio")
    y, se = np.log(ratios["estimate"][:21]).to_numpy(), (ratios["se"] / ratios["estimate"])[:21].to_numpy()
    with pytest.warns(fp.DiagnosticWarning) as caught:
        table = found.calibrated(CONTROLS, scale=scale, level=0.9)
    said = " ".join(str(warning.message) for warning in caught)
    assert "2 of the 22 controls" in said and ("competing events" in said) == (scale == "risk ratio")
    assert table["analysis"].tolist() == list(VARY)[:21] and table["control"].tolist() == [False] + [True] * 20
    for row in (0, 5):
        others = np.setdiff1d(range(1, 21), row)
        mean, tau, variance = twin(y[others], se[others])
        t = stats.t(len(others) - 2, y[row] - mean, np.sqrt(se[row] ** 2 + tau**2 + variance))
        expected = [*np.exp([y[row], t.median(), *t.interval(0.9)]), 2 * min(t.cdf(0), t.sf(0))]
        np.testing.assert_allclose(
            table.loc[row, ["uncalibrated", "estimate", "lower", "upper", "p_value"]].astype(float), expected, rtol=1e-5
        )
    mean, tau, _ = twin(y[1:], se[1:])
    error = found.systematic_error(CONTROLS, scale=scale).iloc[0, 2:].astype(float)
    share = np.mean(np.abs(y[1:]) > 1.959964 * se[1:])
    np.testing.assert_allclose(
        error, [20, 2, mean, tau, stats.foldnorm.mean(abs(mean) / tau, scale=tau), share], atol=1e-5
    )
    flipped = found.calibrated(CONTROLS, scale=scale, reference=1, level=0.9)
    np.testing.assert_allclose(flipped["upper"], 1 / table["lower"], rtol=1e-6)


def test_too_few_or_unfit_controls(found):
    with pytest.warns(fp.DiagnosticWarning, match="Only 12 controls"):
        found.calibrated(CONTROLS[:12])
    for controls, words in ((CONTROLS[11:], "only 9"), (["control 100"], "Did you mean"), ("control 1", "a list")):
        with pytest.raises(fp.InputError, match=words):
            found.calibrated(controls)
    with pytest.raises(fp.InputError, match="pools the causes"):
        fp.analyses(DATA, vary=VARY, **ROLES).calibrated(CONTROLS)


def test_a_control_without_events_sinks_nothing(found):
    assert len(found.contrasts("ratio")) == 21 and "control 20" in str(found)
    found.plot(Figure().subplots(), scale="ratio"), found.plot(Figure().subplots(), scale="hazard ratio")


def test_the_plot_draws_every_ratio_and_the_calibrated_limit(found):
    ax, table = found.plot_controls(CONTROLS, Figure().subplots()), found.calibrated(CONTROLS)
    controls, outcome = ax.lines[-2:]
    np.testing.assert_allclose([*outcome.get_xdata(), *controls.get_xdata()], table["uncalibrated"])
    point = outcome.get_xydata()[0]
    assert any(area.get_paths()[0].contains_point(point) for area in ax.collections) == (table["p_value"][0] < 0.05)


def test_a_warning_that_many_analyses_share_is_told_once():
    with pytest.warns(fp.DiagnosticWarning) as caught:
        fp.analyses(DATA.assign(site=DATA.index % 8), vary=VARY, **STUDY, cluster="site")
    assert sum("only 8 clusters" in str(warning.message) for warning in caught) <= 3


def test_the_report(found, tmp_path):
    def text(**options):
        path = fp.report(found.fits["stroke"], tmp_path / "a.html", analyses=found, controls=CONTROLS, **options)
        return html.unescape(re.sub(r"<[^>]*>", " ", path.read_text(encoding="utf-8")))

    row, plain = found.calibrated(CONTROLS).iloc[0], text()
    answer = f"{row['estimate']:.2f} (95% CI {row['lower']:.2f} to {row['upper']:.2f}) for"
    assert answer in plain and "biased as the controls are" in plain and "Schuemie" in plain
    assert "2 of the 22 controls" in plain and "control 3" not in plain
    assert answer not in text(min_count=150)
    with pytest.raises(fp.InputError, match="analyses="):
        fp.report(found.fits["stroke"], tmp_path / "a.html", controls=CONTROLS)


def test_analyses_see_a_column_of_patients_as_one_fit_does():
    twice = DATA.iloc[np.arange(1000) // 2].assign(patient=np.arange(1000) // 2)
    with pytest.warns(fp.DiagnosticWarning, match="'patient'"):
        fp.analyses(twice, vary={"stroke": VARY["stroke"]}, **STUDY)
