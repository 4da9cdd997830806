"""`estimate_history`: recurrent events and states, with the weights ``W`` and the curve ``S`` of ``"kaplan-meier"``.

    count(t) = sum_{u <= t} S(u-) sum_i W_i dN_i(u) / sum_i W_i Y_i(u)        Ghosh and Lin
    rate(t) = count(t) / integral of S from 0 to t

The chance of a state is the Aalen-Johansen product (Datta and Satten), and the time in it is its integral.
"""

from collections.abc import Iterator

import numpy as np

from fastpseudo_kernels.runtime.arrays import Floats, Ints, divided
from fastpseudo_kernels.runtime.binning import look_up, sum_tails, tally
from fastpseudo_kernels.runtime.parallel import run
from fastpseudo_kernels.runtime.sorting import group_order
from fastpseudo_kernels.survival.estimands import payoffs
from fastpseudo_kernels.survival.hazards import HazardCurve
from fastpseudo_kernels.survival.states import Moves, Occupancy

from ...core.voice import Message
from ...estimators.base import AnalysisSet, Block, deviations
from ...inputs.options.declarations import Method
from ...inputs.options.estimands import AREAS, COUNTS
from ...inputs.tables.cohort import Cohort
from ...models.balancing import Balancing
from ...models.exposure import Exposure, ExposureDerivative, Spells
from .events import history_of


def _exposure(sample: AnalysisSet, balancing: Balancing, arm: int, events: Floats) -> tuple[Exposure, Ints]:
    """Make an arm's exposure with a slot for each time of the ``events``, and find each row's last slot."""
    rows = sample.cohort.rows[arm]
    times = np.append(0.0, np.unique(events))
    exposure = Exposure(balancing.share(rows), times, sample.censoring, rows, sample.cohort.entry_of(rows))
    last = exposure.slots(sample.cohort.time[rows])
    if sample.censoring is not None:
        exposure.record(sample.censoring, arm, last)
    return exposure, last


class _Counts:
    def __init__(self, sample: AnalysisSet, balancing: Balancing, arm: int) -> None:
        history, rows = history_of(sample.cohort), sample.cohort.rows[arm]
        row, time, code = history.within(rows)
        used = (history.wanted | history.terminal).take(code) & (time <= sample.times[-1])
        self.exposure, last = _exposure(sample, balancing, arm, time[used])
        self._row, self._slot, code = row[used] - rows.start, self.exposure.slots(time[used]), code[used]
        everyone, self._rate = np.arange(len(last)), sample.plan.estimand == "rate"
        if (entry := sample.cohort.entry_of(rows)) is None:
            self._spells = self.exposure.spells(everyone, last)
        else:
            slots = np.append(last, self.exposure.slots(entry))
            self._spells = self.exposure.spells(np.tile(everyone, 2), slots, np.repeat([1.0, -1.0], len(last)))
        parts = divided(self.exposure.at(self._row, self._slot), self._spells.at_risk.take(self._slot))
        self._ending, self._counted = parts * history.terminal.take(code), parts * history.wanted.take(code)
        h, g = (tally(self._slot, len(self.exposure.times), amounts) for amounts in (self._ending, self._counted))
        h = np.minimum(h, 1.0)
        self._count, self._alive = HazardCurve(self.exposure.times, h, g), HazardCurve(self.exposure.times, h, h)

    def values(self, times: Floats) -> Floats:
        count = self._count.values(payoffs("cif", times))
        return divided(count, self._alive.values(payoffs("rmst", times))) if self._rate else count

    def pull_back(self, times: Floats, derivative: ExposureDerivative) -> float:
        on_h, on_g = self._count.gradient(payoffs("cif", times))
        if self._rate:
            alive = self._alive.values(payoff := payoffs("rmst", times))[:, None]
            on_h -= self.values(times)[:, None] * np.add(*self._alive.gradient(payoff))
            on_h, on_g = divided(on_h, alive), divided(on_g, alive)
        on_log = look_up(np.zeros((len(times), len(self._slot))), on_h, self._slot, self._ending)
        derivative.add_points(self._row, self._slot, look_up(on_log, on_g, self._slot, self._counted))
        derivative.add_spells(self._spells, -divided(on_h * self._count.h + on_g * self._count.g, self._spells.at_risk))
        return 0.0


