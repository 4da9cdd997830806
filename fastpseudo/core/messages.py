"""The wording that errors, warnings and summaries share."""

import difflib
import functools
import inspect
import unicodedata
from collections.abc import Callable, Collection, Iterable, Sequence
from numbers import Integral, Real
from typing import Any, ParamSpec, TypeVar

import numpy as np

from .errors import InputError

Parameters = ParamSpec("Parameters")
Result = TypeVar("Result")


def label_text(label: Any) -> str:
    """A label as a reader expects it: 1.0, which is how many files store 1, is 1."""
    if isinstance(label, float | np.floating):
        return f"{label:.15g}"
    return str(label)


def shown(value: Any) -> str:
    """A value inside a message, with text in quotes."""
    text = repr(str(value)) if isinstance(value, str) else label_text(value)
    return text if len(text) <= 80 else text[:77] + "..."


def listing(values: Iterable[Any], most: int = 8) -> str:
    items = list(values)
    text = ", ".join(shown(item) for item in items[:most])
    return f"{text} and {len(items) - most:,} more" if len(items) > most else text


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def suggestion(name: Any, options: Iterable[Any]) -> str:
    """A sentence that offers the nearest of ``options``, or else lists them."""
    by_text = {str(option).casefold().strip(): option for option in options}
    close = difflib.get_close_matches(str(name).casefold().strip(), by_text, n=1)
    return f"Did you mean {shown(by_text[close[0]])}?" if close else f"Choose from {listing(by_text.values(), 12)}."


def choice(option: str, value: Any, allowed: Collection[str]) -> str:
    if not isinstance(value, str) or value not in allowed:
        raise InputError(f"{option}={shown(value)} is not known. {suggestion(value, allowed)}")
    return value


def spell_checked(function: Callable[Parameters, Result]) -> Callable[Parameters, Result]:
    """Answer a misspelt keyword with the nearest one."""
    known = list(inspect.signature(function).parameters)

    @functools.wraps(function)
    def checked(*arguments: Parameters.args, **keywords: Parameters.kwargs) -> Result:
        for name in keywords:
            if name not in known:
                raise InputError(f"{function.__name__} has no option {name!r}. {suggestion(name, known)}")
        return function(*arguments, **keywords)

    return checked


def real_number(option: str, value: Any) -> None:
    if not isinstance(value, Real) or not np.isfinite(float(value)):
        raise InputError(f"{option} must be a finite number, not {shown(value)}.")


def whole_number(option: str, value: Any, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{option} must be a whole number, {least} or more, not {shown(value)}.")
    return int(value)


def fraction(option: str, value: Any) -> float:
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise InputError(f"{option} must be a number between 0 and 1, such as 0.95, not {shown(value)}.")
    return float(value)


def find_label(label: Any, labels: Sequence[Any]) -> int | None:
    """Where a label stands. One typed as text, as on the command line, also finds the number that it spells."""
    if np.ndim(label) == 0:
        text = unicodedata.normalize("NFC", label_text(label))
        for same in (lambda known: bool(known == label), lambda known: label_text(known) == text):
            for position, known in enumerate(labels):
                if same(known):
                    return position
    return None


def arm_position(option: str, label: Any, arms: Sequence[Any]) -> int:
    position = find_label(label, arms)
    if position is None:
        raise InputError(f"{option}={shown(label)} is not an arm. {suggestion(label, arms)}")
    return position


def as_labels(given: Any) -> tuple[Any, ...]:
    """One label, or several."""
    return tuple(given) if isinstance(given, Iterable) and not isinstance(given, str | bytes) else (given,)
