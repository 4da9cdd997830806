"""`estimate_history`: recurrent events and states, with the weights ``W`` and the curve ``S`` of ``"kaplan-meier"``.

    count(t) = sum_{u <= t} S(u-) sum_i W_i dN_i(u) / sum_i W_i Y_i(u)        Ghosh and Lin
    rate(t) = count(t) / integral of S from 0 to t

The chance of a state is the Aalen-Johansen product (Datta and Satten), and the time in it is its integral.
"""

import numpy as np

from fastpseudo_kernels.runtime.arrays import Floats, Ints, divided
from fastpseudo_kernels.runtime.binning import look_up, sum_tails, tally
from fastpseudo_kernels.runtime.parallel import run
from fastpseudo_kernels.runtime.sorting import group_order
from fastpseudo_kernels.survival.estimands import payoffs
from fastpseudo_kernels.survival.hazards import HazardCurve
from fastpseudo_kernels.survival.states import Moves, Occupancy

from ..inputs.options.declarations import Method
from ..inputs.options.estimands import AREAS, COUNTS, OF_HISTORIES
from ..models.balancing import Balancing
from ..models.exposure import Exposure, ExposureDerivative, Spells
from .base import AnalysisSet, Block


def _exposure(sample: AnalysisSet, balancing: Balancing, arm: int, events: Floats) -> tuple[Exposure, Ints]:
    """With a slot for each time of the ``events``, and each row's last."""
    rows = sample.cohort.rows[arm]
    exposure = Exposure(balancing.share(rows), np.append(0.0, np.unique(events)), sample.censoring, rows)
    last = exposure.slots(sample.cohort.time[rows])
    if sample.censoring is not None:
        sample.censoring.record(arm, float(exposure.exponent(np.arange(len(last)), last).max()))
    return exposure, last


class _Counts:
    def __init__(self, sample: AnalysisSet, balancing: Balancing, arm: int) -> None:
        history, rows = sample.cohort.history, sample.cohort.rows[arm]
        assert history is not None
        row, time, code = history.within(rows)
        used = (history.wanted | history.terminal).take(code) & (time <= sample.times[-1])
        self.exposure, last = _exposure(sample, balancing, arm, time[used])
        self._row, self._slot, code = row[used] - rows.start, self.exposure.slots(time[used]), code[used]
        self._spells, self._rate = self.exposure.spells(np.arange(len(last)), last), sample.plan.estimand == "rate"
        parts = divided(self.exposure.at(self._row, self._slot), self._spells.at_risk.take(self._slot))
        self._ending, self._counted = parts * history.terminal.take(code), parts * history.wanted.take(code)
        h, g = (tally(self._slot, len(self.exposure.times), own) for own in (self._ending, self._counted))
        h = np.minimum(h, 1.0)
        self._count, self._alive = HazardCurve(self.exposure.times, h, g), HazardCurve(self.exposure.times, h, h)

    def values(self, times: Floats) -> Floats:
        count = self._count.values(payoffs("cif", times))
        return divided(count, self._alive.values(payoffs("rmst", times))) if self._rate else count

    def pull_back(self, times: Floats, derivative: ExposureDerivative) -> None:
        on_h, on_g = self._count.gradient(payoffs("cif", times))
        if self._rate:
            alive = self._alive.values(payoff := payoffs("rmst", times))[:, None]
            on_h -= self.values(times)[:, None] * np.add(*self._alive.gradient(payoff))
            on_h, on_g = divided(on_h, alive), divided(on_g, alive)
        on_log = look_up(np.zeros((len(times), len(self._slot))), on_h, self._slot, self._ending)
        derivative.add_points(self._row, self._slot, look_up(on_log, on_g, self._slot, self._counted))
        derivative.add_spells(self._spells, -divided(on_h * self._count.h + on_g * self._count.g, self._spells.at_risk))


