"""How an option is declared: once, on the field that holds its checked value.

The columns to read, the printed call, what `pool` compares, the differences between analyses, the key of a shared
propensity model and the command line's flags all come from these declarations.
"""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any, Literal

import numpy as np

from ...core.messages import label_text

Kind = Literal[
    "column", "columns", "named columns", "model", "label", "labels", "number", "choice", "times", "trim", "array",
    "method", "weights", "learner", "learners", "imputation",
]  # fmt: skip


@dataclass(frozen=True)
class Option:
    """One keyword of an entry point.

    Attributes
    ----------
    kind
        What sort of value it holds.
    about
        Its name in a sentence, without an article.
    help
        That of its flag. Without one, it has no flag.
    keyword
        Its name in the call. By default that of its field.
    part_of
        The model's keyword, if it is given as an argument of that model's object.
    is_role
        Whether every analysed row needs a value in its columns.
    must_agree
        Whether fits that are pooled must have the same value.
    changes_scores
        Whether analyses that differ in it need a propensity model each.
    """

    kind: Kind
    about: str
    help: str = ""
    keyword: str = ""
    part_of: str = ""
    is_role: bool = False
    must_agree: bool = True
    changes_scores: bool = False


@dataclass(frozen=True)
class Constant:
    """A value that is given in place of a column, and stands for itself in every row."""

    value: Hashable

    def __repr__(self) -> str:
        return repr(self.value.item() if isinstance(self.value, np.generic) else self.value)


def option(kind: Kind, about: str, help: str = "", default: object = None, **details: Any) -> Any:
    """Declare a dataclass's field to be an `Option`."""
    metadata = {"option": Option(kind, about, help, **details)}
    if isinstance(default, dict):
        return field(default_factory=dict, metadata=metadata)
    return field(default=default, metadata=metadata)


@dataclass(frozen=True)
class Chosen:
    """An option with the ``value`` that one analysis gave it, and its value by ``default``."""

    option: Option
    value: Any
    default: Any

    @property
    def is_given(self) -> bool:
        if self.value is None or self.default is None:
            return self.value is not None
        if isinstance(self.value, str) != isinstance(self.default, str):  # numpy 2.0 cannot compare those.
            return True
        return not np.array_equal(self.value, self.default)

    @property
    def columns(self) -> list[Hashable]:
        """List the table's columns that it names."""
        match self.option.kind if self.is_given else None:
            case "column":
                return [self.value]
            case "columns":
                return list(self.value)
            case "named columns":
                return [name for name in self.value.values() if not isinstance(name, Constant)]
            case "model":
                return list(self.value.variables)
            case "imputation" if self.value.auxiliary is not None:
                return list(self.value.auxiliary.variables)
        return []

    @property
    def meaning(self) -> object:
        """Reduce the value to what two ways of writing the same thing share."""
        match self.option.kind if self.is_given else None:
            case "model":
                return " + ".join(sorted(map(str, self.value.terms))) or "1"
            case "columns" | "labels":
                return sorted(map(label_text, np.ravel(np.array(self.value, object))))
            case "times":
                return np.ravel(self.value).tolist()
            case "method" | "weights" | "learner":
                return self.value.name
            case "learners":
                return {model: learning.name for model, learning in self.value.items()}
        return self.value if self.is_given else self.default


def declared(kind: Any, instead: Mapping[str, Option] | None = None) -> Iterator[tuple[str, Option, object]]:
    """Give the field, the declaration and the default of each option of a dataclass.

    ``instead`` replaces some declarations.
    """
    for member in fields(kind):
        if (found := (instead or {}).get(member.name, member.metadata.get("option"))) is not None:
            default = {} if callable(member.default_factory) else member.default
            yield member.name, found if found.keyword else replace(found, keyword=member.name), default
