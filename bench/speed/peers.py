"""The peers, and the contests in which they meet our workloads."""

import shutil
import subprocess
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from fastpseudo_kernels.runtime.parallel import thread_count

from . import workloads
from .workloads import GRID, ROWS, Call


def _rscript(*arguments: str) -> subprocess.CompletedProcess[str]:
    return subprocess.run(["Rscript", *arguments], capture_output=True, text=True)


def r_version(package: str) -> str | None:
    if shutil.which("Rscript") is None:
        return None
    return _rscript("-e", f"cat(format(packageVersion('{package}')))").stdout or None


@dataclass(frozen=True)
class Python:
    name: str
    package: str
    prepare: Callable[[pd.DataFrame], Call]

    def installed(self) -> bool:
        return find_spec(self.package) is not None

    @contextmanager
    def ready(self, table: pd.DataFrame) -> Iterator[Call]:
        yield self.prepare(table)


@dataclass(frozen=True)
class R:
    """An R process that has read the table, and runs its task whenever it is sent a line."""

    package: str
    function: str
    task: str

    @property
    def name(self) -> str:
        return f"R `{self.package}::{self.function}`"

    def installed(self) -> bool:
        return r_version(self.package) is not None

    @contextmanager
    def ready(self, table: pd.DataFrame) -> Iterator[Call]:
        with tempfile.TemporaryDirectory() as folder:
            table.to_csv(path := Path(folder) / "table.csv", index=False)
            command = ["Rscript", str(Path(__file__).with_suffix(".R")), self.task, str(path)]
            with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as process:

                def call() -> None:
                    print(file=process.stdin, flush=True)
                    if not process.stdout.readline():
                        raise RuntimeError(f"{self.name} failed")

                process.stdout.readline()
                yield call


def _pseudo(table: pd.DataFrame, times: Any) -> Call:
    import survival

    outcomes = table[["time", "event"]]
    return lambda: survival.pseudo(survival.survfit("Surv(time, event) ~ 1", outcomes, se_fit=False), times, "survival")


def _cox(table: pd.DataFrame) -> Call:
    import survival

    return partial(survival.coxph, f"Surv(time, event) ~ {' + '.join(table.filter(like='x'))}", table)


def _logit(table: pd.DataFrame) -> Call:
    from statsmodels.discrete.discrete_model import MNLogit

    arm, design = table["arm"].to_numpy(), np.column_stack([np.ones(len(table)), table.filter(like="x")])
    return lambda: MNLogit(arm, design).fit(disp=False)


def newton_logit(data: pd.DataFrame) -> Call:
    from sklearn.linear_model import LogisticRegression

    matrix = np.ascontiguousarray(pd.get_dummies(data[workloads.covariates_of(data)], drop_first=True).to_numpy(float))
    model = LogisticRegression(C=np.inf, solver="newton-cholesky", tol=1e-8)
    return partial(model.fit, matrix, pd.factorize(data["treatment"])[0])


def glum(data: pd.DataFrame) -> Call:
    """On its own split matrix, made beforehand: dense columns, sparse codes and a categorical."""
    import tabmat
    from glum import GeneralizedLinearRegressor
    from scipy import sparse

    codes, sites = [name for name in data if name.startswith("code")], "site" in data
    covariates = [name for name in workloads.covariates_of(data) if not name.startswith(("code", "site"))]
    parts = [tabmat.DenseMatrix(pd.get_dummies(data[covariates], drop_first=True).to_numpy(float))]
    parts += [tabmat.SparseMatrix(sparse.csc_matrix(data[codes].to_numpy(float)))] if codes else []
    parts += [tabmat.CategoricalMatrix(data["site"], drop_first=True)] if sites else []
    model = GeneralizedLinearRegressor(family="binomial", alpha=0, gradient_tol=1e-8)
    return partial(model.fit, tabmat.SplitMatrix(parts), pd.factorize(data["treatment"])[0])


def _sequential(table: pd.DataFrame, back_end: str = "glum") -> Call:
    import polars
    from pySEQTarget import SEQopts, SEQuential

    data = polars.from_pandas(table.astype({"naive": int}).rename(columns={"period": "time"}))

    def call() -> None:
        roles = "id", "time", "naive", "treated", "event"
        options = SEQopts(weighted=True, glm_package=back_end, ncores=thread_count())
        model = SEQuential(data, *roles, ["marker"], ["x"], "censoring", options)
        model.expand()
        model.fit()

    return call


