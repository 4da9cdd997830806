import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import stats

import fastpseudo as fp
from tests.support import ROLES, assert_same, cohort

DATA = cohort(900, tied=False).assign(stage=lambda d: np.array(["I", "II", "III"])[d.index % 3])
CALL = ROLES | {"propensity": "x1 + x2", "times": [2, 5]}


@pytest.mark.parametrize("call", [CALL, ROLES | {"covariates": "x1", "learner": "cox", "times": 4}])
def test_each_subgroup_is_a_fit_of_its_own(call):
    groups = fp.subgroups(DATA, by=["stage", "x2"], **call)
    assert list(groups.fits) == [("stage", "I"), ("stage", "II"), ("stage", "III"), ("x2", 0), ("x2", 1)]
    for (name, value), fit in groups.fits.items():
        assert_same(fit, (fp.estimate_trial if "learner" in call else fp.estimate)(DATA[DATA[name] == value], **call))
    assert list(groups.contrasts())[:4] == ["subgroup", "value", "arm", "reference"]
    assert len(groups.diagnostics()) == sum(len(fit.diagnostics()) for fit in groups.fits.values())


@pytest.mark.parametrize("cluster", [None, "site"])
def test_heterogeneity_is_walds_test(cluster):
    groups = fp.subgroups(DATA, by="stage", cluster=cluster, **CALL)
    by_row = pd.concat(
        [pd.Series(fit.influence(5) @ [-1, 1], fit.weights.index) for fit in groups.fits.values()], axis=1
    )
    sums = by_row.fillna(0).groupby(DATA[cluster] if cluster else DATA.index.to_series()).sum().to_numpy()
    gaps, estimates = np.array([[1, -1, 0], [1, 0, -1]]), groups.contrasts().query("time == 5")["estimate"].to_numpy()
    statistic = gaps @ estimates @ np.linalg.solve(gaps @ sums.T @ sums @ gaps.T, gaps @ estimates)
    found = groups.test().query("time == 5")[["statistic", "df", "p_value"]]
    assert_allclose(found, [[statistic, 2, stats.chi2.sf(statistic, 2)]])


def test_a_subgroup_that_cannot_be_fitted_is_named():
    data = DATA.assign(arm=DATA["arm"] * (DATA["stage"] != "II"))
    with pytest.warns(fp.DiagnosticWarning, match="stage=II could not be fitted"):
        groups = fp.subgroups(data, by="stage", **CALL)
    assert list(groups.failures) == [("stage", "II")] and groups.test()["df"].tolist() == [1, 1]
    ax = groups.plot(Figure().subplots())
    drawn = [x for line in ax.lines if line.get_marker() != "None" for x in line.get_xdata()]
    assert_allclose(drawn, groups.contrasts().query("time == 5")["estimate"])
    assert "could not be fitted" in [text.get_text() for text in ax.texts]


def test_gaps_and_outcomes_are_no_subgroups():
    data = DATA.assign(stage=DATA["stage"].mask(DATA.index < 200))
    with pytest.raises(fp.InputError, match="'stage' has 200"):
        fp.subgroups(data, by="stage", **CALL)
    assert len(fp.subgroups(data, by="stage", missing="indicator", **CALL).fits) == 4
    with pytest.raises(fp.InputError, match="before treatment"):
        fp.subgroups(DATA, by="event", **CALL)


def test_ratios_are_compared_and_drawn_on_the_log_scale():
    groups = fp.subgroups(DATA, by="x2", **CALL | {"times": 5})
    ratios = groups.contrasts("ratio")
    statistic = np.diff(np.log(ratios["estimate"])) ** 2 / ((ratios["se"] / ratios["estimate"]) ** 2).sum()
    assert_allclose(groups.test("ratio")["statistic"], statistic)
    ax = groups.plot(Figure().subplots(), scale="ratio")
    assert ax.get_xscale() == "log" and list(ax.lines[-1].get_xdata()) == [1, 1]
