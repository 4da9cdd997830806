"""An emulated trial's weights: each arm's weighted table by period, and how its derivatives come back to patients."""

from copy import copy
from functools import partial, reduce
from itertools import pairwise

import numpy as np

from fastpseudo_kernels.regression.products import spread
from fastpseudo_kernels.runtime.arrays import Flags, Floats, Ints, divided, narrowed, plain
from fastpseudo_kernels.runtime.binning import sum_tails, tally
from fastpseudo_kernels.runtime.parallel import chunks, run, stop_if_interrupted
from fastpseudo_kernels.runtime.sorting import positions_within
from fastpseudo_kernels.survival.running_weights import (
    AT_RISK,
    SQUARES,
    TOTAL,
    Spells,
    add_exposure,
    weight_slopes,
    weight_sums,
)

from ...core.errors import FitError
from ...core.messages import shown
from ...models.terms import Coefficients
from .clones import BaselineWeights
from .later_models import LaterModels, RowModel
from .periods import Trials

_ROWS_AT_ONCE = 16_384


def _spells(baseline: BaselineWeights, order: Ints, periods: int) -> Spells:
    """Return some trials, in the ``order`` of their starts, cut off after so many ``periods``."""
    cohort, bounds = baseline.cohort, baseline.cohort.periods.bounds
    patient, start, length = (
        cohort.patient_of(order),
        cohort.first.take(order),
        cohort.time.take(order).astype(np.int64),
    )
    return Spells(
        start=narrowed(start),
        length=narrowed(np.minimum(length, periods)),
        status=(cohort.status.take(order) * (length <= periods)).astype(np.int8),
        patient=narrowed(patient),
        opening=baseline.balancing.weight.take(order) / cohort.weight.take(order),
        ended=(length <= periods) & (start + length == bounds.take(patient + 1)),
        first=bounds,
        case=cohort.patients.weight,
        share=cohort.periods.followed,
    )


class ArmTable:
    """One arm by period, for the first ``periods``: the weighted number ``at_risk``, and the ``events`` by cause.

    ``count`` is the number of its ``trials``, and ``size`` the sum of their sampling weights. ``demanded`` flags the
    rows at which the arm demands a treatment, and ``factor`` is what each multiplies a weight by. Within those periods,
    some trials were ``lost`` to follow-up, and some have ``left`` the arm.
    """

    def __init__(self, baseline: BaselineWeights, arm: int, demanded: Flags, periods: int) -> None:
        """Lay out what does not depend on the later models. `weighted` adds the rest."""
        cohort = baseline.cohort
        order = cohort.in_order_of_start(cohort.rows[arm])
        self.trials = _spells(baseline, order, periods)
        trials, self._label, self._causes = self.trials, cohort.arms[arm], max(len(cohort.causes), 1)
        self.demanded, self.failing = demanded, np.flatnonzero(trials.status)
        self.cell = (trials.status[self.failing].astype(np.int64) - 1) * periods + trials.length[self.failing] - 1
        self.left = ~trials.ended & (cohort.time.take(order) <= periods)
        self.lost = trials.ended & (trials.status == 0) & ~cohort.periods.closing.take(trials.patient)
        self.count = sum_tails(np.bincount(trials.length - 1, minlength=periods).astype(float))
        self.size = sum_tails(tally(trials.length - 1, periods, self.case))

    def weighted(self, factor: Floats, cap: float | None) -> "ArmTable":
        """Return the table of the same trials under some models' ``factor``."""
        table, periods = copy(self), len(self.count)
        table.weigh(factor, np.full(periods, np.inf))
        if cap is not None:
            table.weigh(factor, cap * divided(table.sums[:, TOTAL], self.size))
        if not np.isfinite(table.sums).all():
            raise FitError(f"The weights of arm {shown(self._label)} are too large to represent. Simplify the models.")
        return table

    def weigh(self, factor: Floats, limit: Floats) -> None:
        """Sum the weights, each cut at its period's ``limit``."""
        self.factor, self.limit = factor, limit
        self.sums, self.last = weight_sums(self.trials, factor, limit)
        self.at_risk = self.sums[:, AT_RISK]
        self.events = tally(self.cell, self._causes * len(limit), self.last.take(self.failing)).reshape(-1, len(limit))

    @property
    def case(self) -> Floats:
        """Return each trial's sampling weight."""
        return self.trials.case.take(self.trials.patient)

    @property
    def effective_size(self) -> Floats:
        return self.sums[:, TOTAL] ** 2 / np.maximum(self.sums[:, SQUARES], 1e-300)

    def hazard(self, cause: int | None) -> Floats:
        """Return the hazard in each period of one status, or of any event."""
        events = self.events.sum(axis=0) if cause is None else self.events[cause - 1]
        return np.minimum(events / np.maximum(self.at_risk, 1e-300), 1.0)

    def weight_of(self, flags: Flags) -> Floats:
        """Sum, by their last period, the last weights of the trials that are flagged."""
        return tally(self.trials.length - 1, len(self.count), self.last * flags)


