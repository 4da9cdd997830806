"""Parts of one covariate's range that an arm lacks, and covariates whose means still differ, as Table 1 shows them."""

from collections.abc import Callable, Hashable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from fastpseudo_kernels.regression.products import dot
from fastpseudo_kernels.runtime.arrays import Flags, Floats
from fastpseudo_kernels.runtime.binning import tally

from ..core.voice import Message
from ..inputs.formulas.covariates import written
from ..inputs.tables.cohort import Cohort
from ..inputs.tables.columns import Column
from .evidence import Evidence

USUAL_DIFFERENCE = 0.1
SOME_WEIGHT = 0.03
_MOST_LEVELS = 50


@dataclass(frozen=True)
class Lack:
    """``arm`` has no row ``where`` the ``other`` arm has a ``share`` of its weight. ``term`` would tell a model so."""

    arm: int
    other: int
    share: float
    where: Message
    term: str | None


def with_levels(column: Column, codes: Iterable[int]) -> Message:
    """Name the patients who have some levels of a factor."""
    return Message("{name:covariate} of {levels:values 4}", name=column.name, levels=[column.levels[k] for k in codes])


def _regions(cohort: Cohort, column: Column) -> Iterator[tuple[int, Flags, Message, str | None]]:
    """Return the levels that an arm lacks, and the ends of a number's range that it does not reach."""
    values, starts = column.values, cohort.bounds[:-1]
    if column.coded:
        for arm, rows in enumerate(cohort.rows):
            if not (seen := np.bincount(values[rows], minlength=len(column.levels)) > 0).all():
                yield arm, ~seen.take(values), with_levels(column, np.flatnonzero(~seen)), None
        return
    for extreme, beyond, word, sign in ((np.minimum, np.less, "below", "<"), (np.maximum, np.greater, "above", ">")):
        ends = extreme.reduceat(values, starts)
        for arm in np.flatnonzero(ends != extreme.reduce(ends)).tolist():
            end = f"{float(ends[arm]):.6g}"
            term = f"I({written(column.name)} {sign} {end})"
            where = Message("{name:covariate} {word} {end:.6g}", name=column.name, word=word, end=float(ends[arm]))
            yield arm, beyond(values, ends[arm]), where, term


def lacking(evidence: Evidence) -> Lack | None:
    """Return the worst region that an arm lacks although its weights should have filled it."""
    cohort, worst, rarest = evidence.cohort, None, 1 / evidence.effective_sizes
    unlikely = np.log(2 * len(evidence.plan.weighed) * len(rarest) / 0.002)
    for name in evidence.plan.weighed:
        for arm, inside, where, term in _regions(cohort, cohort.variables[name]):
            rows = np.flatnonzero(inside)
            shares = np.bincount(cohort.arm.take(rows), evidence.share.take(rows), len(rarest))
            if (share := shares.max()) < max(SOME_WEIGHT, worst.share if worst else 0.0):
                continue
            assert evidence.analysis is not None
            expected = evidence.analysis.balancing.scores[arm].take(rows).sum()
            # Either the scores expect many such rows, or they rightly expect none and the weights go on regardless.
            if (expected > unlikely and len(cohort.variables[name].levels) <= _MOST_LEVELS) or expected < 1e-4:
                worst = Lack(arm, int(shares.argmax()), float(share), where, term if expected > 1 else None)
    return worst


def differences(evidence: Evidence) -> Iterator[tuple[float, Message, Hashable, Callable[[], Floats]]]:
    """Return the standardized differences above 0.1, each with its name, its column and what gives its values."""
    cohort = evidence.cohort
    sizes = np.diff(cohort.bounds)[:, None]
    for name in evidence.plan.weighed:
        column = cohort.variables[name]
        if column.coded:
            if (count := len(column.levels)) > _MOST_LEVELS:
                continue
            cell = cohort.arm * count + column.values
            means = tally(cell, len(sizes) * count, evidence.share).reshape(-1, count)
            if np.ptp(means, axis=0).max() < 1e-6:
                continue
            plain = np.bincount(cell, minlength=means.size).reshape(-1, count) / sizes
            gaps = np.ptp(means, axis=0) / np.sqrt((plain * (1 - plain)).mean(axis=0) + 1e-300)
            if gaps[code := int(gaps.argmax())] > USUAL_DIFFERENCE:
                what = with_levels(column, [code])
                yield float(gaps[code]), what, name, partial((column.values == code).astype, float)
        elif column.filled is None:
            values = column.values.astype(float, copy=False)
            means = np.array([dot(values[rows], evidence.share[rows]) for rows in cohort.rows])
            if np.ptp(means) > USUAL_DIFFERENCE / 10 * values[:: len(values) // 1000 + 1].std():  # Else far from it.
                spread = np.sqrt(np.mean([values[rows].var() for rows in cohort.rows]))
                if np.ptp(means) > USUAL_DIFFERENCE * spread > 0:
                    yield float(np.ptp(means) / spread), Message("{name:covariate}", name=name), name, values.copy
