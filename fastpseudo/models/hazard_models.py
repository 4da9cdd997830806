"""Models of one arm's hazard, as the doubly robust method reads them: a table over time, times each row's risk."""

from typing import Protocol

import numpy as np

from fastpseudo_kernels.regression.products import combine, project
from fastpseudo_kernels.runtime.arrays import Flags, Floats, Ints
from fastpseudo_kernels.runtime.binning import tally
from fastpseudo_kernels.survival.cox import Cox
from fastpseudo_kernels.survival.risk_sets import RiskSets

from ..core.log import Log
from ..inputs.formulas.covariates import Covariates
from ..inputs.formulas.design import Design
from ..inputs.tables.cohort import Cohort
from .censoring import CensoringFit
from .terms import Coefficients, Terms, check_cox, cox_coefficients, empty_levels


class Hazard(Protocol):
    """This is a model of one arm's hazard.

    Rows are counted in the whole cohort. ``before`` leaves out a jump at the time itself.
    """

    def table(self, times: Floats, rows: slice, before: bool = False) -> Floats:
        """Return the cumulative hazard for a risk of 1: (times, rows), or (times, 1) if the rows share it."""

    def risk(self, rows: slice) -> Floats: ...

    def before_exit(self, times: Floats, rows: slice) -> Floats:
        """Return each row's cumulative hazard just before its own time."""


class BaselineHazard:
    """A step function that the rows from ``first`` on share, each times its relative risk."""

    def __init__(self, steps: Floats, hazard: Floats, risk: Floats, first: int = 0) -> None:
        self.steps, self.hazard, self._risk, self._first = steps, hazard, risk, first

    def slots(self, times: Floats, before: bool = False) -> Ints:
        return np.searchsorted(self.steps, times, "left" if before else "right")

    def table(self, times: Floats, rows: slice, before: bool = False) -> Floats:
        return self.hazard.take(self.slots(times, before))[:, None]

    def risk(self, rows: slice) -> Floats:
        return self._risk[rows.start - self._first : rows.stop - self._first]

    def before_exit(self, times: Floats, rows: slice) -> Floats:
        return self.hazard.take(self.slots(times, True)) * self.risk(rows)

    def on_slots(self, times: Floats, on_table: Floats, before: bool = False) -> Floats:
        """Turn the derivative with respect to `table` into that with respect to ``hazard``."""
        return tally(self.slots(times, before), len(self.hazard), on_table)


def no_hazard(rows: int) -> BaselineHazard:
    return BaselineHazard(np.empty(0), np.zeros(1), np.broadcast_to(1.0, rows))


def censoring_hazard(fit: CensoringFit) -> BaselineHazard:
    return BaselineHazard(fit.times, fit.hazard, fit.risk, fit.rows.start)


class ArmCoxModel(BaselineHazard):
    """A Cox model that is fitted to one arm's ``rows``, without the balancing weights, and predicts for everyone."""

    def __init__(
        self, cohort: Cohort, covariates: Covariates, design: Design, terms: Terms, rows: slice, failed: Flags, log: Log
    ) -> None:
        self._design, self._terms, self._rows = design.values, terms, rows
        sets = RiskSets.of(cohort.time[rows], failed)
        self.cox = Cox(terms.basis.values[1:], sets.slot, failed, cohort.weight[rows])
        check_cox(self.cox, terms, lambda: empty_levels(cohort, covariates, rows, failed), "nobody has an event", log)
        self._transform = terms.basis.transform[1:]
        log_risk = combine((self.cox.coefficients @ self._transform)[None], self._design)[0]
        super().__init__(sets.time[1:], self.cox.hazard, np.exp(np.clip(log_risk, -200.0, 200.0, out=log_risk)))

    def pull_back(self, on_hazard: Floats, on_log_risk: Floats, out: Floats) -> None:
        """Pull back derivatives in the hazard and the log risks. ``on_log_risk`` is for all rows."""
        self.cox.pull_back(on_hazard, project(on_log_risk, self._design) @ self._transform.T, out, self._rows.start)

    def coefficients(self, arm: object) -> Coefficients:
        return cox_coefficients(self.cox, self._terms, self._rows.start, arm=arm)
