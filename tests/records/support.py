"""Small random databases. Their days are few, so that records meet every boundary."""

import numpy as np
import pandas as pd

import fastpseudo as fp

KINDS = {"dispensings": ["A", "B"], "diagnoses": ["E10", "E11.9", "I63", "007", "K21"], "labs": ["creatinine"]}


def people(seed, count=120):
    rng, everyone = np.random.default_rng(seed), []
    for number in range(count):
        start = int(rng.integers(0, 8))
        person = {"id": number, "start": start, "end": min(start + int(rng.integers(0, 60)), 40)}
        person["death"] = int(rng.integers(0, 45)) if rng.random() < 0.3 else np.inf
        for kind, codes in KINDS.items():
            numbers = [0, 1, 2, 3, 5, 8] if kind == "dispensings" else [0.1, 0.7, 3.3, 9.0, np.nan]
            person[kind] = [
                (int(rng.integers(-3, 30)), str(rng.choice(codes)), float(rng.choice(numbers)))
                for _ in range(rng.integers(0, 9))
            ]
        everyone.append(person)
    return everyone


def frames(everyone, dated=False):
    patients = pd.DataFrame(everyone)[["id", "start", "end", "death"]].replace(np.inf, np.nan)
    tables = {"patients": patients}
    for kind in KINDS:
        rows = [(person["id"], *record) for person in everyone for record in person[kind]]
        tables[kind] = pd.DataFrame(rows, columns=["id", "day", "code", "number"])
    for table in tables.values() if dated else ():
        for name in {"start", "end", "death", "day"} & set(table):
            table[name] = pd.Timestamp("2020-03-10") + pd.to_timedelta(table[name], unit="D")
    return tables


def timeline(tables, washout=None, within=4, least=1, gap=0, stockpile=False, **more):
    drugs = fp.Records(tables["dispensings"], date="day", code="code", supply="number")
    diagnoses = fp.Records(tables["diagnoses"], date="day", code="code")
    line = fp.Timeline(tables["patients"], id="id", start="start", end="end", death="death", **more)
    line = line.treatment({name: drugs.matching(name) for name in "AB"}, gap=gap, stockpile=stockpile)
    return (
        (line if washout is None else line.new_users(washout=washout))
        .had("diabetes", diagnoses.matching("E1*"), within=within)
        .count("visits", diagnoses, within=within)
        .latest("level", fp.Records(tables["labs"], date="day", value="number"), within=within)
        .codes("history", diagnoses, within=within, least=least)
        .outcome("stroke", diagnoses.matching("I63"))
    )


def assert_rows(table, rows):
    expected = pd.DataFrame(rows)
    table = table.astype({"treatment": str})[list(expected)]
    pd.testing.assert_frame_equal(table, expected, check_dtype=False, rtol=1e-12)
