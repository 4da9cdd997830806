"""Several analyses of one table."""

import numpy as np
import pandas as pd
import pytest
from dask.distributed import Client
from joblib import parallel_config
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import special

import fastpseudo as fp
from fastpseudo.models import shared
from tests.support import ROLES, assert_same, cohort, said

DATA = cohort(600, 3, tied=False).assign(
    later=lambda d: d["time"][::-1].to_numpy(), gappy=lambda d: d["c"].mask(d.index < 30)
)
CALL = ROLES | {"propensity": "x1 + C(x2)", "times": [2, 4], "missing": "drop"}
VARY = {
    "Main": {},
    "IPW": {"weights": "ipw", "trim": ("symmetric", 0.2)},
    "Another outcome": {"time": "later", "event": "x2", "propensity": "x1"},
    "Another clock": {"time": "later", "method": "doubly-robust"},
    "Fewer": {"censoring": "gappy"},
    "Sampled": {"sample_weight": "c", "exclude": {"odd": DATA.index % 7 == 0}},
}


def assert_as_alone(found):
    assert list(found.fits) == list(VARY)
    for name, changes in VARY.items():
        alone = fp.estimate(DATA, **CALL | changes)
        assert_same(found.fits[name], alone)
        assert_allclose(found.fits[name].diagnostics()["value"], alone.diagnostics()["value"], rtol=1e-6, atol=1e-9)
        assert_allclose(found.fits[name].coefficients()["se"], alone.coefficients()["se"])


def test_each_is_the_analysis_by_itself():
    assert_as_alone(found := fp.analyses(DATA, vary=VARY, **CALL))
    assert found.contrasts().columns[0] == found.diagnostics().columns[0] == "analysis"
    assert_allclose(
        found.contrasts("ratio", 1).query("analysis == 'IPW'")["se"], found.fits["IPW"].contrasts("ratio", 1)["se"]
    )
    assert "Another clock" in str(found)


def test_on_a_dask_cluster():
    with Client(n_workers=2, threads_per_worker=1, dashboard_address=None), parallel_config("dask"):
        assert_as_alone(fp.analyses(DATA, vary=VARY, n_jobs=-1, **CALL))


def test_a_shared_model_is_fitted_once(monkeypatch):
    fitted, model = [], shared.PropensityModel
    monkeypatch.setattr(shared, "PropensityModel", lambda *given: fitted.append(1) or model(*given))
    fp.analyses(DATA, vary={"a": {}, "b": {"time": "later"}, "c": {"weights": "matching"}}, **CALL)
    assert len(fitted) == 1


def test_one_that_fails_does_not_stop_the_others():
    vary = {"late": {"times": 99}, "good": {}, "misnamed": {"event": "evnt"}}
    found, messages = said(lambda: fp.analyses(DATA, vary=vary, **CALL))
    assert list(found.fits) == ["good"] and list(found.failures) == ["late", "misnamed"] and len(messages) == 2
    with pytest.raises(fp.FitError, match="No analysis"):
        fp.analyses(DATA, vary={"late": {"times": 99}}, **CALL)
    with pytest.raises(fp.InputError, match="Did you mean 'weights'"):
        fp.analyses(DATA, vary={"a": {"weigths": "ipw"}}, **CALL)
    with pytest.raises(fp.InputError, match="vary must be"):
        fp.analyses(DATA, vary={"weights": "ipw"}, **CALL)


@pytest.mark.parametrize("scale", ["difference", "ratio", "hazard ratio"])
def test_forest_plots_draw_the_members_numbers(scale):
    others, groups = fp.analyses(DATA, vary=VARY, **CALL), fp.subgroups(DATA, by="x2", **CALL)
    for found in (others, groups):
        fits = found.fits.values()
        tables = [
            fit.hazard_ratios(0, until=4) if scale == "hazard ratio" else fit.contrasts(scale, 0).query("time == 4")
            for fit in fits
        ]
        ax = found.plot(Figure().subplots(), scale=scale)
        assert_allclose([line.get_xdata()[0] for line in ax.lines[:-1]], pd.concat(tables)["estimate"])
        assert ax.get_xscale() == ("linear" if scale == "difference" else "log")
    assert_allclose(
        groups.hazard_ratios(0, until=4)["upper"], pd.concat([fit.hazard_ratios(0, until=4) for fit in fits])["upper"]
    )


def test_the_test_that_hazard_ratios_are_equal():
    groups = fp.subgroups(DATA[DATA["arm"] < 2], by="x2", **CALL)
    table = groups.hazard_ratios(until=4)
    z = np.diff(np.log(table["estimate"]))[0] / np.linalg.norm(table["se"] / table["estimate"])
    texts = [text.get_text() for text in groups.plot(Figure().subplots(), scale="hazard ratio").texts]
    assert f"P = {2 * special.ndtr(-abs(z)):.3f} for interaction" in texts


def test_means_and_risks_cannot_share_an_axis():
    found = fp.analyses(DATA, vary={"a": {}, "b": {"estimand": "rmst"}}, **CALL)
    with pytest.raises(fp.InputError, match="scale='ratio'"):
        found.plot(Figure().subplots())
