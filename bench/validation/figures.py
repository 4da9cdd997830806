"""The papers' figures, as tables in docs/validation.md: ``python -m bench.validation.figures``."""

from itertools import product
from typing import Any

import numpy as np

import fastpseudo as fp
from fastpseudo.core.log import muted
from fastpseudo.core.workers import map_tasks
from fastpseudo.simulate import Dai, Zeng, study

from ..markdown import table, write_studies

_X, _IPW = Zeng().covariates, {"weights": "ipw"}
ZENG: dict[str, dict[str, Any]] = {
    "overlap": {},
    "IPW": _IPW,
    "trimmed IPW": _IPW | {"trim": ("symmetric", 0.03)},
    "augmented overlap": {"outcome": _X},
    "augmented IPW": _IPW | {"outcome": _X},
    "spline, overlap": {"method": "spline-hazard"},
    "spline, IPW": _IPW | {"method": "spline-hazard"},
    "pseudo g-formula": _IPW | {"method": "pseudo-standardized", "outcome": _X},
    "unadjusted": {"propensity": None},
}
TRIALS = ("crude", "augmented", "residual")


def zeng_figures(samples: int, jobs: int) -> str:
    designs = {
        f"{overlap}, {n}": Zeng(n, "A", overlap) for overlap, n in product(("trial", "good", "poor"), (300, 750))
    }
    results = study(designs, ZENG, samples, n_jobs=jobs, estimand="rmst", times=60).query("kind == 'difference'")
    rows = [
        [name, f"{arm + 1} and {arm}", *(f"{row.rmse:.1f} at {100 * row.coverage:.0f}" for row in own.itertuples())]
        for arm in (2, 1)
        for name, own in results[(results["arm"] == arm) & (results["reference"] == arm - 1)].groupby(
            "estimator", sort=False
        )
    ]
    return table(["Estimator", "Arms", *designs], rows)


def _trial(design: Dai, seed: int) -> list[list[float]]:
    options, sample = design.options | {"learner": "cox"}, design.sample(seed)
    try:
        with muted():
            fits = [fp.estimate_trial(sample, **options, estimator=name) for name in TRIALS]
    except fp.FitError:  # Ten covariates can separate a dozen events.
        return []
    return [fit.contrasts().loc[0, ["estimate", "p_value"]].tolist() for fit in fits]


def dai_figures(samples: int, jobs: int) -> str:
    rows = []
    for beta, (s0, s1) in product((0.0, 0.5, 1.0), ((0.0, 0.0), (1.0, 1.0), (0.0, 1.0))):
        design = Dai(100, beta, 10, 10, s0, s1)
        fitted = [found for found in map_tasks(_trial, (design,), range(samples), jobs, "Dai") if found]
        estimates, p_values = np.array(fitted).T
        errors = np.mean((estimates - np.diff(design.truth(design.options["times"])["truth"])) ** 2, axis=1)
        rows.append(
            [
                beta,
                s0,
                s1,
                *(f"{100 * p:.0f}" for p in (p_values < 0.05).mean(axis=1)),
                *(f"{e:.2f}" for e in errors[1:] / errors[0]),
                samples - len(fitted),
            ]
        )
    return table(
        [
            "Effect",
            "s0",
            "s1",
            *(f"Rejects, {name}" for name in TRIALS),
            *(f"Relative MSE, {name}" for name in TRIALS[1:]),
            "Refused",
        ],
        rows,
    )


if __name__ == "__main__":
    write_studies(__doc__, [zeng_figures, dai_figures], 300)
