"""The figure and the summary of an effect that varies with some variables."""

from collections.abc import Hashable
from typing import Any

import numpy as np

from ..core.messages import lower
from ..diagnostics.checks import with_findings
from ..inputs.options.estimands import AREAS
from ..results.labels import Labels
from ..results.modification import Modified
from . import reader, style, wording
from .style import Canvas
from .summary import Section, Summary

CAUTION = (
    "An effect on this absolute scale varies with a patient's risk, even where the hazard ratio does not. A prediction "
    "is an average over all patients with those values, and does not say what would happen to any one of them."
)


def effect_name(modified: Modified, labels: Labels, of_risks: bool) -> str:
    record = modified.record
    name = wording.risk(record, labels) if of_risks else wording.quantity(record, labels)
    unit = f" ({labels.unit})" if labels.unit and record.plan.estimand in AREAS else ""
    return f"Difference in {lower(name)} at {reader.when(record, record.horizon, labels)}{unit}"


def draw(
    ax: Canvas,
    modified: Modified,
    variable: Hashable,
    reference: object,
    level: float,
    labels: Labels,
    of_risks: bool,
    with_patients: bool = True,
) -> Any:
    """Draw each contrast against a number with its band, or for each level of a factor with its interval."""
    record, profile = modified.record, modified.profile(variable)
    arms, gaps = modified.gaps(record.cohort.arms[0] if reference is None else reference)
    gaps = -gaps if of_risks and record.plan.estimand == "survival" else gaps
    names = [
        " minus ".join(labels.arm(record.cohort.arms[arm]) for arm in pair) for pair in zip(*arms.values(), strict=True)
    ]
    count, handles, effect = len(profile.places), [], style.text(effect_name(modified, labels, of_risks), 60)
    ax = style.axes(ax, 6.5, 1.6 + 0.28 * count * len(gaps) if profile.is_factor else 4.2)
    for number, gap in enumerate(gaps):
        (estimate, margin), look = modified.along(profile, gap, level), style.look(number)
        if profile.is_factor:
            height = np.arange(count) + 0.7 * ((number + 0.5) / len(gaps) - 0.5)
            marker = style.MARKERS[number % len(style.MARKERS)]
            handles.append(ax.errorbar(estimate, height, xerr=margin, fmt=marker, color=look["color"], markersize=5))
        else:
            ax.fill_between(
                profile.places, estimate - margin, estimate + margin, color=look["color"], alpha=0.18, linewidth=0
            )
            handles += ax.plot(profile.places, estimate, **look)
    if profile.is_factor:
        ax.axvline(0, color="0.4", linewidth=0.8)
        ax.set_yticks(range(count), [style.text(labels.level(variable, place), 30) for place in profile.places])
        ax.set(ylim=(count - 0.5, -0.5), xlabel=effect, ylabel=style.text(labels.column(variable), 20))
    else:
        ax.axhline(0, color="0.4", linewidth=0.8)
        ax.set(
            xlim=(profile.places[0], profile.places[-1]),
            xlabel=style.text(labels.column(variable)),
            ylabel=style.text(effect, 44),
        )
        if with_patients:
            handles.append(_patients(ax, modified, variable))
            names.append("The patients")
    kind = "intervals" if profile.is_factor else "simultaneous bands" if len(gaps) > 1 else "simultaneous band"
    style.legend(
        ax,
        handles,
        names,
        title=f"With {100 * level:g}% {kind}",
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=3,
        alignment="left",
    )
    return ax


def _patients(ax: Any, modified: Modified, variable: Hashable) -> Any:
    """Draw the population's distribution along the foot of the axes, below the curves."""
    (column, share), (left, right), (low, high) = modified.population(variable), ax.get_xlim(), ax.get_ylim()
    is_whole = not (column.values % 1).any()
    step = max(np.ceil((right - left) / 30), 1) if is_whole else (right - left) / 30
    edges = np.arange(np.floor(left) - 0.5 if is_whole else left, right + step, step)
    heights, bottom = np.histogram(column.values, edges, weights=share)[0], low - 0.18 * (high - low)
    drawn = ax.stairs(bottom + (low - bottom) * heights / heights.max(), edges, baseline=bottom, fill=True, color="0.8")
    ax.set_ylim(bottom, high)
    return drawn


def summarise(modified: Modified) -> Summary:
    record = modified.record
    findings = (*record.findings, *modified.findings)
    log = with_findings(modified.log, findings)
    facts = {"By": str(modified.design.covariates), "Population": str(record.description.trimmed_population)}
    facts |= {"Method": str(record.description.estimator), "Errors": "closed form, through every fitted model"}
    sections = [
        Section("tests", "test", "Tests that the differences do not vary", modified.tests()),
        Section("coefficients", "coefficient", "Differences, arm minus reference", modified.coefficients(None, 0.95)),
    ]
    return Summary(
        title=f"Who benefits: {lower(wording.quantity(record))} at {record.horizon:g}, by {record.plan.treatment}",
        facts=facts,
        sections=[section for section in sections if len(section.table)],
        notes=[*wording.notes(log), CAUTION],
        warnings=wording.warnings(log),
        same_scale=False,
    )
