"""One arm's weights ``W_i(u) = w_i / G(u- | x_i)``, for patients who are at risk of different things at different
times.

Being at risk over a stretch is being at risk up to its end, less being at risk up to its start. So every risk set is
a signed sum over *spells* that all begin at time 0, which the censoring operator can make.
"""

from dataclasses import dataclass

import numpy as np

from fastpseudo_kernels.runtime.arrays import Floats, Ints
from fastpseudo_kernels.runtime.binning import sum_tails, tally
from fastpseudo_kernels.runtime.sorting import group_order
from fastpseudo_kernels.survival.censoring_operator import Exponentials

from .censoring import CensoringModel


@dataclass(frozen=True)
class Spells:
    """Each has a ``row`` of the arm, its last ``slot``, in ascending order, and its signed ``weight``."""

    row: Ints
    slot: Ints
    weight: Floats
    at_risk: Floats
    matrix: Exponentials | None
    moment: Floats | None


class Exposure:
    """These are one arm's weights over time. ``times`` are those of the slots, after an opening one.

    With ``entry`` times, a row's chance is that of staying uncensored from then on. ``before`` is its log up to then.
    """

    def __init__(
        self, weight: Floats, times: Floats, censoring: CensoringModel | None, rows: slice, entry: Floats | None = None
    ) -> None:
        self.at_entry: Ints | None = None
        self.before: Floats | float = 0.0
        self.weight, self.times, self.fit, self.model_rows = weight, times, None, rows
        if censoring is not None:
            self.fit, self.model_rows = censoring.of(rows)
            self.places = self.fit.before(times)
            self.hazard, self.risk = self.fit.hazard.take(self.places), self.fit.risk[self.model_rows]
            if entry is not None:
                self.at_entry = np.searchsorted(self.fit.times, entry, "right")
                self.before = self.fit.hazard.take(self.at_entry) * self.risk
                self.weight = weight * np.exp(-self.before)

    def slots(self, times: Floats) -> Ints:
        """Return the last slot up to each time."""
        return np.searchsorted(self.times[1:], times, "right")

    def exponent(self, row: Ints, slot: Ints) -> Floats:
        return np.zeros(len(row)) if self.fit is None else self.hazard.take(slot) * self.risk.take(row)

    def record(self, censoring: CensoringModel, arm: int, last: Ints) -> None:
        """Note the smallest chance that is used, for rows that are followed to their ``last`` slots."""
        exponent = self.exponent(np.arange(len(last)), last)
        censoring.record(arm, float(exponent.max()))  # The operator must hold this much.
        censoring.record(arm, float((exponent - self.before).max()))

    def at(self, row: Ints, slot: Ints) -> Floats:
        """Return ``W`` of some rows at some slots."""
        return self.weight.take(row) * np.exp(self.exponent(row, slot))

    def spells(self, row: Ints, slot: Ints, sign: Floats | float = 1.0) -> Spells:
        order = group_order(np.arange(len(row)), slot, len(self.times))[0]
        row, slot, weight = row.take(order), slot.take(order), (self.weight.take(row) * sign).take(order)
        if self.fit is None:
            return Spells(row, slot, weight, sum_tails(tally(slot, len(self.times), weight)), None, None)
        matrix = Exponentials.growing(self.hazard, risk := self.risk.take(row), slot)
        at_risk, moment = matrix.over_rows(np.array([weight, weight * risk]))
        return Spells(row, slot, weight, at_risk, matrix, moment)


class ExposureDerivative:
    """This collects the derivatives of some functions with respect to what an `Exposure` gave."""

    def __init__(self, exposure: Exposure, functions: int) -> None:
        self._exposure, self.on_log_weight = exposure, np.zeros((functions, len(exposure.weight)))
        if exposure.fit is not None:
            self.on_log_risk = np.zeros_like(self.on_log_weight)
            self._on_hazard = np.zeros((functions, len(exposure.times)))

    def add_points(self, row: Ints, slot: Ints, on_log: Floats) -> None:
        """Add derivatives with respect to the logs of `Exposure.at`."""
        exposure, rows = self._exposure, len(self._exposure.weight)
        self.on_log_weight += tally(row, rows, on_log)
        if exposure.fit is not None:
            self.on_log_risk += tally(row, rows, on_log, exposure.exponent(row, slot))
            self._on_hazard += tally(slot, len(exposure.times), on_log, exposure.risk.take(row))

    def add_spells(self, spells: Spells, on_at_risk: Floats) -> None:
        exposure, rows = self._exposure, len(self._exposure.weight)
        if spells.matrix is None or spells.moment is None:
            self.on_log_weight += tally(
                spells.row, rows, np.cumsum(on_at_risk, axis=1).take(spells.slot, axis=1), spells.weight
            )
            return
        plain, timed = np.split(spells.matrix.over_times(np.vstack([on_at_risk, on_at_risk * exposure.hazard])), 2)
        self.on_log_weight += tally(spells.row, rows, plain, spells.weight)
        self.on_log_risk += tally(spells.row, rows, timed, spells.weight * exposure.risk.take(spells.row))
        self._on_hazard += on_at_risk * spells.moment

    def finished(self, out: Floats) -> Floats:
        """Add the censoring model's part to ``out``. Return that of the log weights."""
        if (fit := self._exposure.fit) is not None:
            on_hazard = tally(self._exposure.places, len(fit.hazard), self._on_hazard)
            if (at_entry := self._exposure.at_entry) is not None:
                self.on_log_risk -= self.on_log_weight * self._exposure.before
                on_hazard -= tally(at_entry, len(fit.hazard), self.on_log_weight, self._exposure.risk)

            fit.pull_back(on_hazard, self.on_log_risk, self._exposure.model_rows, out)
        return self.on_log_weight
