"""Coverage of effect modification and of rules' values: ``python -m bench.validation.benefit``.

It rewrites those tables in docs/validation.md.
"""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

import fastpseudo as fp
from bench.markdown import table, write_studies
from bench.validation.document import span
from fastpseudo.api.modification import modified_of
from fastpseudo.core.log import Log
from fastpseudo.core.workers import map_tasks

TIME = 12
ROLES = {"time": "time", "event": "event", "treatment": "arm", "times": TIME, "propensity": "x + z + flag"}
ROBUST, COMPETING = {"method": "doubly-robust"}, {"estimand": "cif", "cause": 1}
AT = pd.DataFrame({"x": [-1.0, 0.0, 1.5], "flag": [0, 1, 0]})


@dataclass(frozen=True)
class Varying:
    """A cohort whose log hazard ratio is ``effect + slope * x + step * (x > 0)``, with dropout and a closing date.

    ``crossed`` makes z move the arm one way where the flag is set, and the other way elsewhere. ``leaving`` is the log
    hazard ratio of dropout for the flag.
    """

    n: int = 2000
    effect: float = -0.2
    slope: float = 0.5
    step: float = 0.0
    competing: float = 0.0
    crossed: float = 0.0
    leaving: float = 0.0

    def covariates(self, n: int, rng: np.random.Generator) -> pd.DataFrame:
        return pd.DataFrame({"x": rng.normal(size=n), "z": rng.normal(size=n), "flag": rng.integers(0, 2, n)})

    def score(self, people: pd.DataFrame) -> Any:
        x, z, flag = (people[name].to_numpy() for name in ("x", "z", "flag"))
        return special.expit(0.4 * x + (0.4 + self.crossed * (2 * flag - 1)) * z - 0.3 * flag)

    def hazard(self, people: pd.DataFrame, arm: Any) -> Any:
        x, z, flag = (people[name].to_numpy() for name in ("x", "z", "flag"))
        return 0.04 * np.exp(
            0.3 * x + 0.6 * z + 0.3 * flag + arm * (self.effect + self.slope * x + self.step * (x > 0))
        )

    def truth(self, people: pd.DataFrame, arm: Any) -> Any:
        """Return each patient's survival, or with a competing event the cumulative incidence."""
        total = (hazard := self.hazard(people, arm)) + self.competing
        return hazard / total * -np.expm1(-total * TIME) if self.competing else np.exp(-hazard * TIME)

    def sample(self, seed: int) -> pd.DataFrame:
        people = self.covariates(self.n, rng := np.random.default_rng(seed))
        arm = 1 * (rng.random(self.n) < self.score(people))
        total = (hazard := self.hazard(people, arm)) + self.competing
        failure, cause = rng.exponential(1 / total), np.where(rng.random(self.n) < hazard / total, 1, 2)
        end = np.minimum(
            rng.exponential(60 * np.exp(-self.leaving * people["flag"].to_numpy())), rng.uniform(8, 40, self.n)
        )
        return people.assign(arm=arm, time=np.minimum(failure, end), event=cause * (failure <= end))

    def population(self) -> pd.DataFrame:
        """Return a million patients, with their weight in the overlap population and their true difference."""
        people = self.covariates(10**6, np.random.default_rng(10**6))
        weight = (score := self.score(people)) * (1 - score)
        return people.assign(weight=weight / weight.sum(), gain=self.truth(people, 1) - self.truth(people, 0))


def _projected(people: pd.DataFrame, names: list[str]) -> Any:
    design = np.column_stack([np.ones(len(people)), people[names]])
    weighted = design.T * people["weight"].to_numpy()
    return np.linalg.solve(weighted @ design, weighted @ people["gain"].to_numpy())


def _covers(found: pd.DataFrame, truth: Any) -> list[bool]:
    return list((found["lower"] - 1e-12 <= truth) & (truth <= found["upper"] + 1e-12))


def _one(design: Varying, options: dict[str, Any], truth: dict[str, Any], seed: int) -> list[bool]:
    data, (intercept, by_x, by_flag) = design.sample(seed), truth["coefficients"]
    with warnings.catch_warnings(action="ignore"):
        by = (fit := fp.estimate(data, **ROLES, **options)).modification("x + flag")
        found = _covers(by.coefficients(), truth["coefficients"])
        found += _covers(by.predict(AT), intercept + by_x * AT["x"] + by_flag * AT["flag"])
        found += _covers(fit.value({"rule": 1 * (data["x"] < 0.4)}), truth["gains"])
    profile = modified_of(by).profile("x")
    estimate, margin = modified_of(by).along(profile, np.array([-1.0, 1.0]), 0.95)
    line = intercept + by_x * np.array(profile.places) + by_flag * truth["flag"]
    return [*found, (np.abs(estimate - line) <= margin).all()]


def _rejects(design: Varying, options: dict[str, Any], seed: int) -> bool:
    with warnings.catch_warnings(action="ignore"):
        return (
            fp.estimate(design.sample(seed), **ROLES, **options).modification("x + flag").test()["p_value"].iloc[-1]
            < 0.05
        )


