"""What the plots draw."""

from itertools import combinations

import matplotlib
import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import fastpseudo as fp
from tests.support import ROLES, analyse, cohort, every_method

PLOTS = ["plot", "plot_contrasts", "plot_balance", "plot_overlap"]
GRID = np.linspace(0.5, 7, 14)


def axes():
    return Figure(layout="constrained").subplots()


def drawn(line, times):
    """As a reader sees it."""
    x, y = map(np.asarray, line.get_data())
    return y[np.searchsorted(x, times, "right") - 1] if line.get_drawstyle() == "steps-post" else np.interp(times, x, y)


@every_method
@pytest.mark.parametrize("whole", [False, True])
def test_a_drawn_curve_is_the_estimated_curve_between_the_times_too(method, whole):
    data = cohort(1500, tied=False).assign(time=lambda d: d["time"] ** 4 / 500)  # Most events come very early.
    fit, times = analyse(method, data, estimand="survival", times=GRID), np.geomspace(1e-4, 7, 40)
    for arm, line in enumerate(fit.plot(axes(), whole=whole).lines):
        assert_allclose(drawn(line, times), fit.at(times).arms().query(f"arm == {arm}")["estimate"], atol=0.006)


def test_long_numbers_at_risk_do_not_overprint():
    data = cohort(300).assign(n=4000)
    ax = fp.estimate(data, **ROLES, frequency="n", times=GRID).plot(axes(), events=True, ticks=np.arange(0, 7.5, 0.5))
    ax.figure.draw_without_rendering()
    boxes = [text.get_window_extent() for text in ax.texts if text.get_visible()]
    assert len(boxes) > 10 and not any(a.overlaps(b) for a, b in combinations(boxes, 2))


def test_the_axis_ends_at_the_last_tick():
    assert analyse("pseudo", cohort(300), times=3).plot(axes(), whole=True, ticks=[0, 2, 4]).get_xlim() == (0, 4)


def test_curves_and_numbers_at_risk():
    data = cohort(300)
    fit = analyse("pseudo", data, estimand="survival", times=GRID)
    ax = fit.plot(axes())
    texts = [text.get_text() for text in ax.texts]
    for arm, line in enumerate(ax.lines):
        assert_allclose(drawn(line, [0, *GRID]), [1, *fit.arms().query(f"arm == {arm}")["estimate"]])
        counts = [str(((data["arm"] == arm) & (data["time"] >= tick)).sum()) for tick in ax.get_xticks() if tick <= 7]
        assert " ".join([str(arm), *counts]) in " ".join(texts)
    assert len(ax.lines) == 2 and ax.get_ylabel() == "Survival probability"


def test_contrasts_and_balance():
    fit = analyse("pseudo", cohort(300), times=GRID)
    assert_allclose(drawn(fit.plot_contrasts(axes(), scale="ratio").lines[0], GRID), fit.contrasts("ratio")["estimate"])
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
        edges = np.concatenate([path.vertices[:, 1] for path in plot(axes(), **options).collections[0].get_paths()])
        assert set(table[["lower", "upper"]].to_numpy().ravel().round(10)) <= set(edges.round(10))
        assert not set(table["estimate"].round(10)) & set(edges.round(10))


def numbers_at_risk(ax):
    ax.figure.draw_without_rendering()
    return {(text.xy[0], text.get_text()) for text in ax.texts if text.xycoords[0] == "data"}


def test_options_of_the_curves():
    data = cohort(300)
    fit = analyse("kaplan-meier", data, estimand="survival", times=GRID)
    options = {"order": [1], "labels": {1: "Drug"}, "colors": {1: "red"}, "ticks": [0, 4], "events": True}
    ax = fit.plot(axes(), risk=True, percent=True, **options)
    (line,), own = ax.lines, data.query("arm == 1")
    assert_allclose(drawn(line, [0, *GRID]), [0, *(1 - fit.arms().query("arm == 1")["estimate"])])
    shaded, limits = (
        ax.collections[0].get_paths()[0].vertices[:, 1],
        1 - fit.arms().query("arm == 1")[["lower", "upper"]],
    )
    assert set(limits.to_numpy().ravel().round(10)) <= set(shaded.round(10))
    assert line.get_color() == "red" and [text.get_text() for text in ax.get_legend().get_texts()] == ["Drug"]
    assert ax.yaxis.get_major_formatter()(0.25, 0) == "25%"
    counts = (own["time"] >= 4).sum(), own["event"][own["time"] <= 4].sum()
    assert numbers_at_risk(ax) == {(0, f"{len(own)} (0)"), (4, "{} ({})".format(*counts))}
    weights = fit.weights[own.index]
    weighted = len(own) * weights[own["time"] >= 4].sum() / weights.sum()
    assert numbers_at_risk(fit.plot(axes(), order=[1], ticks=[4], at_risk="weighted")) == {(4, f"{weighted:.0f}")}


def test_the_whole_curve_starts_at_the_landmark():
    line = analyse("pseudo", cohort(300), estimand="survival", times=4, landmark=1).plot(axes(), whole=True).lines[0]
    assert line.get_xydata()[0].tolist() == [1, 1] and line.get_xdata()[-1] == 8


def test_the_table_follows_the_limits_and_stays_in_its_panel():
    data, figure = cohort(300), Figure(figsize=(9, 8), layout="constrained")
    panels = figure.subplots(2, 2).ravel()
    for ax in panels:
        analyse("pseudo", data, times=GRID).plot(
            ax, order=[0], labels={0: "A name that is far too long to stand beside it"}
        )
    panels[0].set(xlim=(0, 3), xticks=[1, 3])
    assert numbers_at_risk(panels[0]) == {(t, str(((data["arm"] == 0) & (data["time"] >= t)).sum())) for t in (1, 3)}
    for text in panels[0].texts:
        box = text.get_window_extent()
        assert box.x0 >= 0 and box.x1 < panels[1].bbox.x0 and panels[2].bbox.y1 < box.y0 < panels[0].bbox.y0


def test_a_mirrored_histogram_a_flow_and_real_text(tmp_path):
    fit = analyse("pseudo", cohort(300), trim=("symmetric", 0.3))
    heights = [patch.get_data().values.sum() for patch in fit.plot_overlap(axes(), mirrored=True).patches]
    assert_allclose(sorted(heights), [-1, -1, 1, 1])
    steps = [patch.get_data() for patch in fit.plot_overlap(axes(), mirrored=True).patches]
    centres = sorted(np.abs(own.values) @ (own.edges[1:] + own.edges[:-1]) / 2 for own in steps)
    assert centres[2] - centres[1] < 0.005 < centres[1] - centres[0]  # Only the weighted arms have the same mean.
    assert f"{fit.flow()['excluded'].sum()} trimmed" in [text.get_text() for text in fit.plot_flow(axes()).texts]
    fit.plot_balance(axes(), labels={"x1": "Age at diagnosis"}, save=tmp_path / "a.svg")
    assert ">Age at diagnosis</text>" in (tmp_path / "a.svg").read_text()
