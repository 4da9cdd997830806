"""What stands behind an `Effects`, and the ways in which one comes about."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from fastpseudo_kernels.runtime.arrays import Flags

from ..core.errors import InputError
from ..core.log import Log, muted
from ..core.messages import arm_position
from ..diagnostics.checks import diagnose, with_findings, worst_of
from ..diagnostics.evidence import Evidence, judged_times
from ..diagnostics.finding import SMALL_SAMPLE, Finding
from ..estimators.analysis import Analysis, asking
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
from ..inputs.options.keywords import another_question
from ..inputs.options.plan import Plan
from ..inputs.options.times import Grid
from ..inputs.tables.cohort import Cohort

_KEPT = 2**23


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
        """The record of each data set, be it one or several."""
        return self.parts or (self,)

    def said(self, without: str = "") -> Log:
        """All that the user is told. ``without`` is a remedy that is already in use."""
        return with_findings(
            self.log, self.findings, without if all(part.resampling is None for part in self.each) else SMALL_SAMPLE
        )

    def band_times(self) -> Flags:
        """Where each arm supports a band, (arms, times)."""
        if self.parts:
            return np.logical_and.reduce([part.band_times() for part in self.parts])
        weight = self.cohort.weight if self.plan.method.standardizes else self.analysis.balancing.weight
        return band_times(self.cohort, weight, self.grid.times, self.plan.estimand in ("rmst", "rmtl"))

    def band(self, curves: Curves) -> Band:
        """One for the fit, which its bands and tests share."""
        if self._band:
            return self._band[0]
        band = band_of(curves.inference, self.band_times(), self.grid.asked[self.grid.first_asked])
        if band.root.size < _KEPT and not self.parts:
            self._band.append(band)
        return band

    def single(self, member: str) -> Analysis:
        """The analysis, for a member that describes the rows."""
        if self.parts:
            raise InputError(f"{member} belongs to one imputed data set. Use it on the fits that went into pool.")
        return self.analysis

    def curves(self, small_sample: bool = False) -> Curves:
        inference: Joint = self.inference
        if small_sample and self.parts:
            inference = PooledBands([part.curves(True).inference for part in self.parts])
        elif small_sample:
            if not isinstance(inference, ClosedForm):
                raise InputError("small_sample corrects closed-form errors, not bootstrapped ones. Leave it out.")
            inference = SmallSample(inference, self.analysis)
        return Curves(inference, self.plan.estimand, self.grid.times)

    def pairs(self, reference: Any = None) -> list[tuple[int, int]]:
        arms = self.cohort.arms
        return pairs_of(len(arms), None if reference is None else arm_position("reference", reference, arms))


def _log_failures(resampling: Resampling, log: Log) -> Log:
    if failures := resampling.failures:
        log.warn(
            f"{failures.total():,} of {resampling.count:,} bootstrap replicates failed and are left out, so the "
            f"standard errors may be too small. The most common reason: {failures.most_common(1)[0][0]}"
        )
    return log


def in_closed_form(analysis: Analysis) -> Record:
    positions = judged_times(analysis.sample)
    inference = ClosedForm(derivatives_of(analysis), positions.tolist())
    findings = diagnose(Evidence(analysis.sample, positions, analysis, inference, inference.concentration))
    return Record(analysis=analysis, inference=inference, log=analysis.sample.log, findings=findings)


def by_bootstrap(analysis: Analysis, count: int, seed: int, n_jobs: int | None) -> Record:
    """For a method that has no closed form."""
    inference, resampling = bootstrap(analysis, derivatives_of(analysis).estimates(), count, seed, n_jobs)
    findings = diagnose(Evidence(analysis.sample, judged_times(analysis.sample), analysis, inference))
    log = _log_failures(resampling, analysis.sample.log.joined())
    return Record(analysis=analysis, inference=inference, log=log, findings=findings, resampling=resampling)


def resampled(record: Record, count: int, seed: object, n_jobs: int | None) -> Record:
    """The same estimates and findings, with the errors of a bootstrap. Only what is new is raised."""
    analysis = record.single("bootstrap")
    inference, resampling = bootstrap(analysis, record.inference.estimates, count, seed, n_jobs)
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


def asked_again(record: Record, times: Any, estimand: str | None, cause: Any) -> Record:
    """Another question of the same fit. A bootstrap is drawn again, with the same seed."""
    if record.parts:
        return pooled([asked_again(part, times, estimand, cause) for part in record.parts])
    plan = another_question(record.plan, times, estimand, cause, methods())
    analysis, drawn = asking(record.analysis, plan, record.grid if times is None else None), record.resampling
    if drawn is None:
        return in_closed_form(analysis)
    if not plan.method.closed_form:
        return by_bootstrap(analysis, drawn.count, drawn.seed, drawn.n_jobs)
    with muted():
        return resampled(in_closed_form(analysis), drawn.count, drawn.seed, drawn.n_jobs)
