"""Arrays that are passed beside the table: the known propensity scores."""

import re
from collections.abc import Hashable
from typing import Any

import numpy as np

from fastpseudo_kernels.runtime.arrays import Floats, Ints

from ...core.errors import InputError
from ...core.log import Log
from ...core.messages import find_label, label_text, listing
from ...core.spelling import folded
from ...core.voice import Message

_BACKWARDS = 4.0
"""The z-score by which an arm's own rows must have the lower scores for it, before the user is asked about them."""


def column_labels(given: Any) -> list[Hashable] | None:
    """Return the names of a table's columns, or of one column. Numbers that only count the columns are no names."""
    if isinstance(given, dict):
        return list(given)
    if getattr(getattr(given, "dtype", None), "names", None):
        return list(given.dtype.names)
    labels = getattr(given, "column_names", getattr(given, "columns", None))
    if labels is None:
        return None if getattr(given, "name", None) is None else [given.name]
    return None if type(labels).__name__ == "RangeIndex" and len(labels) == 1 else list(labels)


def _named_arm(label: object, arms: tuple[Hashable, ...]) -> int | None:
    """Return the arm that a column is called after, as in "Surgery", "surgery" or "p_Surgery".

    A bare digit must match whole.
    """
    if (exact := find_label(label, arms)) is not None or not isinstance(label, str):
        return exact
    names = [folded(label_text(arm)) for arm in arms]
    inside = [
        name
        for name in names
        if not name.isdigit() and re.search(rf"(^|[_.(=:\[]){re.escape(name)}[)\]]?$", folded(label))
    ]
    return names.index(max(inside, key=len)) if inside else None


def _by_name(values: Floats, labels: list[Hashable] | None, arms: tuple[Hashable, ...]) -> Floats:
    named = [_named_arm(label, arms) for label in labels or []]
    if len(arms) == 2 and values.shape[1:] in ((), (1,)):
        both = np.column_stack([1 - values, values])
        return both[:, ::-1] if named == [0] else both
    if values.ndim != 2 or all(arm in (None, position) for position, arm in enumerate(named)):
        return values
    unnamed = [position for position, arm in enumerate(named) if arm is None]
    lacking = [arm for arm in range(len(arms)) if arm not in named]
    if len(lacking) == len(unnamed) == 1:
        named[unnamed[0]] = lacking.pop()
    if lacking:
        raise InputError(
            f"The columns of the known scores are called {listing(labels or [])}, which fits the arms {listing(arms)} "
            "only in part. Name each column after its arm."
        )
    return values[:, [named.index(arm) for arm in range(len(arms))]]


def _check_direction(values: Floats, arm: Ints, arms: tuple[Hashable, ...], log: Log) -> None:
    for position, scores in enumerate(values.T):
        in_arm = arm == position
        noise = scores.std() * np.sqrt(1 / in_arm.sum() + 1 / (~in_arm).sum())
        if scores[~in_arm].mean() - scores[in_arm].mean() > max(_BACKWARDS * noise, 1e-9):
            words = "The known scores for {arm:arm} are lower in its own {rows} than in the others, so they may belong "
            advice = f"Give a table with a column for each of {listing(arms)}."
            log.warn(Message(words + "to another arm.", advice, arm=arms[position]))
            return


def known_scores(
    values: Floats, labels: list[Hashable] | None, arm: Ints, arms: tuple[Hashable, ...], log: Log
) -> Floats:
    """Check known scores, and return them as (arms, rows). Columns that are called after the arms are read by name."""
    values = _by_name(values, labels, arms)
    if values.shape[1:] != (len(arms),):
        raise InputError(
            f"Known scores need one column for each of the arms {listing(arms)}, but have shape {values.shape}. "
            "With two arms, the later arm's scores alone will do."
        )
    if (outside := (values < 1e-150) | (values > 1)).any():
        raise InputError(f"Known scores must lie strictly between 0 and 1, but one is {values[outside][0]:g}.")
    totals = values.sum(axis=1)
    if abs(worst := totals[np.abs(totals - 1).argmax()]) > 1.001 or worst < 0.999:
        raise InputError(f"Known scores must add up to 1 over the arms, but in one row they add up to {worst:g}.")
    _check_direction(values, arm, arms, log)
    return np.ascontiguousarray(values.T)
