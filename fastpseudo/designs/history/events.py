"""Each patient's events, as plain arrays."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self, cast

import numpy as np

from fastpseudo_kernels.runtime.arrays import Flags, Floats, Ints
from fastpseudo_kernels.runtime.sorting import gathered, sort_times

from ...core.errors import InputError
from ...core.messages import as_labels, find_label, listing, shown
from ...inputs.options.estimands import COUNTS
from ...inputs.options.plan import Plan
from ...inputs.tables.cohort import Cohort
from ...inputs.tables.outcomes import as_code, cause_code


def states_before(row: Ints, code: Ints, first: Ints) -> Ints:
    """Return the state that each event leaves. The events are sorted by ``row``, which has its ``first`` state."""
    return np.where(np.diff(row, prepend=-1) == 0, np.roll(code, 1), first.take(row))


@dataclass(frozen=True, kw_only=True)
class History:
    """The events, sorted by patient and time. Each patient's start at ``bounds``.

    ``code`` is the position in ``codes``, from 1; state 0 is the first. ``initial`` is each patient's state at entry,
    and earlier events are not kept. ``terminal`` and ``wanted`` have a flag for each state. ``clash`` is the error for
    a question about states, if some patient enters two at one time. ``doubts`` are the warnings that hold only for
    counts, under True, or only for states. ``has_visits`` says whether the table has rows at which nothing happened.
    """

    bounds: Ints
    time: Floats
    code: Ints
    initial: Ints
    codes: tuple[object, ...]
    terminal: Flags
    censored: tuple[Hashable, ...]
    clash: str
    doubts: Mapping[bool, tuple[str, ...]]
    has_visits: bool

    wanted: Flags
    counted: bool = True
    """Whether the question is about the number of events, and not about states."""

    def take(self, chosen: Ints) -> "History":
        rows, bounds = gathered(self.bounds, chosen)
        return replace(
            self, bounds=bounds, time=self.time.take(rows), code=self.code.take(rows), initial=self.initial.take(chosen)
        )

    def _state(self, label: Hashable) -> int:
        if label is None or find_label(label, self.censored) is not None or as_code(label) == 0:
            return 0 if find_label(label, self.codes) is None else 1 + self.codes.index(label)
        return cause_code("cif", label, self.codes) or 0

    def asked(self, estimand: str, cause: Hashable) -> "History":
        counted, wanted = estimand in COUNTS, np.zeros(len(self.terminal), bool)
        if not self.codes:
            raise InputError("No patient has an event. Check event= and censored=.")
        if counted and cause is None:
            wanted[1:] = ~self.terminal[1:] | self.terminal[1:].all()
            if wanted.sum() > 1:
                raise InputError(
                    f"estimand={estimand!r} needs cause=, since the data have several: {listing(self.codes)}."
                )
        else:
            wanted[[self._state(label) for label in as_labels(cause)]] = True
        if not wanted.any() or (counted and wanted[0]):
            raise InputError(f"cause={shown(cause)} names no event. The causes present are {listing(self.codes)}.")
        if self.clash and not counted:
            raise InputError(self.clash)
        return replace(self, wanted=wanted, counted=counted)

    def within(self, rows: slice) -> tuple[Ints, Floats, Ints]:
        """Return the row, the time and the code of the events of some rows of the cohort."""
        events = slice(self.bounds[rows.start], self.bounds[rows.stop])
        row = np.repeat(np.arange(rows.start, rows.stop), np.diff(self.bounds[rows.start : rows.stop + 1]))
        return row, self.time[events], self.code[events]

    def moves(self, rows: slice) -> tuple[Ints, Floats, Ints, Ints]:
        """Return the row, the time, the state before and the state after. At one time, the last event wins."""
        row, time, code = self.within(rows)
        last = np.append((row[1:] != row[:-1]) | (time[1:] != time[:-1]), True)[: len(row)]
        row, time, code = row[last], time[last], code[last]
        return row, time, states_before(row, code, self.initial), code

    def state_at(self, rows: slice, time: float) -> Ints:
        """Return the last state that each of some rows had entered by a time."""
        row, when, code = self.within(rows)
        state = self.initial[rows].copy()
        state[row[when <= time] - rows.start] = code[when <= time]
        return state

    def relevant(self, rows: slice) -> tuple[Ints, Floats]:
        """Return the events that are counted, or the moves into the wanted states; out of them, if they hold
        the first.
        """
        if self.counted:
            row, time, code = self.within(rows)
            chosen = self.wanted.take(code)
        else:
            row, time, before, after = self.moves(rows)
            changed = self.wanted != self.wanted[0]
            chosen = changed.take(after) & ~changed.take(before)
        return row[chosen], time[chosen]

    def of_interest(self, rows: slice) -> tuple[Ints, Floats]:
        """Return the `relevant` events in the order of time."""
        row, time = self.relevant(rows)
        order = sort_times(time)[0]
        return row.take(order), time.take(order)


@dataclass(frozen=True, kw_only=True)
class HistoryCohort(Cohort):
    """These patients carry their events. Their own ``status`` is that of the event which ends follow-up."""

    history: History

    def about(self, plan: Plan) -> Self:
        return replace(self, history=self.history.asked(plan.estimand, plan.cause))

    def take(self, chosen: Ints) -> Self:
        return replace(super().take(chosen), history=self.history.take(chosen))

    @cached_property
    def events(self) -> list[tuple[Ints, Floats]]:
        return [self.history.of_interest(rows) for rows in self.rows]

    @property
    def onsets(self) -> list[tuple[Ints, Floats]]:
        return self.first_events

    @property
    def codes(self) -> tuple[Hashable, ...]:
        return self.history.codes

    @property
    def of_interest(self) -> Hashable:
        return tuple(self.history.wanted.tolist()), tuple(self.history.terminal.tolist())

    @property
    def step_times(self) -> Floats:
        return self.history.time

    @property
    def starts_at_one(self) -> bool:
        return not self.history.counted and bool(self.history.wanted.take(self.history.initial).all())


def history_of(cohort: Cohort) -> History:
    return cast(HistoryCohort, cohort).history
