"""Signs that a table which should have one row for each patient has several."""

import re
from collections.abc import Hashable, Iterable
from contextlib import suppress
from itertools import product

import numpy as np

from fastpseudo_kernels.runtime.arrays import Floats, Ints

from ...core.errors import InputError
from ...core.log import Log
from ...core.messages import shown
from ...core.voice import Message
from ..options.plan import Plan
from .admitted import Admitted
from .cohort import Cohort
from .columns import Column
from .conversion import to_column
from .table import Table

_PATIENT = re.compile(
    r"\.?id|u?subjid|p[at]?t?id|mrn|eid|lopnr|_mi_id|(patient|pat|subject|subj|person|participant)[_. "
    r"]?(id|no|number)?",
    re.IGNORECASE,
)
_STACKS = {
    "endpoint": re.compile(r"paramcd|param|etype|endpoint", re.IGNORECASE),
    "imputation": re.compile(r"\.imp|_?imputation_?|_mi_m|_mj", re.IGNORECASE),
}
_START = re.compile(r"t?_?(start|begin|entry|from)\w*|\w+_(start|begin)|t(ime)?_?[01]", re.IGNORECASE)
_ALL_READ = 50_000
_REPEATED = 0.05
"""Of the rows. Fewer repeats are left to the user."""
_MARK = "repeats of "


def telling_columns(names: Iterable[Hashable], plan: Plan) -> list[str]:
    """List the columns whose names suggest that they could show several rows for a patient."""
    patterns = [*_STACKS.values(), _PATIENT if plan.cluster is None else _START] if plan.id is None else []
    named = [name for name in names if isinstance(name, str) and any(p.fullmatch(name) for p in patterns)]
    return [name for name in named if named.count(name) == 1 and name not in plan.columns]


def _has_repeats(table: Table, name: Hashable, rows: int) -> bool:
    """Look for a value that occurs twice. In a long column, a sample is all but sure to show that many do."""
    values = table.raw(name)
    if rows > _ALL_READ:
        some = np.unique(np.random.default_rng(0).integers(rows, size=int(40 * rows**0.5)))
        values = (
            values.take(some)
            if hasattr(values, "take")
            else np.asarray(values)[some]
            if isinstance(values, list)
            else values[some]
        )
    column = to_column(name, values)
    known = column.values if column.missing is None else column.values[~column.missing]
    return len(np.unique(known)) < len(known)


def _codes(column: Column, source: Ints) -> Floats:
    return np.where(
        False if column.missing is None else column.missing, np.nan, np.unique(column.values, return_inverse=True)[1]
    ).take(source)


def with_repeats_marked(cohort: Cohort, table: Table, plan: Plan) -> Cohort:
    """Let the rows carry the columns that could show several rows for a patient, so that a subgroup is judged alone."""
    if table.repeats is not None:
        return cohort
    carried = {}
    for name in telling_columns(table.names, plan):
        with suppress(InputError):  # A column that is not used need not be readable.
            if _START.fullmatch(name):
                if (column := table.columns([name])[name]).kind == "numbers":
                    carried[_MARK + name] = column.values.take(cohort.source).astype(float)
            elif not _PATIENT.fullmatch(name) or _has_repeats(table, name, cohort.origin.rows):
                carried[_MARK + name] = _codes(table.columns([name])[name], cohort.source)
    return cohort.carrying(**carried) if carried else cohort


def _follow_on(patients: Admitted, starts: list[Floats]) -> bool:
    """Say whether the rows of a cluster look like stretches: each starts where another stops, or only the last
    fails.
    """
    if (cluster := patients.patients.cluster) is None or patients.clusters > (1 - _REPEATED) * len(patients):
        return False
    order = np.lexsort([patients.time, cluster])
    later, failed = np.diff(cluster.take(order)) == 0, patients.failed.take(order)
    stops = patients.time.take(order)[:-1][later] + patients.origin.landmark
    if any(np.isclose(start.take(order)[1:][later], stops).mean() > 0.9 for start in starts):
        return True
    return (
        not failed[:-1][later].any()
        and failed.sum() * later.mean() > 15
        and bool((np.diff(patients.time.take(order))[later] > 0).all())
    )


def check_one_row_each(patients: Admitted, plan: Plan, log: Log) -> None:
    """Warn if the rows seem to be endpoints, imputations or stretches of follow-up, and not patients."""
    if plan.id is not None:
        return
    marked = {
        key.removeprefix(_MARK): values for key, values in patients.patients.carried.items() if key.startswith(_MARK)
    }
    advice = {
        "endpoint": "Keep the rows of one endpoint, or fit each with fp.subgroups.",
        "imputation": "Fit each imputation by itself, and combine the fits with fp.pool.",
        "stretch": "Keep one row for each patient. Events that recur need id= and entry=: see the manual.",
    }
    for (kind, pattern), (name, values) in product(_STACKS.items(), marked.items()):
        if pattern.fullmatch(name) and len(np.unique(values[~np.isnan(values)])) > 1:
            words = (
                "Column {name:covariate} has several values, so the table seems to have a row for each patient and "
                "{kind}. They are all counted as patients."
            )
            log.warn(Message(words, advice[kind], name=name, kind=kind))
            return
    if plan.entry is None and _follow_on(
        patients, [values for name, values in marked.items() if _START.fullmatch(name)]
    ):
        words = (
            "The rows of each {name:covariate} follow on in time, like stretches of one patient's follow-up, but each "
            "is taken to start at time 0."
        )
        log.warn(Message(words, advice["stretch"], name=plan.cluster))
    for name, values in marked.items():
        known = values[~np.isnan(values)]
        if _PATIENT.fullmatch(name) and (repeats := len(known) - len(np.unique(known))) > _REPEATED * len(values):
            words = (
                "Column {name:covariate} repeats in {repeats:,} {rows}, so some patients seem to have several rows, "
                "which are counted as independent patients."
            )
            more = f"{advice['stretch']} If each row is a unit of its own, such as an eye, pass cluster={shown(name)}."
            log.warn(Message(words, more, name=name, repeats=repeats))
            return
