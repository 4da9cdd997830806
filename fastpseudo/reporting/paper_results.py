"""The part of a report that gives the results, and the sentences that answer its question."""

from collections.abc import Hashable, Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from fastpseudo_kernels.runtime.arrays import Floats

from ..core.errors import FitError, InputError
from ..core.messages import capital, lower, series
from ..inputs.options.estimands import AREAS, CHANCES, MEASURES, OVER_A_SPAN
from ..results import hazard_ratios, measures
from ..results.disclosure import rests_on_few
from ..results.hazard_ratios import kind_of_ratio, name_of_test
from ..results.journal import NO_EVENTS, Cell, Results, interval_texts, level_text, number_text, shown_times
from ..results.masking import HIDDEN
from ..results.quantiles import Quantiles
from ..results.record import Record, asked_again
from . import figures, style, wording
from .brief import Brief
from .document import Text
from .draft import Draft, Piece
from .numbers import p_text

_MOST_OTHER_CAUSES = 4


def results_of(brief: Brief, record: Record, times: Floats | None = None) -> Results:
    times = shown_times(record) if times is None else times
    return Results(record, brief.reference, brief.intervals, brief.masking, times)


def _since(brief: Brief) -> str:
    return "" if (landmark := brief.record.plan.landmark) is None else f" from the landmark ({brief.when(landmark)})"


def _adjusted(is_adjusted: bool) -> str:
    return "adjusted" if is_adjusted else "unadjusted"


def main_sentences(draft: Draft) -> str:
    brief, record, reader = draft.brief, draft.brief.record, draft.reader
    found, facts = results_of(brief, record), record.description
    lines = [line for line in found.lines if line.time == found.lines[-1].time]
    if any(HIDDEN in (line.adjusted, line.difference) for line in lines):
        return f"The estimates at {brief.when(lines[0].time)} are withheld, since they would reveal a small count."
    unit = f" {brief.labels.unit}" if brief.labels.unit and record.plan.estimand in AREAS else ""
    if record.plan.estimand == "rate" and brief.labels.unit:
        unit = f" per {brief.labels.unit.removesuffix('s')}"

    def level(cell: Cell) -> str:
        return "0 (no events)" if cell == NO_EVENTS else cell.estimate + ("%" if found.percent else unit)

    def contrast(name: str, cell: Cell, unit: str = "", p_value: float | None = None) -> str:
        if not cell.limits:
            return f"no {name} that can be estimated"
        test = "" if p_value is None else f"; P {'< 0.001' if p_value < 0.001 else '= ' + p_text(p_value)}"
        return f"a {name} of {cell.estimate}{unit} ({level_text(brief.intervals)} {cell.limits}{test})"

    each = [
        f"{level(line.adjusted)} {'under' if facts.arm_names else 'with'} {reader.in_a_sentence(line.arm)}"
        for line in lines
    ]
    gaps = [
        f"{reader.in_a_sentence(line.arm)} had "
        f"{contrast('difference', line.difference, ' percentage points' if found.percent else unit, line.p_value)} and "
        f"{contrast(found.ratio_name.lower(), line.ratio)}"
        for line in lines
        if line.arm != found.base
    ]
    has_population = record.plan.weighs or (record.plan.outcome is not None and facts.is_adjusted)
    where = f" The target population was {reader.say(facts.trimmed_population)}." if has_population else ""
    return (
        f"At {brief.when(lines[0].time)}, the {_adjusted(facts.is_adjusted)} "
        f"{lower(wording.risk(record, brief.labels))}"
        f"{_since(brief)} was {series(each)}. Compared with {reader.in_a_sentence(found.base)}, "
        f"{'; '.join(gaps)}.{where}"
    )


