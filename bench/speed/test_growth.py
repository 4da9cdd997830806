"""Nothing is quadratic in the rows: ``pytest bench``."""

import pytest

import fastpseudo as fp
from bench.speed.workloads import WORKLOADS

from .timing import fastest
from .workloads import ROWS


@pytest.mark.parametrize("name", WORKLOADS)
def test_growth(name):
    """Ten times the rows would take a hundred times as long if anything were quadratic. Caches explain up to 20."""
    with fp.threads(1):
        calls = [WORKLOADS[name](rows) for rows in (ROWS // 3, 10 * ROWS // 3)]
        small, large = fastest(*calls, budget=0, least=2)
        if large > 25 * small:  # A busy neighbour passes.
            small, large = fastest(*calls, budget=20)
    assert large <= 25 * small
