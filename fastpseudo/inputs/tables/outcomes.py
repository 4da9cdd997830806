"""Follow-up times and event codes."""

import re
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from fastpseudo_kernels.runtime.arrays import Array, Floats, Ints

from ...core.errors import InputError
from ...core.limits import MOST_CAUSES
from ...core.log import Log
from ...core.messages import as_labels, find_label, label_text, listing, shown
from ...core.spelling import folded, lookalikes, looks_unknown, means_unknown, misspelling, near_miss, spells_number
from ...core.voice import Message
from .columns import Column

_YES_NO = {"no": 0.0, "false": 0.0, "yes": 1.0, "true": 1.0}
_BLANK = -np.inf
"""Stands for the censored rows once several codes, or a blank, have been made one. There need be none."""
_FLAGS_CENSORING = re.compile(r"(.*[_. ])?(cnsr|censor|censored|censoring|alive|survived)([_. ]?(flag|ind|\d+))?")
_SAYS_ALIVE = re.compile(r"\b(alive|living|censor\w*|event.free|no event)\b|^0\b")
_UNKNOWN_CODES = (8, 9, 88, 98, 99, 888, 998, 999, 9999)


def follow_up(column: Column) -> Floats:
    if column.values.dtype.kind == "b":
        raise InputError(f"Column {shown(column.name)} holds True and False, not times. Are time and event swapped?")
    time = column.numbers("A follow-up time is a finite duration. Correct it, or set it to missing.")
    if (lowest := time.min()) < 0:
        raise InputError(
            f"Column {shown(column.name)} holds the negative time {lowest:g}. Follow-up starts at 0: "
            "check the order of the dates, or remove such rows."
        )
    return np.require(time, requirements=["C", "A", "W"])


def as_code(label: Any) -> float | None:
    """Return the number that a label stands for, if it is a number, a boolean, or yes or no."""
    if isinstance(label, np.bool_) or spells_number(label):
        return float(label)
    return _YES_NO.get(folded(label)) if isinstance(label, str) else None


def _numeric(name: Hashable, codes: list[float], censored: Hashable) -> tuple[list[Hashable], Hashable]:
    """Return each level's meaning, and the meaning that is censored, for a column of numbers."""
    chosen = 0.0 if censored is None else as_code(censored)
    if odd := [code for code in codes if code != chosen and (code < 0 or not code.is_integer())]:
        raise InputError(
            f"Column {shown(name)} holds {listing(odd, 3)}, but event codes are whole numbers, 0 or more. "
            "Correct them, or pass censored= if one of them means censored."
        )
    if censored is None and 0 not in codes and set(codes) != {1}:
        raise InputError(
            f"Column {shown(name)} holds {listing(codes)} and no 0, so it is unclear which rows are censored. "
            f"Pass censored={codes[0]:g} if that code means censored, or censored=[] if no row is."
        )
    return [int(code) if code.is_integer() else code for code in codes], censored if chosen is None else chosen


def _labelled(name: Hashable, labels: list[Hashable], censored: Hashable) -> tuple[list[Hashable], Hashable]:
    """Return the same as `_numeric`, for a column of words."""
    meanings = [0 if as_code(label) == 0 else label for label in labels]
    unknown = [label for label in labels if means_unknown(label)]
    if censored is None:
        strays = [label for label in labels if as_code(label) is None]
        if any(as_code(label) for label in labels) or (unknown and 0 in meanings):
            raise InputError(
                f"Column {shown(name)} holds {listing(strays, 3)} among its event codes. Correct it or set it to "
                "missing. If it is a cause, pass censored= with the value that means censored."
            )
        if 0 not in meanings:
            raise InputError(
                f"Column {shown(name)} holds {listing(labels)}. Pass censored= with the value that means censored, "
                "or censored=[] if no row is."
            )
    if twins := lookalikes([meaning for meaning in meanings if meaning != 0]):
        raise InputError(f"Column {shown(name)} holds both {listing(twins)}. Spell each outcome in one way.")
    return meanings, 0 if censored is None or as_code(censored) == 0 else censored


