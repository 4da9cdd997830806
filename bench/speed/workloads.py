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


def two_arms(rows: int) -> pd.DataFrame:
    """The registry's first arm against the rest."""
    table = registry(rows)
    return table.assign(treatment=(table["treatment"] != table["treatment"].cat.categories[0]).astype(int))


def claims(rows: int, codes: int, sites: int) -> pd.DataFrame:
    """With some codes that are each 1 in 2% of the rows, and a factor of some sites."""
    rng = np.random.default_rng(0)
    more = {f"code{k}": (rng.random(rows) < 0.02).astype(np.int8) for k in range(codes)}
    more |= {"site": pd.Categorical(rng.integers(sites, size=rows))} if sites else {}
    return pd.concat([two_arms(rows), pd.DataFrame(more)], axis=1)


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
    """From a table to the contrasts. The covariates are the registry's or those called x, with any codes and sites."""
    covariates = [name for name in table if name in COVARIATES or name.startswith(("x", "code", "site"))]
    options = ROLES | {"propensity": covariates, "estimand": "rmst", "times": 60} | options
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
WORKLOADS = ON_REGISTRY | METHODS | PARTS
KERNELS_ONLY: dict[str, Callable[[int], Call]] = {
    "strata": lambda rows: main_job(registry(rows), strata="stage"),
    "bands": lambda rows: partial(fitted(rows).at(GRID[:20]).contrasts, band=True),
}
"""These reach the kernels that no other workload does."""
