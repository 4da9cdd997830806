"""``method="doubly-robust"``: the population's mean prediction, plus the arm's weighted mean martingale residual.

The definition steps through every event time. Beyond a certain number, neighbouring ones are merged into one step.
"""

from dataclasses import dataclass

import numpy as np

from fastpseudo_kernels.runtime.arrays import Flags, Floats, Ints
from fastpseudo_kernels.runtime.parallel import run
from fastpseudo_kernels.survival.doubly_robust import Flow, flow
from fastpseudo_kernels.survival.estimands import payoffs

from ..core.errors import InputError
from ..core.messages import listing, shown
from ..inputs.options.declarations import Method
from ..models.balancing import Balancing
from ..models.cross_fitted import learned_hazards
from ..models.hazard_models import ArmCoxModel, Baseline, Hazard, censoring_hazard, no_hazard
from ..models.terms import Coefficients, Terms, empty_levels
from .base import AnalysisSet, Block, deviations, mean

_FEWEST_STEPS = 128
_STEPS_BY_ROWS = 4.0
"""Times the fourth root of the rows. Merging errs by the square of a step, which so shrinks like the standard error."""
_PIECE = 8192


@dataclass(frozen=True)
class _Steps:
    """Each step's last event time; the time at which its rows count as at risk; and its mean payoff."""

    ends: Floats
    middles: Floats
    paid: Floats


def _kinds(sample: AnalysisSet) -> list[Flags]:
    """The events of interest, and the others."""
    return [sample.cohort.paid, sample.cohort.failed & ~sample.cohort.paid]


def _cox_models(sample: AnalysisSet) -> list[list[Hazard]]:
    cohort, covariates, log, kinds = sample.cohort, sample.plan.outcome, sample.log, _kinds(sample)
    assert covariates is not None
    design = cohort.design(covariates)

    def fit(arm: int) -> list[Hazard]:
        rows, label = cohort.rows[arm], shown(cohort.arms[arm])
        terms = Terms(design, cohort, rows, f"outcome model of arm {label}", log)
        lost = len(terms.names) < len(design.names)
        if lost and (levels := empty_levels(cohort, covariates, cohort.everyone, cohort.arm == arm)):
            log.warn(
                f"Arm {label} has no row with {listing(levels)}, so its outcome model predicts such rows from another "
                "level. Consider merging levels."
            )
        return [
            ArmCoxModel(cohort, covariates, design, terms, rows, failed[rows], log)
            if failed[rows].any()
            else no_hazard(len(cohort))
            for failed in kinds
        ]

    return run(fit, range(len(cohort.arms)), rows=len(cohort))


