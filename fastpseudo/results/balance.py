"""How well the weights balance the covariates, and how far the arms overlap."""

from collections.abc import Hashable, Iterator
from copy import copy
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import pandas as pd

from fastpseudo_kernels.runtime.arrays import Flags, Floats, Ints
from fastpseudo_kernels.runtime.binning import tally

from ..core.errors import InputError
from ..core.limits import MOST_COLUMNS
from ..core.messages import label_text, shown
from ..core.progress import with_progress
from ..estimators.analysis import Analysis
from ..inputs.formulas.variables import GAP, with_gaps
from ..inputs.options.aliases import Data
from ..inputs.tables.cohort import Cohort
from ..inputs.tables.columns import Column
from ..inputs.tables.dates import day_numbers
from ..inputs.tables.origin import Origin
from ..inputs.tables.table import Table, aligned
from .code_balance import code_count, code_rows
from .labels import Labels
from .masking import Masking, hiding
from .record import Record
from .tables import averaged


def _described(column: Column, rows: Ints) -> Column:
    if column.kind != "dates":
        return with_gaps(column, rows, False)
    known = np.flatnonzero(np.ones(len(column.values), bool) if column.missing is None else ~column.missing)
    days = np.zeros(len(column.values))
    days[known] = day_numbers([column.take(known)], None)[0]
    return replace(with_gaps(Column(column.name, days, missing=column.missing), rows, False), kind="day numbers")


def covariates_of(analysis: Analysis, data: object) -> dict[Hashable, Column]:
    """Return the covariates to describe, on the rows before trimming."""
    whole, plan = analysis.whole, analysis.sample.plan
    if data is None:
        factors = frozenset().union(*(model.factors for model in plan.models))
        found = {name: whole.variables[name] for name in plan.weighed or plan.variables if name != plan.treatment}
        return {
            name: replace(column.factor(), filled=column.filled, imputed=column.imputed) if name in factors else column
            for name, column in found.items()
        } | code_count(whole)
    return {name: _described(column, whole.source) for name, column in columns_beside(whole.origin, data).items()}


def columns_beside(origin: Origin, data: object, names: list[Hashable] | None = None) -> dict[Hashable, Column]:
    """Read all columns, or some, of a table that has the rows of the one that was analysed."""
    table = Table(aligned("data", data, origin.index))
    names = table.names if names is None else names
    repeats, columns = origin.repeats, table.columns(names)
    if repeats is not None and all(len(column.values) > repeats.max() for column in columns.values()):
        columns = table.repeated(repeats).columns(names)
    if any(len(column.values) != origin.rows for column in columns.values()) or not columns:
        raise InputError(f"data must hold covariates for the {origin.rows:,} rows of the table that was analysed.")
    return columns


def _distributions(codes: Ints, size: int, cohort: Cohort, weight: Floats) -> Iterator[Floats]:
    """Return each arm's weighted share of every distinct value."""
    for rows in cohort.rows:
        yield tally(codes[rows], size, weight[rows]) / max(weight[rows].sum(), 1e-300)


@dataclass(frozen=True)
class Stage:
    """A stage has means and variances, (arms, rows of the table), and the largest Kolmogorov-Smirnov distance of two
    arms.

    For a number, ``quartiles`` is (arms, 3). For a factor, the means are the shares of its levels.
    """

    means: Floats
    variances: Floats
    distance: Floats
    quartiles: Floats | None = None


def _stage(values: Floats | None, shares: Iterator[Floats]) -> Stage:
    if values is None:
        means = np.array(list(shares))
        return Stage(means, means * (1 - means), np.ptp(means, axis=0))
    moments, quartiles, lowest, highest = [], [], np.ones(len(values)), np.zeros(len(values))
    for share in shares:
        mean, cumulative = np.einsum("k,k", share, values), np.cumsum(share)
        moments.append([mean, np.einsum("k,k", share, (values - mean) ** 2)])
        # Where the distribution rests on a quartile, the midpoint is taken, as for a plain median.
        around = np.searchsorted(cumulative, np.add.outer([-1e-12, 1e-12], [0.25, 0.5, 0.75]))
        quartiles.append(values.take(around, mode="clip").mean(axis=0))
        lowest, highest = np.minimum(lowest, cumulative), np.maximum(highest, cumulative)
    return Stage(
        np.array(moments)[:, :1], np.array(moments)[:, 1:], np.array([(highest - lowest).max()]), np.array(quartiles)
    )


