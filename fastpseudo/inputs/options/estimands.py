"""What the estimands have in common."""

AREAS = ("rmst", "rmtl", "time-in-state")
"""Integrals of a chance, which run from 0 to the time."""
CHANCES = ("survival", "cif", "state")
UNBOUNDED = ("cumhaz", "count", "rate")
OF_HISTORIES = ("count", "rate", "state", "time-in-state")
