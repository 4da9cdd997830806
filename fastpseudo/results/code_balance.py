"""The balance of every code, and the worst few as covariates for Table 1."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from fastpseudo_kernels.runtime.arrays import Floats

from ..core.messages import label_text
from ..diagnostics.codes import standardized
from ..estimators.analysis import Analysis
from ..inputs.tables.cohort import Cohort
from ..inputs.tables.columns import Column
from ..models.code_model import COUNT
from .labels import Labels
from .masking import Masking

_IN_TABLE_ONE = 5


def _by_arm(cohort: Cohort, weight: Floats) -> Floats:
    """Sum some weights over the rows of each arm that have each code, (arms, codes)."""
    codes = cohort.each_row.codes
    assert codes is not None
    by_row = [np.bincount(codes.rows[rows], weight[rows], len(codes.table)) for rows in cohort.rows]
    return codes.table.by_code(np.array(by_row))


def _shares(cohort: Cohort, weight: Floats) -> Floats:
    return _by_arm(cohort, weight) / np.add.reduceat(weight, cohort.bounds[:-1])[:, None]


def code_rows(analysis: Analysis, masking: Masking, labels: Labels | None = None) -> pd.DataFrame:
    """Return the rows of the table of balance for the codes, indexed by their numbers.

    Masking leaves out a code that few patients of some arm have, or few lack.
    """
    whole, codes = analysis.whole, analysis.whole.patients.codes
    assert codes is not None
    sizes, counts = whole.sizes[:, None], _by_arm(whole, whole.portion)
    shown = np.flatnonzero(counts.any(axis=0) & ~(masking.small(counts) | masking.small(sizes - counts)).any(axis=0))
    stages = {
        "before": _shares(whole, whole.weight),
        "after": _shares(analysis.sample.cohort, analysis.balancing.weight),
    }
    stages = {stage: shares[:, shown] for stage, shares in stages.items()}
    variances = np.maximum(stages["before"] * (1 - stages["before"]), 0.0) * sizes / np.maximum(sizes - 1, 1)
    names = [codes.names[code] for code in shown.tolist()]
    table: dict[str, object] = {
        "covariate": [labels.with_level(*name) if labels else "{}={}".format(*name) for name in names]
    }
    for stage, shares in stages.items():
        table |= {f"{stage}_{label_text(arm)}": row for arm, row in zip(whole.arms, shares, strict=True)}
    table |= {f"smd_{stage}": standardized(shares, variances) for stage, shares in stages.items()}
    return pd.DataFrame(table | {f"ks_{stage}": np.ptp(shares, axis=0) for stage, shares in stages.items()}, shown)


def code_count(cohort: Cohort) -> dict[Hashable, Column]:
    """Return each row's number of codes as a covariate, if there are codes."""
    codes = cohort.each_row.codes
    return {} if codes is None else {COUNT: Column(COUNT, codes.table.counts.take(codes.rows).astype(float))}


def worst_codes(analysis: Analysis, masking: Masking, labels: Labels) -> dict[int, str]:
    """Name the codes that differ most between the arms before weighting, and those that do after it."""
    if analysis.whole.patients.codes is None:
        return {}
    table = code_rows(analysis, masking, labels)
    worst = [code for stage in ("smd_before", "smd_after") for code in table[stage].nlargest(_IN_TABLE_ONE).index]
    return {code: table["covariate"][code] for code in worst}


def indicators(cohort: Cohort, named: dict[int, str]) -> dict[Hashable, Column]:
    """Return some codes as covariates."""
    codes = cohort.each_row.codes
    if codes is None or not named:
        return {}
    values = codes.table.by_row(1.0 * (np.arange(codes.table.width) == np.array(list(named))[:, None]))
    return {name: Column(name, row.take(codes.rows)) for name, row in zip(named.values(), values, strict=True)}
