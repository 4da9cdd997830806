"""Safety inside other programs."""

import multiprocessing
import pickle
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from numpy.testing import assert_array_equal

import fastpseudo as fp
import fastpseudo_kernels
from tests.support import METHODS, analyse, cohort, every_model, numbers, python

LARGE = cohort(40_000, tied=False)


def test_calls_from_several_threads():
    entries = [*METHODS, "fp.pseudo", "regress"]
    expected = [numbers(analyse(entry, LARGE)) for entry in entries]
    with ThreadPoolExecutor(6) as pool:
        for found, wanted in zip(pool.map(analyse, entries * 2, [LARGE] * 2 * len(entries)), expected * 2, strict=True):
            assert_array_equal(numbers(found), wanted)


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize("start", sorted({"fork", "spawn"} & set(multiprocessing.get_all_start_methods())))
def test_calls_from_worker_processes(start):
    expected = numbers(analyse("nelson-aalen, censoring", LARGE))
    with multiprocessing.get_context(start).Pool(2) as pool:
        for fit in pool.starmap_async(analyse, [("nelson-aalen, censoring", LARGE)] * 2).get(200):
            assert_array_equal(numbers(fit), expected)


@every_model
def test_results_pickle(entry):
    options = {"weights": lambda scores: scores[:, 0]} if entry in METHODS else {}
    fit = analyse(entry, cohort(), "x1 + cr(c, df=3)", **options)
    copy = pickle.loads(pickle.dumps(fit))
    assert str(copy) == str(fit)
    if entry != "regress":
        assert_array_equal(copy.influence(3), fit.influence(3))
        assert_array_equal(numbers(copy.bootstrap(2, seed=0)), numbers(fit.bootstrap(2, seed=0)))


def test_an_install_with_no_folder_for_a_cache(tmp_path):
    """A file stands where each folder would be made, which stops the superuser too."""
    for package in (fp, fastpseudo_kernels):
        folder = tmp_path / package.__name__
        shutil.copytree(Path(package.__file__).parent, folder, ignore=shutil.ignore_patterns("__pycache__"))
        for marker in list(folder.rglob("__init__.py")):
            marker.with_name("__pycache__").touch()
    (blocked := tmp_path / "blocked").touch()
    code = "import fastpseudo as fp; print(fp.__file__, fp.pseudo([1, 2], [1, 1], 1).ravel())"
    places = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], str(blocked))
    assert python(code, cwd=tmp_path, **places).split(" ", 1) == [str(tmp_path / "fastpseudo/__init__.py"), "[0. 1.]\n"]
    assert not list(tmp_path.rglob("*.nbi"))


def test_no_global_state_changes():
    code = """
import os, random, warnings
import formulaic, joblib, matplotlib.figure, numba, numpy as np, pandas, scipy.stats, sksurv.ensemble, threadpoolctl

def state():
    blas = [pool["num_threads"] for pool in threadpoolctl.threadpool_info()]
    return repr([np.random.get_state(), random.getstate(), warnings.filters, np.geterr(), blas, os.environ,
                 dict.items(matplotlib.rcParams)])

numba.njit(lambda: 0)()
before = state()
import fastpseudo as fp
design = fp.simulate.Cao(300)
fit = fp.estimate(design.sample(), **design.options | {"propensity": "x1 * x2"}, times=[1, 2])
fit.bootstrap(3).test(), fit.plot(matplotlib.figure.Figure().subplots(), band=True)
fp.estimate_trial(design.sample(), time="time", event="event", treatment="arm", covariates="x1", times=1, folds=2)
print(state() == before)
"""
    assert python(code) == "True\n"


def test_pseudo_observations_import_nothing_that_they_do_not_need():
    code = "import sys, fastpseudo as fp; fp.pseudo([1, 2], [1, 0], 1); print(*sys.modules)"
    assert not {"pandas", "formulaic", "joblib", "narwhals", "matplotlib", "tqdm"} & set(python(code).split())
