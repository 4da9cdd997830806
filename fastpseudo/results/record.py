"""What stands behind an `Effects`, and the ways in which one comes about."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, Protocol, cast

import numpy as np

from fastpseudo_kernels.runtime.arrays import Flags, Floats, Ints

from ..core.errors import InputError
from ..core.log import Log, muted
from ..core.messages import arm_position, real_number
from ..core.progress import with_progress
from ..core.voice import Message
from ..diagnostics.checks import diagnose, with_findings, worst_of
from ..diagnostics.evidence import EVERYTHING, Evidence, Focus, judged_times
from ..diagnostics.finding import SMALL_SAMPLE, Finding, Remedy
from ..estimators.analysis import Analysis
from ..estimators.registry import methods
from ..inference.bands import Band, band_of
from ..inference.bootstrap import Resampling, bootstrap
from ..inference.closed_form import ClosedForm
from ..inference.covariance import Joint, Linear
from ..inference.curves import Curves, pairs_of
from ..inference.derivatives import derivatives_of
from ..inference.pooled import PooledBands, PooledCurves
from ..inference.small_sample import SmallSample
from ..inference.support import band_times
from ..inputs.options.estimands import AREAS
from ..inputs.options.keywords import another_question, check_seed
from ..inputs.options.plan import Plan
from ..inputs.options.times import Grid, one_time
from ..inputs.tables.cohort import Cohort
from .description import Description
from .masking import Masking

_KEPT = 2**23


class FittingDesign(Protocol):
    """What the results need of a study design. `designs.base` explains each member."""

    @property
    def noun(self) -> str: ...

    @property
    def unavailable(self) -> Mapping[str, str]: ...

    def fit(self, admitted: Any, plan: Plan, log: Log, grid: Grid | None = None) -> Analysis: ...

    def with_question(self, analysis: Analysis, plan: Plan, grid: Grid | None) -> Analysis: ...

    def describe(self, analysis: Analysis) -> Description: ...

    def behind_ratios(self, plan: Plan) -> Plan: ...

    def crude(self, analysis: Analysis, times: Floats) -> Floats: ...

    def counts_behind(self, cohort: Any, times: Floats) -> list[Floats]: ...

    def follow_up_columns(self, cohort: Any, stop: float, masking: Masking, hidden: Flags) -> Mapping[str, object]: ...


@dataclass(frozen=True, kw_only=True)
class Record:
    """A pooled fit has ``parts``, one for each imputed data set, and the ``analysis`` of the first.

    ``log`` holds the remarks on the input, without the ``findings``.
    """

    analysis: Analysis
    inference: Linear
    log: Log
    findings: tuple[Finding, ...]
    resampling: Resampling | None = None
    parts: tuple["Record", ...] = ()
    kept: dict[Hashable, Any] = field(default_factory=dict, init=False, repr=False, compare=False)
    """What one member has computed, and another may need."""
    _band: list[Band] = field(default_factory=list, init=False, repr=False, compare=False)

    @property
    def cohort(self) -> Cohort:
        return self.analysis.sample.cohort

    @property
    def plan(self) -> Plan:
        return self.analysis.sample.plan

    @property
    def grid(self) -> Grid:
        return self.analysis.sample.grid

    @property
    def each(self) -> tuple["Record", ...]:
        """Return the record of each data set, be it one or several."""
        return self.parts or (self,)

    @property
    def noun(self) -> str:
        """Return what an arm's rows are."""
        return self.design.noun

    @property
    def design(self) -> FittingDesign:
        return cast(FittingDesign, self.plan.design)

    @cached_property
    def description(self) -> Description:
        return self.design.describe(self.analysis)

    @property
    def horizon(self) -> float:
        """Return the last of the times, on the user's clock."""
        return float(self.grid.asked.max())

    def stop(self, until: float | None) -> float:
        """Return an end of follow-up on the user's clock, as a time that the rows which end there do not exceed."""
        if until is None:
            return np.inf
        real_number("until", until)
        last = self.cohort.clock(max(part.cohort.time.max() for part in self.each))
        return float(self.cohort.inside(np.array([one_time(until)]))[0] + 1e-12 * last)

    def require(self, feature: str, name: str | None = None) -> None:
        """Refuse a ``feature`` that the design lacks. ``name`` is what the user asked for, if that is another word."""
        if feature in self.design.unavailable:
            raise InputError(f"{name or feature} {self.design.unavailable[feature]}")

    def full_log(self, without: Remedy | None = None) -> Log:
        """Return all that the user is told. ``without`` is a remedy that is already in use."""
        bootstrapped = any(part.resampling is not None for part in self.each)
        return with_findings(self.log, self.findings, SMALL_SAMPLE if bootstrapped else without)

    def band_times(self) -> Flags:
        """Say where each arm supports a band, (arms, times)."""
        if self.parts:
            return np.logical_and.reduce([part.band_times() for part in self.parts])
        weight = self.cohort.weight if self.plan.method.standardizes else self.analysis.balancing.weight
        return band_times(self.cohort, weight, self.grid.times, self.plan.estimand in AREAS)

    def band(self, curves: Curves) -> Band:
        """Return the one band of the fit, which its bands and tests share."""
        if self._band:
            return self._band[0]
        band = band_of(curves.inference, self.band_times(), self.grid.asked[self.grid.first_asked])
        if band.root.size < _KEPT and not self.parts:
            self._band.append(band)
        return band

    def curves(self, small_sample: bool = False) -> Curves:
        inference: Joint = self.inference
        if small_sample and self.parts:
            inference = PooledBands([part.curves(True).inference for part in self.parts])
        elif small_sample:
            if not isinstance(inference, ClosedForm):
                raise InputError("small_sample corrects closed-form errors, not bootstrapped ones. Leave it out.")
            inference = SmallSample(inference, self.analysis)
        return Curves(inference, self.plan.estimand, self.grid.times)

    def pairs(self, reference: object = None) -> list[tuple[int, int]]:
        arms = self.cohort.arms
        return pairs_of(len(arms), None if reference is None else arm_position("reference", reference, arms))


