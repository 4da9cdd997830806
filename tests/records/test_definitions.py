"""The tables of a timeline against their definitions, day by day; and what a fit says of them."""

import warnings

import numpy as np
import pandas as pd
import pytest

import fastpseudo as fp
from bench.speed.claims import by_pandas, by_timeline, write_claims
from tests.plain import timeline as plain
from tests.records.support import KINDS, assert_rows, frames, people, timeline


def drawn(seed):
    rng = np.random.default_rng(seed)
    episodes = {"gap": int(rng.choice([0, 1, 3])), "stockpile": bool(seed % 2)}
    return episodes | {"washout": [None, 0, 3][seed % 3], "within": [None, 0, 1, 5, 9][seed % 5]}


@pytest.mark.parametrize("seed", range(10))
def test_the_tables_agree_with_a_twin(seed):
    everyone, options, days = people(seed), drawn(seed), [1, 2, 5, 7][seed % 4]
    line = timeline(frames(everyone), least=1 + seed, **options)
    for follow in ("all", "treatment"):
        assert_rows(line.patients(follow), plain.patients(everyone, follow, least=1 + seed, **options))
    assert_rows(line.periods("stroke", days=days, washout=seed), plain.periods(everyone, days, seed, **options))
    assert_rows(line.events("stroke"), plain.events(everyone, options["washout"]))
    flow = line.flow()
    assert flow["rows"].iloc[-1] == len(line.patients()) == len(everyone) - flow["excluded"].sum()


@pytest.mark.parametrize("seed", range(4))
def test_later_records_change_nothing_that_is_said_of_a_day(seed):
    tables, other, t = frames(people(seed)), frames(people(seed + 50)), 8 + 3 * seed
    changed = tables | {
        kind: pd.concat([tables[kind].query(f"day <= {t}"), other[kind].query(f"day > {t}")]) for kind in KINDS
    }
    lines = [timeline(each, **drawn(seed)) for each in (tables, changed)]
    said = [
        line.periods("stroke", days=2).query(f"date <= {t}").drop(columns=["stroke", "followed", "lost"])
        for line in lines
    ]
    assert_rows(said[0].reset_index(drop=True), said[1].to_dict("records"))
    said = [line.patients().query(f"time_zero <= {t}").drop(columns=["stroke", "stroke_days"]) for line in lines]
    assert_rows(said[0].reset_index(drop=True), said[1].to_dict("records"))


def test_an_origin_a_closing_day_and_death_as_the_outcome():
    patients = pd.DataFrame({"id": range(5), "start": 2, "end": [None, 50, 9, 9, 9], "died": [None, 30, 9, None, None]})
    patients = patients.assign(diagnosed=[4, 5, 6, 1, None], sex=list("FMFMF"))
    line = fp.Timeline(patients, id="id", start="start", end="end", death="died", origin="diagnosed", closed=20)
    table = line.outcome("dead").patients()
    assert table.to_numpy().tolist() == [[0, "F", 4, 16, 0], [1, "M", 5, 15, 0], [2, "F", 6, 3, 1]]
    assert line.flow()["excluded"].tolist() == [0, 1, 1, 0]
    assert line.outcome("dead").events("dead")["dead"].tolist() == [0, 0, 1]


def test_a_last_day_in_place_of_a_supply_and_codes_without_the_treatments():
    tables = frames(people(1))
    drugs = tables["dispensings"].assign(until=lambda d: d["day"] + d["number"].clip(lower=1) - 1)
    found = []
    for length in ({"supply": "number"}, {"until": "until"}):
        records = fp.Records(drugs, date="day", code="code", **length)
        line = fp.Timeline(tables["patients"], id="id", start="start", end="end", death="death").outcome("dead")
        line = line.treatment({"A": records.matching("A")}).codes(
            "drugs", fp.Records(drugs, date="day", code="code"), least=1
        )
        found.append(line.patients("treatment"))
    pd.testing.assert_frame_equal(*found)
    assert set(found[0]["drugs"].explode().dropna()) == {"B"}


@pytest.fixture(scope="module")
def claims():
    return fp.simulate.claims(6000, 1, codes=30, confounding=0, controls=2, effect=1.0)


