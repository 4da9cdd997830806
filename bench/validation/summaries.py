"""Coverage of medians and hazard ratios, and the size of the tests: ``python -m bench.validation.summaries``.

It rewrites those tables in docs/validation.md.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

import fastpseudo as fp
from fastpseudo.core.log import muted
from fastpseudo.core.workers import map_tasks

from ..markdown import table, write_studies
from .designs import Cohort
from .document import span

DESIGN = Cohort(1500)
METHODS: dict[str, dict[str, Any]] = {
    "Overlap weights, Kaplan-Meier": {"method": "kaplan-meier"},
    "IPW, the default": {"weights": "ipw"},
    "Overlap weights, doubly robust": {"method": "doubly-robust"},
}
GRIDS: dict[str, tuple[Cohort, dict[str, Any]]] = {
    "300 rows, heavy censoring": (Cohort(300, effect=0, leave=0.15), {}),
    "2,000 rows, heavy censoring": (Cohort(2000, effect=0, leave=0.15), {}),
    "2,000 rows, heavy censoring; Kaplan-Meier, IPW": (
        Cohort(2000, effect=0, leave=0.15),
        {"method": "kaplan-meier", "weights": "ipw"},
    ),
    "1,000 rows; RMST": (Cohort(1000, effect=0), {"estimand": "rmst"}),
}


def _covers(found: pd.DataFrame, truth: Any) -> list[bool]:
    return ((found["lower"] <= truth) & (truth <= found["upper"])).tolist()


def _truths(options: dict[str, Any]) -> tuple[np.ndarray, float]:
    """The medians, from the true curves. A marginal hazard ratio is what the fit tends to, here in 2 million rows."""
    times, weights = np.linspace(4, 20, 33), options.get("weights", "overlap")
    curves = DESIGN.truth(times, weights=weights)["truth"].to_numpy().reshape(-1, 2).T
    with muted():
        large = fp.estimate(replace(DESIGN, n=2_000_000).sample(10**6), **DESIGN.options, weights=weights, times=10)
        ratio = large.hazard_ratios(until=15)["estimate"].item()
    return np.array([np.interp(0.5, 1 - curve, times) for curve in curves]), ratio


def _one(options: dict[str, Any], medians: np.ndarray, ratio: float, seed: int) -> list[bool]:
    options, null = DESIGN.options | options | {"times": 10}, replace(DESIGN, effect=0).sample(seed)
    with muted():
        fit, same = fp.estimate(DESIGN.sample(seed), **options), fp.estimate(null, **options)
        tests = same.logrank(), same.proportional_hazards(), fp.subgroups(null, by="x3", **options).test()
        return [
            *_covers(fit.quantiles(), medians),
            *_covers(fit.quantile_contrasts(), medians[1] - medians[0]),
            *_covers(fit.hazard_ratios(until=15), ratio),
            *(test["p_value"].item() < 0.05 for test in tests),
        ]


def members(samples: int, jobs: int) -> str:
    rows = []
    for name, options in METHODS.items():
        rates = pd.DataFrame(map_tasks(_one, (options, *_truths(options)), range(samples), jobs, name)).mean()
        covering, rejecting = (
            map(span, (rates[:2], rates[2:3], rates[3:4])),
            (span(rates[k : k + 1], 0.03, 0.07) for k in (4, 5, 6)),
        )
        rows.append([name, *covering, *rejecting])
    heading = ["Medians", "Their difference", "Hazard ratio", "Log-rank", "Proportional hazards", "Subgroups"]
    return table(["Analysis", *heading], rows)


def _on_the_grid(design: Cohort, options: dict[str, Any], seed: int) -> list[bool]:
    with muted():
        fit = fp.estimate(design.sample(seed), **design.options | options)
    return [fit.test().curves["p_value"].item() < 0.05, all(_covers(fit.contrasts(band=True), 0))]


def default_grid(samples: int, jobs: int) -> str:
    rows = []
    for name, case in GRIDS.items():
        rates = pd.DataFrame(map_tasks(_on_the_grid, case, range(samples), jobs, name)).mean()
        rows.append([name, span(rates[:1], 0.03, 0.07), span(rates[1:])])
    return table(["Design", "The test of curves rejects", "The contrast's band covers"], rows)


if __name__ == "__main__":
    write_studies(__doc__, [members, default_grid], 3000)
