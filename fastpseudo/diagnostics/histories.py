"""The checks of a history that depend on who has the events.

They are made on one event for each patient: the first of interest, or a later one where nearly all have a first.
"""

import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

import numpy as np

from fastpseudo_kernels.regression.blocks import Blocks
from fastpseudo_kernels.runtime.arrays import Ints
from fastpseudo_kernels.runtime.sorting import group_order, sort_times

from ..core.errors import FitError
from ..core.log import Log
from ..estimators.analysis import Analysis
from ..estimators.base import AnalysisSet
from ..estimators.registry import methods
from ..inputs.tables.cohort import Cohort
from ..models.balancing import Balancing
from ..models.censoring import CensoringModel
from .evidence import Evidence
from .finding import Finding

_ORDINALS = ("first", "second", "third")
_NEARLY_ALL = 0.6


def _one_event(evidence: Evidence) -> tuple[Cohort, Ints, int]:
    """The cohort, which row of the history's each of its rows is, and which of a patient's events ends it."""
    cohort = evidence.cohort
    assert cohort.history is not None
    row, time = cohort.history.relevant(cohort.everyone)
    firsts = np.flatnonzero(np.diff(row, prepend=-1))
    number = np.arange(len(row)) - np.repeat(firsts, np.diff(firsts, append=len(row)))
    reached = np.bincount(number[time <= evidence.times[-1]], minlength=1)
    present = reached[0] + np.count_nonzero(
        (cohort.time >= evidence.times[-1]) & (np.bincount(row, time <= evidence.times[-1], len(cohort)) == 0)
    )
    chosen = int(np.count_nonzero(reached[1:] > _NEARLY_ALL * present / 2)) if reached[0] > _NEARLY_ALL * present else 0
    ends, status = cohort.time.copy(), 2 * cohort.failed.astype(np.int64)
    ends[row[number == chosen]], status[row[number == chosen]] = time[number == chosen], 1
    order = group_order(sort_times(ends)[0], cohort.arm, len(cohort.arms))[0]
    causes = (1, 2) if (status == 2).any() else (1,)
    single = replace(cohort, time=ends, status=status, causes=causes, cause=1, history=None).take(order)
    return single, order, chosen + 1


def on_one_event(
    evidence: Evidence, checks: Iterable[Callable[[Evidence], Finding | None]]
) -> Iterator[Finding | None]:
    assert evidence.analysis is not None
    (cohort, order, number), log, old = _one_event(evidence), Log(), evidence.analysis.balancing
    plan = replace(evidence.plan, method=methods()["kaplan-meier"], estimand="cif", histories=None)
    model = None if old.model is None or isinstance(old.model.basis, Blocks) else old.model.reordered(order)
    try:
        scores = old.scores.take(order, axis=1) if model is None else model.scores
        balancing = Balancing(cohort, plan, model, scores, log)
        censoring = None if plan.censoring is None else CensoringModel(cohort, plan, log)
    except FitError:  # Too few are censored before that event to fit their model again.
        return
    sample = AnalysisSet(cohort, plan, evidence.sample.grid, censoring, log)
    analysis = Analysis(cohort, cohort, sample, balancing, evidence.analysis.estimator)
    single = Evidence(sample, evidence.positions, analysis, focus=evidence.focus)
    which = f"a {_ORDINALS[number - 1]} such event" if number <= len(_ORDINALS) else f"{number} such events"
    for check in checks:
        if (found := check(single)) is not None and not found.passed:
            remedies = tuple(own for own in found.remedies if not re.match("method=|a grace|a landmark", own))
            if found.check == "dependent-censoring" and plan.censoring is None and not remedies:
                remedies = ("a censoring model with it (censoring=)",)
            found = replace(found, words=f"{found.words} These figures are for the risk of {which}.", remedies=remedies)
        yield found
