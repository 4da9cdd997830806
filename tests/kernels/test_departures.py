import numpy as np
import pytest
from numpy.testing import assert_allclose

from fastpseudo_kernels.screening.departures import departures


def twin(time, failed, weight, effect, strata, entry):
    out = np.zeros(len(time))
    for stratum, u in set(zip(strata[~failed], time[~failed], strict=True)):
        leaving, staying = (strata == stratum) & (time == u) & ~failed, (time > u) & (entry < u)
        at_risk, lost = leaving | (staying & (strata == stratum)), weight[leaving].sum()
        martingale = leaving - at_risk * lost / weight[at_risk].sum()
        if staying.any():
            out += weight * martingale * effect[leaving][0] / weight[staying].sum()
    return out


@pytest.mark.parametrize("count", [1, 2, 9, 300])
@pytest.mark.parametrize("tied", [False, True])
@pytest.mark.parametrize("kind", ["plain", "strata", "entry"])
def test_departures_equal_the_twin(count, tied, kind):
    rng = np.random.default_rng(count)
    time = np.sort(rng.integers(1, 12, count) if tied else rng.uniform(1, 12, count)).astype(float)
    arguments = time, rng.random(count) < 0.4, rng.uniform(0.2, 3, count), np.cos(time)
    strata = rng.integers(0, 3, count) if kind == "strata" else None
    entry = np.floor(time * rng.random(count)) if kind == "entry" else None
    zeros = np.zeros(count, int)
    expected = twin(*arguments, zeros if strata is None else strata, zeros if entry is None else entry)
    assert_allclose(departures(*arguments, strata, entry), expected, atol=1e-12)


def test_strata_with_entry_are_refused():
    with pytest.raises(ValueError, match="not both"):
        departures(np.ones(2), np.ones(2, bool), np.ones(2), np.ones(2), np.zeros(2, int), np.zeros(2))
