"""The door through which a table of events enters. It becomes a table of patients, who carry their `History`."""

import re
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from fastpseudo_kernels.runtime.arrays import Flags, Floats, Ints
from fastpseudo_kernels.runtime.sorting import sort_times

from ...core.errors import InputError
from ...core.log import Log
from ...core.messages import counted, find_label, label_text, shown, suggestion
from ..options.plan import Plan
from .clock import spans, unit_of
from .cohort import Cohort, about_cause
from .columns import Column
from .history import History
from .intake import admit, censored_labels, long_status
from .long import ByPatient, flagged
from .outcomes import as_code
from .table import Table, repeats_of

_BASELINE = "The arm and the covariates are the patient's at time 0, and must not vary between the rows."
_OPEN_ENDED = 0.1
"""Of the patients. With more, the rows for the end of follow-up are probably missing."""


def _terminal(plan: Plan, table: Table, codes: tuple[Any, ...]) -> Flags:
    assert plan.histories is not None
    flags = np.zeros(len(codes) + 1, bool)
    for label in plan.histories.terminal:
        spelt = table.codes.get(plan.event, {}).get(label_text(label), label)
        found = [find_label(own, codes) for own in (label, spelt, as_code(label))]
        if (position := next((own for own in found if own is not None), None)) is None:
            raise InputError(
                f"terminal={shown(label)} does not occur in {shown(plan.event)}. {suggestion(label, codes)}"
            )
        flags[position + 1] = True
    return flags


def _times(table: Table, plan: Plan, log: Log) -> Floats:
    """NaN for a gap. Near ties are merged."""
    columns = table.columns([name for name in (plan.time, plan.origin) if name is not None])
    gaps = [own.missing for own in columns.values() if own.missing is not None]
    time = np.full(len(columns[plan.time].values), np.nan)
    known = np.flatnonzero(~np.logical_or.reduce([np.zeros(len(time), bool), *gaps]))
    if len(known):
        time[known] = sort_times(spans(lambda name: columns[name].take(known), plan, [plan.time], log)[0])[1]
    return time


class PatientTable(Table):
    """The user's table, with a row for each patient. Its time and event are those of the end of follow-up."""

    def __init__(self, table: Table, plan: Plan) -> None:
        assert plan.histories is not None
        vars(self).update(vars(table))
        self.log, self._long, spelt = Log(), table, table.columns([plan.event])[plan.event]
        status, codes = long_status(spelt, plan, table, self.log)
        time, terminal = _times(table, plan, self.log), _terminal(plan, table, codes)
        rank = np.where(status > 0, status + len(terminal) * terminal.take(status), 0)  # Death comes last in a tie.
        self._found = found = ByPatient.of(table.columns([plan.histories.id])[plan.histories.id], time, rank)
        time, status, ends = time.take(found.order), status.take(found.order), found.bounds[1:] - 1
        unknown, ending = found.any(status < 0), terminal.take(np.maximum(status, 0))
        after = np.append(False, ending[:-1]) & ~found.opens & ~np.isnan(time)
        found.refuse(after, "a row after a terminal event", "Remove the later rows, or correct the times or terminal=.")
        self._ends = {
            plan.time: flagged(plan.time, time.take(ends), np.isnan(time.take(ends))),
            plan.event: flagged(plan.event, (status * ending).take(ends), unknown),
        }
        events = (status > 0) & ~np.isnan(time)
        self.history = History(
            bounds=np.append(0, np.cumsum(events)).take(found.bounds),
            time=time[events],
            code=status[events],
            codes=codes,
            terminal=terminal,
            censored=censored_labels(spelt, found.order, status),
            clash=self._clash(time, status, ending),
            wanted=terminal,
        )
        self.unit = unit_of(table.columns([plan.time])[plan.time], plan)
        self._assumed(plan, codes, (status.take(ends) > 0) & ~ending.take(ends))
        self.patient = np.arange(len(found))
        if plan.frequency is not None:
            self.patient = repeats_of(found.constant(table.columns([plan.frequency])[plan.frequency], _BASELINE))
        self.ids, self.repeats = found.ids.take(self.patient), found.order.take(found.bounds[:-1]).take(self.patient)

    def _clash(self, time: Floats, status: Ints, ending: Flags) -> str:
        found = self._found
        two = np.append(False, (time[1:] == time[:-1]) & (status[1:] != status[:-1]) & (status[:-1] > 0))
        ends = np.repeat(np.where(ending, time, -1.0).take(found.bounds[1:] - 1), np.diff(found.bounds))
        try:
            found.refuse(two & ~found.opens & (time != ends), "two states at one time", "Keep one, or set them apart.")
        except InputError as error:
            return str(error)
        return ""

    def _assumed(self, plan: Plan, codes: tuple[Any, ...], open_ended: Flags) -> None:
        if not self.history.terminal.any():
            words = "No code is terminal, so nobody is taken to have died: every end of follow-up counts as censoring."
            deadly = [code for code in codes if re.search("dea[dt]|died", str(code), re.IGNORECASE)]
            (self.log.warn if deadly else self.log.remark)(
                f"{words} If some code ends follow-up, pass it as terminal=."
            )
        if count := int(open_ended.sum()):
            words = (
                f"The last row of {counted(count, 'patient')}, such as {shown(self._found.ids[open_ended.argmax()])}, "
                "is an event that is not terminal. Their follow-up is taken to end there."
            )
            if count > _OPEN_ENDED * len(open_ended):
                self.log.warn(f"{words} That overstates the rate if it went on: add a row for the end of follow-up.")
            else:
                self.log.remark(words)

    def columns(self, names: Iterable[Hashable]) -> dict[Hashable, Column]:
        each = {
            name: self._ends.get(name) or self._found.constant(own, _BASELINE)
            for name, own in self._long.columns(names).items()
        }
        return {name: own.with_repeats(self.patient) for name, own in each.items()}

    def beside(self, name: str, given: Any, rows: int, used: Callable[[], Ints | None]) -> Floats:
        """With an entry for each row of the user's table."""
        assert self.repeats is not None
        return self._long.beside(name, given, len(self._found.order), lambda: None).take(self.repeats, axis=0)


def admit_histories(table: Table, plan: Plan, log: Log, given: Mapping[str, Any]) -> Cohort:
    assert isinstance(table, PatientTable)
    log.add(table.log)
    # The ends of follow-up are already numbers, and their codes positions.
    ends = replace(plan, origin=None, censored=0, estimand="survival", cause=None)
    cohort, history = admit(table, ends, log, given), table.history
    origin = replace(cohort.origin, unit=table.unit, censored=history.censored, ids=table.ids)
    causes = tuple(history.codes[int(code) - 1] for code in cohort.causes)
    cohort = replace(cohort, causes=causes, origin=origin, history=history.take(table.patient.take(cohort.source)))
    return about_cause(cohort, plan)
