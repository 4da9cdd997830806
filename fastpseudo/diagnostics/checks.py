"""All the checks, and which failures explain which."""

from collections.abc import Iterator
from dataclasses import replace

from ..core.log import Log
from .balance import balance
from .censoring import dependent_censoring
from .clock import entry, immortal_time, ties
from .counts import few_events
from .emulation import few_follow, left_out_of_a_model, trial_weights
from .estimates import fit, in_range, pooling
from .evidence import Evidence
from .extrapolation import extrapolation
from .finding import Finding
from .follow_up import follow_up
from .histories import on_one_event
from .indicator import indicator
from .overlap import overlap
from .rows import rows
from .support import SOME_WEIGHT
from .timing import timing

CHECKS = (
    dependent_censoring,
    pooling,
    follow_up,
    in_range,
    balance,
    overlap,
    few_events,
    fit,
    extrapolation,
    rows,
    indicator,
    ties,
    immortal_time,
    entry,
    timing,
)
_EXPLAINED_BY = {
    "pooling": ("dependent-censoring",),
    "dependent-censoring": ("follow-up",),
    "fit": ("dependent-censoring",),
}
"""The remedy for each of these would fail on data that also have one of the faults beside it."""
_SHAKEN_BY_COUNTS = ("dependent-censoring", "pooling", "balance", "overlap", "fit", "immortal-time", "indicator")


def _findings(evidence: Evidence) -> Iterator[Finding | None]:
    plan = evidence.plan
    if plan.emulation is not None:
        own = (follow_up, in_range, trial_weights, few_follow, left_out_of_a_model, rows)
        at_the_start = [balance] * (not plan.emulation.strategies) + [indicator] * (plan.missing == "indicator")
        yield from (check(evidence) for check in (*own, *at_the_start))
    elif evidence.cohort.history is not None:
        yield from (check(evidence) for check in (follow_up, overlap, few_events, rows))
        yield from on_one_event(evidence, (dependent_censoring, balance, indicator, immortal_time))
    else:
        yield from (check(evidence) for check in CHECKS)


def diagnose(evidence: Evidence) -> tuple[Finding, ...]:
    """One finding for each check that applies."""
    findings = [found for found in _findings(evidence) if found is not None]
    failed = {finding.check: finding for finding in findings if not finding.passed}
    # Only a shortfall of the censoring weights explains dependent censoring; a time past one arm's end does not.
    causes = failed.keys() - (set() if evidence.plan.censoring is not None else {"follow-up"})
    few = failed.get("few-events")

    def follows(finding: Finding) -> bool:
        tiny_arm = few is not None and few.time is None and few.arm is not None and few.arm == finding.arm
        if finding.check == "balance" and "overlap" in failed and failed["overlap"].limit == SOME_WEIGHT:
            return True  # No term can balance what an arm lacks.
        return (tiny_arm and finding.check in _SHAKEN_BY_COUNTS) or bool(
            causes & set(_EXPLAINED_BY.get(finding.check, ()))
        )

    return tuple(found if found.passed else replace(found, follows=follows(found)) for found in findings)


def with_findings(log: Log, findings: tuple[Finding, ...], without: str = "") -> Log:
    """A copy of the log, with a warning for each cause. ``without`` is a remedy that is already in use."""
    log = log.joined()
    for finding in findings:
        if not finding.passed and not finding.follows:
            log.warn(finding.message(without), finding.check)
        elif finding.noted:
            log.remark(finding.message())
    return log


def worst_of(each: list[tuple[Finding, ...]]) -> tuple[Finding, ...]:
    """Over imputed data sets, a check fails if it fails in half of them, since one in many will by chance."""
    by_check: dict[str, list[Finding]] = {}
    for finding in (finding for findings in each for finding in findings):
        by_check.setdefault(finding.check, []).append(finding)
    ordered = [sorted(found, key=lambda finding: (finding.passed, finding.follows)) for found in by_check.values()]
    return tuple(found[(len(found) - 1) // 2] for found in ordered)
