"""Which tables each figure draws."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from fastpseudo_kernels.runtime.arrays import Floats

from ..core.errors import FitError, InputError
from ..core.log import Log, muted
from ..core.messages import arm_position, choice
from ..diagnostics.checks import with_findings
from ..diagnostics.evidence import Focus
from ..estimators.registry import methods
from ..inputs.options.estimands import CHANCES, OVER_A_SPAN
from ..inputs.options.keywords import another_question
from ..inputs.options.times import asked_times
from ..results.answers import about
from ..results.balance import balance_table
from ..results.fine_curves import event_times, fine_curves
from ..results.follow_up import NumbersAtRisk, flow_table
from ..results.labels import Labels
from ..results.masking import Masking, count_text
from ..results.record import Question, Record, answer
from ..results.tables import Intervals, arms_table, averaged, contrasts_table, on_scale
from . import curve_plots as drawing
from . import flow, style, wording
from . import weight_plots as weights
from .style import Canvas

_MOST_ARMS_IN_PAIRS = 4
_WHOLE_TIMES = 100


@dataclass(frozen=True, kw_only=True)
class Looks:
    """The options of `Effects.plot` that change how it looks."""

    risk: bool = False
    percent: bool = False
    order: Sequence[object] | None = None
    labels: Labels = field(default_factory=Labels)
    masking: Masking = field(default_factory=Masking)
    colors: Mapping[Hashable, Hashable] | Sequence[Hashable] | None = None
    ticks: Any = None
    at_risk: bool | str = False
    events: bool = False


def whole_curve(record: Record, last: float | None = None, estimand: str | None = None, cause: object = None) -> Record:
    """Answer on a fine grid, to ``last`` or to the end of the follow-up that all arms share."""
    cohort = record.cohort
    shared = min(part.cohort.last_times.min() for part in record.each)
    start = 0.0 if cohort.entry is None else min(cohort.entry.min(), shared)
    events = event_times(record, last or shared)
    early = events[np.linspace(0, len(events) - 1, min(len(events), _WHOLE_TIMES // 2)).astype(int)]
    with muted():
        try:
            times = cohort.clock(np.union1d(np.linspace(start, last or shared, _WHOLE_TIMES // 2 + 1), early))
            times = np.unique([0, *np.floor(times), times[-1]]) if record.plan.design.whole_periods else times
            plan = partial(another_question, times=times, estimand=estimand, cause=cause, others=methods())
            return answer(record, Question(plan=plan, focus=Focus(drawn=True)))
        except FitError:  # A censoring weight may not exist that late.
            if last is not None:
                raise
            return whole_curve(record, float(record.grid.times[-1]), estimand, cause)


def to_draw(record: Record, whole: bool) -> Record:
    if whole:
        record = whole_curve(record)
        with_findings(Log(), about("the whole curve", record.findings)).emit()
    return record


def _frame(record: Record, looks: Looks) -> drawing.Frame:
    cohort, plan = record.cohort, record.plan
    if (looks.risk or looks.percent) and plan.estimand not in CHANCES:
        raise InputError(f"risk and percent are for probabilities, not for estimand={plan.estimand!r}. See Effects.at.")
    time, value = wording.axis_names(record, looks.labels)
    surviving = (plan.estimand == "survival" and not looks.risk) or (plan.estimand == "state" and cohort.starts_at_one)
    start = 0.0 if cohort.entry is None else min(cohort.entry.min(), record.grid.times[0])
    return drawing.Frame(
        time_name=time,
        value_name="Cumulative risk" if looks.risk and plan.estimand == "survival" else value,
        steps=plan.estimand not in OVER_A_SPAN and not plan.method.smooth,
        start=float(cohort.clock(start)),
        first=None if plan.estimand == "rate" else 1.0 if surviving else start if plan.estimand == "rmst" else 0.0,
        percent=looks.percent,
        ticks=None if looks.ticks is None else np.asarray(asked_times(looks.ticks), float).tolist(),
    )


def _at_risk(record: Record, arms: list[int], looks: Looks) -> tuple[str, Callable[[Floats], list[list[str]]]] | None:
    if looks.at_risk is False:
        if looks.events:
            raise InputError("events would be ignored with at_risk=False, since they are part of that table.")
        return None
    weighted = (
        isinstance(looks.at_risk, str) and choice("at_risk", looks.at_risk, ("weighted", "unweighted")) == "weighted"
    )
    if weighted:
        record.require("weighted numbers at risk", "at_risk='weighted'")
    counted = NumbersAtRisk(record, weighted, looks.masking)

    def row(arm: int, ticks: Floats) -> list[str]:
        left, events = counted.at(arm, ticks)
        return [
            count_text(n) + (f" ({count_text(d)})" if looks.events else "") for n, d in zip(left, events, strict=True)
        ]

    title = "Weighted number at risk" if weighted else "Number at risk"
    title += "" if record.noun == "patients" else f", {record.noun}"
    return f"{title} (events)" if looks.events else title, lambda ticks: [row(arm, ticks) for arm in arms]


def _look(record: Record, arm: int, position: int, colors: Any) -> dict[str, object]:
    look, arms = style.look(arm), record.cohort.arms
    if isinstance(colors, Mapping):
        by_arm = {arm_position("colors", label, arms): colour for label, colour in colors.items()}
        return look | {"color": by_arm.get(arm, look["color"])}
    if colors is not None and (isinstance(colors, str) or len(colors) <= position):
        raise InputError("colors must be a dict from arm to colour, or a list with one colour for each arm.")
    return look if colors is None else look | {"color": colors[position]}


def _fine(record: Record) -> tuple[Floats, Floats] | None:
    """Return the curves on a fine grid, if lines are drawn.

    A few times are drawn as points, unless they are all the periods there are.
    """
    times = record.grid.times
    every_period = record.plan.design.whole_periods and len(times) >= max(times[-1], 2)
    return fine_curves(record) if len(times) >= drawing.FEWEST_FOR_A_LINE or every_period else None


def curves(record: Record, ax: Canvas, intervals: Intervals, looks: Looks) -> Any:
    labels, frame, table = record.cohort.arms, _frame(record, looks), arms_table(record, intervals)
    arms = (
        list(range(len(labels))) if looks.order is None else [arm_position("order", arm, labels) for arm in looks.order]
    )
    if not arms:
        raise InputError("order must name at least one arm.")
    fine = _fine(record)
    if looks.risk and record.plan.estimand == "survival":
        table = table.assign(estimate=1 - table["estimate"], lower=1 - table["upper"], upper=1 - table["lower"])
        fine = fine and (fine[0], 1 - fine[1])
    drawn = [
        drawing.Curve(
            name=looks.labels.arm(labels[arm]),
            fine=None if fine is None else (fine[0], fine[1][arm]),
            table=table[arm :: len(labels)],
            look=_look(record, arm, position, looks.colors),
        )
        for position, arm in enumerate(arms)
    ]
    return drawing.arms(ax, drawn, frame, _at_risk(record, arms, looks))


def contrasts(record: Record, ax: Canvas, scale: str, reference: object, intervals: Intervals, looks: Looks) -> Any:
    if reference is None and len(record.cohort.arms) > _MOST_ARMS_IN_PAIRS:
        reference = record.cohort.arms[0]
    ratio, intervals = on_scale(scale, record.plan.estimand, intervals)
    looks = replace(looks, risk=intervals.of_risks)
    table, frame = contrasts_table(record, scale, reference, intervals), _frame(record, looks)
    if ratio and looks.percent:
        raise InputError("percent is for differences, not for a ratio.")
    first = (1.0 if frame.first == 1.0 else None) if ratio else 0.0
    fine, arms = _fine(record), record.cohort.arms
    if fine is not None and looks.risk and record.plan.estimand == "survival":
        fine = fine[0], 1 - fine[1]

    def line(pair: Any) -> tuple[Floats, Floats] | None:
        if fine is None:
            return None
        compared, base = (fine[1][arms.index(arm)] for arm in pair)
        return fine[0], np.divide(
            compared, base, out=np.nan * compared, where=(compared > 0) & (base > 0)
        ) if ratio else compared - base

    drawn = [
        drawing.Curve(
            name=" vs ".join(map(looks.labels.arm, pair)), table=part, look=style.look(position), fine=line(pair)
        )
        for position, (pair, part) in enumerate(table.groupby(["arm", "reference"], sort=False, observed=True))
    ]
    return drawing.contrasts(
        ax,
        drawn,
        replace(frame, value_name=f"{frame.value_name}: {'ratio' if ratio else 'difference'}", first=first),
        ratio,
    )


def love(record: Record, ax: Any, data: Any, labels: Labels, masking: Masking) -> Any:
    draw = weights.before_against_after if record.plan.codes and data is None else weights.love
    return draw(ax, averaged(record, partial(balance_table, data=data, masking=masking, labels=labels)))


def overlap(record: Record, ax: Canvas, mirrored: bool, labels: Labels) -> Any:
    balancing, cohort = record.analysis.balancing, record.cohort
    names = [labels.arm(arm) for arm in cohort.arms]

    def shares(scores: Floats, weight: Floats) -> Floats:
        return np.array(
            [
                np.histogram(scores[rows], weights.EDGES, weights=weight[rows])[0] / weight[rows].sum()
                for rows in cohort.rows
            ]
        )

    if not mirrored:
        return weights.strips(
            ax, names, np.array([shares(scores, np.ones(len(cohort))) for scores in balancing.scores])
        )
    if len(names) != 2:
        raise InputError(f"A mirrored histogram is for two arms, but there are {len(names)}. Leave mirrored out.")
    return weights.mirrored(
        ax, names, *(shares(balancing.scores[1], weight) for weight in (cohort.weight, balancing.weight))
    )


def flow_diagram(record: Record, ax: Canvas, labels: Labels, masking: Masking) -> Any:
    sizes = dict(zip(map(labels.arm, record.cohort.arms), record.cohort.sizes.tolist(), strict=True))
    return flow.draw(ax, flow_table(record, masking), sizes, record.noun)
