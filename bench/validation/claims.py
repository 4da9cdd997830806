"""Coverage of the whole path from simulated claims to an interval: ``python -m bench.validation.claims``.

It rewrites those tables in docs/validation.md.
"""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import fastpseudo as fp
from bench.markdown import table, write_studies
from bench.validation.document import span
from fastpseudo.core.workers import map_tasks
from fastpseudo.simulate import Claims

DAYS = 210
"""The horizon, which periods of 3, 7 and 30 days all divide."""
ROLES = {"event": "stroke", "treatment": "treatment", "estimand": "cif", "cause": 1, "propensity": "age + diabetes"}


def _timeline(claims: Claims) -> fp.Timeline:
    drugs = fp.Records(claims.dispensings, date="date", code="drug", supply="supply")
    diagnoses = fp.Records(claims.diagnoses, date="date", code="code")
    study = fp.Timeline(claims.patients, id="patient", start="enrolled", end="left", death="died", closed="2017-12-31")
    study = study.treatment({name: drugs.matching(name) for name in "AB"})
    return study.had("diabetes", diagnoses.matching("E11*")).outcome("stroke", diagnoses.matching("I63*"))


def _new_users(claims: Claims) -> tuple[pd.DataFrame, Callable[[], fp.Effects]]:
    """Return the rows of the population, and a call that fits them."""
    rows = _timeline(claims).new_users(washout=365).patients("treatment")
    options = {"time": "stroke_days", "weights": "ipw", "method": "kaplan-meier", "times": DAYS}
    return rows, partial(fp.estimate, rows, **ROLES, **options)


def _sequential(claims: Claims, days: int) -> tuple[pd.DataFrame, Callable[[], fp.Effects]]:
    rows = _timeline(claims).periods("stroke", days=days, washout=365)
    rows["eligible"] = rows["naive"] & (rows["period"] * days < 600)
    options = {"id": "patient", "period": "period", "eligible": "eligible", "lost": "lost", "followed": "followed"}
    options |= {"adherence": "age + diabetes", "weights": "ipw"}
    return rows[rows["eligible"]], partial(fp.emulate, rows, **ROLES, **options, times=DAYS // days)


Study = Callable[[Claims], tuple[pd.DataFrame, Callable[[], fp.Effects]]]
CASES: dict[str, tuple[Study, int, float]] = {
    "New users, on treatment": (_new_users, 20_000, -0.3),
    "Sequential trials, per protocol, 7 days": (partial(_sequential, days=7), 8000, -0.3),
    "The same, 30 days": (partial(_sequential, days=30), 8000, -0.3),
    "A drug that multiplies strokes by 7, 7 days": (partial(_sequential, days=7), 8000, 2.0),
    "The same drug, 30 days": (partial(_sequential, days=30), 8000, 2.0),
}


def _claims(patients: int, seed: int, effect: float) -> Claims:
    return fp.simulate.claims(patients, seed, effect=effect, codes=1, confounding=0, controls=0)


def _one(study: Study, patients: int, effect: float, truth: dict[str, float], seed: int) -> list[Any]:
    """Return whether each interval covers, each error, and whether the table and the fit drew a warning."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", fp.DiagnosticWarning)
        fit = study(_claims(patients, seed, effect))[1]
        table_warned = bool(caught)
        found = pd.concat([(fit := fit()).arms(), fit.contrasts()])
    true = found["arm"].astype(str).map(truth) - found["reference"].astype(str).map(truth).fillna(0)
    covers = (found["lower"] <= true) & (true <= found["upper"])
    return [*covers, *(found["estimate"] - true), table_warned, bool(caught)]


def from_records(samples: int, jobs: int) -> str:
    rows = []
    for name, (study, patients, effect) in CASES.items():
        with warnings.catch_warnings(action="ignore"):
            population = study(large := _claims(200_000, samples, effect))[0]["patient"]
        truth = {drug: large.risk(DAYS, drug)[population].mean() for drug in ("A", "B", "Untreated")}
        results = np.array(map_tasks(_one, (study, patients, effect, truth), range(samples), jobs, name), float)
        (covers, errors), warned = np.split(results[:, :-2], 2, axis=1), results[:, -2:]
        bias, silent = errors.mean(axis=0), ((1 - covers) * (1 - warned[:, 1:])).mean(axis=0).max()
        rates = [f"{100 * rate:.1f}" for rate in (*warned.mean(axis=0), silent)]
        rows.append(
            [name, f"{patients:,}", f"{bias[np.abs(bias).argmax()]:z.4f}", span(pd.Series(covers.mean(axis=0))), *rates]
        )
        print(rows[-1], covers.mean(axis=0), bias, flush=True)
    heads = [
        "Study",
        "Patients",
        "Largest bias",
        "Coverage, %",
        "Table warned, %",
        "Any warning, %",
        "Silent misses, %",
    ]
    return table(heads, rows)


if __name__ == "__main__":
    write_studies(__doc__, [from_records], 300)
