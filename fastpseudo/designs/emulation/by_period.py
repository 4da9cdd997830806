"""What a reviewer asks to see of the weights: every one of them, and the balance that they give in each period."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from fastpseudo_kernels.runtime.arrays import Floats, Ints, divided
from fastpseudo_kernels.survival.running_weights import EVERYONE, KEEPERS, REWEIGHTED, covariate_sums, each_weight

from ...core.errors import InputError
from ...core.limits import check_memory
from ...core.log import Log
from ...core.messages import label_text
from ...diagnostics.support import USUAL_DIFFERENCE
from ...inputs.formulas.covariates import variables_of
from ...inputs.formulas.variables import for_models
from ...inputs.options.plan import Plan
from ...inputs.tables.columns import Column
from ...reporting import style, wording
from ...reporting.style import Canvas
from ...results.labels import Labels
from ...results.masking import Masking
from ...results.record import Record
from ...results.tables import arm_labels
from .estimator import fit_of
from .options import options_of
from .weights import EmulatedTrials

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_NUMBERS_A_WEIGHT = 14
_MEANS = ("mean_all", "mean_before", "mean_after")


def _as_given(column: Column, rows: Ints) -> pd.Index:
    values = column.values.take(rows)
    if column.coded:
        return pd.Index(list(column.levels), tupleize_cols=False).take(values)
    return pd.to_timedelta(values, unit="D") if column.kind == "days" else pd.Index(values)


def weights_table(record: Record) -> pd.DataFrame:
    """Write the trials out, up to the last time. The weights of a pooled fit are averaged over its imputations."""
    fits, parts = [fit_of(part.analysis) for part in record.each], []
    periods, ids = fits[0].trials.periods, record.cohort.origin.ids
    assert ids is not None
    size = sum(int(table.trials.length.sum()) for table in fits[0].arms)
    check_memory(_NUMBERS_A_WEIGHT * size, f"The {size:,} weights", "Ask for an earlier time first, with .at(times).")
    for arm, table in enumerate(fits[0].arms):
        each = (fit.arms[arm] for fit in fits)
        weight = sum(each_weight(one.trials, one.factor, one.limit) for one in each) / len(fits)
        length = table.trials.length
        trial = np.repeat(np.arange(len(length)), length)
        period = np.arange(len(trial)) - (np.cumsum(length) - length).take(trial) + 1
        columns = {
            "id": ids.take(record.cohort.patients.source.take(table.trials.patient)).take(trial),
            "start": _as_given(periods.labels, periods.source.take(table.trials.start)).take(trial),
            "arm": arm_labels(record.cohort.arms, np.full(len(trial), arm)),
            "period": period,
            "weight": weight,
        }
        parts.append(pd.DataFrame(columns)[period <= record.horizon])
    return pd.concat(parts, ignore_index=True)


def _covariates(fit: EmulatedTrials, plan: Plan, masking: Masking) -> tuple[list[str], Floats]:
    """Return the names of the covariates that are known wherever a trial can leave its arm, and a table to sum.

    Its columns are 1, the covariates, and their squares. A factor has one for each level.
    """
    periods, model = fit.trials.periods, options_of(plan).adherence_model
    assert model is not None
    rows, values = np.flatnonzero(periods.eligible | fit.trials.may_leave), dict[str, Floats]()
    for name in variables_of([plan.propensity, model]):
        column = periods.columns.get(name)
        if column is None or (plan.missing != "indicator" and column.with_repeats(rows).missing is not None):
            continue
        column = for_models(column, rows, [*plan.models, model], Log())
        if not column.coded:
            values[str(name)] = column.values.astype(float)
        for code, level in list(enumerate(column.levels))[len(column.levels) == 2 :]:
            values[f"{name}={label_text(level)}"] = (column.values == code).astype(float)
    if masking:  # The mean of a flag gives away a count.
        patient = periods.patient_of(rows)
        values = {
            name: column
            for name, column in values.items()
            if not Column(name, column).binary
            or not any(masking.small(len(np.unique(patient[column == side]))) for side in (0, 1))
        }
    check_memory(3 * len(periods) * len(values), "The balance by period", "Use fewer covariates or levels.")
    table = np.zeros((len(periods), 1 + 2 * len(values)))
    table[rows] = np.column_stack([np.ones(len(rows)), *values.values(), *(column**2 for column in values.values())])
    return list(values), table


def _sums(fit: EmulatedTrials, arm: int, values: Floats) -> Floats:
    """Return an arm's `covariate_sums`. In the first period, those who could have been in it are all the trials."""
    table, start = fit.arms[arm], fit.baseline
    sums = covariate_sums(table.trials, table.left.astype(np.int64), table.factor, fit.stayed, table.limit, values)
    of_arm, trials = values.take(table.trials.start, axis=0), table.trials
    sums[EVERYONE, 0] = start.of_trials.tilt @ values.take(start.by_treatment.first, axis=0)
    sums[KEEPERS, 0] = table.case @ of_arm
    sums[REWEIGHTED, 0] = (table.case * np.minimum(trials.opening, table.limit[0])) @ of_arm
    return sums


