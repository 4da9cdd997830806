"""The project's aims for speed, each a ratio of two times in one run: ``python -m bench.speed.targets``."""

import argparse
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import pandas as pd

import fastpseudo as fp
from bench.speed import peers, resources, workloads
from bench.speed.timing import added, fastest
from bench.speed.workloads import ROWS, Call
from fastpseudo.core.log import muted


def against_peer(work: str, peer: int = 0) -> float:
    contest = peers.CONTESTS[work]
    with contest.peers[peer].ready(contest.table()) as call:
        return ratio(contest.ours(), call)


def ratio(ours: Call, other: Call) -> float:
    own, theirs = fastest(ours, other, budget=3.0)
    return own / theirs


def over_logit(ours: Call) -> float:
    return ratio(ours, peers.newton_logit(workloads.registry(ROWS)))


def robust_curve() -> float:
    return ratio(*(workloads.bands(workloads.registry(ROWS), method) for method in ("doubly-robust", "pseudo")))


def grace_period() -> float:
    return ratio(workloads.late_start(ROWS), workloads.late_start(ROWS, started=None, grace=None))


def checks() -> float:
    call = workloads.analysis(ROWS)
    more, without = added(call, partial(workloads.without_checks, call), 150)
    return more / without


def reading() -> float:
    with tempfile.TemporaryDirectory() as folder:
        workloads.registry(500_000).to_csv(path := Path(folder) / "registry.csv", index=False)
        return ratio(partial(fp.read, path), partial(pd.read_csv, path))


AIMS: dict[str, tuple[float, Callable[[], float]]] = {
    **{
        f"{job}: {shape} table": (aim, partial(against_peer, f"{job}: {shape} table"))
        for job, aim in zip(peers.MAIN_JOBS, (0.12, 0.6, 0.5, 0.5), strict=True)
        for shape in workloads.SHAPES
    },
    "The default grid with bands, over the logit": (1.0, lambda: over_logit(workloads.bands(workloads.registry(ROWS)))),
    "The same, doubly robust, over the default method": (5.0, robust_curve),
    "The first fit, over the imports": (5.0, resources.first_fit),
    "A grace period, over the analysis without": (5.0, grace_period),
    "Sequential trials, over pySEQTarget": (
        1 / 40,
        partial(against_peer, "Sequential trials, 20,000 patients and 60 periods"),
    ),
    "A mean count, over mets": (1 / 25, partial(against_peer, "Mean count of recurrent events")),
    "A mean count, over survfit": (1 / 20, partial(against_peer, "Mean count of recurrent events", 1)),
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
