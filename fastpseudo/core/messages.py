"""The wording that errors, warnings and summaries share."""

import difflib
import functools
import inspect
import unicodedata
from collections.abc import Callable, Collection, Hashable, Iterable, Sequence
from numbers import Integral, Real
from typing import Any, ParamSpec, TypeVar

import numpy as np

from .errors import InputError

Parameters = ParamSpec("Parameters")
Result = TypeVar("Result")


def label_text(label: Hashable) -> str:
    """Return a label as a reader expects it: 1.0, which is how many files store 1, is 1."""
    if isinstance(label, float | np.floating):
        return f"{label:.15g}"
    return str(label)


def shown(value: object) -> str:
    """Return a value inside a message, with text in quotes."""
    text = repr(str(value)) if isinstance(value, str) else label_text(value)
    return text if len(text) <= 80 else text[:77] + "..."


def listing(values: Iterable[Any], most: int = 8) -> str:
    items = list(values)
    text = ", ".join(shown(item) for item in items[:most])
    return f"{text} and {len(items) - most:,} more" if len(items) > most else text


def series(items: Sequence[str]) -> str:
    """Join words as a sentence does, with "and" before the last."""
    return items[0] if len(items) == 1 else f"{', '.join(items[:-1])} and {items[-1]}"


def capital(words: str) -> str:
    return words[:1].upper() + words[1:]


def lower(words: str) -> str:
    return words[:1].lower() + words[1:]


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def suggestion(name: Hashable, options: Iterable[Hashable]) -> str:
    """Return a sentence that offers the nearest of ``options``, or else lists them."""
    by_text = {str(option).casefold().strip(): option for option in options}
    close = difflib.get_close_matches(str(name).casefold().strip(), by_text, n=1)
    return f"Did you mean {shown(by_text[close[0]])}?" if close else f"Choose from {listing(by_text.values(), 12)}."


def choice(option: str, value: object, allowed: Collection[str]) -> str:
    if not isinstance(value, str) or value not in allowed:
        raise InputError(f"{option}={shown(value)} is not known. {suggestion(value, allowed)}")
    return value


def without_annotations(function: Callable[Parameters, Result]) -> Callable[Parameters, Result]:
    """Keep our private type aliases out of ``help()``. The docstring gives the types in words."""
    signature = inspect.signature(function)
    bare = [parameter.replace(annotation=parameter.empty) for parameter in signature.parameters.values()]
    vars(function)["__signature__"] = signature.replace(parameters=bare, return_annotation=signature.empty)
    return function


def public_class(kind: type[Result]) -> type[Result]:
    """Apply `without_annotations` to every method of a class."""
    for member in vars(kind).values():
        if inspect.isfunction(member):
            without_annotations(member)
    return kind


def unknown_option(caller: str, name: str, known: Iterable[str]) -> InputError:
    elsewhere = "It cannot adjust for lists of codes. Put the codes that matter in as covariates."
    return InputError(f"{caller} has no option {name!r}. {elsewhere if name == 'codes' else suggestion(name, known)}")


def spell_checked(function: Callable[Parameters, Result]) -> Callable[Parameters, Result]:
    """Answer a misspelt keyword with the nearest one."""
    known = list(inspect.signature(function).parameters)

    @functools.wraps(function)
    def checked(*arguments: Parameters.args, **keywords: Parameters.kwargs) -> Result:
        for name in keywords:
            if name not in known:
                raise unknown_option(function.__qualname__.removesuffix(".__init__"), name, known)
        return function(*arguments, **keywords)

    return without_annotations(checked)


def real_number(option: str, value: object) -> None:
    if not isinstance(value, Real) or not np.isfinite(float(value)):
        raise InputError(f"{option} must be a finite number, not {shown(value)}.")


def whole_number(option: str, value: object, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{option} must be a whole number, {least} or more, not {shown(value)}.")
    return int(value)


def fraction(option: str, value: object) -> float:
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise InputError(f"{option} must be a number between 0 and 1, such as 0.95, not {shown(value)}.")
    return float(value)


def find_label(label: Any, labels: Sequence[Hashable]) -> int | None:
    """Say where a label stands. One typed as text, as on the command line, also finds the number that it spells."""
    if np.ndim(label) == 0:
        text = unicodedata.normalize("NFC", label_text(label))
        for same in (lambda known: bool(known == label), lambda known: label_text(known) == text):
            for position, known in enumerate(labels):
                if same(known):
                    return position
    return None


def arm_position(option: str, label: Hashable, arms: Sequence[Hashable]) -> int:
    position = find_label(label, arms)
    if position is None:
        raise InputError(f"{option}={shown(label)} is not an arm. {suggestion(label, arms)}")
    return position


def as_labels(given: object) -> tuple[Any, ...]:
    """Turn one label, or several, into a tuple."""
    return tuple(given) if isinstance(given, Iterable) and not isinstance(given, str | bytes) else (given,)
