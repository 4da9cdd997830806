"""Messages that keep their facts apart from their words, so that each audience can be given its own wording."""

import re
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from string import Formatter
from typing import Any

from .messages import capital, counted, label_text, listing, series, shown
from .spelling import spells_number

_MOST_TERMS = 12


@dataclass(frozen=True)
class Setting:
    """One keyword of a call with a value. ``...`` stands for a value that is the user's to choose."""

    keyword: str
    value: object = ...


@dataclass(frozen=True)
class Added:
    """The value of a `Setting` that adds some terms to a model's formula."""

    terms: tuple[str, ...]


class Message(str):
    """A text that remembers the template and the facts it was made from. As a string it is worded for Python.

    A place in the template says what kind of fact it holds, as in ``"{arm:arm} has {events:count event}"``. The kinds
    are the methods of `Voice`, and one with a capital starts a sentence. ``{row}`` and ``{rows}`` are what the analysis
    counts, and ``{estimate}`` what it estimates. ``advice`` follows the text for those who can change the call. A plain
    string is never shown in a report, because it cannot be told what it discloses.
    """

    template: str
    advice: str
    facts: Mapping[str, object]

    def __new__(cls, template: str, /, advice: str = "", **facts: object) -> "Message":
        message = super().__new__(cls, _PYTHON.fill(template, advice, facts))
        message.template, message.advice, message.facts = template, advice, facts
        return message

    def __getnewargs_ex__(self) -> tuple[tuple[str], dict[str, object]]:
        return (self.template,), {"advice": self.advice, **self.facts}


class Voice(Formatter):
    """The wording for a user of Python. The command line and the report override what they say differently."""

    noun, estimate = "row", "estimate"

    def say(self, text: str) -> str:
        return self.fill(text.template, text.advice, text.facts) if isinstance(text, Message) else text

    def fill(self, template: str, advice: str, facts: Mapping[str, object]) -> str:
        nouns = {"row": self.noun, "rows": f"{self.noun}s", "Rows": f"{capital(self.noun)}s"}
        nouns["estimate"] = self.estimate
        return self.advised(self.vformat(template, (), {**nouns, **facts}), advice)

    def advised(self, text: str, advice: str) -> str:
        return f"{text} {advice}" if advice else text

    def format_field(self, value: Any, format_spec: str) -> str:
        kind, _, argument = format_spec.partition(" ")
        if len(kind) < 3 or not kind.isidentifier():
            return self.say(value) if isinstance(value, str) else self.number(value, format_spec)
        text: str = getattr(self, kind.lower())(value, *([argument] if argument else []))
        return capital(text) if kind[0].isupper() else text

    def number(self, value: float, form: str) -> str:
        """Word a number that comes from the data."""
        return format(value, form)

    def given(self, value: float) -> str:
        """Word a number that the user chose, and which therefore discloses nothing."""
        return f"{value:g}"

    def count(self, value: int, noun: str) -> str:
        return counted(value, self.noun if noun == "row" else noun)

    def time(self, value: float, form: str = "g") -> str:
        return f"time {value:{form}}"

    def span(self, length: float) -> str:
        """Word a length of time."""
        return f"{length:g}"

    def side(self, gap: float, words: str) -> str:
        """Choose from two ``words``, such as ``"high/low"``, by the sign of a gap in the estimand."""
        return words.split("/")[0 if gap > 0 else 1]

    def level(self, estimate: float, digits: str) -> str:
        """Word a value of the estimand."""
        return f"{estimate:.{digits}g}"

    def amount(self, gap: float) -> str:
        """Word the size of a gap in the estimand."""
        return f"{abs(gap):.2g}"

    def shift(self, gap: float) -> str:
        """Word a change in the estimand, with its sign."""
        return f"{gap:+.2g}"

    def arm(self, label: Hashable, noun: str = "arm") -> str:
        return "the cohort" if label is None else f"{noun} {shown(label)}"

    def group(self, label: Hashable) -> str:
        """Name an arm by its label alone."""
        return label_text(label)

    def called(self, label: Hashable, noun: str = "arm") -> str:
        """Name an arm inside a sentence, where a bare number would not read as a name."""
        return f"{noun} {self.group(label)}" if spells_number(self.group(label)) else self.group(label)

    def cause(self, label: Hashable) -> str:
        return f"cause {label_text(label)}"

    def events(self, labels: Iterable[Hashable]) -> str:
        return " or ".join(f"“{label_text(label)}”" for label in labels)

    def column(self, name: Hashable) -> str:
        return str(name)

    def covariate(self, term: Hashable) -> str:
        return shown(term)

    def covariates(self, terms: Iterable[Hashable], most: str = "8") -> str:
        return listing(terms, int(most))

    def terms(self, terms: Sequence[Hashable]) -> str:
        """Word the right side of a model."""
        more = f" and {len(terms) - _MOST_TERMS} more" if len(terms) > _MOST_TERMS else ""
        return ", ".join(map(str, terms[:_MOST_TERMS])) + more or "no covariates"

    def levels(self, levels: Iterable[tuple[Hashable, Hashable]]) -> str:
        """Word some pairs of a column and one of its values."""
        return listing(f"{column}={label_text(level)}" for column, level in levels)

    def values(self, values: Iterable[object], most: str = "8") -> str:
        return listing(values, int(most))

    def aside(self, count: int) -> str:
        """Word a count that a sentence can do without."""
        return f" ({count:,})"

    def fate(self, event: Hashable) -> str:
        """Say what befell those with the event of a column."""
        return "died" if re.search("dea[dt]|died|mort|vital", self.column(event), re.IGNORECASE) else "had the event"

    def given_as(self, name: Hashable, otherwise: str) -> str:
        """Word what a column holds. In ``otherwise``, an underscore stands for its name."""
        return otherwise.replace("_", f"“{name}”")

    def example(self, patient: Hashable) -> str:
        """Name a patient as an example."""
        return f", such as {shown(patient)},"

    def cite(self, papers: Sequence[str]) -> str:
        return ""

    def words(self, text: str) -> str:
        return self.say(text)

    def series(self, texts: Iterable[str]) -> str:
        return series([self.say(text) for text in texts])

    def joined(self, texts: Iterable[str], mark: str = "") -> str:
        """Word several texts, with a punctuation ``mark`` between them."""
        return f"{mark} ".join(self.say(text) for text in texts if text)

    def setting(self, setting: Setting) -> str:
        if isinstance(setting.value, Added):
            terms = ", ".join(repr(term) if term.isidentifier() else term for term in setting.value.terms)
            return f"adding {terms} to {self.setting(Setting(setting.keyword))}"
        value = f"{setting.value:g}" if isinstance(setting.value, float) else repr(setting.value)
        return f"{setting.keyword}={'' if setting.value is ... else value}"


_PYTHON = Voice()


def joined(*texts: str) -> Message:
    """Make one message of several sentences. Those that are empty are left out."""
    return Message("{texts:joined}", texts=texts)


def reason_of(error: BaseException) -> str:
    """Return an error's text, as the `Message` that it was raised with if there is one."""
    return error.args[0] if len(error.args) == 1 and isinstance(error.args[0], Message) else str(error)
