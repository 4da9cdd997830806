"""Medians, ratios, their tests and whole curves are checked for themselves."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fastpseudo as fp
from bench.validation.designs import Cohort
from tests.diagnostics.support import KM, ROBUST, run
from tests.support import ROLES, cohort, quietly, said

LEAVING = Cohort(5000, effect=0, sick_leave=1, arm_leaves=2, leave=0.02)


@pytest.mark.parametrize("member", ["hazard_ratios", "logrank", "proportional_hazards"])
@pytest.mark.parametrize("form", ["plain", "pooled", "bootstrapped"])
def test_a_ratio_is_judged_as_the_weighted_cox_model(member, form):
    fit = quietly(lambda: run(LEAVING, ROBUST | {"times": 3}))
    fit = {"plain": lambda: fit, "pooled": lambda: fp.pool([fit, fit]), "bootstrapped": lambda: fit.bootstrap(3, 0)}[
        form
    ]()
    table, messages = said(getattr(fit, member))
    (message,) = [own for own in messages if "Censoring depends on 'x1'" in own]
    assert message.startswith("For the ") and "method=" not in message and "times=" not in message
    assert "dependent-censoring" in [row["check"] for row in table.attrs["diagnostics"] if not row["passed"]]


@pytest.mark.parametrize("member", ["quantiles", "quantile_contrasts"])
def test_a_median_is_judged_where_the_curve_is_read(member):
    design = Cohort(8000, sick_leave=0.8)
    fit = quietly(lambda: run(design, KM | {"times": 0.3}))
    assert any(own.startswith("For the median: Censoring depends") for own in said(getattr(fit, member))[1])
    quietly(getattr(run(design, ROBUST | {"times": 0.3}), member))


def test_sound_members_are_quiet():
    fit = run(Cohort(3000), {})
    quietly(
        lambda: (
            fit.quantiles([0.25, 0.5]),
            fit.quantile_contrasts(),
            fit.hazard_ratios(),
            fit.logrank(),
            fit.at(3).quantiles(0.8),
        )
    )


@pytest.mark.parametrize("options", [{}, KM, ROBUST, {"censoring": "x1"}])
@pytest.mark.parametrize("small", [False, True])
def test_the_search_finds_the_limits_that_every_event_time_gives(options, small):
    data = cohort(1500, tied=False)
    fit = fp.estimate(data, **ROLES, propensity="x1 + x2", times=3, **options)
    curve = fit.at(np.sort(data["time"][(data["event"] > 0) & (data["time"] < 4)])).arms(small_sample=small)
    curve = curve[curve["estimate"] < 0.975] if small else curve  # The first events keep their plain limits.
    first = [
        [own["time"][1 - own[side] >= 0.25].min() for side in ("lower", "upper")] for _, own in curve.groupby("arm")
    ]
    assert_allclose(fit.quantiles(0.25, small_sample=small)[["lower", "upper"]], first)


def test_a_ratio_without_events_in_one_arm_has_no_interval():
    data = cohort(300, arms=3).assign(event=lambda d: d["event"] * (d["arm"] < 2))
    table, messages = said(fp.estimate(data, **ROLES, **KM, times=3).hazard_ratios)
    assert table[["estimate", "lower", "upper", "p_value"]][1:].to_numpy().tolist() == [[0, 0, np.inf, 1]] * 2
    alone = fp.estimate(data.query("arm < 2"), **ROLES, **KM, times=3).hazard_ratios()
    assert_allclose(
        table.loc[0, ["estimate", "se"]].astype(float), alone.loc[0, ["estimate", "se"]].astype(float), rtol=1e-6
    )
    assert any("no interval" in message for message in messages)


def test_grays_test_sees_the_incidence_and_the_log_rank_test_the_hazard():
    rng, arm = np.random.default_rng(0), np.arange(6000) % 2
    own, other, end = (
        rng.exponential(10, 6000),
        rng.exponential(np.where(arm, 3, 30)),
        rng.uniform(0, np.where(arm, 12, 30)),
    )
    time = np.minimum.reduce([own, other, end])
    data = pd.DataFrame({"time": time, "event": (time == own) + 2 * (time == other), "arm": arm})
    fit = fp.estimate(data, **ROLES, **KM, estimand="cif", cause=1, times=3)
    gray, plain = fit.logrank(subdistribution=True), fit.logrank()
    assert gray["p_value"].item() < 1e-20 and plain["p_value"].item() > 0.01
    assert "Gray" in gray.attrs["note"] and "cause-specific" in plain.attrs["note"]
