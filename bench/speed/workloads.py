"""The work that is timed. Each workload takes a number of rows, makes its data, and returns the user's call."""

import sys
from collections.abc import Callable
from functools import lru_cache, partial
from operator import methodcaller
from typing import Any

import numpy as np
import pandas as pd

import fastpseudo as fp
from fastpseudo.estimators.registry import methods
from fastpseudo.simulate.cohort import COVARIATES
from fastpseudo_kernels import CoxFit

ROWS = 44_551
GRID = np.arange(1, 221) / 2
ROLES = {"time": "months", "event": "death", "treatment": "treatment"}
Call = Callable[[], Any]


@lru_cache(maxsize=3)
def registry(rows: int, untied: bool = False) -> pd.DataFrame:
    """With times in hundredths of a month, or else all different."""
    table = fp.simulate.registry(rows)
    if untied:
        table["months"] += np.random.default_rng(0).uniform(0, 0.01, rows)
    return table


def _with_outcomes(covariates: pd.DataFrame) -> pd.DataFrame:
    """Three arms and a follow-up that depend on the covariates, in the registry's columns."""
    rng, rows = np.random.default_rng(1), len(covariates)
    design = pd.get_dummies(covariates, drop_first=True).to_numpy(float)
    design = (design - design.mean(axis=0)) / design.std(axis=0)
    scores = design @ rng.normal(size=(design.shape[1], 4)) * 0.7 / np.sqrt(design.shape[1])
    arm = (scores[:, :3] + rng.gumbel(size=(rows, 3))).argmax(axis=1)
    death, leaving = rng.exponential(200 * np.exp(0.2 * arm - scores[:, 3])), rng.uniform(1, 130, rows)
    months, treatment = np.ceil(100 * np.minimum(death, leaving)) / 100, pd.Categorical.from_codes(arm, list("ABC"))
    return covariates.assign(months=months, death=(death <= leaving).astype(int), treatment=treatment)


def plain(rows: int) -> pd.DataFrame:
    """8 normal columns, and 16 of 0.0 and 1.0 that are 1 in a quarter of the rows."""
    rng = np.random.default_rng(0)
    values = np.column_stack([rng.normal(size=(rows, 8)), rng.random((rows, 16)) < 0.25])
    return _with_outcomes(pd.DataFrame(values).add_prefix("x"))


def mixed(rows: int) -> pd.DataFrame:
    """Like a cohort in intensive care: 20 measurements, 24 flags as words or numbers, and 6 factors of text."""
    rng = np.random.default_rng(0)
    columns = [rng.normal(80, 15, rows).round(k % 2) for k in range(12)]
    columns += [rng.lognormal(1, 0.6, rows).round(2) for _ in range(8)]
    flags = [rng.random(rows) < share for share in np.geomspace(0.01, 0.45, 24)]
    columns += [np.where(flag, "Yes", "No") if k % 2 else flag.astype(int) for k, flag in enumerate(flags)]
    for levels in (9, 6, 4, 3, 3, 2):
        shares = 1 / np.arange(1, levels + 1)
        columns.append(rng.choice([f"level {k}" for k in range(levels)], rows, p=shares / shares.sum()))
    return _with_outcomes(pd.DataFrame(dict(enumerate(columns))).add_prefix("x"))


SHAPES: dict[str, Callable[[int], pd.DataFrame]] = {"registry": registry, "plain": plain, "mixed": mixed}


def covariates_of(table: pd.DataFrame) -> list[str]:
    """The registry's or those called x, with any codes and sites."""
    return [name for name in table if name in COVARIATES or name.startswith(("x", "code", "site"))]


def two_arms(rows: int, shape: str = "registry") -> pd.DataFrame:
    """The first arm against the rest."""
    table = SHAPES[shape](rows)
    return table.assign(treatment=(table["treatment"] != table["treatment"].cat.categories[0]).astype(int))


def claims(rows: int, codes: int, sites: int, shape: str = "registry") -> pd.DataFrame:
    """With some codes that are each 1 in 2% of the rows, and a factor of some sites."""
    rng = np.random.default_rng(0)
    more = {f"code{k}": (rng.random(rows) < 0.02).astype(np.int8) for k in range(codes)}
    more |= {"site": pd.Categorical(rng.integers(sites, size=rows))} if sites else {}
    return pd.concat([two_arms(rows, shape), pd.DataFrame(more)], axis=1)


@lru_cache(maxsize=3)
def cao(rows: int) -> pd.DataFrame:
    return fp.simulate.Cao(rows, gamma=1).sample(0)


def registry_design(rows: int) -> np.ndarray:
    """The registry's 23 columns, without the intercept."""
    return np.ascontiguousarray(pd.get_dummies(registry(rows)[COVARIATES], drop_first=True).to_numpy(float))