def _numbers(untied: bool = False) -> pd.DataFrame:
    """The registry with its design as numbers. Our analyses build that from the table."""
    data = workloads.registry(ROWS, untied)
    outcomes = {"time": data["months"], "event": data["death"], "arm": data["treatment"].cat.codes}
    return pd.DataFrame(outcomes).join(pd.DataFrame(workloads.registry_design(ROWS)).add_prefix("x"))


@dataclass(frozen=True)
class Contest:
    """``ours`` makes our call, and ``table`` what the ``peers`` are handed."""

    ours: Callable[[], Call]
    table: Callable[[], pd.DataFrame]
    peers: list[Python | R]


NEWTON = Python("scikit-learn `newton-cholesky`, the propensity fit alone", "sklearn", newton_logit)
GLUM = Python("glum, the propensity fit alone", "glum", glum)


def _on_table(table: Callable[[], pd.DataFrame], peer: Python, **options: Any) -> Contest:
    return Contest(lambda: workloads.main_job(table(), **options), table, [peer])


def _on_cao(method: str, rows: int, peer: R) -> Contest:
    return Contest(partial(workloads.METHODS[method], rows), partial(workloads.cao, rows), [peer])


MAIN_JOBS: dict[str, tuple[Callable[[str], pd.DataFrame], Python]] = {
    "Analysis, three arms": (lambda shape: workloads.SHAPES[shape](ROWS), NEWTON),
    "Analysis, two arms": (partial(workloads.two_arms, ROWS), NEWTON),
    "Two arms and 500 rare codes": (partial(workloads.claims, ROWS, 500, 0), GLUM),
    "Two arms and 1,200 sites": (partial(workloads.claims, ROWS, 0, 1200), GLUM),
}
CONTESTS = {
    **{
        f"{job}: {shape} table": _on_table(partial(table, shape), peer)
        for job, (table, peer) in MAIN_JOBS.items()
        for shape in workloads.SHAPES
    },
    "Analysis at 220 times": Contest(
        partial(workloads.analysis, ROWS, GRID),
        _numbers,
        [Python("statsmodels `MNLogit`, the propensity fit alone", "statsmodels", _logit)],
    ),
    "Pseudo-observations, one time": Contest(
        partial(workloads.pseudo, ROWS),
        _numbers,
        [
            Python("PyPI `survival.pseudo`", "survival", partial(_pseudo, times=[60.0])),
            R("survival", "pseudo", "pseudo"),
            R("prodlim", "jackknife", "jackknife"),
        ],
    ),
    "Pseudo-observations, 220 times, untied": Contest(
        partial(workloads.pseudo, ROWS, GRID, True),
        partial(_numbers, True),
        [
            Python("PyPI `survival.pseudo`", "survival", partial(_pseudo, times=GRID.tolist())),
            R("survival", "pseudo", "pseudo_grid"),
        ],
    ),
    "Cox fit": Contest(
        partial(workloads.cox, ROWS),
        _numbers,
        [Python("PyPI `survival.coxph`", "survival", _cox), R("survival", "coxph", "cox")],
    ),
    "Hazards with both models, 16,000 rows": _on_cao(
        "nelson-aalen with censoring", 16_000, R("riskRegression", "ate", "ate")
    ),
    "Doubly robust, 4,000 rows": _on_cao("doubly-robust", 4000, R("riskRegression", "ate", "robust")),
    "Augmented RMST": _on_cao("augmented", ROWS, R("mets", "resmeanATE", "resmean")),
    "Sequential trials, 20,000 patients and 60 periods": Contest(
        partial(workloads.emulation, 20_000),
        partial(workloads.visits, 20_000),
        [Python("pySEQTarget with its glum back end, without curves or intervals", "pySEQTarget", _sequential)],
    ),
    "Mean count of recurrent events": Contest(
        partial(workloads.history, ROWS),
        partial(workloads.admissions, ROWS),
        [R("mets", "recurrentMarginalPhreg", "recurrent"), R("survival", "survfit", "count")],
    ),
    "Time in a state": Contest(
        partial(workloads.history, ROWS, estimand="time-in-state"),
        partial(workloads.admissions, ROWS),
        [R("survival", "survfit", "states")],
    ),
}