class _Results:
    def __init__(self, draft: Draft) -> None:
        self._draft, self._brief, self._record = draft, draft.brief, draft.brief.record
        self._labels, self._base = draft.brief.labels, draft.reader.in_a_sentence(draft.brief.reference)
        self._times = shown_times(self._record)

    def _asked(self, estimand: str | None, times: Floats, place: str) -> Record | None:
        """Return the fit's question for another estimand, if it can answer that."""
        with suppress(InputError, FitError):
            if not self._record.plan.method.learns:
                record = asked_again(self._record, times, estimand, None)
                self._draft.judge(place, record, record.findings)
                return record
        return None

    def _curve(self, cause: Hashable = None) -> Iterator[Piece]:
        brief, record = self._brief, self._record
        # Readers expect the curve that a summary over time comes from.
        under = MEASURES[record.plan.estimand].companion if record.plan.estimand in OVER_A_SPAN else None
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
            risk=record.plan.estimand == "survival",
        )
        kind = "simultaneous {} bands" if brief.intervals.band else "pointwise {} confidence intervals"
        name = wording.risk(record, self._labels)
        caption = f"{name}, {_adjusted(record.description.is_adjusted)}, with {kind.format(brief.level)}."
        caption += " The numbers at risk are not weighted." if cause is None else " This is a competing event."
        yield self._draft.picture(caption, figures.curves(record, style.Detached(), brief.intervals, looks))

    def _table(self, key: str, record: Record, times: Floats) -> Piece:
        name = wording.risk(record, self._labels)
        span = "up to" if record.plan.estimand in OVER_A_SPAN else "at"
        when = f" {span} {self._brief.when(times[0])}" if len(times) == 1 else ""
        table = results_of(self._brief, record, times).table(self._labels)
        caption = f"{name}{_since(self._brief)}{when}, by arm. Differences and ratios are against {self._base}."
        if key == "results":
            caption += f" {self._definitions()}"
        return self._draft.table(key, caption, table, 1 + (len(times) > 1))

    def _definitions(self) -> str:
        facts = self._record.description
        means = [
            f"the {model.role.lower()}{' model' * (not model.role.endswith('s'))}"
            for model in facts.models
            if model.covariates.terms
        ]
        means = means or ["the given weights or predictions"]
        adjusted = f" Adjusted estimates use {series(means)}, as the methods describe." if facts.is_adjusted else ""
        crude = "Crude estimates allow for the length of follow-up, and for no covariate."
        return f"{facts.counting} {crude}{adjusted} CI, confidence interval.".strip()

    def _hides(self, time: float) -> bool:
        """Say whether a figure that sums up the follow-up to a time would rest on a small count."""
        times = self._record.cohort.inside(np.array([time]))
        return bool(rests_on_few(self._record, times, self._brief.masking).any())

    def curves(self) -> Iterator[Piece]:
        cohort, record = self._record.cohort, self._record
        yield from self._curve()
        yield self._table("results", record, self._times)
        if cohort.cause is not None:
            others = [cause for code, cause in enumerate(cohort.causes, 1) if code != cohort.cause]
            for cause in others[:_MOST_OTHER_CAUSES]:
                yield from self._curve(cause)

    def companion(self) -> Iterator[Piece]:
        """Give restricted means beside risks, or risks beside restricted means; and what follows from the risks."""
        estimand, last, risks = self._record.plan.estimand, self._times[-1:], self._record
        if (other := MEASURES[estimand].companion) is not None and last[0] > 0:
            place = f"the {MEASURES[other].title.lower()}"
            if (record := self._asked(other, last, place)) is not None:
                yield self._table("companion", record, last)
                self._draft.more_methods.append(f"{capital(place)} was estimated in the same way.")
                risks = record if estimand in AREAS else risks
        hidden = any(line.difference in (HIDDEN, NO_EVENTS) for line in results_of(self._brief, risks, last).lines)
        if risks.plan.estimand in ("survival", "cif") and not hidden:
            with suppress(InputError):
                yield self._measures(risks, float(last[0]))

    def _measures(self, record: Record, time: float) -> Piece:
        brief, draft = self._brief, self._draft
        nnt, e_values = (
            (table := of(record, brief.reference, brief.pointwise))[table["time"] == time].drop_duplicates("arm")
            for of in (measures.nnt, measures.e_values)
        )

        def size(value: float) -> str:
            return number_text(abs(value), 0 if abs(value) >= 10 else 1)

        def needed(value: float) -> str:
            return size(value) if np.isinf(value) else f"{size(value)} to {'benefit' if value > 0 else 'harm'}"

        def interval(row: Any) -> str:
            if row.through_infinity:
                return f"{needed(row.estimate)} ({needed(row.lower)}, through ∞, to {needed(row.upper)})"
            return "{} ({} to {})".format(
                needed(row.estimate), *(size(end) for end in sorted([row.lower, row.upper], key=abs))
            )

        values = {row.arm: f"{row.estimate:.2f} ({row.limit:.2f})" for row in e_values.itertuples()}
        columns = {
            "Arm": list(map(self._labels.arm, nnt["arm"])),
            f"Number needed to treat ({brief.level} CI)": list(map(interval, nnt.itertuples())),
        }
        sentence = "Numbers needed to treat were the reciprocals of the risk differences"
        against = (
            f"at {brief.when(time)}, against {self._base}, from the {_adjusted(record.description.is_adjusted)} risks."
        )
        caption = f"Numbers needed to treat {against}"
        if not record.description.assigned_at_random:
            columns["E-value (for the confidence limit)"] = [values.get(arm, "undefined") for arm in nnt["arm"]]
            sentence += f", and E-values{draft.methods.cite('vanderweele')} came from the risk ratios"
            caption = (
                f"Numbers needed to treat and E-values {against} The E-value is the risk ratio that an unmeasured "
                "confounder would need with both arm and event to explain the result."
            )
        draft.more_methods.append(f"{sentence}.")
        return draft.table("measures", caption, pd.DataFrame(columns))

    def medians(self) -> Iterator[Piece]:
        brief, draft, record = self._brief, self._draft, self._record
        # Every round of the search for a median would fit the learner again.
        if record.description.assigned_at_random and record.description.is_adjusted:
            return
        if "quantiles" in record.design.unavailable:
            return
        try:
            found = Quantiles(record, brief.q, brief.pointwise)
        except FitError:
            return
        by_arm, name = found.arms(), "median" if np.array_equal(np.ravel(brief.q), [0.5]) else "quantile"
        if not np.isfinite(by_arm.table["estimate"]).any():
            yield Text(f"No arm reaches its {name} within follow-up.", "note")
            return
        if any(map(self._hides, by_arm.table["estimate"][np.isfinite(by_arm.table["estimate"])])):
            yield Text(f"The {name}s are withheld, since they rest on a small count.", "note")
            return
        draft.judge(f"the {name}s", record, by_arm.findings)
        gaps, unit = found.contrasts("difference", brief.reference).table, self._labels.unit
        digits, unit = 0 if by_arm.table["estimate"].min() >= 100 else 1, f", {unit}" if unit else ""
        cells = dict(zip(zip(gaps["arm"], gaps["q"], strict=True), interval_texts(gaps, digits), strict=True))
        columns = {
            "Share with the event": [f"{100 * q:g}%" for q in by_arm.table["q"]],
            "Arm": list(map(self._labels.arm, by_arm.table["arm"])),
            f"{capital(name)}{unit} ({brief.level} CI)": interval_texts(by_arm.table, digits, infinite="not reached"),
            f"Difference{unit} ({brief.level} CI)": [
                "Reference" if row.arm == brief.reference else cells.get((row.arm, row.q), "not estimable")
                for row in by_arm.table.itertuples()
            ],
        }
        draft.more_methods.append(
            f"{capital(name)}s were read off the whole curves, with limits from the curves' pointwise limits"
            f"{draft.methods.cite('brookmeyer')}, from which those of their differences were recovered"
            f"{draft.methods.cite('zou')}."
        )
        what = "time to" if record.plan.entry is None else f"{lower(self._labels.column(record.plan.time))} at"
        caption = (
            f"{capital(_adjusted(record.description.is_adjusted))} {name} {what} the event. This uses all the "
            f"follow-up, also beyond {brief.horizon}."
        )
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
        caption = (
            f"{capital(_adjusted(record.description.ratios_are_adjusted))} {kind} ratios against {self._base}, for "
            f"the follow-up to {brief.when(brief.until)}."
        )
        yield draft.table(
            "subdistribution_ratios" if subdistribution else "hazard_ratios", caption, pd.DataFrame(columns)
        )
        equal, constant = (
            "< 0.001" if p < 0.001 else f"= {p_text(p)}"
            for p in hazard_ratios.p_values(record, brief.until, subdistribution)
        )
        weighted = "weighted " * record.description.ratios_are_adjusted
        yield Text(f"{capital(weighted + test)}: P {equal}. Test of proportional {kind}s: P {constant}.", "note")
        model = f"Fine and Gray's model{draft.methods.cite('fine')}" if subdistribution else "a Cox model"
        weights = f", {record.description.ratio_weights}"
        cited = draft.methods.cite("gray") if subdistribution else ""
        draft.more_methods.append(
            f"{capital(kind)} ratios up to {brief.when(brief.until)} came from {model} on the arm{weights}, whose "
            f"score test is {'' if subdistribution else 'the '}{test}{cited}; proportionality was tested against a "
            "trend over time."
        )

    def ratios(self) -> Iterator[Piece]:
        """Give the hazard ratios, but not where they would be unadjusted beside results that are adjusted."""
        plan, lacking = self._record.plan, self._record.design.unavailable
        if "hazard ratios" in lacking or hazard_ratios.ratios_lose_adjustment(plan):
            return
        if self._hides(self._brief.until):
            yield Text("The hazard ratios are withheld, since they rest on a small count.", "note")
        else:
            with suppress(FitError):
                yield from self._ratios(False)
                if (
                    kind_of_ratio(self._record, True) != "hazard"
                    and plan.entry is None
                    and "subdistribution" not in lacking
                ):
                    yield from self._ratios(True)


def results(draft: Draft) -> Iterator[Piece]:
    parts, intervals = _Results(draft), draft.brief.intervals
    for part in (parts.curves, parts.companion, parts.medians, parts.ratios):
        yield from part()
    if draft.brief.record.plan.estimand == "survival":
        draft.more_methods.insert(0, "Survival is reported as risk, which is one minus it.")
    kind = "Intervals of curves were simultaneous over time, and all" if intervals.band else "Intervals"
    draft.more_methods.append(f"{kind} had a confidence level of {draft.brief.level}.")
    if intervals.small_sample:
        draft.more_methods.append(
            "Except for hazard ratios, they were corrected for leverage, with Satterthwaite's degrees of freedom."
        )