class Compared:
    """One covariate in each arm, ``before`` trimming and weighting and ``after``.

    A number is compared where it is known. ``counted`` leaves the sampling weights out of ``before``.
    """

    def __init__(self, analysis: Analysis, column: Column, kept: Flags, counted: bool = False) -> None:
        if len(column.levels) > MOST_COLUMNS:
            raise InputError(
                f"{shown(column.name)} has {len(column.levels):,} levels. Leave identifiers out of the table."
            )
        whole, cohort = analysis.whole, analysis.sample.cohort
        values, codes = (None, column.values) if column.coded else np.unique(column.numbers(), return_inverse=True)
        codes, size = codes.astype(np.int64), len(column.levels if values is None else values)
        known = np.ones(len(whole), bool) if column.filled is None or column.coded else ~column.filled
        self.sizes = np.bincount(whole.arm, known * whole.portion, len(whole.arms))[:, None]
        weight = whole.portion if counted else whole.weight
        self.before = _stage(values, _distributions(codes, size, whole, weight * known))
        self.after = _stage(values, _distributions(codes[kept], size, cohort, analysis.balancing.weight * known[kept]))
        self.variances = np.maximum(self.before.variances * self.sizes / np.maximum(self.sizes - 1, 1), 0.0)

    @staticmethod
    def mean(each: list["Compared"]) -> "Compared":
        """Average over imputed data sets."""

        def stage(stages: list[Stage]) -> Stage:
            parts: list[Any] = [[getattr(one, field.name) for one in stages] for field in fields(Stage)]
            means: list[Any] = [None if values[0] is None else np.mean(values, axis=0) for values in parts]
            return Stage(*means)

        first = copy(each[0])
        first.before = stage([compared.before for compared in each])
        first.after = stage([compared.after for compared in each])
        first.variances = np.mean([compared.variances for compared in each], axis=0)
        return first

    def difference(self, stage: Stage) -> Floats:
        """Divide the largest gap between arms by the spread before weighting, so that weighting cannot shrink the
        yardstick.
        """
        means, spread = stage.means[self.sizes[:, 0] > 0], np.sqrt(self.variances[self.sizes[:, 0] > 0].mean(axis=0))
        gap, noise = np.ptp(means, axis=0), 1e-14 * np.abs(means).max(axis=0)
        return np.divide(gap, spread, out=np.where(gap > noise, np.inf, 0.0), where=spread > noise)


def kept_rows(analysis: Analysis) -> Flags:
    kept = np.zeros(analysis.whole.origin.rows, bool)
    kept[analysis.sample.cohort.source] = True
    return kept[analysis.whole.source]


def analysed(analysis: Analysis) -> Analysis:
    """Leave out the patients who were trimmed, whose counts could otherwise be had by subtraction."""
    return replace(analysis, whole=analysis.sample.cohort)


def effective_sizes(analysis: Analysis, by_patient: bool = False) -> Floats:
    """Return Kish's effective size of each arm: in rows, or ``by_patient`` and then never above the arm's patients."""
    cohort, sizes = analysis.sample.cohort, []
    for rows in cohort.rows:
        share = analysis.balancing.share(rows)
        if by_patient and cohort.portions is not None:
            share = tally(cohort.portions.patient[rows], len(cohort.patients), share)
        sizes.append(1 / np.square(share).sum())
    return np.minimum(sizes, cohort.patients_by_arm) if by_patient else np.array(sizes)


