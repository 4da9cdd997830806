"""What a fit says of single patients and of rules: its pseudo-outcomes, and the value of giving each patient an arm."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from fastpseudo_kernels.runtime.arrays import Flags, Floats, Ints
from fastpseudo_kernels.runtime.binning import tally

from ..core.errors import InputError
from ..core.log import Log
from ..core.messages import counted, find_label, listing, real_number, shown
from ..core.progress import with_progress
from ..core.spelling import check_name
from ..core.voice import Message
from ..diagnostics.kinds import FEW_EVENTS
from ..estimators.last_steps import RowValues, RuleValues, row_values, with_last_step
from ..estimators.registry import methods
from ..estimators.two_sums import TwoSums
from ..inference.intervals import Quantity
from ..inputs.options.keywords import another_question
from ..inputs.tables.cohort import Cohort
from ..inputs.tables.columns import Column
from ..inputs.tables.table import Table
from .balance import columns_beside
from .coefficients import pooled_sandwich
from .record import Question, Record, answer, pooled
from .rows import mean_by_patient
from .tables import arm_labels

_FEWEST_FOLLOWERS = 25


def at_one_time(record: Record, time: float | None, name: str) -> Record:
    """Return a fit at one time, by default its last. Refuse one that has no predictions and residuals."""
    if not all(isinstance(part.analysis.estimator, TwoSums) for part in record.each):
        remedy = "Use fp.estimate with method='pseudo' or 'doubly-robust'."
        remedy = "Pass estimator='doubly-robust'." if "estimator" in record.plan.accepted else remedy
        raise InputError(
            f"{name} needs a value for each patient, which this fit by fp.{record.plan.function} with "
            f"{record.plan.method.name!r} does not have. {remedy}"
        )
    real_number("time", time := record.horizon if time is None else time)
    if len(record.grid.times) == 1 and time == record.horizon:
        return record
    question = Question(plan=partial(another_question, times=time, estimand=None, cause=None, others=methods()))
    parts = [answer(replace(part, resampling=None), question) for part in record.each]
    return pooled(parts) if record.parts else parts[0]


def estimator_of(record: Record) -> TwoSums:
    assert isinstance(record.analysis.estimator, TwoSums)
    return record.analysis.estimator


def values_of(record: Record) -> RowValues:
    """Return the predictions and the residuals of a fit at one time, on one data set."""
    if "row values" not in record.kept:
        record.kept["row values"] = row_values(estimator_of(record))
    values: RowValues = record.kept["row values"]
    return values


def pseudo_outcomes(record: Record) -> pd.DataFrame:
    def of_part(part: Record) -> Floats:
        cohort, balancing, (predictions, residuals) = part.cohort, part.analysis.balancing, values_of(part)
        tilt, own_scores = balancing.expected_tilt, np.take_along_axis(balancing.scores, cohort.arm[None], 0)[0]
        ratio = np.divide(balancing.weight, tilt, out=1 / own_scores, where=tilt > 0)
        by_row = predictions + (cohort.arm == np.arange(len(cohort.arms))[:, None]) * residuals * ratio
        by_row = np.vstack([by_row * cohort.portion, tilt])
        return (by_row if cohort.portions is None else tally(cohort.portions.patient, len(cohort.patients), by_row)).T

    if "weight" in record.cohort.arms:
        raise InputError("An arm is called 'weight', which is the name of the table's last column. Rename it.")
    values, index = mean_by_patient(record, of_part)
    return pd.DataFrame(values, index, pd.Index([*record.cohort.arms, "weight"], dtype=object, tupleize_cols=False))


def patient_columns(cohort: Cohort, names: Sequence[Hashable], data: object, user: str) -> dict[Hashable, Column]:
    """Return some columns for a cohort's patients: those of the fit, and others from ``data``. None may have a gap."""
    found = {name: cohort.patients.variables[name] for name in names if name in cohort.patients.variables}
    if others := [name for name in names if name not in found]:
        source = cohort.patients.source
        found |= {
            name: column.with_repeats(source) for name, column in columns_beside(cohort.origin, data, others).items()
        }
    for name, column in found.items():
        gaps = column.missing if column.filled is None else column.filled
        if gaps is not None and gaps.any():
            raise InputError(
                f"{user}: {shown(name)} is missing for {counted(int(gaps.sum()), 'patient')}. Fill it in, give the "
                "gaps a "
                "level of their own, or put it into a model of a fit with missing='impute'."
            )
    return found