def _log_failures(resampling: Resampling, log: Log) -> Log:
    if failures := resampling.failures:
        words = (
            "{failed:,} of {count:,} bootstrap replicates failed and are left out, so the standard errors may be too "
            "small."
        )
        advice = f"The most common reason: {failures.most_common(1)[0][0]}"
        log.warn(Message(words, advice, failed=failures.total(), count=resampling.count))
    return log


@dataclass(frozen=True, kw_only=True)
class Question:
    """What a member asks of a fit's patients, weights and models.

    ``plan`` turns the fit's plan into that of the question. A ``grid`` is taken as it is; without one the plan's times
    are checked against the follow-up. ``focus`` says what of the answer leaves the library, and so is judged; None
    spares the checks.
    """

    plan: Callable[[Plan], Plan]
    grid: Grid | None = None
    focus: Focus | None = EVERYTHING


def _judged(analysis: Analysis, inference: Linear, focus: Focus | None, positions: Ints) -> tuple[Finding, ...]:
    if focus is None:
        return ()
    concentration = inference.concentration if isinstance(inference, ClosedForm) else None

    return diagnose(Evidence(analysis.sample, positions, analysis, inference, concentration, focus))


@with_progress("Finding the standard errors")
def in_closed_form(analysis: Analysis, focus: Focus | None = EVERYTHING) -> Record:
    positions = np.zeros(0, np.int64) if focus is None else judged_times(analysis.sample, focus)
    inference = ClosedForm(derivatives_of(analysis), positions.tolist())
    findings = _judged(analysis, inference, focus, positions)
    return Record(analysis=analysis, inference=inference, log=analysis.sample.log, findings=findings)


def by_bootstrap(
    analysis: Analysis, count: int, seed: int, n_jobs: int | None, focus: Focus | None = EVERYTHING
) -> Record:
    """Make the record of a method that has no closed form."""
    fit = cast(FittingDesign, analysis.sample.plan.design).fit
    inference, resampling = bootstrap(fit, analysis, derivatives_of(analysis).estimates(), count, seed, n_jobs)
    findings = _judged(analysis, inference, focus, judged_times(analysis.sample))
    log = _log_failures(resampling, analysis.sample.log.joined())
    return Record(analysis=analysis, inference=inference, log=log, findings=findings, resampling=resampling)


def resampled(record: Record, count: int, seed: object, n_jobs: int | None) -> Record:
    """Return the same estimates and findings, with the errors of a bootstrap. Only what is new is raised."""
    if record.parts:  # Each imputation is resampled, and Rubin's rules take those errors.
        return pooled([resampled(part, count, check_seed(seed), n_jobs) for part in record.parts])
    analysis = record.analysis
    inference, resampling = bootstrap(record.design.fit, analysis, record.inference.estimates, count, seed, n_jobs)
    log = _log_failures(resampling, Log())
    log.emit()
    return replace(record, inference=inference, log=analysis.sample.log.joined(log), resampling=resampling)


def pooled(parts: Sequence[Record]) -> Record:
    return Record(
        analysis=parts[0].analysis,
        inference=PooledCurves([part.inference for part in parts]),
        log=Log().joined(*(part.log for part in parts)),
        findings=worst_of([part.findings for part in parts]),
        parts=tuple(parts),
    )


@with_progress("Finding the estimates")
def answer(record: Record, question: Question) -> Record:
    """Answer a question, with the findings about that answer. A bootstrap is drawn again, with the same seed."""
    if record.parts:
        return pooled([answer(part, question) for part in record.parts])
    plan, drawn = question.plan(record.plan), record.resampling
    analysis = record.design.with_question(record.analysis, plan, question.grid)
    if drawn is None:
        return in_closed_form(analysis, question.focus)
    if not plan.method.closed_form:
        return by_bootstrap(analysis, drawn.count, drawn.seed, drawn.n_jobs, question.focus)
    with muted():
        return resampled(in_closed_form(analysis, question.focus), drawn.count, drawn.seed, drawn.n_jobs)


def findings_of(record: Record, question: Question) -> tuple[Finding, ...]:
    """Return the findings of `answer`, without drawing a bootstrap that the checks do not need."""
    if record.parts:
        return worst_of([findings_of(part, question) for part in record.parts])
    return answer(
        replace(record, resampling=None) if question.plan(record.plan).method.closed_form else record, question
    ).findings


def asked_again(record: Record, times: Any, estimand: str | None, cause: object) -> Record:
    plan = partial(another_question, times=times, estimand=estimand, cause=cause, others=methods())
    return answer(record, Question(plan=plan, grid=record.grid if times is None else None))
