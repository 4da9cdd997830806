"""Each arm's estimates on a grid so fine that a line through them is the estimated curve."""

from typing import Any

import numpy as np

from fastpseudo_kernels.runtime.arrays import Floats

from ..core.errors import FitError
from ..estimators.base import HasPredictions, HasWholeCurves
from ..inference.derivatives import derivatives_of
from ..inputs.options.estimands import AREAS, OVER_A_SPAN
from ..inputs.options.times import Grid
from .record import Record

_STEPS = 500
"""Where a method cannot give every step at once, it is evaluated at so many of the event times."""
_INVISIBLE = 1 / 3000
"""Of the height of a figure. Steps are merged until together they exceed this."""


def event_times(record: Record, last: float) -> Floats:
    """Return the times, up to ``last``, at which a curve steps."""
    times = np.concatenate([part.cohort.step_times for part in record.each])
    return np.unique(times[times <= last])


def _estimates(record: Record, times: Floats, events: Floats) -> tuple[Floats, Floats]:
    analysis, estimand = record.analysis, record.plan.estimand
    if estimand in ("survival", "cif") and isinstance(analysis.estimator, HasWholeCurves):
        estimators: list[Any] = [part.analysis.estimator for part in record.each]
        every = np.union1d(times, events)
        if (first := estimators[0].whole_curves(every)) is not None:
            risks = np.mean([first, *(other.whole_curves(every) for other in estimators[1:])], axis=0)
            return every, 1 - risks if estimand == "survival" else risks
    # A step is the taller, the fewer are left.
    heights = 1 / np.sqrt(len(record.cohort) - np.searchsorted(np.sort(record.cohort.time), events) + 1.0)
    some = events[np.diff(np.floor(np.cumsum(heights) * _STEPS / (heights.sum() or 1.0)), prepend=-1) > 0]
    some = events if len(events) <= _STEPS else some
    grid = Grid.of(np.union1d(times, some[:: 10 if estimand in AREAS else 1]))
    each = [
        derivatives_of(part.design.with_question(part.analysis, part.plan, grid)).estimates().T for part in record.each
    ]
    return grid.times, np.mean(each, axis=0)


def fine_curves(record: Record) -> tuple[Floats, Floats] | None:
    """Return the times on the user's clock, up to the fit's last, and the estimates, (arms, times).

    None for an estimator that rests on predictions.
    """
    if isinstance(estimator := record.analysis.estimator, HasPredictions) and estimator.predictions is not None:
        return None
    fit_times = record.grid.times
    smooth = record.plan.method.smooth or record.plan.estimand in OVER_A_SPAN
    times = np.union1d(fit_times, np.linspace(0, fit_times[-1], 101)[1:]) if smooth else fit_times
    try:
        times, values = _estimates(record, times, event_times(record, fit_times[-1]))
    except FitError:  # A link may not converge among the very first events.
        return None
    moved = np.abs(np.diff(values, axis=1, prepend=values[:, :1])).max(axis=0).cumsum()
    passed = np.floor(moved / (_INVISIBLE * (np.ptp(values) or 1.0)))
    kept = (np.diff(passed, prepend=-1) > 0) | np.isin(times, fit_times)
    return record.cohort.clock(times[kept]), values[:, kept]
