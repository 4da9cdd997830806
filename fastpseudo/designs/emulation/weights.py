"""An emulated trial's weights: each arm's weighted table by period, and how its derivatives come back to patients."""

from functools import partial, reduce
from itertools import pairwise

import numpy as np

from fastpseudo_kernels.regression.products import spread
from fastpseudo_kernels.runtime.arrays import Flags, Floats, divided
from fastpseudo_kernels.runtime.binning import sum_tails, tally
from fastpseudo_kernels.runtime.parallel import run, stop_if_interrupted
from fastpseudo_kernels.survival.running_weights import (
    AT_RISK,
    SQUARES,
    TOTAL,
    Followed,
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


class ArmTable:
    """One arm by period, for the first ``periods``: the weighted number ``at_risk``, and the ``events`` by cause.

    ``count`` is the number of its trials, and ``size`` the sum of their sampling weights. ``demanded`` flags the rows
    at which the arm demands a treatment, and ``factor`` is what each multiplies a weight by. Within those periods, some
    trials have ``ended`` with their patient's last row, those that were ``lost`` among them, and some have ``left`` the
    arm.
    """

    def __init__(
        self, baseline: BaselineWeights, arm: int, demanded: Flags, factor: Floats, cap: float | None, periods: int
    ) -> None:
        cohort, rows = baseline.cohort, baseline.cohort.rows[arm]
        order = rows.start + np.argsort(cohort.first[rows], kind="stable")
        self.patient, self.demanded, self.factor = cohort.patient_of(order), demanded, factor
        start, length, case = (
            cohort.first.take(order),
            cohort.time.take(order).astype(np.int64),
            cohort.weight.take(order),
        )
        inside, reaches_end = length <= periods, start + length == cohort.periods.bounds.take(self.patient + 1)
        self.ended, self.left = inside & reaches_end, inside & ~reaches_end
        self.trials = trials = Followed(
            start=start,
            length=np.minimum(length, periods),
            status=cohort.status.take(order) * inside,
            first=cohort.periods.bounds.take(self.patient),
            opening=baseline.balancing.weight.take(order) / case,
            case=case,
            share=np.where(self.ended, cohort.periods.followed.take(self.patient), 1.0),
        )
        self.count = sum_tails(np.bincount(trials.length - 1, minlength=periods).astype(float))
        self.size, self.limit = sum_tails(tally(trials.length - 1, periods, case)), np.full(periods, np.inf)
        self.sums, self.last = weight_sums(trials, factor, self.limit)
        if cap is not None:
            self.limit = cap * divided(self.sums[:, TOTAL], self.size)
            self.sums, self.last = weight_sums(trials, factor, self.limit)
        if not np.isfinite(self.sums).all():
            raise FitError(
                f"The weights of arm {shown(cohort.arms[arm])} are too large to represent. Simplify the models."
            )
        self.at_risk, self.failing = self.sums[:, AT_RISK], np.flatnonzero(trials.status)
        self.cell = ((trials.status - 1) * periods + trials.length - 1).take(self.failing)
        causes = max(len(cohort.causes), 1)
        self.events = tally(self.cell, causes * periods, self.last.take(self.failing)).reshape(causes, periods)
        self.lost = self.ended & (trials.status == 0) & ~cohort.periods.closing.take(self.patient)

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
    ) -> None:
        self.trials, self.baseline, self.later, self._cap, periods = trials, baseline, later, cap, trials.periods
        self.periods, stayed = self._periods_to(horizon), self.stayed
        demanded = [demand >= 0 for demand in periods.demands] or [np.ones(len(periods), bool)]
        factors = [np.where(demand, later["adherence"].inverse_chance, 1.0) * stayed for demand in demanded]

        def table(arm: int) -> ArmTable:
            rule = arm % len(demanded)
            return ArmTable(baseline, arm, demanded[rule], factors[rule], cap, self.periods)

        self.arms = run(table, range(len(baseline.cohort.arms)), rows=len(periods))
        self._derivatives: ModelDerivatives | None = None
        self._longer: EmulatedTrials | None = None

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
        return EmulatedTrials(self.trials, self.baseline, self.later | later, self._cap, self.periods)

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
        rows = np.flatnonzero(exposure := self.derivatives().exposure[arm])
        period = rows - periods.for_each_row(periods.bounds[:-1]).take(rows)
        return divided(table.at_risk**2, tally(period, self.periods, exposure.take(rows) ** 2))

    def pull_back(self, arm: int, on_any: Floats, on_wanted: Floats, cause: int | None, out: Floats) -> None:
        """Add to ``out``, (functions, patients), from derivatives in the hazards of any event and of the cause."""
        table, derivatives = self.arms[arm], self.derivatives()
        scale = np.divide(1, table.at_risk, out=np.zeros_like(table.at_risk), where=table.at_risk > 0)
        wanted = np.ones(len(table.events)) if cause is None else np.arange(len(table.events)) == cause - 1
        on_at_risk = -(on_any * table.hazard(None) + on_wanted * table.hazard(cause)) * scale
        on_events = ((on_any[:, None] + on_wanted[:, None] * wanted[:, None]) * scale).reshape(len(out), -1)
        add_exposure(out, on_at_risk, derivatives.exposure[arm], self.trials.periods.bounds)
        on_cells = on_events.take(table.cell, axis=1)
        out += tally(table.patient.take(table.failing), out.shape[1], on_cells, table.last.take(table.failing))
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
        low, high = int(bounds[patients.start]), int(bounds[patients.stop])
        scores, at_start = np.zeros((high - low, self._ends[-1])), np.zeros((high - low, 0))
        adherence, loss = np.zeros((2, self._ends[-1]))
        for (kind, model), columns in zip(self._models, map(slice, self._ends, self._ends[1:]), strict=True):
            inside = slice(*model.rows.searchsorted([low, high]).tolist())
            scores[model.rows[inside] - low, columns] = model.products(model.residual, inside)
            adherence[columns], loss[columns] = kind == "adherence", kind == "censoring"
            totals = np.add.reduceat(scores[:, columns], bounds[patients] - low)
            self.influence[columns, patients] = np.einsum("ab,ib->ai", model.inverse, totals)
            if kind == "propensity" and baseline is not None:
                at_start = np.zeros((high - low, len(model.inverse)))
                at_start[model.rows[inside] - low] = model.products(baseline[1], inside)
        if (weight := self._fit.trials.periods.weight) is not None:  # A row's chance does not depend on its weight.
            scores /= np.repeat(weight[patients], np.diff(bounds[patients.start : patients.stop + 1]))[:, None]
        slopes, steps, demanded = [], scores, None
        for table, exposure in zip(self._fit.arms, self.exposure, strict=True):
            if table.demanded is not demanded:  # A weight divides by the chances, so its slope is minus their scores.
                demanded, steps = table.demanded, scores * -adherence
                steps[~demanded[low:high]] = 0.0
                steps[1:] -= scores[:-1] * loss
            inside = slice(*table.trials.start.searchsorted([low, high]).tolist())
            some = table.trials.part(inside, low)
            opened = at_start.take(some.start, axis=0) * demanded[low:high].take(some.start)[:, None]
            factor, causes = table.factor[low:high], len(table.events)
            slopes.append(weight_slopes(some, factor, table.limit, opened, steps, causes, exposure[low:high]))
        return np.array(slopes)
