"""The project's aims for speed, each a ratio of two times in one run: ``python -m bench.speed.targets``."""

import argparse
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

import fastpseudo as fp
from bench.speed import peers, workloads
from bench.speed.timing import added, fastest
from bench.speed.workloads import ROLES, ROWS, Call
from fastpseudo.core.log import muted
from fastpseudo.simulate.cohort import COVARIATES


def against_peer(work: str) -> float:
    contest = peers.CONTESTS[work]
    with contest.peers[0].ready(contest.table()) as call:
        return ratio(contest.ours(), call)


def ratio(ours: Call, other: Call) -> float:
    own, theirs = fastest(ours, other, budget=3.0)
    return own / theirs


def over_logit(ours: Call) -> float:
    return ratio(ours, peers.newton_logit(workloads.registry(ROWS)))


def bands(method: str = "pseudo") -> Any:
    fit = fp.estimate(workloads.registry(ROWS), **ROLES, propensity=COVARIATES, method=method)
    return fit.contrasts(band=True), fit.test()


def checks() -> float:
    call = workloads.analysis(ROWS)
    more, without = added(call, partial(workloads.without_checks, call), 150)
    return more / without


def reading() -> float:
    with tempfile.TemporaryDirectory() as folder:
        workloads.registry(500_000).to_csv(path := Path(folder) / "registry.csv", index=False)
        return ratio(partial(fp.read, path), partial(pd.read_csv, path))


AIMS: dict[str, tuple[float, Callable[[], float]]] = {
    "Three arms, over the logit": (0.12, partial(against_peer, "Analysis, three arms")),
    "Two arms, over the logit": (0.6, partial(against_peer, "Analysis, two arms")),
    "500 codes, over glum": (0.5, partial(against_peer, "Two arms and 500 rare codes")),
    "1,200 sites, over glum": (0.5, partial(against_peer, "Two arms and 1,200 sites")),
    "The default grid with bands, over the logit": (1.0, partial(over_logit, bands)),
    "A bootstrap replicate, over the logit": (
        0.05,
        lambda: over_logit(partial(workloads.fitted(ROWS).bootstrap, 20, 0)) / 20,
    ),
    "Doubly robust, over the logit": (1.5, lambda: over_logit(workloads.analysis(ROWS, method="doubly-robust"))),
    "What the checks add": (0.3, checks),
    "Reading a CSV file, over pandas": (1.5, reading),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", help="the aims whose names hold this text")
    only = parser.parse_args().only
    for name, (aim, measured) in AIMS.items():
        if only in name:
            with muted():
                found = measured()
            print(f"{name:60} {found:8.3g} aim {aim:g}{'' if found <= aim else ', missed'}", flush=True)
