"""The rows that an estimator sums, as plain arrays."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from fastpseudo_kernels.runtime.arrays import Flags, Floats, Ints
from fastpseudo_kernels.runtime.binning import tally
from fastpseudo_kernels.survival.estimands import of_interest

from ...core.errors import InputError
from ...core.voice import Message
from ..formulas.covariates import Covariates
from ..formulas.design import Design, Storage, build_design
from ..options.times import match_precision
from .admitted import Admitted
from .patients import Patients, Portions, renumbered


def _first_of_each(codes: Ints) -> Ints:
    """Return the places at which each code first occurs, in ascending order."""
    places, first = np.arange(len(codes)), np.full(codes.max(initial=0) + 1, len(codes))
    np.minimum.at(first, codes, places)
    return np.flatnonzero(first.take(codes) == places)


@dataclass(frozen=True, kw_only=True)
class Cohort(Admitted):
    """The rows that an estimator sums, sorted by arm and then by time, so that an arm is a slice.

    Without ``portions`` the rows are the ``patients``, in the same order, and nothing is copied.
    """

    arm: Ints
    arms: tuple[Hashable, ...]
    strata: Ints | None = None
    entry: Floats | None = None
    portions: Portions | None = None

    @cached_property
    def each_row(self) -> Patients:
        """Return the patient of each row."""

        return self.patients if self.portions is None else self.patients.take(self.portions.patient)

    @property
    def portion(self) -> Floats:
        """Say how much of a patient each row is. Counts add these up."""
        return np.ones(len(self)) if self.portions is None else self.portions.portion

    @cached_property
    def weight(self) -> Floats:
        """Return each row's case weight."""
        return self.patients.weight if self.portions is None else self.each_row.weight * self.portions.portion

    @property
    def cluster(self) -> Ints | None:
        """Return each row's independent unit, or None if that is the row itself."""
        return self.portions.patient if self.patients.cluster is None and self.portions else self.each_row.cluster

    @cached_property
    def sizes(self) -> Floats:
        """Return the patients in each arm."""
        return (np.diff(self.bounds) if self.portions is None else self.count()).astype(float)

    @cached_property
    def patients_by_arm(self) -> Floats:
        """Return the patients in each arm, each counted once however many rows they have there."""
        if self.portions is None:
            return self.sizes
        return np.array(
            [np.bincount(self.portions.patient[rows], self.portion[rows]).clip(max=1).sum() for rows in self.rows]
        )

    @cached_property
    def rows(self) -> list[slice]:
        """Return the rows of each arm."""
        return [slice(*ends) for ends in pairwise(np.searchsorted(self.arm, range(len(self.arms) + 1)).tolist())]

    @cached_property
    def bounds(self) -> Ints:
        """Say where each arm starts, and then the number of rows."""
        return np.array([0, *(rows.stop for rows in self.rows)])

    @property
    def everyone(self) -> slice:
        return slice(0, len(self))

    @property
    def of_cause(self) -> Flags:
        """Return the rows that end in the event of interest."""
        return of_interest(self.status, self.cause)

    @cached_property
    def events(self) -> list[tuple[Ints, Floats]]:
        """List for each arm the row and the time of every event of interest, in the order of time."""
        of_cause = self.of_cause
        failing = (rows.start + np.flatnonzero(of_cause[rows]) for rows in self.rows)
        return [(rows, self.time.take(rows)) for rows in failing]

    @property
    def of_interest(self) -> Hashable:
        """Return the label of the events that are asked about, or None for any."""
        return None if self.cause is None else self.causes[self.cause - 1]

    def patient_of(self, rows: Ints) -> Ints:
        return rows if self.portions is None else self.portions.patient.take(rows)

    @property
    def step_times(self) -> Floats:
        """Return the times at which an estimated curve may step, with repeats."""
        return self.time[self.of_cause]

    @property
    def last_times(self) -> Floats:
        """Return the end of each arm's follow-up."""
        return self.time.take(self.bounds[1:] - 1)

    @property
    def starts_at_one(self) -> bool:
        """Say whether the chance that is asked about is 1 at time 0, although it is not survival."""
        return False

    @property
    def onsets(self) -> list[tuple[Ints, Floats]]:
        """List the same as `events`, with at most one for each patient."""
        return self.events

    @cached_property
    def first_events(self) -> list[tuple[Ints, Floats]]:
        """Find each patient's first among the `events`, for a cohort in which a patient can have several."""
        firsts = [_first_of_each(self.patient_of(rows)) for rows, _ in self.events]
        return [(rows.take(first), when.take(first)) for (rows, when), first in zip(self.events, firsts, strict=True)]

    @property
    def codes(self) -> tuple[Hashable, ...]:
        """Return every kind of event in the table."""
        return self.causes

    def count(self, flags: Flags | None = None) -> NDArray[Any]:
        """Return the patients of each arm, or those with a flag. A patient who is shared among arms counts in part."""
        arm = self.arm if flags is None else self.arm[flags]
        if self.portions is None or (self.portion == 1).all():
            return np.bincount(arm, minlength=len(self.arms))
        return np.bincount(arm, self.portion if flags is None else self.portion[flags], len(self.arms))

    def clock(self, time: Any) -> Any:
        """Return a time as the user counts it. Inside, time is counted from the landmark."""
        return time + self.origin.landmark

    def inside(self, times: Floats) -> Floats:
        """Turn the user's times into those that are counted inside.

        In single-precision follow-up, a time is the observed one that it rounds to.
        """
        return (match_precision(times, self.clock(self.time)) if self.origin.float32 else times) - self.origin.landmark

    @cached_property
    def continues(self) -> Flags:
        """Flag the rows that enter just as another of their cluster ends, as stretches of one patient do."""
        if self.entry is None or self.cluster is None:
            return np.zeros(len(self), bool)
        return (self.entry > 0) & np.isin(self.cluster + 1j * self.entry, self.cluster + 1j * self.time)

    def entry_of(self, rows: slice) -> Floats | None:
        return None if self.entry is None else self.entry[rows]

    def design(self, covariates: Covariates, storage: Storage = "blocks", scaled: bool = True) -> Design:

        patient = None if self.portions is None else self.portions.patient
        return build_design(covariates, self.patients.variables, len(self.patients), scaled, storage, patient)

    def matrix(self, covariates: Covariates, scaled: bool) -> Floats:
        """Return a design for a learner: dense, (rows, columns), and without its intercept."""
        return np.asarray(self.design(covariates, "dense", scaled).values)[1:].T

    def take(self, chosen: Ints) -> Self:
        assert self.portions is None, "Patients are chosen before they are split into rows."
        return replace(
            super().take(chosen),
            arm=self.arm.take(chosen),
            strata=None if self.strata is None else renumbered(self.strata.take(chosen)),
            entry=None if self.entry is None else self.entry.take(chosen),
        )

    def subgroup(self, members: Flags) -> Self:
        sizes = np.bincount(self.arm[members.take(self.source)], minlength=len(self.arms))
        if absent := [arm for arm, size in zip(self.arms, sizes, strict=True) if not size]:
            raise InputError(
                Message("It has no {row} in {arms:series}.", arms=[Message("{a:arm}", a=a) for a in absent])
            )
        return super().subgroup(members)

    def group_sizes(self) -> Ints:
        return np.bincount(self.arm).take(self.arm)

    def _summed_by_patient(self, by_row: Floats) -> Floats:
        if self.portions is None:
            return by_row
        stack = by_row.reshape(-1, len(self))
        out = tally(self.portions.patient, len(self.patients), stack)
        self.portions.pull_back(stack, out)
        return out.reshape(*by_row.shape[:-1], -1)
