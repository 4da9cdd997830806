"""A simulated cancer registry."""

from typing import Any

import numpy as np
import pandas as pd

from ..core.messages import whole_number
from ..inputs.options.keywords import check_seed

# For each factor: its levels and their shares; and each level's effect on the log odds of the two radiotherapies
# against surgery, and on the log hazard of death.
_FACTORS: dict[str, dict[str, tuple[float, float, float, float]]] = {
    "race": {"White": (0.806, 0, 0, 0), "Black": (0.16, 0.45, 0.4, 0.1), "Other": (0.034, 0.05, 0.15, -0.2)},
    "hispanic": {"No": (0.956, 0, 0, 0), "Yes": (0.044, 0.05, 0.1, -0.1)},
    "insurance": {
        "Private": (0.438, 0, 0, 0),
        "Medicare": (0.488, 0.45, 0.25, 0.15),
        "Medicaid": (0.029, 0.9, 0.5, 0.4),
        "Government": (0.023, 0.8, 0.3, 0.2),
        "Uninsured": (0.022, 0.7, -0.2, 0.35),
    },
    "income": {
        "Lowest": (0.124, 0, 0, 0),
        "Low": (0.171, -0.1, -0.1, -0.05),
        "Middle": (0.279, -0.2, -0.2, -0.1),
        "High": (0.426, -0.35, -0.1, -0.25),
    },
    "education": {
        "Lowest": (0.152, 0, 0, 0),
        "Low": (0.218, -0.05, -0.05, 0),
        "Middle": (0.24, -0.15, -0.1, -0.05),
        "High": (0.39, -0.3, -0.1, -0.15),
    },
    "charlson": {"0": (0.816, 0, 0, 0), "1": (0.157, -0.3, -0.35, 0.35), "2+": (0.027, 0.2, 0, 0.85)},
    "gleason": {
        "<=6": (0.078, 0, 0, 0),
        "7": (0.21, 0.7, 0.3, 0.2),
        "8": (0.427, 1.0, 0.5, 0.4),
        "9": (0.264, 1.3, 0.6, 0.85),
        "10": (0.021, 1.8, 0.8, 1.3),
    },
    "stage": {"cT1-2": (0.872, 0, 0, 0), "cT3-4": (0.128, 0.55, 0.45, 0.35)},
}
COVARIATES = ["age", "psa", *_FACTORS, "year"]
ARMS = ("RP", "EBRT+AD", "EBRT+brachy")


def registry(n: int = 44_551, seed: int | None = 0) -> pd.DataFrame:
    """Simulate a registry of men with high-risk prostate cancer. No row is a real patient.

    The size, the arms' shares (59, 35 and 6%), the deaths (5%) and the follow-up (median near 21 months, at most 115)
    resemble the National Cancer Database study of Zeng, Li, Hu and Li. The effects are invented. Older and sicker men
    more often get radiotherapy, and censoring is independent of everything.

    Parameters
    ----------
    n : int
        The number of rows.
    seed : int or None
        None draws a fresh one.

    Returns
    -------
    DataFrame
        ``months``, ``death`` and ``treatment``; the covariates ``age``, ``psa``, ``race``, ``hispanic``,
        ``insurance``, ``income``, ``education``, ``charlson``, ``gleason``, ``stage`` and ``year``, which make 24
        design columns; a ``hospital``, which has no effect; and ``source``, which says "simulated". So does the summary
        of every analysis of it.
    """
    n, rng = whole_number("n", n, 1), np.random.default_rng(check_seed(seed))
    age = np.clip(rng.normal(65.3, 8.2, n), 35, 90).round()
    psa = np.minimum(rng.lognormal(2.55, 0.95, n), 98).round(1)
    year = rng.integers(2004, 2014, n)
    columns: dict[str, Any] = {"age": age.astype(np.int64), "psa": psa}
    effects = np.outer([0.115, 0.072, 0.05], age - 65) + np.outer([0.009, 0.001, 0.006], psa - 20)
    effects += np.outer([-0.03, -0.06, -0.02], year - 2009) + np.array([[-1.64], [-2.82], [-1.19]])
    for name, levels in _FACTORS.items():
        table = np.array(list(levels.values()))
        codes = rng.choice(len(table), n, p=table[:, 0] / table[:, 0].sum())
        effects += table[:, 1:].T.take(codes, axis=1)
        columns[name] = pd.Categorical.from_codes(codes, list(levels))
    arm = (np.vstack([np.zeros(n), effects[:2]]) + rng.gumbel(size=(3, n))).argmax(axis=0)
    death = 200 * (rng.exponential(size=n) / np.exp(effects[2] + np.array([0.0, 0.45, 0.2]).take(arm))) ** (1 / 1.45)
    closing = -33 * np.log1p(rng.random(n) * np.expm1(-115 / 33))
    outcomes = {
        "months": np.maximum(np.minimum(death, closing).round(2), 0.01),
        "death": (death <= closing).astype(np.int64),
        "treatment": pd.Categorical.from_codes(arm, list(ARMS)),
    }
    rest = {
        "year": year,
        "hospital": rng.integers(1, 1201, n),
        "source": pd.Categorical.from_codes(0 * arm, ["simulated"]),
    }
    table = pd.DataFrame(outcomes | columns | rest)
    table.attrs["simulated"] = True
    return table
