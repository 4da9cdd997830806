"""An analysis's `Description` as headings, as the titles of axes, and as the facts above a summary."""

import re
from collections.abc import Hashable

from ..core.log import Log
from ..core.messages import capital, counted, label_text, lower
from ..diagnostics.finding import Finding
from ..estimators.base import AnalysisSet
from ..inference.bootstrap import Resampling
from ..inputs.options.estimands import AREAS
from ..inputs.options.plan import Plan
from ..inputs.tables.cohort import Cohort
from ..inputs.tables.outcomes import as_code
from ..results.description import Description
from ..results.labels import Labels
from ..results.record import Record
from .reader import Reader

CONTRASTS = {
    "difference": "Differences, arm minus reference",
    "ratio": "Ratios, arm over reference",
    "risk difference": "Risk differences, arm minus reference",
    "risk ratio": "Risk ratios, arm over reference",
}


def quantity(record: Record, labels: Labels | None = None, of_risks: bool = False) -> str:
    """Say what is estimated, as a heading. With ``labels`` it is worded for a reader."""
    words = record.description.risk if of_risks else record.description.quantity
    return str(words) if labels is None else Reader(record, labels).say(words)


def event_name(record: Record, labels: Labels) -> str:
    """Name the only kind of event."""
    causes, column = record.cohort.causes, labels.column(record.plan.event)
    if len(causes) == 1 and (as_code(causes[0]) is None or labels.causes):
        return f"“{labels.cause(causes[0])}”" if not labels.causes else labels.cause(causes[0])
    plain = re.fullmatch(r"(event|status|delta|d|y|outcome|fail\w*|cens\w*|.*[_\d].*)", column, re.IGNORECASE)
    return "the event" if plain else lower(column)


def risk(record: Record, labels: Labels) -> str:
    """Say what is estimated, with survival turned into the risk of the event."""
    is_plain = record.plan.estimand == "survival" and len(record.cohort.causes) < 2
    return quantity(record, labels, True) + (f" of {event_name(record, labels)}" if is_plain else "")


def axis_names(record: Record, labels: Labels, of_risks: bool = False) -> tuple[str, str]:
    """Give the titles of the axes of time and of the estimates."""
    plan, unit = record.plan, labels.unit
    time, name = labels.column(plan.time), quantity(record, labels, of_risks)
    if record.description.time_axis:
        time = f"{capital(unit or 'time')} {record.description.time_axis}"

    elif unit is not None and plan.origin is not None:
        time = f"{unit.capitalize()} since {labels.column(plan.origin)}"
    elif unit is not None and unit not in time.lower():
        time = f"{time} ({unit})"
    elif time.lower() == unit:
        time = time.capitalize()
    return time, f"{name} ({unit})" if unit is not None and plan.estimand in AREAS else name


def intervals(level: float, band: bool, small_sample: bool) -> str:
    kind = "simultaneous bands" if band else "intervals"
    return f"{100 * level:g}% small-sample {kind}" if small_sample else f"{100 * level:g}% {kind}"


def _checks(findings: tuple[Finding, ...]) -> str:
    failed = [finding.check for finding in findings if not finding.passed]
    return f"{len(failed)} of {len(findings)} failed: {', '.join(failed)}" if failed else f"all {len(findings)} passed"


def gap_counts(cohort: Cohort, imputed: bool = False) -> dict[Hashable, int]:
    gaps = {name: column.imputed if imputed else column.filled for name, column in cohort.patients.variables.items()}
    return {name: int(flags.sum()) for name, flags in gaps.items() if flags is not None}


def _clock(cohort: Cohort, plan: Plan) -> str:
    parts, unit = [], cohort.origin.unit
    if plan.origin is not None:
        parts.append(f"{unit} from {plan.origin} to {plan.time}")
    elif unit is not None:
        parts.append(f"{plan.time}, read as {unit}")
    if plan.landmark is not None:
        means = ", and restricted means are counted from there" if plan.estimand in ("rmst", "rmtl") else ""
        parts.append(f"curves start at the landmark, {plan.landmark:g}{means}")
    if cohort.entry is not None:
        starts = " to ".join(
            dict.fromkeys(
                f"{cohort.clock(end([cohort.entry[rows].min() for rows in cohort.rows])):.4g}" for end in (min, max)
            )
        )
        parts.append(f"rows are at risk after {plan.entry}, and each arm's curve starts at its first entry, {starts}")
    return "; ".join(parts)


def _data(cohort: Cohort, plan: Plan, description: Description) -> dict[str, str]:
    total, *more = description.counts
    for arm, label in enumerate(cohort.arms):
        more[arm] = f"{label_text(label)}: {more[arm]}"
    lines = [f"SIMULATED, not real patients: {total}" if cohort.origin.simulated else total]
    facts = {"Data": "\n".join(lines if plan.treatment is None else lines + more)}
    if losses := cohort.left_out:
        noun = "row" if plan.id is None else "patient"
        facts["Left out"] = "; ".join(f"{counted(count, noun)} {why}" for why, count in losses.items())
    for imputed, words in ((False, "kept, with an indicator or a level for the gaps in"), (True, "imputed in")):
        if gaps := gap_counts(cohort, imputed):
            facts["Missing"] = f"{words} {', '.join(f'{name} ({count:,})' for name, count in gaps.items())}"
    if plan.sample_weight is not None:
        facts["Sampling"] = f"weighted by {plan.sample_weight}"
    if clock := _clock(cohort, plan):
        facts["Time"] = clock
    return facts


def _errors(sample: AnalysisSet, fixed: tuple[str, ...], imputations: int, resampling: Resampling | None) -> str:
    words = "closed form, through every fitted model"
    if fixed:
        words += f", with {' and '.join(fixed)} taken as fixed"
    if imputations:
        words = f"Rubin's rules over {imputations} imputed data sets"
    elif resampling is not None:
        failed = resampling.failures.total()
        words = f"bootstrap, every model refitted; {resampling.count - failed:,} replicates, {failed:,} failed"
    if sample.plan.cluster is not None:
        return f"{words}; {counted(sample.cohort.clusters, 'cluster')} of {sample.plan.cluster}"
    return words if sample.plan.id is None else f"{words}; by patient"


def facts(
    sample: AnalysisSet,
    description: Description,
    findings: tuple[Finding, ...],
    imputations: int = 0,
    resampling: Resampling | None = None,
) -> dict[str, str]:
    """Give the lines above a summary's tables, by their headings."""
    lines = {
        "Population": description.trimmed_population,
        "Method": description.estimator,
        **{model.role: model.line for model in description.models},
        **description.settings,
        **_data(sample.cohort, sample.plan, description),
        "Errors": _errors(sample, description.fixed, imputations, resampling),
        "Checks": _checks(findings),
    }
    return {heading: str(line) for heading, line in lines.items()}


def notes(log: Log) -> list[str]:
    return [f"Note: {remark}" for remark in sorted(log.remarks)]


def warnings(log: Log, where: str = "") -> list[str]:
    return [f"Warning: {where}{warning}" for warning in sorted(log.warnings)]