class States:
    """One arm's moves, and the risk set of each state that someone leaves.

    ``start`` has the weighted shares of the states among those who enter first.
    """

    def __init__(self, sample: AnalysisSet, balancing: Balancing, arm: int) -> None:
        history, rows = history_of(sample.cohort), sample.cohort.rows[arm]
        row, time, source, target = history.moves(rows)
        used = (source != target) & (time <= sample.times[-1])
        self.exposure, last = _exposure(sample, balancing, arm, time[used])
        row, slot, source, target = row[used] - rows.start, self.exposure.slots(time[used]), source[used], target[used]
        self._initial, entry = history.initial[rows], sample.cohort.entry_of(rows)
        self._entered = None if entry is None else self.exposure.slots(entry)
        final = self._initial.copy()
        closes = np.append(row[1:] != row[:-1], True)[: len(row)]
        final[row[closes]] = target[closes]
        order, bounds = group_order(np.arange(len(slot)), slot, len(self.exposure.times))
        self._row, self._slot, source, target = (values.take(order) for values in (row, slot, source, target))
        weight, rate = self.exposure.at(self._row, self._slot), np.empty(len(order))
        self._sets: list[tuple[Ints, Spells, Floats]] = []
        for state in np.flatnonzero(np.bincount(source)).tolist():
            leaving, entering, staying = (np.flatnonzero(states == state) for states in (source, target, final))
            spells, at_risk = self._risk_set(state, (leaving, entering, staying), last, weight)
            rate[leaving] = divided(weight.take(leaving), at_risk.take(self._slot.take(leaving)))
            self._sets.append((leaving, spells, at_risk))
        self.moves, self._area = Moves(bounds, source, target, rate), sample.plan.estimand in AREAS
        self._first = balancing.share(rows) * (True if entry is None else entry == entry.min())
        self._first /= self._first.sum()
        self.start = tally(self._initial, len(history.wanted), self._first)
        self._occupancy = Occupancy(self.moves, history.wanted, self.start)

    def _risk_set(
        self, state: int, spells_of: tuple[Ints, Ints, Ints], last: Ints, weight: Floats
    ) -> tuple[Spells, Floats]:
        """Sum the weights of those who are in one state, from the moves out of it and into it, and the rows that end in
        it.

        The sums are differences, and so inexact. Where all who are there leave, their own weights replace them.
        """
        leaving, entering, staying = spells_of
        size, moves = len(self.exposure.times), np.concatenate([entering, leaving])
        row, slot = np.append(self._row.take(moves), staying), np.append(self._slot.take(moves), last.take(staying))
        sign = np.where(np.arange(len(row)) < len(entering), -1.0, 1.0)
        if self._entered is not None:
            late = np.flatnonzero(self._initial == state)
            row, slot, sign = (
                np.append(row, late),
                np.append(slot, self._entered.take(late)),
                np.append(sign, -np.ones(len(late))),
            )
        spells, exit_slot = self.exposure.spells(row, slot, sign), self._slot.take(leaving)
        going = tally(exit_slot, size, weight.take(leaving))
        others = sum_tails(tally(slot, size, sign)) - np.bincount(exit_slot, minlength=size)
        return spells, np.where(others > 0, np.maximum(spells.at_risk, going), going)

    def _reading(self, times: Floats) -> Floats:
        """Return what the curve at each slot is multiplied by, (times, slots)."""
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

    def pull_back(self, times: Floats, derivative: ExposureDerivative) -> Floats | float:
        """Add to the ``derivative``, and return the part in the log weights that the censoring model has no
        share in.
        """
        on_log, on_start = self._occupancy.pull_back(self._reading(times))
        derivative.add_points(self._row, self._slot, on_log)
        for leaving, spells, at_risk in self._sets:
            by_slot = tally(self._slot.take(leaving), len(at_risk), on_log.take(leaving, axis=1))
            derivative.add_spells(spells, -divided(by_slot, at_risk))
        return deviations(on_start.take(self._initial, axis=1), self._first) if np.ptp(self._initial) else 0.0


def late_entry_notes(cohort: Cohort, counted: bool) -> Iterator[Message]:
    """Say what late entry asks of counts, or of states."""
    if cohort.entry is None or not cohort.entry.any():
        return
    needs = (
        "counts need entry to be independent of earlier events" if counted else "the states need the Markov assumption"
    )
    yield Message("With late entry, {needs}, and any weights describe those who lived to enter.", needs=needs)
    for label, rows in zip(cohort.arms, cohort.rows, strict=True):
        if first := float(cohort.entry[rows].min()):
            words = (
                "Nobody in {arm:arm} is observed before {first:time .4g}, so its results are conditional on that time."
            )
            yield Message(words, arm=label, first=first)


def _say_what_holds(sample: AnalysisSet) -> None:
    """Give the warnings and the notes that depend on whether the question is about counts or about states."""
    counted = sample.plan.estimand in COUNTS
    for doubt in history_of(sample.cohort).doubts[counted]:
        sample.log.warn(doubt)
    for note in late_entry_notes(sample.cohort, counted):
        sample.log.remark(note)


class WeightedHistories:
    def __init__(self, sample: AnalysisSet, balancing: Balancing) -> None:
        self._sample, self._balancing = sample, balancing
        _say_what_holds(sample)
        kind = _Counts if sample.plan.estimand in COUNTS else States
        self._arms = run(
            lambda arm: kind(sample, balancing, arm), range(len(sample.cohort.arms)), rows=len(sample.cohort)
        )

    def evaluate(self, block: Block, out: Floats | None) -> Floats:
        times, cohort = self._sample.times[block], self._sample.cohort

        def one(arm: int) -> Floats:
            if out is not None:
                derivative = ExposureDerivative(self._arms[arm].exposure, len(times))
                at_start = self._arms[arm].pull_back(times, derivative)
                self._balancing.pull_back(out[arm], derivative.finished(out[arm]) + at_start, cohort.rows[arm])
            return self._arms[arm].values(times)

        return np.array(run(one, range(len(self._arms)), rows=len(cohort)))


HISTORIES = Method(
    name="estimate_history",
    build=WeightedHistories,
    wording="weighted hazards of each kind of event",
    options=("censoring", "calibrate", "entry"),
    estimands=(*COUNTS, "state", "time-in-state"),
    censoring_given="arm",
)
