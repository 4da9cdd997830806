"""A grace period: patients who ended while waiting are split among the arms, by Cox models for when each starts."""

from collections.abc import Hashable
from dataclasses import replace
from itertools import pairwise
from typing import Literal, NamedTuple

import numpy as np

from fastpseudo_kernels.regression.blocks import Matrix
from fastpseudo_kernels.regression.products import as_dense, combine, project
from fastpseudo_kernels.regression.storage import stored
from fastpseudo_kernels.runtime.arrays import Flags, Floats, Ints
from fastpseudo_kernels.runtime.binning import tally
from fastpseudo_kernels.runtime.parallel import run
from fastpseudo_kernels.runtime.sorting import group_order, sort_times
from fastpseudo_kernels.survival.cox import Cox
from fastpseudo_kernels.survival.waiting import Shares

from ...core.errors import FitError, InputError
from ...core.limits import check_memory
from ...core.log import Log
from ...core.voice import Message
from ...inputs.formulas.covariates import Covariates
from ...inputs.tables.cohort import Cohort
from ...models.terms import Coefficients, Terms, arm_model, cox_coefficients
from .starts import GraceCohort, is_waiting

_STARTS_A_COLUMN = 60
"""With so many, an arm's starts get a model for each third of them."""
_CELLS = 12
_BEFORE_0 = -1.0


class Timing(NamedTuple):
    """The ``length`` of a grace period, and the covariates of the ``timing`` of a start."""

    length: float
    timing: Covariates


class _Stretch:
    """A Cox model for one arm's starts in ``(low, high]``, fitted on the patients who still wait at ``low``.

    A patient who ends without a start, when others start, has two ``rows`` of half the weight. Only one is at risk
    then.
    """

    def __init__(
        self, cohort: GraceCohort, basis: Matrix, waited: Floats, starts: Flags, low: float, high: float
    ) -> None:
        rows, self.span = np.flatnonzero(waited > low), (max(low, 0.0), float(high))
        time, weight = waited.take(rows), cohort.weight.take(rows)
        failed = starts.take(rows) & (time <= high)
        self._times = np.unique(time[failed])
        slot, before = self.slots(time), self.slots(time, "left")
        tied = np.flatnonzero((before < slot) & np.isinf(cohort.start.take(rows)) & (cohort.time.take(rows) == time))
        weight[tied] /= 2
        self.rows = np.append(rows, rows.take(tied))
        slot, failed, weight = (
            np.append(slot, before.take(tied)),
            np.pad(failed, (0, len(tied))),
            np.append(weight, weight.take(tied)),
        )
        self.cox = Cox(stored(basis).take(self.rows), slot, failed, weight)

    def slots(self, times: Floats, side: Literal["left", "right"] = "right") -> Ints:
        return np.searchsorted(self._times, times, side)

    def coefficients(self, terms: Terms, arm: Hashable) -> Coefficients:
        """Return the log hazard ratios, whose derivatives are by patient."""
        by_row = cox_coefficients(self.cox, terms, 0, arm=arm, start=self.span[0], stop=self.span[1])

        def pull_back(out: Floats) -> None:
            by_row.pull_back(on_rows := np.zeros((len(out), len(self.rows))))
            out += tally(self.rows, out.shape[1], on_rows)

        return replace(by_row, pull_back=pull_back)