def _balance(part: Record, masking: Masking) -> pd.DataFrame:
    fit, parts = fit_of(part.analysis), []
    names, values = _covariates(fit, part.plan, masking)
    for arm, table in enumerate(fit.arms):
        count = min(int(np.count_nonzero(table.count)), max(int(part.horizon), 1))
        sums = _sums(fit, arm, values)[:, :count]
        means, squares = np.split(divided(sums[..., 1:], sums[..., :1]), 2, axis=-1)
        variance = squares[EVERYONE] - means[EVERYONE] ** 2
        spread = np.sqrt(variance * (variance > 1e-12 * squares[EVERYONE]))
        columns = dict(zip(_MEANS, means, strict=True))
        for name, group in (("smd_before", KEEPERS), ("smd_after", REWEIGHTED)):
            columns[name] = divided(means[group] - means[EVERYONE], spread)
        leaving = np.append(0, np.bincount(table.trials.length[table.left] - 1, minlength=count))[:count]
        hidden = np.repeat(masking.small(table.count[:count]) | masking.small(leaving), len(names))
        keys = {
            "arm": arm_labels(part.cohort.arms, np.full(len(hidden), arm)),
            "period": np.repeat(np.arange(1, count + 1), len(names)),
            "covariate": names * count,
        }
        parts.append(pd.DataFrame(keys | {name: np.where(hidden, np.nan, c.ravel()) for name, c in columns.items()}))
    return pd.concat(parts, ignore_index=True)


def balance_by_period(record: Record, masking: Masking) -> pd.DataFrame:
    """Compare those who keep to each arm with all who could have left it, in each period up to the last time."""
    if not options_of(record.plan).per_protocol:
        raise InputError(
            "by_period needs adherence=. By intention to treat nobody leaves an arm, so only the balance at the start "
            "matters."
        )
    tables = pd.concat([_balance(part, masking) for part in record.each])
    if not len(tables):
        raise InputError("This fit has no covariate to compare. Name some in propensity= or adherence=.")
    return tables.groupby(["arm", "period", "covariate"], sort=False, as_index=False, observed=True).mean()


def plot_balance_by_period(record: Record, canvas: Canvas, labels: Labels, masking: Masking) -> "Axes":
    """Draw each arm's largest standardized difference in each period, before and after that period's weights."""
    table, handles, names = balance_by_period(record, masking), [], []
    ax = style.axes(canvas, 6.5, 4.0)
    for arm, (label, of_arm) in enumerate(table.groupby("arm", sort=False, observed=True)):
        largest = of_arm.set_index("period")[["smd_before", "smd_after"]].abs().groupby("period").max()
        for column, line, words in (("smd_before", ":", "before weighting"), ("smd_after", "-", "after weighting")):
            look = {"color": style.look(arm)["color"], "marker": "." if len(largest) <= 24 else ""}
            handles += ax.plot(largest.index, largest[column], linestyle=line, linewidth=1.6, **look)
            names.append(f"{labels.arm(label)}, {words}")
    ax.axhline(USUAL_DIFFERENCE, color="0.6", linewidth=0.8)
    ax.set(xlabel=style.text(wording.axis_names(record, labels)[0]), ylabel="Largest standardized difference")
    ax.set_ylim(0, 1.45 * ax.get_ylim()[1])
    ax.locator_params(axis="x", integer=True)
    style.legend(ax, handles, names, loc="upper center", ncols=2)
    return ax
