"""Tables of one analysis within subgroups."""

from collections.abc import Callable, Hashable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from fastpseudo_kernels.runtime.arrays import Floats, Ints

from ..core.errors import FitError, InputError
from ..core.log import warn
from ..core.messages import label_text, listing
from ..diagnostics.evidence import judged_times
from ..inference.derivatives import derivatives_of
from ..inference.heterogeneity import clustered, heterogeneity, independent
from .hazard_ratios import log_ratios
from .record import Record
from .tables import Intervals, contrasts_table, on_scale, stacked

Key = tuple[Hashable, Any]
"""A column and one of its values."""


def key_text(key: Key) -> str:
    return f"{key[0]}={label_text(key[1])}"


@dataclass(frozen=True)
class Groups:
    """These are the records of the subgroups.

    ``failures`` says why a subgroup has no record. ``cluster`` is that of each row of the user's table.
    """

    records: dict[Key, Record]
    failures: dict[Key, str]
    cluster: Ints | None

    @property
    def first(self) -> Record:
        return next(iter(self.records.values()))

    @property
    def main_position(self) -> int:
        """Return the time at which subgroups are shown when there is room for one."""
        return min(int(judged_times(record.analysis.sample)[-1]) for record in self.records.values())

    def stacked(self, table_of: Callable[[Record], pd.DataFrame]) -> pd.DataFrame:
        tables = [table_of(record) for record in self.records.values()]
        return stacked(tables, subgroup=[key[0] for key in self.records], value=[key[1] for key in self.records])

    def contrasts(self, scale: str, reference: object, intervals: Intervals) -> pd.DataFrame:
        return self.stacked(lambda record: contrasts_table(record, scale, reference, intervals))

    def _by_column(self) -> dict[Hashable, list[Record]]:
        """Return the columns that have subgroups to compare."""
        each = {
            key[0]: [record for other, record in self.records.items() if other[0] == key[0]] for key in self.records
        }
        return {column: records for column, records in each.items() if len(records) > 1}

    def tests_of_hazard_ratios(self, until: float | None) -> dict[Hashable, float]:
        """Return the p-values of the tests that the hazard ratios are equal.

        Subgroups that share clusters have none, nor have those without events.
        """
        found = {}
        for column, records in self._by_column().items() if self.cluster is None else ():
            with suppress(FitError):
                parts = [log_ratios(record, until) for record in records]
                logs = np.pad(np.stack([part.estimates for part in parts], axis=1), [(0, 0), (0, 0), (1, 0)])
                covariance = block_diag(*(np.pad(part.covariance[0], (1, 0)) for part in parts))
                found[column] = float(heterogeneity(logs, covariance[None], False, np.array([1e-10]))["p_value"][0])
        return found

    def tests(self, scale: str, of_risks: bool = False) -> pd.DataFrame:
        (ratio, intervals), tables = on_scale(scale, self.first.plan.estimand, Intervals(of_risks=of_risks)), {}
        for column, records in self._by_column().items():
            tables[column] = _test(records, self.cluster, ratio, intervals.of_risks)
        if not tables:
            return pd.DataFrame(columns=["subgroup", "time", "statistic", "df", "p_value"])
        return stacked(list(tables.values()), subgroup=list(tables))


def _with_shared_clusters(records: list[Record], cluster: Ints) -> Floats:
    """Return the covariance of all the subgroups' arms.

    They are imputed apart, so imputation adds none between them.
    """
    positions, within = [record.grid.position for record in records], []
    for number in range(max(len(record.each) for record in records)):
        parts = [record.each[number % len(record.each)] for record in records]
        codes = [cluster.take(part.cohort.patients.source) for part in parts]
        within.append(clustered([derivatives_of(part.analysis) for part in parts], positions, codes))
    blocks = np.kron(np.eye(len(records)), np.ones((len(records[0].cohort.arms),) * 2))
    return np.asarray(
        independent([record.inference for record in records], positions) + (1 - blocks) * np.mean(within, axis=0)
    )


def _test(records: list[Record], cluster: Ints | None, ratio: bool, of_risks: bool) -> pd.DataFrame:
    positions, grid = [record.grid.position for record in records], records[0].grid
    estimates = np.stack(
        [record.inference.estimates[position] for record, position in zip(records, positions, strict=True)], axis=1
    )
    estimates = 1 - estimates if of_risks and records[0].plan.estimand == "survival" else estimates
    if cluster is None:
        covariance = independent([record.inference for record in records], positions)
    elif not records[0].plan.method.closed_form:
        raise InputError("With cluster, the test needs a closed form, which estimator='model' lacks. Use 'residual'.")
    else:
        covariance = _with_shared_clusters(records, cluster)
    noise = records[0].curves().noise[grid.position]
    defined = estimates.min(axis=(1, 2)) > noise if ratio else np.ones(len(noise), bool)
    if not defined.all():
        warn(
            f"A ratio needs positive estimates, which a subgroup lacks at time {listing(grid.asked[~defined], 5)}. "
            "That test is left out."
        )
    return pd.DataFrame(
        {"time": grid.asked[defined]} | heterogeneity(estimates[defined], covariance[defined], ratio, noise[defined])
    )
