"""What the estimands have in common."""

AREAS = ("rmst", "rmtl", "time-in-state")
"""Integrals of a chance, which run from 0 to the time."""
CHANCES = ("survival", "cif", "state")
COUNTS = ("count", "rate")
UNBOUNDED = ("cumhaz", *COUNTS)
OF_HISTORIES = (*COUNTS, "state", "time-in-state")
