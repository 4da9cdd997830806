"""The values that stand in for censored outcomes: pseudo-observations, or outcomes weighted for censoring.

``at`` gives the values that enter the estimate. The variance is that of the ``smooth`` ones, which differ only
for the exact jackknife. ``pull_back`` differentiates ``sum(amounts * smooth values)`` over some rows, with the amounts
held still; they are shared by the times, (rows,), or not, (times, rows).
"""

import numpy as np

from fastpseudo_kernels.runtime.arrays import Floats
from fastpseudo_kernels.runtime.binning import look_up, tally
from fastpseudo_kernels.survival.estimands import HORIZON
from fastpseudo_kernels.survival.pseudo import ProductLimit
from fastpseudo_kernels.survival.risk_sets import RiskSets

from ..inputs.options.plan import Plan
from ..inputs.tables.cohort import Cohort
from .censoring import CensoringModel


class PseudoValues:
    """These are the pseudo-observations of the product-limit curve, over all arms or within strata."""

    def __init__(self, cohort: Cohort, times: Floats, jackknife: bool) -> None:
        self.exact = jackknife
        early = cohort.time <= times[-1]  # Later events change no value, so they need no slots.
        failed = cohort.failed & early
        sets = RiskSets.of(cohort.time, failed, np.argsort(cohort.time, kind="stable"), cohort.strata)
        self.curve = ProductLimit(sets, failed, cohort.of_cause & early, cohort.weight)

    def at(self, payoff: Floats, smooth: bool = False) -> Floats:
        return self.curve.values(payoff, self.exact and not smooth).take(self.curve.cell, axis=1, mode="clip")

    def pull_back(self, payoff: Floats, amounts: Floats, rows: slice, out: Floats) -> None:
        curve = self.curve
        if amounts.ndim == 1:
            table = curve.pull_back(payoff, curve.direction(amounts, rows))
        else:
            table = np.vstack(
                [curve.pull_back(one[None], curve.direction(a, rows)) for one, a in zip(payoff, amounts, strict=True)]
            )
        look_up(out, table, curve.cell, curve.weight)


class WeightedOutcomes:
    """The outcome times ``known / G(min(time, t)-)`` (Zeng, equation 8). It is known after an event, or from t on."""

    exact = False

    def __init__(self, cohort: Cohort, censoring: CensoringModel) -> None:
        self._cohort, self._censoring, self._failed, self._of_cause = cohort, censoring, cohort.failed, cohort.of_cause

    def recorded(self, times: Floats) -> "WeightedOutcomes":
        """Tell the censoring model the smallest chance that these times divide by."""
        cohort, censoring = self._cohort, self._censoring
        for arm, rows in enumerate(cohort.rows):
            fit, model_rows = censoring.of(rows)
            # An event is known at every time, and a censored row up to the last time that it reaches.
            reached = np.searchsorted(times, cohort.time[rows], "right")
            slot = np.append(0, fit.before(times)).take(np.where(self._failed[rows], len(times), reached))
            censoring.record(
                arm, float((fit.hazard.take(np.minimum(slot, fit.slot[model_rows])) * fit.risk[model_rows]).max())
            )
        return self

    def _exponent(self, times: Floats, rows: slice) -> Floats:
        fit, model_rows = self._censoring.of(rows)
        return (
            np.minimum(fit.hazard.take(fit.slot[model_rows]), fit.hazard[fit.before(times), None])
            * fit.risk[model_rows]
        )

    def weights(self, payoff: Floats, rows: slice) -> Floats:
        """Return ``known / G`` for one arm."""
        known = self._failed[rows] | (self._cohort.time[rows] >= payoff[:, [HORIZON]])
        return np.exp(self._exponent(payoff[:, HORIZON], rows) * known) * known

    def outcomes(self, payoff: Floats, rows: slice) -> Floats:
        """Return each row's outcome, where it is known."""
        t, level, slope, event_free = payoff.T[:, :, None]
        time = self._cohort.time[rows]
        return np.where(self._failed[rows] & (time <= t), (level + slope * time) * self._of_cause[rows], event_free)

    def at(self, payoff: Floats, smooth: bool = False) -> Floats:
        return np.hstack([self.weights(payoff, rows) * self.outcomes(payoff, rows) for rows in self._cohort.rows])

    def pull_back_weights(self, payoff: Floats, on_log_weight: Floats, rows: slice, out: Floats) -> None:
        """Pull back the derivative with respect to the log of one arm's `weights`."""
        fit, model_rows = self._censoring.of(rows)
        on_hazard = tally(fit.slot[model_rows], len(fit.hazard), on_log_weight, fit.risk[model_rows])
        for sums, last in zip(on_hazard, fit.before(payoff[:, HORIZON]), strict=True):
            sums[last], sums[last + 1 :] = sums[last:].sum(), 0.0
        fit.pull_back(on_hazard, on_log_weight * self._exponent(payoff[:, HORIZON], rows), model_rows, out)

    def pull_back(self, payoff: Floats, amounts: Floats, rows: slice, out: Floats) -> None:
        for arm in self._cohort.rows:
            if rows.start <= arm.start < rows.stop:
                part = amounts[..., arm.start - rows.start : arm.stop - rows.start]
                self.pull_back_weights(payoff, part * self.weights(payoff, arm) * self.outcomes(payoff, arm), arm, out)


Values = PseudoValues | WeightedOutcomes


def values_for(cohort: Cohort, plan: Plan, times: Floats, censoring: CensoringModel | None) -> Values:
    if censoring is not None:
        return WeightedOutcomes(cohort, censoring).recorded(times)
    return PseudoValues(cohort, times, not plan.case_weighted)
