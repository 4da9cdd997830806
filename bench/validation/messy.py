"""Silent misses, false alarms and coverage on messy tables over time: ``python -m bench.validation.messy``.

It rewrites those tables in docs/validation.md.
"""

from collections import Counter
from typing import Any

import numpy as np
import pandas as pd

from bench.markdown import table, write_studies
from bench.validation.document import span
from bench.validation.messy_designs import OneRow, Recurrent, Sustained, WholeMonths
from fastpseudo.api.effects import record_of
from fastpseudo.api.entry_points import chosen
from fastpseudo.core.errors import InputError
from fastpseudo.core.log import muted
from fastpseudo.core.workers import map_tasks
from fastpseudo_kernels.runtime.arrays import Floats

Case = tuple[Any, dict[str, Any]]
STATIC = {"strategies": {"never": 0, "always": 1}}
YEAR = {"propensity": "x + marker + year"}
TRENDS = {"n": 6000, "periods": 12, "switching": False, "sequential": True}
CLOSING = {"n": 8000, "switching": False, "years": 12}
HOSTILE: dict[str, Case] = {
    "Strategies, and a square that confounds the first treatment": (Sustained(8000, square=0.3), STATIC),
    "Strategies, and confounders that only the adherence model has": (Sustained(), STATIC | {"propensity": None}),
    "Sequential trials, where uptake and risk rise with the period": (
        Sustained(**TRENDS, uptake_trend=0.25, risk_trend=0.12),
        {},
    ),
    "A closing date, where the year predicts death": (Sustained(**CLOSING, year_risk=-2.0), YEAR),
    "The same in each patient's own periods, with the year in a model for loss": (
        Sustained(**CLOSING, year_risk=-2.0, own_periods=True),
        YEAR | {"censoring": "year"},
    ),
    "Heavy loss within the periods": (Sustained(20_000, switching=False, loss=(0.02, 0.2)), {"censoring": "1"}),
    "The adherence model lacks a square": (Sustained(8000, marker_square=0.35), {}),
    "A state that holds 1% of 500 patients": (Recurrent(500, 0.005, estimand="state"), {}),
    "Counts with a heavy tail": (Recurrent(500, spread=1.8), {}),
    "Patients leave after an admission": (Recurrent(leave=0.3), {}),
    "The frail enter later": (Recurrent(3000, entry=2.0, frail_enter=0.7), {}),
}
BENIGN: dict[str, Case] = {
    "Strategies": (Sustained(8000), STATIC),
    "Always against never": (Sustained(8000), {}),
    "Sequential trials, where only risk rises": (Sustained(**TRENDS, risk_trend=0.12), {}),
    "Sequential trials, with the period in the propensity model": (
        Sustained(**TRENDS, uptake_trend=0.25, risk_trend=0.12),
        {"propensity": "x + marker + period"},
    ),
    "A harmless closing date": (Sustained(**CLOSING), YEAR),
    "The same in each patient's own periods": (Sustained(**CLOSING, own_periods=True), YEAR),
    "The same with the year in a model for loss": (
        Sustained(**CLOSING, own_periods=True),
        YEAR | {"censoring": "year"},
    ),
    "Light loss within the periods": (Sustained(switching=False, loss=(0.02, 0.03)), {"censoring": "1"}),
    "A state that holds 20% of 500 patients": (Recurrent(500, 0.12, estimand="state"), {}),
    "Counts in 500 patients": (Recurrent(500), {}),
    "Counts": (Recurrent(), {}),
    "Events that are found at visits": (Recurrent(visits=4), {}),
}
FRESH: dict[str, Case] = {
    "Hostile: strategies, a weaker square, 20,000 patients": (Sustained(20_000, 5, square=0.12), STATIC),
    "Hostile: uptake falls while risk rises": (
        Sustained(**TRENDS | {"periods": 20}, uptake_trend=-0.1, risk_trend=0.07),
        {},
    ),
    "Hostile: a closing date, per protocol, and a rising risk": (Sustained(10_000, 10, years=16, year_risk=1.5), {}),
    "Hostile: heavy loss in both arms": (Sustained(20_000, 6, switching=False, loss=(0.15, 0.15)), {}),
    "Hostile: a square of the other sign in adherence": (Sustained(15_000, 6, marker_square=-0.25), {}),
    "Hostile: a state that holds 0.5% of 1,500": (Recurrent(1500, 0.0025, estimand="state"), {}),
    "Hostile: a heavy tail in 2,000 patients": (Recurrent(2000, 0.3, 2.2), {}),
    "Hostile: a tenth leave after an admission": (Recurrent(4000, 1.0, 0.9, leave=0.1), {}),
    "Benign: strategies, 1,500 patients": (Sustained(1500, 5), STATIC),
    "Benign: sequential trials over 20 periods": (Sustained(**TRENDS | {"periods": 20}), {}),
    "Benign: a closing date, per protocol": (Sustained(3000, 10, years=16, own_periods=True), YEAR),
    "Benign: rare admissions in 4,000 patients": (Recurrent(4000, 0.1, 0.9), {}),
    "Benign: late entry without a frailty": (Recurrent(2000, 0.3, 0.0, entry=1.5), {}),
    "Benign: monthly visits": (Recurrent(800, 1.0, 0.5, visits=12), {}),
}
CORRECTED: dict[str, Case] = {
    "A grace period in whole months": (WholeMonths(), {}),
    "Imputation with a square": (OneRow(), {}),
    "Imputation with a product": (OneRow(term="x:z"), {}),
    "Imputation with a spline": (OneRow(term="cr(x, df=4)"), {}),
    "Heavy loss within the periods, with `followed`": (
        Sustained(10_000, switching=False, loss=(0.02, 0.2)),
        {"censoring": "1", "followed": "followed"},
    ),
    "A history with late entry": (Recurrent(entry=2.0), {}),
    "The doubly robust estimator of a trial": (OneRow(800, strength=0.0, lacking=0.0, trial=True), {}),
}


