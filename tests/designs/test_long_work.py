"""Every design says how much memory it needs, shows its progress, and gives the same numbers on a cluster."""

import io
import sys
import threading
import time
import tracemalloc

import joblib
import numpy as np
import pandas as pd
import pytest
from dask.distributed import Client, LocalCluster
from numpy.testing import assert_allclose

import fastpseudo as fp
from fastpseudo.api import fitting
from fastpseudo.core import progress
from fastpseudo.records.database import database
from tests.designs.support import DESIGNS, Study, X, every_design, study_of
from tests.support import cohort, numbers


def check_the_estimate_of_memory(study, options, monkeypatch):
    estimates = []
    study.fit(study.data[study.data["id"] < 2000], **options)  # What is loaded once is not the fit's.
    monkeypatch.setattr(fitting, "check_memory", lambda count, *_, **__: estimates.append(8 * count))
    with fp.threads(1):
        tracemalloc.start()
        try:
            study.fit(**options)
            peak = tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()
    assert 0.5 * peak < estimates[0] < 1.2 * peak


@every_design
@pytest.mark.parametrize("more", [0, 6], ids=["narrow", "wide, with censoring"])
def test_the_estimate_of_memory_is_near_the_peak(design, more, monkeypatch):
    rows, rng = 6000 if design == "emulation" else 50_000, np.random.default_rng(0)
    columns = {f"z{j}": rng.normal(size=rows) if j % 2 else rng.choice(list("abc"), rows) for j in range(more)}
    study = study_of(design, cohort(rows, tied=False).assign(**columns), covariates=[*X, *columns])
    check_the_estimate_of_memory(study, {"censoring": [*X, *columns]} if more else {}, monkeypatch)


@pytest.mark.parametrize(
    ("function", "design", "options"),
    [
        (fp.emulate, fp.simulate.Visits(10_000, 30, uptake=-3.0), {"eligible": "naive", "times": 8}),
        (fp.estimate_history, fp.simulate.Admissions(30_000, rate=1.1), {"times": 4}),
    ],
    ids=["trials", "events"],
)
def test_the_estimate_of_memory_allows_for_many(function, design, options, monkeypatch):
    check_the_estimate_of_memory(Study(function, design.sample(0), design.options), options, monkeypatch)


@every_design
def test_work_that_cannot_fit_is_refused_before_any_model(design, monkeypatch):
    study = study_of(design, cohort(1000))
    monkeypatch.setattr("fastpseudo.core.limits._ALWAYS_FITS", 0)
    monkeypatch.setattr("fastpseudo.core.limits.available_memory", lambda: 100_000)
    monkeypatch.setattr(fitting, "each_imputation", None)
    with pytest.raises(fp.InputError, match=r"A fit of [\d,]+ rows.* would need .* GB of memory.*random sample"):
        study.fit()


def test_what_the_process_holds_counts_against_the_fit(monkeypatch):
    study = study_of("baseline", cohort(1000))
    monkeypatch.setattr("fastpseudo.core.limits._ALWAYS_FITS", 0)
    monkeypatch.setattr("fastpseudo.core.limits.available_memory", lambda: 2**34)
    study.fit()
    monkeypatch.setattr("fastpseudo.core.limits.held_memory", lambda: 2**34 - 1000)
    with pytest.raises(fp.InputError, match="already holds"):
        study.fit()


@pytest.fixture(scope="module")
def cluster():
    local = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(**local) as workers, Client(workers) as client:
        yield client


def long_work(study, n_jobs):
    """The numbers of a bootstrap, of imputations, of subgroups with imputations, and of several outcomes."""
    data = study.data.assign(half=study.data["id"] % 2, other=study.data["event"] * (study.data["id"] % 3 > 0))
    gappy = data.assign(x1=data["x1"].mask(data["id"] % 9 == 0))
    imputed, vary = fp.Imputation(2, n_jobs=n_jobs), {"first": {}, "second": {"event": "other"}}
    fits = [
        study.fit().bootstrap(4, seed=0, n_jobs=n_jobs),
        study.fit(gappy, missing=imputed),
        *fp.subgroups(gappy, by="half", missing=imputed, **study.keywords).fits.values(),
        *fp.analyses(data, vary=vary, n_jobs=n_jobs, **study.keywords).fits.values(),
    ]
    assert len(fits) == 6
    return np.concatenate([np.ravel(numbers(fit)) for fit in fits])


@pytest.mark.parametrize(
    ("design", "codes"), [*((name, False) for name in DESIGNS), ("baseline", True), ("history", True)]
)
def test_a_cluster_gives_the_numbers_of_one_process(design, codes, cluster):
    patients = cohort(500, tied=False)
    study = study_of(design, patients.assign(codes=[f"a{row % 7} b{row % 11}" for row in range(500)]))
    study.keywords.update({"codes": "codes"} if codes else {})

    def executed():
        return sum(cluster.run(lambda dask_worker: dask_worker.state.executed_count).values())

    before = executed()
    with joblib.parallel_config("dask"):
        spread = long_work(study, -1)
    assert executed() >= before + 4
    with joblib.parallel_config("sequential"):
        # A worker fits again what one process shares between analyses, with its rows in another order.
        assert_allclose(spread, long_work(study, None), rtol=1e-6 if codes else 1e-10)


@pytest.fixture
def terminal(monkeypatch):
    """Make standard error a terminal, or not, and return it."""

    def attach(is_terminal=True):
        stream = type("Stream", (io.StringIO,), {"isatty": lambda self: is_terminal})()
        monkeypatch.setattr(sys, "stderr", stream)
        monkeypatch.setattr(progress, "_DELAY", 0.0)
        monkeypatch.setattr(progress, "_INTERVAL", 0.001)
        return stream

    return attach


def wait_for(words, stream):
    deadline = time.monotonic() + (30 if stream.isatty() else 0.05)
    while words not in stream.getvalue() and time.monotonic() < deadline:
        time.sleep(0.005)


@every_design
@pytest.mark.parametrize("is_terminal", [True, False])
def test_a_long_fit_shows_progress_only_in_a_terminal(design, is_terminal, terminal, monkeypatch):
    study, fit, stream = study_of(design, cohort(300)), fitting.each_imputation, terminal(is_terminal)
    monkeypatch.setattr(fitting, "each_imputation", lambda *given: wait_for("Fitting", stream) or fit(*given))
    threads = threading.enumerate()
    study.fit()
    assert "Fitting the models, 00:" in stream.getvalue() if is_terminal else not stream.getvalue()
    assert not [thread for thread in threading.enumerate() if thread not in threads and "draw" in thread.name]


def test_a_query_takes_over_the_line(terminal):
    stream = terminal()
    with progress.progress("Building the table"), database() as opened:
        opened._connection.create_function("slow", lambda: wait_for("outcomes", stream) or 1, [], "INTEGER")
        opened.run("CREATE TABLE t AS SELECT slow()", "Finding the outcomes")
    assert "Finding the outcomes" in stream.getvalue()


def test_quick_work_shows_nothing(terminal, monkeypatch):
    stream = terminal()
    monkeypatch.setattr(progress, "_DELAY", 600)
    fp.pseudo(pd.Series([1.0, 2, 3]), pd.Series([1, 0, 1]), 2)
    assert "pseudo-observations" not in stream.getvalue()
