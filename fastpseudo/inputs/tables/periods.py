"""Person-periods as plain arrays, and the trials that start in them."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastpseudo_kernels.runtime.arrays import Flags, Floats, Ints

from .columns import Column
from .long import gathered


@dataclass(frozen=True, kw_only=True)
class Periods:
    """The rows, sorted by patient and period. Each patient's start at ``bounds``.

    ``treatment`` and ``demands``, (strategies, rows), are positions in ``treatments``, and a demand of -1 is for any.
    ``source`` is the position in the user's table, and ``columns`` are the covariates with their gaps. ``status`` and
    ``closing`` are of each patient's last row: its event, and whether it is in the table's last period.
    """

    bounds: Ints
    treatment: NDArray[np.int8]
    treatments: tuple[Any, ...]
    eligible: Flags
    demands: NDArray[np.int8]
    source: Ints
    columns: dict[Hashable, Column]
    status: Ints
    closing: Flags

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
        )

    def patient_of(self, rows: Ints) -> Ints:
        return np.searchsorted(self.bounds, rows, "right") - 1

    def any(self, flags: Flags) -> Flags:
        return np.logical_or.reduceat(flags, self.bounds[:-1])


class Trials:
    """Who is followed in which rows. A *clone* is a trial in one arm: without strategies, each trial has one.

    ``start`` is a clone's first row, ``stop`` the one after its last, and ``strategy`` is 0 where there are none.
    """

    def __init__(self, periods: Periods, per_protocol: bool) -> None:
        self.periods, self.starts = periods, np.flatnonzero(periods.eligible)
        end = periods.bounds.take(periods.patient_of(self.starts) + 1)
        if len(periods.demands):
            broken = [np.flatnonzero((own >= 0) & (own != periods.treatment)) for own in periods.demands]
            stops = [
                np.minimum(np.append(own, len(periods)).take(own.searchsorted(self.starts)), end) for own in broken
            ]
        else:
            stops = [self._runs.take(self._runs.searchsorted(self.starts, "right")) if per_protocol else end]
        followed = [np.flatnonzero(stop > self.starts) for stop in stops]
        self.strategy = np.repeat(np.arange(len(stops)), [len(own) for own in followed])
        self.start = self.starts.take(np.concatenate(followed))
        self.stop = np.concatenate([stop.take(own) for stop, own in zip(stops, followed, strict=True)])

    @cached_property
    def _runs(self) -> Ints:
        """Where each run of one treatment in one patient starts, and then the number of rows."""
        changes = np.ones(len(self.periods) + 1, bool)
        changes[1:-1] = self.periods.treatment[1:] != self.periods.treatment[:-1]
        changes[self.periods.bounds] = True
        return np.flatnonzero(changes)

    def duration(self, rows: Ints) -> Floats:
        """The consecutive periods on the treatment, up to and with each row."""
        return rows + 1.0 - self._runs.take(self._runs.searchsorted(rows, "right") - 1)

    @cached_property
    def _in_an_arm(self) -> Flags:
        furthest = np.zeros(len(self.periods), np.int64)
        np.maximum.at(furthest, self.start, self.stop)
        return np.maximum.accumulate(furthest, out=furthest) > np.arange(len(furthest))

    @property
    def may_leave(self) -> Flags:
        """The rows of the adherence models: those that follow one at which some trial was in its arm."""
        flags = np.append(False, self._in_an_arm[:-1])
        flags[self.periods.bounds[:-1]] = False
        return flags

    @property
    def may_be_lost(self) -> Flags:
        """The rows of the models for loss to follow-up."""
        flags, periods = self._in_an_arm.copy(), self.periods
        flags[periods.bounds[1:][(periods.status > 0) | periods.closing] - 1] = False
        return flags
