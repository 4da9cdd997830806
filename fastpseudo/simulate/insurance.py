"""A database of claims, with a known effect, confounding through many codes, and negative controls."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from fastpseudo_kernels.runtime.arrays import Array, Floats, Ints

from ..core.errors import InputError
from ..core.extras import require
from ..core.messages import real_number, spell_checked, whole_number
from ..inputs.options.keywords import check_seed
from .design import marked

_PIECE = 20_000
"""The patients that are drawn at a time."""
_FIRST_DAY, _DAYS = np.datetime64("2015-01-01"), 6 * 365 + 1
_REFILL, _REVIEW, _CONDITIONS = 30, 300, 16
_RECORDS = ("dispensings", "diagnoses", "labs")


@dataclass(frozen=True)
class Claims:
    """These are the tables that `claims` drew. The records are tables, or the paths of folders of Parquet files.

    Attributes
    ----------
    patients : DataFrame
        ``patient``, ``age``, ``sex``, ``enrolled``, ``left`` and ``died``.
    dispensings : DataFrame or Path
        ``patient``, ``date``, ``drug`` ("A" or "B") and ``supply``.
    diagnoses : DataFrame or Path
        ``patient``, ``date`` and ``code``. Diabetes is "E11.9", and a stroke is "I63.9". Other chronic conditions start
        with "C", and the negative controls with "N".
    labs : DataFrame or Path
        ``patient``, ``date``, ``test`` ("creatinine") and ``result``.
    controls : list of str
        The codes of the negative controls.
    truth : DataFrame
        By ``patient``, the daily hazards of ``stroke`` off drug A and of ``death``, and the ``propensity`` for drug A
        among those who start a drug.
    effect : float
        The log hazard ratio of stroke while on drug A.
    """

    patients: pd.DataFrame
    dispensings: Any
    diagnoses: Any
    labs: Any
    controls: list[str]
    truth: pd.DataFrame
    effect: float

    def risk(self, days: float, drug: str | None = None) -> pd.Series:
        """Return each patient's true cumulative incidence of stroke, with death as a competing event.

        Parameters
        ----------
        days : float
        drug : {"A", "B"}, optional
            The drug that is taken throughout. Drug B does nothing.

        Returns
        -------
        Series
        """
        stroke = self.truth["stroke"] * np.exp(self.effect * (drug == "A"))
        either = stroke + self.truth["death"]
        return stroke / either * -np.expm1(-either * days)


def _repeated(first: Ints, last: Ints, step: int) -> tuple[Ints, Ints]:
    """Return the position and the day of visits every ``step`` days, from each ``first`` day up to each ``last``."""
    counts = np.maximum((last - first) // step + 1, 0)
    position = np.repeat(np.arange(len(first)), counts)
    return position, first.take(position) + step * (np.arange(len(position)) - (np.cumsum(counts) - counts)[position])


def _dates(days: Array) -> Array:
    return (_FIRST_DAY + days.astype("timedelta64[D]")).astype("datetime64[s]")


class _Model:
    """This holds what all patients share. It does not depend on the seed, so every sample has the same truth."""

    def __init__(self, codes: int, controls: int, effect: float, confounding: float, bias: float) -> None:
        rng, self.effect, self.bias = np.random.default_rng(0), effect, bias
        self.shares = 1 / (np.arange(codes) + 20.0)
        self.shares /= self.shares.sum()
        prevalence, loading = -np.expm1(-_CONDITIONS * self.shares), rng.normal(size=codes)
        self.loading = confounding * loading / np.sqrt((loading**2 * prevalence * (1 - prevalence)).sum())
        self.mean_score = self.loading @ prevalence
        self.control_loadings = rng.normal(0.6, 0.4, (2, controls))
        self.controls = [f"N{number:02}" for number in range(1, controls + 1)]
        self.names = [*(f"C{number:04}" for number in range(codes)), "E11.9", "I63.9", *self.controls]

    def draw(self, ids: Ints, rng: np.random.Generator) -> dict[str, pd.DataFrame]:
        n, codes = len(ids), len(self.shares)
        age, is_male, has_diabetes = rng.normal(68, 9, n).round(), rng.random(n) < 0.5, rng.random(n) < 0.25
        holder = np.repeat(np.arange(n), rng.poisson(_CONDITIONS, n))
        holder, condition = np.divmod(np.unique(holder * codes + rng.choice(codes, len(holder), p=self.shares)), codes)
        score = np.bincount(holder, self.loading.take(condition), n) - self.mean_score
        measured, frailty = 0.035 * (age - 68) + 0.5 * has_diabetes, self.bias * rng.normal(size=n)
        stroke, death = 2e-4 * np.exp(measured + score + frailty), 6e-5 * np.exp(0.06 * (age - 68) + 0.2 * is_male)
        propensity = special.expit(0.2 - measured - score - frailty)

        enrolled = rng.integers(0, 365, n)
        left = np.minimum(enrolled + np.ceil(rng.exponential(10 * 365, n)), _DAYS).astype(int)
        died = enrolled + np.ceil(rng.exponential(1 / death))
        last = np.minimum(left, died).astype(int)
        start = enrolled + np.floor(rng.exponential(1500 * np.exp(-0.5 * measured))).astype(int)
        start = np.where(rng.random(n) < 0.15, enrolled + rng.integers(0, _REFILL, n), start)  # Earlier users.
        stop, takes_a = start + _REFILL * rng.geometric(0.04, n), rng.random(n) < propensity

        def events(hazard: Floats) -> tuple[Ints, Floats]:
            who = np.repeat(np.arange(n), rng.poisson(hazard * (last - enrolled)))
            return who, rng.uniform(enrolled.take(who), last.take(who))

        who, when = events(stroke * max(np.exp(self.effect), 1))
        on_a = takes_a[who] & (start[who] <= when) & (when < stop[who])
        happens = rng.random(len(who)) < np.exp(self.effect * on_a - max(self.effect, 0))
        holder = np.append(holder, np.flatnonzero(has_diabetes))
        condition = np.append(condition, np.full(has_diabetes.sum(), codes))
        seen, day = _repeated(enrolled[holder] + rng.integers(0, _REVIEW, len(holder)), last[holder], _REVIEW)
        diagnoses = [
            (holder[seen], day, condition[seen]),
            (who[happens], when[happens], np.full(happens.sum(), codes + 1)),
        ]
        for code, (by_score, by_frailty) in enumerate(self.control_loadings.T, codes + 2):
            who, when = events(8e-5 * np.exp(by_score * (measured + score) + by_frailty * frailty))
            diagnoses.append((who, when, np.full(len(who), code)))
        diagnosed, day, diagnosis = map(np.concatenate, zip(*diagnoses, strict=True))
        taker, filled = _repeated(start, np.minimum(stop - 1, last), _REFILL)
        tested, drawn = events(np.full(n, 1 / 365))

        def records(who: Ints, day: Array, **columns: Any) -> pd.DataFrame:
            return marked({"patient": ids.take(who), "date": _dates(np.ceil(day)), **columns})

        patients = {"patient": ids, "age": age.astype(int), "sex": np.where(is_male, "M", "F")}
        patients |= {"enrolled": _dates(enrolled), "left": _dates(left)}
        return {
            "patients": marked(patients | {"died": _dates(np.where(died <= left, died, np.nan))}),
            "truth": pd.DataFrame({"patient": ids, "stroke": stroke, "death": death, "propensity": propensity}),
            "dispensings": records(
                taker, filled, drug=pd.Categorical.from_codes(1 - takes_a[taker], ["A", "B"]), supply=_REFILL
            ),
            "diagnoses": records(diagnosed, day, code=pd.Categorical.from_codes(diagnosis, self.names)),
            "labs": records(tested, drawn, test="creatinine", result=rng.normal(age[tested] + 15, 15).round()),
        }


def _empty_folders(folder: str | os.PathLike[str]) -> dict[str, Path]:
    require("pyarrow", "files", "Writing Parquet files")
    folders = {name: Path(folder).expanduser() / name for name in _RECORDS}
    if used := [path for path in folders.values() if path.exists() and (path.is_file() or any(path.iterdir()))]:
        raise InputError(f"{str(used[0])!r} is there already. Remove it, or pass another folder.")
    for path in folders.values():
        path.mkdir(parents=True, exist_ok=True)
    return folders


@spell_checked
def claims(
    n: int = 10_000,
    seed: int | None = None,
    *,
    effect: float = -0.3,
    codes: int = 1000,
    confounding: float = 0.5,
    controls: int = 50,
    bias: float = 0.0,
    folder: str | os.PathLike[str] | None = None,
) -> Claims:
    """Draw six years of claims, with about 100 records for each patient.

    Patients start drug A or drug B on any day, refill it every 30 days, and stop at random. About a seventh were taking
    one before they enrolled. Age, diabetes and the chronic conditions move the choice of drug, stroke and the negative
    controls. Each condition is recorded every 300 days, so a year of records shows them all.

    Parameters
    ----------
    n : int
        The number of patients.
    seed : int, optional
    effect : float
        The log hazard ratio of stroke while on drug A. Drug B does nothing.
    codes : int
        The number of chronic conditions, of which a patient has about 15.
    confounding : float
        The standard deviation of what they add together to the log hazard of stroke, and to the log odds of drug B.
    controls : int
        The number of negative control outcomes.
    bias : float
        The same as ``confounding``, for a frailty that no record shows.
    folder : str or path-like, optional
        Write the records there as Parquet, a few patients at a time, so that any number needs little memory.

    Returns
    -------
    Claims
    """
    n, rng = whole_number("n", n, 1), np.random.default_rng(check_seed(seed))
    for name, value in {"effect": effect, "confounding": confounding, "bias": bias}.items():
        real_number(name, value)
    model = _Model(whole_number("codes", codes, 1), whole_number("controls", controls, 0), effect, confounding, bias)
    folders = {} if folder is None else _empty_folders(folder)
    pieces = []
    for start in range(0, n, _PIECE):
        pieces.append(model.draw(np.arange(start, min(start + _PIECE, n)) + 1, rng))
        for name, path in folders.items():
            pieces[-1].pop(name).to_parquet(path / f"{start // _PIECE:05}.parquet", index=False)
    tables = {name: pd.concat([piece[name] for piece in pieces], ignore_index=True) for name in pieces[0]}
    truth = tables.pop("truth").set_index("patient")
    return Claims(**tables, **folders, controls=model.controls, truth=truth, effect=effect)
