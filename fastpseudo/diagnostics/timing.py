"""``timing``: with a grace period, so many ended while waiting that the result leans on the model which shares them."""

from ..models.grace import waiting_rows
from .evidence import Evidence
from .finding import MATERIAL, Finding

_MUCH, _TOO_MUCH = 0.2, 1 / 3
"""Of the weight. Between the two, it depends on how precise the result is."""
_ERROR = 0.04
"""A timing model that is only roughly right moves a risk by about this much, times the share that it deals out."""


def timing(evidence: Evidence) -> Finding | None:
    """``value`` is the share of the weight that lies on patients who ended while waiting, as a mean over the arms."""
    if (waiting := waiting_rows(evidence.cohort)) is None:
        return None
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
