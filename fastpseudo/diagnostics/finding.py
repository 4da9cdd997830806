"""The record of one check, and the two tests that a fault must pass to be reported."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace

from scipy import special

from ..core.voice import Added, Message, Setting, joined
from .kinds import Fault

MATERIAL = 0.45
"""A bias of this many standard errors takes a 95% interval's misses from 5% to 7%."""
_FALSE_ALARMS = 0.005
"""For one check on one call. There are several checks, and together they must stay below 5%."""


def beyond_noise(comparisons: float) -> float:
    """Say how many times its own noise a fault must be, when it is the worst of so many. For one, 2.8."""
    return float(-special.ndtri(_FALSE_ALARMS / 2 / max(comparisons, 1.0)))


COSTLY = 1.5
"""A standard error of this many times that of the arm's own Kaplan-Meier curve."""


@dataclass(frozen=True, init=False)
class Remedy:
    """A remedy is something to try, with the ``changes`` of keywords that carry it out.

    A change is a new value, None to leave the keyword out, ``...`` for a value that the user must choose, or `Added`
    terms. The template shows a change where it names its keyword, as in ``"overlap weights ({weights})"``.
    """

    words: Message
    changes: Mapping[str, object] = field(compare=False)

    def __init__(self, template: str, /, **changes: object) -> None:
        settings = {keyword: Message("{it:setting}", it=Setting(keyword, value)) for keyword, value in changes.items()}
        object.__setattr__(self, "words", Message(template, "", **settings))
        object.__setattr__(self, "changes", changes)

    @property
    def keywords(self) -> set[str]:
        """Return the keywords that it gives a value."""
        return {keyword for keyword, value in self.changes.items() if value is not None}


def adding(**terms: Iterable[str]) -> Remedy:
    """Offer to add some terms to each of the models that are named."""
    template = " and ".join(f"{{{model}}}" for model in terms)
    return Remedy(template, **{model: Added(tuple(names)) for model, names in terms.items()})


SMALL_SAMPLE = Remedy("small-sample intervals ({small_sample})", small_sample=True)
IMPUTE = Remedy("multiple imputation ({missing})", missing="impute")
OVERLAP_WEIGHTS = Remedy("overlap weights ({weights})", weights="overlap", focal=None)
OVERLAP_UNTRIMMED = Remedy("overlap weights ({weights}) without trimming", weights="overlap", focal=None, trim=None)
EARLIER_TIME = Remedy("an earlier time", times=...)
LATER_TIME = Remedy("a later time", times=...)


@dataclass(frozen=True, kw_only=True)
class Finding:
    """One check at its worst ``arm``, by position, and ``time``, on the user's clock. Either may be None.

    The ``words`` hold its other numbers and its covariates as facts. ``noted`` puts a finding that passed into the
    summary. ``follows`` marks a failure that another one explains, and which therefore raises no warning of its own.
    ``subject`` names a number that is not one of the fit's own curves, and ``estimand`` is the scale of the words.
    """

    fault: Fault
    passed: bool
    value: float
    limit: float
    words: Message
    arm: int | None = None
    time: float | None = None
    remedies: tuple[Remedy, ...] = ()
    noted: bool = False
    follows: bool = False
    subject: str = ""
    estimand: str = "survival"

    @property
    def check(self) -> str:
        return self.fault.name

    def followed_by(self, sentence: str) -> "Finding":
        return replace(self, words=joined(self.words, sentence))

    def message(self, without: Remedy | None = None) -> Message:
        """Word it with its first two remedies. ``without`` is a remedy that is already in use."""
        remedies = [remedy.words for remedy in self.remedies if remedy != without][:2]
        by_chance = self.passed and self.limit == MATERIAL < self.value
        return joined(
            f"For {self.subject}:" if self.subject else "",
            self.words,
            "The value is above its limit, but chance can explain that." if by_chance else "",
            Message("Try {remedies:joined , or}.", remedies=remedies) if remedies else "",
        )