def _check_absent(name: Hashable, censored: object, chosen: Any, labels: tuple[object, ...], log: Log) -> None:
    """Refuse or report a code for censored that no row has. That is what 0 is for, if nobody is."""
    fault = f"censored={shown(censored)} does not occur in column {shown(name)}, which holds {listing(labels)}"
    if chosen != 0 or (len(labels) > 1 and any(_SAYS_ALIVE.search(folded(str(label))) for label in labels)):
        raise InputError(f"{fault}. Pass one of those, or censored=[] if no row is censored.")
    if len(labels) > 1 and censored is not None:
        words = (
            "The code for censored does not occur in column {name:covariate}, which holds {labels:values}, so all of "
            "those count as events."
        )
        log.warn(Message(words, "If that is right, pass censored=[].", name=name, labels=labels))


def check_causes(name: Hashable, causes: tuple[object, ...], log: Log, censored: Sequence[Hashable] = ()) -> None:
    def doubtful(cause: object) -> bool:
        if isinstance(cause, str):
            misspelt = any(near_miss(cause, word) for word in (*censored, "alive", "living", "censored"))
            return misspelt or looks_unknown(cause) or bool(_SAYS_ALIVE.search(folded(cause)))
        return len(causes) > 1 and cause in _UNKNOWN_CODES and cause - 1 not in causes

    if unknown := list(filter(doubtful, causes)):
        advice = "If it is not one, add it to censored=, or set it to missing."
        log.warn(
            Message("{codes:values} in column {name:covariate} counts as an event.", advice, codes=unknown, name=name)
        )


def _is_blank(code: Hashable) -> bool:
    return code is None or str(code).strip() in ("", "<NA>") or (isinstance(code, float | np.floating) and code != code)


def blank_is_censored(censored: object) -> bool:
    return censored is not None and any(map(_is_blank, as_labels(censored)))


def one_censored_code(column: Column, censored: Any, labelled: Mapping[str, str], log: Log) -> tuple[Column, Hashable]:
    """Make one code of a list of them, or of a blank.

    A file's own code finds the label that it is ``labelled`` with.
    """
    several = (
        isinstance(censored, Iterable)
        and not isinstance(censored, str | bytes)
        and getattr(censored, "shape", None) != ()
    )
    codes = list(censored) if several else [censored]
    if any(np.ndim(code) for code in codes):
        raise InputError(f"censored must be one value or a list of values, not {shown(censored)}.")
    known = [
        labelled.get(label_text(code), code) if find_label(code, column.levels) is None else code
        for code in codes
        if not _is_blank(code)
    ]
    if censored is None or (not several and known):
        return column, known[0] if known else None
    rows = np.arange(len(column.values)) if column.missing is None else np.flatnonzero(~column.missing)
    factor = column.take(rows).factor() if len(rows) else replace(column, values=rows, levels=())
    levels, blank = factor.levels, len(known) < len(codes)
    found = [
        [
            at
            for at, level in enumerate(levels)
            if find_label(code, [level]) == 0 or (as_code(code) is not None and as_code(code) == as_code(level))
        ]
        for code in known
    ]
    merged = {at for positions in found for at in positions}
    absent = [code for code, positions in zip(known, found, strict=True) if not positions]
    absent += [np.nan] if blank and column.missing is None else []
    rest = [level for at, level in enumerate(levels) if at not in merged]
    if absent:
        fault = f"In censored, {listing(absent)} does not occur in column {shown(column.name)}"
        if len(absent) == len(codes):
            raise InputError(
                f"{fault}, which holds {listing(levels)}. Pass one of those, or censored=[] if no row is censored."
            )
        if len(rest) > 1:
            words = (
                "In censored, {absent:values} does not occur in column {name:covariate}, where {rest:values} count as "
            )
            log.warn(Message(words + "events.", "Check its spelling.", absent=absent, name=column.name, rest=rest))
    if not merged and blank and any(as_code(level) == 0 for level in rest):
        advice = "If it is not one, pass censored=[0, np.nan]."
        log.warn(Message("0 in column {name:covariate} counts as an event.", advice, name=column.name))
    values = np.full(len(column.values), len(levels))
    values[rows] = np.where(np.isin(factor.values, list(merged)), len(levels), factor.values)
    return Column(column.name, values, "categories", (*levels, _BLANK), None if blank else column.missing), _BLANK