def pseudo(rows: int, times: Any = 60, untied: bool = False) -> Call:
    table = registry(rows, untied)
    return partial(fp.pseudo, table["months"].to_numpy(), table["death"].to_numpy(), times)


def analysis(rows: int, times: Any = 60, untied: bool = False, method: str = "pseudo") -> Call:
    table = registry(rows, untied)
    return lambda: fp.estimate(
        table, **ROLES, propensity=COVARIATES, estimand="rmst", times=times, method=method
    ).contrasts()


def main_job(table: pd.DataFrame, **options: Any) -> Call:
    """From a table to the contrasts."""
    options = ROLES | {"propensity": covariates_of(table), "estimand": "rmst", "times": 60} | options
    return lambda: fp.estimate(table, **options).contrasts()


def cox(rows: int, untied: bool = False) -> Call:
    table = registry(rows, untied)
    return partial(CoxFit, table["months"].to_numpy(), table["death"].to_numpy(), registry_design(rows))


def on_cao(rows: int, method: str = "nelson-aalen", models: tuple[str, ...] = ("censoring",)) -> Call:
    """RMST at 5 with overlap weights on Cao's design, whose times are untied. Every model has the six covariates."""
    table, design = cao(rows), fp.simulate.Cao()
    options = design.options | {"censoring": None, "method": method} | dict.fromkeys(models, design.covariates)
    return lambda: fp.estimate(table, **options, times=5).contrasts()


def regression(rows: int) -> Call:
    table, covariates = cao(rows), fp.simulate.Cao().covariates
    return partial(fp.regress, table, time="time", event="event", covariates=covariates, estimand="rmst", times=5)


def trial(rows: int) -> Call:
    table, covariates = cao(rows), fp.simulate.Cao().covariates
    roles = {"time": "time", "event": "event", "treatment": "arm"}
    return partial(fp.estimate_trial, table, **roles, covariates=covariates, learner="cox", folds=2, times=5)


METHODS: dict[str, Callable[[int], Call]] = {
    # Whatever is registered, with the models that it requires; then some with more.
    **{name: partial(on_cao, method=name, models=method.required) for name, method in methods().items()},
    "pseudo with censoring": partial(on_cao, method="pseudo"),
    "augmented": partial(on_cao, method="pseudo", models=("outcome",)),
    "nelson-aalen with censoring": on_cao,
    "regress": regression,
    "trial with cox": trial,
}
ON_REGISTRY: dict[str, Callable[..., Call]] = {
    "pseudo-observations, one time": pseudo,
    "pseudo-observations, 220 times": partial(pseudo, times=GRID),
    "analysis, one time": analysis,
    "analysis, 220 times": partial(analysis, times=GRID),
    "Cox fit": cox,
}


def fitted(rows: int) -> fp.Effects:
    return fp.estimate(registry(rows), **ROLES, propensity=COVARIATES, times=60)


def without_checks(call: Call) -> Any:
    """So that the checks cannot hide a change in an estimator, nor be hidden by one."""
    modules = [
        sys.modules[name] for name in ("fastpseudo.results.record", "fastpseudo.api.regress") if name in sys.modules
    ]
    real = modules[0].diagnose
    for module in modules:  # Not by ``patch``, whose own time would count.
        module.diagnose = lambda evidence: ()
    try:
        return call()
    finally:
        for module in modules:
            module.diagnose = real


def wide(rows: int, codes: int = 60, sites: int = 200, **options: Any) -> Call:
    table = claims(rows, codes, sites)
    columns = COVARIATES + [name for name in table if name.startswith(("code", "site"))]
    return partial(fp.estimate, table, **ROLES, propensity=columns, times=60, **options)


MEMBERS: dict[str, Callable[[fp.Effects], Any]] = {
    "at": lambda fit: fit.at(24),
    "quantiles": lambda fit: fit.quantiles(0.05),
    "quantile_contrasts": lambda fit: fit.quantile_contrasts(0.05),
    "hazard_ratios": lambda fit: fit.hazard_ratios(),
    "Fine and Gray": lambda fit: fit.at(estimand="cif").hazard_ratios(subdistribution=True),
    **{
        name: methodcaller(name)
        for name in ("logrank", "proportional_hazards", "nnt", "e_values", "follow_up", "table_one")
    },
}
PARTS: dict[str, Callable[[int], Call]] = {
    "with the checks": analysis,
    "wide": partial(wide, method="cox-standardized", outcome="age + site"),
    "bootstrap": lambda rows: partial(fitted(rows).bootstrap, 2, 0),
    **{
        name: lambda rows, name=name: partial(MEMBERS[name], fitted(rows))
        for name in ("quantiles", "Fine and Gray", "table_one")
    },
}


