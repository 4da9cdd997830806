"""``method="doubly-robust"``: the population's mean prediction, plus the arm's weighted mean martingale residual.

    estimate_j = sum_i g_i V_ij / sum_i g_i  +  sum_{i in j} w_i R_i / sum_{i in j} w_i

``V`` and ``R`` are defined with their kernel. ``w`` is the balancing weight, and ``g`` the tilt moved to the arm that
was observed. For IPW this is the augmented estimator of Ozenne and others, with the residuals divided by the sum of the
weights and not by n. The definition steps through every event time. Beyond a certain number, neighbours are merged.
"""

from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np

from fastpseudo_kernels.runtime.arrays import Flags, Floats, Ints, divided, plain
from fastpseudo_kernels.runtime.parallel import run
from fastpseudo_kernels.survival.doubly_robust import (
    CENSORING,
    Observed,
    RowHazard,
    Steps,
    Swept,
    predictions,
    residuals,
)
from fastpseudo_kernels.survival.estimands import HORIZON, SLOPE, payoffs

from ..core.errors import InputError
from ..inputs.options.declarations import Method
from ..models.balancing import Balancing
from ..models.hazard_models import ArmCoxModel, BaselineHazard, Hazard, censoring_hazard, no_hazard
from ..models.learned import learned_hazards
from ..models.terms import Coefficients, Terms, arm_model, check_levels
from .base import AnalysisSet, Block
from .two_sums import ArmSummands, Summands, TwoSums

_FEWEST_STEPS = 128
_STEPS_BY_ROWS = 4.0
"""Times the fourth root of the rows. Merging errs by the square of a step, which so shrinks like the standard error."""
_PIECE = 2048
_EVENTS, _HAZARD, _CENSORING, _TIME = 0.45, 0.2, 0.25, 0.1
"""Steps are of equal length in a mixture of these four scales, so that none is long in any of them."""


def _kinds(sample: AnalysisSet) -> list[Flags]:
    """Return the events of interest, and the others."""
    return [sample.cohort.of_cause, sample.cohort.failed & ~sample.cohort.of_cause]


def _cox_models(sample: AnalysisSet) -> list[list[Hazard]]:
    cohort, covariates, log, kinds = sample.cohort, sample.plan.outcome, sample.log, _kinds(sample)
    assert covariates is not None
    design = cohort.design(covariates)

    def fit(arm: int) -> list[Hazard]:
        rows = cohort.rows[arm]
        terms = Terms(design, cohort.weight, rows, arm_model("outcome", cohort.arms[arm]), log)
        if len(terms.names) < len(design.names):
            check_levels(cohort, covariates, arm, log)
        return [
            ArmCoxModel(cohort, covariates, design, terms, rows, failed[rows], log)
            if failed[rows].any()
            else no_hazard(len(cohort))
            for failed in kinds
        ]

    return run(fit, range(len(cohort.arms)), rows=len(cohort))