def event_status(column: Column, censored: object, log: Log) -> tuple[Ints, tuple[Hashable, ...]]:
    """Return each row's status, 0 for censored and otherwise the position of its cause from 1; and the causes'
    labels.
    """
    values = column.values
    if censored is None and _FLAGS_CENSORING.fullmatch(folded(str(column.name))):
        words = (
            "Column {name:covariate} has the name of a censoring flag, but 1 in it counts as an event and 0 as "
            "censored."
        )
        advice = "If 1 means censored, as in CDISC's CNSR, pass censored=1. If not, pass censored=0."
        log.warn(Message(words, advice, name=column.name))
    if (
        column.kind == "numbers"
        and censored is None
        and (values.dtype.kind == "b" or ((values == 0) | (values == 1)).all())
    ):
        return values.astype(np.int64), (1,) if values.any() else ()
    factor = column.factor()
    if len(factor.levels) > MOST_CAUSES + 1 or column.kind in ("dates", "days"):
        raise InputError(
            f"Column {shown(column.name)} has {len(factor.levels):,} distinct values, such as "
            f"{shown(factor.levels[-1])}, but an event column holds codes for at most {MOST_CAUSES} causes. "
            "Are time and event swapped?"
        )
    codes = [code for label in factor.levels if (code := as_code(label)) is not None]
    if len(codes) == len(factor.levels):
        meanings, chosen = _numeric(column.name, codes, censored)
    else:
        meanings, chosen = _labelled(column.name, list(factor.levels), censored)
    if (position := find_label(chosen, meanings)) is not None:
        chosen = meanings[position]
    elif chosen != _BLANK:
        _check_absent(column.name, censored, chosen, factor.levels, log)
    causes = tuple(dict.fromkeys(meaning for meaning in meanings if meaning != chosen))
    # A list of codes for censored has become one, and the column still has their labels.
    check_causes(column.name, causes, log, [chosen, *(level for level in column.levels if level not in factor.levels)])
    status = np.array([0 if meaning == chosen else causes.index(meaning) + 1 for meaning in meanings])
    status = status.take(factor.values)
    check_spelling(column.name, status - 1, causes, "kinds of event", log)
    return status, causes


def check_cause(estimand: str, cause: object) -> None:
    if cause is not None and estimand in ("survival", "rmst"):
        raise InputError(
            f"estimand={estimand!r} counts events of any cause, and would ignore cause={shown(cause)}. "
            "Leave cause out, or ask for 'cif' or 'rmtl'."
        )


def cause_code(estimand: str, cause: Hashable, causes: tuple[Hashable, ...]) -> int | None:
    """Return the status code of the event of interest, or None for any event."""
    if estimand in ("survival", "rmst") or not causes or (cause is None and len(causes) == 1):
        return None
    if cause is None:
        raise InputError(
            f"estimand={estimand!r} needs cause=, since the data have several: {listing(causes, MOST_CAUSES)}."
        )
    position = find_label(cause, causes)
    if position is None and as_code(cause) is not None:
        position = find_label(as_code(cause), causes)
    if position is None:
        raise InputError(f"cause={shown(cause)} does not occur. The causes present are {listing(causes, MOST_CAUSES)}.")
    return position + 1


def check_spelling(name: Hashable, codes: Array, labels: Sequence[Hashable], what: str, log: Log) -> None:
    """Warn of a label that looks like a slip for another. ``codes`` are positions in ``labels``, or -1."""
    if any(isinstance(label, str) for label in labels):
        counts = np.bincount(codes + 1, minlength=len(labels) + 1)[1:].tolist()
        if pair := misspelling(labels, counts):
            words = (
                "Column {name:covariate} holds {pair:values}, which differ only in case or spelling, but count as two "
                "{what}."
            )
            log.warn(Message(words, "If they are one, spell it in one way.", name=name, pair=pair, what=what))
