"""Reasons to doubt a closed-form standard error."""

import numpy as np

from fastpseudo_kernels.arrays import Floats

from ..estimators.analysis import Analysis
from ..inference.closed_form import ClosedForm
from ..inference.derivatives import derivatives_of
from ..inputs.cohort import Cohort
from ..inputs.log import Log
from ..inputs.messages import shown

_FEW_CLUSTERS = 20
_FEW_TO_JUDGE = 50


def _dominance_limit(rows: Floats) -> Floats:
    """The share of the variance that five rows may carry.

    Among a few dozen rows some five always lead. With normal derivatives their share falls about as ``rows ** -0.65``,
    and the limit stays well above that.
    """
    return np.clip(9 / rows**0.65, 0.45, 0.95)


def warn_of_few_clusters(cohort: Cohort, log: Log) -> None:
    if cohort.cluster is not None and cohort.clusters < _FEW_CLUSTERS:
        log.warn(f"There are only {cohort.clusters} clusters, so the standard errors are likely too small.")


def _warn_of_dominance(analysis: Analysis, inference: ClosedForm, log: Log) -> None:
    cohort = analysis.sample.cohort
    sizes = np.minimum([rows.stop - rows.start for rows in cohort.rows], cohort.clusters)
    limit, found = _dominance_limit(sizes), {}
    for position, shares in sorted(inference.concentration.items()):
        varying = inference.covariance[position].diagonal() > (1e-9 * inference.estimates[position]) ** 2
        if (excess := shares * varying - limit).max() > 0:
            found[position] = (cohort.arms[excess.argmax()], shares[excess.argmax()])
    # The default grid runs to the end of follow-up, where few rows are left in any study.
    if cohort.clusters < _FEW_TO_JUDGE or len(found) < (
        len(inference.concentration) if analysis.sample.plan.times is None else 1
    ):
        return
    position, (arm, share) = next(iter(found.items()))
    log.warn(
        f"A few {'rows' if cohort.cluster is None else 'clusters'} dominate the variance: at time "
        f"{analysis.sample.grid.times[position]:g}, the five largest carry {share:.0%} of it in arm {shown(arm)}, so "
        "the standard errors may be too small. Try overlap weights, trimming, an earlier time (a later one, if events "
        "are still few), small-sample intervals or the bootstrap."
    )


def closed_form(analysis: Analysis) -> tuple[ClosedForm, Log]:
    """The closed-form inference, and the analysis's log plus the doubts that a bootstrap does not inherit."""
    inference, log = ClosedForm(derivatives_of(analysis)), Log()
    warn_of_few_clusters(analysis.sample.cohort, log)
    _warn_of_dominance(analysis, inference, log)
    return inference, analysis.sample.log.joined(log)
