"""What to call columns, arms, causes and levels."""

import re
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..core.errors import InputError
from ..core.messages import find_label, label_text, shown, suggestion
from ..core.spelling import spells_number
from ..inputs.formulas.variables import GAP
from ..inputs.options.aliases import Data
from ..inputs.tables.columns import Column
from ..inputs.tables.table import Table
from .record import Record

GivenLabels = Mapping[Any, str | Mapping[Any, str]]
_MOST_LEVELS = 1000


def _look_up(names: Mapping[Hashable, Hashable], label: Hashable) -> str | None:
    keys = list(names)
    position = next((at for at, key in enumerate(keys) if find_label(key, [label]) == 0), None)
    return None if position is None else str(names[keys[position]])


@dataclass(frozen=True)
class Labels:
    """These are the names that a reader is shown.

    ``levels`` are those of one column each, and ``anywhere`` those of whichever column has them. ``unit`` is that of
    time.
    """

    columns: dict[Hashable, str] = field(default_factory=dict)
    arms: dict[object, str] = field(default_factory=dict)
    causes: dict[Hashable, str] = field(default_factory=dict)
    levels: dict[Hashable, Mapping[Any, str]] = field(default_factory=dict)
    anywhere: dict[Hashable, str] = field(default_factory=dict)
    unit: str | None = None
    names: tuple[Hashable, ...] = ()
    """Those of the table's columns."""
    event: Hashable = None
    """The column whose codes the ``causes`` name."""

    def about(self, record: Record) -> "Labels":
        """Return the labels for an analysis whose outcome may be another, with causes of its own."""
        made = {} if record.plan.event == self.event else _made_causes(record)
        return replace(self, causes=made, event=record.plan.event) if made else self

    def column(self, name: Hashable) -> str:
        return label_text(self.columns.get(name, name))

    def arm(self, label: Hashable) -> str:
        return _look_up(self.arms, label) or label_text(label)

    def arm_in_a_sentence(self, label: Hashable, noun: str = "arm") -> str:
        """Name an arm inside a sentence, where a bare number would not read as a name."""
        return f"{noun} {self.arm(label)}" if spells_number(self.arm(label)) else self.arm(label)

    def cause(self, label: Hashable) -> str:
        return _look_up(self.causes, label) or label_text(label)

    def level(self, column: Hashable, label: Any) -> str:
        if label == GAP:
            return "Missing"
        return _look_up(self.levels.get(column, {}), label) or _look_up(self.anywhere, label) or label_text(label)

    def with_level(self, column: Hashable, label: Hashable) -> str:
        """Name a column's level, as in "size > 50" and "stage: II"."""
        level = self.level(column, label)
        if found := re.fullmatch(r"\s*([<>]=?|[≤≥])\s*(.*)", level):
            return f"{self.column(column)} {found[1].replace('<=', '≤').replace('>=', '≥')} {found[2]}"
        return f"{self.column(column)}: {level}"


def _made_causes(record: Record) -> dict[Hashable, str]:
    """Return what the codes of an outcome that was made from records stand for."""
    made = record.cohort.origin.provenance
    return {} if made is None else dict(enumerate(made.causes.get(record.plan.event, ()), 1))


def _levels(column: Column) -> tuple[Hashable, ...]:
    if column.coded:
        return column.levels
    known = column.values if column.missing is None else column.values[~column.missing]
    few = len(known) and len(np.unique(known[:_MOST_LEVELS])) <= _MOST_LEVELS / 10
    return tuple(np.unique(known).tolist()) if few else ()


def _unknown(key: Hashable, where: str, options: Iterable[Hashable]) -> InputError:
    return InputError(f"labels has the key {shown(key)}, which is no {where}. {suggestion(key, options)}")


def _with_unit(labels: Labels, record: Record) -> Labels:
    """Add the unit of time: the one that was given or read, or else one that the time column is called after."""
    plan, unit = record.plan, record.cohort.origin.unit
    pattern = r"(?<![a-z])(day|week|month|year)s" + "?" * plan.design.whole_periods + "(?![a-z])"
    if unit is None and (named := re.search(pattern, f"{labels.column(plan.time)} {plan.time}".lower())):
        unit = f"{named[1]}s" if record.cohort.origin.in_own_steps else None
    return replace(labels, unit=unit or ("periods" if plan.design.whole_periods else None))


def labels_for(
    record: Record, given: GivenLabels | None, data: Data | None = None, more: Iterable[tuple[Hashable, Hashable]] = ()
) -> Labels:
    """Lay the user's labels over those that the file gave its columns.

    ``data`` and ``more`` have other columns and levels.
    """
    cohort, plan = record.cohort, record.plan
    labels = Labels(columns=dict(cohort.origin.labels), names=cohort.origin.names, event=plan.event)
    given = {} if given is None else given
    if not isinstance(given, Mapping):
        raise InputError("labels must be a dict from a column, an arm or a cause to what it should be called.")
    described = {} if data is None or not given else (table := Table(data)).columns(table.names)
    levels = {name: _levels(column) for name, column in (cohort.variables | described).items() if given}
    for name, level in more:
        levels[name] = (*levels.get(name, ()), level)
    causes = (*cohort.codes, *cohort.origin.censored)
    levels |= {plan.treatment: cohort.arms, plan.event: causes}
    names = [*cohort.origin.names, *levels, *(str(term) for model in plan.models for term in model.terms)]
    for key, value in given.items():
        if isinstance(value, Mapping):
            if key not in names:
                raise _unknown(key, "column", names)
            renamed = {level: name for level, name in value.items() if level != key}
            for level in renamed if levels.get(key) else ():
                if find_label(level, levels[key]) is None:
                    raise _unknown(level, f"level of {shown(key)}", levels[key])
            labels.columns.update({key: value[key]} if key in value else {})
            special = {plan.treatment: labels.arms, plan.event: labels.causes}
            special.get(key, {}).update(renamed)
            labels.levels[key] = renamed
        elif find_label(key, cohort.arms) is not None:
            labels.arms.setdefault(key, value)
        elif key in names:
            labels.columns[key] = value
        elif find_label(key, causes) is not None:
            labels.causes.setdefault(key, value)
        elif key == GAP or any(find_label(key, known) is not None for known in levels.values()):
            labels.anywhere[key] = value
        else:
            options = [*names, *(level for known in levels.values() for level in known[:_MOST_LEVELS])]
            raise _unknown(key, "column, arm, cause or level of this analysis", options)
    return _with_unit(replace(labels, causes=_made_causes(record) | labels.causes), record)
