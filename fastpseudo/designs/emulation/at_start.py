"""The common checks that compare the arms at time 0, made on an emulation's trials by their first treatment."""

from collections.abc import Hashable
from dataclasses import replace
from typing import cast

import numpy as np

from fastpseudo_kernels.runtime.arrays import Flags, Ints

from ...core.log import Log
from ...diagnostics.balance import balance
from ...diagnostics.censoring import dependent_censoring
from ...diagnostics.evidence import Evidence
from ...diagnostics.finding import Finding, Remedy, adding
from ...diagnostics.follow_up import reach
from ...estimators.analysis import Analysis
from ...estimators.base import AnalysisSet
from ...inputs.formulas.covariates import Covariates, written
from ...inputs.options.plan import Plan
from ...inputs.tables.columns import Column
from ...models.balancing import Balancing
from .clones import TrialCohort
from .estimator import fit_of
from .options import options_of

CLOSING_DATE = "closing date"
"""The key under which the fit's evidence notes that a closing date biases it."""
_OF_THE_FIT = "evidence of the fit"
_FEWEST_TRIALS = 25


def _with_period(trials: TrialCohort, plan: Plan) -> tuple[TrialCohort, Plan]:
    """Watch the period in which the trials start, if they start in several."""
    periods, patient = trials.periods, trials.patient_of(np.arange(len(trials)))
    period = periods.first_period.take(patient) + (trials.first - periods.bounds.take(patient)) * periods.step
    if plan.time in plan.variables or not np.ptp(period):
        return trials, plan
    starts = replace(trials.starts, variables={**trials.starts.variables, plan.time: Column(plan.time, period)})
    watched = Covariates("the checks", (plan.time,), (), (plan.time,))
    return replace(trials, starts=starts), replace(plan, watched=(*plan.watched, watched))


def _of_trials(evidence: Evidence, chosen: Ints) -> Evidence:
    """Make the evidence of some trials, each followed to its patient's last row, with the fit's own errors."""
    assert evidence.analysis is not None
    baseline, log = fit_of(evidence.analysis).baseline, Log()
    trials, rows = baseline.by_treatment.followed_to_the_end(chosen)
    trials, plan = _with_period(trials.about(evidence.plan), evidence.plan)
    model = None if (fitted := baseline.of_trials.model) is None else fitted.reordered(rows)
    balancing = Balancing(trials, plan, model, baseline.of_trials.scores.take(rows, axis=1), log)
    sample = AnalysisSet(trials, plan, evidence.sample.grid, None, log)
    analysis = Analysis(trials, trials, sample, balancing, evidence.analysis.estimator)
    if not options_of(plan).strategies:
        found = Evidence(sample, evidence.positions, analysis, evidence.inference, focus=evidence.focus)
    else:  # The arms are others, so the most precise strategy gives the yardstick.
        found = Evidence(sample, evidence.positions, analysis, focus=replace(evidence.focus, arms=None))
        found.errors = np.maximum(found.errors, evidence.errors.min(axis=0))
    found.kept[_OF_THE_FIT] = evidence
    return found


def at_the_start(evidence: Evidence) -> Evidence:
    """Return the evidence of all the trials, which is made once."""
    count = len(fit_of(evidence.analysis).baseline.by_treatment)
    return evidence.once("start", lambda: _of_trials(evidence, np.arange(count)))


def forget_the_start(evidence: Evidence) -> None:
    """Free the memory of `at_the_start`, which is as much as that of all the models."""
    evidence.kept.pop("start", None)


def of_the_fit(start: Evidence) -> Evidence:
    """Return the evidence that `at_the_start` was made from."""
    found: Evidence = start.kept[_OF_THE_FIT]
    return found


def first_treatment_matters(start: Evidence) -> bool:
    """Say whether the first treatment differs between the trials, and decides which arm they are in."""
    trials = fit_of(start.analysis).trials
    demands = trials.periods.demands
    return len(start.arms) > 1 and (not len(demands) or bool((demands[:, trials.starts] >= 0).any()))


def first_treatment(start: Evidence) -> Finding | None:
    """Check the balance between the first treatments. A fit per protocol claims it even without a propensity model."""
    return balance(start, options_of(start.plan).per_protocol) if first_treatment_matters(start) else None


def _first_trials(start: Evidence) -> Evidence | None:
    """Keep each patient's first trial.

    That later ones are shorter is the nature of the design, and the summary says so.
    """
    trials = fit_of(start.analysis).baseline.by_treatment
    if len(trials) == len(trials.patients):
        return start
    order = trials.in_order_of_start()
    firsts = order[np.diff(trials.patient_of(order), prepend=-1) > 0]
    enough = np.bincount(trials.arm.take(firsts), minlength=len(trials.arms)).min() >= _FEWEST_TRIALS
    return _of_trials(of_the_fit(start), firsts) if enough else None


def tells_the_closing_date(evidence: Evidence, names: tuple[Hashable, ...]) -> bool:
    """Say whether one of some covariates marks trials that cannot be followed to the last time, as the year may."""
    start = at_the_start(evidence)
    known = tuple(name for name in names if name in start.cohort.variables)
    return bool(known) and options_of(start.plan).lost is None and reach(start, start.times[-1], known) is not None


def _by_closing(evidence: Evidence) -> Flags:
    """Flag the trials that end because the study does.

    Where each patient's periods count from their own entry, a covariate such as the year may show who those are.
    """
    trials = cast(TrialCohort, evidence.cohort)
    closed = trials.periods.closing.take(trials.patient_of(np.arange(len(trials))))
    if options_of(evidence.plan).lost is None and (short := reach(evidence, evidence.times[-1])) is not None:
        ends = np.unique(short.closing)
        earlier = np.append(2 * ends[0] - ends[min(1, len(ends) - 1)], ends).take(ends.searchsorted(short.closing))
        closed = closed | (
            (short.closing < evidence.times[-1]) & (trials.time > np.minimum(earlier, short.closing - 1))
        )
    return closed & ~trials.failed


def end_of_follow_up(start: Evidence) -> Finding | None:
    """Check for dependent censoring. A model can allow for loss to follow-up, but never for a closing date."""
    if (evidence := _first_trials(start)) is None:
        return None
    modelled, closed = options_of(start.plan).loss_model is not None, _by_closing(evidence)
    evidence.ignorable = evidence.cohort.failed | ~closed
    found = dependent_censoring(evidence)
    if found is not None and not found.passed:
        of_the_fit(start).kept[CLOSING_DATE] = True
        remedies = (
            *found.remedies,
            Remedy("keeping to those who could be followed for that long ({exclude})", exclude=...),
        )
        found = found.followed_by("Their follow-up ends with the study, which no model for loss can make up for.")
        return replace(found, remedies=remedies)
    evidence.ignorable = evidence.cohort.failed
    if modelled or found is None or (found := dependent_censoring(evidence)) is None or found.passed:
        return found
    term = str(found.words.facts["term"])
    return replace(
        found,
        remedies=(adding(censoring=[written(term) if term in evidence.plan.variables else term]), *found.remedies),
    )
