"""``timing``: with a grace period, the result leans on the model that shares out those who ended while waiting."""

from dataclasses import replace

from ..core.errors import FitError, InputError
from ..core.log import Log
from ..core.messages import listing
from ..estimators.analysis import analyse
from ..inputs.formulas.covariates import extended
from ..models.grace import waiting_rows
from .evidence import Evidence, worst
from .finding import MATERIAL, Finding

_MUCH, _TOO_MUCH = 0.2, 1 / 3
"""Of the weight. Between the two, it depends on how precise the result is."""
_ERROR = 0.04
"""A timing model that is only roughly right moves a risk by about this much, times the share that it deals out."""


def _left_out(evidence: Evidence) -> Finding | None:
    """The fit is made again with the covariates that the timing model lacks. ``value`` is how far it moves."""
    analysis, plan = evidence.analysis, evidence.plan
    assert analysis is not None and plan.grace is not None
    lacking = [name for name in plan.variables if name not in (*plan.grace.timing.variables, plan.treatment)]
    if not lacking or plan.learners:
        return None
    fuller = replace(plan, grace=replace(plan.grace, timing=extended(plan.grace.timing, "timing", lacking)))
    try:
        other = analyse(analysis.admitted, fuller, Log(), analysis.sample.grid)
    except (FitError, InputError):  # The larger model cannot be fitted, so nothing can be said.
        return None
    ours, theirs = (own.estimator.evaluate(evidence.positions, None) for own in (analysis, other))
    if (ratios := evidence.in_errors(ours - theirs)).max() <= MATERIAL:
        return None
    arm, b = worst(ratios)
    words = (
        f"The model for when treatment starts lacks {listing(lacking, 4)}. With the covariates of the other models, "
        f"the estimate for {evidence.name(arm)} or its contrasts at time {evidence.when(b):g} would move by "
        f"{ratios[arm, b]:.1f} standard errors."
    )
    return evidence.finding("timing", ratios, False, words, (f"adding {listing(lacking, 4)} to timing=",))


def timing(evidence: Evidence) -> Finding | None:
    """``value`` is the share of the weight that lies on patients who ended while waiting, as a mean over the arms."""
    if (waiting := waiting_rows(evidence.cohort)) is None:
        return None
    if waiting.any() and (found := _left_out(evidence)) is not None:
        return found
    shared = float(evidence.share[waiting].sum()) / len(evidence.arms)
    material = (_ERROR * shared * evidence.scale(evidence.times) / evidence.errors).max() > MATERIAL
    limit = _MUCH if material else _TOO_MUCH
    words = f"Patients who ended while waiting for treatment carry {shared:.0%} of the weight"
    if passed := shared <= limit:
        words += ", too little for the timing model to matter much."
    else:
        words += ". Their arm is never seen, so the result leans heavily on the model for when treatment starts."
    remedies = () if passed else ("a shorter grace period (grace=)", "a landmark analysis beside it (landmark=)")
    return Finding(check="timing", passed=passed, value=shared, limit=limit, words=words, remedies=remedies)
