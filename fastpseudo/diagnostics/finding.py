"""The record of one check, and the two tests that a fault must pass to be reported."""

from dataclasses import dataclass

from scipy import special

MATERIAL = 0.45
"""A bias of this many standard errors takes a 95% interval's misses from 5% to 7%."""
_FALSE_ALARMS = 0.005
"""For one check on one call. There are several checks, and together they must stay below 5%."""


def beyond_noise(comparisons: float) -> float:
    """How many times its own noise a fault must be, when it is the worst of so many. For one, 2.8."""
    return float(-special.ndtri(_FALSE_ALARMS / 2 / max(comparisons, 1.0)))


@dataclass(frozen=True, kw_only=True)
class Finding:
    """One check at its worst ``arm``, by position, and ``time``, on the user's clock. Either may be None.

    ``noted`` puts a finding that passed into the summary. ``follows`` marks a failure that another one explains, and
    which therefore raises no warning of its own. ``subject`` names a number that is not one of the fit's own curves.
    """

    check: str
    passed: bool
    value: float
    limit: float
    words: str
    arm: int | None = None
    time: float | None = None
    remedies: tuple[str, ...] = ()
    noted: bool = False
    follows: bool = False
    subject: str = ""

    def message(self, without: str = "") -> str:
        """``without`` is a remedy that is already in use."""
        remedies = [remedy for remedy in self.remedies if remedy != without][:2]
        words = f"For {self.subject}: {self.words}" if self.subject else self.words
        if self.passed and self.limit == MATERIAL < self.value:
            words += " The value is above its limit, but chance can explain that."
        return f"{words} Try {', or '.join(remedies)}." if remedies else words


SMALL_SAMPLE = "small-sample intervals (small_sample=True)"
IMPUTE = "multiple imputation (missing='impute')"
COSTLY = 1.5
"""A standard error of this many times that of the arm's own Kaplan-Meier curve."""


ABOUT_COUNTS = ("few-events", "rows", "overlap", "timing", "adherence")
"""The checks whose value can be a count of patients, or a share that gives one away."""
_IN_GENERAL = {
    "dependent-censoring": "Those who were censored differ in prognosis from those who stayed.",
    "pooling": "Pooling the arms' censoring moves an estimate, or costs much precision.",
    "follow-up": "Some of the patients cannot be followed for that long.",
    "range": "An estimate is outside its range, or a curve turns back.",
    "balance": "The arms still differ in something that predicts the outcome.",
    "overlap": "The arms overlap poorly, or a few patients carry much of the weight.",
    "few-events": "Patients or events are too few for a reliable interval.",
    "fit": "A model's assumption, such as proportional hazards, does not fit the data.",
    "rows": "Those who were left out are many, or differ from the rest.",
    "indicator": "A covariate with gaps still confounds where it is missing.",
    "ties": "Follow-up is recorded too coarsely to order events and censorings.",
    "immortal-time": "One arm has very few early events, as happens with immortal time.",
    "entry": "The time of entry predicts the event.",
    "timing": "The result leans heavily on the model for when treatment starts.",
    "adherence": "Those who left a strategy differ in prognosis in a way that is not allowed for.",
}


def in_general(check: str) -> str:
    """What a failure means, without a number or a keyword."""
    return _IN_GENERAL.get(check, "The data gave a reason for doubt.")
