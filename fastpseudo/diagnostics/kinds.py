"""The kinds of fault that the common checks look for. A design declares its own beside its checks."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Fault:
    """One kind of fault, with its ``name`` for programs and its ``title`` for readers.

    ``meaning`` says what a failure means, without a number or a keyword. ``reveals_counts`` is set if a finding's value
    can be a count of patients, or a share that gives one away.
    """

    name: str
    title: str
    meaning: str
    reveals_counts: bool = False


DEPENDENT_CENSORING = Fault(
    "dependent-censoring", "Dependent censoring", "Those who were censored differ in prognosis from those who stayed."
)
POOLING = Fault(
    "pooling", "Pooled censoring", "Pooling the arms' censoring moves an estimate, or costs much precision."
)
FOLLOW_UP = Fault("follow-up", "Length of follow-up", "Some of the patients cannot be followed for that long.")
RANGE = Fault("range", "Range of the estimates", "An estimate is outside its range, or a curve turns back.")
BALANCE = Fault("balance", "Balance", "The arms still differ in something that predicts the outcome.")
OVERLAP_OF_ARMS = Fault(
    "overlap", "Overlap", "The arms overlap poorly, or a few patients carry much of the weight.", True
)
FEW_EVENTS = Fault(
    "few-events", "Numbers of patients and events", "Patients or events are too few for a reliable interval.", True
)
FIT = Fault("fit", "Fit of the model", "A model's assumption, such as proportional hazards, does not fit the data.")
LEFT_OUT = Fault("rows", "Patients left out", "Those who were left out are many, or differ from the rest.", True)
INDICATOR = Fault("indicator", "Missing covariates", "A covariate with gaps still confounds where it is missing.")
TIES = Fault("ties", "Tied times", "Follow-up is recorded too coarsely to order events and censorings.")
IMMORTAL_TIME = Fault(
    "immortal-time", "Immortal time", "One arm has very few early events, as happens with immortal time."
)
ENTRY = Fault("entry", "Delayed entry", "The time of entry predicts the event.")
INPUT = Fault("input", "The data", "The data gave a reason for doubt.")