class EmulatedTrials:
    """Every model of an emulation, and each arm's table up to a ``horizon``, past which no trial is followed.

    ``later`` has the models of ``"adherence"`` and of ``"censoring"``. ``stayed`` is one over the chance of not having
    been lost just before each row.
    """

    def __init__(
        self,
        trials: Trials,
        baseline: BaselineWeights,
        later: dict[str, LaterModels],
        cap: float | None,
        horizon: float,
        tables: list[ArmTable] | None = None,
    ) -> None:
        """``tables`` are those of the same trials and horizon under other models, if there are any."""
        self.trials, self.baseline, self.later, self._cap, periods = trials, baseline, later, cap, trials.periods
        self.periods = self._periods_to(horizon)
        demanded = [demand >= 0 for demand in periods.demands] or [np.ones(len(periods), bool)]
        factors = [self._factor(demand) for demand in demanded]

        def table(arm: int) -> ArmTable:
            rule = arm % len(demanded)
            unweighted = tables[arm] if tables else ArmTable(baseline, arm, demanded[rule], self.periods)
            return unweighted.weighted(factors[rule], cap)

        self.arms = run(table, range(len(baseline.cohort.arms)), rows=len(periods))
        self._derivatives: ModelDerivatives | None = None
        self._longer: EmulatedTrials | None = None

    def _factor(self, demanded: Flags) -> Floats:
        """Return what each row multiplies a weight by. It is the adherence models' own array, where that will do."""
        factor = self.later["adherence"].inverse_chance
        factor = factor if demanded.all() else np.where(demanded, factor, 1.0)
        return factor * self.stayed if self.later["censoring"].models else plain(factor, np.float64)

    def _periods_to(self, horizon: float) -> int:
        return int(np.clip(horizon * (1 + 1e-9), 1, self.baseline.cohort.time.max()))

    @property
    def stayed(self) -> Floats:
        return np.append(1.0, self.later["censoring"].inverse_chance[:-1])

    def until(self, horizon: float) -> "EmulatedTrials":
        """Return the same models with tables that reach a later ``horizon``. The last of those is kept."""
        if (needed := self._periods_to(horizon)) <= self.periods:
            return self
        if (longer := self._longer) is None or longer.periods != needed:
            self._longer = longer = EmulatedTrials(self.trials, self.baseline, self.later, self._cap, needed)
        return longer

    def with_models(self, later: dict[str, LaterModels]) -> "EmulatedTrials":
        """Return the same trials with some of the later models exchanged. Nothing is fitted."""
        return EmulatedTrials(self.trials, self.baseline, self.later | later, self._cap, self.periods, self.arms)

    @property
    def models(self) -> dict[str, list[RowModel]]:
        first = [] if (baseline := self.baseline.model) is None else [baseline[0]]
        return {"propensity": first} | {option: fits.models for option, fits in self.later.items()}

    def derivatives(self) -> "ModelDerivatives":
        """Return the models' derivatives, which are made on first use, since a bootstrap replicate needs none."""
        if self._derivatives is None:
            self._derivatives = ModelDerivatives(self)
        return self._derivatives

    def effective_patients(self, arm: int) -> Floats:
        """Return an arm's effective size in each period, with each patient's trials taken together."""
        table, periods = self.arms[arm], self.trials.periods
        if len(self.trials.starts) == len(periods.status):
            return table.effective_size
        squares, exposure = np.zeros(self.periods), self.derivatives().exposure[arm]
        for patients in chunks(0, len(periods.status)):
            bounds = periods.bounds[patients.start : patients.stop + 1]
            period = np.arange(bounds[0], bounds[-1]) - np.repeat(bounds[:-1], np.diff(bounds))
            squares += np.bincount(period, exposure[bounds[0] : bounds[-1]] ** 2, self.periods)[: self.periods]
        return divided(table.at_risk**2, squares)

    def pull_back(self, arm: int, on_any: Floats, on_wanted: Floats, cause: int | None, out: Floats) -> None:
        """Add to ``out``, (functions, patients), from derivatives in the hazards of any event and of the cause."""
        table, derivatives = self.arms[arm], self.derivatives()
        scale = np.divide(1, table.at_risk, out=np.zeros_like(table.at_risk), where=table.at_risk > 0)
        wanted = np.ones(len(table.events)) if cause is None else np.arange(len(table.events)) == cause - 1
        on_at_risk = -(on_any * table.hazard(None) + on_wanted * table.hazard(cause)) * scale
        on_events = ((on_any[:, None] + on_wanted[:, None] * wanted[:, None]) * scale).reshape(len(out), -1)
        add_exposure(out, on_at_risk, derivatives.exposure[arm], self.trials.periods.bounds)
        patient, weight = table.trials.patient.take(table.failing).astype(np.int64), table.last.take(table.failing)
        for by_patient, by_cell in zip(out, on_events, strict=True):
            by_patient += tally(patient, len(by_patient), by_cell.take(table.cell), weight)
        if len(derivatives.influence):
            slopes = derivatives.slopes[arm].reshape(-1, len(derivatives.influence))
            spread(out, np.hstack([on_at_risk, on_events]) @ slopes, derivatives.influence)

    def coefficients(self, name: str) -> Coefficients | None:
        """Return the coefficients of one kind of model, whose derivatives are by patient."""
        parts, first = [], 0
        for kind, models in self.models.items():
            for model in models:
                columns, first = slice(first, first + len(model.inverse)), first + len(model.inverse)
                if kind == name:
                    pull_back = partial(
                        spread, coefficients=model.to_original, basis=self.derivatives().influence[columns]
                    )
                    parts.append(Coefficients(model.labels, model.estimates, pull_back))
        return Coefficients.joined(parts) if parts else None