class States:
    """One arm's moves, and the risk set of each state that someone leaves."""

    def __init__(self, sample: AnalysisSet, balancing: Balancing, arm: int) -> None:
        history, rows = sample.cohort.history, sample.cohort.rows[arm]
        assert history is not None
        row, time, source, target = history.moves(rows)
        used = (source != target) & (time <= sample.times[-1])
        self.exposure, last = _exposure(sample, balancing, arm, time[used])
        row, slot, source, target = row[used] - rows.start, self.exposure.slots(time[used]), source[used], target[used]
        final = np.zeros(len(last), np.int64)
        closes = np.append(row[1:] != row[:-1], True)[: len(row)]
        final[row[closes]] = target[closes]
        order, bounds = group_order(np.arange(len(slot)), slot, len(self.exposure.times))
        self._row, self._slot, source, target = (own.take(order) for own in (row, slot, source, target))
        weight, rate = self.exposure.at(self._row, self._slot), np.empty(len(order))
        self._sets: list[tuple[Ints, Spells, Floats]] = []
        for state in np.flatnonzero(np.bincount(source)).tolist():
            leaving, entering, staying = (np.flatnonzero(own == state) for own in (source, target, final))
            spells, at_risk = self._risk_set(leaving, entering, staying, last, weight)
            rate[leaving] = divided(weight.take(leaving), at_risk.take(self._slot.take(leaving)))
            self._sets.append((leaving, spells, at_risk))
        self.moves, self._area = Moves(bounds, source, target, rate), sample.plan.estimand in AREAS
        self._occupancy = Occupancy(self.moves, history.wanted)

    def _risk_set(
        self, leaving: Ints, entering: Ints, staying: Ints, last: Ints, weight: Floats
    ) -> tuple[Spells, Floats]:
        """The sums are differences, and so inexact. Where all who are there leave, their own weights replace them."""
        size, moves = len(self.exposure.times), np.concatenate([entering, leaving])
        row, slot = np.append(self._row.take(moves), staying), np.append(self._slot.take(moves), last.take(staying))
        sign = np.where(np.arange(len(row)) < len(entering), -1.0, 1.0)
        spells, own = self.exposure.spells(row, slot, sign), self._slot.take(leaving)
        going, others = (
            tally(own, size, weight.take(leaving)),
            sum_tails(tally(slot, size, sign)) - np.bincount(own, minlength=size),
        )
        return spells, np.where(others > 0, np.maximum(spells.at_risk, going), going)

    def _reading(self, times: Floats) -> Floats:
        """What the curve at each slot is multiplied by, (times, slots)."""
        steps = self.exposure.times
        if self._area:
            return np.clip(times[:, None] - steps, 0.0, np.diff(steps, append=np.inf))
        return (np.arange(len(steps)) == self.exposure.slots(times)[:, None]).astype(float)

    def values(self, times: Floats) -> Floats:
        curve, steps, slot = self._occupancy.curve, self.exposure.times, self.exposure.slots(times)
        if not self._area:
            return curve.take(slot)
        return np.append(0.0, np.cumsum(curve[:-1] * np.diff(steps))).take(slot) + curve.take(slot) * (
            times - steps.take(slot)
        )

    def pull_back(self, times: Floats, derivative: ExposureDerivative) -> None:
        on_log = self._occupancy.pull_back(self._reading(times))
        derivative.add_points(self._row, self._slot, on_log)
        for leaving, spells, at_risk in self._sets:
            by_slot = tally(self._slot.take(leaving), len(at_risk), on_log.take(leaving, axis=1))
            derivative.add_spells(spells, -divided(by_slot, at_risk))


class WeightedHistories:
    def __init__(self, sample: AnalysisSet, balancing: Balancing) -> None:
        self._sample, self._balancing = sample, balancing
        kind = _Counts if sample.plan.estimand in COUNTS else States
        self._arms = run(
            lambda arm: kind(sample, balancing, arm), range(len(sample.cohort.arms)), rows=len(sample.cohort)
        )

    def evaluate(self, block: Block, out: Floats | None) -> Floats:
        times, cohort = self._sample.times[block], self._sample.cohort

        def one(arm: int) -> Floats:
            if out is not None:
                self._arms[arm].pull_back(times, derivative := ExposureDerivative(self._arms[arm].exposure, len(times)))
                self._balancing.pull_back(out[arm], derivative.finished(out[arm]), cohort.rows[arm])
            return self._arms[arm].values(times)

        return np.array(run(one, range(len(self._arms)), rows=len(cohort)))


HISTORIES = Method(
    name="estimate_history",
    build=WeightedHistories,
    wording="weighted hazards of each kind of event",
    options=("censoring", "calibrate"),
    estimands=OF_HISTORIES,
    censoring_given="arm",
)
