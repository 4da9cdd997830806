"""Each patient's events, as plain arrays."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fastpseudo_kernels.runtime.arrays import Flags, Floats, Ints
from fastpseudo_kernels.runtime.sorting import sort_times

from ...core.errors import InputError
from ...core.messages import as_labels, find_label, listing, shown
from ..options.estimands import COUNTS
from .long import gathered
from .outcomes import as_code, cause_code


def states_before(row: Ints, code: Ints) -> Ints:
    """The state that each event leaves. The events are sorted by ``row`` and then by time."""
    return np.append(0, code[:-1] * (row[1:] == row[:-1]))[: len(row)]


@dataclass(frozen=True, kw_only=True)
class History:
    """The events, sorted by patient and time. Each patient's start at ``bounds``.

    ``code`` is the position in ``codes``, from 1; state 0 is the first. ``terminal`` and ``wanted`` have a flag for
    each state. ``clash`` is the error for a question about states, if some patient enters two at one time.
    """

    bounds: Ints
    time: Floats
    code: Ints
    codes: tuple[Any, ...]
    terminal: Flags
    censored: tuple[Any, ...]
    clash: str
    wanted: Flags
    counted: bool = True
    """Whether the question is about the number of events, and not about states."""

    def take(self, chosen: Ints) -> "History":
        rows, bounds = gathered(self.bounds, chosen)
        return replace(self, bounds=bounds, time=self.time.take(rows), code=self.code.take(rows))

    def _state(self, label: Any) -> int:
        if label is None or find_label(label, self.censored) is not None or as_code(label) == 0:
            return 0 if find_label(label, self.codes) is None else 1 + self.codes.index(label)
        return cause_code("cif", label, self.codes) or 0

    def asked(self, estimand: str, cause: Any) -> "History":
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
        """The row, the time and the code of the events of some rows of the cohort."""
        own = slice(self.bounds[rows.start], self.bounds[rows.stop])
        row = np.repeat(np.arange(rows.start, rows.stop), np.diff(self.bounds[rows.start : rows.stop + 1]))
        return row, self.time[own], self.code[own]

    def moves(self, rows: slice) -> tuple[Ints, Floats, Ints, Ints]:
        """The row, the time, the state before and the state after. At one time, the last event wins."""
        row, time, code = self.within(rows)
        last = np.append((row[1:] != row[:-1]) | (time[1:] != time[:-1]), True)[: len(row)]
        row, time, code = row[last], time[last], code[last]
        return row, time, states_before(row, code), code

    def relevant(self, rows: slice) -> tuple[Ints, Floats]:
        """The events that are counted, or the moves into the wanted states; out of them, if they hold the first."""
        if self.counted:
            row, time, code = self.within(rows)
            chosen = self.wanted.take(code)
        else:
            row, time, before, after = self.moves(rows)
            changed = self.wanted != self.wanted[0]
            chosen = changed.take(after) & ~changed.take(before)
        return row[chosen], time[chosen]

    def of_interest(self, rows: slice) -> tuple[Ints, Floats]:
        """`relevant`, in the order of time."""
        row, time = self.relevant(rows)
        order = sort_times(time)[0]
        return row.take(order), time.take(order)
