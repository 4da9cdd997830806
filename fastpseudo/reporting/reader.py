"""The wording for a reader of a paper, who has not seen the call: in the user's labels, and without any code."""

import re
from collections.abc import Hashable, Iterable, Sequence
from copy import copy

from ..core.messages import label_text, lower, series
from ..core.voice import Message, Voice
from ..diagnostics.finding import Finding
from ..inputs.options.estimands import AREAS, CHANCES, MEASURES
from ..inputs.tables.outcomes import as_code
from ..results.journal import time_text
from ..results.labels import Labels
from ..results.masking import HIDDEN, Masking
from ..results.record import Record
from .terms import in_words

_MOST_TERMS = 60
_UNTOLD = "The analysis made a remark here that is only for those who have the data."


def when(record: Record, time: float, labels: Labels) -> str:
    """Return a time with its unit; or, if that is not known or the clock is an age, with the name of its column."""
    name = lower(labels.column(record.plan.time))
    if re.search(r"(?<![a-z])age(?![a-z])", name.lower()):
        return f"age {time_text(time, labels.unit)}"
    if labels.unit is not None:
        return time_text(time, labels.unit)
    return f"{name if record.plan.time in labels.columns else 'time'} {time_text(time, None)}"


def _some(names: list[str], most: int) -> str:
    return series(names if len(names) <= most else [*names[:most], f"{len(names) - most:,} more"])


class Reader(Voice):
    """This voice words messages for a reader.

    It gives no advice on keywords, never names a patient, and under ``masking`` hides the data's numbers.

    ``cited`` are the papers in the order in which they were first cited.
    """

    def __init__(self, record: Record, labels: Labels, masking: Masking | None = None) -> None:
        self._record, self._labels, self._masking = record, labels.about(record), masking

        self._estimand = ""
        self.noun, self.cited = record.noun.removesuffix("s"), list[str]()

    def remark(self, text: str) -> str:
        """Word a warning or an error. One that does not keep its facts apart is withheld."""
        return self.say(text) if isinstance(text, Message) else _UNTOLD

    def finding(self, finding: Finding) -> str:
        """Word a finding on the report's scale, which has risks for survival. Masking leaves only its arm and time."""
        if not self._masking:
            reader = copy(self)
            reader.estimate, reader._estimand = MEASURES[finding.estimand].noun, finding.estimand
            return reader.say(finding.words)
        where = [] if finding.arm is None else [self.arm(self._record.cohort.arms[finding.arm])]
        where += [] if finding.time is None else [self.time(finding.time)]
        place = f" This concerns {' at '.join(where)}." if where else ""
        return "" if finding.passed else finding.fault.meaning + place

    def _as_risk(self, change: float) -> float:
        return -change if self._estimand == "survival" else change

    def side(self, gap: float, words: str) -> str:
        return super().side(self._as_risk(gap), words)

    def level(self, estimate: float, digits: str) -> str:
        return super().level(1 - estimate if self._estimand == "survival" else estimate, digits)

    def amount(self, gap: float) -> str:
        if self._estimand in CHANCES:
            return f"{float(super().amount(100 * gap)):g} percentage points"
        return super().amount(gap) + (f" {self._labels.unit}" if self._estimand in AREAS and self._labels.unit else "")

    def shift(self, gap: float) -> str:
        return ("+" if self._as_risk(gap) > 0 else "-") + self.amount(gap)

    def aside(self, count: int) -> str:
        return "" if self._masking else super().aside(count)

    def given_as(self, name: Hashable, otherwise: str) -> str:
        """Word a column by its label, which may say more than its name."""
        return self.column(name) if name in self._labels.columns else otherwise.replace("_", f"“{name}”")

    def in_a_sentence(self, label: Hashable) -> str:
        """Name an arm as the subject of a sentence."""
        names = self._record.description.arm_names
        return (
            self.say(names[self._record.cohort.arms.index(label)]) if names else self._labels.arm_in_a_sentence(label)
        )

    def advised(self, text: str, advice: str) -> str:
        return text

    def number(self, value: float, form: str) -> str:
        return HIDDEN if self._masking else super().number(value, form)

    def count(self, value: int, noun: str) -> str:
        return f"{HIDDEN} {self.noun if noun == 'row' else noun}s" if self._masking else super().count(value, noun)

    def example(self, patient: Hashable) -> str:
        return ""

    def time(self, value: float, form: str = "g") -> str:
        return when(self._record, value, self._labels)

    def span(self, length: float) -> str:
        words = self.time(length)
        return words if words[0].isdigit() else f"{length:g} units of {self.column(self._record.plan.time)}"

    def arm(self, label: Hashable, noun: str = "arm") -> str:
        if noun == "arm" and self._record.description.arm_names and label in self._record.cohort.arms:
            return self.in_a_sentence(label)
        return f"{noun} {self.group(label)}"

    def group(self, label: Hashable) -> str:
        return self._labels.arm(label)

    def cause(self, label: Hashable) -> str:
        if (name := self._labels.cause(label)) != label_text(label):
            return name
        return f"“{name}”" if as_code(label) is None else f"cause {name}"

    def events(self, labels: Iterable[Hashable]) -> str:
        return super().events(map(self._labels.cause, labels))

    def column(self, name: Hashable) -> str:
        return self._labels.column(name)

    def covariate(self, term: Hashable) -> str:
        """Word a column, a formula's term, or a column of a design matrix such as ``stage[T.II]``."""
        terms = {str(known): known for model in self._record.plan.models for known in model.terms}
        name, _, level = str(term).removesuffix("]").partition("[")
        if str(term) in terms or not level:
            return in_words(terms.get(str(term), term), self._labels)
        if level.startswith("T.") and "]" not in level:
            return self._labels.with_level(name.removeprefix("C(").removesuffix(")"), level.removeprefix("T."))
        return in_words(terms.get(name, name), self._labels) if ":" not in level else "a product of covariates"

    def covariates(self, terms: Iterable[Hashable], most: str = "8") -> str:
        return _some(list(dict.fromkeys(map(self.covariate, terms))) or ["no covariates"], int(most))

    def terms(self, terms: Sequence[Hashable]) -> str:
        if len(terms) > _MOST_TERMS:
            return f"{len(terms):,} covariates"
        return series([in_words(term, self._labels) for term in terms] or ["no covariates"])

    def levels(self, levels: Iterable[tuple[Hashable, Hashable]]) -> str:
        return _some([self._labels.with_level(*level) for level in levels], 8)

    def values(self, values: Iterable[object], most: str = "8") -> str:
        return _some([f"“{label_text(value)}”" for value in values], int(most))

    def cite(self, papers: Sequence[str]) -> str:
        self.cited += [paper for paper in papers if paper not in self.cited]
        return f" [{', '.join(str(self.cited.index(paper) + 1) for paper in papers)}]" if papers else ""