class _Arm:
    def __init__(self, sample: AnalysisSet, balancing: Balancing, arm: int, hazards: list[Hazard]) -> None:
        cohort = sample.cohort
        self.rows = rows = cohort.rows[arm]
        self.hazards, self.share, self._everyone = hazards, balancing.share(rows), cohort.everyone
        self._time, self._failed, self._paid = cohort.time[rows], cohort.failed[rows], cohort.paid[rows]
        self._competing = bool((self._failed & ~self._paid).any())
        self.exponent = hazards[2].before_own(self._time, rows)
        self._events, self._counts = np.unique(self._time[self._failed], return_counts=True)
        self._at_risk = len(self._time) - np.searchsorted(self._time, self._events)
        self._wanted = np.diff(np.searchsorted(self._time[self._paid], self._events, "right"), prepend=0)

    def _starts(self, used: int) -> Ints:
        """Where each step starts among the event times. Steps are short in events, in both hazards and in time."""
        most = max(_FEWEST_STEPS, int(_STEPS_BY_ROWS * len(self._time) ** 0.25))
        if used <= most:
            return np.arange(used)
        counts, at_risk = self._counts[:used], self._at_risk[:used]
        censoring = np.log(np.append(at_risk[0], (at_risk - counts)[:-1]) / at_risk)
        parts = {
            0.45: counts,
            0.2: counts / at_risk,
            0.25: censoring,
            0.1: np.diff(self._events[:used], prepend=self._events[0]),
        }
        measure = sum(weight * np.cumsum(part) / (part.sum() or 1.0) for weight, part in parts.items())
        return np.flatnonzero(np.diff(np.floor(measure * (most - 0.5)), prepend=-1))

    def steps(self, payoff: Floats) -> _Steps:
        t, level, slope, _ = payoff
        used = int(np.searchsorted(self._events, t, "right"))
        if not used:
            return _Steps(np.empty(0), np.empty(0), np.empty(0))
        events, starts = self._events[:used], self._starts(used)
        ends = events[np.append(starts[1:], used) - 1]

        def centres(counts: Ints) -> Floats:
            hazard = counts[:used] / self._at_risk[:used] + 1e-30
            return np.clip(
                np.add.reduceat(hazard * events, starts) / np.add.reduceat(hazard, starts), events[starts], ends
            )

        return _Steps(ends, centres(self._counts), level + slope * centres(self._wanted))

    def _observed(self, steps: _Steps, payoff: Floats) -> Floats:
        ended = self._failed & (self._time <= payoff[0])
        stop = np.where(
            ended, np.searchsorted(steps.ends, self._time) + 1, np.searchsorted(steps.middles, self._time, "right")
        )
        return np.array([stop, ended, (payoff[1] + payoff[2] * self._time) * self._paid, self.exponent])

    def _flow(self, steps: _Steps, alive: float, rows: slice, observed: Floats | None, amounts: Floats | None) -> Flow:
        own, other, censoring = self.hazards

        def part(start: int) -> Flow:
            piece = slice(start, min(start + _PIECE, rows.stop))
            inside = slice(piece.start - rows.start, piece.stop - rows.start)
            tables = [np.diff(hazard.table(steps.ends, piece), axis=0, prepend=0.0) for hazard in (own, other)]
            risks = np.array([own.risk(piece), other.risk(piece), (own if observed is None else censoring).risk(piece)])
            tables.append(tables[0] if observed is None else censoring.table(steps.middles, piece, before=True))
            seen = None if observed is None else observed[:, inside]
            return flow(tables, risks, steps.paid, alive, seen, None if amounts is None else amounts[inside])

        parts = run(part, range(rows.start, rows.stop, _PIECE), rows=(rows.stop - rows.start) * len(steps.ends) // 16)
        return Flow(
            np.concatenate([part.values for part in parts]),
            np.hstack([part.on_risks for part in parts]),
            np.sum([part.on_steps for part in parts], axis=0),
        )

    def flows(self, payoff: Floats, target: Floats, derive: bool) -> list[tuple[_Steps, Flow]]:
        """Everyone's predictions, and the arm's residuals."""
        steps = merged = self.steps(payoff)
        if not self._competing and payoff[2] == 0:  # Then only the total hazard matters to a prediction.
            merged = _Steps(steps.ends[-1:], steps.ends[-1:], steps.paid[-1:])
        predicted = self._flow(merged, payoff[3], self._everyone, None, target if derive else None)
        residual = self._flow(
            steps, payoff[3], self.rows, self._observed(steps, payoff), self.share if derive else None
        )
        return [(merged, predicted), (steps, residual)]


def _by_step(on_log: Floats, sizes: Floats) -> Floats:
    return np.divide(on_log, sizes, out=np.zeros_like(on_log), where=sizes > 0)


class DoublyRobust:
    def __init__(self, sample: AnalysisSet, balancing: Balancing) -> None:
        cohort, plan, censoring = sample.cohort, sample.plan, sample.censoring
        assert censoring is not None
        self._sample, self._balancing, self._target = sample, balancing, balancing.target()
        self._payoff = payoffs(plan.estimand, sample.times)
        if "outcome" in plan.learners:
            outcomes = sample.once(
                ("outcome", cohort.cause), lambda: learned_hazards(cohort, plan, "outcome", _kinds(sample))
            )
        else:
            outcomes = sample.once(("outcome", cohort.cause), lambda: _cox_models(sample))
        if "censoring" in plan.learners:
            leaving = sample.once("censoring", lambda: learned_hazards(cohort, plan, "censoring", [~cohort.failed]))
        else:
            leaving = [[censoring_hazard(censoring.of(rows)[0])] for rows in cohort.rows]
        self._arms = [_Arm(sample, balancing, arm, outcomes[arm] + leaving[arm]) for arm in range(len(outcomes))]
        for position, arm in enumerate(self._arms):
            last = min(sample.times[-1], cohort.time[arm.rows][cohort.failed[arm.rows]].max(initial=0.0))
            exponents = arm.hazards[2].before_own(np.minimum(cohort.time[arm.rows], last), arm.rows)
            censoring.record(position, float(exponents.max()))

    def _through_models(self, arm: _Arm, flows: list[list[tuple[_Steps, Flow]]], out: Floats) -> None:
        """``flows`` has an entry for each row of ``out``. What a learner predicted counts as fixed."""
        for kind, model in enumerate(arm.hazards[:2]):
            if isinstance(model, ArmCoxModel):
                on_hazard, on_log_risk = np.zeros((len(out), len(model.hazard))), np.empty_like(out)
                for b, pair in enumerate(flows):
                    on_log_risk[b] = pair[0][1].on_risks[kind]
                    on_log_risk[b, arm.rows] += pair[1][1].on_risks[kind]
                    for steps, found in pair:
                        on_jumps = _by_step(
                            found.on_steps[kind], np.diff(model.table(steps.ends, arm.rows)[:, 0], prepend=0.0)
                        )
                        on_hazard[b] += model.on_slots(steps.ends, -np.diff(on_jumps, append=0.0))
                model.pull_back(on_hazard, on_log_risk, out)
        baseline, censoring = arm.hazards[2], self._sample.censoring
        if isinstance(baseline, Baseline) and censoring is not None and censoring.fits:
            fit, own = censoring.of(arm.rows)
            on_tables = [
                baseline.on_slots(
                    steps.middles,
                    _by_step(found.on_steps[2], baseline.table(steps.middles, arm.rows, True)[:, 0]),
                    True,
                )
                for _, (steps, found) in flows
            ]
            fit.pull_back(np.array(on_tables), np.array([found.on_risks[2] for _, (_, found) in flows]), own, out)

    def evaluate(self, block: Block, out: Floats | None) -> Floats:
        estimates = []
        for position, arm in enumerate(self._arms):
            flows = [arm.flows(payoff, self._target, out is not None) for payoff in self._payoff[block]]
            predicted, residual = (np.array([pair[part][1].values for pair in flows]) for part in (0, 1))
            estimates.append(mean(predicted, self._target) + mean(residual, arm.share))
            if out is not None:
                on_tilt = deviations(predicted, self._target)
                self._balancing.pull_back(out[position], deviations(residual, arm.share), arm.rows, on_tilt)
                self._through_models(arm, flows, out[position])
        return np.array(estimates)

    def residuals(self) -> list[tuple[Floats, Floats]]:
        cohort, pairs = self._sample.cohort, []
        for kind, failed in enumerate(
            _kinds(self._sample)[: 1 if cohort.cause is None or len(cohort.causes) < 2 else 2]
        ):
            expected = [
                model.cox.expected()
                if isinstance(model := arm.hazards[kind], ArmCoxModel)
                else model.before_own(cohort.time[arm.rows], arm.rows)
                for arm in self._arms
            ]
            pairs.append((failed.astype(float), np.concatenate(expected)))
        return pairs

    def coefficients(self) -> Coefficients:
        """Of each arm's model for the event of interest."""
        models = zip(self._sample.cohort.arms, (arm.hazards[0] for arm in self._arms), strict=True)
        parts = [model.coefficients(label) for label, model in models if isinstance(model, ArmCoxModel)]
        if not parts:
            raise InputError("This fit's outcome model has no coefficients: it is a learner, or there are no events.")
        return Coefficients.joined(parts)


METHODS = [
    Method(
        name="doubly-robust",
        build=DoublyRobust,
        wording="doubly robust: each arm's outcome model, corrected by its weighted residuals",
        options=("censoring", "outcome", "calibrate", "learner"),
        borrowed=("censoring", "outcome"),
        papers=("ozenne",),
        censoring_given="outcome",
        observes_tilt=True,
    )
]