def _stretches(
    cohort: GraceCohort, grace: Timing, arms: list[int], modelled: Flags, log: Log
) -> tuple[Terms, list[tuple[int, _Stretch]]]:
    """Return the terms for all patients, and each model of the ``modelled`` starts with its arm's place in ``arms``."""
    length, design = grace.length, cohort.design(grace.timing)
    terms = Terms(design, cohort.weight, cohort.everyone, "timing model", log)
    basis, waited, tasks = terms.basis.values[1:], np.minimum(np.minimum(cohort.start, cohort.time), length), []
    for position, arm in enumerate(arms):
        starts = (cohort.arm == arm) & modelled
        many = (arm_starts := cohort.start[starts]).size >= _STARTS_A_COLUMN * max(len(terms.names) - 1, 1)
        edges = [
            _BEFORE_0 if (cohort.start[modelled] == 0).any() else 0.0,
            *(np.quantile(arm_starts, [1 / 3, 2 / 3]) if many else []),
            length,
        ]
        tasks += [
            (position, starts, low, high)
            for low, high in pairwise(edges)
            if ((low < arm_starts) & (arm_starts <= high)).any()
        ]
    fits = run(lambda task: (task[0], _Stretch(cohort, basis, waited, *task[1:])), tasks, rows=len(cohort) * len(tasks))
    for position, fit in fits:
        model = arm_model("timing", cohort.arms[arms[position]])
        if not fit.cox.converged:
            advice = "Use fewer covariates in timing=, or timing='1'."
            raise FitError(Message("The {model} did not converge.", advice, model=model))
        if fit.cox.flat.size:
            words = "The {model} has a term without a finite coefficient. Its limit is used."
            log.remark(Message(words, model=model))
    return terms, fits


class _Link:
    """How the logs of the shared rows' portions depend on one model: on its baseline, and on the patient's risk."""

    def __init__(self, fit: _Stretch, basis: Floats, edges: Floats, ends: Floats) -> None:
        """``basis`` and ``ends`` are those of the waiting patients."""
        self._fit, self._basis, self._edges = fit, basis, fit.slots(edges)
        self._ends = [fit.slots(ends, "left"), fit.slots(ends)]  # Half of a jump at a patient's end lies after it.
        self._risk = np.exp(np.clip(combine(fit.cox.coefficients[None], basis)[0], -200.0, 200.0))
        self._after, hazard = edges[:, None] >= ends, fit.cox.hazard
        at_end = (hazard.take(self._ends[0]) + hazard.take(self._ends[1])) / 2
        self.growth = np.diff(np.where(self._after, hazard.take(self._edges)[:, None], at_end), axis=0) * self._risk

    def connect(self, on_growth: Floats, patient: Ints) -> None:
        """Prepare the pull-back. ``on_growth``, (cells, shared rows), is the derivative of each row's log portion."""
        self._patient, self._on_log_risk = patient, (on_growth * self.growth.take(patient, axis=1)).sum(axis=0)
        on_levels = -np.diff(np.pad(on_growth, [(1, 1), (0, 0)]), axis=0) * self._risk.take(patient)
        after = self._after.take(patient, axis=1)
        self._on_end = (on_levels * ~after).sum(axis=0)
        self._used, on_levels = np.unique(self._edges), on_levels * after
        self._on_edges = np.array([on_levels[self._edges == slot].sum(axis=0) for slot in self._used])

    def pull_back(self, on_log_portion: Floats, out: Floats) -> None:
        cox = self._fit.cox
        on_hazard = np.add(
            *(tally(ends.take(self._patient), len(cox.hazard), on_log_portion, self._on_end / 2) for ends in self._ends)
        )
        on_hazard[:, self._used] += project(on_log_portion, self._on_edges)
        on_log_risk = tally(self._patient, len(self._risk), on_log_portion, self._on_log_risk)
        on_rows = cox.pull_back(on_hazard, project(on_log_risk, self._basis), np.zeros((len(out), len(self._fit.rows))))
        out += tally(self._fit.rows, out.shape[1], on_rows)


