"""The four estimands as one family.

Each is the mean of an outcome ``v(T; t)`` (Zeng, section 2.1), called its *payoff* here. It is ``level + slope * T``
for an event of interest at ``T <= t``, 0 for a competing event, and ``event_free`` without any event by ``t``.

    estimand   level   slope   event_free
    survival   0       0       1
    rmst       0       1       t
    cif        1       0       0
    rmtl       t       -1      0
"""

import numpy as np

from ..runtime.arrays import Flags, Floats, Ints

ESTIMANDS = ("survival", "rmst", "cif", "rmtl")
HORIZON, LEVEL, SLOPE, EVENT_FREE = range(4)
"""The columns of `payoffs`. The horizon is t."""


def payoffs(estimand: str, times: Floats) -> Floats:
    """Return one row ``(t, level, slope, event_free)`` for each time."""
    terms: dict[str, tuple[Floats | float, float, Floats | float]] = {
        "survival": (0.0, 0.0, 1.0),
        "rmst": (0.0, 1.0, times),
        "cif": (1.0, 0.0, 0.0),
        "rmtl": (times, -1.0, 0.0),
    }
    if estimand not in terms:
        raise ValueError(f"estimand must be one of {ESTIMANDS}, not {estimand!r}")
    table = np.empty((len(times), 4))
    table[:, HORIZON] = times
    table[:, LEVEL], table[:, SLOPE], table[:, EVENT_FREE] = terms[estimand]
    return table


def of_interest(status: Ints, cause: int | None) -> Flags:
    """Return the rows that end in the event of interest: those of one cause, or of any."""
    return status > 0 if cause is None else status == cause


def step_weights(estimand: str, steps: Floats, times: Floats) -> tuple[Floats, Floats]:
    """Write an estimand with one cause as ``constant + weights @ S``, where ``S`` steps at ``steps``, from 0."""
    t, level, slope, event_free = payoffs(estimand, times).T[:, :, None]
    outcome = np.where(steps <= t, level + slope * steps, event_free)
    return outcome[:, 0], np.diff(outcome, append=event_free)
