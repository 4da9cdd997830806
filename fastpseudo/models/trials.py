"""An emulated trial's weights: each arm's weighted table by period, and how its derivatives come back to patients."""

from dataclasses import replace
from functools import cached_property, partial, reduce
from itertools import pairwise
from typing import Any

import numpy as np

from fastpseudo_kernels.regression.products import as_dense, spread
from fastpseudo_kernels.runtime.arrays import Flags, Floats, Ints
from fastpseudo_kernels.runtime.binning import sum_tails, tally
from fastpseudo_kernels.runtime.parallel import run
from fastpseudo_kernels.runtime.sorting import group_order
from fastpseudo_kernels.survival.trials import SQUARES, TOTAL, Followed, add_exposure, weight_slopes, weight_sums

from ..core.errors import FitError, InputError
from ..core.log import Log
from ..core.messages import shown
from ..inputs.formulas.variables import for_models
from ..inputs.options.plan import Plan
from ..inputs.tables.cohort import Cohort
from ..inputs.tables.columns import Column
from ..inputs.tables.intake import arms_of
from ..inputs.tables.patients import Patients, Whole
from ..inputs.tables.periods import Trials
from .adherence import LATER_MODELS, LaterModels, RowModel
from .balancing import Balancing
from .propensity import PropensityModel
from .terms import Coefficients

_ROWS_AT_ONCE = 16_384


def _as_cohort(
    admitted: Cohort, trials: Trials, plan: Plan, start: Ints, stop: Ints, arm: Ints, arms: tuple[Any, ...], log: Log
) -> tuple[Cohort, Ints]:
    """Some trials as the rows of a cohort, with each one's first row in the periods."""
    periods = trials.periods
    order = group_order(
        group_order(np.arange(len(start)), stop - start, int((stop - start).max()) + 1)[0], arm, len(arms)
    )[0]
    start, stop, patient = start.take(order), stop.take(order), periods.patient_of(start).take(order)
    variables = {}
    for name in plan.variables:
        column, watched = periods.columns[name], name not in plan.weighed
        if watched and column.missing is not None and column.missing.take(start).any():
            variables[name] = Column(name, np.zeros(len(start)))  # Not known at the start, so nothing to check there.
        else:
            variables[name] = for_models(column, start, plan.models, log)
    cluster = None if admitted.patients.cluster is None else admitted.patients.cluster.take(patient)
    cohort = replace(
        admitted,
        time=(stop - start).astype(float),
        status=periods.status.take(patient) * (stop == periods.bounds.take(patient + 1)),
        arm=arm.take(order),
        arms=arms,
        portions=Whole(patient, np.ones(len(start))),
        starts=Patients(
            weight=np.ones(len(start)), source=periods.source.take(start), variables=variables, cluster=cluster
        ),
    )
    return cohort, start


def _by_treatment(admitted: Cohort, trials: Trials, plan: Plan, stop: Ints, log: Log) -> tuple[Cohort, Ints]:
    periods = trials.periods
    column = Column(plan.treatment, periods.treatment.take(trials.starts), "categories", periods.treatments)
    if len(periods.demands):  # Strategies may all begin with one treatment.
        arm, arms = (factor := column.factor()).values.astype(np.int64), factor.levels
    else:
        arm, arms = arms_of(column, plan, log)
    return _as_cohort(admitted, trials, plan, trials.starts, stop, arm, arms, log)


def clones_of(admitted: Cohort, trials: Trials, plan: Plan, log: Log) -> tuple[Cohort, Ints]:
    """The rows that the curves sum, with each one's first row in the periods."""
    assert plan.emulation is not None
    if not (arms := tuple(plan.emulation.strategies)):
        return _by_treatment(admitted, trials, plan, trials.stop, log)
    if not (sizes := np.bincount(trials.strategy, minlength=len(arms))).all():
        raise InputError(
            f"Nobody follows strategy {shown(arms[sizes.argmin()])} even in the first period. Check its column."
        )
    return _as_cohort(admitted, trials, plan, trials.start, trials.stop, trials.strategy, arms, log)


