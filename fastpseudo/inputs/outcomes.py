"""Follow-up times and event codes."""

from typing import Any

import numpy as np

from fastpseudo_kernels.arrays import Floats, Ints

from ..errors import InputError
from .columns import Column, folded, lookalikes, means_unknown, spells_number
from .limits import MOST_CAUSES
from .log import Log
from .messages import find_label, listing, shown

_YES_NO = {"no": 0.0, "false": 0.0, "yes": 1.0, "true": 1.0}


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


def _as_code(label: Any) -> float | None:
    """The number that a label stands for, if it is a number, a boolean, or yes or no."""
    if isinstance(label, np.bool_) or spells_number(label):
        return float(label)
    return _YES_NO.get(folded(label)) if isinstance(label, str) else None


def _numeric(name: Any, codes: list[float], censored: Any) -> tuple[list[Any], Any]:
    """Each level's meaning, and the meaning that is censored, for a column of numbers."""
    chosen = 0.0 if censored is None else _as_code(censored)
    if odd := [code for code in codes if code != chosen and (code < 0 or not code.is_integer())]:
        raise InputError(
            f"Column {shown(name)} holds {listing(odd, 3)}, but event codes are whole numbers, 0 or more. "
            "Correct them, or pass censored= if one of them means censored."
        )
    if censored is None and 0 not in codes and set(codes) != {1}:
        raise InputError(
            f"Column {shown(name)} holds {listing(codes)} and no 0, so it is unclear which rows are censored. "
            f"Pass censored={codes[0]:g} if that code means censored, or censored=0 if no row is."
        )
    return [int(code) if code.is_integer() else code for code in codes], censored if chosen is None else chosen


def _labelled(name: Any, labels: list[Any], censored: Any, log: Log) -> tuple[list[Any], Any]:
    """The same for a column of words."""
    meanings = [0 if _as_code(label) == 0 else label for label in labels]
    unknown = [label for label in labels if means_unknown(label) and label != censored]
    if censored is None:
        strays = [label for label in labels if _as_code(label) is None]
        if any(_as_code(label) for label in labels) or (unknown and 0 in meanings):
            raise InputError(
                f"Column {shown(name)} holds {listing(strays, 3)} among its event codes. Correct it or set it to "
                "missing. If it is a cause, pass censored= with the value that means censored."
            )
        if 0 not in meanings:
            raise InputError(
                f"Column {shown(name)} holds {listing(labels)}. Pass censored= with the value that means censored, "
                "or censored=0 if no row is."
            )
    if twins := lookalikes([meaning for meaning in meanings if meaning != 0]):
        raise InputError(f"Column {shown(name)} holds both {listing(twins)}. Spell each outcome in one way.")
    if unknown:
        log.warn(f"{listing(unknown)} in column {shown(name)} counts as an event. Set it to missing if it is not one.")
    return meanings, 0 if censored is None or _as_code(censored) == 0 else censored


def event_status(column: Column, censored: Any, log: Log) -> tuple[Ints, tuple[Any, ...]]:
    """Each row's status, 0 for censored and otherwise the position of its cause from 1; and the causes' labels."""
    if np.ndim(censored):
        raise InputError(f"censored must be one value, not {shown(censored)}. Recode the others to that value.")
    values = column.values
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
    codes = [code for label in factor.levels if (code := _as_code(label)) is not None]
    if len(codes) == len(factor.levels):
        meanings, chosen = _numeric(column.name, codes, censored)
    else:
        meanings, chosen = _labelled(column.name, list(factor.levels), censored, log)
    if (position := find_label(chosen, meanings)) is not None:
        chosen = meanings[position]
    elif chosen != 0:
        raise InputError(
            f"censored={shown(censored)} does not occur in column {shown(column.name)}, which holds "
            f"{listing(factor.levels)}. Pass one of those, or censored=0 if no row is censored."
        )
    causes = tuple(dict.fromkeys(meaning for meaning in meanings if meaning != chosen))
    status = np.array([0 if meaning == chosen else causes.index(meaning) + 1 for meaning in meanings])
    return status.take(factor.values), causes


def check_cause(estimand: str, cause: Any) -> None:
    if cause is not None and estimand in ("survival", "rmst"):
        raise InputError(
            f"estimand={estimand!r} counts events of any cause, and would ignore cause={shown(cause)}. "
            "Leave cause out, or ask for 'cif' or 'rmtl'."
        )


def cause_code(estimand: str, cause: Any, causes: tuple[Any, ...]) -> int | None:
    """The status code of the event of interest, or None for any event."""
    if estimand in ("survival", "rmst") or not causes or (cause is None and len(causes) == 1):
        return None
    if cause is None:
        raise InputError(
            f"estimand={estimand!r} needs cause=, since the data have several: {listing(causes, MOST_CAUSES)}."
        )
    position = find_label(cause, causes)
    if position is None and _as_code(cause) is not None:
        position = find_label(_as_code(cause), causes)
    if position is None:
        raise InputError(f"cause={shown(cause)} does not occur. The causes present are {listing(causes, MOST_CAUSES)}.")
    return position + 1
