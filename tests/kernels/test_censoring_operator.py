import numpy as np
import pytest
from numpy.testing import assert_allclose

from fastpseudo_kernels import CensoringOperator
from fastpseudo_kernels.survival.censoring_operator import Survivals


def case(kind, seed, rows=1500, times=300):
    rng = np.random.default_rng(seed)
    risk, hazard = np.exp(rng.normal(size=rows)), np.cumsum(rng.exponential(0.01, times))
    if kind == "wide":
        risk, hazard = np.exp(rng.uniform(-15, 15, rows)), np.exp(np.sort(rng.uniform(-17, 17, times)))
    elif kind == "one score":
        risk, hazard = np.full(rows, 2.0), hazard * 20
    elif kind == "no censoring":
        hazard = np.zeros(times)
    elif kind == "flat stretches":
        hazard = np.round(hazard)
    # Rows leave as the model says, but ten times more slowly, so that the entries grow large.
    return hazard, risk, np.searchsorted(hazard, 10 * rng.exponential(size=rows) / risk), rng


KINDS = ["ordinary", "wide", "one score", "no censoring", "flat stretches"]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", range(3))
def test_operator_and_transpose_equal_the_dense_product(kind, seed):
    hazard, risk, stop, rng = case(kind, seed)
    at_risk = np.arange(len(hazard))[:, None] < stop
    dense = np.exp(np.outer(hazard, risk) * at_risk) * at_risk
    operator = CensoringOperator(hazard, risk, stop)
    over_rows, over_times = rng.uniform(size=len(risk)), rng.uniform(size=(3, len(hazard)))
    assert_allclose(operator.matvec(over_rows), dense @ over_rows, rtol=1e-11)
    assert_allclose(operator.rmatvec(over_times), over_times @ dense, rtol=1e-11)
    signed = over_times[0] - 0.5
    assert (np.abs(operator.rmatvec(signed) - signed @ dense) <= 1e-11 * (np.abs(signed) @ dense)).all()


@pytest.mark.parametrize("kind", KINDS)
def test_survivals_equal_the_dense_product(kind):
    hazard, risk, _, rng = case(kind, 0)
    dense, operator = np.exp(-np.outer(hazard, risk)), Survivals(hazard, risk)
    over_rows, over_times = rng.uniform(size=len(risk)), rng.uniform(size=(3, len(hazard)))
    assert_allclose(operator.over_rows(over_rows[None])[0], dense @ over_rows, rtol=1e-11, atol=1e-13)
    assert_allclose(operator.over_times(over_times), over_times @ dense, rtol=1e-11, atol=1e-13)


def test_a_probability_too_small_to_represent_is_an_error():
    with pytest.raises(OverflowError, match="cannot be represented"):
        CensoringOperator([0.0, 1.0], [1.0, 800.0], [2, 2])


def test_rows_that_have_left_cannot_overflow():
    assert_allclose(CensoringOperator([0.0, 1.0], [1.0, 800.0], [2, 1]).matvec([1, 1]), [2, np.e])


def test_bad_arguments_are_refused():
    operator = CensoringOperator([0.0, 1.0], [1.0, 2.0, 3.0], [2, 1, 0])
    for call in (
        lambda: CensoringOperator([0.0, 1.0], [1.0], [3]),
        lambda: CensoringOperator([0.0, 1.0], [1.0], [-1]),
        lambda: CensoringOperator([0.0, 1.0], [1.0], [1, 1]),
        lambda: CensoringOperator([1.0, 0.0], [1.0], [1]),
        lambda: operator.matvec([1, 1]),
        lambda: operator.rmatvec([1, 1, 1]),
    ):
        with pytest.raises(ValueError, match=r"stop|hazard|values"):
            call()
