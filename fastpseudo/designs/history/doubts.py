"""Signs that a table of events does not say what its maker meant: missing ends, repeats, gaps and lost returns."""

import re
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fastpseudo_kernels.runtime.arrays import Flags, Floats, Ints

from ...core.log import Log
from ...core.messages import as_labels
from ...core.voice import Message
from ...inputs.options.plan import Plan
from ...inputs.tables.long import ByPatient
from ...inputs.tables.long_intake import LongTable

_OPEN_ENDED = 0.1
"""Of the patients. With more, the rows for the end of follow-up are probably missing."""
_A_VISIT = 5
"""So many rows without an event at one time show that patients were seen then."""
_SAYS_NO_EVENT = re.compile(r"censor|\bend\b|none|no event|lost|follow|last|clos", re.IGNORECASE)


@dataclass(frozen=True)
class SortedRows:
    """The rows by patient and time.

    In a tie a censored row comes first, and an ``ending`` one, which is terminal, last.
    """

    found: ByPatient
    time: Floats
    status: Ints
    ending: Flags

    @classmethod
    def of(cls, long: LongTable, plan: Plan, time: Floats, terminal: Flags) -> "SortedRows":
        ending = terminal.take(np.maximum(long.status, 0))
        found = ByPatient.of(long.column(plan.id), time, np.maximum(long.status, 0) + len(terminal) * ending)
        return cls(found, time.take(found.order), long.status.take(found.order), ending.take(found.order))

    @property
    def ends(self) -> Ints:
        """Return each patient's last row."""
        return self.found.bounds[1:] - 1

    @cached_property
    def tied(self) -> Flags:
        """Flag the rows at the same time as their patient's row before."""
        return (self.time == np.roll(self.time, 1)) & ~self.found.opens

    @cached_property
    def passed_over(self) -> Flags:
        """Flag the rows without an event that lie between time 0 and the end of follow-up."""
        return (self.status == 0) & (self.time > 0) & (self.time < self.found.for_each_row(self.time.take(self.ends)))


def check_gaps(rows: SortedRows, start: Floats, entry: Floats, log: Log) -> None:
    """Warn of rows that start after the one before has stopped, and after the patient's ``entry``."""
    gaps = (start > np.roll(rows.time, 1)) & (start > rows.found.for_each_row(entry)) & ~rows.found.opens
    if (patients := rows.found.any(gaps)).any():
        words = (
            "The rows of {count:count patient}{patient:example} leave a gap, which counts as time under observation "
            "without events."
        )
        advice = "If events could have been missed in it, end follow-up at the first gap."
        log.warn(Message(words, advice, count=int(patients.sum()), patient=rows.found.ids[patients.argmax()]))


def _open_ends(rows: SortedRows, log: Log) -> tuple[str, ...]:
    """Say who has an event that is not terminal as the last row. It is a doubt unless visits explain it."""
    found, end, blank = rows.found, rows.time.take(rows.ends), rows.status == 0
    alive = ~rows.ending.take(rows.ends) & ~found.any(np.isnan(rows.time) | (rows.status < 0))
    open_ended = alive & ~found.any(blank & (rows.time == found.for_each_row(end)))
    if not open_ended.any():
        return ()
    words = (
        "The last row of {count:count patient}{patient:example} is an event that is not terminal. Their follow-up is "
        "taken to end there."
    )
    fact = Message(words, count=int(open_ended.sum()), patient=found.ids[open_ended.argmax()])
    early = open_ended & (end < np.nanmax(end))
    times, counts = np.unique(rows.time[blank], return_counts=True)
    unexplained = np.count_nonzero(early & ~np.isin(end, times[counts >= _A_VISIT]))
    # Where every visit has a row, the last one finds an event as often as the others do.
    visits, events = (
        np.count_nonzero(rows.passed_over),
        np.count_nonzero(rows.status > 0) - np.count_nonzero(open_ended),
    )
    expected = alive.sum() * events / (events + visits) if visits > 0.2 * events else 0.0
    nearly_all = early.sum() > max(0.9 * np.count_nonzero(alive & found.any(rows.status > 0)), _OPEN_ENDED * len(found))
    if not nearly_all and unexplained - expected <= _OPEN_ENDED * len(found):
        log.remark(fact)
        return ()
    return (
        Message("{fact} That overstates the rate if it went on.", "Add a row for the end of follow-up.", fact=fact),
    )


def _repeats(rows: SortedRows, log: Log) -> tuple[str, ...]:
    """Count the events that repeat the row before. In coarse time some do by chance, about half as often as one follows
    at the next time.
    """
    events = np.flatnonzero(rows.status > 0)
    if not (count := int(np.count_nonzero(rows.tied & (rows.status > 0) & (rows.status == np.roll(rows.status, 1))))):
        return ()
    times, slot = np.unique(rows.time.take(events), return_inverse=True)
    patient = rows.found.for_each_row(np.arange(len(rows.found))).take(events)
    cells, sizes = np.unique(
        (patient * (rows.status.max() + 1) + rows.status.take(events)) * (len(times) + 1) + slot, return_counts=True
    )
    same, next_to = (sizes * (sizes - 1) / 2).sum(), (sizes[1:] * sizes[:-1])[np.diff(cells) == 1].sum()
    words = "{count:count event} repeated the patient, the time and the code of another, and all of them are counted."
    fact = Message(words, "If a join duplicated those rows, drop the duplicates.", count=count)
    if len(times) > len(cells) / 2 or same > 0.6 * next_to * len(times) / max(len(times) - 1, 1) + 3 * np.sqrt(next_to):
        return (fact,)
    log.remark(fact)
    return ()


def _returns(rows: SortedRows, long: LongTable) -> tuple[str, ...]:
    """Find rows with the code for censored after an event, which may be returns to a state of that code."""
    returns = rows.passed_over & (np.roll(rows.status, 1) > 0) & ~rows.found.opens
    labels = long.censored or (0,)
    if not returns.any() or all(_SAYS_NO_EVENT.search(str(label)) for label in labels):
        return ()
    words = (
        "{count:count patient} have a row with {labels:values} after an event and before the end. That is the code "
        "for censored, so such rows are passed over, and are no return to a state."
    )
    advice = "If it is a state, such as being healthy, pass censored=[]. If the rows only split follow-up, remove them."
    return (Message(words, advice, count=int(rows.found.any(returns).sum()), labels=labels),)


def doubts_about(rows: SortedRows, long: LongTable, plan: Plan, log: Log) -> dict[bool, tuple[str, ...]]:
    """Say what is assumed of the table, and return the warnings for a question about counts, and about states."""
    if not rows.ending.any():
        words = "No code is terminal, so nobody is taken to have died: every end of follow-up counts as censoring."
        deadly = any(re.search("dea[dt]|died", str(code), re.IGNORECASE) for code in long.codes)
        (log.warn if deadly else log.remark)(Message(words, "If some code ends follow-up, pass it as terminal=."))
    open_ends = _open_ends(rows, log)
    only_states = plan.censored is not None and not as_labels(plan.censored)  # Then a last row is a last sighting.
    return {True: open_ends + _repeats(rows, log), False: _returns(rows, long) + (() if only_states else open_ends)}