def known_names(record: Record, data: object) -> list[Hashable]:
    return list(dict.fromkeys([*record.cohort.patients.variables, *([] if data is None else Table(data).names)]))


def needing_data(error: InputError, data: object) -> InputError:
    """Add to the error about an unknown column that the fit has kept only its covariates."""
    if data is not None or "there is no column" not in str(error):
        return error
    return InputError(f"{error} For a column that the fit did not use, pass the table as data=.")


def for_each_row(cohort: Cohort, of_patients: Any) -> Any:
    return of_patients if cohort.portions is None else of_patients.take(cohort.portions.patient, axis=-1)


def _given_arms(record: Record, name: Hashable, rule: Any, data: object) -> Ints:
    """Read a rule as the position of the arm that it gives each row."""
    cohort, user = record.cohort, f"The rule {shown(name)}"
    if hasattr(rule, "__len__") and not isinstance(rule, str | tuple):
        key = f"rule {name}"
        column = patient_columns(
            cohort, [key], rule.to_frame(key) if isinstance(rule, pd.Series) else {key: rule}, user
        )[key]
    else:
        if rule in (record.plan.treatment, record.plan.event):
            raise InputError(f"{user} is the column {shown(rule)}, but a rule must rest on what is known beforehand.")
        try:
            rule = check_name(user, rule, known_names(record, data))
        except InputError as error:
            raise needing_data(error, data) from None
        column = patient_columns(cohort, [rule], data, user)[rule]
    factor = column.factor()
    positions = [find_label(level, cohort.arms) for level in factor.levels]
    if None in positions:
        raise InputError(
            f"{user} gives {shown(factor.levels[positions.index(None)])}, but the arms are {listing(cohort.arms)}."
        )
    return np.asarray(for_each_row(cohort, np.array(positions).take(factor.values)))


def value_table(
    record: Record, names: list[Hashable], rules: Sequence[Ints], among: Sequence[Flags | None], level: float, log: Log
) -> pd.DataFrame:
    """Compare some rules with giving everyone each arm. ``rules`` and ``among`` have an entry for each data set."""
    arms, parts, shares = record.cohort.arms, [], []
    for part, given, flags in zip(record.each, rules, among, strict=True):
        cohort, estimator = part.cohort, estimator_of(part)
        every = np.vstack([given, np.repeat(np.arange(len(arms))[:, None], len(cohort), axis=1)])
        counts = np.einsum(
            "ri,i->r",
            every == cohort.arm,
            cohort.portion * (estimator.balancing.weight > 0) * (True if flags is None else flags),
        )
        for name, count in zip([*names, *arms], counts.round().astype(int).tolist(), strict=True):
            words = Message(
                "Only {count:count row} got the arm that {name:values} gives them", count=count, name=[name]
            )
            if not count:
                raise InputError(Message("{words}, so its value cannot be estimated.", words=words))
            if count < _FEWEST_FOLLOWERS:
                log.warn(Message("{words}, too few for a normal interval.", words=words), FEW_EVENTS.name)
        step = RuleValues(estimator, every, flags)
        parts.append((with_last_step(estimator, step, values_of(part)), part.analysis.units))
        shares.append([[step.target[rule != arm].sum() for arm in range(len(arms))] for rule in given])
    inference, share = pooled_sandwich(parts), np.mean(shares, axis=0).ravel()
    rule, reference = np.divmod(np.arange(len(share)), len(arms))
    each = np.eye(len(names) + len(arms))
    gradient = (each[rule] - each[len(names) + reference]) * (share > 0)[:, None]
    gain = Quantity.of(inference, gradient @ inference.estimates[0], gradient).columns(level)
    gain["p_value"] = np.where(share > 0, gain["p_value"], np.nan)
    labels = {"rule": pd.Series(names, dtype=object).take(rule).to_numpy(), "reference": arm_labels(arms, reference)}
    return pd.DataFrame(labels | {"value": inference.estimates[0].take(rule), "share": share} | gain)


@with_progress("Valuing the rules")
def values_of_rules(record: Record, rules: Any, data: object, level: float) -> pd.DataFrame:
    if not isinstance(rules, Mapping) or not rules:
        raise InputError(
            "rules must be a dict from each rule's name to a column, or an array, of the arms that it gives."
        )
    given, log = (
        [np.array([_given_arms(part, name, rule, data) for name, rule in rules.items()]) for part in record.each],
        Log(),
    )
    table = value_table(record, list(rules), given, [None] * len(given), level, log)
    log.emit()
    return table
