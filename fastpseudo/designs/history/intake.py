"""The door through which a table of events enters. It becomes a table of patients, who carry their `History`."""

from collections.abc import Hashable, Mapping, Sequence

import numpy as np

from fastpseudo_kernels.runtime.arrays import Flags, Floats, Ints
from fastpseudo_kernels.runtime.sorting import sort_times

from ...core.errors import InputError
from ...core.limits import MOST_CAUSES
from ...core.log import Log
from ...core.messages import find_label, label_text, shown, suggestion
from ...core.spelling import misspelling
from ...core.voice import Message
from ...inputs.options.keywords import Keywords
from ...inputs.options.plan import Plan
from ...inputs.tables.clock import spans, unit_of
from ...inputs.tables.long_intake import LongIntake, LongTable, PatientTable
from ...inputs.tables.outcomes import as_code
from ...inputs.tables.selection import Rules
from ...inputs.tables.table import Table
from .doubts import SortedRows, check_gaps, doubts_about
from .events import History, HistoryCohort

_BASELINE = "The arm and the covariates are the patient's at time 0, and must not vary between the rows."


def _position(label: Hashable, codes: Sequence[Hashable], labelled: Mapping[str, Hashable]) -> int | None:
    """Find a label among the codes: as it is, by what a file has ``labelled`` it, or as the number that it spells."""
    found = (
        find_label(spelling, codes) for spelling in (label, labelled.get(label_text(label), label), as_code(label))
    )
    return next((place for place in found if place is not None), None)


def _terminal(plan: Plan, labels: tuple[Hashable, ...], table: Table, codes: tuple[Hashable, ...]) -> Flags:
    flags = np.zeros(len(codes) + 1, bool)
    for label in labels:
        if (position := _position(label, codes, table.codes.get(plan.event, {}))) is None:
            raise InputError(
                f"terminal={shown(label)} does not occur in {shown(plan.event)}. {suggestion(label, codes)}"
            )
        flags[position + 1] = True
    return flags


def _times(long: LongTable, plan: Plan, log: Log) -> list[Floats]:
    """Read each row's time, and its entry if there is one, with NaN for a gap. Near ties are merged."""
    columns = {name: long.column(name) for name in (plan.time, plan.entry) if name is not None}
    times = [np.full(len(long.status), np.nan) for _ in columns]
    origin = {} if plan.origin is None else {plan.origin: long.in_every_row(plan.origin)}
    for name, values in zip(columns, times, strict=True):
        needed = {name: columns[name], **origin}
        gaps = [column.missing for column in needed.values() if column.missing is not None]
        if len(known := np.flatnonzero(~np.logical_or.reduce([np.zeros(len(values), bool), *gaps]))):
            values[known] = spans(
                {key: column.take(known) for key, column in needed.items()}.__getitem__, plan, [name], log
            )[0]
    both = np.concatenate(times)
    if (known_flags := ~np.isnan(both)).any():
        both[known_flags] = sort_times(both[known_flags])[1]
    return np.split(both, len(times))


def _clash(rows: SortedRows, codes: tuple[Hashable, ...]) -> str:
    """Word the error for a question about states, if some patient enters two at one time."""
    found, time, status = rows.found, rows.time, rows.status
    two = rows.tied & (status != np.roll(status, 1)) & (np.roll(status, 1) > 0)
    two &= time != found.for_each_row(np.where(rows.ending, time, -1.0).take(rows.ends))
    if not two.any():
        return ""
    row = int(two.argmax())
    first, second = (shown(codes[code - 1]) for code in status[row - 1 : row + 1])
    try:
        found.refuse(
            two, f"two states at one time, {first} and {second} at {time[row]:g}", "Keep one, or set them apart."
        )
    except InputError as error:
        return str(error)
    return ""