def trials_of(admitted: Cohort, plan: Plan) -> Trials:
    assert plan.emulation is not None and admitted.periods is not None
    return Trials(admitted.periods, plan.emulation.adherence is not None)


class Opening:
    """The weights at the trials' starts.

    ``by_treatment`` has a row for each trial, and ``cohort`` one for each clone.
    """

    def __init__(self, admitted: Cohort, trials: Trials, plan: Plan, log: Log) -> None:
        self.cohort, self.start = clones_of(admitted, trials, plan, log)
        periods, self.by_treatment, start = trials.periods, self.cohort, self.start
        if len(periods.demands):
            self.by_treatment, start = _by_treatment(admitted, trials, plan, trials.starts + 1, log)
        self._order, own = np.argsort(start, kind="stable"), self.by_treatment
        self._rows, self._model = trials.starts, PropensityModel(own, plan, log) if len(own.arms) > 1 else None
        scores = np.ones((1, len(own))) if self._model is None else self._model.scores
        self.balancing = self.of_trials = Balancing(own, plan, self._model, scores, log)
        if len(periods.demands):
            # A clone's score is its chance of keeping to a strategy in the first period.
            chances = np.full((len(periods.treatments) + 1, len(own)), 1e-150)
            chances[[periods.treatments.index(arm) for arm in own.arms]], chances[-1] = scores, 1.0
            trial = self._order.take(trials.starts.searchsorted(self.start))
            self.balancing = Balancing(self.cohort, plan, None, chances[periods.demands[:, self.start], trial], log)

    @cached_property
    def model(self) -> tuple[RowModel, Floats] | None:
        """The propensity model in the order of the periods, and the slopes of each trial's log weight in its
        predictors.
        """
        if (model := self._model) is None:
            return None
        fitted = model.coefficients()
        own = RowModel(
            rows=self._rows,
            basis=as_dense(model.basis).take(self._order, axis=1),
            residual=model.residual.take(self._order, axis=1),
            inverse=model.inverse,
            labels=fitted.labels,
            to_original=model.terms.each_to_original(len(model.residual)),
            estimates=fitted.estimates,
        )
        return own, self.of_trials.weight_slopes.take(self._order, axis=1)


class ArmTable:
    """One arm by period: the weighted number ``at_risk``, and the weighted ``events``, (causes, periods).

    ``demanded`` flags the rows at which the arm demands a treatment, and ``factor`` is what each multiplies a weight
    by. ``ended`` flags the trials that keep to the arm until their patient's last row.
    """

    def __init__(self, opening: Opening, arm: int, demanded: Flags, factor: Floats, cap: float | None) -> None:
        cohort, rows = opening.cohort, opening.cohort.rows[arm]
        assert cohort.portions is not None and cohort.periods is not None
        order, count = rows.start + np.argsort(opening.start[rows], kind="stable"), int(cohort.time.max())
        self.patient, self.demanded, self.factor = cohort.portions.patient.take(order), demanded, factor
        self.trials = trials = Followed(
            opening.start.take(order),
            cohort.time.take(order).astype(np.int64),
            cohort.status.take(order),
            cohort.periods.bounds.take(self.patient),
            opening.balancing.weight.take(order),
        )
        self.ended = trials.start + trials.length == cohort.periods.bounds.take(self.patient + 1)
        self.count = sum_tails(np.bincount(trials.length - 1, minlength=count).astype(float))
        self.limit = np.full(count, np.inf)
        self.sums, self.last = weight_sums(trials, factor, self.limit)
        if cap is not None:
            self.limit = cap * self.sums[:, TOTAL] / np.maximum(self.count, 1)
            self.sums, self.last = weight_sums(trials, factor, self.limit)
        if not np.isfinite(self.sums).all():
            raise FitError(
                f"The weights of arm {shown(cohort.arms[arm])} are too large to represent. Simplify the models."
            )
        self.at_risk, self.failing = self.sums[:, TOTAL], np.flatnonzero(trials.status)
        self.cell = ((trials.status - 1) * count + trials.length - 1).take(self.failing)
        causes = max(len(cohort.causes), 1)
        self.events = tally(self.cell, causes * count, self.last.take(self.failing)).reshape(causes, count)

    @property
    def effective_size(self) -> Floats:
        return self.at_risk**2 / np.maximum(self.sums[:, SQUARES], 1e-300)

    def hazard(self, cause: int | None) -> Floats:
        """Of one status, or of any event."""
        events = self.events.sum(axis=0) if cause is None else self.events[cause - 1]
        return np.minimum(events / np.maximum(self.at_risk, 1e-300), 1.0)