def late_start(rows: int, **options: Any) -> Call:
    """The registry, whose first arm is untreated. The others wait up to six months, unless follow-up ends first."""
    table = registry(rows)
    wait, untreated = np.random.default_rng(0).uniform(0, 6, rows).round(2), table["treatment"].cat.categories[0]
    starts = (table["treatment"] != untreated) & (wait < table["months"])
    table = table.assign(started=np.where(starts, wait, np.nan), treatment=table["treatment"].where(starts, untreated))
    return main_job(table, **{"started": "started", "grace": 6} | options)


@lru_cache(maxsize=1)
def visits(patients: int, periods: int = 60) -> pd.DataFrame:
    """A patient who is untreated may enter a new trial in any period."""
    table = fp.simulate.Visits(patients, periods, uptake=-3.0, persistence=3.5, loss=0.003).sample(0)
    return table[["id", "period", "x", "marker", "treated", "event", "naive"]]


def emulation(patients: int, periods: int = 60, copies: int = 1) -> Call:
    """Sequential trials, per protocol, with whole curves. ``copies`` of the patients take less memory to simulate."""
    table = visits(patients, periods)
    if copies > 1:
        table = pd.concat([table.assign(id=table["id"] + copy * patients) for copy in range(copies)], ignore_index=True)
    options = fp.simulate.Visits().options | {"eligible": "naive", "censoring": None, "times": range(1, periods)}
    return lambda: fp.emulate(table, **options).contrasts()


@lru_cache(maxsize=1)
def admissions(patients: int) -> pd.DataFrame:
    """About three events a patient."""
    return fp.simulate.Admissions(patients, rate=1.1).sample(0)


def history(patients: int, **options: Any) -> Call:
    table, options = admissions(patients), fp.simulate.Admissions().options | {"times": 4} | options
    return lambda: fp.estimate_history(table, **options).contrasts()


def bands(table: pd.DataFrame, method: str = "pseudo") -> Call:
    """The default grid, with simultaneous bands."""
    options = ROLES | {"propensity": covariates_of(table), "method": method}
    return lambda: fp.estimate(table, **options).contrasts(band=True)


def boosted(rows: int) -> Call:
    design = fp.simulate.Cao()
    kinds = {"propensity": fp.Propensity, "censoring": fp.Censoring, "outcome": fp.Outcome}
    models = {name: kind(design.covariates, learner="boosting") for name, kind in kinds.items()}
    return partial(fp.estimate, cao(rows), **design.options | models | {"method": "doubly-robust"}, times=5)


OVER_TIME: dict[str, Callable[[int], Call]] = {
    "grace period": late_start,
    "sequential trials": lambda rows: emulation(rows // 8, 12),
    "mean count": history,
    "time in a state, with censoring": partial(history, estimand="time-in-state", censoring="x"),
}
ON_OTHER_TABLES: dict[str, Callable[[int], Call]] = {
    f"analysis, {shape} table": lambda rows, shape=shape: main_job(SHAPES[shape](rows)) for shape in ("plain", "mixed")
}


def timeline(rows: int) -> Call:
    """A study of new users from about ten times so many records, in DataFrames."""
    data = fp.simulate.claims(rows // 10, 0, controls=5)
    drugs = fp.Records(data.dispensings, date="date", code="drug", supply="supply")
    diagnoses = fp.Records(data.diagnoses, date="date", code="code")
    study = fp.Timeline(data.patients, id="patient", start="enrolled", end="left", death="died")
    study = study.treatment({name: drugs.matching(name) for name in "AB"}, gap=30).new_users(washout=365)
    study = study.had("diabetes", diagnoses.matching("E11*")).codes("history", diagnoses, within=365)
    return study.outcome("stroke", diagnoses.matching("I63*")).patients


def many_codes(rows: int) -> Call:
    """The registry with 10 of 2,000 codes for each patient."""
    return main_job(
        registry(rows).assign(lists=np.random.default_rng(0).integers(2000, size=(rows, 10)).tolist()),
        propensity=["age", "stage"],
        codes="lists",
    )


def modification(rows: int) -> Call:
    modify = fitted(rows).modification
    return lambda: modify("age + psa + stage").coefficients()


FROM_CLAIMS: dict[str, Callable[[int], Call]] = {
    "timeline": timeline,
    "codes": many_codes,
    "modification": modification,
}
WORKLOADS = ON_REGISTRY | ON_OTHER_TABLES | METHODS | PARTS | OVER_TIME | FROM_CLAIMS


def by_period(rows: int) -> Call:
    """The weights and the balance of sequential trials in every period."""
    fit = fp.emulate(visits(rows // 8, 12), **fp.simulate.Visits().options, eligible="naive", times=11)
    return lambda: (fit.period_weights(), fit.balance(by_period=True))


KERNELS_ONLY: dict[str, Callable[[int], Call]] = {
    "strata": lambda rows: main_job(registry(rows), strata="stage"),
    "by period": by_period,
    "bands": lambda rows: partial(fitted(rows).at(GRID[:20]).contrasts, band=True),
}
"""These reach the kernels that no other workload does."""
