"""The checked data, as plain arrays."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastpseudo_kernels.runtime.arrays import Flags, Floats, Ints
from fastpseudo_kernels.runtime.binning import tally
from fastpseudo_kernels.survival.estimands import of_interest

from ..formulas.covariates import Covariates
from ..formulas.design import Design, Storage, build_design
from ..options.plan import Plan
from ..options.times import match_precision
from .columns import Column
from .history import History
from .outcomes import cause_code
from .patients import Patients, Portions, renumbered
from .periods import Periods
from .selection import Selection


@dataclass(frozen=True)
class Dropped:
    """The rows that were dropped for a gap, and whose arm is known. ``time`` is NaN where the outcome is not."""

    source: Ints
    arm: Ints
    time: Floats
    status: Ints

    def within(self, subgroup: Flags) -> "Dropped":
        own = subgroup.take(self.source)
        return Dropped(self.source[own], self.arm[own], self.time[own], self.status[own])


@dataclass(frozen=True, kw_only=True)
class Origin:
    """What is known about the user's table. ``index`` is None unless it came from pandas.

    With a column of counts, ``rows`` is their sum, and ``repeats`` gives the row that each is a copy of.
    """

    rows: int
    index: Any
    repeats: Ints | None
    selection: Selection
    dropped: Dropped | None
    landmark: float
    unit: str | None
    float32: bool
    simulated: bool
    labels: dict[Hashable, str]
    names: tuple[Hashable, ...]
    censored: tuple[Any, ...] = ()
    """The labels that counted as censored."""
    untreated: int | None = None
    """With a grace period, the arm of those who start nothing within it."""
    ids: NDArray[Any] | None = None
    """Where the table has several rows for each patient, who each is. A patient's ``source`` is a position here."""

    @property
    def patients(self) -> int:
        return self.rows if self.ids is None else len(self.ids)

    @cached_property
    def excluded(self) -> dict[str, int]:
        return self.selection.excluded


def _first_of_each(codes: Ints) -> Ints:
    """The places at which each code first occurs, in ascending order."""
    places, first = np.arange(len(codes)), np.full(codes.max(initial=0) + 1, len(codes))
    np.minimum.at(first, codes, places)
    return np.flatnonzero(first.take(codes) == places)