def _initial(long: LongTable, name: Hashable, rows: SortedRows, plan: Plan) -> tuple[Ints, tuple[Hashable, ...]]:
    """Return each patient's state in the column ``name``, with -1 for a gap; and the codes, with any that no event has.

    A start-and-stop table may have each row's own state there, so the first one that is known is taken.
    """
    column = long.if_constant(name) or rows.found.first_known(long.column(name))[0]
    state, codes = np.full(len(rows.found), -1), list(long.codes)
    if not len(known := np.arange(len(state)) if column.missing is None else np.flatnonzero(~column.missing)):
        return state, long.codes
    factor, positions = column.take(known).factor(), []
    if len(factor.levels) > MOST_CAUSES:
        raise InputError(
            f"Column {shown(name)} has more than {MOST_CAUSES} values, but should hold the code of a state."
        )
    for label in factor.levels:
        is_first = find_label(label, long.censored) is not None or (plan.censored is None and as_code(label) == 0)
        position = -1 if is_first else _position(label, codes, long.table.codes.get(plan.event, {}))
        if position is None:
            position = len(codes)
            codes.append(label)
        positions.append(position + 1)
    state[known] = np.take(positions, factor.values)
    return state, tuple(codes)


class HistoryTable(PatientTable):
    """The user's table with a row for each patient, and their ``history``."""

    def __init__(
        self, table: Table, plan: Plan, terminal_labels: tuple[Hashable, ...], initial: Hashable | None, log: Log
    ) -> None:
        long = LongTable(table, plan, _BASELINE, log)
        (time, *starts), terminal = _times(long, plan, log), _terminal(plan, terminal_labels, table, long.codes)
        rows = SortedRows.of(long, plan, time, terminal)
        found, time, status = rows.found, rows.time, rows.status
        after = np.roll(rows.ending, 1) & ~found.opens & ~np.isnan(time)
        found.refuse(after, "a row after a terminal event", "Remove the later rows, or correct the times or terminal=.")
        times, events = {plan.time: time.take(rows.ends)}, (status > 0) & ~np.isnan(time)
        state, codes = (
            (np.zeros(len(found), np.int64), long.codes) if initial is None else _initial(long, initial, rows, plan)
        )
        for start in starts:
            times[plan.entry] = entry = np.fmin.reduceat(start := start.take(found.order), found.bounds[:-1])
            check_gaps(rows, start, entry, log)
            earlier = events & (time <= found.for_each_row(entry))
            state[found.for_each_row(np.arange(len(found)))[earlier]] = status[earlier]
            events &= ~earlier
        terminal = np.pad(terminal, (0, len(codes) - len(long.codes)))
        if initial is not None:
            starts_dead = terminal.take(np.maximum(state, 0)) & (found.any(events) | ~rows.ending.take(rows.ends))
            found.refuse(
                found.for_each_row(starts_dead), f"a terminal state in {shown(initial)}", "Correct it, or exclude them."
            )
            if pair := misspelling(codes, [*[len(time)] * len(long.codes), *[0] * (len(codes) - len(long.codes))]):
                words = "The states {pair:values} differ only in case or spelling, but count as two."
                log.warn(Message(words, f"If they are one, spell it in one way in {shown(initial)}.", pair=pair))
        self.history = History(
            bounds=np.append(0, np.cumsum(events)).take(found.bounds),
            time=time[events],
            code=status[events],
            initial=state,
            codes=codes,
            terminal=terminal,
            censored=long.censored,
            clash=_clash(rows, codes),
            doubts=doubts_about(rows, long, plan, log),
            has_visits=bool(rows.passed_over.sum() > len(found) / 2) and not starts,
            wanted=terminal,
        )
        end = np.where(found.any(status < 0), -1, (status * rows.ending).take(rows.ends))
        super().__init__(long, plan, times, end, unit_of(long.column(plan.time), plan))
        self._rules = Rules(gaps={} if initial is None else {initial: self.of_rows(state < 0, False)})

    def admit(self, plan: Plan, beside: Keywords, log: Log) -> HistoryCohort:
        cohort = LongIntake(self, plan, log, beside, self._rules).cohort()
        return cohort.extended(HistoryCohort, history=self.history.take(self.place.take(cohort.source))).about(plan)
