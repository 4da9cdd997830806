"""Person-periods as plain arrays, and the trials that start in them."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from fastpseudo_kernels.runtime.arrays import Array, Flags, Floats, Ints
from fastpseudo_kernels.runtime.sorting import gathered

from ...inputs.tables.admitted import Admitted
from ...inputs.tables.columns import Column


@dataclass(frozen=True, kw_only=True)
class Periods:
    """The rows, sorted by patient and period. Each patient's start at ``bounds``.

    ``treatment`` and ``demands``, (strategies, rows), are positions in ``treatments``, and a demand of -1 is for any.
    ``source`` is the position in the user's table, and ``columns`` are the covariates with their gaps. ``labels`` is
    the user's column of periods, which as a covariate goes up by ``step``. The rest are by patient: the
    ``first_period``, the sampling ``weight`` if there is one, and of the last row its event ``status``, whether it ends
    by the ``closing`` of the study, and the share of it that was ``followed``.
    """

    bounds: Ints
    treatment: NDArray[np.int8]
    treatments: tuple[Hashable, ...]
    eligible: Flags
    demands: NDArray[np.int8]
    source: Array
    columns: dict[Hashable, Column]
    status: Ints
    closing: Flags
    followed: Floats
    first_period: Floats
    labels: Column
    step: float

    weight: Floats | None = None

    def __len__(self) -> int:
        return len(self.treatment)

    def take(self, chosen: Ints) -> "Periods":
        rows, bounds = gathered(self.bounds, chosen)
        return replace(
            self,
            bounds=bounds,
            treatment=self.treatment.take(rows),
            eligible=self.eligible.take(rows),
            demands=self.demands.take(rows, axis=1),
            source=self.source.take(rows),
            columns={name: column.with_repeats(rows) for name, column in self.columns.items()},
            status=self.status.take(chosen),
            closing=self.closing.take(chosen),
            followed=self.followed.take(chosen),
            first_period=self.first_period.take(chosen),
            weight=None if self.weight is None else self.weight.take(chosen),
        )

    def patient_of(self, rows: Ints) -> Ints:
        return np.searchsorted(self.bounds, rows, "right") - 1

    def for_each_row(self, values: Array) -> Array:
        return np.repeat(values, np.diff(self.bounds))

    def any(self, flags: Flags) -> Flags:
        return np.logical_or.reduceat(flags, self.bounds[:-1])


class Clones(NamedTuple):
    """Each one's first row, the row after its last, and its ``strategy``, which is 0 where there are none."""

    start: Ints
    stop: Ints
    strategy: Ints


class Trials:
    """Who is followed in which rows. A *clone* is a trial in one arm: without strategies, each trial has one."""

    def __init__(self, periods: Periods, per_protocol: bool) -> None:
        self.periods, self.starts, self._per_protocol = periods, np.flatnonzero(periods.eligible), per_protocol

    def clones(self) -> Clones:
        """Work out the clones, which are too large to keep for the little time that it takes."""
        periods = self.periods
        end = periods.for_each_row(periods.bounds[1:]).take(self.starts)
        if not len(periods.demands):
            stop = self._runs.take(self._runs.searchsorted(self.starts, "right")) if self._per_protocol else end
            return Clones(self.starts, stop, np.zeros(len(stop), np.int64))
        broken = [np.flatnonzero((demand >= 0) & (demand != periods.treatment)) for demand in periods.demands]
        stops = [
            np.minimum(np.append(breaks, len(periods)).take(breaks.searchsorted(self.starts)), end) for breaks in broken
        ]
        followed = [np.flatnonzero(stop > self.starts) for stop in stops]
        return Clones(
            self.starts.take(np.concatenate(followed)),
            np.concatenate([stop.take(clones) for stop, clones in zip(stops, followed, strict=True)]),
            np.repeat(np.arange(len(stops)), [len(clones) for clones in followed]),
        )

    @cached_property
    def _runs(self) -> Ints:
        """Say where each run of one treatment in one patient starts, and then the number of rows."""
        changes = np.ones(len(self.periods) + 1, bool)
        changes[1:-1] = self.periods.treatment[1:] != self.periods.treatment[:-1]
        changes[self.periods.bounds] = True
        return np.flatnonzero(changes)

    def duration(self, rows: Ints) -> Floats:
        """Return the consecutive periods on the treatment, up to and with each row."""
        return rows + 1.0 - self._runs.take(self._runs.searchsorted(rows, "right") - 1)

    @cached_property
    def _in_an_arm(self) -> Flags:
        clones, furthest = self.clones(), np.zeros(len(self.periods), np.int64)
        np.maximum.at(furthest, clones.start, clones.stop)
        return np.maximum.accumulate(furthest, out=furthest) > np.arange(len(furthest))

    @property
    def may_leave(self) -> Flags:
        """Return the rows of the adherence models: those that follow one at which some trial was in its arm."""
        flags = np.append(False, self._in_an_arm[:-1])
        flags[self.periods.bounds[:-1]] = False
        return flags

    @property
    def may_be_lost(self) -> Flags:
        """Return the rows of the models for loss to follow-up."""
        flags, periods = self._in_an_arm.copy(), self.periods
        flags[periods.bounds[1:][(periods.status > 0) | periods.closing] - 1] = False
        return flags


@dataclass(frozen=True, kw_only=True)
class PatientPeriods(Admitted):
    """The patients of an emulation, who have no arm until a trial starts. Their ``time`` is their number of rows."""

    periods: Periods

    @property
    def rows_read(self) -> int:
        return len(self.periods)

    def take(self, chosen: Ints) -> Self:
        return replace(super().take(chosen), periods=self.periods.take(chosen))

    @property
    def baseline_rows(self) -> Ints:
        return self.periods.source[self.periods.eligible].astype(np.int64)

    def subgroup(self, members: Flags) -> Self:
        """Keep the trials that start at the flagged rows of the user's table."""
        periods = replace(self.periods, eligible=self.periods.eligible & members.take(self.periods.source))
        inside = np.zeros(self.origin.patients, bool)
        inside[self.source] = periods.any(periods.eligible)
        return Admitted.subgroup(replace(self, periods=periods), inside)
