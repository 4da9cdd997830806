"""What the checks share: the times that are judged, the yardstick, and each arm's own curve."""

from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np

from fastpseudo_kernels.regression.products import dot
from fastpseudo_kernels.runtime.arrays import Flags, Floats, Ints
from fastpseudo_kernels.runtime.binning import tally
from fastpseudo_kernels.runtime.parallel import run
from fastpseudo_kernels.screening.product_limit import ProductLimits

from ..core.voice import Message
from ..estimators.analysis import Analysis
from ..estimators.base import AnalysisSet
from ..inference.covariance import Pointwise
from ..inference.support import counts
from ..inputs.options.estimands import AREAS
from ..inputs.tables.cohort import Cohort
from .finding import MATERIAL, Finding, Remedy
from .kinds import Fault
from .prognosis import Prognosis, prognosis
from .sums import shares

MOST_SEPARATE_TIMES = 8
"""More times than this are a curve. Every curve starts with few events, and the default one ends with few at risk."""
_WELL_SUPPORTED = 20
Result = TypeVar("Result")


@dataclass(frozen=True, kw_only=True)
class Focus:
    """What of an answer leaves the library.

    ``arms``, of shape (arms, times), flags the estimates that do, if not all. ``summed`` says that the times only stand
    for the follow-up behind one number, so that no single time needs events of its own. ``drawn`` says that the whole
    curve is shown, to its thin end.
    """

    arms: Flags | None = None
    summed: bool = False
    drawn: bool = False


EVERYTHING = Focus()


class Spot(NamedTuple):
    """Where a check is at its worst, with its value and its limit there. ``position`` is among the judged times."""

    value: float
    limit: float = MATERIAL
    arm: int | None = None
    time: float | None = None
    position: int = -1

    @property
    def cell(self) -> tuple[int, int]:
        """Return its index in an array of shape (arms, judged times)."""
        return self.arm or 0, self.position