def _one(design: Any, options: dict[str, Any], arms: Floats, seed: int) -> tuple[list[float], list[float], set[str]]:
    """Say whether each interval covers and what its error is, and which checks warned.

    Where the arms' truths are unknown, the treatment does nothing, and the difference and the hazard ratio are judged.
    """
    with muted():
        try:
            fit = chosen("a study", options)[0].function(design.sample(seed), **options)
        except InputError:  # Such as a sample in which the event never occurs.
            return [False] * 3, [0.0] * 3, {"refused"}

        found, truth = pd.concat([fit.arms(), fit.contrasts()]), np.append(arms, np.diff(arms))
        warned = set(record_of(fit).full_log().warnings.values())
        if np.isnan(arms).any():
            found, truth = pd.concat([fit.contrasts(), fit.hazard_ratios(until=options["times"])]), np.array([0, 1])
    covers = (found["lower"] <= truth) & (truth <= found["upper"])
    return covers.tolist(), ((found["estimate"] - truth) / found["se"].clip(lower=1e-9)).tolist(), warned


def rates(cases: dict[str, Case], samples: int, jobs: int) -> str:
    rows = []
    for name, (design, changes) in cases.items():
        options = {keyword: value for keyword, value in (design.options | changes).items() if value is not None}
        covers, errors, checks = zip(
            *map_tasks(_one, (design, options, design.truth()), range(samples), jobs, name), strict=True
        )
        warned, bias = np.array(list(map(bool, checks))), np.median(errors, axis=0)
        commonest = Counter(check for found in checks for check in found).most_common(1)
        silent = (~np.array(covers) & ~warned[:, None]).mean(axis=0).max()
        figures = [f"{bias[np.abs(bias).argmax()]:z.1f}", span(pd.Series(np.mean(covers, axis=0)))]
        check = f"`{commonest[0][0]}`" if commonest else ""
        rows.append([name, *figures, f"{100 * warned.mean():.1f}", f"{100 * silent:.1f}", check])
        print(rows[-1], flush=True)
    return table(["Design", "Bias, in errors", "Coverage, %", "Warned, %", "Silent misses, %", "Usual warning"], rows)


def hostile_tables(samples: int, jobs: int) -> str:
    return rates(HOSTILE, 3 * samples // 5, jobs)


def benign_tables(samples: int, jobs: int) -> str:
    return rates(BENIGN, 3 * samples // 5, jobs)


def fresh_tables(samples: int, jobs: int) -> str:
    return rates(FRESH, 3 * samples // 5, jobs)


def corrected_results(samples: int, jobs: int) -> str:
    return rates(CORRECTED, samples, jobs)


if __name__ == "__main__":
    write_studies(__doc__, [hostile_tables, benign_tables, fresh_tables, corrected_results], 500)
