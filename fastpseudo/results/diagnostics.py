"""Reasons to doubt a closed-form standard error."""

import numpy as np

from ..estimators.analysis import Analysis
from ..inputs.cohort import Cohort
from ..inputs.messages import Log, shown
from .derivatives import derivatives_of
from .inference import ClosedForm

_FEW_CLUSTERS = 20
_FEW_UNITS = 50


def warn_of_few_clusters(cohort: Cohort, log: Log) -> None:
    if cohort.cluster is not None and cohort.units < _FEW_CLUSTERS:
        log.warn(f"There are only {cohort.units} clusters, so the standard errors are likely too small.")


def _warn_of_dominance(analysis: Analysis, inference: ClosedForm, log: Log) -> None:
    cohort = analysis.setting.cohort
    # Among a few dozen units some five always lead. The limit is well above what normal derivatives would give them.
    sizes = np.minimum([rows.stop - rows.start for rows in cohort.rows], cohort.units)
    limit, found = np.clip(9 / sizes**0.65, 0.45, 0.95), {}
    for place, shares in sorted(inference.concentration.items()):
        varying = inference.covariance[place].diagonal() > (1e-9 * inference.estimates[place]) ** 2
        if (excess := shares * varying - limit).max() > 0:
            found[place] = (cohort.arms[excess.argmax()], shares[excess.argmax()])
    # The default grid runs to the end of follow-up, where few rows are left in any study.
    if cohort.units < _FEW_UNITS or len(found) < (
        len(inference.concentration) if analysis.setting.plan.times is None else 1
    ):
        return
    place, (arm, share) = next(iter(found.items()))
    log.warn(
        f"A few {'rows' if cohort.cluster is None else 'clusters'} dominate the variance: at time "
        f"{analysis.grid.times[place]:g}, the five largest carry {share:.0%} of it in arm {shown(arm)}, so the "
        "standard errors may be too small. Try overlap weights, trimming, an earlier time (a later one, if events are "
        "still few), small-sample intervals or the bootstrap."
    )


def closed_form(analysis: Analysis) -> tuple[ClosedForm, Log]:
    """The closed-form inference, and the analysis's log plus the doubts that a bootstrap does not inherit."""
    inference, log = ClosedForm(derivatives_of(analysis)), Log()
    warn_of_few_clusters(analysis.setting.cohort, log)
    _warn_of_dominance(analysis, inference, log)
    return inference, analysis.setting.log.joined(log)
