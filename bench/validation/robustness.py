"""The doubly robust method with each model wrong in turn, and with boosting: ``python -m bench.validation.robustness``.

It rewrites those tables in docs/validation.md.
"""

from typing import Any

import pandas as pd

import fastpseudo as fp
from fastpseudo.simulate import Cao, ClosingDate, Deng, Zeng, study

from ..markdown import table, write_studies
from .designs import Cohort
from .document import span

ROBUST = {"method": "doubly-robust"}
MODELS = ("propensity", "censoring", "outcome")
DESIGNS: dict[str, tuple[Any, dict[str, Any], int]] = {
    "The sick drop out": (Cohort(2000, sick_leave=0.6), {"times": 10}, 0),
    "Closing date": (ClosingDate(4000), {"times": 60}, 0),
    "Cao, gamma 1": (Cao(1000, 1), {"times": 5}, 2),
    "Deng": (Deng(1000, hazards="tables"), {"times": 4}, 0),
    "Zeng A, good overlap": (Zeng(1000, "A", "good", "covariate"), {"times": 20, "estimand": "rmst"}, 1),
}
"""Each with its question, and the covariate that a wrong model lacks."""


def _row(found: pd.DataFrame) -> list[str]:
    """Bias and RMSE are those of the difference with the largest bias."""
    worst = found.loc[found["bias"].abs().idxmax()]
    return [f"{worst['bias']:z.4f}", f"{worst['rmse']:.4f}", span(found["coverage"]), f"{worst['failed']}"]


def _table(results: pd.DataFrame) -> str:
    groups = results.query("kind == 'difference'").groupby(["design", "estimator"], sort=False)
    return table(
        ["Design", "Estimator", "Bias", "RMSE", "Coverage", "Refused"], [[*key, *_row(g)] for key, g in groups]
    )


def wrong_models(samples: int, jobs: int) -> str:
    parts = []
    for name, (design, question, lacking) in DESIGNS.items():
        x = design.covariates
        right, wrong = ROBUST | dict.fromkeys(MODELS, x), [c for c in x if c != x[lacking]]
        estimators = {"doubly robust": right} | {f"... wrong {model}": right | {model: wrong} for model in MODELS}
        estimators["Kaplan-Meier with both models"] = {"method": "kaplan-meier", "censoring": x}
        estimators["the default"] = {"method": "pseudo", "censoring": None}
        parts.append(study({name: design}, estimators, samples, n_jobs=jobs, weights="ipw", **question))
    return _table(pd.concat(parts))


def poor_overlap(samples: int, jobs: int) -> str:
    estimators = {
        "IPW hazards": {"method": "nelson-aalen", "weights": "ipw"},
        "IPW, doubly robust": ROBUST | {"weights": "ipw"},
        "... small-sample intervals": ROBUST | {"weights": "ipw", "small_sample": True},
        "overlap hazards": {"method": "nelson-aalen"},
        "overlap, doubly robust": ROBUST,
    }
    cases = ({"Cao, gamma 5": Cao(1000, 5)}, 5), ({"Zeng A, poor overlap": Zeng(1000, "A", "poor")}, 60)
    return _table(pd.concat([study(d, estimators, samples, n_jobs=jobs, estimand="rmst", times=t) for d, t in cases]))


def boosting(samples: int, jobs: int) -> str:
    design = Cohort(30_000, sick_leave=0.3, shape="all", shape_effects=(0.2, 0.2))
    kinds = dict(zip(MODELS, (fp.Propensity, fp.Censoring, fp.Outcome), strict=True))
    learned = {name: kind(design.covariates, learner="boosting") for name, kind in kinds.items()}
    estimators = {"linear formulas": ROBUST, "boosting": ROBUST | learned}
    found = study(design, estimators, max(samples // 40, 2), n_jobs=jobs, weights="ipw", times=10)
    rows = [
        [
            r.estimator,
            "difference" if r.kind == "difference" else f"arm {r.arm}",
            f"{r.bias / r.mean_se:z.2f}",
            f"{r.bias_mcse / r.mean_se:.2f}",
            f"{r.mean_se:.4f}",
        ]
        for r in found.itertuples()
    ]
    return table(["Models", "Estimate", "Bias in standard errors", "Its Monte Carlo error", "Mean SE"], rows)


if __name__ == "__main__":
    write_studies(__doc__, [wrong_models, poor_overlap, boosting], 1000)
