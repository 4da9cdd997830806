"""Reasons to doubt a closed-form standard error."""

import numpy as np

from ..estimators.analysis import Analysis
from ..inputs.cohort import Cohort
from ..inputs.messages import Log, shown
from .derivatives import derivatives_of
from .inference import ClosedForm

_FEW_CLUSTERS = 20
_FEW_UNITS = 50
_DOMINANT_SHARE = 0.5


def warn_of_few_clusters(cohort: Cohort, log: Log) -> None:
    if cohort.cluster is not None and cohort.units < _FEW_CLUSTERS:
        log.warn(f"There are only {cohort.units} clusters, so the standard errors are likely too small.")


def closed_form(analysis: Analysis) -> tuple[ClosedForm, Log]:
    """The closed-form inference, and the analysis's log with the doubts about it, which a bootstrap does not inherit."""
    inference, cohort, log = ClosedForm(derivatives_of(analysis)), analysis.setting.cohort, Log()
    warn_of_few_clusters(cohort, log)
    # Among a few dozen units some five always lead, and the small sample is plain to see.
    for place, shares in sorted(inference.concentration.items(), reverse=True) if cohort.units >= _FEW_UNITS else []:
        shares = shares * (np.sqrt(inference.covariance[place].diagonal()) > 1e-9 * np.abs(inference.estimates[place]))
        if shares.max() > _DOMINANT_SHARE:
            log.warn(
                f"A few {'rows' if cohort.cluster is None else 'clusters'} dominate the variance: at time "
                f"{analysis.grid.times[place]:g}, the five largest carry {shares.max():.0%} of it in arm "
                f"{shown(cohort.arms[shares.argmax()])}. The standard errors may be too small. If weights are extreme, try "
                "overlap weights, trimming or an earlier time; if events are few, another time; or check with the bootstrap."
            )
            break
    return inference, analysis.setting.log.joined(log)