def modification(samples: int, jobs: int) -> str:
    rows = []
    for competing, question in ((0.0, {}), (0.02, COMPETING)):
        people = (design := Varying(competing=competing)).population()
        weighted, is_treated = people["weight"] * people["gain"], people["x"] < 0.4
        truth = {"coefficients": _projected(people, ["x", "flag"]), "flag": people["weight"] @ people["flag"]}
        truth["gains"] = np.array([weighted[is_treated].sum(), -weighted[~is_treated].sum()])
        for method, options in (("Default", question), ("Doubly robust", question | ROBUST)):
            rates = pd.Series(np.mean(map_tasks(_one, (design, options, truth), range(samples), jobs, method), axis=0))
            null = Varying(effect=0, slope=0, competing=competing)
            rejected = np.mean(map_tasks(_rejects, (null, options), range(samples), jobs, method))
            spans = [span(part) for part in (rates[:3], rates[3:6], rates[8:], rates[6:8])]
            rows.append([method + ", competing risks" * bool(competing), *spans, f"{100 * rejected:.1f}"])
            print(rows[-1], flush=True)
    return table(
        ["Method", "Coefficients", "Predictions", "Band", "A fixed rule's gain", "Test rejects, no effect"], rows
    )


def _learned(design: Varying, grid: pd.DataFrame, seed: int) -> list[bool]:
    """The truth is each fold's rule, a threshold in x, applied to the population."""
    with warnings.catch_warnings(action="ignore"):
        modified = modified_of(by := fp.estimate(design.sample(seed), **ROLES).modification("x"))
        (fold,), (rule,) = modified.in_sequence(5, 0, Log())
        x, gains = modified.population("x")[0].values, []
        for rows in (np.flatnonzero(fold == number) for number in range(1, 5)):
            order = rows[np.argsort(x[rows])]
            treated = np.interp(grid["x"], x[order], rule[order]).round()
            gains.append([treated @ grid["gain"], (treated - 1) @ grid["gain"]])
        return _covers(by.value(), np.mean(gains, axis=0))


def learned_rules(samples: int, jobs: int) -> str:
    rows = []
    for name, (effect, slope) in {
        "No effect": (0, 0),
        "A constant hazard ratio": (-0.3, 0),
        "Weak": (-0.1, 0.15),
        "Strong": (-0.2, 0.6),
    }.items():
        people = (design := Varying(effect=effect, slope=slope)).population()
        grid = (people["weight"] * people["gain"]).groupby(people["x"].round(2)).sum().rename("gain").reset_index()
        rates = np.mean(map_tasks(_learned, (design, grid), range(samples), jobs, name), axis=0)
        rows.append([name, *(f"{100 * rate:.1f}" for rate in rates)])
        print(rows[-1], flush=True)
    return table(["Modification", "Gain over treating nobody", "Gain over treating everyone"], rows)


def _in_parts(design: Varying, options: dict[str, Any], by: str, truth: Any, seed: int) -> list[bool]:
    data = design.sample(seed)
    data = data.assign(
        site=(data.index % 12).astype(str).map("s{}".format), noise=np.random.default_rng(seed).random(len(data))
    )
    with warnings.catch_warnings(action="ignore"):
        found = fp.estimate(data, **ROLES | options).modification(by, data)
    checks = found.diagnostics()
    covers = [True] if truth is None else _covers(found.predict(pd.DataFrame({"flag": [0, 1]})), np.cumsum(truth))
    return [*covers, not checks["passed"].all()]


PARTS: dict[str, tuple[Varying, dict[str, Any], str]] = {
    "The weights balance the whole and not a part": (Varying(crossed=0.5), {}, "flag"),
    "The same, half as strong": (Varying(crossed=0.25), {}, "flag"),
    "The same, a quarter as strong": (Varying(crossed=0.125), {}, "flag"),
    "The first, with the product in the model": (Varying(crossed=0.5), {"propensity": "x + z * flag"}, "flag"),
    "One part drops out sooner": (Varying(6000, leaving=1.5), {}, "flag"),
    "Sound, 2 parts": (Varying(), {}, "flag"),
    "Sound, 23 parts": (Varying(5000), {}, "x + z + flag + site + noise"),
    "Sound, 23 parts, doubly robust": (Varying(5000), ROBUST, "x + z + flag + site + noise"),
}


def parts(samples: int, jobs: int) -> str:
    rows = []
    for name, (design, options, by) in PARTS.items():
        truth = _projected(design.population(), ["flag"]) if by == "flag" else None
        found = np.array(map_tasks(_in_parts, (design, options, by, truth), range(samples), jobs, name), float)
        covers, warned = found[:, :-1], found[:, -1:]
        rates = [span(pd.Series(covers.mean(axis=0))), f"{100 * ((1 - covers) * (1 - warned)).mean(axis=0).max():.1f}"]
        rows.append([name, f"{100 * warned.mean():.1f}", *(rates if truth is not None else ["", ""])])
        print(rows[-1], flush=True)
    return table(["Design", "Warned", "Coverage", "Silent misses"], rows)


if __name__ == "__main__":
    write_studies(__doc__, [modification, learned_rules, parts], 500)
