"""The whole analysis against the fastest tool for one part of it: ``python -m bench.targets``.

It rewrites the table of ratios in docs/performance.md. It needs scikit-learn and glum.
"""

import argparse
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import fastpseudo as fp
from fastpseudo.core.log import muted
from fastpseudo.results import record
from fastpseudo.simulate.cohort import COVARIATES

from ..markdown import table, write
from .timing import added, fastest
from .workloads import ROLES, ROWS, Call, claims, registry, two_arms

Pair = tuple[Call, Call]
REPLICATES = 20
NO_CHECKS = {"judged_times": lambda _: np.zeros(0, int), "Evidence": lambda *_: None, "diagnose": lambda _: ()}


def logit(data: pd.DataFrame) -> Call:
    from sklearn.linear_model import LogisticRegression

    matrix = np.ascontiguousarray(pd.get_dummies(data[COVARIATES], drop_first=True).to_numpy(float))
    model = LogisticRegression(C=np.inf, solver="newton-cholesky", tol=1e-8)
    return partial(model.fit, matrix, pd.factorize(data["treatment"])[0])


def glum(data: pd.DataFrame, codes: list[str], sites: bool) -> Call:
    """On its own split matrix, made beforehand: dense columns, sparse codes and a categorical."""
    import tabmat
    from glum import GeneralizedLinearRegressor
    from scipy import sparse

    parts = [tabmat.DenseMatrix(pd.get_dummies(data[COVARIATES], drop_first=True).to_numpy(float))]
    parts += [tabmat.SparseMatrix(sparse.csc_matrix(data[codes].to_numpy(float)))] if codes else []
    parts += [tabmat.CategoricalMatrix(data["site"], drop_first=True)] if sites else []
    model = GeneralizedLinearRegressor(family="binomial", alpha=0, gradient_tol=1e-8)
    return partial(model.fit, tabmat.SplitMatrix(parts), pd.factorize(data["treatment"])[0])


def ours(data: pd.DataFrame, more: list[str] | None = None, **options: Any) -> Call:
    options = ROLES | {"propensity": COVARIATES + (more or []), "estimand": "rmst", "times": 60} | options
    return lambda: fp.estimate(data, **options).contrasts()


def wide(codes: int, sites: int) -> Pair:
    data = claims(ROWS, codes, sites)
    names = [name for name in data if name.startswith("code")]
    return ours(data, names + (["site"] if sites else [])), glum(data, names, bool(sites))


def bands() -> Pair:
    def call() -> Any:
        fit = fp.estimate(registry(ROWS), **ROLES, propensity=COVARIATES)
        return fit.contrasts(band=True), fit.test()

    return call, logit(registry(ROWS))


def replicates() -> Pair:
    fit, peer = (
        fp.estimate(registry(ROWS), **ROLES, propensity=COVARIATES, estimand="rmst", times=60),
        logit(registry(ROWS)),
    )
    return partial(fit.bootstrap, REPLICATES, 0), peer


def overhead() -> Pair:
    """The analysis, and the same without anything that is computed for the checks."""
    call, real = ours(registry(ROWS)), {name: vars(record)[name] for name in NO_CHECKS}

    def without() -> Any:
        vars(record).update(NO_CHECKS)  # Not by ``patch``, whose own time would count for the analysis.
        try:
            return call()
        finally:
            vars(record).update(real)

    return call, without


def reading() -> Pair:
    folder = tempfile.TemporaryDirectory()
    registry(500_000).to_csv(path := Path(folder.name) / "registry.csv", index=False)
    return lambda: (fp.read(path), folder), partial(pd.read_csv, path)


CASES: dict[str, tuple[str, float, Callable[[], Pair]]] = {
    "The registry, one time": ("Logit", 0.12, lambda: (ours(registry(ROWS)), logit(registry(ROWS)))),
    "The same, two arms": ("Its binary fit", 0.6, lambda: (ours(two_arms(ROWS)), logit(two_arms(ROWS)))),
    "Two arms, plus 500 codes that are 1 in 2% of rows": ("glum, sparse", 0.5, partial(wide, 500, 0)),
    "Two arms, plus a factor of 1,200 sites": ("glum, categorical", 0.5, partial(wide, 0, 1200)),
    "The default grid, with bands for the contrasts and `test()`": ("Logit", 1.0, bands),
    "One bootstrap replicate": ("Logit", 0.05, replicates),
    "Doubly robust, one time": (
        "Logit",
        1.5,
        lambda: (ours(registry(ROWS), method="doubly-robust"), logit(registry(ROWS))),
    ),
    "What the checks add": ("The analysis without them", 0.15, overhead),
    "`fp.read`, a CSV of 500,000 rows": ("`pandas.read_csv`", 1.5, reading),
}


def rows(only: str) -> Iterator[list[str]]:
    for name, (peer, target, make) in CASES.items():
        if only in name:
            with muted():
                own, other = added(*make()) if make is overhead else fastest(*make(), budget=4.0)
            own /= REPLICATES if make is replicates else 1
            ratio = f"{own / other:.2g}" if own <= target * other else f"**{own / other:.2g}**"
            row = [name, f"{1000 * own:,.{int(own < 0.01)}f} ms", peer, f"{1000 * other:,.0f} ms", ratio, f"{target:g}"]
            print(*row, sep=" | ", flush=True)
            yield row


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", help="print the cases whose names hold this text, and write nothing")
    found = list(rows(only := parser.parse_args().only))
    if not only:
        write("performance.md", "targets", table(["Work", "fastpseudo", "Peer", "Its time", "Ratio", "Aim"], found))
