"""The patients, apart from the rows that an estimator sums."""

from collections.abc import Hashable
from dataclasses import dataclass, fields, replace
from typing import Any, Protocol

import numpy as np

from fastpseudo_kernels.runtime.arrays import Floats, Ints

from .columns import Column


def renumbered(codes: Ints) -> Ints:
    """From 0 and without gaps, in the same order."""
    return (np.cumsum(np.bincount(codes) > 0) - 1).take(codes)


@dataclass(frozen=True, kw_only=True)
class Patients:
    """What is known of each patient at time 0. The last axis of every array is the patients.

    ``weight`` is the sampling weight, and ``source`` the position in the user's table. ``scores`` are known propensity
    scores, and ``predictions`` those of a trial, (arms, times, patients). ``fold`` is a trial's, and ``learner_folds``
    has a row for each of the plan's learners. ``start`` is that of the treatment, or infinite.
    """

    weight: Floats
    source: Ints
    variables: dict[Hashable, Column]
    cluster: Ints | None = None
    scores: Floats | None = None
    predictions: Floats | None = None
    fold: Ints | None = None
    learner_folds: Ints | None = None
    start: Floats | None = None

    def __len__(self) -> int:
        return len(self.weight)

    def take(self, chosen: Ints) -> "Patients":
        """Some of them, with or without repeats."""
        changes: dict[str, Any] = {
            field.name: value.take(chosen, axis=-1)
            for field in fields(self)
            if isinstance(value := getattr(self, field.name), np.ndarray)
        }
        if self.cluster is not None:
            changes["cluster"] = renumbered(changes["cluster"])
        return replace(self, variables={name: own.take(chosen) for name, own in self.variables.items()}, **changes)


class Portions(Protocol):
    """How patients became several rows: each row's ``patient``, and the ``portion`` of that patient which it holds."""

    patient: Ints
    portion: Floats

    def pull_back(self, by_row: Floats, out: Floats) -> None:
        """Add to ``out``, (functions, patients), what derivatives by row owe to the model behind the portions."""


@dataclass
class Whole:
    """`Portions` in which every row is the whole of its patient, as each of a patient's trials is."""

    patient: Ints
    portion: Floats

    def pull_back(self, by_row: Floats, out: Floats) -> None:
        """No model stands behind them."""
