"""``timing``: with a grace period, the result leans on the model that shares out those who ended while waiting."""

from functools import partial
from typing import cast

from ...core.errors import FitError, InputError
from ...core.log import Log
from ...diagnostics.evidence import Evidence, Spot
from ...diagnostics.finding import MATERIAL, Finding, Remedy, adding
from ...diagnostics.kinds import Fault
from ...estimators.analysis import analyse
from ...inputs.formulas.covariates import extended, written
from ...inputs.tables.cohort import Cohort
from .shares import Timing, split, waiting_rows

TIMING = Fault(
    "timing", "Timing of treatment", "The result leans heavily on the model for when treatment starts.", True
)
_MUCH, _TOO_MUCH = 0.2, 1 / 3
"""Of the weight. Between the two, it depends on how precise the result is."""
_ERROR = 0.04
"""A timing model that is only roughly right moves a risk by about this much, times the share that it deals out."""


def _left_out(evidence: Evidence, grace: Timing) -> Finding | None:
    """Check that the timing model lacks no covariate that matters.

    The fit is made again with the covariates that the timing model lacks. ``value`` is how far it moves.
    """
    analysis, plan = evidence.analysis, evidence.plan
    assert analysis is not None
    lacking = [name for name in plan.variables if name not in (*grace.timing.variables, plan.treatment)]
    if not lacking or plan.learners:
        return None
    fuller = partial(split, grace=Timing(grace.length, extended(grace.timing, "timing", lacking)), log=Log())
    try:
        other = analyse(cast(Cohort, analysis.admitted), plan, Log(), analysis.sample.grid, fuller)
    except (FitError, InputError):  # The larger model cannot be fitted, so nothing can be said.
        return None
    ours, theirs = (fit.estimator.evaluate(evidence.positions, None) for fit in (analysis, other))
    if (spot := evidence.worst(evidence.in_errors(ours - theirs))).value <= MATERIAL:
        return None
    words = (
        "The model for when treatment starts lacks {names:covariates 4}. With the covariates of the other models, the "
        "{estimate} for {arm:arm} or its contrasts at {time:time} would move by {value:.1f} standard errors."
    )
    return evidence.fails(TIMING, spot, words, [adding(timing=map(written, lacking))], names=lacking)


def check_timing(evidence: Evidence, grace: Timing) -> Finding | None:
    """Check how much the result leans on the timing model.

    ``value`` is the share of the weight that lies on patients who ended while waiting, as a mean over the arms.
    """
    waiting = waiting_rows(evidence.cohort)
    if waiting.any() and (found := _left_out(evidence, grace)) is not None:
        return found
    shared = float(evidence.share[waiting].sum()) / len(evidence.arms)
    material = (_ERROR * shared * evidence.scale(evidence.times) / evidence.errors).max() > MATERIAL
    spot = Spot(shared, _MUCH if material else _TOO_MUCH)
    words = "Patients who {event:fate} or were censored before starting treatment carry {value:.0%} of the weight"
    if shared <= spot.limit:
        return evidence.passes(
            TIMING, spot, words + ", too little for the timing model to matter much.", event=evidence.plan.event
        )
    words += ". Their arm is never seen, so the result leans heavily on the model for when treatment starts."
    shorter = Remedy("a shorter grace period ({grace})", grace=...)
    landmark = Remedy("a landmark analysis beside it ({landmark})", landmark=..., started=None, grace=None, timing=None)
    return evidence.fails(TIMING, spot, words, [shorter, landmark], event=evidence.plan.event)
