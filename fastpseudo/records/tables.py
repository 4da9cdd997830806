"""The tables that a timeline gives: one row for each patient, for each period, or for each event."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from fastpseudo_kernels.runtime.arrays import Ints

from ..core.errors import InputError
from ..core.limits import check_memory
from ..core.log import Log
from ..core.messages import shown
from ..inputs.tables.provenance import provenance_note
from . import sentences
from .cohort import StudyCohort
from .covariates import covariate_columns
from .definitions import CENSORED, EVENT, SEVERAL, UNTREATED
from .rows import Rows
from .traps import check_prevalent_users, check_unseen_starts


def _labelled(cohort: StudyCohort, treatment: Ints | None) -> dict[str, Any]:
    if treatment is None:
        return {}
    names = [UNTREATED, *cohort.study.treatments, SEVERAL]
    return {"treatment": pd.Categorical.from_codes(treatment, names).remove_unused_categories()}


def _finished(
    cohort: StudyCohort, positions: Ints | None, columns: Mapping[str, Any], more: Sequence[str], log: Log
) -> pd.DataFrame:
    """Put the carried columns of the patients at some ``positions`` before ours, and note how the table was made."""
    enrolment = cohort.enrolment
    if taken := [name for name in columns if name in enrolment.carried]:
        raise InputError(
            f"The patients' table has a column {shown(taken[0])}, which the timeline makes too. Rename one."
        )
    carried = enrolment.carried.take(cohort.patient if positions is None else cohort.patient.take(positions))
    table = pd.DataFrame({name: column.array for name, column in carried.items()} | dict(columns), copy=False)
    definitions = [*sentences.definitions(cohort.study), *(("", text) for text in more)]
    ids = enrolment.carried[enrolment.id_column].take(cohort.patient)
    causes = {name: [name] if records is None else [name, "death"] for name, records in cohort.study.outcomes.items()}
    table.attrs = enrolment.attrs | provenance_note(ids, cohort.steps, definitions, sorted(log.remarks), causes)
    return table


def _at_time_zero(cohort: StudyCohort, log: Log) -> tuple[dict[str, Any], Ints | None]:
    """Return the columns that describe time 0, and the number of each patient's treatment then."""
    rows = cohort.at_time_zero
    if cohort.study.washout is not None:
        check_prevalent_users(cohort, cohort.study.washout, log)
    treatment = cohort.episodes.on(rows) if cohort.episodes else None
    columns = {"time_zero": cohort.enrolment.dates(cohort.time_zero), **_labelled(cohort, treatment)}
    return columns | covariate_columns(cohort.study, cohort.scans, rows, with_codes=True), treatment


def patient_table(cohort: StudyCohort, on_treatment: bool, log: Log) -> pd.DataFrame:
    (columns, treatment), stop = _at_time_zero(cohort, log), cohort.last
    if on_treatment:
        assert cohort.episodes is not None and treatment is not None
        stop = np.minimum(stop, cohort.episodes.next_change(cohort.patient, cohort.time_zero, treatment))
    names = list(cohort.study.outcomes)
    for name, (day, code) in zip(names, cohort.first_events(names, stop), strict=True):
        columns |= {f"{name}_days": (day - cohort.time_zero).astype(np.int32), name: code}
    return _finished(cohort, None, columns, [sentences.ON_TREATMENT] * on_treatment, log)


def event_table(cohort: StudyCohort, outcome: str, log: Log) -> pd.DataFrame:
    position, day, code = cohort.all_events(outcome)
    columns = {name: values.take(position) for name, values in _at_time_zero(cohort, log)[0].items()}
    return _finished(
        cohort, position, columns | {"days": day - cohort.time_zero.take(position), outcome: code}, [], log
    )


def period_table(cohort: StudyCohort, outcome: str, days: int, washout: int, log: Log) -> pd.DataFrame:
    study, enrolment = cohort.study, cohort.enrolment
    stop, code = next(cohort.first_events([outcome], cohort.last))
    rows = Rows(cohort.patient, cohort.time_zero, -((cohort.time_zero - stop) // days), days)
    width = enrolment.carried.shape[1] + len(study.covariates) + 8
    check_memory(len(rows) * width, f"{len(rows):,} periods", "Pass more days=, or take some of the patients.")
    position = np.repeat(np.arange(len(stop)), rows.counts)
    period = np.arange(len(rows)) - rows.first_row.take(position)
    day = cohort.time_zero.take(position) + days * period
    treatment = cohort.episodes.on(rows) if cohort.episodes else None
    columns = {"period": period, "date": enrolment.dates(day), **_labelled(cohort, treatment)}
    columns |= covariate_columns(study, cohort.scans, rows, with_codes=False)
    last_day, washout_used = day.take(rows.last_row), max(washout, study.washout or 0)
    if treatment is not None:
        first, start = (each.take(cohort.patient).take(position) for each in (cohort.first_dispensing, enrolment.start))
        columns["naive"] = (first > day - days) & (day >= start + washout)
        check_unseen_starts(cohort, (code == EVENT) & (treatment.take(rows.last_row) == 0), last_day, stop, days, log)
        check_prevalent_users(cohort, washout_used, log)
    event, followed, lost = np.zeros(len(rows), np.int8), np.ones(len(rows)), np.zeros(len(rows), bool)
    event[rows.last_row] = code
    followed[rows.last_row] = np.where(code == CENSORED, (stop - last_day) / days, 1.0)
    lost[rows.last_row] = (code == CENSORED) & enrolment.lost.take(cohort.patient)
    columns |= {outcome: event, "followed": followed, "lost": lost}
    return _finished(cohort, position, columns, sentences.about_periods(days, washout_used), log)


def flow_table(cohort: StudyCohort) -> pd.DataFrame:
    excluded = np.array([0, *cohort.steps.values()])
    left = len(cohort.enrolment.ids) - np.cumsum(excluded)
    return pd.DataFrame({"step": ["in the database", *cohort.steps], "rows": left, "excluded": excluded})
