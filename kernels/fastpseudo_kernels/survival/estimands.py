"""The four estimands as one family.

Each is the mean of a *payoff*. A row whose event of interest comes at ``u <= t`` is paid ``level + slope * u``,
one with a competing event is paid nothing, and one still free of events after ``t`` is paid ``alive``.
"""

import numpy as np

from ..runtime.arrays import Flags, Floats, Ints

ESTIMANDS = ("survival", "rmst", "cif", "rmtl")


def payoffs(estimand: str, times: Floats) -> Floats:
    """One row ``(t, level, slope, alive)`` for each time."""
    terms: dict[str, tuple[Floats | float, float, Floats | float]] = {
        "survival": (0.0, 0.0, 1.0),
        "rmst": (0.0, 1.0, times),
        "cif": (1.0, 0.0, 0.0),
        "rmtl": (times, -1.0, 0.0),
    }
    if estimand not in terms:
        raise ValueError(f"estimand must be one of {ESTIMANDS}, not {estimand!r}")
    table = np.empty((len(times), 4))
    table[:, 0] = times
    table[:, 1], table[:, 2], table[:, 3] = terms[estimand]
    return table


def of_interest(status: Ints, cause: int | None) -> Flags:
    """The rows whose event is paid: those of one cause, or of any."""
    return status > 0 if cause is None else status == cause


def step_weights(estimand: str, steps: Floats, times: Floats) -> tuple[Floats, Floats]:
    """Write an estimand with one cause as ``constant + weights @ S``, where ``S`` steps at ``steps``, from 0."""
    t, level, slope, alive = payoffs(estimand, times).T[:, :, None]
    paid = np.where(steps <= t, level + slope * steps, alive)
    return paid[:, 0], np.diff(paid, append=alive)