class Emulated:
    """Every model of an emulation, and each arm's table. It serves every question that is asked of the fit."""

    def __init__(self, trials: Trials, opening: Opening, later: dict[str, LaterModels], cap: float | None) -> None:
        """``later`` has the models of ``"adherence"`` and of ``"censoring"``."""
        self.trials, self.opening, self.later, self._cap, periods = trials, opening, later, cap, trials.periods
        stayed = np.append(1.0, later["censoring"].inverse_chance[:-1])
        demanded = [own >= 0 for own in periods.demands] or [np.ones(len(periods), bool)]
        factors = [np.where(own, later["adherence"].inverse_chance, 1.0) * stayed for own in demanded]
        self.arms = run(
            lambda arm: ArmTable(opening, arm, demanded[arm % len(demanded)], factors[arm % len(demanded)], cap),
            range(len(opening.cohort.arms)),
            rows=len(periods),
        )
        self._pulled: _Pulled | None = None

    @classmethod
    def of(cls, admitted: Cohort, plan: Plan, log: Log) -> "Emulated":
        assert plan.emulation is not None
        opening = Opening(admitted, trials := trials_of(admitted, plan), plan, log)
        none = LaterModels([], np.broadcast_to(1.0, len(trials.periods)))
        later = {
            option: none if model is None else LATER_MODELS[option](trials, model, log)
            for option, model in plan.emulation.models.items()
        }
        return cls(trials, opening, later, plan.emulation.cap)

    def with_models(self, later: dict[str, LaterModels]) -> "Emulated":
        """With some of the later models exchanged. Nothing is fitted."""
        return Emulated(self.trials, self.opening, self.later | later, self._cap)

    @property
    def models(self) -> dict[str, list[RowModel]]:
        first = [] if (opening := self.opening.model) is None else [opening[0]]
        return {"propensity": first} | {option: own.models for option, own in self.later.items()}

    def pulled(self) -> "_Pulled":
        """Made on first use, which a bootstrap replicate never has."""
        if self._pulled is None:
            self._pulled = _Pulled(self)
        return self._pulled

    def pull_back(self, arm: int, on_any: Floats, on_own: Floats, cause: int | None, out: Floats) -> None:
        """Add to ``out``, (functions, patients), from derivatives in the hazards of any event and of the cause."""
        table, pulled = self.arms[arm], self.pulled()
        scale = np.divide(1, table.at_risk, out=np.zeros_like(table.at_risk), where=table.at_risk > 0)
        wanted = np.ones(len(table.events)) if cause is None else np.arange(len(table.events)) == cause - 1
        on_at_risk = -(on_any * table.hazard(None) + on_own * table.hazard(cause)) * scale
        on_events = ((on_any[:, None] + on_own[:, None] * wanted[:, None]) * scale).reshape(len(out), -1)
        add_exposure(out, on_at_risk, pulled.exposure[arm], self.trials.periods.bounds)
        own = on_events.take(table.cell, axis=1)
        out += tally(table.patient.take(table.failing), out.shape[1], own, table.last.take(table.failing))
        if len(pulled.influence):
            slopes = pulled.slopes[arm].reshape(-1, len(pulled.influence))
            spread(out, np.hstack([on_at_risk, on_events]) @ slopes, pulled.influence)

    def coefficients(self, name: str) -> Coefficients | None:
        """Their derivatives are by patient."""
        parts, first = [], 0
        for kind, models in self.models.items():
            for model in models:
                own, first = slice(first, first + len(model.inverse)), first + len(model.inverse)
                if kind == name:
                    pull_back = partial(spread, coefficients=model.to_original, basis=self.pulled().influence[own])
                    parts.append(Coefficients(model.labels, model.estimates, pull_back))
        return Coefficients.joined(parts) if parts else None