def study(claims):
    drugs = fp.Records(claims.dispensings, date="date", code="drug", supply="supply")
    diagnoses = fp.Records(claims.diagnoses, date="date", code="code")
    line = fp.Timeline(claims.patients, id="patient", start="enrolled", end="left", death="died")
    line = line.treatment({name: drugs.matching(name) for name in "AB"}).had("diabetes", diagnoses.matching("E11*"))
    return line.count("visits", diagnoses, within=90).outcome("stroke", diagnoses.matching("I63*"))


ROLES = {"event": "stroke", "treatment": "treatment", "propensity": "age + diabetes", "cause": 1}


def test_a_fit_reports_the_flow_and_the_definitions_that_it_used(claims, tmp_path):
    line = study(claims).new_users(washout=365)
    table, roles = line.patients("treatment"), ROLES | {"time": "stroke_days", "estimand": "cif", "times": 365}
    table.to_parquet(tmp_path / "table.parquet")
    for same in (table.sample(frac=1, random_state=0), fp.read(tmp_path / "table.parquet"), table.set_index("patient")):
        fit = fp.estimate(same, **roles)
        pd.testing.assert_frame_equal(
            fit.flow(), line.flow().query("index == 0 or excluded > 0").reset_index(drop=True)
        )
    text = fit.methods()
    assert all(
        words in text
        for words in ("at least 365 days", "E11*", "I63*", "treatment differed", "Of 6,000", "“death” was a competing")
    )
    assert "visits" not in text and "visits" in repr(line) and "SIMULATED" in str(fit)
    fewer = fp.estimate(table.iloc[1:], **roles)
    assert len(fewer.flow()) == 1 and "E11*" not in fewer.methods()


def test_the_long_tables_go_into_their_entry_points(claims):
    line = study(claims).new_users(washout=365)
    roles = ROLES | {"id": "patient"}
    history = fp.estimate_history(line.events("stroke"), **roles, time="days", terminal=2, times=365)
    roles |= {"period": "period", "lost": "lost", "followed": "followed", "estimand": "cif"}
    trial = fp.emulate(line.periods("stroke"), **roles, times=12)
    assert history.flow()["rows"].tolist() == trial.flow()["rows"].tolist() and trial.flow()["rows"][0] == 6000
    assert "periods of 30 days" in trial.methods()
    same = fp.estimate(line.patients(), **ROLES, time="stroke_days", estimand="cif", method="kaplan-meier", times=360)
    np.testing.assert_allclose(trial.arms()["estimate"], same.arms()["estimate"], atol=1e-3)


def test_the_two_traps_of_periods_draw_warnings(claims):
    with pytest.warns(fp.DiagnosticWarning, match="only look like starters"):
        study(claims).periods("stroke", days=7)
    with pytest.warns(fp.DiagnosticWarning, match="only look like starters"):
        study(claims).new_users(washout=0).patients()
    with pytest.warns(fp.DiagnosticWarning, match="fewer days than 90"):
        study(claims).periods("stroke", days=90, washout=365)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        study(claims).periods("stroke", days=7, washout=365)


def test_claims_in_pieces_are_the_same_claims(tmp_path, monkeypatch):
    monkeypatch.setattr("fastpseudo.simulate.insurance._PIECE", 100)
    whole, written = fp.simulate.claims(250, 3), fp.simulate.claims(250, 3, folder=tmp_path)
    pd.testing.assert_frame_equal(study(whole).patients(), study(written).patients())
    assert len(list(written.diagnoses.iterdir())) == 3
    with pytest.raises(fp.InputError, match="there already"):
        fp.simulate.claims(250, 3, folder=tmp_path)


def test_simulated_claims_have_their_stated_risks():
    claims = fp.simulate.claims(40_000, 0, codes=5, controls=0, effect=0)
    table = study(claims).patients()
    found = fp.estimate(
        table.assign(arm=table["patient"] % 2),
        time="stroke_days",
        event="stroke",
        treatment="arm",
        estimand="cif",
        cause=1,
        times=1000,
    ).arms()
    assert (abs(found["estimate"] - claims.risk(1000).mean()) < 3 * found["se"]).all()


def test_plain_pandas_gives_the_table_of_the_benchmark(tmp_path):
    write_claims(tmp_path, 1500)
    ours, theirs = by_timeline(tmp_path), by_pandas(tmp_path)
    theirs["history"] = [codes if isinstance(codes, list) else [] for codes in theirs["history"]]
    assert_rows(ours, theirs[list(ours)].to_dict("records"))
