"""How an effect varies with some variables: each arm's best approximation by their terms, and what follows from it."""

from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from fastpseudo_kernels.regression.products import gram
from fastpseudo_kernels.runtime.arrays import Floats, Ints

from ..core.errors import InputError
from ..core.log import Log
from ..core.messages import counted, fraction, listing, shown, whole_number
from ..core.progress import with_progress
from ..core.spelling import check_name
from ..diagnostics.checks import worst_of
from ..diagnostics.finding import Finding
from ..diagnostics.parts import Part, check_parts, parts_of
from ..estimators.last_steps import Projection, with_last_step
from ..inference.bands import Supremum
from ..inference.closed_form import sandwich
from ..inference.covariance import Inference, Pointwise
from ..inference.curves import all_zero
from ..inference.intervals import Quantity
from ..inference.pooled import Pooled
from ..inputs.formulas.covariates import Covariates, parse_covariates
from ..inputs.formulas.design import Design
from ..inputs.formulas.reusable import ReusableDesign, Variables
from ..inputs.formulas.variables import for_models
from ..inputs.options.keywords import check_seed
from ..inputs.options.plan import Learning
from ..inputs.tables.columns import Column
from ..inputs.tables.table import Table, complete_rows
from ..models.folds import deal_folds
from ..models.terms import Terms
from .benefit import estimator_of, for_each_row, known_names, needing_data, patient_columns, value_table, values_of
from .record import Record
from .tables import arm_labels

_POINTS, _AVERAGED_OVER = 50, 1000
_CELLS_AT_ONCE = 2**22


@dataclass(frozen=True)
class Profile:
    """These are the contrasts along one variable, averaged over the others.

    ``places`` are its levels or some of its values, and ``rows`` the mean design at each, (places, columns).
    """

    places: list[Hashable]
    rows: Floats
    is_factor: bool


def _covariates(record: Record, by: object, data: object) -> Covariates:
    plan = record.plan
    barred = {plan.time: "follow-up time", plan.event: "event", plan.treatment: "treatment"}
    try:
        return parse_covariates(
            "by", by, list(dict.fromkeys([*known_names(record, data), *barred])), barred, plan.codes
        )
    except InputError as error:
        raise needing_data(error, data) from None


def _modifiers(record: Record, covariates: Covariates, data: object, log: Log) -> dict[Hashable, Column]:
    patients = record.cohort.patients
    found = patient_columns(record.cohort, covariates.variables, data, "by")
    everyone = np.arange(len(patients))
    return {
        name: column if name in patients.variables else for_models(column, everyone, [covariates], log)
        for name, column in found.items()
    }


