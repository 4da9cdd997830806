"""What an estimator is given, and what it must provide."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from fastpseudo_kernels.arrays import Floats, Ints

from ..errors import InputError
from ..inputs.cohort import Cohort
from ..inputs.messages import Log, listing
from ..inputs.plan import Plan
from ..models.censoring import CensoringModel

Block = slice | Ints
"""Some of the times, by their places."""


@dataclass(frozen=True)
class Setting:
    """The final rows, and the distinct times in ascending order."""

    cohort: Cohort
    plan: Plan
    times: Floats
    censoring: CensoringModel | None
    log: Log


class Estimator(Protocol):
    def evaluate(self, block: Block, out: Floats | None) -> Floats:
        """The estimates, (arms, times), at a block of the times. Several threads may call this at once.

        Given ``out``, of shape (arms, times, rows), add to it their derivatives with respect to the log of each row's
        case weight.
        """


def mean(values: Floats, shares: Floats) -> Floats:
    """The weighted mean of each function's values."""
    return np.einsum("bi,i->b", values, shares)


def deviations(values: Floats, shares: Floats) -> Floats:
    """The derivative of `mean` with respect to the log of each row's weight."""
    centred = values - mean(values, shares)[:, None]
    centred *= shares
    return centred


def need_one_curve(setting: Setting, what: str) -> None:
    """Models of the time to any event give a cumulative incidence only when there is one cause."""
    if setting.plan.estimand in ("cif", "rmtl") and len(setting.cohort.causes) > 1:
        raise InputError(
            f"{what} models the time to any event, so it cannot give estimand={setting.plan.estimand!r} for one of the "
            f"causes {listing(setting.cohort.causes)}. Use pseudo-observations or weighted hazards."
        )