@dataclass(frozen=True, kw_only=True)
class Cohort:
    """The rows that an estimator sums, sorted by arm and then by time, so that an arm is a slice.

    Without ``portions`` the rows are the ``patients``, in the same order, and nothing is copied. ``status`` is 0 for
    censored, and otherwise the position in ``causes``, from 1. ``cause`` is the status of interest, or None for any.
    """

    patients: Patients
    time: Floats
    status: Ints
    arm: Ints
    arms: tuple[Any, ...]
    causes: tuple[Any, ...]
    cause: int | None
    origin: Origin
    strata: Ints | None = None
    entry: Floats | None = None
    portions: Portions | None = None
    starts: Patients | None = None
    """Where the rows are trials: what was known at the start of each."""
    periods: Periods | None = None
    history: History | None = None

    def __len__(self) -> int:
        return len(self.time)

    def __sizeof__(self) -> int:
        # Dask sends an argument to each worker only once if it knows that it is large.
        return 8 * len(self.periods or self) * (5 + len(self.patients.variables))

    @cached_property
    def each_row(self) -> Patients:
        """The patient of each row."""
        if self.starts is not None:
            return self.starts
        return self.patients if self.portions is None else self.patients.take(self.portions.patient)

    @property
    def portion(self) -> Floats:
        """How much of a patient each row is. Counts add these up."""
        return np.ones(len(self)) if self.portions is None else self.portions.portion

    @cached_property
    def weight(self) -> Floats:
        """Each row's case weight."""
        return self.patients.weight if self.portions is None else self.each_row.weight * self.portions.portion

    @property
    def source(self) -> Ints:
        return self.each_row.source

    @property
    def variables(self) -> dict[Hashable, Column]:
        return self.each_row.variables

    @property
    def cluster(self) -> Ints | None:
        """Each row's independent unit, or None if that is the row itself."""
        return self.portions.patient if self.patients.cluster is None and self.portions else self.each_row.cluster

    @property
    def clusters(self) -> int:
        """The number of independent units."""
        return len(self.patients) if self.patients.cluster is None else int(self.patients.cluster.max()) + 1

    @cached_property
    def sizes(self) -> Floats:
        """The patients in each arm."""
        return (np.diff(self.bounds) if self.portions is None else self.count()).astype(float)

    @cached_property
    def rows(self) -> list[slice]:
        """The rows of each arm."""
        return [slice(*ends) for ends in pairwise(np.searchsorted(self.arm, range(len(self.arms) + 1)).tolist())]

    @cached_property
    def bounds(self) -> Ints:
        """Where each arm starts, and then the number of rows."""
        return np.array([0, *(rows.stop for rows in self.rows)])

    @property
    def everyone(self) -> slice:
        return slice(0, len(self))

    @property
    def failed(self) -> Flags:
        return self.status > 0

    @property
    def of_cause(self) -> Flags:
        """The rows that end in the event of interest."""
        return of_interest(self.status, self.cause)

    @cached_property
    def events(self) -> list[tuple[Ints, Floats]]:
        """For each arm, the row and the time of every event of interest, in the order of time."""
        if self.history is not None:
            return [self.history.of_interest(rows) for rows in self.rows]
        of_cause = self.of_cause
        return [(own := rows.start + np.flatnonzero(of_cause[rows]), self.time.take(own)) for rows in self.rows]

    @cached_property
    def onsets(self) -> list[tuple[Ints, Floats]]:
        """The same, for each patient's first."""
        if self.history is self.starts is None:
            return self.events
        patients = [rows if self.portions is None else self.portions.patient.take(rows) for rows, _ in self.events]
        firsts = map(_first_of_each, patients)
        return [(rows.take(first), when.take(first)) for (rows, when), first in zip(self.events, firsts, strict=True)]

    @property
    def codes(self) -> tuple[Any, ...]:
        """Every kind of event in the table."""
        return self.causes if self.history is None else self.history.codes

    def count(self, flags: Flags | None = None) -> NDArray[Any]:
        """The patients of each arm, or those with a flag. A patient who is shared among arms counts in part."""
        arm = self.arm if flags is None else self.arm[flags]
        if self.portions is None or (self.portion == 1).all():
            return np.bincount(arm, minlength=len(self.arms))
        return np.bincount(arm, self.portion if flags is None else self.portion[flags], len(self.arms))

    @property
    def left_out(self) -> dict[str, int]:
        """How many of the table's rows each reason left out, in the order that they were applied."""
        trimmed = self.origin.patients - sum(self.origin.excluded.values()) - len(self.patients)
        return self.origin.excluded | ({"trimmed": trimmed} if trimmed else {})

    def clock(self, time: Any) -> Any:
        """A time as the user counts it. Inside, time is counted from the landmark."""
        return time + self.origin.landmark

    def inside(self, times: Floats) -> Floats:
        """The other way. In single-precision follow-up, a time is the observed one that it rounds to."""
        return (match_precision(times, self.clock(self.time)) if self.origin.float32 else times) - self.origin.landmark

    def entry_of(self, rows: slice) -> Floats | None:
        return None if self.entry is None else self.entry[rows]

    def design(self, covariates: Covariates, storage: Storage = "blocks", scaled: bool = True) -> Design:
        if self.starts is not None:
            return build_design(covariates, self.starts.variables, len(self), scaled, storage)
        patient = None if self.portions is None else self.portions.patient
        return build_design(covariates, self.patients.variables, len(self.patients), scaled, storage, patient)

    def matrix(self, covariates: Covariates, scaled: bool) -> Floats:
        """A design for a learner: dense, (rows, columns), and without its intercept."""
        return np.asarray(self.design(covariates, "dense", scaled).values)[1:].T

    def with_patients(self, **changes: Any) -> "Cohort":
        return replace(self, patients=replace(self.patients, **changes))

    def take(self, chosen: Ints) -> "Cohort":
        """Some patients, in ascending order, with or without repeats. They must not have been split into rows."""
        assert self.portions is None
        return replace(
            self,
            patients=self.patients.take(chosen),
            time=self.time.take(chosen),
            status=self.status.take(chosen),
            arm=self.arm.take(chosen),
            strata=None if self.strata is None else renumbered(self.strata.take(chosen)),
            entry=None if self.entry is None else self.entry.take(chosen),
            periods=None if self.periods is None else self.periods.take(chosen),
            history=None if self.history is None else self.history.take(chosen),
        )

    def by_patient(self, by_row: Floats) -> Floats:
        """Bring derivatives, whose last axis is the rows, back to the patients."""
        if self.portions is None:
            return by_row
        stack = by_row.reshape(-1, len(self))
        out = tally(self.portions.patient, len(self.patients), stack)
        self.portions.pull_back(stack, out)
        return out.reshape(*by_row.shape[:-1], -1)

    def by_cluster(self, by_row: Floats) -> Floats:
        """The same, and on to the independent units."""
        values, cluster = self.by_patient(by_row), self.patients.cluster
        return values if cluster is None else tally(cluster, self.clusters, values)

    def in_user_order(self) -> Ints:
        """Of the patients."""
        return np.argsort(self.patients.source, kind="stable")

    def cluster_keys(self, seed: int, *more: NDArray[Any]) -> NDArray[np.uint64]:
        """A pseudo-random number for each cluster, made from its covariates and ``more``, and so blind to row order."""
        keys = np.full(len(self), np.random.SeedSequence(seed).generate_state(1, np.uint64)[0])
        for values in (*(column.values for column in self.variables.values()), *more):
            with np.errstate(over="ignore"):  # Single precision, so that the last digits of a file do not matter.
                keys ^= (values.astype(np.float32) + 0.0).view(np.uint32)
            for multiplier in (0xBF58476D1CE4E5B9, 0x94D049BB133111EB):
                keys *= np.uint64(multiplier)
                keys ^= keys >> np.uint64(29)
        if self.cluster is None:
            return keys
        sums = np.zeros(self.clusters, np.uint64)
        np.add.at(sums, self.cluster, keys)
        return sums


def about_cause(cohort: Cohort, plan: Plan) -> Cohort:
    """With the events of interest that a plan asks about."""
    if cohort.history is not None:
        return replace(cohort, history=cohort.history.asked(plan.estimand, plan.cause))
    return replace(cohort, cause=cause_code(plan.estimand, plan.cause, cohort.causes))
