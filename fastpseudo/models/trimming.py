"""Which rows are kept, and where scores are clipped."""

import numpy as np

from fastpseudo_kernels.runtime.arrays import Flags, Floats

from ..core.errors import InputError
from ..core.voice import Message
from ..inputs.tables.cohort import Cohort

_ROUNDING = 1e-12
"""Rows with equal covariates must fall on the same side of a limit, and a limit includes its ends."""


def kept_rows(cohort: Cohort, scores: Floats, kind: str, amount: float) -> Flags:
    if kind == "symmetric":
        kept = scores.min(axis=0) >= amount - _ROUNDING
    else:
        earlier, later = (scores[1, rows] for rows in cohort.rows)
        low = max(earlier.min(), np.quantile(later, amount))
        high = min(later.max(), np.quantile(earlier, 1 - amount))
        kept = (scores[1] >= low - _ROUNDING) & (scores[1] <= high + _ROUNDING)
    for label, rows in zip(cohort.arms, cohort.rows, strict=True):
        if not kept[rows].any():
            advice = f"Trim less than trim=({kind!r}, {amount:g}), or use overlap weights."
            raise InputError(Message("Trimming leaves no {row} in {arm:arm}.", advice, arm=label))
    return kept


def truncated(scores: Floats, amount: float) -> tuple[Floats, Flags]:
    """Return the clipped scores, and the rows that are not clipped."""
    clipped = np.clip(scores[1], *np.quantile(scores[1], [amount, 1 - amount]))
    free = np.abs(clipped - scores[1]) <= _ROUNDING
    return np.where(free, scores, [1 - clipped, clipped]), free
