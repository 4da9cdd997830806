"""How well the weights balance the covariates, and how far the arms overlap."""

from collections.abc import Hashable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from fastpseudo_kernels.arrays import Floats, Ints
from fastpseudo_kernels.binning import tally

from ..errors import InputError
from ..estimators.analysis import Analysis
from ..inputs.cohort import Cohort
from ..inputs.columns import Column
from ..inputs.covariates import as_covariate
from ..inputs.limits import MOST_COLUMNS
from ..inputs.messages import label_text, shown
from ..inputs.table import Table, aligned, complete_rows


def _variables(analysis: Analysis, data: Any) -> dict[Hashable, Column]:
    """On the rows before trimming."""
    whole, plan = analysis.whole, analysis.sample.plan
    if data is None:
        names = plan.propensity.variables if plan.propensity and plan.propensity.variables else plan.variables
        factors = frozenset().union(*(model.factors for model in plan.models))
        found = {name: whole.variables[name] for name in names if name != plan.treatment}
        if not found:
            raise InputError("This fit has no covariates. Pass a table of them, as in balance(data[['age', 'sex']]).")
        return {name: column.factor() if name in factors else column for name, column in found.items()}
    table = Table(aligned("data", data, whole.origin.index))
    columns = table.columns(table.names)
    if any(len(column.values) != whole.origin.rows for column in columns.values()) or not columns:
        raise InputError(
            f"data must hold covariates for the {whole.origin.rows:,} rows of the table that was analysed."
        )
    gaps = (
        Column(c.name, c.values, missing=c.missing[whole.source]) for c in columns.values() if c.missing is not None
    )
    complete_rows([gap for gap in gaps if np.any(gap.missing)], False, "Leave those columns out, or fill them in.")
    return {name: as_covariate(column.take(whole.source), False) for name, column in columns.items()}


def _distributions(codes: Ints, size: int, cohort: Cohort, weight: Floats) -> Iterator[Floats]:
    """Each arm's weighted share of every distinct value."""
    for rows in cohort.rows:
        yield tally(codes[rows], size, weight[rows]) / weight[rows].sum()


def _summary(column: Column, values: Floats | None, shares: Iterator[Floats]) -> tuple[Floats, Floats, Floats]:
    """Means and variances, (arms, covariates), and the largest Kolmogorov-Smirnov distance between two arms."""
    if values is None:
        means = np.array(list(shares))
        return means, means * (1 - means), np.ptp(means, axis=0)
    moments, lowest, highest = [], np.ones(len(values)), np.zeros(len(values))
    for share in shares:
        mean, cumulative = np.einsum("k,k", share, values), np.cumsum(share)
        moments.append([mean, np.einsum("k,k", share, (values - mean) ** 2)])
        lowest, highest = np.minimum(lowest, cumulative), np.maximum(highest, cumulative)
    return np.array(moments)[:, :1], np.array(moments)[:, 1:], np.array([(highest - lowest).max()])


def balance_table(analysis: Analysis, data: Any) -> pd.DataFrame:
    whole, cohort, parts = analysis.whole, analysis.sample.cohort, []
    kept = np.isin(whole.source, cohort.source)
    sizes = np.bincount(whole.arm)[:, None]
    for name, column in _variables(analysis, data).items():
        if len(column.levels) > MOST_COLUMNS:
            raise InputError(
                f"{shown(name)} has {len(column.levels):,} levels. Leave identifiers out of the balance table."
            )
        values, codes = (None, column.values) if column.coded else np.unique(column.numbers(), return_inverse=True)
        names = [f"{name}={label_text(level)}" for level in column.levels] or [str(name)]
        codes, size = codes.astype(np.int64), len(names if values is None else values)
        before = _summary(column, values, _distributions(codes, size, whole, whole.weight))
        after = _summary(column, values, _distributions(codes[kept], size, cohort, analysis.balancing.weight))
        # Both differences are divided by the spread before weighting, so that weighting cannot shrink the yardstick.
        spread = np.sqrt(np.maximum(before[1] * sizes / np.maximum(sizes - 1, 1), 0.0).mean(axis=0))
        part: dict[str, Any] = {"covariate": names}
        for stage, (means, _, _) in (("before", before), ("after", after)):
            part |= {f"{stage}_{label_text(label)}": row for label, row in zip(cohort.arms, means, strict=True)}
        for stage, (means, _, _) in (("before", before), ("after", after)):
            gap, noise = np.ptp(means, axis=0), 1e-14 * np.abs(means).max(axis=0)
            part[f"smd_{stage}"] = np.divide(gap, spread, out=np.where(gap > noise, np.inf, 0.0), where=spread > noise)
        rows = pd.DataFrame(part | {"ks_before": before[2], "ks_after": after[2]})
        parts.append(rows[1:] if len(rows) == 2 else rows)  # Of two levels, one says it all.
    return pd.concat(parts, ignore_index=True)


def overlap_table(analysis: Analysis) -> pd.DataFrame:
    cohort, balancing, records = analysis.sample.cohort, analysis.balancing, []
    for label, rows, before, scores in zip(
        cohort.arms, cohort.rows, analysis.whole.rows, balancing.scores, strict=True
    ):
        share = balancing.share(rows)
        records.append(
            {
                "arm": label,
                "rows": len(share),
                "trimmed": before.stop - before.start - len(share),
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
    censored = [int(np.count_nonzero(cohort.status[rows] == 0)) for rows in cohort.rows]
    return pd.DataFrame({"arm": list(cohort.arms), "censored": censored, "smallest_probability": model.smallest})
