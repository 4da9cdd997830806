"""Measure the tables of docs/performance.md and the README: ``python -m bench.speed.compare``."""

import argparse
import os
import platform
import tempfile
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from importlib.metadata import version
from importlib.util import find_spec
from itertools import pairwise
from pathlib import Path
from typing import Any

import fastpseudo as fp

from ..markdown import DOCS, table, write
from . import peers, resources, workloads
from .timing import fastest, processor
from .workloads import GRID, ROWS, Call

SIZES = [ROWS, 5 * ROWS, 25 * ROWS]
HEADLINES = (
    "Analysis, three arms",
    "Analysis, two arms",
    "Two arms and 1,200 sites",
    "Doubly robust, 4,000 rows",
    "Sequential trials, 20,000 patients and 60 periods",
)


def duration(seconds: float) -> str:
    return f"{seconds:.3g} s" if seconds >= 0.9995 else f"{1000 * seconds:.3g} ms"


def machine() -> str:
    packages = ["numpy", "numba", "pandas", "duckdb", "scikit-learn", "glum", "statsmodels", "survival"]
    packages += ["pySEQTarget"] if find_spec("pySEQTarget") else []
    in_r = {
        name: peers.r_version(name) or "absent"
        for name in ("base", "survival", "prodlim", "riskRegression", "mets", "grf")
    }
    return "\n".join(
        [
            f"- {processor()}, {os.cpu_count()} cores, {platform.system()}",
            f"- Python {platform.python_version()}: " + ", ".join(f"{name} {version(name)}" for name in packages),
            "- R: " + ", ".join(f"{name} {found}" for name, found in in_r.items()),
        ]
    )


def _range(values: Sequence[float], written: Callable[[float], str]) -> str:
    return " to ".join(dict.fromkeys(map(written, (min(values), max(values)))))


def peers_table() -> str:
    """A job that runs on several shapes of table is one row, with its range."""
    times: dict[tuple[str, str], list[list[float]]] = {}
    for work, contest in peers.CONTESTS.items():
        for peer in (peer for peer in contest.peers if peer.installed()):
            with peer.ready(contest.table()) as call:
                ours, theirs = fastest(contest.ours(), call, budget=3, least=2)
            times.setdefault((work.partition(":")[0], peer.name), []).append([ours, theirs, theirs / ours])
            print(work, peer.name, ours, theirs, sep=" | ", flush=True)
    rows = []
    for (work, name), found in times.items():
        ours, theirs, ratios = zip(*found, strict=True)
        faster = _range(ratios, lambda ratio: f"{ratio:,.{0 if ratio > 30 else 1}f}")
        rows.append([work, _range(ours, duration), name, _range(theirs, duration), faster])
    heading = ["Work", "fastpseudo", "Peer", "Its time", "Times faster"]
    write("../README.md", "speed", table(heading, [row for row in rows if row[0] in HEADLINES]))
    return table(heading, rows)


def _reported(data: Any, path: Path) -> Call:
    fit = fp.estimate(data, **workloads.ROLES, propensity=workloads.covariates_of(data), method="doubly-robust")
    return partial(fp.report, fit, path)


def shapes() -> str:
    tables = [make(ROWS) for make in workloads.SHAPES.values()]
    with tempfile.TemporaryDirectory() as folder:
        jobs = {
            "One time, doubly robust": partial(workloads.main_job, method="doubly-robust"),
            "The default grid, with bands": workloads.bands,
            "The same, doubly robust": partial(workloads.bands, method="doubly-robust"),
            "The report of that fit": partial(_reported, path=Path(folder) / "report.html"),
        }
        rows = [[name, *map(duration, fastest(*map(make, tables), least=2))] for name, make in jobs.items()]
    return table(["Job", *(f"The {shape} table" for shape in workloads.SHAPES)], rows)


def boosting() -> str:
    times = fastest(*map(workloads.boosted, sizes := (2000, ROWS)), least=2)
    return table(["Rows", "Time"], [[f"{size:,}", duration(own)] for size, own in zip(sizes, times, strict=True)])


