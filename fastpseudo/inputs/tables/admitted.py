"""The patients who enter an analysis, with their follow-up, before anything is said about arms."""

from collections.abc import Hashable
from dataclasses import dataclass, fields, replace
from typing import Any, Self, TypeVar

import numpy as np
from numpy.typing import NDArray

from fastpseudo_kernels.runtime.arrays import Array, Flags, Floats, Ints
from fastpseudo_kernels.runtime.binning import tally

from ...core.errors import InputError
from ...core.voice import Message
from ..options.plan import Plan
from .columns import Column
from .origin import Origin
from .outcomes import cause_code
from .patients import Patients

Extended = TypeVar("Extended", bound="Admitted")


@dataclass(frozen=True, kw_only=True)
class Admitted:
    """The patients that a bootstrap resamples. A design may extend it with what else it knows of them.

    ``status`` is 0 for censored, and otherwise the position in ``causes``, from 1. ``cause`` is the status of
    interest, or None for any.
    """

    patients: Patients
    time: Floats
    status: Ints
    causes: tuple[Hashable, ...]
    cause: int | None
    origin: Origin

    def __len__(self) -> int:
        return len(self.time)

    def __sizeof__(self) -> int:
        # Dask sends an argument to each worker only once if it knows that it is large.
        codes = 0 if self.patients.codes is None else self.patients.codes.table.codes.nbytes
        return 8 * self.rows_read * (5 + len(self.patients.variables)) + codes

    @property
    def rows_read(self) -> int:
        """Return the number of rows that an analysis of these patients works through."""
        return len(self)

    @property
    def each_row(self) -> Patients:
        """Return the patient of each row."""
        return self.patients

    @property
    def source(self) -> Ints:
        return self.each_row.source

    @property
    def variables(self) -> dict[Hashable, Column]:
        return self.each_row.variables

    @property
    def cluster(self) -> Ints | None:
        """Return each row's independent unit, or None if that is the row itself."""
        return self.patients.cluster

    @property
    def clusters(self) -> int:
        """Return the number of independent units."""
        return len(self.patients) if self.patients.cluster is None else int(self.patients.cluster.max()) + 1

    @property
    def failed(self) -> Flags:
        return self.status > 0

    @property
    def left_out(self) -> dict[str, int]:
        """Count the patients that each reason left out, in the order that they were applied."""
        trimmed = self.origin.patients - sum(self.origin.excluded.values()) - len(self.patients)
        return self.origin.excluded | ({"trimmed": trimmed} if trimmed else {})

    def extended(self, kind: type[Extended], **more: object) -> Extended:
        """Return the same patients as another class, with ``more`` fields or with some of them changed."""
        values: dict[str, Any] = {**vars(self), **more}
        return kind(**{member.name: values[member.name] for member in fields(kind) if member.name in values})

    def with_patients(self, **changes: Any) -> Self:
        return replace(self, patients=replace(self.patients, **changes))

    def carrying(self, **arrays: Array) -> Self:
        """Return the same patients with more arrays, whose last axis is the patients."""
        return self.with_patients(carried={**self.patients.carried, **arrays})

    def about(self, plan: Plan) -> Self:
        """Return the same patients, with the events that a plan asks about as those of interest."""
        return replace(self, cause=cause_code(plan.estimand, plan.cause, self.causes))

    def take(self, chosen: Ints) -> Self:
        """Return some patients, in ascending order, with or without repeats."""
        patients = self.patients.take(chosen)
        return replace(self, patients=patients, time=self.time.take(chosen), status=self.status.take(chosen))

    @property
    def baseline_rows(self) -> Ints:
        """Return the rows of the user's table that decide who is in a subgroup."""
        return self.source

    def subgroup(self, members: Flags) -> Self:
        """Return the patients at some flagged rows of the user's table.

        What was decided from a column stays as the whole table had it.
        """
        some, origin = self.take(np.flatnonzero(members.take(self.source))), self.origin
        if len(some) and some.patients.cluster is not None and some.clusters < 2:
            raise InputError(Message("It holds one cluster, but a variance needs several."))
        dropped = origin.dropped and origin.dropped.within(members)
        some = replace(some, origin=replace(origin, selection=origin.selection.within(members), dropped=dropped))
        if not len(some):
            raise InputError(Message("It has no {row} that is analysed."))
        return some.with_patients(variables={name: column.compacted() for name, column in some.variables.items()})

    def by_patient(self, by_row: Floats) -> Floats:
        """Bring derivatives, whose last axis is the rows, back to the patients, and allow for their leverage."""
        leverage, values = self.patients.leverage, self._summed_by_patient(by_row)
        return values if leverage is None else values / np.sqrt(1 - leverage)

    def _summed_by_patient(self, by_row: Floats) -> Floats:
        return by_row

    def by_cluster(self, by_row: Floats) -> Floats:
        """Bring derivatives back to the patients, and on to the independent units."""
        values, cluster = self.by_patient(by_row), self.patients.cluster
        return values if cluster is None else tally(cluster, self.clusters, values)

    def in_user_order(self) -> Ints:
        """Return the order that puts the patients as the user's table has them."""
        return np.argsort(self.patients.source, kind="stable")

    def group_sizes(self) -> Ints:
        """Return the size of the group that each row is in, which tells groups apart without their labels."""
        return np.full(len(self), len(self))

    def cluster_keys(self, seed: int, *more: Array) -> NDArray[np.uint64]:
        """Return a pseudo-random number for each cluster, made from its covariates and ``more``, and so blind to row
        order.
        """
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