class _Pulled:
    """What the tables owe to the patients, once for all times.

    ``influence``, (coefficients, patients), is each patient's on the models. For each arm, ``slopes`` and ``exposure``
    are as `weight_slopes` gives them. The rows' scores are made for a few patients at a time.
    """

    def __init__(self, fit: Emulated) -> None:
        self._fit, bounds = fit, fit.trials.periods.bounds
        self._models = [(kind, model) for kind, models in fit.models.items() for model in models]
        self._ends = np.cumsum([0, *(len(model.inverse) for _, model in self._models)]).tolist()
        self.influence = np.empty((self._ends[-1], len(bounds) - 1))
        self.exposure = np.zeros((len(fit.arms), bounds[-1]))
        cuts = np.unique(bounds.searchsorted([*range(0, bounds[-1], _ROWS_AT_ONCE), bounds[-1]])).tolist()
        pieces = [slice(*ends) for ends in pairwise(cuts)]
        groups = [pieces[k : k + len(pieces) // 16 + 1] for k in range(0, len(pieces), len(pieces) // 16 + 1)]
        self.slopes = np.sum(
            run(lambda some: reduce(np.add, map(self._of_patients, some)), groups, rows=int(bounds[-1])), axis=0
        )

    def _of_patients(self, patients: slice) -> Floats:
        bounds, opening = self._fit.trials.periods.bounds, self._fit.opening.model
        low, high = int(bounds[patients.start]), int(bounds[patients.stop])
        scores, at_start = np.zeros((high - low, self._ends[-1])), np.zeros((high - low, 0))
        adherence, loss = np.zeros((2, self._ends[-1]))
        for (kind, model), columns in zip(self._models, map(slice, self._ends, self._ends[1:]), strict=True):
            own = slice(*model.rows.searchsorted([low, high]).tolist())
            scores[model.rows[own] - low, columns] = model.products(model.residual, own)
            adherence[columns], loss[columns] = kind == "adherence", kind == "censoring"
            totals = np.add.reduceat(scores[:, columns], bounds[patients] - low)
            self.influence[columns, patients] = np.einsum("ab,ib->ai", model.inverse, totals)
            if kind == "propensity" and opening is not None:
                at_start = np.zeros((high - low, len(model.inverse)))
                at_start[model.rows[own] - low] = model.products(opening[1], own)
        slopes, steps, demanded = [], scores, None
        for table, exposure in zip(self._fit.arms, self.exposure, strict=True):
            if table.demanded is not demanded:  # A weight divides by the chances, so its slope is minus their scores.
                demanded, steps = table.demanded, scores * -adherence
                steps[~demanded[low:high]] = 0.0
                steps[1:] -= scores[:-1] * loss
            own = slice(*table.trials.start.searchsorted([low, high]).tolist())
            some = table.trials.part(own, low)
            opened = at_start.take(some.start, axis=0) * demanded[low:high].take(some.start)[:, None]
            factor, causes = table.factor[low:high], len(table.events)
            slopes.append(weight_slopes(some, factor, table.limit, opened, steps, causes, exposure[low:high]))
        return np.array(slopes)