def gaps_of(column: Column) -> Column | None:
    """Return a number's gaps, as a factor of their own."""
    if column.filled is None or column.coded:
        return None
    return Column(column.name, column.filled.astype(np.int8), "categories", ("known", GAP))


def _row_names(column: Column, labels: Labels | None) -> list[str]:
    if labels is None:
        return [f"{column.name}={label_text(level)}" for level in column.levels] or [str(column.name)]
    return [labels.with_level(column.name, level) for level in column.levels] or [labels.column(column.name)]


@with_progress("Finding the balance")
def balance_table(
    analysis: Analysis, data: Data | None, masking: Masking, labels: Labels | None = None
) -> pd.DataFrame:
    """Tabulate the balance of the covariates.

    Levels that ``masking`` hides are left out. With ``labels``, the rows are named for a reader.
    """
    analysis = analysed(analysis) if masking else analysis
    columns, kept, parts = covariates_of(analysis, data), kept_rows(analysis), []
    if not columns:
        raise InputError("This fit has no covariates. Pass a table of them, as in balance(data[['age', 'sex']]).")
    for column in [part for whole in columns.values() for part in (whole, gaps_of(whole)) if part is not None]:
        compared = Compared(analysis, column, kept)
        stages = {"before": compared.before, "after": compared.after}
        part: dict[str, Any] = {"covariate": _row_names(column, labels)}
        for name, stage in stages.items():
            means = np.where(compared.sizes > 0, stage.means, np.nan)
            part |= {f"{name}_{label_text(label)}": row for label, row in zip(analysis.whole.arms, means, strict=True)}
        part |= {f"smd_{name}": compared.difference(stage) for name, stage in stages.items()}
        rows = pd.DataFrame(part | {f"ks_{name}": stage.distance for name, stage in stages.items()})
        visible = np.arange(len(rows)) >= (len(rows) == 2)  # Of two levels, one says it all.
        if masking and (column.coded or column.binary):
            shares = Compared(analysis, column.factor(), kept, counted=True).before.means.T
            visible &= ~masking.parts(shares * compared.sizes[:, 0])[-len(rows) :]
        parts.append(rows[visible])
    if data is None and analysis.sample.plan.codes:
        parts.append(code_rows(analysis, masking, labels))
    return pd.concat(parts, ignore_index=True)


def overlap_table(analysis: Analysis) -> pd.DataFrame:
    cohort, balancing, records = analysis.sample.cohort, analysis.balancing, []
    for label, rows, size, before, scores in zip(
        cohort.arms, cohort.rows, cohort.count(), analysis.whole.count(), balancing.scores, strict=True
    ):
        share = balancing.share(rows)
        records.append(
            {
                "arm": label,
                "rows": size,
                "trimmed": before - size,
                "effective_size": 1 / np.square(share).sum(),
                "largest_weight": (balancing.weight[rows] / cohort.weight[rows]).max(),
                "largest_share": share.max(),
                "own_score_min": scores[rows].min(),
                "own_score_max": scores[rows].max(),
                "score_min": scores.min(),
                "score_max": scores.max(),
            }
        )
    return pd.DataFrame(records)


def censoring_table(analysis: Analysis) -> pd.DataFrame:
    cohort, model = analysis.sample.cohort, analysis.sample.censoring

    if model is None:
        raise InputError("This fit has no censoring model. Pass censoring= to fit one.")
    censored = cohort.count(~cohort.failed)
    return pd.DataFrame({"arm": list(cohort.arms), "censored": censored, "smallest_probability": model.smallest})


def masked_overlap(record: Record, masking: Masking) -> pd.DataFrame:
    table = averaged(record, overlap_table)
    return table.assign(trimmed=hiding(table["trimmed"], np.full(len(table), masking.small(table["trimmed"]).any())))


def masked_censoring(record: Record, masking: Masking) -> pd.DataFrame:
    record.require("censoring")
    table = averaged(record, censoring_table)
    hidden = masking.small(table["censored"]) | masking.small(record.cohort.sizes - table["censored"].to_numpy())
    return table.assign(censored=hiding(table["censored"], hidden))
