"""Which tables each figure draws."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from fastpseudo_kernels.runtime.arrays import Floats

from ..core.errors import FitError, InputError
from ..core.log import Log, muted
from ..core.messages import Labels, arm_position, choice, label_text, named
from ..diagnostics.checks import with_findings
from ..diagnostics.evidence import Focus
from ..estimators.registry import methods
from ..inputs.options.keywords import another_question
from ..inputs.options.times import asked_times
from ..results.answers import about
from ..results.balance import balance_table
from ..results.description import flow_table
from ..results.record import Question, Record, answer
from ..results.subgroups import Groups
from ..results.tables import Intervals, arms_table, averaged, contrasts_table
from . import curve_plots as drawing
from . import flow, forest, style, wording
from . import weight_plots as weights

_MOST_ARMS_IN_PAIRS = 4
_WHOLE_TIMES = 100


@dataclass(frozen=True, kw_only=True)
class Looks:
    """The options of `Effects.plot` that change how it looks."""

    risk: bool = False
    percent: bool = False
    order: Sequence[Any] | None = None
    labels: Labels = field(default_factory=dict)
    colors: Mapping[Any, Any] | Sequence[Any] | None = None
    ticks: Any = None
    at_risk: bool | str = False
    events: bool = False


def labels_for(record: Record, labels: Labels | None) -> Labels:
    """The user's, over those that the file gave its columns."""
    if labels is not None and not isinstance(labels, Mapping):
        raise InputError("labels must be a dict from a column, a level or an arm to what it should be called.")
    return record.cohort.origin.labels | dict(labels or {})


def whole_curve(record: Record, last: float | None = None, estimand: str | None = None) -> Record:
    """On a fine grid, to ``last`` or to the end of the follow-up that all arms share."""
    cohort = record.cohort
    shared = min(part.cohort.time[rows.stop - 1] for part in record.each for rows in part.cohort.rows)
    start = 0.0 if cohort.entry is None else min(cohort.entry.min(), shared)
    with muted():
        try:
            times = cohort.clock(np.linspace(start, last or shared, _WHOLE_TIMES + 1))
            plan = partial(another_question, times=times, estimand=estimand, cause=None, others=methods())
            return answer(record, Question(plan=plan, focus=Focus(drawn=True)))
        except FitError:  # A censoring weight may not exist that late.
            if last is not None:
                raise
            return whole_curve(record, float(record.grid.times[-1]), estimand)


def to_draw(record: Record, whole: bool) -> Record:
    if whole:
        record = whole_curve(record)
        with_findings(Log(), about("the whole curve", record.findings, {})).emit()
    return record


