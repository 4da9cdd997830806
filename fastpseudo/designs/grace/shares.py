"""A grace period: patients who ended while waiting are split among the arms, by Cox models for when each starts."""

from collections.abc import Hashable
from dataclasses import replace
from itertools import pairwise
from typing import Literal, NamedTuple

import numpy as np

from fastpseudo_kernels.regression.blocks import Matrix
from fastpseudo_kernels.regression.products import combine, project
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


class _Waits:
    """The rows that every model of the starts is fitted to, with how long each ``waited`` and their ``basis``.

    They are the patients, in their order. One who ends without a start, when others start, is ``tied``: half of their
    weight moves to a row at the end, which is no longer at risk then.
    """

    def __init__(self, cohort: GraceCohort, basis: Matrix, length: float, modelled: Flags) -> None:
        self.waited = np.minimum(np.minimum(cohort.start, cohort.time), length)
        unstarted = np.flatnonzero(np.isinf(cohort.start) & (cohort.time <= length))
        self.tied = unstarted[np.isin(cohort.time.take(unstarted), cohort.start[modelled])]
        self.weight = np.append(cohort.weight, cohort.weight.take(self.tied) / 2)
        self.weight[self.tied] /= 2
        self.basis = stored(basis).take(np.append(np.arange(len(cohort)), self.tied)) if len(self.tied) else basis

    def add_by_patient(self, on_rows: Floats, out: Floats) -> None:
        """Add to ``out``, (functions, patients), the derivatives of each patient's rows."""
        out += on_rows[:, : len(self.waited)]
        out[:, self.tied] += on_rows[:, len(self.waited) :]


class _Stretch:
    """A Cox model for one arm's ``starts`` in ``(low, high]``. Those whose wait ended sooner are never at risk."""

    def __init__(self, waits: _Waits, starts: Flags, low: float, high: float) -> None:
        self.waits, self.span = waits, (max(low, 0.0), float(high))
        failed = starts & (waits.waited > low) & (waits.waited <= high)
        self._times = np.unique(waits.waited[failed])
        slot = np.append(self.slots(waits.waited), self.slots(waits.waited.take(waits.tied), "left"))
        self.cox = Cox(waits.basis, slot, np.pad(failed, (0, len(waits.tied))), waits.weight)

    def slots(self, times: Floats, side: Literal["left", "right"] = "right") -> Ints:
        return np.searchsorted(self._times, times, side)

    def coefficients(self, terms: Terms, arm: Hashable) -> Coefficients:
        """Return the log hazard ratios, whose derivatives are by patient."""
        by_row = cox_coefficients(self.cox, terms, 0, arm=arm, start=self.span[0], stop=self.span[1])

        def pull_back(out: Floats) -> None:
            by_row.pull_back(on_rows := np.zeros((len(out), len(self.waits.weight))))
            self.waits.add_by_patient(on_rows, out)

        return replace(by_row, pull_back=pull_back)


def _stretches(
    cohort: GraceCohort, grace: Timing, arms: list[int], modelled: Flags, log: Log
) -> tuple[Terms, list[tuple[int, _Stretch]]]:
    """Return the terms for all patients, and each model of the ``modelled`` starts with its arm's place in ``arms``."""
    length, design = grace.length, cohort.design(grace.timing, "codes")
    terms = Terms(design, cohort.weight, cohort.everyone, "timing model", log)
    waits, tasks = _Waits(cohort, terms.basis.values[1:], length, modelled), []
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
    fits = run(lambda task: (task[0], _Stretch(waits, *task[1:])), tasks, rows=len(cohort) * len(tasks))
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

    def __init__(self, fit: _Stretch, basis: Matrix, edges: Floats, ends: Floats) -> None:
        """``basis`` and ``ends`` are those of the waiting patients."""
        self._cox, self._basis, self._edges = fit.cox, basis, fit.slots(edges)
        self._ends = [fit.slots(ends, "left"), fit.slots(ends)]  # Half of a jump at a patient's end lies after it.
        self._risk = np.exp(np.clip(combine(fit.cox.coefficients[None], basis)[0], -200.0, 200.0))

    def growth(self, after: Flags) -> Floats:
        """Return what the hazard gains in each cell, (cells, patients), given which edges lie ``after`` each end."""
        hazard = self._cox.hazard
        at_end = (hazard.take(self._ends[0]) + hazard.take(self._ends[1])) / 2
        return np.diff(np.where(after, hazard.take(self._edges)[:, None], at_end), axis=0) * self._risk

    def connect(self, on_growth: Floats, patient: Ints, after: Flags) -> None:
        """Prepare the pull-back. ``on_growth``, (cells, shared rows), is the derivative of each row's log portion."""
        # Outside its own stretch of time a model's hazard does not grow, so only the cells within it count.
        growing = np.flatnonzero(np.diff(self._edges))
        cells, edges = slice(growing[0], growing[-1] + 1), slice(growing[0], growing[-1] + 2)
        self._patient, self._used = patient, self._edges[edges]
        self._on_log_risk = (on_growth[cells] * self.growth(after)[cells].take(patient, axis=1)).sum(axis=0)
        on_levels = -np.diff(np.pad(on_growth[cells], [(1, 1), (0, 0)]), axis=0) * self._risk.take(patient)
        self._on_edges = on_levels * after[edges].take(patient, axis=1)
        self._on_end = (on_levels - self._on_edges).sum(axis=0) / 2

    def pull_back(self, on_log_portion: Floats, on_rows: Floats) -> None:
        """Add to the derivatives of the rows of `_Waits`."""
        slots = len(self._cox.hazard)
        on_hazard = tally(self._used, slots, project(on_log_portion, self._on_edges))
        for ends in self._ends:
            on_hazard += tally(ends.take(self._patient), slots, on_log_portion, self._on_end)
        on_log_risk = tally(self._patient, len(self._risk), on_log_portion, self._on_log_risk)
        self._cox.pull_back(on_hazard, project(on_log_risk, self._basis), on_rows)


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
        basis, after = stored(terms.basis.values[1:]).take(waiting), edges[:, None] >= ends
        growth = np.zeros((len(active), _CELLS, len(waiting)))
        for position, fit in fits:
            self._links.append(_Link(fit, basis, edges, ends))
            self._models.append((fit, terms, cohort.arms[active[position]]))
            growth[position] += self._links[-1].growth(after)
        shares = Shares(growth)
        values = shares.values * (np.arange(len(active) + 1) >= (not untreated))[:, None]
        total = np.maximum(values.sum(axis=0), 1e-300)
        share, who = np.nonzero(values > 1e-100 * total)
        unscaled = values[share, who]
        # Without an untreated arm the others are scaled up, and more of any start makes that total grow.
        scaling = 0.0 if untreated else (shares.values[0] / total).take(who)
        for position in range(len(active)):
            slopes = shares.slopes(position, share, who) / unscaled - scaling
            for link in (link for link, (of, _) in zip(self._links, fits, strict=True) if of == position):
                link.connect(slopes, who, after)
        return share, who, unscaled / total.take(who)

    def pull_back(self, by_row: Floats, out: Floats) -> None:
        if not self._links:
            return
        waits, on_log_portion = self._models[0][0].waits, by_row.take(self._shared, axis=1)
        on_rows = np.zeros((len(out), len(waits.weight)))
        for link in self._links:
            link.pull_back(on_log_portion, on_rows)
        waits.add_by_patient(on_rows, out)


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
