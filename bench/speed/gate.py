"""The speed gate: ``python -m bench.speed.gate``. It needs no record, so it works on any processor.

This tree and an earlier one each run in a process of their own, on one thread, and take turns. Whatever both have, with
arguments of the same shapes, must not have become slower.
"""

import argparse
import io
import json
import os
import statistics
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
RELEASED = "cffaa63"
"""The last release."""
ALIKE = {"FASTPSEUDO_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"} | dict.fromkeys(
    ("MALLOC_MMAP_THRESHOLD_", "MALLOC_TRIM_THRESHOLD_"), str(32 << 20)
)
"""With glibc's thresholds fixed, what a process happened to free earlier cannot change its times."""
SLACK = 1.25
ON_PURPOSE: dict[str, dict[str, float]] = {}
"""Wider limits against one commit, by workload, for what has since come to do more."""
ROUNDS, ATTEMPTS = 5, 5


def _git(repository: Path, *words: str) -> bytes:
    return subprocess.run(["git", "-C", str(repository), *words], capture_output=True).stdout


def earlier(repository: Path) -> str:
    """Where this change left main; or, on main itself, the last release."""
    head, changed = _git(repository, "rev-parse", "HEAD"), _git(repository, "status", "--porcelain", "-uno")
    for main in ("origin/main", "main"):
        if (base := _git(repository, "merge-base", "HEAD", main)) and (base != head or changed):
            return base.decode().strip()
    return RELEASED


class Worker:
    def __init__(self, tree: Path) -> None:
        paths = os.pathsep.join(map(str, (tree, tree / "kernels")))
        self.process = subprocess.Popen(
            [sys.executable, str(ROOT / "bench/speed/worker.py")],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            cwd=tree,
            env=os.environ | ALIKE | {"PYTHONPATH": paths},
        )

    def answer(self, name: str | None = None) -> str:
        assert self.process.stdout is not None
        if name is not None:
            print(name, file=self.process.stdin, flush=True)
        return self.process.stdout.readline() or sys.exit("A tree could not be timed.")


def slower(before: Path, after: Path, limits: dict[str, float]) -> dict[str, float]:
    """What stays slower in several pairs of fresh processes.

    A busy neighbour, or an unlucky layout in memory, does not.
    """
    suspects: dict[str, float] | None = None
    for _ in range(ATTEMPTS):
        workers = Worker(before), Worker(after)
        then, now = (json.loads(worker.answer()) for worker in workers)
        ratios = {}
        if hasattr(os, "sched_setaffinity"):  # Two cores of a shared machine can differ by half.
            for worker in workers:
                os.sched_setaffinity(worker.process.pid, {max(os.sched_getaffinity(0))})
        for name in suspects or [name for name in now if then.get(name) == now[name]]:
            times = [[float(worker.answer(name)) for worker in workers] for _ in range(ROUNDS * (3 if suspects else 1))]
            # Neighbours in time share the machine's mood, so the pairs' ratios are steadier than that of the best
            # times.
            ratios[name] = statistics.median(new / old for old, new in times)
            print(f"{name:45} {1000 * min(new for _, new in times):9.3f} ms {ratios[name]:6.2f}", flush=True)
        for worker in workers:
            worker.process.communicate()
        if suspects is None:
            if not ratios:
                sys.exit("NOT GATED: the two trees have no workload in common.")
            print("New or changed, and so not compared:", ", ".join(sorted(now.keys() - ratios.keys())) or "nothing")
        if not (suspects := {name: ratio for name, ratio in ratios.items() if ratio > limits.get(name, SLACK)}):
            break
    return suspects or {}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--base", help="a commit, or a folder that holds a tree (default: the merge base, else the release)"
    )
    parser.add_argument("--repository", type=Path, default=ROOT, help="where the history is, if this tree is a copy")
    flags = parser.parse_args()
    base = flags.base or earlier(flags.repository)
    limits = ON_PURPOSE.get(base[:7], {})
    with tempfile.TemporaryDirectory() as folder:
        if not Path(base).is_dir():
            if not (archive := _git(flags.repository, "archive", base)):
                sys.exit(f"NOT GATED: the history does not hold {base}. Fetch it, or pass --base.")
            with tarfile.open(fileobj=io.BytesIO(archive)) as files:
                files.extractall(folder, filter="data")
        found = slower(Path(base if Path(base).is_dir() else folder).resolve(), ROOT, limits)
    if found:
        sys.exit(f"Slower than in {base}: " + ", ".join(f"{name} ({ratio:.2f} times)" for name, ratio in found.items()))
    print(f"Nothing is more than {SLACK} times slower than in {base}" + (f", but for {limits}." if limits else "."))