def _frame(record: Record, looks: Looks) -> drawing.Frame:
    cohort, plan = record.cohort, record.plan
    if (looks.risk or looks.percent) and plan.estimand not in ("survival", "cif"):
        raise InputError(f"risk and percent are for probabilities, not for estimand={plan.estimand!r}. See Effects.at.")
    time, value = wording.axis_names(cohort, plan, looks.labels)
    surviving = plan.estimand == "survival" and not looks.risk
    start = 0.0 if cohort.entry is None else min(cohort.entry.min(), record.grid.times[0])
    return drawing.Frame(
        time_name=time,
        value_name="Cumulative risk" if looks.risk and plan.estimand == "survival" else value,
        steps=plan.estimand not in ("rmst", "rmtl") and not plan.method.smooth,
        start=float(cohort.clock(start)),
        first=1.0 if surviving else start if plan.estimand == "rmst" else 0.0,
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
    cohort = record.cohort

    def row(rows: slice, ticks: Floats) -> list[str]:
        time, ticks = cohort.time[rows], cohort.inside(ticks)
        weight = record.analysis.balancing.share(rows) * len(time) if weighted else np.ones(len(time))
        entered = [
            weight.sum() if cohort.entry is None else weight @ (cohort.entry[rows] < max(tick, 1e-300))
            for tick in ticks
        ]
        left = entered - np.append(0.0, np.cumsum(weight))[np.searchsorted(time, ticks * (1 - 1e-12))]
        events = np.append(0.0, np.cumsum(weight * cohort.of_cause[rows]))[
            np.searchsorted(time, ticks * (1 + 1e-12), "right")
        ]
        return [f"{n:z,.0f} ({d:,.0f})" if looks.events else f"{n:z,.0f}" for n, d in zip(left, events, strict=True)]

    title = "Weighted number at risk" if weighted else "Number at risk"
    return f"{title} (events)" if looks.events else title, lambda ticks: [row(cohort.rows[arm], ticks) for arm in arms]


def _look(record: Record, arm: int, position: int, colors: Any) -> dict[str, Any]:
    look, arms = style.look(arm), record.cohort.arms
    if isinstance(colors, Mapping):
        by_arm = {arm_position("colors", label, arms): own for label, own in colors.items()}
        return look | {"color": by_arm.get(arm, look["color"])}
    if colors is not None and (isinstance(colors, str) or len(colors) <= position):
        raise InputError("colors must be a dict from arm to colour, or a list with one colour for each arm.")
    return look if colors is None else look | {"color": colors[position]}


def curves(record: Record, ax: Any, intervals: Intervals, looks: Looks) -> Any:
    labels, frame, table = record.cohort.arms, _frame(record, looks), arms_table(record, intervals)
    arms = (
        list(range(len(labels))) if looks.order is None else [arm_position("order", arm, labels) for arm in looks.order]
    )
    if not arms:
        raise InputError("order must name at least one arm.")
    if looks.risk and record.plan.estimand == "survival":
        table = table.assign(estimate=1 - table["estimate"], lower=1 - table["upper"], upper=1 - table["lower"])
    drawn = [
        drawing.Curve(
            name=named(labels[arm], looks.labels),
            table=table[arm :: len(labels)],
            look=_look(record, arm, position, looks.colors),
        )
        for position, arm in enumerate(arms)
    ]
    return drawing.arms(ax, drawn, frame, _at_risk(record, arms, looks))


def contrasts(record: Record, ax: Any, scale: str, reference: Any, intervals: Intervals, looks: Looks) -> Any:
    if reference is None and len(record.cohort.arms) > _MOST_ARMS_IN_PAIRS:
        reference = record.cohort.arms[0]
    table, frame, ratio = contrasts_table(record, scale, reference, intervals), _frame(record, looks), scale == "ratio"
    if ratio and looks.percent:
        raise InputError("percent is for differences, not for scale='ratio'.")
    first = (1.0 if frame.first == 1.0 else None) if ratio else 0.0
    drawn = [
        drawing.Curve(name=" vs ".join(named(arm, looks.labels) for arm in pair), table=part, look=style.look(position))
        for position, (pair, part) in enumerate(table.groupby(["arm", "reference"], sort=False, observed=True))
    ]
    return drawing.contrasts(ax, drawn, replace(frame, value_name=f"{frame.value_name}: {scale}", first=first), ratio)


def relabelled(table: pd.DataFrame, labels: Labels) -> pd.DataFrame:
    """A balance table, whose rows are called "column" or "column=level", in the user's words."""
    words = {label_text(key): str(value) for key, value in labels.items()}

    def renamed(name: str) -> str:
        column, _, level = name.partition("=")
        if name in words or not level or not (column in words or level in words):
            return words.get(name, name)
        return f"{words.get(column, column)}: {words.get(level, level)}"

    return table.assign(covariate=table["covariate"].map(renamed))


def love(record: Record, ax: Any, data: Any, labels: Labels) -> Any:
    return weights.love(ax, relabelled(averaged(record, partial(balance_table, data=data)), labels))


def overlap(record: Record, ax: Any, mirrored: bool, labels: Labels) -> Any:
    balancing, cohort = record.analysis.balancing, record.cohort
    names = [named(arm, labels) for arm in cohort.arms]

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


def flow_diagram(record: Record, ax: Any, labels: Labels) -> Any:
    cohort = record.cohort
    sizes = {named(arm, labels): rows.stop - rows.start for arm, rows in zip(cohort.arms, cohort.rows, strict=True)}
    return flow.draw(ax, flow_table(record), sizes)


def subgroups(groups: Groups, ax: Any, time: Any, scale: str, reference: Any, level: float, labels: Labels) -> Any:
    first = groups.first
    when = first.grid.asked[first.grid.first_asked[groups.main_position if time is None else first.grid.find(time)]]
    table = groups.contrasts(scale, first.cohort.arms[0] if reference is None else reference, Intervals(level=level))
    tests = groups.tests(scale)
    rows = forest.Rows(
        table=table[table["time"] == when].drop_duplicates(["subgroup", "value", "arm"]),
        sizes={key: len(record.cohort.patients) for key, record in groups.records.items()},
        failures=list(groups.failures),
        p_values=dict(tests[tests["time"] == when][["subgroup", "p_value"]].to_numpy()),
    )
    axis = f"{wording.axis_names(first.cohort, first.plan, {})[1]} at {when:g}: {scale}"
    return forest.draw(ax, rows, axis, scale == "ratio", level, labels)