def _plot(times: dict[str, list[float]]) -> None:
    from matplotlib.figure import Figure

    ax = Figure(figsize=(9, 5), layout="constrained").subplots()
    colours = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00"]
    for place, (name, seconds) in enumerate(sorted(times.items(), key=lambda item: -item[1][-1])):
        ax.loglog(
            SIZES, seconds, ["o-", "s--", "^-.", "D:"][place // 5], color=colours[place % 5], label=name, markersize=4
        )
    start = min(seconds[0] for seconds in times.values()) / 2
    ax.loglog(SIZES, [start * size / SIZES[0] for size in SIZES], ":", color="0.4", label="slope of linear growth")
    ax.set(xlabel="Rows", ylabel="Seconds, from the call to the result")
    ax.set_xticks(SIZES, [f"{size:,}" for size in SIZES])
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    ax.figure.savefig(DOCS / "scaling.png", dpi=110)


def growth() -> str:
    makers = workloads.METHODS | workloads.OVER_TIME
    times = {name: fastest(*map(make, SIZES), least=2, budget=0) for name, make in makers.items()}
    _plot(times)
    rows = [
        [name, *map(duration, seconds), *(f"{b / a:.1f}" for a, b in pairwise(seconds))]
        for name, seconds in times.items()
    ]
    return table(["Method", *(f"{size:,} rows" for size in SIZES), "First step", "Second step"], rows)


def members() -> str:
    rows, times = [], {}
    for size in (ROWS, 10**6):
        fit = workloads.fitted(size)
        calls = [partial(workloads.fitted, size), *(partial(member, fit) for member in workloads.MEMBERS.values())]
        times[size] = fastest(*calls, least=2)
    for name, small, large in zip(["The analysis", *workloads.MEMBERS], *times.values(), strict=True):
        ratio = small / times[ROWS][0]
        rows.append([name, duration(small), f"{ratio:.2f}", duration(large), f"{large / small:.0f}"])
    return table(["Member", f"{ROWS:,} rows", "Over the analysis", "1 million rows", "For 22 times the rows"], rows[1:])


def files() -> str:
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for form, save in resources.WRITERS.items():
            paths = [Path(folder) / f"{size}.{form}" for size in (ROWS, 10 * ROWS)]
            for size, path in zip((ROWS, 10 * ROWS), paths, strict=True):
                data = workloads.registry(size)
                save(data.astype(dict.fromkeys(data.select_dtypes("category"), object)), str(path))
            small, large, some = (resources.memory(*job) for job in ([paths[0]], [paths[1]], [paths[1], "months"]))
            rows.append(
                [form, *(f"{duration(own['seconds'])}, {1000 * own['beyond']:.0f} MB" for own in (small, large, some))]
            )
    return table(["Format", *(f"{size:,} rows" for size in (ROWS, 10 * ROWS)), "One of their 16 columns"], rows)


def _on_threads(count: int, call: Call) -> None:
    with fp.threads(count):
        call()


def threads() -> str:
    jobs = {
        "Registry analysis, one time": workloads.analysis,
        "Registry analysis, 220 times": partial(workloads.analysis, times=GRID),
        "Pseudo-observations, 220 times": partial(workloads.pseudo, times=GRID),
        "Cox fit": workloads.cox,
        "Hazards with both models": workloads.on_cao,
        "Augmented RMST": workloads.METHODS["augmented"],
    }
    rows = []
    for name, make in jobs.items():
        call = make(10**6)
        one, two = fastest(partial(_on_threads, 1, call), partial(_on_threads, 2, call), least=4)
        rows.append([name, duration(one), duration(two), f"{one / two:.2f}"])
    return table(["1 million rows", "One thread", "Two threads", "Ratio"], rows)


def memory() -> str:
    rows = []
    for job in resources.JOBS:
        found = resources.memory(job)
        figures = [f"{found['beyond']:.2f} GB", f"{found['peak']:.2f} GB", f"{found['wait']:.1f} s"]
        figures = ["Refused for want of memory", "", ""] if found["refused"] else figures
        rows.append([job, duration(found["seconds"]), *figures])
    return table(["Job", "Time", "Beyond the table", "Peak of the process", "Longest wait for Ctrl-C"], rows)


def start() -> str:
    first, later, imports = resources.start_up()
    rows = [
        ["The first, with compilation", duration(first)],
        ["A later one", duration(later)],
        ["Importing the required packages alone", duration(imports)],
    ]
    return table(["`fastpseudo demo`", "Time"], rows)


PARTS = {"peers": peers_table} | {
    part.__name__: part for part in (machine, shapes, boosting, growth, members, files, threads, memory, start)
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS, help="rerun only these tables")
    warnings.simplefilter("ignore", fp.DiagnosticWarning)
    for name in parser.parse_args().only:
        write("performance.md", name, PARTS[name]())
