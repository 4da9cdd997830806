"""The checks of a history that depend on who has the events.

The common ones are made on one event for each patient: the first of interest, or a later one where nearly all have a
first.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from fastpseudo_kernels.runtime.arrays import Ints
from fastpseudo_kernels.runtime.sorting import group_order, sort_times

from ...core.errors import FitError
from ...core.log import Log
from ...diagnostics.balance import balance
from ...diagnostics.censoring import dependent_censoring
from ...diagnostics.checks import Check
from ...diagnostics.clock import entry, immortal_time, ties
from ...diagnostics.counts import few_events
from ...diagnostics.evidence import Evidence, Spot
from ...diagnostics.finding import Finding, Remedy
from ...diagnostics.indicator import indicator
from ...diagnostics.kinds import DEPENDENT_CENSORING, FEW_EVENTS, OVERLAP_OF_ARMS
from ...diagnostics.overlap import dominance, overlap
from ...estimators.analysis import Analysis
from ...estimators.base import AnalysisSet
from ...estimators.registry import methods
from ...inputs.tables.cohort import Cohort
from ...models.balancing import Balancing
from ...models.censoring import CensoringModel
from .earlier_events import entering_by_events, leaving_after_events
from .events import history_of

_ORDINALS = ("first", "second", "third")
_NEARLY_ALL = 0.6
_FEWEST_IN_A_STATE = 5
_MOST_OF_FIVE = 0.65
"""Of the variance.