class ModelDerivatives:
    """What the tables owe to the patients, once for all times.

    ``influence``, (coefficients, patients), is each patient's on the models. For each arm, ``slopes`` and ``exposure``
    are as `weight_slopes` gives them. The rows' scores are made for a few patients at a time.
    """

    def __init__(self, fit: EmulatedTrials) -> None:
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
        stop_if_interrupted()
        bounds, baseline = self._fit.trials.periods.bounds, self._fit.baseline.model
        rows = slice(low := int(bounds[patients.start]), high := int(bounds[patients.stop]))
        scores, at_start = np.zeros((high - low, self._ends[-1])), np.zeros((high - low, 0))
        adherence, loss = np.zeros((2, self._ends[-1]))
        for (kind, model), columns in zip(self._models, map(slice, self._ends, self._ends[1:]), strict=True):
            inside = positions_within(model.rows, rows)
            scores[model.rows[inside] - low, columns] = model.products(model.residual, inside)
            adherence[columns], loss[columns] = kind == "adherence", kind == "censoring"
            totals = np.add.reduceat(scores[:, columns], bounds[patients] - low)
            self.influence[columns, patients] = np.einsum("ab,ib->ai", model.inverse, totals)
            if kind == "propensity" and baseline is not None:
                at_start = np.zeros((high - low, len(model.inverse)))
                at_start[model.rows[inside] - low] = model.products(baseline[1], inside)
        if (weight := self._fit.trials.periods.weight) is not None:  # A row's chance does not depend on its weight.
            scores /= np.repeat(weight[patients], np.diff(bounds[patients.start : patients.stop + 1]))[:, None]
        slopes, steps, opened, demanded = [], scores, at_start, None
        for table, exposure in zip(self._fit.arms, self.exposure, strict=True):
            if table.demanded is not demanded:  # A weight divides by the chances, so its slope is minus their scores.
                demanded, steps = table.demanded, scores * -adherence
                steps[~demanded[rows]] = 0.0
                steps[1:] -= scores[:-1] * loss
                opened = at_start * demanded[rows, None]
            causes = len(table.events)
            slopes.append(weight_slopes(table.trials, rows, table.factor, table.limit, opened, steps, causes, exposure))
        return np.array(slopes)
