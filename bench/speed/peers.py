"""The peers, and the contests in which they meet our workloads."""

import shutil
import subprocess
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from . import workloads
from .timing import fastest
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
    prepare: Callable[[pd.DataFrame], Call]

    def race(self, ours: Call, table: pd.DataFrame) -> tuple[float, float | None]:
        own, other = fastest(ours, self.prepare(table), budget=4)
        return own, other


@dataclass(frozen=True)
class R:
    """Timed inside R, without its start or its reading of the table. The time is None if the package is absent."""

    package: str
    function: str
    task: str

    @property
    def name(self) -> str:
        return f"R `{self.package}::{self.function}`"

    def race(self, ours: Call, table: pd.DataFrame) -> tuple[float, float | None]:
        before = fastest(ours)[0]
        if r_version(self.package) is None:
            return before, None
        with tempfile.TemporaryDirectory() as folder:
            table.to_csv(path := Path(folder) / "table.csv", index=False)
            done = _rscript(str(Path(__file__).with_suffix(".R")), self.task, str(path))
        if done.returncode:
            raise RuntimeError(f"{self.name} failed: {done.stderr}")
        return min(before, *fastest(ours)), float(done.stdout.split()[-1])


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


@dataclass(frozen=True)
class Contest:
    """Each peer comes with the target: how many times faster we must be, or None."""

    work: str
    ours: Call
    table: pd.DataFrame
    peers: list[tuple[Python | R, float | None]]


def on_registry(untied: bool) -> list[Contest]:
    """The peers are handed the design as numbers. Our analyses build it from the table."""
    data = workloads.registry(ROWS, untied)
    outcomes = {"time": data["months"], "event": data["death"], "arm": data["treatment"].cat.codes}
    table = pd.DataFrame(outcomes).join(pd.DataFrame(workloads.registry_design(ROWS)).add_prefix("x"))
    logit = Python("statsmodels `MNLogit`, fit alone", _logit)
    peers: dict[str, list[tuple[Python | R, float | None]]] = {
        "pseudo-observations, one time": [
            (Python("`np.argsort` of the times", lambda table: partial(np.argsort, table["time"].to_numpy())), 1 / 2.5),
            (Python("PyPI `survival.pseudo`", partial(_pseudo, times=[60.0])), 20),
            (R("survival", "pseudo", "pseudo"), 20),
            (R("prodlim", "jackknife", "jackknife"), 20),
        ],
        "pseudo-observations, 220 times": [
            (Python("PyPI `survival.pseudo`", partial(_pseudo, times=GRID.tolist())), 30),
            (R("survival", "pseudo", "pseudo_grid"), None),
        ],
        "analysis, one time": [(logit, 1 / 0.4)],
        "analysis, 220 times": [(logit, 1 / 1.5)],
        "Cox fit": [(Python("PyPI `survival.coxph`", _cox), 3), (R("survival", "coxph", "cox"), 3)],
    }
    return [
        Contest(work, make(ROWS, untied=untied), table, peers[work]) for work, make in workloads.ON_REGISTRY.items()
    ]


def on_cao() -> list[Contest]:
    cases = [
        (
            "hazards with both models, 16,000 rows",
            "nelson-aalen with censoring",
            16_000,
            R("riskRegression", "ate", "ate"),
            100,
        ),
        ("doubly robust, 4,000 rows", "doubly-robust", 4000, R("riskRegression", "ate", "robust"), 100),
        ("augmented RMST, 44,551 rows", "augmented", ROWS, R("mets", "resmeanATE", "resmean"), 30),
    ]
    return [
        Contest(work, workloads.METHODS[method](rows), workloads.cao(rows), [(peer, target)])
        for work, method, rows, peer, target in cases
    ]