Counts are skewed even where intervals cover: at a half, a fifth of studies of 500 would be warned.
"""
_WHICH_EVENT, _OF_THE_FIT, _OF_SURVIVAL = "which event", "evidence of the fit", "evidence of survival"


def _one_event(evidence: Evidence) -> tuple[Cohort, Ints, int]:
    """Return the cohort, which row of the history's each of its rows is, and which of a patient's events ends it."""
    cohort = evidence.cohort
    row, time = history_of(cohort).relevant(cohort.everyone)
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
    single = cohort.extended(Cohort, time=ends, status=status, causes=causes, cause=1).take(order)
    return single, order, chosen + 1


def on_survival(evidence: Evidence) -> Evidence:
    """Make the evidence that judges the patients by their own survival curves, and not by a count."""
    sample = replace(evidence.sample, plan=replace(evidence.plan, estimand="survival"))
    found = Evidence(sample, evidence.positions, evidence.analysis, None, evidence.concentration, evidence.focus)
    found.kept[_OF_THE_FIT] = evidence
    return found


def on_one_event(evidence: Evidence) -> Evidence | None:
    """Return the evidence for the time to one event, which is made once. It keeps the sentence that says which."""
    return evidence.once("one event", lambda: _on_one_event(evidence))


def _on_one_event(evidence: Evidence) -> Evidence | None:
    assert evidence.analysis is not None
    (cohort, order, number), log, old = _one_event(evidence), Log(), evidence.analysis.balancing
    plan = replace(evidence.plan, method=methods()["kaplan-meier"], estimand="cif")
    model = None if old.model is None else old.model.reordered(order)
    try:
        scores = old.scores.take(order, axis=1) if model is None else model.scores
        balancing = Balancing(cohort, plan, model, scores, log)
        censoring = None if plan.censoring is None else CensoringModel(cohort, plan, log)
    except FitError:  # Too few are censored before that event to fit their model again.
        return None
    sample = AnalysisSet(cohort, plan, evidence.sample.grid, censoring, log)
    analysis = Analysis(cohort, cohort, sample, balancing, evidence.analysis.estimator)
    single = Evidence(sample, evidence.positions, analysis, focus=evidence.focus)
    which = f"a {_ORDINALS[number - 1]} such event" if number <= len(_ORDINALS) else f"{number} such events"
    single.kept[_OF_THE_FIT], single.kept[_OF_SURVIVAL] = evidence.kept[_OF_THE_FIT], evidence
    single.kept[_WHICH_EVENT] = f"These figures are for the risk of {which}."
    return single


def about_one_event(check: Check) -> Check:
    """Make a common check say which event its figures are about."""

    def checked(single: Evidence) -> Finding | None:
        found = check(single)
        return found if found is None or found.passed else found.followed_by(single.kept[_WHICH_EVENT])

    return checked


def _censoring(single: Evidence) -> Finding | None:
    found = about_one_event(dependent_censoring)(single)
    if found is not None and not found.passed:
        return found
    words = "Those who are censored do not differ from those who stay in their events so far, by enough to matter."
    return (
        leaving_after_events(single.kept[_OF_THE_FIT]) or found or single.passes(DEPENDENT_CENSORING, Spot(0.0), words)
    )


def _entry(single: Evidence) -> Finding | None:
    """Check entry against the terminal events and against all events of interest.

    The first event will not do: those who have long been at risk of it are the ones who seldom have any.
    """
    return entering_by_events(single.kept[_OF_THE_FIT]) or entry(single.kept[_OF_SURVIVAL])


def _ties(single: Evidence) -> Finding | None:
    """Check the ties, unless the table has a row for each visit. A patient who is seen at one was followed up to it."""
    has_visits = history_of(single.kept[_OF_THE_FIT].cohort).has_visits
    return None if has_visits else about_one_event(partial(ties, only_heavy=True))(single)


def _few_in_the_state(evidence: Evidence) -> Finding:
    """Check the usual counts, and then the patients who are in the state that is asked about, and out of it."""
    found, whole = few_events(evidence), evidence.kept[_OF_THE_FIT]
    if not found.passed or whole.plan.estimand != "state":
        return found
    cohort, history = whole.cohort, history_of(whole.cohort)
    for position in [len(whole.times) - 1] if whole.is_curve else np.flatnonzero(whole.times > 0).tolist():
        time = whole.times[position]
        for arm, rows in enumerate(cohort.rows):
            state, entry_times = history.state_at(rows, time), cohort.entry_of(rows)
            seen = ((cohort.time[rows] >= time) | history.terminal.take(state)) & (
                entry_times is None or entry_times <= time
            )
            inside = history.wanted.take(state[seen])
            for where, count in (("in", inside.sum()), ("outside", (~inside).sum())):
                if count < _FEWEST_IN_A_STATE and not history.wanted.all():
                    words = (
                        "{arm:Arm} has only {value:count patient} {where} that state at {time:time}, too few for a "
                        "normal interval."
                    )
                    remedy = Remedy("the time spent in the state ({estimand})", estimand="time-in-state")
                    spot = whole.spot(arm, position, int(count), _FEWEST_IN_A_STATE)
                    return whole.fails(FEW_EVENTS, spot, words, [remedy] if where == "in" else [], where=where)
    return found


def _few_carry_the_variance(evidence: Evidence) -> Finding | None:
    """Check the weights, and then that a few patients with very many events do not decide the errors."""
    found, whole = overlap(evidence), evidence.kept[_OF_THE_FIT]
    if (found is not None and not found.passed) or not history_of(whole.cohort).counted:
        return found
    if (spot := dominance(whole, np.ones(len(whole.arms), bool), _MOST_OF_FIVE)) is None:
        return found
    words = (
        "A few patients with very many events dominate the variance: at {time:time}, the five largest carry "
        "{value:.0%} of it in {arm:arm}, so the interval may be too narrow, or off centre."
    )
    remedies = [
        Remedy("the chance of being in a state ({estimand})", estimand="state"),
        Remedy("checking their records"),
    ]
    return whole.fails(OVERLAP_OF_ARMS, spot, words, remedies)


CHECKS: dict[str, Check] = {
    "dependent-censoring": _censoring,
    "balance": about_one_event(balance),
    "overlap": _few_carry_the_variance,
    "few-events": _few_in_the_state,
    "indicator": about_one_event(indicator),
    "ties": _ties,
    "immortal-time": about_one_event(immortal_time),
    "entry": _entry,
}
