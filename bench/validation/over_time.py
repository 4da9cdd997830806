"""Coverage for treatment and events over time: ``python -m bench.validation.over_time``.

It rewrites those tables in docs/validation.md.
"""

from typing import Any

import numpy as np
import pandas as pd

from bench.markdown import table, write_studies
from bench.validation.document import span
from fastpseudo.api.effects import record_of
from fastpseudo.api.entry_points import chosen
from fastpseudo.core.log import muted
from fastpseudo.core.workers import map_tasks
from fastpseudo.simulate import Admissions, LateStart, Visits
from fastpseudo.simulate.runner import truths_of
from fastpseudo_kernels.runtime.arrays import Floats

Case = tuple[Any, dict[str, Any]]
RULES = {"never": "never", "when high": "when_high"}
FORCED = {"never": "never", "by period 2": "by_period_2"}
GRACE: dict[str, Case] = {
    "Two arms, no effect": (LateStart(3000, effect=0), {}),
    "Two arms": (LateStart(3000), {}),
    "Three arms, no effect": (LateStart(3000, 3, effect=0), {}),
    "Three arms": (LateStart(3000, 3), {}),
    "Two arms, the sick start sooner": (LateStart(3000, timing=0.4), {}),
    "Three arms, the sick start later": (LateStart(3000, 3, timing=-0.4), {}),
    "The default method, restricted mean": (LateStart(3000), {"method": "pseudo", "estimand": "rmst"}),
    "Doubly robust": (LateStart(3000), {"method": "doubly-robust"}),
    "Hostile: no covariates in the timing model": (LateStart(3000), {"timing": "1"}),
    "Hostile: 20,000 patients, the sick start much sooner, and no covariates in it": (
        LateStart(20_000, timing=1.0),
        {"timing": "1"},
    ),
    "Hostile: the same with them, and three times the deaths": (LateStart(20_000, timing=1.0, rate=0.075), {}),
}
EMULATION: dict[str, Case] = {
    "Always against never": (Visits(4000), {}),
    "The same, overlap weights": (Visits(4000), {"weights": "overlap"}),
    "A dynamic rule": (Visits(4000), {"strategies": RULES}),
    "A forced start by period 2": (Visits(4000), {"strategies": FORCED}),
    "Sequential trials, per protocol": (Visits(4000), {"eligible": "naive"}),
    "Sequential trials, intention to treat": (Visits(4000), {"eligible": "naive", "adherence": None}),
    "Extreme: the marker drives treatment strongly": (Visits(4000, drive=1.2), {}),
    "Extreme: the same, in 1,000 patients": (Visits(1000, drive=1.2), {}),
    "Extreme: the same, in 20,000 patients": (Visits(20_000, drive=1.2), {}),
    "Extreme: 20 periods": (Visits(4000, 20, drive=0.7), {"times": 20}),
    "Extreme: a forced start that few make": (Visits(2000, drive=1.0, uptake=-3.0), {"strategies": FORCED}),
    "Extreme: few keep to treatment": (Visits(2000, persistence=0.3), {}),
    "The adherence model lacks the marker": (Visits(8000, drive=0.7), {"adherence": "x"}),
}
HISTORIES: dict[str, Case] = {
    "Shared frailty: count": (Admissions(frailty=1.0), {}),
    "Shared frailty: rate": (Admissions(frailty=1.0), {"estimand": "rate"}),
    "Not Markov: alive after an admission": (Admissions(contagion=2.0, harm=2.5), {"estimand": "state"}),
    "Not Markov: time alive and never admitted": (
        Admissions(contagion=2.0, harm=2.5),
        {"estimand": "time-in-state", "cause": None},
    ),
    "Not Markov: count": (Admissions(contagion=2.0, harm=2.5), {}),
    "Censoring depends on a covariate: count": (Admissions(sick_leave=0.5), {}),
    "Censoring depends on a covariate: alive after an admission": (Admissions(sick_leave=0.5), {"estimand": "state"}),
    "The same count without a censoring model, 8,000 patients": (Admissions(8000, sick_leave=0.5), {"censoring": None}),
}


def _one(design: Any, options: dict[str, Any], truth: Floats, seed: int) -> list[float]:
    """For the arms and then the contrasts, whether the interval covers and the error; and last, whether it warned."""
    options = {name: value for name, value in options.items() if value is not None}
    with muted():
        fit = chosen("a study", options)[0].function(design.sample(seed), **options)
    found = pd.concat([fit.arms(), fit.contrasts()])
    covers = (found["lower"] <= truth) & (truth <= found["upper"])
    return [*covers, *(found["estimate"] - truth), bool(record_of(fit).full_log().warnings)]


def _rates(cases: dict[str, Case], time: float, samples: int, jobs: int) -> str:
    rows = []
    for name, (design, own) in cases.items():
        options = design.options | {"times": time} | own
        truth = truths_of(design, options)["truth"].to_numpy()
        results = np.array(map_tasks(_one, (design, options, truth), range(samples), jobs, name), float)
        (covers, errors), warned = np.split(results[:, :-1], 2, axis=1), results[:, -1:]
        bias, silent = errors.mean(axis=0), ((1 - covers) * (1 - warned)).mean(axis=0).max()
        rows.append(
            [
                name,
                f"{bias[np.abs(bias).argmax()]:z.4f}",
                span(pd.Series(covers.mean(axis=0))),
                f"{100 * warned.mean():.1f}",
                f"{100 * silent:.1f}",
            ]
        )
        print(rows[-1], flush=True)
    return table(["Design", "Largest bias", "Coverage, %", "Warned, %", "Silent misses, %"], rows)


def grace_period(samples: int, jobs: int) -> str:
    return _rates(GRACE, 24, samples, jobs)


def emulation(samples: int, jobs: int) -> str:
    return _rates(EMULATION, 8, samples, jobs)


def histories(samples: int, jobs: int) -> str:
    return _rates(HISTORIES, 4, samples, jobs)


if __name__ == "__main__":
    write_studies(__doc__, [grace_period, emulation, histories], 1000)
