"""Intervals, bands, tests, clusters and pooling, against their definitions."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import fastpseudo as fp
from fastpseudo.api.effects import record_of
from tests.support import METHODS, analyse, cohort, every_comparison

DATA = cohort(400, arms=3, tied=False)
GRID = np.linspace(0.5, 7, 14)


@every_comparison
def test_errors_and_the_wald_test_follow_from_the_influence(entry):
    fit = analyse(entry, DATA, times=5)
    d, estimates, contrasts = fit.influence(5), fit.arms()["estimate"].to_numpy(), fit.contrasts()
    pairs = np.array([[-1, 1, 0], [-1, 0, 1], [0, -1, 1]])
    assert contrasts[["arm", "reference"]].to_numpy().tolist() == [[1, 0], [2, 0], [2, 1]]
    assert_allclose(fit.arms()["se"], np.linalg.norm(d, axis=0))
    assert_allclose(contrasts["se"], se := np.linalg.norm(d @ pairs.T, axis=0))
    assert_allclose(contrasts["upper"], pairs @ estimates + stats.norm.ppf(0.975) * se)
    assert_allclose(contrasts["p_value"], 2 * stats.norm.sf(np.abs(pairs @ estimates) / se))
    ratios, log_se = fit.contrasts("ratio", level=0.9), np.linalg.norm(d / estimates @ pairs.T, axis=0)
    assert_allclose(np.log(ratios["lower"]), pairs @ np.log(estimates) - stats.norm.ppf(0.95) * log_se)
    gaps = pairs[:2] @ estimates
    wald = gaps @ np.linalg.solve(pairs[:2] @ d.T @ d @ pairs[:2].T, gaps)
    assert_allclose(fit.test().at_times, [[5, wald, 2, stats.chi2.sf(wald, 2)]])


def test_a_reference_arm():
    fit = analyse("pseudo", DATA, times=5)
    against = fit.contrasts(reference=1)
    assert against[["arm", "reference"]].to_numpy().tolist() == [[0, 1], [2, 1]]
    assert_allclose(against["estimate"], fit.contrasts()["estimate"][[0, 2]] * [-1, 1])


@pytest.mark.parametrize("estimand", ["survival", "rmst", "cif", "rmtl"])
@pytest.mark.parametrize("band", [False, True])
def test_intervals_stay_in_range(estimand, band):
    arms = analyse("pseudo", DATA[:40], estimand=estimand, times=np.linspace(0, 8, 33)).arms(0.999, band)
    top = arms["time"] if estimand in ("rmst", "rmtl") else 1
    inside = arms["estimate"].clip(0, top)
    assert ((arms["lower"] >= 0) & (arms["lower"] <= inside) & (inside <= arms["upper"]) & (arms["upper"] <= top)).all()


def test_a_ratio_without_events_is_left_out_with_a_warning():
    fit = analyse("kaplan-meier", DATA, estimand="cif", times=[0, 4])
    with pytest.warns(fp.DiagnosticWarning, match="two positive estimates"):
        assert fit.contrasts("ratio")["time"].tolist() == [4] * 3


@pytest.mark.parametrize("method", ["kaplan-meier", "nelson-aalen", "pseudo"])
@pytest.mark.parametrize(("whole", "part"), [("survival", "cif"), ("rmst", "rmtl")])
def test_survival_and_the_incidences_add_up(method, whole, part):
    data = cohort(300, causes=3)
    options = [{"estimand": whole}] + [{"estimand": part, "cause": cause} for cause in (1, 2, 3)]
    fits = [analyse(method, data, **option) for option in options]
    assert_allclose(sum(fit.arms()["estimate"] for fit in fits), 1 if whole == "survival" else [3, 3, 6, 6])
    assert_allclose(sum(fit.influence(6) for fit in fits), 0, atol=1e-13)


@pytest.mark.parametrize(("entry", "count"), [(entry, 400) for entry in [*METHODS, "trial"]] + [("pseudo", 30_000)])
def test_bands_and_the_supremum_test_equal_a_multiplier_bootstrap(entry, count):
    """30,000 rows are more than a band keeps, so they are sketched."""
    fit = analyse(entry, cohort(count, tied=False), estimand="survival", times=GRID)
    whole, curves = fit.contrasts(band=True), fit.test().curves
    band = whole.query("band_start <= time <= band_stop")
    d = np.array([fit.influence(t) @ [-1, 1] for t in band["time"]])
    maxima = np.abs(np.random.default_rng(1).multivariate_normal(np.zeros(len(d)), np.corrcoef(d), 100_000)).max(axis=1)
    assert len(band) > 10 and (whole.drop(band.index)[["lower", "upper"]] == [-1, 1]).all(axis=None)
    assert_allclose((band["upper"] - band["estimate"]) / band["se"], np.quantile(maxima, 0.95), rtol=0.02)
    assert_allclose(curves["statistic"], (band["estimate"].abs() / band["se"]).max())
    assert_allclose(curves["p_value"], np.mean(maxima > curves["statistic"].item()), atol=0.02)
    pd.testing.assert_frame_equal(fit.contrasts(band=True), whole, check_exact=True)


def test_a_band_at_one_time_is_the_interval():
    fit = analyse("pseudo", DATA, times=5)
    assert_allclose(fit.arms(band=True), fit.arms().assign(band_start=5, band_stop=5))


def test_an_average_over_times():
    fit = analyse("trial", DATA, estimand="survival", times=[1, 2, 4, 6])
    weights = np.array([0, 1, 1.75, 0.25]) / 3
    d = sum(weight * fit.influence(t) for weight, t in zip(weights, [1, 2, 4, 6], strict=True)) @ [-1, 1, 0]
    expected = [2, 5, fit.contrasts()["estimate"][::3] @ weights, np.linalg.norm(d)]
    assert_allclose(fit.average(2, 5).loc[0, ["start", "stop", "estimate", "se"]], expected)
    with pytest.raises(fp.InputError, match="within the fit's times"):
        fit.average(0, 5)


def test_small_sample_intervals_of_plain_means():
    data = DATA[:30].assign(event=1)
    arms = analyse("pseudo", data, propensity=None, times=8).contrasts(small_sample=True)
    by_arm = data.groupby("arm")["time"]
    u = ((data["time"] - by_arm.transform("mean")) / (by_arm.transform("size") - 1))[data["arm"] < 2]
    assert_allclose(arms["se"][0], np.linalg.norm(u))
    assert_allclose(
        arms["upper"][0] - arms["estimate"][0], stats.t.ppf(0.975, (u @ u) ** 2 / sum(u**4)) * arms["se"][0]
    )


def test_the_summary_in_a_terminal_and_in_a_notebook():
    data = DATA.assign(arm=DATA["arm"].map({0: "<b>none</b>", 1: "$5 or $6", 2: "drug"}))
    fit = analyse("nelson-aalen, censoring", data, trim=("symmetric", 0.2))
    text, html = " ".join(str(fit).split()), fit._repr_html_()
    used = data.loc[fit.weights.index]
    for words in (
        "Restricted mean survival time, by arm",
        "(overlap weights), with symmetric trimming at 0.2",
        f"{len(used)} rows, {used['event'].sum()} events",
        f"{len(data) - len(used)} rows trimmed",
        f"{fit.contrasts()['estimate'][0]:.3f}",
    ):
        assert words in text and words in html
    assert "<b>none" not in html and "&lt;b&gt;none" in html and "$5 or $6" not in html


@pytest.mark.parametrize("method", ["kaplan-meier", "pseudo-standardized", "cox-standardized"])
def test_leverage_is_the_share_of_the_weights_that_the_method_fits_with(method):
    """One cluster holds half of each arm."""
    data = DATA.assign(site=DATA["site"] * (DATA.index % 2))
    fit = analyse(method, data, times=5, weights="ipw", cluster="site")
    weights = fit.weights if method == "kaplan-meier" else 1 + 0 * fit.weights
    shares = pd.crosstab(data["site"], data["arm"], weights, aggfunc="sum", normalize="columns")
    assert shares.max(axis=None) > 0.4
    corrected = pd.DataFrame(fit.influence(5)).groupby(data["site"]).sum() / (1 - shares)
    assert_allclose(fit.arms(small_sample=True)["se"], np.linalg.norm(corrected, axis=0))


def test_the_sketch_keeps_the_covariance_between_times():
    """Late events all have derivatives of one sign at an early time. Summed without signs, they would not cancel."""
    fit = analyse("kaplan-meier", cohort(60_000, tied=False).assign(x1=0.0, x2=0), estimand="survival", times=GRID)
    root, d = record_of(fit).inference.root()[0], np.array([fit.influence(t)[:, 0] for t in GRID])
    assert root.shape[1] < d.shape[1] / 7
    assert_allclose(np.corrcoef(root), np.corrcoef(d), atol=0.04)
    assert_allclose(np.linalg.norm(root, axis=1), np.linalg.norm(d, axis=1), rtol=0.03)


def test_the_sketch_does_not_add_up_copies_of_a_row():
    """Equal rows are dealt to the buckets in turn, so that without signs every bucket would hold the same mixture."""
    data = cohort(40).loc[np.arange(80_000) % 40]
    fit = analyse("kaplan-meier", data, estimand="survival", times=[2, 4, 6])
    root = record_of(fit).inference.root()
    assert_allclose(np.linalg.norm(root, axis=2).T.ravel(), fit.arms()["se"], rtol=0.04)


@pytest.mark.parametrize(("estimand", "top"), [("survival", 1), ("rmst", 5), ("cumhaz", np.inf)])
def test_an_arm_s_interval_is_built_on_the_logit_or_log_scale(estimand, top):
    arms = analyse("nelson-aalen", DATA, estimand=estimand, times=5).arms(0.9)
    value, se = arms["estimate"], arms["se"]
    for end, sign in (("lower", -1), ("upper", 1)):
        moved = np.log(value / (1 - value / top)) + sign * stats.norm.ppf(0.95) * se / (value * (1 - value / top))
        assert_allclose(arms[end], np.exp(moved) / (1 + np.exp(moved) / top))


def test_the_covariance_across_times_by_cells_is_that_of_the_rows():
    times = np.arange(1, 8, 0.25)
    fit = analyse("pseudo", cohort(20_000, arms=3), estimand="survival", times=times)
    root = record_of(fit).inference.root().reshape(3 * len(times), -1)
    by_row = np.array([fit.influence(t).T for t in times]).transpose(1, 0, 2).reshape(len(root), -1)
    assert root.shape[1] == len(root)
    assert_allclose(root @ root.T, by_row @ by_row.T, atol=1e-15)
