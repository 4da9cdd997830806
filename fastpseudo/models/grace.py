"""A grace period: patients who ended while waiting are split among the arms, by Cox models for when each starts."""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from fastpseudo_kernels.regression.blocks import Matrix
from fastpseudo_kernels.regression.products import as_dense, combine, project
from fastpseudo_kernels.runtime.arrays import Flags, Floats, Ints
from fastpseudo_kernels.runtime.binning import tally
from fastpseudo_kernels.runtime.parallel import run
from fastpseudo_kernels.runtime.sorting import group_order, sort_times
from fastpseudo_kernels.survival.cox import Cox
from fastpseudo_kernels.survival.grace import Shares

from ..core.errors import FitError, InputError
from ..core.limits import check_memory
from ..core.log import Log
from ..core.messages import shown
from ..inputs.options.plan import Plan
from ..inputs.tables.cohort import Cohort
from .terms import Terms

_STARTS_A_COLUMN = 60
"""With so many, an arm's starts get a model for each third of them."""
_CELLS = 12


class _Stretch:
    """A Cox model for one arm's starts in ``(low, high]``, fitted on the patients who still wait at ``low``."""

    def __init__(self, cohort: Cohort, basis: Matrix, waited: Floats, starts: Flags, low: float, high: float) -> None:
        self.rows = np.flatnonzero(waited > low) if isinstance(basis, np.ndarray) else np.arange(len(cohort))
        time = waited.take(self.rows)
        failed = starts.take(self.rows) & (low < time) & (time <= high)
        self._times = np.unique(time[failed])
        own = basis.take(self.rows, axis=1) if isinstance(basis, np.ndarray) else basis
        self.cox = Cox(own, self.slots(time), failed, cohort.weight.take(self.rows))

    def slots(self, times: Floats) -> Ints:
        return np.searchsorted(self._times, times, "right")


def _stretches(cohort: Cohort, plan: Plan, arms: list[int], log: Log) -> tuple[Matrix, list[tuple[int, _Stretch]]]:
    """The basis for all patients, and each model with the position of its arm among ``arms``."""
    start = cohort.patients.start
    assert plan.grace is not None and start is not None
    length, design = plan.grace.length, cohort.design(plan.grace.timing)
    terms = Terms(design, cohort.weight, cohort.everyone, "timing model", log)
    basis, waited, tasks = terms.basis.values[1:], np.minimum(np.minimum(start, cohort.time), length), []
    for position, arm in enumerate(arms):
        starts = (cohort.arm == arm) & (start > 0) & (start <= length)
        many = (own := start[starts]).size >= _STARTS_A_COLUMN * max(len(terms.names) - 1, 1)
        edges = [0.0, *(np.quantile(own, [1 / 3, 2 / 3]) if many else []), length]
        tasks += [(position, starts, low, high) for low, high in pairwise(edges) if ((low < own) & (own <= high)).any()]
    fits = run(lambda task: (task[0], _Stretch(cohort, basis, waited, *task[1:])), tasks, rows=len(cohort) * len(tasks))
    for position, fit in fits:
        label = shown(cohort.arms[arms[position]])
        if not fit.cox.converged:
            raise FitError(
                f"The timing model of arm {label} did not converge. Use fewer covariates in timing=, or timing='1'."
            )
        if fit.cox.flat.size:
            log.remark(f"The timing model of arm {label} has a term without a finite coefficient. Its limit is used.")
    return basis, fits


class _Link:
    """How the logs of the shared rows' portions depend on one model: on its baseline, and on the patient's risk."""

    def __init__(self, fit: _Stretch, basis: Floats, edges: Floats, ends: Floats) -> None:
        """``basis`` and ``ends`` are those of the waiting patients."""
        self._fit, self._basis, self._edges, self._ends = fit, basis, fit.slots(edges), fit.slots(ends)
        self._risk = np.exp(np.clip(combine(fit.cox.coefficients[None], basis)[0], -200.0, 200.0))
        self._after = self._edges[:, None] > self._ends
        self.growth = np.diff(fit.cox.hazard.take(np.maximum(self._edges[:, None], self._ends)), axis=0) * self._risk

    def connect(self, on_growth: Floats, patient: Ints) -> None:
        """``on_growth``, (cells, shared rows), is the derivative of each row's log portion."""
        self._patient, self._on_log_risk = patient, (on_growth * self.growth.take(patient, axis=1)).sum(axis=0)
        on_levels = -np.diff(np.pad(on_growth, [(1, 1), (0, 0)]), axis=0) * self._risk.take(patient)
        after = self._after.take(patient, axis=1)
        self._on_end = (on_levels * ~after).sum(axis=0)
        self._used, on_levels = np.unique(self._edges), on_levels * after
        self._on_edges = np.array([on_levels[self._edges == slot].sum(axis=0) for slot in self._used])

    def pull_back(self, on_log_portion: Floats, out: Floats) -> None:
        cox = self._fit.cox
        on_hazard = tally(self._ends.take(self._patient), len(cox.hazard), on_log_portion, self._on_end)
        on_hazard[:, self._used] += project(on_log_portion, self._on_edges)
        on_log_risk = tally(self._patient, len(self._ends), on_log_portion, self._on_log_risk)
        own = cox.pull_back(on_hazard, project(on_log_risk, self._basis), np.zeros((len(out), len(self._fit.rows))))
        out += tally(self._fit.rows, out.shape[1], own)


