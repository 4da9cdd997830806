"""What the plots draw."""

import matplotlib
import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

from tests.support import analyse, cohort

PLOTS = ["plot", "plot_contrasts", "plot_balance", "plot_overlap"]
GRID = np.linspace(0.5, 7, 14)


def axes():
    return Figure(layout="constrained").subplots()


def test_curves_and_numbers_at_risk():
    data = cohort(300)
    fit = analyse("pseudo", data, estimand="survival", times=GRID)
    ax = fit.plot(axes())
    texts = [text.get_text() for text in ax.texts]
    for arm, line in enumerate(ax.lines):
        assert_allclose(line.get_ydata(), [1, *fit.arms().query(f"arm == {arm}")["estimate"]])
        counts = [str(((data["arm"] == arm) & (data["time"] >= tick)).sum()) for tick in ax.get_xticks() if tick <= 7]
        assert " ".join([str(arm), *counts]) in " ".join(texts)
    assert len(ax.lines) == 2 and ax.get_ylabel() == "Survival probability"


def test_contrasts_and_balance():
    fit = analyse("pseudo", cohort(300), times=GRID)
    assert_allclose(fit.plot_contrasts(axes(), scale="ratio").lines[0].get_ydata(), fit.contrasts("ratio")["estimate"])
    assert_allclose(fit.plot_balance(axes()).lines[1].get_xdata(), np.sort(fit.balance()["smd_before"]))


@pytest.mark.parametrize("plot", PLOTS)
@pytest.mark.parametrize(("arms", "times"), [(2, GRID), (5, GRID), (3, 4)])
def test_labels_stay_text_and_settings_stay_put(plot, arms, times):
    """Between dollar signs, these labels would be bad mathematics, and drawing would fail."""
    data = cohort(400, arms).rename(columns={"x1": r"$\cost$"})
    fit = analyse("pseudo", data.assign(arm=r"_$\dose$ " + data["arm"].astype(str)), [r"$\cost$"], times=times)
    settings, ax = matplotlib.rcParams.copy(), axes()
    assert getattr(fit, plot)(ax) is ax
    ax.figure.draw_without_rendering()
    assert len(ax.get_legend().get_texts()) >= 1 and dict.items(matplotlib.rcParams) == dict.items(settings)


@pytest.mark.parametrize(("scale", "null", "axis"), [("difference", 0, "linear"), ("ratio", 1, "log")])
def test_the_line_of_no_effect(scale, null, axis):
    ax = analyse("pseudo", cohort(300), times=GRID).plot_contrasts(axes(), scale=scale)
    assert list(ax.lines[-1].get_ydata()) == [null, null] and ax.get_yscale() == axis


@pytest.mark.parametrize("options", [{}, {"level": 0.8}, {"band": True}], ids=str)
@pytest.mark.parametrize("times", [GRID[4:], [3, 5]], ids=["shaded", "bars"])
def test_the_shading_runs_from_the_lower_limit_to_the_upper(times, options):
    fit = analyse("kaplan-meier", cohort(1000, tied=False), estimand="survival", times=times)
    for plot, table in (
        (fit.plot, fit.arms(**options).query("arm == 0")),
        (fit.plot_contrasts, fit.contrasts(**options)),
    ):
        drawn = np.concatenate([path.vertices[:, 1] for path in plot(axes(), **options).collections[0].get_paths()])
        assert set(table[["lower", "upper"]].to_numpy().ravel()) <= set(drawn)
        assert not set(table["estimate"]) & set(drawn)
