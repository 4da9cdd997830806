"""The patients, apart from the rows that an estimator sums."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from fastpseudo_kernels.runtime.arrays import Array, Floats, Ints

from .codes import PatientCodes
from .columns import Column


def renumbered(codes: Ints) -> Ints:
    """Number codes from 0 and without gaps, in the same order."""
    return (np.cumsum(np.bincount(codes) > 0) - 1).take(codes)


@dataclass(frozen=True, kw_only=True)
class Patients:
    """What is known of each patient at time 0. The last axis of every array is the patients.

    ``weight`` is the sampling weight, and ``source`` the position in the user's table. ``scores`` are known propensity
    scores. ``carried`` has any other arrays that must stay with their patients, such as folds, by name. A fit on the
    ``codes`` gives each patient a ``leverage``, by which their derivatives are enlarged.
    """

    weight: Floats
    source: Ints
    variables: dict[Hashable, Column]
    cluster: Ints | None = None
    scores: Floats | None = None
    codes: PatientCodes | None = None
    leverage: Floats | None = None
    carried: Mapping[str, Array] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.weight)

    def take(self, chosen: Ints) -> "Patients":
        """Return some of them, with or without repeats."""
        return Patients(
            weight=self.weight.take(chosen),
            source=self.source.take(chosen),
            variables={name: column.take(chosen) for name, column in self.variables.items()},
            cluster=None if self.cluster is None else renumbered(self.cluster.take(chosen)),
            scores=None if self.scores is None else self.scores.take(chosen, axis=-1),
            codes=None if self.codes is None else self.codes.take(chosen),
            carried={name: values.take(chosen, axis=-1) for name, values in self.carried.items()},
        )


class Portions(Protocol):
    """How patients became several rows: each row's ``patient``, and the ``portion`` of that patient which it holds."""

    patient: Ints
    portion: Floats

    def pull_back(self, by_row: Floats, out: Floats) -> None:
        """Add to ``out``, (functions, patients), what derivatives by row owe to the model behind the portions."""


@dataclass
class Whole:
    """These are `Portions` in which every row is the whole of its patient, who may have several."""

    patient: Ints
    portion: Floats

    def pull_back(self, by_row: Floats, out: Floats) -> None:
        """Add nothing, since no model stands behind them."""