class Split:
    """The `Portions` of a cohort with a grace period.

    ``arm`` is that of each row, and ``waiting`` flags some of the ``patients``.
    """

    def __init__(self, cohort: GraceCohort, grace: Timing, log: Log) -> None:
        length, untreated = grace.length, cohort.untreated
        self.patients, self.waiting = cohort, is_waiting(cohort.start, cohort.time, length)
        settled, waiting = np.flatnonzero(~self.waiting), np.flatnonzero(self.waiting)
        if not (sizes := np.bincount(cohort.arm.take(settled), minlength=len(cohort.arms))).all():
            raise InputError(Message("No patient is known to be in {arm:arm}.", arm=cohort.arms[sizes.argmin()]))
        active = [arm for arm in range(len(cohort.arms)) if arm != untreated]
        self._links: list[_Link] = []
        self._models: list[tuple[_Stretch, Terms, Hashable]] = []
        share, who, portion = self._shares(cohort, grace, active, waiting, log)
        patient = np.concatenate([settled, waiting.take(who)])
        arm = np.concatenate([cohort.arm.take(settled), np.array([untreated or 0, *active]).take(share)])
        order = group_order(sort_times(cohort.time.take(patient))[0], arm, len(cohort.arms))[0]
        self.patient, self.arm = patient.take(order), arm.take(order)
        self.portion = np.concatenate([np.ones(len(settled)), portion]).take(order)
        position = np.empty(len(order), np.int64)
        position[order] = np.arange(len(order))
        self._shared = position[len(settled) :]

    @property
    def has_models(self) -> bool:
        return bool(self._links)

    def coefficients(self) -> Coefficients:
        return Coefficients.joined([fit.coefficients(terms, arm) for fit, terms, arm in self._models])

    def _shares(
        self, cohort: GraceCohort, grace: Timing, active: list[int], waiting: Ints, log: Log
    ) -> tuple[Ints, Ints, Floats]:
        """Return for each shared row its arm as `Shares` counts them, its position among the ``waiting``, and its
        portion.
        """
        modelled = (cohort.start <= grace.length) & ((cohort.start > 0) | (cohort.time.take(waiting) == 0).any())
        later, untreated = cohort.start[modelled], cohort.untreated is not None
        if not len(waiting) or (untreated and not len(later)):
            return np.zeros(len(waiting), np.int64), np.arange(len(waiting)), np.ones(len(waiting))
        if not len(later):
            raise InputError("Nobody starts after time 0, so those without a start fit no arm. Use a shorter grace.")
        check_memory(10 * _CELLS * len(waiting) * len(active) ** 2, "A grace period", "Merge some arms.")
        (terms, fits), ends = _stretches(cohort, grace, active, modelled, log), cohort.time.take(waiting)
        if not untreated:  # After the last start no hazard is left to go by, so the whole period stands in.
            ends = np.where(ends <= later.max(), ends, _BEFORE_0)
        edges = np.array([2 * _BEFORE_0, *np.quantile(later, np.arange(1, _CELLS) / _CELLS), grace.length])
        basis, growth = (
            as_dense(stored(terms.basis.values[1:]).take(waiting)),
            np.zeros((len(active), _CELLS, len(waiting))),
        )
        for position, fit in fits:
            self._links.append(_Link(fit, basis, edges, ends))
            self._models.append((fit, terms, cohort.arms[active[position]]))
            growth[position] += self._links[-1].growth
        shares = Shares(growth)
        values = shares.values * (np.arange(len(active) + 1) >= (not untreated))[:, None]
        total = np.maximum(values.sum(axis=0), 1e-300)
        share, who = np.nonzero(values > 1e-100 * total)
        unscaled = values[share, who]
        # Without an untreated arm the others are scaled up, and more of any start makes that total grow.
        scaling = 0.0 if untreated else (shares.values[0] / total).take(who)
        slopes = [shares.slopes(position, share, who) / unscaled - scaling for position in range(len(active))]
        for (position, _), link in zip(fits, self._links, strict=True):
            link.connect(slopes[position], who)
        return share, who, unscaled / total.take(who)

    def pull_back(self, by_row: Floats, out: Floats) -> None:
        on_log_portion = by_row.take(self._shared, axis=1)
        for link in self._links:
            link.pull_back(on_log_portion, out)


def split(cohort: GraceCohort, grace: Timing, log: Log) -> Cohort:
    """Make the estimator's rows, in which those who ended while waiting are shared among the arms."""
    portions = Split(cohort, grace, log)
    time, status = cohort.time.take(portions.patient), cohort.status.take(portions.patient)
    strata = None if cohort.strata is None else cohort.strata.take(portions.patient)
    return replace(cohort, portions=portions, arm=portions.arm, time=time, status=status, strata=strata)


def waiting_rows(cohort: Cohort) -> Flags:
    """Flag the rows of the patients who are shared among the arms."""
    assert isinstance(cohort.portions, Split)
    return cohort.portions.waiting.take(cohort.portions.patient)
