"""The estimands, each declared once: its names, its range, and the curve or the area that goes with it."""

from typing import Literal, NamedTuple


class Measure(NamedTuple):
    """One estimand, with the ``noun`` and the name of the ``ratio`` that a table of results uses.

    The ``companion`` of a curve is the summary that a report gives beside it, and that of a summary is its curve.
    """

    title: str
    noun: str
    ratio: str
    scale: Literal["chance", "area", "unbounded"]
    companion: str | None


MEASURES = {
    "survival": Measure("Survival probability", "risk", "Risk ratio", "chance", "rmst"),
    "rmst": Measure("Restricted mean survival time", "restricted mean", "Ratio", "area", "survival"),
    "cif": Measure("Cumulative incidence", "risk", "Risk ratio", "chance", "rmtl"),
    "rmtl": Measure("Restricted mean time lost", "time lost", "Ratio", "area", "cif"),
    "cumhaz": Measure("Cumulative hazard", "cumulative hazard", "Ratio", "unbounded", None),
    "count": Measure("Mean number of events", "mean count", "Ratio", "unbounded", "rate"),
    "rate": Measure("Rate of events while alive", "rate", "Rate ratio", "unbounded", "count"),
    "state": Measure("Probability of the state", "probability", "Ratio", "chance", "time-in-state"),
    "time-in-state": Measure("Mean time in the state", "mean time", "Ratio", "area", "state"),
}
CHANCES, AREAS, UNBOUNDED = (
    tuple(name for name, measure in MEASURES.items() if measure.scale == scale)
    for scale in ("chance", "area", "unbounded")
)
COUNTS = ("count", "rate")
OVER_A_SPAN = (*AREAS, "rate")
"""The estimands that sum up all the follow-up to a time, and so change smoothly."""