class Split:
    """The `Portions` of a cohort with a grace period.

    ``arm`` is that of each row, and ``waiting`` flags the patients.
    """

    def __init__(self, cohort: Cohort, plan: Plan, log: Log) -> None:
        start = cohort.patients.start
        assert plan.grace is not None and start is not None
        length, untreated = plan.grace.length, cohort.origin.untreated
        self.waiting = (start > length) & (cohort.time < length)
        settled, waiting = np.flatnonzero(~self.waiting), np.flatnonzero(self.waiting)
        if not (sizes := np.bincount(cohort.arm.take(settled), minlength=len(cohort.arms))).all():
            raise InputError(f"No patient is known to be in arm {shown(cohort.arms[sizes.argmin()])}.")
        active = [arm for arm in range(len(cohort.arms)) if arm != untreated]
        self._links: list[_Link] = []
        share, who, portion = self._shares(cohort, plan, active, waiting, log)
        patient = np.concatenate([settled, waiting.take(who)])
        arm = np.concatenate([cohort.arm.take(settled), np.array([untreated or 0, *active]).take(share)])
        order = group_order(sort_times(cohort.time.take(patient))[0], arm, len(cohort.arms))[0]
        self.patient, self.arm = patient.take(order), arm.take(order)
        self.portion = np.concatenate([np.ones(len(settled)), portion]).take(order)
        position = np.empty(len(order), np.int64)
        position[order] = np.arange(len(order))
        self._shared = position[len(settled) :]

    def _shares(
        self, cohort: Cohort, plan: Plan, active: list[int], waiting: Ints, log: Log
    ) -> tuple[Ints, Ints, Floats]:
        """For each shared row: its arm as `Shares` counts them, its position among the ``waiting``, and its portion."""
        start = cohort.patients.start
        assert plan.grace is not None and start is not None
        later, untreated = start[(start > 0) & (start <= plan.grace.length)], cohort.origin.untreated is not None
        if not len(waiting) or (untreated and not len(later)):
            return np.zeros(len(waiting), np.int64), np.arange(len(waiting)), np.ones(len(waiting))
        if not len(later):
            raise InputError("Nobody starts after time 0, so those without a start fit no arm. Use a shorter grace.")
        check_memory(10 * _CELLS * len(waiting) * len(active) ** 2, "A grace period", "Merge some arms.")
        (basis, fits), ends = _stretches(cohort, plan, active, log), cohort.time.take(waiting)
        if not untreated:  # After the last start no hazard is left to go by, so the whole period stands in.
            ends = np.where(ends < later.max(), ends, 0.0)
        edges = np.array([0.0, *np.quantile(later, np.arange(1, _CELLS) / _CELLS), plan.grace.length])
        basis, growth = as_dense(basis).take(waiting, axis=1), np.zeros((len(active), _CELLS, len(waiting)))
        for position, fit in fits:
            self._links.append(_Link(fit, basis, edges, ends))
            growth[position] += self._links[-1].growth
        shares = Shares(growth)
        values = shares.values * (np.arange(len(active) + 1) >= (not untreated))[:, None]
        total = np.maximum(values.sum(axis=0), 1e-300)
        share, who = np.nonzero(values > 1e-100 * total)
        own = values[share, who]
        # Without an untreated arm the others are scaled up, and more of any start makes that total grow.
        scaling = 0.0 if untreated else (shares.values[0] / total).take(who)
        slopes = [shares.slopes(position, share, who) / own - scaling for position in range(len(active))]
        for (position, _), link in zip(fits, self._links, strict=True):
            link.connect(slopes[position], who)
        return share, who, own / total.take(who)

    def pull_back(self, by_row: Floats, out: Floats) -> None:
        on_log_portion = by_row.take(self._shared, axis=1)
        for link in self._links:
            link.pull_back(on_log_portion, out)


def split(cohort: Cohort, plan: Plan, log: Log) -> Cohort:
    """The estimator's rows. Without a grace period, they are the patients."""
    if plan.grace is None:
        return cohort
    portions = Split(cohort, plan, log)
    time, status = cohort.time.take(portions.patient), cohort.status.take(portions.patient)
    strata = None if cohort.strata is None else cohort.strata.take(portions.patient)
    return replace(cohort, portions=portions, arm=portions.arm, time=time, status=status, strata=strata)


def waiting_rows(cohort: Cohort) -> Flags | None:
    """Those of the patients who are shared among the arms; None without a grace period."""
    return cohort.portions.waiting.take(cohort.portions.patient) if isinstance(cohort.portions, Split) else None
