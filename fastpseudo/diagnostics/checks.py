"""The checks that every design gets, and which failures explain which."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Protocol, cast

from ..core.log import Log
from ..core.progress import with_progress
from .balance import balance
from .censoring import dependent_censoring
from .clock import entry, immortal_time, ties
from .counts import few_events
from .estimates import fit, in_range, pooling
from .evidence import Evidence
from .extrapolation import extrapolation
from .finding import SMALL_SAMPLE, Finding, Remedy
from .follow_up import follow_up
from .indicator import indicator
from .overlap import overlap
from .rows import rows
from .support import SOME_WEIGHT


class Check(Protocol):
    """One check. It gives None where the call has nothing for it to look at."""

    def __call__(self, evidence: Evidence, /) -> Finding | None: ...


COMMON_CHECKS: dict[str, Check] = {
    "dependent-censoring": dependent_censoring,
    "pooling": pooling,
    "follow-up": follow_up,
    "range": in_range,
    "balance": balance,
    "overlap": overlap,
    "few-events": few_events,
    "fit": fit,
    "extrapolation": extrapolation,
    "rows": rows,
    "indicator": indicator,
    "ties": ties,
    "immortal-time": immortal_time,
    "entry": entry,
}
AT_START = ("dependent-censoring", "balance", "indicator", "ties", "immortal-time", "entry")
"""These ask whether the arms can be compared, and need one row and one event for each patient at time 0."""
_EXPLAINED_BY = {
    "pooling": ("dependent-censoring",),
    "dependent-censoring": ("follow-up",),
    "fit": ("dependent-censoring",),
}
"""The remedy for each of these would fail on data that also have one of the faults beside it."""
_SHAKEN_BY_COUNTS = ("dependent-censoring", "pooling", "balance", "overlap", "fit", "immortal-time", "indicator")


class CheckedDesign(Protocol):
    """What the checks need to know of a study design. `designs.base` explains each member."""

    @property
    def exempt(self) -> Mapping[str, str]: ...

    @property
    def checks(self) -> Mapping[str, Check]: ...

    def of_estimates(self, evidence: Evidence) -> Evidence: ...

    def at_start(self, evidence: Evidence) -> Evidence | None: ...

    def adapted(self, finding: Finding, evidence: Evidence) -> Finding: ...


def _findings(evidence: Evidence, design: CheckedDesign) -> Iterator[Finding]:
    evidence, accepted = design.of_estimates(evidence), evidence.plan.accepted | SMALL_SAMPLE.changes.keys()
    for name, check in {**COMMON_CHECKS, **design.checks}.items():
        used = design.at_start(evidence) if name in AT_START else evidence
        if name in design.exempt or used is None or (found := check(used)) is None:
            continue
        if not found.passed:
            found = design.adapted(found, used)
            # A remedy is offered only if the entry point has the keywords that it sets.
            found = replace(found, remedies=tuple(remedy for remedy in found.remedies if remedy.keywords <= accepted))
        yield found
    evidence.kept.clear()  # What is kept refers back to the evidence, and would wait for the garbage collector.


@with_progress("Checking the fit")
def diagnose(evidence: Evidence) -> tuple[Finding, ...]:
    """Run the common checks and the design's own, and give one finding for each that applies."""
    findings = list(_findings(evidence, cast(CheckedDesign, evidence.plan.design)))
    failed = {finding.check: finding for finding in findings if not finding.passed}
    # Only a shortfall of the censoring weights explains dependent censoring; a time past one arm's end does not.
    causes = {check for check, finding in failed.items() if not finding.follows}
    causes -= set() if evidence.plan.censoring is not None else {"follow-up"}
    few = failed.get("few-events")

    def follows(finding: Finding) -> bool:
        tiny_arm = few is not None and few.time is None and few.arm is not None and few.arm == finding.arm
        if finding.check == "balance" and "overlap" in failed and failed["overlap"].limit == SOME_WEIGHT:
            return True  # No term can balance what an arm lacks.
        return (tiny_arm and finding.check in _SHAKEN_BY_COUNTS) or bool(
            causes & set(_EXPLAINED_BY.get(finding.check, ()))
        )

    return tuple(
        found if found.passed else replace(found, follows=found.follows or follows(found)) for found in findings
    )


def with_findings(log: Log, findings: tuple[Finding, ...], without: Remedy | None = None) -> Log:
    """Return a copy of the log, with a warning for each cause. ``without`` is a remedy that is already in use."""
    log = log.joined()
    for finding in findings:
        if not finding.passed and not finding.follows:
            log.warn(finding.message(without), finding.check)
        elif finding.noted:
            log.remark(finding.message())
    return log


def worst_of(each: list[tuple[Finding, ...]]) -> tuple[Finding, ...]:
    """Combine the findings of several fits.

    Over imputed data sets, a check fails if it fails in half of them, since one in many will by chance.
    """
    by_check: dict[str, list[Finding]] = {}
    for finding in (finding for findings in each for finding in findings):
        by_check.setdefault(finding.check, []).append(finding)
    ordered = [sorted(found, key=lambda finding: (finding.passed, finding.follows)) for found in by_check.values()]
    return tuple(found[(len(found) - 1) // 2] for found in ordered)
