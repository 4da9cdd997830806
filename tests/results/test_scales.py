"""The two scales of risks, wherever there is a scale."""

import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import fastpseudo as fp
from tests.support import ROLES, cohort

DATA, CALL = cohort(600), ROLES | {"propensity": "x1", "method": "kaplan-meier", "times": [2, 5]}


@pytest.mark.parametrize("scale", ["difference", "ratio"])
def test_risks_are_the_cumulative_incidence_of_any_event(scale):
    def tables(scale, **question):
        fit, groups = fp.estimate(DATA, **CALL, **question), fp.subgroups(DATA, by="x2", **CALL, **question)
        others = fp.analyses(DATA, vary={"ipw": {"weights": "ipw"}}, **CALL, **question)
        drawn = [fit.plot_contrasts(Figure().subplots(), scale=scale), groups.plot(Figure().subplots(), scale=scale)]
        lines = [pd.DataFrame(line.get_xydata()) for ax in drawn for line in ax.lines]
        return [
            fit.contrasts(scale),
            fit.average(scale=scale),
            groups.contrasts(scale),
            groups.test(scale),
            others.contrasts(scale),
            lines[0],
        ]

    for ours, expected in zip(tables(f"risk {scale}"), tables(scale, estimand="cif"), strict=True):
        assert_allclose(ours.select_dtypes(float), expected.select_dtypes(float), atol=1e-12)


def test_what_is_no_risk_refuses_them():
    fit = fp.estimate(DATA, **CALL)
    for refused in (
        lambda: fit.at(estimand="rmst").contrasts("risk ratio"),
        lambda: fit.quantile_contrasts(0.2, "risk difference"),
    ):
        with pytest.raises(fp.InputError, match="compares risks"):
            refused()
    assert fit.summary() == str(fit)