class _Arm:
    """This is one arm's part of the estimator.

    ``hazards`` are the models of the event of interest, of the other events and of censoring.
    """

    def __init__(self, sample: AnalysisSet, arm: int, hazards: list[Hazard]) -> None:
        cohort = sample.cohort
        self.rows = rows = cohort.rows[arm]
        self.hazards, self._everyone = hazards, cohort.everyone
        time, failed, of_cause = cohort.time[rows], cohort.failed[rows], cohort.of_cause[rows]
        self._kinds = 2 if (failed & ~of_cause).any() else 1
        self._observed = Observed(
            time, failed.astype(float), of_cause.astype(float), hazards[CENSORING].before_exit(time, rows)
        )
        self._events, self._counts = np.unique(time[failed], return_counts=True)
        self._at_risk = len(time) - np.searchsorted(time, self._events)
        self._exact = max(_FEWEST_STEPS, int(_STEPS_BY_ROWS * len(time) ** 0.25))
        self._wanted = np.diff(np.searchsorted(time[of_cause], self._events, "right"), prepend=0)

    @cached_property
    def _merged(self) -> Ints:
        """Say where each merged step starts among the event times.

        It does not depend on the times that are asked for.
        """
        counts, at_risk = self._counts, self._at_risk
        scales = [
            (_EVENTS, counts),
            (_HAZARD, counts / at_risk),
            (_CENSORING, np.log(np.append(at_risk[0], (at_risk - counts)[:-1]) / at_risk)),
            (_TIME, np.diff(self._events, prepend=self._events[0])),
        ]
        measure = sum(weight * np.cumsum(growth) / (growth.sum() or 1.0) for weight, growth in scales)
        return np.flatnonzero(np.diff(np.floor(measure * (self._exact - 0.5)), prepend=-1))

    def _steps(self, first: Ints, stop: Ints, reading: Ints) -> Steps:
        """Make the steps of a sweep.

        Each holds the event times from ``first`` to before ``stop``, and stands at their hazard-weighted mean.
        """
        edges = np.append(-1.0, self._events)

        def mean_time(counts: Ints) -> Floats:
            hazard = np.append(counts / self._at_risk + 1e-30, 1.0)
            ends = np.column_stack([first, stop]).ravel()
            moment, total = (np.add.reduceat(amounts, ends)[::2] for amounts in (hazard * np.roll(edges, -1), hazard))
            return np.clip(moment / total, edges.take(np.minimum(first + 1, stop)), edges.take(stop))

        return Steps(edges.take(first), edges.take(stop), mean_time(self._counts), mean_time(self._wanted), reading)

    def sweeps(self, times: Floats) -> Iterator[tuple[slice, Steps]]:
        """Return a stretch of the ascending ``times``, and the steps of the one sweep that reads them all.

        The early times are reached through every event time, and the others through the merged steps. A time is read
        at a last, partial step of its own, which branches off.
        """
        used = np.searchsorted(self._events, times, "right")
        early = int(np.searchsorted(used, self._exact, "right"))
        for stretch in (slice(0, early), slice(early, len(times))):
            if len(ends := used[stretch]):
                starts = np.arange(self._exact) if ends[0] <= self._exact else self._merged
                whole = np.maximum(np.searchsorted(starts, ends) - 1, 0)  # The steps before each time's own.
                first, stop = starts[: whole[-1]], starts[1 : whole[-1] + 1]
                reading = np.insert(np.full(len(first), -1), whole, np.arange(len(ends)))
                yield (
                    stretch,
                    self._steps(np.insert(first, whole, starts[whole]), np.insert(stop, whole, ends), reading),
                )

    def _jumps(self, steps: Steps, rows: slice) -> list[RowHazard]:
        return [
            RowHazard(jumps(model, steps, rows), plain(model.risk(rows), np.float64))
            for model in self.hazards[:CENSORING]
        ]

    def predicted(self, steps: Steps, payoff: Floats, target: Floats, derive: bool) -> tuple[Steps, Swept]:
        """Predict for everyone, and return the steps that were used too."""
        if self._kinds == 1 and not payoff[:, SLOPE].any():  # Then only the total hazard matters.
            read = steps.reading >= 0
            ends, order = steps.until[read], steps.reading[read]
            steps = Steps(np.full(len(ends), -1.0), ends, ends, ends, order)

        def piece(rows: slice) -> Swept:
            return predictions(steps, self._jumps(steps, rows), payoff, target[rows], self._kinds * derive)

        return steps, _in_pieces(piece, self._everyone, len(steps.reading))

    def residual(self, steps: Steps, payoff: Floats, amounts: Floats, derive: bool) -> Swept:
        def piece(rows: slice) -> Swept:
            model = self.hazards[CENSORING]
            within_arm = slice(rows.start - self.rows.start, rows.stop - self.rows.start)
            leaving = (plain(part, np.float64) for part in (model.table(steps.middle, rows, True), model.risk(rows)))
            hazards = [*self._jumps(steps, rows), RowHazard(*leaving)]
            observed = Observed(*(part[within_arm] for part in self._observed))
            return residuals(steps, hazards, observed, payoff, amounts[within_arm], self._kinds * derive)

        return _in_pieces(piece, self.rows, len(steps.reading))


def jumps(hazard: Hazard, steps: Steps, rows: slice) -> Floats:
    return plain(hazard.table(steps.until, rows) - hazard.table(steps.after, rows), np.float64)


