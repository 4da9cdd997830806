"""What an estimator is given, and what it must provide."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any, Protocol, TypeVar, runtime_checkable

import numpy as np

from fastpseudo_kernels.runtime.arrays import Floats, Ints

from ..core.errors import InputError
from ..core.log import Log
from ..core.messages import listing
from ..inputs.options.plan import Plan
from ..inputs.options.times import Grid
from ..inputs.tables.cohort import Cohort
from ..models.censoring import CensoringModel
from ..models.terms import Coefficients

Model = TypeVar("Model")
Block = slice | Ints
"""Some of the times, by their positions, in ascending order."""


@dataclass(frozen=True)
class AnalysisSet:
    """The rows that are left after every exclusion, with what every estimator needs beside them."""

    cohort: Cohort
    plan: Plan
    grid: Grid
    censoring: CensoringModel | None
    log: Log
    fitted: dict[Hashable, Any] = field(default_factory=dict)

    @property
    def times(self) -> Floats:
        """Return the distinct times, in ascending order."""
        return self.grid.times

    def once(self, name: Hashable, fit: Callable[[], Model]) -> Model:
        """Return a model that does not depend on the times or the estimand, and so serves every later question too."""
        if name not in self.fitted:
            self.fitted[name] = fit()
        return self.fitted[name]


class Estimator(Protocol):
    def evaluate(self, block: Block, out: Floats | None) -> Floats:
        """Return the estimates, (arms, times), at a block of the times. Several threads may call this at once.

        Given ``out``, of shape (arms, times, rows), add to it their derivatives with respect to the log of each row's
        case weight.
        """


@runtime_checkable
class SumsByCells(Protocol):
    def by_cells(self) -> tuple[Floats, Floats] | None:
        """Return the estimates and their covariance at all times, where that is quicker than a pass over the rows."""

    def across_times(self) -> Floats | None:
        """Return, after `by_cells`, the covariance of all the estimates, by arm and then by time."""


@runtime_checkable
class Sweeps(Protocol):
    """One whose work is a sweep from time 0, which serves a whole block of times and is costly to repeat."""

    sweeps: bool


@runtime_checkable
class HasWholeCurves(Protocol):
    def whole_curves(self, times: Floats) -> Floats | None:
        """Return each arm's risk at very many times, up to the estimator's last, in linear time; or None if it
        cannot.
        """


class Modelled(Protocol):
    """An estimator whose method declares a ``misfit``."""

    def departure(self, times: Floats, out: Floats | None) -> Floats:
        """Do as `Estimator.evaluate` does, for the gap between the estimates and what the arms' rows show."""


@runtime_checkable
class HasResiduals(Protocol):
    def residuals(self) -> list[tuple[Floats, Floats]]:
        """Return each row's observed and expected events under the outcome model, for each kind of event."""


@runtime_checkable
class HasPredictions(Protocol):
    """An estimator that may rest on ``predictions``, (arms, times, rows), which exist only at its own times."""

    predictions: Floats | None


@runtime_checkable
class HasCoefficients(Protocol):
    def coefficients(self) -> Coefficients: ...


def mean(values: Floats, shares: Floats) -> Floats:
    """Return the weighted mean of each function's values."""
    return np.einsum("bi,i->b", values, shares)


def deviations(values: Floats, shares: Floats) -> Floats:
    """Return the derivative of `mean` with respect to the log of each row's weight."""
    centred = values - mean(values, shares)[:, None]
    centred *= shares
    return centred


def need_one_curve(sample: AnalysisSet, what: str) -> None:
    """Refuse an incidence among several causes.

    Models of the time to any event give a cumulative incidence only when there is one cause.
    """
    if sample.plan.estimand in ("cif", "rmtl") and len(sample.cohort.causes) > 1:
        raise InputError(
            f"{what} models the time to any event, so it cannot give estimand={sample.plan.estimand!r} for one of the "
            f"causes {listing(sample.cohort.causes)}. Use pseudo-observations or weighted hazards."
        )