class Modified:
    """This is a fit at one time, projected on the terms of ``by``.

    The coefficients are those of the independent columns, centred and scaled, arm by arm. ``findings`` are about the
    parts of the variables.
    """

    @with_progress("Fitting the modification")
    def __init__(self, record: Record, by: object, data: object) -> None:
        self.record, self.log, covariates = record, Log(), _covariates(record, by, data)
        each = [_modifiers(part, covariates, data, self.log) for part in record.each]
        self.design = ReusableDesign(covariates, each[0], len(record.cohort.patients))
        each = [self.design.like_ours(variables) for variables in each]
        raw = [
            self.design.values(variables, len(part.cohort.patients))
            for part, variables in zip(record.each, each, strict=True)
        ]
        self._standardize(raw[0])
        self._matrices = [
            for_each_row(part.cohort, self._scaled(values)) for part, values in zip(record.each, raw, strict=True)
        ]
        self._variables, self._each, findings = each[0], list[Inference](), []
        for part, variables, matrix in zip(record.each, each, self._matrices, strict=True):
            by_row = {
                name: column.take(for_each_row(part.cohort, np.arange(len(column.values))))
                for name, column in variables.items()
            }
            parts = [one for name, column in by_row.items() for one in parts_of(column, self.design.is_factor(name))]
            self._check_arms(part, matrix, parts)
            estimator, values = estimator_of(part), values_of(part)
            self._each.append(
                sandwich(with_last_step(estimator, Projection(estimator, matrix), values), part.analysis.units)[0]
            )
            findings.append(check_parts(part.analysis, values, by_row, parts))
            self.parts: list[Part] = parts
        self.findings: tuple[Finding, ...] = worst_of(findings)
        self.inference = self._of_columns(np.eye(len(record.cohort.arms) * len(self._kept)))

    def _standardize(self, values: Floats) -> None:
        shift, scale = np.append(0.0, values[1:].mean(axis=1)), values.std(axis=1)
        scale[scale <= 1e-12 * np.abs(shift)] = 1.0
        design = Design(self.design.names, (values - shift[:, None]) / scale[:, None], shift, scale)
        rows = values.shape[1]
        self._kept = Terms(design, np.ones(rows), slice(0, rows), "terms of by", self.log).basis.kept
        self._shift, self._scale = shift[self._kept], scale[self._kept]

    def _scaled(self, values: Floats) -> Floats:
        return (values[self._kept] - self._shift[:, None]) / self._scale[:, None]

    def _check_arms(self, record: Record, matrix: Floats, parts: list[Part]) -> None:
        cohort = record.cohort
        for arm, (label, rows, share) in enumerate(
            zip(cohort.arms, cohort.rows, estimator_of(record).shares, strict=True)
        ):
            sizes = np.linalg.eigvalsh(gram(matrix, share, rows)[0])
            if sizes[0] < 1e-11 * sizes[-1]:
                empty = [part.where for part in parts if not (cohort.arm.take(part.rows) == arm).any()]
                what = f"no patient with {empty[0]}" if empty else "too few kinds of patient to tell its terms apart"
                raise InputError(f"by: arm {shown(label)} has {what}. Merge levels, or use fewer terms and products.")

    def _of_columns(self, combinations: Floats) -> Pointwise:
        each = [
            Inference(part.estimates @ combinations.T, combinations @ part.covariance @ combinations.T)
            for part in self._each
        ]
        return each[0] if len(each) == 1 else Pooled(each)

    @property
    def named(self) -> list[tuple[Hashable, Hashable]]:
        """List the variables with their levels, which labels may name."""
        return [(name, level) for name, column in self._variables.items() for level in column.levels or [name]]

    def gaps(self, reference: object) -> tuple[dict[str, Ints], Floats]:
        """Return the positions of each pair of arms, and the combination of the arms that is their difference."""
        (arm, base), each = np.array(self.record.pairs(reference)).T, np.eye(len(self.record.cohort.arms))
        return {"arm": arm, "reference": base}, each[arm] - each[base]

    def quantity(self, of_arms: Floats, rows: Floats) -> Quantity:
        """Return some combinations of the arms, (combinations, arms), for each of some rows of the scaled design."""
        gradient = np.einsum("ca,rk->rcak", of_arms, rows).reshape(len(rows) * len(of_arms), -1)
        variance = np.einsum("gk,gk->g", gradient @ self.inference.covariance[0], gradient)
        se = np.sqrt(np.maximum(variance, 0.0))
        return Quantity(gradient @ self.inference.estimates[0], gradient, se, self.inference.degrees(gradient))

    def _table(self, arms: dict[str, Ints], of_arms: Floats, rows: Floats, level: float) -> pd.DataFrame:
        step = max(_CELLS_AT_ONCE // (of_arms.size * rows.shape[1]), 1)
        parts = [
            self.quantity(of_arms, rows[start : start + step]).columns(level) for start in range(0, len(rows), step)
        ]
        labels = {
            name: arm_labels(self.record.cohort.arms, np.tile(positions, len(rows))) for name, positions in arms.items()
        }
        return pd.DataFrame(labels | {name: np.concatenate([part[name] for part in parts]) for name in parts[0]})

    def coefficients(self, reference: object, level: float) -> pd.DataFrame:
        (arms, gaps), to_original = self.gaps(reference), np.diag(1 / self._scale)
        to_original[0] -= self._shift / self._scale
        table = self._table(arms, gaps, to_original, level)
        table.insert(2, "term", np.repeat([self.design.names[column] for column in self._kept], len(gaps)))
        return table.take(np.arange(len(table)).reshape(-1, len(gaps)).T.ravel()).reset_index(drop=True)

    def tests(self) -> pd.DataFrame:
        uses, gaps, rows = (
            [self.design.uses[column] for column in self._kept],
            self.gaps(self.record.cohort.arms[0])[1],
            [],
        )
        columns = [(name, [name in used for used in uses]) for name in self._variables] + [
            ("all", list(map(bool, uses)))
        ]
        for name, flags in columns:
            if any(flags):
                found = all_zero(self._of_columns(np.kron(gaps, np.eye(len(flags))[flags]).astype(float)))
                rows.append({"term": name} | {key: values[0] for key, values in found.items()})
        return pd.DataFrame(rows, columns=["term", "statistic", "df", "p_value"])

    def _new_rows(self, data: object, log: Log) -> tuple[Floats, pd.Index]:
        table = Table(data)
        names = [check_name("data", name, table.names) for name in self._variables]
        columns = table.columns(names or table.names[:1])
        count = len(next(iter(columns.values())).values)
        complete_rows([columns[name] for name in names], False, "Fill them in, or leave out those rows.")
        variables = self.design.like_ours(dict(zip(self._variables, columns.values(), strict=False)))
        for name, column in variables.items():
            if not self.design.is_factor(name):
                low, high = self._variables[name].values.min(), self._variables[name].values.max()
                if outside := int(np.count_nonzero((column.values < low) | (column.values > high))):
                    log.warn(
                        f"{shown(name)} is outside the patients' range, {low:.4g} to {high:.4g}, in "
                        f"{counted(outside, 'row')}. A prediction there rests on the formula alone.",
                        "extrapolation",
                    )
        return self._scaled(self.design.values(variables, count)).T, pd.RangeIndex(
            count
        ) if table.index is None else table.index

    def predictions(self, data: object, reference: object, level: float, of_arms: bool, log: Log) -> pd.DataFrame:
        """Tabulate the contrasts, or the arms themselves, for each row of a table."""
        count = len(self.record.cohort.arms)
        arms, combinations = ({"arm": np.arange(count)}, np.eye(count)) if of_arms else self.gaps(reference)
        rows, index = self._new_rows(data, log)
        table = self._table(arms, combinations, rows, level).drop(columns="p_value")
        table.insert(0, "row", index.to_flat_index().repeat(len(combinations)))
        return table

    def _best(self, coefficients: Floats, matrix: Floats, log: Log) -> Ints:
        cohort, is_good = self.record.cohort, self.record.plan.estimand in ("survival", "rmst")
        if not is_good and len(cohort.causes) > 1:
            others = [cause for cause in cohort.causes if cause != cohort.of_interest]
            log.warn(
                f"The rule looks at cause {shown(cohort.of_interest)} alone. An arm can lower it by raising "
                f"{listing(others)}, so look at that too, or use survival free of any event."
            )
        predicted = coefficients.reshape(len(cohort.arms), -1) @ matrix
        return predicted.argmax(axis=0) if is_good else predicted.argmin(axis=0)

    def recommendations(self, data: object, log: Log) -> pd.Series:
        rows, index = self._new_rows(data, log)
        return pd.Series(
            arm_labels(self.record.cohort.arms, self._best(self.inference.estimates[0], rows.T, log)), index, name="arm"
        )

    def in_sequence(self, folds: int, seed: int, log: Log) -> tuple[list[Ints], list[Ints]]:
        """Return, for each data set, each row's fold and the arm that the rule of the earlier folds gives it."""
        whole = self.record.analysis.whole
        if (folds := whole_number("folds", folds, 2)) > self.record.cohort.clusters:
            raise InputError(
                f"folds={folds} is more than the {self.record.cohort.clusters:,} patients or clusters. Use fewer."
            )
        fold_of = np.empty(whole.origin.rows, np.int64)  # Every imputation has the same folds.
        fold_of[whole.source] = deal_folds(whole, Learning(learner="", folds=folds, seed=check_seed(seed), n_jobs=None))
        dealt, rules = [fold_of.take(part.cohort.source) for part in self.record.each], []
        for part, matrix, fold in zip(self.record.each, self._matrices, dealt, strict=True):
            rules.append(np.zeros(len(fold), np.int64))
            for number in range(1, folds):
                coefficients = Projection(estimator_of(part), matrix, fold < number).estimates(values_of(part))
                rules[-1][fold == number] = self._best(coefficients, matrix[:, fold == number], log)
        return dealt, rules

    @with_progress("Valuing the rule")
    def value(self, folds: int, seed: int, level: float, log: Log) -> pd.DataFrame:
        dealt, rules = self.in_sequence(folds, seed, log)
        return value_table(
            self.record, ["learned"], [rule[None] for rule in rules], [fold > 0 for fold in dealt], level, log
        )

    def population(self, name: Hashable) -> tuple[Column, Floats]:
        """Return a variable, and each patient's share of the population."""
        cohort, name = self.record.cohort, check_name("variable", name, list(self._variables))
        tilt = np.bincount(cohort.patient_of(np.arange(len(cohort))), self.record.analysis.balancing.expected_tilt)
        return self._variables[name], tilt / tilt.sum()

    def profile(self, name: Hashable) -> Profile:
        """Set one variable to each of its levels, or to values from its 1st to its 99th percentile, in all patients."""
        column, share = self.population(name)
        if is_factor := self.design.is_factor(column.name):
            values, places = np.unique(column.values), list(column.factor().levels)
        else:
            low, high = np.quantile(column.numbers(), [0.01, 0.99])
            places = (values := np.linspace(low, high, _POINTS)).tolist()
        rows = np.empty((len(values), len(self._kept)))
        rows[:] = np.einsum(
            "ki,i->k", self._matrices[0], (tilt := self.record.analysis.balancing.expected_tilt) / tilt.sum()
        )
        # Only a column that mixes it with another variable needs many patients, and for that evenly spread ones do.
        uses = [self.design.uses[kept] for kept in self._kept]
        others = [
            self._variables[other].values
            for other in self._variables
            if any({other, column.name} <= used for used in uses) and other != column.name
        ]
        order, count = np.lexsort(others) if others else np.arange(len(share)), _AVERAGED_OVER if others else 1
        some = order.take(np.cumsum(share.take(order)).searchsorted((np.arange(count) + 0.5) / count), mode="clip")
        variables: Variables = {other: one.take(np.tile(some, len(values))) for other, one in self._variables.items()}
        variables = {**variables, column.name: replace(column, values=values.repeat(count), plain=None)}
        means = (
            self._scaled(self.design.values(variables, count * len(values))).reshape(len(uses), -1, count).mean(axis=2)
        )
        moved = np.array([column.name in used for used in uses])
        rows[:, moved] = means.T[:, moved]
        return Profile(places, rows, is_factor)

    def along(self, profile: Profile, gap: Floats, level: float) -> tuple[Floats, Floats]:
        """Return one contrast at each place, and its margin: that of a simultaneous band, unless they are levels."""
        quantity = self.quantity(gap[None], profile.rows)
        if profile.is_factor:
            return quantity.estimate, quantity.margin(level)
        variances, directions = np.linalg.eigh(self.inference.covariance[0])
        root = (quantity.gradient @ directions * np.sqrt(np.maximum(variances, 0.0)))[quantity.se > 0]
        return quantity.estimate, quantity.margin(1 - Supremum(root).pointwise_tail(1 - fraction("level", level)))
