"""``ties``: those who leave during a period count as at risk for all of it, unless ``followed`` says otherwise."""

import numpy as np

from fastpseudo_kernels.runtime.arrays import Floats, divided

from ...diagnostics.clock import HEAVY_LOSS, judged_ties
from ...diagnostics.evidence import Evidence
from ...diagnostics.finding import Finding, Remedy
from .at_start import of_the_fit
from .checks import periods_to
from .estimator import curve_of, fit_of, values_of
from .options import options_of
from .weights import ArmTable


def _leaving(table: ArmTable, known_losses: bool) -> tuple[Floats, Floats]:
    """Return the share of an arm that leaves in each period without an event, and the part of it that looks like loss.

    A closing date takes an ever larger share, and loss does not. So loss is the lowest share so far, or what a later
    period falls short by.
    """
    share = divided(table.weight_of(table.lost), table.at_risk)
    so_far = divided(np.cumsum(share * table.count), np.cumsum(table.count))
    steady = np.minimum(share, 1.2 * np.minimum.accumulate(np.maximum(so_far, share)))
    passing = share - np.minimum.accumulate(np.where(table.count > 0, share, 1.0)[::-1])[::-1]
    return share, share if known_losses else np.maximum(steady, passing)


def loss_within_periods(start: Evidence) -> Finding | None:
    """Check that it does not matter when in their last period the lost patients left.

    ``value`` is the gap, in standard errors, to counting them for half of it.
    """
    evidence = of_the_fit(start)
    fit, options, times = fit_of(evidence.analysis), options_of(evidence.plan), evidence.times
    if options.followed is not None or not any(table.lost.any() for table in fit.arms):
        return None
    gaps, heaviness = np.zeros((2, 2, *evidence.errors.shape))
    for arm, table in enumerate(fit.arms):
        ours, last = (
            values_of(curve_of(table, evidence.cohort.cause), evidence.plan.estimand, times),
            periods_to(evidence, table) - 1,
        )
        for kind, share in enumerate(_leaving(table, options.lost is not None)):
            halved = curve_of(table, evidence.cohort.cause, 1 / (1 - share / 2))
            gaps[kind, arm] = values_of(halved, evidence.plan.estimand, times) - ours
            heaviness[kind, arm] = divided(np.cumsum(share * (hazard := table.hazard(None))), np.cumsum(hazard)).take(
                last
            )
    between = np.abs(gaps[0, :, None] - gaps[0]) / np.hypot(evidence.errors[:, None], evidence.errors)
    between *= heaviness[0, :, None] - heaviness[0] > 0.7 * HEAVY_LOSS
    ratios = np.maximum(np.abs(gaps[1]) / evidence.errors * (heaviness[1] > HEAVY_LOSS), between.max(axis=1))
    remedy = Remedy("the share of the last period that was followed ({followed}), or shorter periods", followed=...)
    return judged_ties(evidence, gaps[0], ratios, remedy)
