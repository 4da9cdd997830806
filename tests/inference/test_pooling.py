"""Rubin's rules."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import fastpseudo as fp
from tests.support import analyse, cohort, numbers

DATA = cohort(400, arms=3, tied=False)
GRID = np.linspace(0.5, 7, 14)


@pytest.mark.parametrize("entry", ["pseudo", "weighted-cox", "trial", "regress"])
def test_pooling_is_rubins_rules(entry):
    noise = np.random.default_rng(0).normal(size=(4, len(DATA)))
    fits = [analyse(entry, DATA.assign(x1=DATA["x1"] + values)) for values in noise]
    estimates, errors = np.array([numbers(fit) for fit in fits]).T
    between, pooled = 1.25 * estimates.var(axis=1, ddof=1), fp.pool(fits)
    total = (errors**2).mean(axis=1) + between
    assert_allclose(numbers(pooled).T, [estimates.mean(axis=1), np.sqrt(total)])
    table = pooled.coefficients() if entry == "regress" else pooled.contrasts()
    quantile = stats.t.ppf(0.975, 3 * (total / between) ** 2)[-len(table) :]
    assert_allclose(table["upper"], table["estimate"] + quantile * table["se"], rtol=1e-6)
    assert "Rubin's rules over 4" in str(pooled)


def test_pooling_copies_changes_nothing_and_other_analyses_are_refused():
    fit = analyse("pseudo", DATA, times=GRID)
    assert_allclose(fp.pool([fit, fit]).arms(band=True), fit.arms(band=True), rtol=1e-6)
    with pytest.raises(fp.InputError, match="differ in their weights"):
        fp.pool([fit, analyse("pseudo", DATA, times=GRID, weights="ipw")])
    with pytest.raises(fp.InputError, match="two or more"):
        fp.pool([fit])
    assert_allclose(fp.pool([fit, fit]).balance()["smd_before"], fit.balance()["smd_before"])


def test_a_pooled_band_has_the_correlation_between_imputations_too():
    """The imputations differ by far more than their errors, and alike at all times, which narrows the band."""
    data, times = cohort(3000, tied=False), np.linspace(2, 5, 7)
    prognosis = np.log(data["time"]) * (2 * data["arm"] - 1)
    fits = [
        analyse("kaplan-meier", data.assign(x1=data["x1"] + k * prognosis), estimand="survival", times=times)
        for k in np.linspace(-1, 1, 30)
    ]
    within = np.mean([(d := np.array([fit.influence(t) @ [-1, 1] for t in times])) @ d.T for fit in fits], axis=0)
    between = (1 + 1 / 30) * np.cov([fit.contrasts()["estimate"] for fit in fits], rowvar=False)
    se = np.sqrt(np.diag(within + between))
    draws = np.random.default_rng(0).multivariate_normal(0 * times, within + between, 100_000) / se
    tail = stats.norm.sf(np.quantile(np.abs(draws).max(axis=1), 0.95))
    band = fp.pool(fits).contrasts(band=True)
    assert_allclose(
        band["upper"] - band["estimate"], se * stats.t.isf(tail, 29 * (se**2 / np.diag(between)) ** 2), rtol=0.02
    )


def test_a_pooled_wald_test_is_an_f_test():
    fits = [analyse("pseudo", DATA.assign(x1=cohort(400, seed=k)["x1"]), times=5) for k in range(3)]
    gaps = np.array([[-1, 1, 0], [-1, 0, 1]])
    estimates = np.array([gaps @ fit.arms()["estimate"] for fit in fits])
    between = 4 / 3 * np.cov(estimates, rowvar=False)
    total = between + np.mean([gaps @ fit.influence(5).T @ fit.influence(5) @ gaps.T for fit in fits], axis=0)
    statistic = estimates.mean(axis=0) @ np.linalg.solve(total, estimates.mean(axis=0))
    degrees = np.min(2 * (np.diag(total) / np.diag(between)) ** 2)
    assert_allclose(fp.pool(fits).test().at_times, [[5, statistic, 2, stats.f.sf(statistic / 2, 2, degrees)]])


def test_a_pooled_average_is_the_pool_of_the_averages():
    fits = [analyse("pseudo", cohort(400).assign(x1=cohort(400, seed=k)["x1"]), times=[2, 4, 6]) for k in range(3)]
    each = np.array([fit.average().loc[0, ["estimate", "se"]] for fit in fits], float)
    expected = each[:, 0].mean(), np.sqrt(np.mean(each[:, 1] ** 2) + 4 / 3 * each[:, 0].var(ddof=1))
    assert_allclose(fp.pool(fits).average().loc[0, ["estimate", "se"]].astype(float), expected)


@pytest.mark.parametrize(
    ("name", "one", "other"),
    [
        ("trim", {"trim": ("symmetric", 0.1)}, {"trim": ("symmetric", 0.15)}),
        ("focal", {"weights": "treated", "focal": 0}, {"weights": "treated", "focal": 1}),
        ("times", {"times": 3}, {"times": 4}),
        ("estimand", {}, {"estimand": "survival"}),
        ("cause", {"estimand": "cif", "cause": 1}, {"estimand": "cif", "cause": 2}),
        ("method", {}, {"method": "kaplan-meier"}),
        ("link", {"outcome": "x1"}, {"outcome": fp.Outcome("x1", "log")}),
    ],
)
def test_fits_that_answer_different_questions_are_refused(name, one, other):
    with pytest.raises(fp.InputError, match=f"differ in their {name}"):
        fp.pool([analyse("pseudo", cohort(300, causes=2), **options) for options in (one, other)])


def test_small_samples_take_barnard_and_rubins_degrees_of_freedom():
    data = cohort(80)
    fits = [analyse("kaplan-meier", data.assign(x1=data["x1"] + k * data["c"]), times=4) for k in range(3)]
    each = [fit.contrasts(small_sample=True).iloc[0] for fit in fits]
    quantiles = [(row["upper"] - row["estimate"]) / row["se"] for row in each]
    complete = np.mean([optimize.brentq(lambda df, q=q: stats.t.ppf(0.975, df) - q, 1, 1e4) for q in quantiles])
    between = 4 / 3 * np.var([row["estimate"] for row in each], ddof=1)
    share = between / (total := between + np.mean([row["se"] ** 2 for row in each]))
    degrees = 1 / (share**2 / 2 + (complete + 3) / ((complete + 1) * complete * (1 - share)))
    row = fp.pool(fits).contrasts(small_sample=True).iloc[0]
    assert_allclose(row["upper"] - row["estimate"], stats.t.ppf(0.975, degrees) * np.sqrt(total), rtol=1e-7)