def well_supported(cohort: Cohort, times: Floats) -> Ints:
    """Return the positions of four times that span the part of a curve which the data support."""
    support = np.minimum(*counts(cohort, times)).min(axis=0)
    inside = np.flatnonzero(support >= min(_WELL_SUPPORTED, support.max()))
    return np.unique(inside[-(-np.arange(1, 5) * len(inside) // 4) - 1])


def judged_times(sample: AnalysisSet, focus: Focus = EVERYTHING) -> Ints:
    """Return the positions of all the times, or for a curve of those that are `well_supported`."""
    times = sample.times
    if len(times) <= MOST_SEPARATE_TIMES or focus.arms is not None:
        return np.flatnonzero(times > 0) if times[-1] > 0 else np.zeros(1, int)
    return well_supported(sample.cohort, times)


class Evidence:
    """This is what the checks of one answer are made from.

    ``analysis`` and ``inference`` are None for a regression, whose yardstick is then the error of the whole curve.

    ``concentration`` is each arm's share of variance from its five largest clusters, at each judged position.
    """

    def __init__(
        self,
        sample: AnalysisSet,
        positions: Ints,
        analysis: Analysis | None = None,
        inference: Pointwise | None = None,
        concentration: dict[int, Floats] | None = None,
        focus: Focus = EVERYTHING,
    ) -> None:
        self.sample, self.cohort, self.plan = sample, sample.cohort, sample.plan
        self.analysis, self.inference, self.concentration = analysis, inference, concentration or {}
        self.positions, self.times = positions, sample.times[positions]
        fitted = self.plan.censoring is not None and "censoring" not in self.plan.learners
        self.censoring = sample.censoring if fitted else None
        """The Cox model for censoring, if there is one."""
        self.focus = focus
        self.is_curve = focus.summed or (len(sample.times) > MOST_SEPARATE_TIMES and focus.arms is None)
        self.open_ended = focus.summed or focus.drawn or (self.plan.times is None and focus.arms is None)
        """Whether the times run to the end of follow-up, where few are left in any study."""
        self.asked = np.ones((len(self.cohort.arms), len(sample.times)), bool) if focus.arms is None else focus.arms
        self.weight = self.cohort.weight if analysis is None else analysis.balancing.weight
        self.arms = self.cohort.rows
        self.share, (squares, fourths) = shares(self.weight, self.cohort.bounds)
        """The weights, scaled to add up to 1 in each arm. ``shares`` has each arm's part."""
        self.shares = [self.share[rows] for rows in self.arms]
        self.effective_sizes, self.degrees = 1 / squares, squares**2 / fourths
        """What each arm's rows count as, for a mean and for a variance."""
        events, at_risk = counts(self.cohort, np.array([*self.times, np.inf]))
        self.events, self.at_risk, self.all_events = events[:, :-1], at_risk[:, :-1], events[:, -1]
        self.kinds = 1 if self.cohort.cause is None or len(self.cohort.causes) < 2 else 2
        """Of event: that of interest, and any that competes."""
        self.ignorable = self.cohort.failed
        """The rows whose end is no censoring that could bias the curves. A design may know of more than the events."""
        self.kept: dict[Hashable, Any] = {}
        """What one check has computed and another may need."""
        self._readings: dict[float, tuple[Floats, Floats]] = {}

    def once(self, key: Hashable, make: Callable[[], Result]) -> Result:
        """Return what is ``kept`` under a key, and make it first if no check has yet."""
        if key not in self.kept:
            self.kept[key] = make()
        found: Result = self.kept[key]
        return found

    def each_arm(self, task: Callable[[int], Result]) -> list[Result]:
        """Run a task for each arm, on threads where the rows are many."""
        return run(task, range(len(self.arms)), rows=len(self.cohort) // 4)

    @cached_property
    def curves(self) -> ProductLimits:
        """Return each arm's weighted Kaplan-Meier curve."""
        cohort, horizon = self.cohort, self.sample.times[-1]
        return ProductLimits(cohort.time, cohort.status, self.share, cohort.bounds, cohort.cause, horizon, cohort.entry)

    @cached_property
    def prognosis(self) -> Prognosis | None:
        model = None if self.analysis is None or self.plan.codes else self.analysis.balancing.model
        return prognosis(self.cohort, self.plan, self.curves, self.kinds, model)

    @cached_property
    def errors(self) -> Floats:
        """Return the standard errors, (arms, judged times); infinite where there is no variation to measure a
        bias by.
        """
        if self.inference is None:
            errors = np.array([self.plain_errors(time) for time in self.times]).T
        else:
            errors = np.sqrt(self.inference.covariance[self.positions].diagonal(axis1=1, axis2=2)).T
        return np.where((errors > 1e-9 * self.scale(self.times)) & self.asked[:, self.positions], errors, np.inf)

    def scale(self, times: Floats) -> Floats:
        return times if self.plan.estimand in AREAS else np.ones_like(times)

    def plain_errors(self, time: float) -> Floats:
        """Return the standard error of each arm's own curve, with the weights taken as fixed."""
        cohort, by_row = self.cohort, self.curves.pull_back(self.plan.estimand, time)
        parts = (
            by_row[rows] if cohort.cluster is None else tally(cohort.cluster[rows], cohort.clusters, by_row[rows])
            for rows in self.arms
        )
        return np.sqrt([dot(part, part) for part in parts])

    def cost(self) -> list[float]:
        """Return each arm's last standard error over that of its own curve; 0 where either is not to be trusted."""
        errors, events, at_risk = (table[:, -1].tolist() for table in (self.errors, self.events, self.at_risk))
        arms = zip(errors, self.plain_errors(self.times[-1]).tolist(), map(min, events, at_risk), strict=True)
        return [error / alone if count >= 20 and alone > 1e-9 * error else 0.0 for error, alone, count in arms]

    def noise(self, by_row: Floats) -> Floats:
        """Return the standard errors of quantities whose derivatives are ``by_row``, in which the rows are the last
        axis.
        """
        if self.cohort.cluster is not None:
            by_row = tally(self.cohort.cluster, self.cohort.clusters, by_row)
        squares = by_row * by_row
        second, fourth = squares.sum(axis=-1), np.einsum("...i,...i->...", squares, squares)
        floor = np.maximum(second, 1e-150)
        # Where a few rows carry it, the error is itself uncertain. This takes a z of 3 to about the same tail of a t.
        return np.asarray(np.sqrt(second) * (1 + 2.5 * np.minimum(fourth / floor / floor, 1.0)))

    def _reading(self, time: float) -> tuple[Floats, Floats]:
        if time not in self._readings:
            values, sensitivity = self.curves.read(self.plan.estimand, time)
            self._readings[time] = values, sensitivity[: self.kinds].copy()
        return self._readings[time]

    def plain_values(self, time: float) -> Floats:
        """Return the estimate from each arm's own curve."""
        return self._reading(time)[0]

    def sensitivity(self, time: float) -> Floats:
        """Return the derivative of each arm's estimate with respect to its log hazards, (kinds, the slots of
        all arms).
        """
        return self._reading(time)[1]

    @cached_property
    def sensitivities(self) -> Floats:
        """Return what a rise in the log hazard at all times does to each estimate, (arms, judged times, kinds)."""
        return np.array([self.by_arm(self.sensitivity(time)) for time in self.times]).transpose(2, 0, 1)

    def in_errors(self, biases: Floats) -> Floats:
        """Return each arm's bias over its error; or, where that is more, its gap to another arm's over their joint
        error.
        """
        gaps = np.abs(biases[:, None] - biases) / np.hypot(self.errors[:, None], self.errors)
        return np.maximum(np.abs(biases) / self.errors, gaps.max(axis=1))

    def spot(self, arm: int | None, position: int, value: float, limit: float = MATERIAL) -> Spot:
        return Spot(value, limit, arm, self.when(position), position)

    def worst(self, biases: Floats) -> Spot:
        """Find the largest of some biases in standard errors, (arms, judged times)."""
        arm, position = divmod(int(biases.argmax()), biases.shape[1])
        return self.spot(arm, position, biases[arm, position])

    def passes(self, fault: Fault, spot: Spot, template: str, **facts: object) -> Finding:
        """Record a check that passed. Besides the ``facts``, the template may name the spot's arm, time and value."""
        arm = None if spot.arm is None else self.cohort.arms[spot.arm]
        words = Message(template, "", **{"arm": arm, "time": spot.time, "value": spot.value, **facts})
        return Finding(
            fault=fault,
            passed=True,
            value=spot.value,
            limit=spot.limit,
            words=words,
            arm=spot.arm,
            time=spot.time,
            estimand=self.plan.estimand,
        )

    def fails(
        self, fault: Fault, spot: Spot, template: str, remedies: Iterable[Remedy] = (), **facts: object
    ) -> Finding:
        """Record a check that failed, as `passes` does."""
        return replace(self.passes(fault, spot, template, **facts), passed=False, remedies=tuple(remedies))

    def by_arm(self, by_slot: Floats) -> Floats:
        """Sum the last axis over each arm's slots."""
        return np.add.reduceat(by_slot, self.curves.bounds[:-1], axis=-1)

    def earlier_time(self, time: float, is_sound: Callable[[int, float, float], bool]) -> tuple[Remedy, ...]:
        """Offer the remedy of an earlier time, if there is one at which every arm has events and ``is_sound``.

        That is asked with an arm, the time and the arm's standard error.
        """
        shares = (0.8, 0.6, 0.5, 0.4, 0.3, 0.2, 0.1)
        times = (
            np.array([float(f"{self.cohort.clock(time * share):.2g}") for share in shares])
            - self.cohort.origin.landmark
        )
        times = np.floor(times) if self.plan.design.whole_periods else times
        usable = (times > 0) & (times < time) & (counts(self.cohort, times)[0].min(axis=0) >= _WELL_SUPPORTED)
        for earlier in times[usable].tolist():
            if all(is_sound(arm, earlier, error) for arm, error in enumerate(self.plain_errors(earlier))):
                return (Remedy("an earlier time ({times})", times=float(f"{self.cohort.clock(earlier):g}")),)
        return ()

    def when(self, position: int) -> float:
        """Return a judged time, on the user's clock."""
        return float(self.cohort.clock(self.times.item(position)))
