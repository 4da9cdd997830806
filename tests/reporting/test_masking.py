"""No small count can be read from a report, or worked out from what it shows."""

import re
from itertools import combinations

import numpy as np
import pandas as pd
import pytest

import fastpseudo as fp
from tests.reporting.support import Page
from tests.support import ROLES, cohort

LEAST = 11


def messy(seed):
    rng, data = np.random.default_rng(seed), cohort(500, seed=seed, tied=False)
    grade = rng.choice(["a", "b", "c", "d"], 500, p=rng.dirichlet([8, 3, 0.6, 0.4]))
    rare = {name: rng.random(500) < share for name, share in (("young", 0.01), ("abroad", 0.1), ("rare", 0.03))}
    return data.assign(
        arm=data["arm"].map({0: "A", 1: "B"}), grade=grade, x1=data["x1"].mask(rng.random(500) < 0.02), **rare
    )


def count(cell):
    return None if cell.startswith("*") else int(cell.split()[0].replace(",", ""))


def assert_safe(*totals):
    """Running totals, of which any two can be subtracted."""
    known = [own for own in totals if own is not None]
    assert not [(a, b) for a, b in combinations([0, *known], 2) if 0 < abs(a - b) < LEAST]


@pytest.mark.parametrize("seed", range(6))
def test_a_masked_count_cannot_be_recovered(tmp_path, seed):
    data = messy(seed)
    call = ROLES | {"times": [0.1, 3, 3.1], "exclude": {"young": "young", "abroad": "abroad"}, "missing": "drop"}
    call |= {"propensity": "x1 + x2", "trim": ("symmetric", 0.2), "method": "kaplan-meier"}
    fit, groups = fp.estimate(data, **call), fp.subgroups(data, by="grade", **call)
    page = Page(
        fp.report(fit, tmp_path / "a.html", subgroups=groups, describe=data[["grade", "rare"]], min_count=LEAST)
    )
    flow = fit.flow(min_count=LEAST)
    left = [None if pd.isna(own) else own for own in flow["rows"]]
    assert None in left
    assert_safe(*left)
    for step in flow.index[1:][flow["excluded"].notna()[1:]]:
        assert None not in left[step - 1 : step + 1]
    figures = re.findall(r">([\d,*]+)(?: [a-z ]+)?</text>", page.text.partition("Figure 1.")[0])
    sizes = [count(cell) for cell in page.column("follow_up", "Patients")]
    assert {count(cell) for cell in figures} <= {None, *sizes, *left, *flow["excluded"].dropna()}
    ticks = page.text.partition("Number at risk")[2].partition("</svg>")[0]
    at_risk = np.reshape([count(cell) for cell in re.findall(r">([\d,*]+)</text>", ticks)], (2, -1))
    for arm, size in enumerate(sizes):
        head, *rows = page.tables["table_one"]
        assert f"n = {size})" in head[1 + arm]
        for levels in ([row for row in rows if row[0].startswith("  ")], [row for row in rows if "rare" in row[0]]):
            cells = [count(row[1 + arm]) for row in levels]
            assert all(own is None or own == 0 or own >= LEAST for own in cells)
            assert_safe(size - sum(own or 0 for own in cells))
            assert all(set(row[1:]) == {"*"} for row in levels if "*" in row)
        events = [count(cell) for cell in page.column("results", "Events")[arm::2]]
        assert None in events
        assert_safe(size, *events, count(page.column("follow_up", "Events")[arm]))
        assert [cell == "*" for cell in page.column("results", "Crude")[arm::2]] == [own is None for own in events]
        assert_safe(size, *at_risk[arm])
        for own in filter(None, events):
            assert not any(0 < abs(size - own - present) < LEAST for present in filter(None, at_risk[arm]))
    assert (
        not re.search(r"\b([1-9]|10) (rows?|patients?|events?)\b", page.words("</main>"))
        and "(n = " not in page.text.partition("Subgroups</h2>")[2]
    )
    assert "not masked" in page.text


def test_without_adjustment_a_percentage_is_a_count():
    table = fp.estimate(cohort(300, tied=False), **ROLES, times=0.1, method="kaplan-meier").results_table(
        min_count=LEAST
    )
    assert set(table.iloc[1, 2:]) == {"*"}


def test_members_take_the_limit():
    data = messy(0)
    fit = fp.estimate(data, **ROLES, times=0.1, propensity="x2 + rare", censoring="x2")
    assert fit.follow_up(until=0.1, min_count=LEAST)[["events", "rate"]].isna().all(axis=None)
    assert fit.balance(min_count=LEAST)["covariate"].tolist() == ["x2"]
    assert not fit.diagnostics(min_count=LEAST)["message"].str.contains(r"\d").any()
    assert fit.censoring(min_count=150)["censored"].isna().all()
    with pytest.raises(fp.InputError, match="fewer than min_count"):
        fit.flow(min_count=400)
    with pytest.raises(fp.InputError, match="min_count must be"):
        fit.flow(min_count=2.5)


@pytest.mark.parametrize("survivors", [1, 9])
def test_the_few_who_outlive_every_event_are_not_shown_at_risk(survivors, tmp_path):
    time = np.concatenate([np.linspace(1, 40, 60), np.full(survivors, 100.0), np.linspace(1, 120, 200)])
    data = pd.DataFrame({"time": time, "event": 1 * (time != 100), "arm": np.repeat([0, 1], [60 + survivors, 200])})
    fit = fp.estimate(data, time="time", event="event", treatment="arm", method="kaplan-meier", times=80)
    text = Page(fp.report(fit, tmp_path / "a.html", min_count=11)).text
    cells = re.findall(r">([\d,*]+)</text>", text.partition("Number at risk")[2].partition("</svg>")[0])
    assert cells[1] == str(60 + survivors)
    assert str(survivors) not in cells[2 : cells.index("200") - 1]
