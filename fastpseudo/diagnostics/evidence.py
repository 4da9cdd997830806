"""What the checks share: the times that are judged, the yardstick, and each arm's own curve."""

from collections.abc import Callable
from functools import cached_property
from typing import TypeVar

import numpy as np

from fastpseudo_kernels.regression.products import dot
from fastpseudo_kernels.runtime.arrays import Floats, Ints
from fastpseudo_kernels.runtime.binning import tally
from fastpseudo_kernels.runtime.parallel import run
from fastpseudo_kernels.screening.product_limit import ProductLimits

from ..core.messages import shown
from ..estimators.analysis import Analysis
from ..estimators.base import AnalysisSet
from ..inference.covariance import Pointwise
from ..inference.support import counts
from .prognosis import Prognosis, prognosis
from .sums import shares

MOST_SEPARATE_TIMES = 8
"""More times than this are a curve. Every curve starts with few events, and the default one ends with few at risk."""
_WELL_SUPPORTED = 20
Result = TypeVar("Result")


def judged_times(sample: AnalysisSet) -> Ints:
    """The positions of all the times; or, for a curve, of four that span the part of it that the data support."""
    times = sample.times
    if len(times) <= MOST_SEPARATE_TIMES:
        return np.flatnonzero(times > 0) if times[-1] > 0 else np.zeros(1, int)
    support = np.minimum(*counts(sample.cohort, times)).min(axis=0)
    inside = np.flatnonzero(support >= min(_WELL_SUPPORTED, support.max()))
    return np.unique(inside[-(-np.arange(1, 5) * len(inside) // 4) - 1])


class Evidence:
    """``analysis`` and ``inference`` are None for a regression, whose yardstick is then the error of the whole curve.

    ``concentration`` is each arm's share of variance from its five largest clusters, at each judged position.
    """

    def __init__(
        self,
        sample: AnalysisSet,
        positions: Ints,
        analysis: Analysis | None = None,
        inference: Pointwise | None = None,
        concentration: dict[int, Floats] | None = None,
    ) -> None:
        self.sample, self.cohort, self.plan = sample, sample.cohort, sample.plan
        self.analysis, self.inference, self.concentration = analysis, inference, concentration or {}
        self.positions, self.times = positions, sample.times[positions]
        fitted = self.plan.censoring is not None and "censoring" not in self.plan.learners
        self.censoring = sample.censoring if fitted else None
        """The Cox model for censoring, if there is one."""
        self.is_curve = len(sample.times) > MOST_SEPARATE_TIMES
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
        self._readings: dict[float, tuple[Floats, Floats]] = {}

    def each_arm(self, task: Callable[[int], Result]) -> list[Result]:
        """A few passes over each arm's rows, on threads where the rows are many."""
        return run(task, range(len(self.arms)), rows=len(self.cohort) // 4)

    @cached_property
    def curves(self) -> ProductLimits:
        """Each arm's weighted Kaplan-Meier curve."""
        cohort, horizon = self.cohort, self.sample.times[-1]
        return ProductLimits(cohort.time, cohort.status, self.share, cohort.bounds, cohort.cause, horizon, cohort.entry)

    @cached_property
    def prognosis(self) -> Prognosis | None:
        model = None if self.analysis is None else self.analysis.balancing.model
        return prognosis(self.cohort, self.plan, self.curves, self.kinds, model)

    @cached_property
    def errors(self) -> Floats:
        """The standard errors, (arms, judged times); infinite where there is no variation to measure a bias by."""
        if self.inference is None:
            errors = np.array([self.plain_errors(time) for time in self.times]).T
        else:
            errors = np.sqrt(self.inference.covariance[self.positions].diagonal(axis1=1, axis2=2)).T
        return np.where(errors > 1e-9 * self.scale(self.times), errors, np.inf)

    def scale(self, times: Floats) -> Floats:
        return times if self.plan.estimand in ("rmst", "rmtl") else np.ones_like(times)

    def plain_errors(self, time: float) -> Floats:
        """The standard error of each arm's own curve, with the weights taken as fixed."""
        cohort, by_row = self.cohort, self.curves.pull_back(self.plan.estimand, time)
        parts = (
            by_row[rows] if cohort.cluster is None else tally(cohort.cluster[rows], cohort.clusters, by_row[rows])
            for rows in self.arms
        )
        return np.sqrt([dot(part, part) for part in parts])

    def noise(self, by_row: Floats) -> Floats:
        """The standard errors of quantities whose derivatives are ``by_row``, in which the rows are the last axis."""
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
        """The estimate from each arm's own curve."""
        return self._reading(time)[0]

    def sensitivity(self, time: float) -> Floats:
        """The derivative of each arm's estimate with respect to its log hazards, (kinds, the slots of all arms)."""
        return self._reading(time)[1]

    def by_arm(self, by_slot: Floats) -> Floats:
        """Sum the last axis over each arm's slots."""
        return np.add.reduceat(by_slot, self.curves.bounds[:-1], axis=-1)

    def earlier_time(self, time: float, is_sound: Callable[[int, float, float], bool]) -> tuple[str, ...]:
        """The remedy of an earlier time, if there is one at which every arm has events and ``is_sound``.

        That is asked with an arm, the time and the arm's standard error.
        """
        shares = (0.8, 0.6, 0.5, 0.4, 0.3, 0.2, 0.1)
        times = (
            np.array([float(f"{self.cohort.clock(time * share):.2g}") for share in shares])
            - self.cohort.origin.landmark
        )
        usable = (times > 0) & (times < time) & (counts(self.cohort, times)[0].min(axis=0) >= _WELL_SUPPORTED)
        for earlier in times[usable].tolist():
            if all(is_sound(arm, earlier, error) for arm, error in enumerate(self.plain_errors(earlier))):
                return (f"an earlier time (times={self.cohort.clock(earlier):g})",)
        return ()

    def name(self, arm: int) -> str:
        return "the cohort" if self.plan.treatment is None else f"arm {shown(self.cohort.arms[arm])}"

    def subject(self, arm: int) -> str:
        """The same, to start a sentence."""
        name = self.name(arm)
        return name[0].upper() + name[1:]

    def when(self, b: int) -> float:
        """A judged time, on the user's clock."""
        return float(self.cohort.clock(self.times.item(b)))


def worst(values: Floats) -> tuple[int, int]:
    """The arm and the judged time at which ``values`` is largest."""
    return divmod(int(values.argmax()), values.shape[1])