def _in_pieces(sweep: Callable[[slice], Swept], rows: slice, steps: int) -> Swept:
    size = _PIECE * max(_FEWEST_STEPS // steps, 1)
    pieces = [slice(start, min(start + size, rows.stop)) for start in range(rows.start, rows.stop, size)]
    parts = run(sweep, pieces, rows=(rows.stop - rows.start) * steps // 16)
    return Swept(
        np.concatenate([part.values for part in parts], axis=-1),
        np.concatenate([part.on_risks for part in parts], axis=-1),
        np.sum([part.on_steps for part in parts], axis=0),
    )


def _on_hazard(model: ArmCoxModel, steps: Steps, on_log_jumps: Floats) -> Floats:
    on_jumps = divided(on_log_jumps, jumps(model, steps, slice(0))[:, 0])
    return model.on_slots(steps.until, on_jumps) - model.on_slots(steps.after, on_jumps)


class DoublyRobust(TwoSums):
    """``outcomes`` are each arm's hazards of the event of interest and of the others, if not the plan's to fit."""

    sweeps = True

    def __init__(self, sample: AnalysisSet, balancing: Balancing, outcomes: list[list[Hazard]] | None = None) -> None:
        cohort, plan, censoring = sample.cohort, sample.plan, sample.censoring
        assert censoring is not None
        super().__init__(cohort, balancing)
        self._sample, self._payoff = sample, payoffs(plan.estimand, sample.times)
        if outcomes is None and "outcome" in plan.learners:
            outcomes = sample.once(
                ("outcome", cohort.cause), lambda: learned_hazards(cohort, plan, "outcome", _kinds(sample))
            )
        elif outcomes is None:
            outcomes = sample.once(("outcome", cohort.cause), lambda: _cox_models(sample))
        if "censoring" in plan.learners:
            leaving = sample.once("censoring", lambda: learned_hazards(cohort, plan, "censoring", [~cohort.failed]))
        else:
            leaving = [[censoring_hazard(censoring.of(rows)[0])] for rows in cohort.rows]
        self._arms = [_Arm(sample, arm, outcomes[arm] + leaving[arm]) for arm in range(len(outcomes))]
        for position, arm in enumerate(self._arms):
            last = min(sample.times[-1], cohort.time[arm.rows][cohort.failed[arm.rows]].max(initial=0.0))
            exponents = arm.hazards[CENSORING].before_exit(np.minimum(cohort.time[arm.rows], last), arm.rows)
            censoring.record(position, float(exponents.max()))

    def _through_censoring(self, arm: _Arm, steps: Steps, residual: Swept, out: Floats) -> None:
        baseline, censoring = arm.hazards[CENSORING], self._sample.censoring
        if isinstance(baseline, BaselineHazard) and censoring is not None and censoring.fits:
            fit, model_rows = censoring.of(arm.rows)
            on_table = divided(residual.on_steps[CENSORING], baseline.table(steps.middle, arm.rows, True)[:, 0])
            fit.pull_back(
                baseline.on_slots(steps.middle, on_table, True), residual.on_risks[CENSORING], model_rows, out
            )

    def _swept(
        self, arm: _Arm, steps: Steps, payoff: Floats, amounts: tuple[Floats, Floats], out: Floats | None
    ) -> tuple[Floats, Floats]:
        """Return one arm's predictions and residuals. What a learner predicted counts as fixed."""
        coarse, predicted = arm.predicted(steps, payoff, amounts[0], out is not None)
        residual = arm.residual(steps, payoff, amounts[1], out is not None)
        if out is not None:
            self._through_censoring(arm, steps, residual, out)
            for kind, model in enumerate(arm.hazards[:CENSORING]):
                if isinstance(model, ArmCoxModel):
                    on_hazard = _on_hazard(model, coarse, predicted.on_steps[kind])
                    on_hazard += _on_hazard(model, steps, residual.on_steps[kind])
                    predicted.on_risks[kind][:, arm.rows] += residual.on_risks[kind]
                    model.pull_back(on_hazard, predicted.on_risks[kind], out)
        return predicted.values, residual.values

    def summands(self, block: Block, derive: bool) -> ArmSummands:
        payoff = self._payoff[block]

        def of_arm(position: int, a: Floats, b: Floats, out: Floats | None) -> tuple[Summands, Summands]:
            arm = self._arms[position]
            parts = [
                self._swept(arm, steps, payoff[stretch], (a, b), None if out is None else out[stretch])
                for stretch, steps in arm.sweeps(payoff[:, HORIZON])
            ]
            found = Summands(*(parts[0] if len(parts) == 1 else map(np.concatenate, zip(*parts, strict=True))))
            return found, found

        return of_arm

    def residuals(self) -> list[tuple[Floats, Floats]]:
        cohort, pairs = self._sample.cohort, []
        for kind, failed in enumerate(
            _kinds(self._sample)[: 1 if cohort.cause is None or len(cohort.causes) < 2 else 2]
        ):
            expected = [
                model.cox.expected()
                if isinstance(model := arm.hazards[kind], ArmCoxModel)
                else model.before_exit(cohort.time[arm.rows], arm.rows)
                for arm in self._arms
            ]
            pairs.append((failed.astype(float), np.concatenate(expected)))
        return pairs

    def cox_models(self) -> list[ArmCoxModel]:
        """Return the Cox models for the event of interest, in the arms that have one."""
        return [model for arm in self._arms if isinstance(model := arm.hazards[0], ArmCoxModel)]

    def coefficients(self) -> Coefficients:
        """Return the coefficients of each arm's model for the event of interest."""
        models = zip(self._sample.cohort.arms, (arm.hazards[0] for arm in self._arms), strict=True)
        parts = [model.coefficients(label) for label, model in models if isinstance(model, ArmCoxModel)]
        if not parts:
            raise InputError("This fit's outcome model has no coefficients: it is a learner, or there are no events.")
        return Coefficients.joined(parts)


METHODS = [
    Method(
        name="doubly-robust",
        build=DoublyRobust,
        wording="doubly robust estimator: each arm's outcome model, corrected by its weighted residuals",
        options=("censoring", "outcome", "calibrate", "learner"),
        borrowed=("censoring", "outcome"),
        papers=("ozenne",),
        censoring_given="outcome",
        observes_tilt=True,
    )
]
