"""What the regression models share: their basis, the names of their columns, and their coefficients."""

import re
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from fastpseudo_kernels.regression.basis import Basis, orthonormal
from fastpseudo_kernels.regression.storage import stored
from fastpseudo_kernels.runtime.arrays import Flags, Floats
from fastpseudo_kernels.survival.cox import Cox

from ..core.errors import FitError
from ..core.limits import check_memory
from ..core.log import Log
from ..core.messages import label_text
from ..core.voice import Message
from ..inputs.formulas.covariates import Covariates
from ..inputs.formulas.design import Design
from ..inputs.tables.cohort import Cohort


@dataclass(frozen=True)
class Shrunk:
    """These are penalised coefficients, too many for a sandwich. Each one's variance takes the others as known."""

    labels: dict[str, list[Any]]
    estimates: Floats
    variances: Floats


@dataclass(frozen=True)
class Coefficients:
    """These are a model's coefficients, on the covariates' original scale.

    ``labels`` names each, and ``pull_back`` adds one row of ``out`` for each.
    """

    labels: dict[str, list[Any]]
    estimates: Floats
    pull_back: Callable[[Floats], Any]
    shrunk: Shrunk | None = None

    @staticmethod
    def joined(parts: Sequence["Coefficients"]) -> "Coefficients":
        def pull_back(out: Floats) -> None:
            ends = np.cumsum([len(part.estimates) for part in parts])
            for part, rows in zip(parts, np.split(out, ends[:-1]), strict=True):
                part.pull_back(rows)

        labels = {key: [label for part in parts for label in part.labels[key]] for key in parts[0].labels}
        return Coefficients(labels, np.concatenate([part.estimates for part in parts]), pull_back)


class Terms:
    """An orthonormal basis for a design on some rows.

    ``names`` are the columns that are kept, and ``to_original @ parameters`` their coefficients on the covariates'
    original scale.
    """

    def __init__(self, design: Design, weight: Floats, rows: slice, model: str, log: Log) -> None:
        """``weight`` is that of all the rows."""
        count = rows.stop - rows.start
        if len(design.names) > max(count, 100):
            raise FitError(
                Message(
                    "The {model} has {columns:,} columns for {count:,} {rows}.",
                    "Leave out identifiers, merge rare levels, or use fewer covariates.",
                    model=model,
                    columns=len(design.names),
                    count=count,
                )
            )
        squares = 20 * len(design.names) ** 2
        check_memory(squares, f"The {model}, with {len(design.names):,} columns,", "Use fewer columns or levels.")
        self.model = model
        self.basis: Basis = orthonormal(design.values, weight[rows], rows)
        kept = self.basis.kept
        log.sizes[model] = (count, len(kept))
        self.names = [design.names[a] for a in kept]
        dropped = [design.names[a] for a in np.setdiff1d(np.arange(len(design.names)), kept)]
        # A natural spline spans the constant and the line, so losing a column of it is no news.
        if dropped := [name for name in dropped if not re.fullmatch(r"c[rsc]\(.*\)\[\d+\]", name)]:
            words = "Dropped from the {model} as constant or collinear: {dropped:covariates 100}."
            log.remark(Message(words, model=model, dropped=dropped))
        self._shift, self._scale = design.shift[kept], design.scale[kept]

    @cached_property
    def transform(self) -> Floats:
        """Return the transform from the kept columns to the basis. It is lower triangular."""
        transform, kept = self.basis.transform, self.basis.kept
        return transform if len(kept) == transform.shape[1] else transform.take(kept, axis=1)

    @cached_property
    def to_original(self) -> Floats:
        to_original = self.transform.T / self._scale[:, None]
        to_original[0] -= self._shift @ to_original
        return to_original

    def each_to_original(self, count: int) -> Floats:
        """Return `to_original` for so many sets of coefficients in a row, as a multinomial logit has."""
        return np.asarray(np.kron(np.eye(count), self.to_original), float)

    def culprits(self, flat: Floats) -> list[str]:
        """Return the columns that take most part in the directions, (basis, directions), along which a fit runs off."""
        loads = np.abs(self.transform.T @ flat).max(axis=1)[1:]
        return [name for name, load in zip(self.names[1:], loads, strict=True) if load > 0.05 * loads.max()]


def with_arms(design: Design, cohort: Cohort) -> Design:
    """Put indicators of the later arms straight after the intercept, where they cannot be dropped."""
    later = np.arange(1, len(cohort.arms))
    names = [f"arm[T.{label_text(label)}]" for label in cohort.arms[1:]]
    values, arms = design.values, cohort.arm == later[:, None]
    return Design(
        [design.names[0], *names, *design.names[1:]],
        stored(values).after_first(arms),
        np.insert(design.shift, [1] * len(later), 0.0),
        np.insert(design.scale, [1] * len(later), 1.0),
    )


def empty_levels(cohort: Cohort, covariates: Covariates, rows: slice, flags: Flags) -> list[tuple[Hashable, Hashable]]:
    """Return the levels, of factors and of 0/1 columns, that occur among ``rows`` but never where ``flags`` is set."""
    found = []
    for name in covariates.variables:
        column = covariates.reading(cohort.variables[name])
        if column.coded or name in covariates.factors or column.binary:
            factor = column.factor()
            codes = factor.values[rows]
            present, flagged = (np.bincount(some, minlength=len(factor.levels)) > 0 for some in (codes, codes[flags]))
            for code in np.flatnonzero(present & ~flagged):
                found.append((name, factor.levels[code]))
    return found


def check_cox(
    cox: Cox, terms: Terms, empty: Callable[[], list[tuple[Hashable, Hashable]]], lacking: str, log: Log
) -> None:
    """Refuse a Cox model that failed, and report one that is a limit. ``empty`` finds levels that are ``lacking``."""
    if not cox.converged:
        words = "The {model} did not converge: its covariates predict the order of the times almost perfectly."
        raise FitError(Message(words, "Use fewer covariates, or merge rare levels.", model=terms.model))
    if cox.flat.size:
        why = Message("see {names:covariates}", names=terms.culprits(np.pad(cox.flat, [(1, 0), (0, 0)])))
        if levels := empty():
            why = Message("{lacking} with {levels:levels}", lacking=lacking, levels=levels)
        words = "The {model} has no finite coefficient for some term: {why}. The limit of the fit is used."
        log.warn(Message(words, model=terms.model, why=why))


def arm_model(role: str, arm: Hashable) -> Message:
    """Name the model that one arm has for some ``role``, such as censoring."""
    return Message("{role} model of {arm:arm}", role=role, arm=arm)


def check_levels(cohort: Cohort, covariates: Covariates, arm: int, log: Log) -> None:
    """Warn if an arm lacks levels that its outcome model must predict for."""
    if levels := empty_levels(cohort, covariates, cohort.everyone, cohort.arm == arm):
        words = (
            "{arm:Arm} has no {row} with {levels:levels}, so its outcome model predicts such {rows} from another level."
        )
        log.warn(Message(words, "Consider merging levels.", arm=cohort.arms[arm], levels=levels))


def cox_coefficients(cox: Cox, terms: Terms, start: int, /, **labels: object) -> Coefficients:
    """Return log hazard ratios, for a model whose first row is ``start``."""
    to_original, names = terms.to_original[1:, 1:], terms.names[1:]
    return Coefficients(
        {key: [label] * len(names) for key, label in labels.items()} | {"term": names},
        to_original @ cox.coefficients,
        lambda out: cox.pull_back(np.zeros((len(to_original), len(cox.hazard))), to_original, out, start),
    )
