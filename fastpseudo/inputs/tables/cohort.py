"""The checked data, as plain arrays."""

from collections.abc import Hashable
from dataclasses import dataclass, fields, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastpseudo_kernels.runtime.arrays import Flags, Floats, Ints
from fastpseudo_kernels.survival.estimands import of_interest

from ..formulas.covariates import Covariates
from ..formulas.design import Design, Storage, build_design
from .columns import Column


@dataclass(frozen=True, kw_only=True)
class Origin:
    """What is known about the user's table. ``index`` is None unless it came from pandas."""

    rows: int
    index: Any
    excluded: dict[str, int]
    incomplete_by_arm: tuple[int, ...]
    landmark: float
    unit: str | None
    float32: bool
    simulated: bool
    labels: dict[Hashable, str]


@dataclass(frozen=True, kw_only=True)
class Cohort:
    """Rows sorted by arm and then by time, so that an arm is a slice. The last axis of every array is the rows.

    ``status`` is 0 for censored, and otherwise the position in ``causes``, from 1. ``cause`` is the status of interest,
    or None for any event. ``weight`` is the sampling weight, ``source`` the row's position in the user's table.
    ``scores`` are known propensity scores, and ``predictions`` those of a trial, (arms, times, rows). ``fold`` is a
    trial's, and ``learner_folds`` has a row for each of the plan's learners.
    """

    time: Floats
    status: Ints
    arm: Ints
    weight: Floats
    source: Ints
    arms: tuple[Any, ...]
    causes: tuple[Any, ...]
    cause: int | None
    variables: dict[Hashable, Column]
    origin: Origin
    strata: Ints | None = None
    cluster: Ints | None = None
    scores: Floats | None = None
    predictions: Floats | None = None
    fold: Ints | None = None
    learner_folds: Ints | None = None
    entry: Floats | None = None

    def __len__(self) -> int:
        return len(self.time)

    def __sizeof__(self) -> int:
        # Dask sends an argument to each worker only once if it knows that it is large.
        return 8 * len(self) * (5 + len(self.variables))

    @cached_property
    def rows(self) -> list[slice]:
        """The rows of each arm."""
        return [slice(*ends) for ends in pairwise(np.searchsorted(self.arm, range(len(self.arms) + 1)).tolist())]

    @cached_property
    def bounds(self) -> Ints:
        """Where each arm starts, and then the number of rows."""
        return np.array([0, *(rows.stop for rows in self.rows)])

    @property
    def everyone(self) -> slice:
        return slice(0, len(self))

    @property
    def failed(self) -> Flags:
        return self.status > 0

    @property
    def paid(self) -> Flags:
        """The rows that end in the event of interest."""
        return of_interest(self.status, self.cause)

    @property
    def left_out(self) -> dict[str, int]:
        """How many of the table's rows each reason left out, in the order that they were applied."""
        trimmed = self.origin.rows - sum(self.origin.excluded.values()) - len(self)
        return self.origin.excluded | ({"trimmed": trimmed} if trimmed else {})

    @property
    def clusters(self) -> int:
        """The number of clusters. Without a cluster column, each row is one."""
        return len(self) if self.cluster is None else int(self.cluster.max()) + 1

    def clock(self, time: Any) -> Any:
        """A time as the user counts it. Inside, time is counted from the landmark."""
        return time + self.origin.landmark

    def entry_of(self, rows: slice) -> Floats | None:
        return None if self.entry is None else self.entry[rows]

    def design(self, covariates: Covariates, storage: Storage = "blocks") -> Design:
        return build_design(covariates, self.variables, len(self), True, storage)

    def matrix(self, covariates: Covariates, scaled: bool) -> Floats:
        """A design for a learner: dense, (rows, columns), and without its intercept."""
        return np.asarray(build_design(covariates, self.variables, len(self), scaled, "dense").values)[1:].T

    def take(self, rows: Ints) -> "Cohort":
        """Some rows, in ascending order, with or without repeats."""
        changes: dict[str, Any] = {
            field.name: value.take(rows, axis=-1)
            for field in fields(self)
            if isinstance(value := getattr(self, field.name), np.ndarray)
        }
        for name in {"strata", "cluster"} & changes.keys():
            changes[name] = (np.cumsum(np.bincount(changes[name]) > 0) - 1).take(changes[name])
        return replace(self, variables={name: column.take(rows) for name, column in self.variables.items()}, **changes)

    def in_user_order(self) -> Ints:
        return np.argsort(self.source)

    def cluster_keys(self, seed: int, *more: NDArray[Any]) -> NDArray[np.uint64]:
        """A pseudo-random number for each cluster, made from its covariates and ``more``, and so blind to row order."""
        keys = np.full(len(self), np.random.SeedSequence(seed).generate_state(1, np.uint64)[0])
        for values in (*(column.values for column in self.variables.values()), *more):
            with np.errstate(over="ignore"):  # Single precision, so that the last digits of a file do not matter.
                keys ^= (values.astype(np.float32) + 0.0).view(np.uint32)
            for multiplier in (0xBF58476D1CE4E5B9, 0x94D049BB133111EB):
                keys *= np.uint64(multiplier)
                keys ^= keys >> np.uint64(29)
        if self.cluster is None:
            return keys
        sums = np.zeros(self.clusters, np.uint64)
        np.add.at(sums, self.cluster, keys)
        return sums
