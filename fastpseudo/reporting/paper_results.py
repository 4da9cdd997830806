"""The part of a report that gives the results, and the sentences that answer its question."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from fastpseudo_kernels.runtime.arrays import Floats

from ..core.errors import FitError, InputError
from ..inputs.options.estimands import AREAS, CHANCES, OF_HISTORIES
from ..results import hazard_ratios, measures
from ..results.description import events_by
from ..results.hazard_ratios import kind_of_ratio, name_of_test
from ..results.journal import Results, adjusts, interval_texts, level_text, shown_times
from ..results.masking import HIDDEN
from ..results.quantiles import Quantiles
from ..results.record import Record, asked_again
from . import figures, style, wording
from .brief import Brief
from .document import Text
from .draft import Draft, Piece
from .numbers import p_text
from .terms import capital, lower, series

_MOST_OTHER_CAUSES = 4
_UNDER = {"rmst": "survival", "rmtl": "cif", "time-in-state": "state", "rate": "count"}
"""Readers expect the curve that an area lies under."""
_AREA = {"survival": "rmst", "cif": "rmtl", "state": "time-in-state", "count": "rate"}


def results_of(brief: Brief, record: Record, times: Floats | None = None) -> Results:
    times = shown_times(record) if times is None else times
    return Results(record, brief.reference, brief.intervals, brief.masking, times)


def _since(brief: Brief) -> str:
    return "" if (landmark := brief.record.plan.landmark) is None else f" from the landmark ({brief.when(landmark)})"


def main_sentences(brief: Brief) -> str:
    record, labels = brief.record, brief.labels
    found = results_of(brief, record)
    lines = [line for line in found.lines if line.time == found.lines[-1].time]
    if any(HIDDEN in line.adjusted + line.difference for line in lines):
        return "The estimates are withheld, since they would reveal a small count."
    quantity, unit = lower(wording.quantity(record.cohort, record.plan, labels, True)), record.cohort.origin.unit
    if quantity == "risk":
        quantity += f" of {wording.event_name(record, labels)}"
    unit = f" {unit}" if unit and record.plan.estimand in AREAS else ""
    each = [
        f"{line.adjusted.partition(' ')[0]}{'%' if found.percent else unit} with {labels.arm_in_a_sentence(line.arm)}"
        for line in lines
    ]

    def contrast(cell: str, unit: str = "") -> str:
        estimate, _, limits = cell.partition(" (")
        return f"{estimate}{unit} ({level_text(brief.intervals)} {limits}" if limits else cell

    gaps = [
        f"{labels.arm_in_a_sentence(line.arm)} had a difference of "
        f"{contrast(line.difference, ' percentage points' if found.percent else unit)} and a "
        f"{found.ratio_name.lower()} of {contrast(line.ratio)}"
        for line in lines
        if line.arm != found.base
    ]
    adjusted, where = "adjusted" if adjusts(record.plan) else "unadjusted", ""
    if adjusts(record.plan):
        where = f" The target population was {wording.population(record.plan, labels)}."
    return (
        f"At {brief.when(lines[0].time)}, the {adjusted} {quantity}{_since(brief)} was {series(each)}. Compared with "
        f"{labels.arm_in_a_sentence(found.base)}, {'; '.join(gaps)}.{where}"
    )


class _Results:
    def __init__(self, draft: Draft) -> None:
        self._draft, self._brief, self._record = draft, draft.brief, draft.brief.record
        self._labels, self._base = draft.brief.labels, draft.brief.labels.arm_in_a_sentence(draft.brief.reference)
        self._times = shown_times(self._record)

    def _asked(self, estimand: str | None, times: Floats, place: str) -> Record | None:
        """The fit's question for another estimand, if it can answer that."""
        with suppress(InputError, FitError):
            if self._record.plan.trial is None or self._record.plan.trial.learner is None:
                record = asked_again(self._record, times, estimand, None)
                self._draft.judge(place, record, record.findings)
                return record
        return None

    def _curve(self, cause: Any = None) -> Iterator[Piece]:
        brief, record, under = self._brief, self._record, _UNDER.get(self._record.plan.estimand)
        if (under or cause is not None or len(record.grid.times) < 30) and record.grid.times[-1] > 0:
            try:
                record = figures.whole_curve(record, float(record.grid.times[-1]), under, cause)
            except (InputError, FitError):  # Given predictions belong to the fit's own times.
                if cause is not None:
                    return
            else:
                place = "the curves" if cause is None else f"the curves of {self._labels.cause(cause)}"
                self._draft.judge(place, record, record.findings)
        looks = figures.Looks(
            labels=self._labels,
            masking=brief.masking,
            at_risk=cause is None,
            percent=record.plan.estimand in CHANCES,
            beside=events_by(self._record, self._record.cohort.inside(self._times)),
        )
        kind = "simultaneous {} bands" if brief.intervals.band else "pointwise {} confidence intervals"
        name = wording.quantity(record.cohort, record.plan, self._labels)
        caption = f"{name}{', adjusted' * adjusts(record.plan)}, with {kind.format(brief.level)}."
        caption += " The numbers at risk are not weighted." if cause is None else " This is a competing event."
        yield self._draft.picture(caption, figures.curves(record, style.Detached(), brief.intervals, looks))

    def _table(self, key: str, record: Record, times: Floats) -> Piece:
        name = wording.quantity(record.cohort, record.plan, self._labels, True)
        name += f" of {wording.event_name(record, self._labels)}" * (name == "Risk")
        span = "up to" if record.plan.estimand in (*AREAS, "rate") else "at"
        when = f" {span} {self._brief.when(times[0])}" if len(times) == 1 else ""
        table = results_of(self._brief, record, times).table(self._labels)
        caption = (
            f"{name}{_since(self._brief)}{when}, by arm. Differences and ratios are against {self._base}. CI, "
            "confidence interval."
        )
        return self._draft.table(key, caption, table, 1 + (len(times) > 1))

    def curves(self) -> Iterator[Piece]:
        cohort, record = self._record.cohort, self._record
        yield from self._curve()
        yield self._table("results", record, self._times)
        if cohort.cause is not None:
            others = [cause for code, cause in enumerate(cohort.causes, 1) if code != cohort.cause]
            for cause in others[:_MOST_OTHER_CAUSES]:
                yield from self._curve(cause)

    def companion(self) -> Iterator[Piece]:
        """Restricted means beside risks, or risks beside restricted means; and what follows from the risks."""
        estimand, last, risks = self._record.plan.estimand, self._times[-1:], self._record
        if (other := _AREA.get(estimand) or _UNDER.get(estimand)) is not None and last[0] > 0:
            place = f"the {wording.ESTIMAND_NAMES[other].lower()}"
            if (record := self._asked(other, last, place)) is not None:
                yield self._table("companion", record, last)
                self._draft.more_methods.append(f"{capital(place)} was estimated in the same way.")
                risks = record if estimand in AREAS else risks
        hidden = any(HIDDEN in line.difference for line in results_of(self._brief, risks, last).lines)
        if risks.plan.estimand in ("survival", "cif") and not hidden:
            with suppress(InputError):
                yield self._measures(risks, float(last[0]))

    def _measures(self, record: Record, time: float) -> Piece:
        brief, draft = self._brief, self._draft
        nnt, e_values = (
            (table := of(record, brief.reference, brief.pointwise))[table["time"] == time].drop_duplicates("arm")
            for of in (measures.nnt, measures.e_values)
        )

        def needed(value: float) -> str:
            return (
                "∞"
                if np.isinf(value)
                else f"{abs(value):,.{0 if abs(value) >= 10 else 1}f} to {'benefit' if value > 0 else 'harm'}"
            )

        def interval(row: Any) -> str:
            if row.through_infinity:
                return f"{needed(row.estimate)} ({needed(row.lower)}, through ∞, to {needed(row.upper)})"
            return "{} ({} to {})".format(
                needed(row.estimate), *(needed(end).split()[0] for end in sorted([row.lower, row.upper], key=abs))
            )

        values = {row.arm: f"{row.estimate:.2f} ({row.limit:.2f})" for row in e_values.itertuples()}
        columns = {
            "Arm": list(map(self._labels.arm, nnt["arm"])),
            f"Number needed to treat ({brief.level} CI)": list(map(interval, nnt.itertuples())),
            "E-value (for the confidence limit)": [values.get(arm, "undefined") for arm in nnt["arm"]],
        }
        draft.more_methods.append(
            "Numbers needed to treat were the reciprocals of the risk differences, and E-values"
            f"{draft.methods.cite('vanderweele')} came from the risk ratios."
        )
        caption = (
            f"Numbers needed to treat and E-values at {brief.when(time)}, against {self._base}. The E-value is the "
            "risk ratio that an unmeasured confounder would need with both arm and event to explain the result."
        )
        return draft.table("measures", caption, pd.DataFrame(columns))

    def medians(self) -> Iterator[Piece]:
        brief, draft, record = self._brief, self._draft, self._record
        # Every round of the search for a median would fit a trial's learner again.
        if record.plan.trial is not None or record.plan.estimand in OF_HISTORIES:
            return
        try:
            found = Quantiles(record, brief.q, brief.pointwise)
        except FitError:
            return
        own, name = found.arms(), "median" if np.array_equal(np.ravel(brief.q), [0.5]) else "quantile"
        if not np.isfinite(own.table["estimate"]).any():
            yield Text(f"No arm reaches its {name} within follow-up.", "note")
            return
        draft.judge(f"the {name}s", record, own.findings)
        gaps, unit = found.contrasts("difference", brief.reference).table, record.cohort.origin.unit
        digits, unit = 0 if own.table["estimate"].min() >= 100 else 1, f", {unit}" if unit else ""
        cells = dict(zip(zip(gaps["arm"], gaps["q"], strict=True), interval_texts(gaps, digits), strict=True))
        columns = {
            "Share with the event": [f"{100 * q:g}%" for q in own.table["q"]],
            "Arm": list(map(self._labels.arm, own.table["arm"])),
            f"{capital(name)}{unit} ({brief.level} CI)": interval_texts(own.table, digits, infinite="not reached"),
            f"Difference{unit} ({brief.level} CI)": [
                "Reference" if row.arm == brief.reference else cells.get((row.arm, row.q), "undefined")
                for row in own.table.itertuples()
            ],
        }
        draft.more_methods.append(
            f"{capital(name)}s were read off the whole curves, with limits from the curves' pointwise limits"
            f"{draft.methods.cite('brookmeyer')}, from which those of their differences were recovered"
            f"{draft.methods.cite('zou')}."
        )
        what = "time to" if record.plan.entry is None else f"{lower(self._labels.column(record.plan.time))} at"
        caption = f"{capital(name)} {what} the event. This uses all the follow-up, also beyond {brief.horizon}."
        table = pd.DataFrame(columns).iloc[:, int(name == "median") :]
        yield draft.table("quantiles", caption, table, 1 + (name != "median"))

    def _ratios(self, subdistribution: bool) -> Iterator[Piece]:
        brief, draft, record = self._brief, self._draft, self._record
        found = hazard_ratios.hazard_ratios(
            record, brief.reference, brief.intervals.level, brief.until, subdistribution
        )
        kind, test = (of(record, subdistribution) for of in (kind_of_ratio, name_of_test))
        draft.judge(f"the {kind} ratio", record, found.findings, found.log)
        columns = {
            "Arm": list(map(self._labels.arm, found.table["arm"])),
            f"{capital(kind)} ratio ({brief.level} CI)": interval_texts(found.table, 2),
            "P value": list(map(p_text, found.table["p_value"])),
        }
        caption = f"{capital(kind)} ratios against {self._base}, for the follow-up to {brief.when(brief.until)}."
        yield draft.table(
            "subdistribution_ratios" if subdistribution else "hazard_ratios", caption, pd.DataFrame(columns)
        )
        equal, constant = (
            p_text(p).replace("<", "< ") if p < 0.001 else f"= {p_text(p)}"
            for p in hazard_ratios.p_values(record, brief.until, subdistribution)
        )
        yield Text(f"{capital(test)}: P {equal}. Test of proportional {kind}s: P {constant}.", "note")
        model = f"Fine and Gray's model{draft.methods.cite('fine')}" if subdistribution else "a Cox model"
        weights = ", with the balancing weights alone" * record.plan.weighs
        weights = weights if record.plan.emulation is None else ", fitted to each arm's weighted hazards by period"
        cited = draft.methods.cite("gray") if subdistribution else ""
        draft.more_methods.append(
            f"{capital(kind)} ratios up to {brief.when(brief.until)} came from {model} on the arm{weights}, whose "
            f"score test is {'' if subdistribution else 'the '}{test}{cited}; proportionality was tested against a "
            "trend over time."
        )

    def ratios(self) -> Iterator[Piece]:
        """Not where they would be unadjusted beside results that are adjusted."""
        plan = self._record.plan
        if plan.estimand not in OF_HISTORIES and (plan.weighs or plan.outcome is None or plan.trial is not None):
            with suppress(FitError):
                yield from self._ratios(False)
                if kind_of_ratio(self._record, True) != "hazard" and plan.has_subdistribution:
                    yield from self._ratios(True)


def results(draft: Draft) -> Iterator[Piece]:
    parts, intervals = _Results(draft), draft.brief.intervals
    for part in (parts.curves, parts.companion, parts.medians, parts.ratios):
        yield from part()
    kind = "Intervals of curves were simultaneous over time, and all" if intervals.band else "Intervals"
    draft.more_methods.append(f"{kind} had a confidence level of {draft.brief.level}.")
    if intervals.small_sample:
        draft.more_methods.append(
            "Except for hazard ratios, they were corrected for leverage, with Satterthwaite's degrees of freedom."
        )
