"""All arms' curves from one sweep, against one curve at a time from its definition."""

from itertools import pairwise

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from fastpseudo_kernels.screening.departures import departures
from fastpseudo_kernels.screening.product_limit import ProductLimits
from tests.plain.curves import by_log_weight, summarise

BOUNDS, HORIZON = np.array([0, 1, 31, 37, 70]), 10.5
ARMS = [slice(*ends) for ends in pairwise(BOUNDS)]
every_cohort = pytest.mark.parametrize(
    ("tied", "late", "cause"), [(False, False, None), (True, False, 2), (True, True, None), (False, True, 1)]
)


class Case:
    """The third arm has no events, and some rows weigh nothing. Tied times start at 0, unless rows enter late."""

    def __init__(self, tied, late, cause):
        rng, self.cause = np.random.default_rng(0), cause
        time = rng.integers(int(late), 12, 70).astype(float) if tied else rng.uniform(0.1, 12, 70)
        self.time = np.concatenate([np.sort(time[rows]) for rows in ARMS])
        self.status, self.weight = rng.integers(0, 3, 70), rng.uniform(0.2, 3, 70) * (np.arange(70) % 9 != 8)
        self.status[ARMS[2]] = 0
        self.entry = np.floor(self.time * rng.random(70) / 2) if late else None
        self.curves = ProductLimits(self.time, self.status, self.weight, BOUNDS, cause, HORIZON, self.entry)
        own = self.status > 0 if cause is None else self.status == cause
        self.kinds = np.array([own, (self.status > 0) & ~own]) & (self.time <= HORIZON)

    def steps(self, rows):
        return np.unique(self.time[rows][self.kinds[:, rows].any(axis=0) & (self.weight[rows] > 0)])

    def at_risk(self, rows):
        """(rows, steps)"""
        entered = True if self.entry is None else self.entry[rows, None] < self.steps(rows)
        return (self.time[rows, None] >= self.steps(rows)) & entered

    def hazards(self, rows, weight):
        events = (self.kinds * weight)[:, rows] @ (self.time[rows, None] == self.steps(rows))
        return events / (weight[rows] @ self.at_risk(rows))

    def value(self, rows, hazards, estimand, t):
        if estimand == "cumhaz":
            return hazards[0] @ (self.steps(rows) <= t)
        alive = np.cumprod(1 - hazards.sum(axis=0))
        return summarise(self.steps(rows), alive, np.cumsum(np.append(1, alive)[:-1] * hazards[0]), t, estimand)


@every_cohort
@pytest.mark.parametrize("estimand", ["survival", "rmst", "cif", "rmtl", "cumhaz"])
def test_estimates_and_their_derivatives(tied, late, cause, estimand):
    case = Case(tied, late, None if estimand in ("survival", "rmst") else cause)
    for t in (HORIZON, 3.0):

        def values(weight, t=t):
            return np.array([case.value(rows, case.hazards(rows, weight), estimand, t) for rows in ARMS])

        found, by_slot = case.curves.read(estimand, t)
        assert_allclose(found, values(case.weight), atol=1e-12)
        assert_allclose(case.curves.pull_back(estimand, t), by_log_weight(values, case.weight).sum(axis=1), atol=1e-8)
        for rows, slots in zip(ARMS, case.curves.slots, strict=True):
            hazards = case.hazards(rows, case.weight)

            def value(flat, rows=rows, t=t):
                return case.value(rows, flat.reshape(2, -1), estimand, t)

            expected = by_log_weight(value, hazards.ravel()).reshape(2, -1)
            assert_allclose(by_slot[:, slots], np.hstack([np.zeros((2, 1)), expected]), atol=1e-8)


@every_cohort
def test_slots_and_survival(tied, late, cause):
    case, times = Case(tied, late, cause), np.array([0.0, 2.0, 4.5, HORIZON])
    for arm, rows in enumerate(ARMS):
        steps, first = case.steps(rows), case.curves.bounds[arm]
        assert_array_equal(case.curves.time[case.curves.slots[arm]], [0, *steps])
        assert_array_equal(case.curves.slot_of(rows) - first, (case.time[rows, None] >= steps).sum(axis=1))
        assert_array_equal(case.curves.slot_at(arm, times) - first, (times[:, None] >= steps).sum(axis=1))
        expected = [case.value(rows, case.hazards(rows, case.weight), "survival", t) for t in times]
        assert_allclose(case.curves.survival(arm, times), expected, atol=1e-12)


@every_cohort
@pytest.mark.parametrize("kind", [0, 1])
def test_observed_and_expected_events(tied, late, cause, kind):
    case, other = Case(tied, late, cause), np.random.default_rng(1).uniform(0.5, 2, 70)
    observed, expected = case.curves.events(kind, other)
    assert_allclose(observed, other * case.kinds[kind] * (case.weight > 0))
    for rows in ARMS:
        own = other[rows] * (case.at_risk(rows) @ case.hazards(rows, case.weight)[kind])
        assert_allclose(expected[rows], own * observed[rows].sum() / (own.sum() or 1), atol=1e-12)


@pytest.mark.parametrize("tied", [False, True])
def test_departures_are_what_the_events_leave_of_the_change_in_the_mean(tied):
    case, values = Case(tied, False, 1), np.random.default_rng(1).normal(size=70)
    failed = case.kinds.any(axis=0)
    for rows in ARMS:
        time, weight, z = case.time[rows], case.weight[rows], values[rows]
        left, total, expected = np.ones(len(time), bool), 0.0, [0.0]
        for step in case.steps(rows):
            total += np.average(z, weights=weight * (time >= step)) - np.average(z, weights=weight * left)
            left = (time >= step) & ~(failed[rows] & (time == step))
            expected.append(total)

        sensitivity = np.cos(np.arange(len(expected)))
        effect = -(time[:, None] < case.steps(rows)).astype(float) @ sensitivity[1:]
        amounts = departures(time, failed[rows], weight, effect, None, None)
        assert_allclose(amounts @ z, sensitivity @ expected, atol=1e-12)
