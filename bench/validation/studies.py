"""The simulation studies behind docs/validation.md. Each takes the number of workers, and returns its raw table."""

from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

import fastpseudo as fp
from fastpseudo.core.log import muted
from fastpseudo.core.workers import map_tasks
from fastpseudo.simulate import Cao, Dai, Deng, Zeng, study

from . import published

REPLICATES = 1000
LONG = 5000  # To tell a real miss from Monte Carlo error.
CAO_WEIGHTS: dict[str, dict[str, Any]] = {
    "overlap": {},
    "IPW": {"weights": "ipw"},
    "symmetric 0.1": {"weights": "ipw", "trim": ("symmetric", 0.1)},
    "asymmetric 0.01": {"weights": "ipw", "trim": ("asymmetric", 0.01)},
    "truncation 0.05": {"weights": "ipw", "trim": ("truncate", 0.05)},
}
_X = Zeng().covariates
ZENG_METHODS: dict[str, dict[str, Any]] = {
    "overlap": {},
    "IPW": {"weights": "ipw"},
    "Cox g-formula": {"weights": "ipw", "method": "cox-standardized", "outcome": _X, "censoring": None},
    "IPW-Cox": {"weights": "ipw", "method": "weighted-cox", "censoring": None},
}


def cao(jobs: int) -> pd.DataFrame:
    designs = {f"{kind} {gamma}": Cao(1000, gamma, kind) for kind in published.CAO for gamma in (1, 3, 5)}
    return study(designs, CAO_WEIGHTS, REPLICATES, n_jobs=jobs, times=[2, 5, 10])


def zeng(jobs: int) -> pd.DataFrame:
    designs = {" ".join(key): Zeng(300, key[0], key[2], key[1]) for key in published.ZENG}
    estimators = ZENG_METHODS | {
        "augmented IPW": {"weights": "ipw", "outcome": _X},
        "augmented overlap": {"outcome": _X},
        "overlap hazards": {"method": "nelson-aalen"},
    }
    return study(designs, estimators, REPLICATES, n_jobs=jobs, estimand="rmst", times=60)


def zeng_large(jobs: int) -> pd.DataFrame:
    keys = product("AB", ("random", "covariate"), ("trial", "good", "poor"))
    designs = {" ".join(key): Zeng(2000, key[0], key[2], key[1]) for key in keys}
    estimators = {
        f"{estimand} {t}": {"estimand": estimand, "times": t} for estimand in ("survival", "rmst") for t in (10, 20, 60)
    }
    return study(designs, estimators, REPLICATES, n_jobs=jobs)


def deng(jobs: int) -> pd.DataFrame:
    designs = {f"{n} {model}": Deng(n, model, "tables") for n, model, _ in published.DENG}
    # Under the printed hazards hardly anyone is left by time 5.
    cases = ((designs, range(1, 9)), ({"2000 printed": Deng(2000)}, range(1, 4)))
    return pd.concat([study(d, {"IPW": {}}, REPLICATES, n_jobs=jobs, times=list(t)) for d, t in cases])


def dai(jobs: int) -> pd.DataFrame:
    """A bootstrap inside every replicate would take days, so the model estimator's errors are not measured."""
    parts = []
    for learner, p, s in [*published.DAI, ("cox", 10, 0.5)]:
        names = ["crude", *["model"] * (learner != "cox"), "augmented", "residual"]
        estimators = {name: {"estimator": name, "replicates": 2} for name in names}
        design = {f"{learner} {p} {s}": Dai(100, 0.5, p, 10, s, s)}
        parts.append(study(design, estimators, REPLICATES if learner == "cox" else 100, n_jobs=jobs, learner=learner))
    return pd.concat(parts)


def small_samples(jobs: int) -> pd.DataFrame:
    estimators = {
        f"{weights} {estimand} {small}": {"weights": weights, "estimand": estimand, "small_sample": small}
        for weights, estimand, small in product(("overlap", "ipw"), ("survival", "rmst"), (False, True))
    }
    zengs = {
        "Zeng A, poor, 300": Zeng(300, "A", "poor"),
        "Zeng B, poor, 300": Zeng(300, "B", "poor"),
        "Zeng A, trial, 300": Zeng(300, "A", "trial"),
    }
    caos = {"Cao, gamma 5, 300": Cao(300, 5), "Cao, gamma 5, 1,000": Cao(1000, 5)}
    return pd.concat([study(d, estimators, REPLICATES, n_jobs=jobs, times=t) for d, t in ((zengs, 60), (caos, 5))])


@dataclass(frozen=True)
class NullZeng(Zeng):
    def _harm(self, x: np.ndarray) -> np.ndarray:
        return super()._harm(x)[[0, 0, 0]]


@dataclass(frozen=True)
class NullCao(Cao):
    def _weibull(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        log_rate, shape = super()._weibull(x)
        return log_rate[[1, 1]], shape


def _joint(design: Any, options: dict[str, Any], truth: np.ndarray, seed: int) -> dict[str, float]:
    with muted():
        fit = fp.estimate(design.sample(seed), **options)
    arms, contrasts, tests = fit.arms(band=True), fit.contrasts(band=True), fit.test()
    covered = ((arms["lower"] <= truth) & (truth <= arms["upper"])).groupby(arms["arm"]).all()
    null = (
        ((contrasts["lower"] <= 0) & (contrasts["upper"] >= 0))
        .groupby([contrasts["arm"], contrasts["reference"]])
        .all()
    )
    results = {
        "arm band": covered,
        "contrast band": null,
        "Wald": tests.at_times["p_value"] < 0.05,
        "supremum": tests.curves["p_value"] < 0.05,
    }
    return {f"{name} {place}": float(value) for name, values in results.items() for place, value in enumerate(values)}


def bands(jobs: int) -> pd.DataFrame:
    """The arms do not differ, so that every test has a true null."""
    records = []
    for name, design, last in (
        ("Zeng A, good overlap; pseudo", NullZeng(2000), 60),
        ("Cao, gamma 3; nelson-aalen", NullCao(2000, 3), 5),
    ):
        for estimand in ("survival", "rmst"):
            times = np.linspace(0, last, 21)[1:]
            options, truth = (
                design.options | {"estimand": estimand, "times": times},
                design.truth(times, estimand)["truth"],
            )
            results = pd.DataFrame(map_tasks(_joint, (design, options, truth.to_numpy()), range(LONG), jobs, "Bands"))
            records += [
                (name, estimand, key.rpartition(" ")[0], values[:REPLICATES].mean(), values.mean())
                for key, values in results.items()
            ]
    return pd.DataFrame(records, columns=["design", "estimand", "measure", "rate", "long_rate"])


STUDIES = {function.__name__: function for function in (bands, cao, deng, zeng, zeng_large, small_samples, dai)}
