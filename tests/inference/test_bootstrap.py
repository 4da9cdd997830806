"""The bootstrap, on every backend."""

import io
import signal
import subprocess
import sys
import time

import joblib
import numpy as np
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose, assert_array_equal

import fastpseudo as fp
from fastpseudo.api.effects import record_of
from fastpseudo.inference.bootstrap import resample
from fastpseudo.inputs.tables.cohort import Cohort
from tests.support import SHARED, analyse, cohort, needs_shared, numbers

DATA = cohort(400, tied=False)


def test_a_replicate_refits_every_model_to_whole_clusters():
    options = {"censoring": "x1", "outcome": "x2", "trim": ("symmetric", 0.25), "cluster": "site"}
    fit = analyse("pseudo", DATA, **options)
    samples = [DATA.take(resample(record_of(fit).analysis.whole, 5, number).source) for number in range(4)]
    for sample in samples:
        copies = sample.index.value_counts().reindex(DATA.index, fill_value=0).groupby(DATA["site"])
        assert (copies.nunique() == 1).all() and copies.first().sum() == 25
    estimates = [numbers(analyse("pseudo", sample, **options))[:, 0] for sample in samples]
    assert_allclose(numbers(fit.bootstrap(4, seed=5))[:, 1], np.std(estimates, axis=0, ddof=1))


@needs_shared
def test_the_catheterization_study():
    roles = {"time": "days", "event": "death", "treatment": "swang1"}
    fit = fp.estimate(fp.read(SHARED / "data" / "rhc.csv"), **roles, propensity=".", estimand="rmst", times=180)
    assert_allclose(fit.bootstrap(600, seed=0).contrasts()["se"], fit.contrasts()["se"], rtol=0.1)


@pytest.mark.parametrize("backend", ["loky", "threading"])
def test_workers_do_not_change_the_result(backend):
    fit = analyse("nelson-aalen, censoring", DATA, weights=lambda scores: scores.prod(axis=1))
    with joblib.parallel_config(backend):
        assert_array_equal(numbers(fit.bootstrap(12, 3, n_jobs=2)), numbers(fit.bootstrap(12, 3, n_jobs=1)))
    assert not np.array_equal(numbers(fit.bootstrap(12, 4)), numbers(fit.bootstrap(12, 3)))


def test_a_dask_cluster_gets_the_data_once_and_gives_the_serial_result(monkeypatch):
    fit, sent = analyse("pseudo", cohort(3000)), []
    monkeypatch.setattr(Cohort, "__getstate__", lambda self: (sent.append(1), vars(self))[1], raising=False)
    local = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(**local) as cluster, Client(cluster) as client, joblib.parallel_config("dask"):
        parallel = fit.bootstrap(60, seed=1)
        assert any(client.run(lambda dask_worker: dask_worker.state.executed_count).values())
    assert_array_equal(numbers(parallel), numbers(fit.bootstrap(60, seed=1)))
    assert 1 <= len(sent) <= 2


def test_failed_replicates_are_counted():
    data = DATA.assign(arm=(DATA.index < 2) * 1)
    with pytest.warns(fp.DiagnosticWarning, match=r"\d+ of 60 bootstrap replicates failed.*Arm 1 was not drawn"):
        fit = analyse("kaplan-meier", data, [], times=1).bootstrap(60, seed=0)
    lost = sum(not resample(record_of(fit).analysis.whole, 0, number).arm.any() for number in range(60))
    assert f"{60 - lost} replicates, {lost} failed" in str(fit)


@pytest.mark.parametrize("terminal", [False, True])
def test_a_progress_bar_is_shown_only_on_a_terminal(monkeypatch, terminal):
    class Stream(io.StringIO):
        def isatty(self):
            return terminal

    monkeypatch.setattr(sys, "stderr", Stream())
    analyse("pseudo", DATA).bootstrap(3)
    assert ("Bootstrap" in sys.stderr.getvalue()) == terminal


@pytest.mark.skipif(sys.platform == "win32", reason="sends a POSIX signal")
@pytest.mark.parametrize("jobs", [1, 2])
def test_ctrl_c_stops_it(jobs):
    code = f"""
import signal, fastpseudo as fp
signal.signal(signal.SIGINT, signal.default_int_handler)
design = fp.simulate.Cao(2000)
fit = fp.estimate(design.sample(0), **design.options, times=2)
try:
    print("started", flush=True)
    fit.bootstrap(10**6, n_jobs={jobs})
except KeyboardInterrupt:
    print("stopped")
"""
    with subprocess.Popen([sys.executable, "-c", code], stdout=subprocess.PIPE, text=True) as process:
        try:
            assert process.stdout.readline() == "started\n"
            time.sleep(2)
            process.send_signal(signal.SIGINT)
            assert process.communicate(timeout=60)[0] == "stopped\n"
        finally:
            process.kill()
