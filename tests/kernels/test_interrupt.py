"""Ctrl-C stops the helper threads between pieces of their work."""

import threading
import time

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from fastpseudo_kernels.runtime import parallel
from fastpseudo_kernels.survival import running_weights


def test_a_helper_stops_when_the_main_thread_is_interrupted():
    started, steps = threading.Event(), []

    def task(_):
        if threading.current_thread() is threading.main_thread():
            started.wait(30)
            raise KeyboardInterrupt
        started.set()
        for step in range(3000):
            parallel.stop_if_interrupted()
            steps.append(step)
            time.sleep(0.01)

    with parallel.threads(2), pytest.raises(KeyboardInterrupt):
        parallel.run(task, [0, 1])
    assert len(steps) < 3000
    assert parallel.run(abs, [-1, -2]) == [1, 2]


def test_long_spells_are_summed_in_pieces_to_the_same_result(monkeypatch):
    start, ones = np.arange(50), np.ones(50)
    spells = running_weights.Spells(
        start=start,
        length=50 - start,
        status=0 * start,
        patient=0 * start,
        opening=ones,
        ended=ones > 0,
        first=start[:1],
        case=ones[:1],
        share=ones[:1] / 2,
    )
    factor, limit = np.random.default_rng(0).uniform(1, 1.1, 50), np.full(50, np.inf)
    whole = running_weights.weight_sums(spells, factor, limit)
    monkeypatch.setattr(running_weights, "_AT_ONCE", 1000)
    assert len(list(spells.pieces())) > 10
    for ours, expected in zip(running_weights.weight_sums(spells, factor, limit), whole, strict=True):
        assert_array_equal(ours, expected)
