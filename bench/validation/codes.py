"""Coverage with thousands of codes, and after calibration on negative controls: ``python -m bench.validation.codes``.

It rewrites those tables in docs/validation.md.
"""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse, special

import fastpseudo as fp
from bench.markdown import table, write_studies
from fastpseudo.core.workers import map_tasks

ROLES = {"time": "time", "event": "event", "treatment": "arm", "times": 1, "method": "kaplan-meier"}
SIZES = [(10_000, 1000, 0.5), (10_000, 3000, 0.125), (10_000, 5000, 0.5), (4000, 5000, 0.5)]
"""Patients, codes, and the share who are treated."""
_SAMPLES_FOR_EACH_LASSO = 5


def with_codes(patients: int, codes: int, treated: float, seed: int, each: int = 20) -> tuple[pd.DataFrame, Any]:
    """Draw patients with about so many codes ``each``, all of them weak confounders. The treatment does nothing."""
    rng, shares = np.random.default_rng(seed), 1 / (np.arange(codes) + codes / 20)
    rows = np.repeat(np.arange(patients), rng.poisson(each, patients))
    matrix = sparse.csr_array(
        (np.ones(len(rows)), (rows, rng.choice(codes, len(rows), p=shares / shares.sum()))), (patients, codes)
    )
    matrix.data[:] = 1
    score, age = matrix @ np.random.default_rng(codes).normal(size=codes), rng.normal(size=patients)
    risk = 0.6 * (score - score.mean()) / score.std() + 0.3 * age
    arm = rng.random(patients) < special.expit(1.1 * special.logit(treated) + risk)
    failure, censoring = rng.exponential(8 * np.exp(-risk)), rng.uniform(0.5, 4, patients)
    names = np.array([f"C{code}" for code in range(codes)], object)
    lists = [part.tolist() for part in np.split(names[matrix.indices], matrix.indptr[1:-1])]
    columns = {"time": np.minimum(failure, censoring), "event": 1 * (failure <= censoring), "arm": 1 * arm}
    return pd.DataFrame(columns | {"age": age, "codes": lists}), matrix


def _lasso_scores(data: pd.DataFrame, matrix: Any) -> Any:
    """Tune a lasso's penalty on a held-out third of the rows, and refit it to all."""
    from sklearn.linear_model import LogisticRegression
    from sklearn.metrics import log_loss

    design = sparse.csr_matrix(sparse.hstack([10 * data[["age"]].to_numpy(), matrix]))  # Age is hardly penalised.
    design.indices, design.indptr = design.indices.astype(np.int32), design.indptr.astype(np.int32)
    arm, cut = data["arm"].to_numpy(), 2 * len(data) // 3

    def fitted(strength: float, rows: slice) -> Any:
        model = LogisticRegression(C=strength, l1_ratio=1, solver="liblinear", intercept_scaling=10, tol=1e-3)
        return model.fit(design[rows], arm[rows])

    def loss(strength: float) -> float:
        return log_loss(arm[cut:], fitted(strength, slice(cut)).predict_proba(design[cut:]))

    return fitted(min(np.geomspace(0.03, 1, 6), key=loss), slice(None)).predict_proba(design)


def _covers_and_warns(fit: Callable[[], fp.Effects]) -> list[bool]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", fp.DiagnosticWarning)
        found = fit().contrasts().iloc[0]
    return [found["lower"] <= 0 <= found["upper"], any(one.category is fp.DiagnosticWarning for one in caught)]


def _one(size: tuple[int, int, float], seed: int) -> list[float]:
    data, matrix = with_codes(*size, seed)
    found: list[Any] = []
    for weights in ("overlap", "ipw"):
        found += _covers_and_warns(
            lambda w=weights: fp.estimate(data, **ROLES, propensity="age", codes="codes", weights=w)
        )
    if seed % _SAMPLES_FOR_EACH_LASSO:
        return [*found, np.nan]
    return [*found, _covers_and_warns(lambda: fp.estimate(data, **ROLES, propensity=_lasso_scores(data, matrix)))[0]]


def many_codes(samples: int, jobs: int) -> str:
    rows = []
    for size in SIZES:
        covers, warns, ipw_covers, ipw_warns, lasso = np.array(
            map_tasks(_one, (size,), range(samples), jobs, "Codes"), float
        ).T
        rates = covers, warns, (1 - covers) * (1 - warns), ipw_covers, (1 - ipw_covers) * (1 - ipw_warns), lasso
        rows.append(
            [f"{size[0]:,}", f"{size[1]:,}", f"{size[2]:.0%}", *(f"{100 * np.nanmean(rate):.1f}" for rate in rates)]
        )
        print(rows[-1], flush=True)
    heads = ["Coverage", "Warned", "Silent misses", "IPW: coverage", "IPW: silent misses", "Tuned lasso: coverage"]
    return table(["Patients", "Codes", "Treated", *heads], rows)


EFFECT = np.log(0.7)
BIASES = {
    "No unmeasured confounder": (0.0, 0.0),
    "A shared one": (0.7, 0.0),
    "That, and treatment halves mortality": (0.7, np.log(0.5)),
}


def with_controls(patients: int, controls: int, confounder: float, on_death: float, seed: int) -> pd.DataFrame:
    """Draw an outcome, number 0, and some controls. Each depends on an unmeasured frailty to a degree of its own."""
    rng = np.random.default_rng(seed)
    age, frailty = rng.normal(size=(2, patients))
    arm = rng.random(patients) < special.expit(0.5 * age + confounder * frailty)
    death, censoring = rng.exponential(5 * np.exp(-0.3 * age - on_death * arm)), rng.uniform(0.5, 2, patients)
    columns, end = {"age": age, "arm": 1 * arm}, np.minimum(death, censoring)
    for number, loading in enumerate(rng.normal(0.4, 0.25, controls + 1) * bool(confounder)):
        log_hazard = np.log(rng.uniform(0.03, 0.1)) + 0.2 * age + loading * frailty + EFFECT * arm * (number == 0)
        onset = rng.exponential(np.exp(-log_hazard))
        columns |= {
            f"days_{number}": np.minimum(onset, end),
            f"event_{number}": np.where(onset <= end, 1, 2 * (death == end)),
        }
    return pd.DataFrame(columns)


def _calibrated(confounder: float, on_death: float, seed: int) -> list[bool]:
    data = with_controls(3000, 50, confounder, on_death, seed)
    vary = {number: {"time": f"days_{number}", "event": f"event_{number}"} for number in range(51)}
    with warnings.catch_warnings(action="ignore"):
        found = fp.analyses(data, vary=vary, **ROLES, propensity="age", estimand="cif", cause=1)
        rows = [found.calibrated(range(1, count + 1)).iloc[0] for count in (20, 50)]
        rows.insert(0, found.fits[0].hazard_ratios(until=1).iloc[0])
    return [row["lower"] <= np.exp(EFFECT) <= row["upper"] for row in rows]


def negative_controls(samples: int, jobs: int) -> str:
    rows = []
    for name, biases in BIASES.items():
        rates = np.mean(map_tasks(_calibrated, biases, range(samples), jobs, name), axis=0)
        rows.append([name, *(f"{100 * rate:.1f}" for rate in rates)])
        print(rows[-1], flush=True)
    return table(["Design", "Uncalibrated", "20 controls", "50 controls"], rows)


if __name__ == "__main__":
    write_studies(__doc__, [many_codes, negative_controls], 300)
