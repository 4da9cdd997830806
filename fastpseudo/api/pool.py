"""Rubin's rules over fits to multiply imputed data."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from ..core.errors import InputError
from ..core.log import Log
from ..core.messages import shown, without_annotations
from ..diagnostics.checks import worst_of
from ..inference.pooled import Pooled
from ..inputs.tables.admitted import Admitted
from ..results.comparison import question_of
from ..results.record import Record, pooled
from .effects import Effects, record_of
from .regression import Regression, RegressionRecord, regression_record_of

_MOST_AGREE = 0.75
Fit = TypeVar("Fit", Effects, Regression)


def _check_alike(questions: list[dict[str, object]]) -> None:
    for number, question in enumerate(questions[1:], 2):
        for name in questions[0] | question:
            if (value := question.get(name)) != questions[0].get(name):
                raise InputError(
                    f"Fits 1 and {number} differ in their {name}: {shown(questions[0].get(name))} and {shown(value)}. "
                    "Run the same analysis, with times= given, on every imputed data set."
                )


def _check_same_patients(cohorts: Sequence[Admitted]) -> None:
    """Refuse fits of different patients.

    An imputed value may exclude a few patients or change a few times, so most of them agreeing is enough.
    """

    def times(cohort: Admitted) -> dict[Any, float]:
        index = cohort.origin.index if cohort.origin.repeats is None and cohort.origin.ids is None else None
        labels = index.take(cohort.source) if index is not None and index.is_unique else cohort.source
        return dict(zip(labels.tolist(), cohort.time.tolist(), strict=True))

    first = cohorts[0]
    for number, other in enumerate(cohorts[1:], 2):
        if np.array_equal(np.sort(first.time), np.sort(other.time)):
            continue
        if len(times(first).items() & times(other).items()) < _MOST_AGREE * max(len(first), len(other)):
            raise InputError(
                f"Fits 1 and {number} are of different patients: their follow-up times do not match. pool is for "
                "imputations of one table. To compare cohorts, put them in one table and use fp.subgroups."
            )


def _pooled_comparison(parts: list[Record]) -> Record:
    _check_alike([question_of(part.analysis.sample) | {"distinct times": len(part.grid.times)} for part in parts])
    _check_same_patients([part.analysis.admitted for part in parts])
    return pooled(parts)


def pooled_regression(parts: list[RegressionRecord]) -> RegressionRecord:
    _check_alike(
        [
            question_of(part.sample)
            | {"times": [float(f"{time:.12g}") for time in part.sample.times], "terms": part.terms}
            for part in parts
        ]
    )
    _check_same_patients([part.sample.cohort for part in parts])
    return replace(
        parts[0],
        inference=Pooled([part.inference for part in parts]),
        by_row=None,
        log=Log().joined(*(part.log for part in parts)),
        findings=worst_of([part.findings for part in parts]),
        imputations=len(parts),
    )


@without_annotations
def pool(fits: Iterable[Fit]) -> Fit:
    """Combine fits to multiply imputed data sets by Rubin's rules.

    The estimate is the mean of the fits' estimates. Its covariance is their mean covariance plus ``1 + 1/m`` times
    the covariance between them, and intervals and tests use Rubin's degrees of freedom. With ``small_sample``, whose
    complete-data degrees of freedom are finite, they are Barnard and Rubin's.

    Parameters
    ----------
    fits : iterable of Effects, or of Regression
        Two or more fits of the same analysis of the same patients, with the same arms and times.

    Returns
    -------
    Effects or Regression
        Members that describe the patients, such as ``weights`` and ``balance``, give the mean over the fits.
    """
    parts: list[Any] = list(fits) if isinstance(fits, Iterable) else []
    if len(parts) < 2 or {type(part) for part in parts} not in ({Effects}, {Regression}):
        raise InputError("pool needs a list of two or more fits of one kind, one for each imputed data set.")
    if isinstance(parts[0], Effects):
        return Effects(_pooled_comparison([record_of(part) for part in parts]))  # type: ignore[return-value]
    return Regression(pooled_regression([regression_record_of(part) for part in parts]))  # type: ignore[return-value]
