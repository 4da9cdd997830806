"""What a label spells: a number, an unknown value, or the same as another label."""

import difflib
import re
import unicodedata
from collections.abc import Hashable, Sequence
from decimal import Decimal
from itertools import permutations
from numbers import Real
from typing import Any

from .errors import InputError
from .messages import shown, suggestion

NUMBER = re.compile(r"\s*[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?\s*", re.ASCII)


_UNKNOWN = re.compile(r"\W*|n/?a|#n/a|nan|null|none|unk|unknown|missing|not (known|recorded|available)")


_TYPESET = re.compile(
    r"(?:(?P<minus>[-\u2010-\u2015\u2212\uff0d] ?)|(?P<open>\())?"
    r"(?P<digits>(?:[0-9]{1,3}(?:[\s'\u2019][0-9]{3})+(?:[.,][0-9]*)?|[0-9][0-9.,]*|[.,][0-9]+)(?:[eE][-+]?[0-9]+)?)(?P<close>\))?"
)
_RARE_SLIP = 0.25
_DOUBTFUL = re.compile(
    r"\b(n/a|unknown|missing|blank|lost|ltfu|emigrat\w*|withdr[ae]wn?|refus(ed|al)|un(specified|determined|recorded)"
    r"|not (known|recorded|available|applicable|stated|reported|documented|specified|evaluable)"
    r"|no (answer|data|information)|do(n.t| not) know)\b"
)


def spells_number(label: Hashable) -> bool:
    return isinstance(label, Real | Decimal) or (isinstance(label, str) and NUMBER.fullmatch(label) is not None)


def typeset_number(text: str) -> str:
    """Undo what a typesetter or an accountant does to a number: a long minus, brackets, and spaces between
    thousands.
    """
    if not (match := _TYPESET.fullmatch(text.strip())) or bool(match["open"]) != bool(match["close"]):
        return text.strip()
    return ("-" if match["minus"] or match["open"] else "") + re.sub(r"[\s'\u2019]", "", match["digits"])


def means_unknown(label: object) -> bool:
    return isinstance(label, str) and _UNKNOWN.fullmatch(folded(label)) is not None


def looks_unknown(label: object) -> bool:
    """Say whether a label may stand for an unknown value.

    This is less sure than `means_unknown`, and only worth a warning.
    """
    return means_unknown(label) or (isinstance(label, str) and _DOUBTFUL.search(folded(label)) is not None)


def folded(label: Hashable) -> Any:
    """Return a label without its letter case and its spare spaces."""
    return " ".join(label.casefold().split()) if isinstance(label, str) else label


def near_miss(label: object, other: object) -> bool:
    """Say whether two words differ as a slip of the hand would make them: in case, or by a letter or two."""
    if not isinstance(label, str) or not isinstance(other, str) or min(len(label), len(other)) < 4:
        return False
    one, two = folded(label), folded(other)
    edits = [edit[1:] for edit in difflib.SequenceMatcher(None, one, two).get_opcodes() if edit[0] != "equal"]
    changed = "".join(one[a:b] + two[c:d] for a, b, c, d in edits)
    size = sum(max(b - a, d - c) for a, b, c, d in edits)
    slight = size <= 1 or (size == 2 and (sorted(one) == sorted(two) or min(len(one), len(two)) >= 8))
    return slight and not re.search(r"\d", changed) and changed not in ("un", "in", "no")


def misspelling(labels: Sequence[Hashable], counts: Sequence[int]) -> list[Hashable]:
    """Return a label that looks like a slip of the hand, and the one that was meant; or nothing.

    A slip is far rarer than its original, and lies inside a word. So "Drug A" and "Drug B" are two labels.
    """
    if twins := lookalikes(labels):
        return sorted(twins, key=lambda label: counts[labels.index(label)])
    for (label, count), (other, usual) in permutations(zip(labels, counts, strict=True), 2):
        if count < _RARE_SLIP * usual and near_miss(label, other):
            words = set(folded(label).split()) ^ set(folded(other).split())
            if min(map(len, words), default=4) >= 4:
                return [label, other]
    return []


def composed(label: Hashable) -> object:
    """Write a label's accents in one way.

    Unicode has two ways to write an accent, and macOS uses the other one. Bytes are taken for UTF-8.
    """
    if isinstance(label, bytes):
        label = label.decode("utf-8", "backslashreplace")
    return unicodedata.normalize("NFC", label) if isinstance(label, str) and not label.isascii() else label


def lookalikes(labels: Sequence[Hashable]) -> list[Hashable]:
    """Return the first two labels that differ only in case or spaces, if there are any."""
    seen: dict[Any, Any] = {}
    for label in labels:
        key = folded(label).replace(" ", "") if isinstance(label, str) else label
        if key in seen:
            return [seen[key], label]
        seen[key] = label
    return []


def check_name(option: str, name: Hashable, names: Sequence[Hashable]) -> Hashable:
    """Check that an option names exactly one column."""
    if not isinstance(name, Hashable):
        raise InputError(
            f"{option} must be the name of a column, not of type {type(name).__name__}. "
            "Add the values to the table, and pass their name."
        )
    if name not in names:
        name = next((known for known in names if isinstance(known, str) and composed(known) == composed(name)), name)
    if name not in names:
        raise InputError(f"{option}: there is no column {shown(name)}. {suggestion(name, names)}")
    if names.count(name) > 1:
        raise InputError(f"{option}: {names.count(name)} columns are called {shown(name)}. Rename all but one.")
    return name
