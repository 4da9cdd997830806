"""The models of later periods: who stays on a treatment, and who stays in follow-up. Each is fitted on a row once."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from fastpseudo_kernels.regression.blocks import Matrix
from fastpseudo_kernels.regression.multinomial import fit_logit
from fastpseudo_kernels.regression.products import as_dense
from fastpseudo_kernels.regression.storage import stored
from fastpseudo_kernels.runtime.arrays import Array, Flags, Floats, Ints, narrowed

from ...core.errors import FitError
from ...core.log import Log
from ...core.voice import Message
from ...inputs.formulas.covariates import Covariates
from ...inputs.formulas.design import Design, build_design
from ...inputs.formulas.variables import for_models
from ...inputs.options.plan import Plan
from ...inputs.tables.columns import Column
from ...models.terms import Terms
from .options import options_of
from .periods import Trials


@dataclass(frozen=True, kw_only=True)
class RowModel:
    """A logit on some ascending ``rows`` of the periods. A row's score is its ``residual`` times its ``basis``.

    ``inverse`` inverts the total information. ``labels`` name the coefficients, which ``to_original`` gives. If the
    basis and the residual are not sorted as the rows are, ``order`` says where each row stands in them.
    """

    rows: Array
    basis: Matrix
    residual: Floats
    inverse: Floats
    labels: dict[str, list[Any]]
    to_original: Floats
    estimates: Floats
    log_likelihood: float = 0.0
    order: Array | None = None

    def products(self, multipliers: Floats, some: slice) -> Floats:
        """Return the basis times each of some multipliers, such as the ``residual``; (rows, coefficients)."""
        if self.order is None:
            basis, multipliers = as_dense(self.basis, some), multipliers[:, some]
        else:
            basis, multipliers = as_dense(stored(self.basis).take(self.order[some])), multipliers[:, self.order[some]]
        return (multipliers[:, None] * basis).reshape(len(self.inverse), -1).T


def variables_at(
    trials: Trials, model: Covariates, rows: Ints, durations: Ints | None, log: Log
) -> dict[Hashable, Column]:
    """Return the covariates of some rows. ``duration`` is counted up to the rows ``durations``."""
    columns = trials.periods.columns
    return {
        name: for_models(columns[name], rows, [model], log)
        if name in columns or durations is None
        else Column(name, trials.duration(durations))
        for name in model.variables
    }


def _design(trials: Trials, covariates: Covariates, rows: Ints, lag: int, log: Log) -> Design:
    return build_design(covariates, variables_at(trials, covariates, rows, rows - lag, log), len(rows), True, "codes")


def _fit(
    design: Callable[[], Design], rows: Ints, outcome: Ints, case: Floats, names: dict[str, Any], what: str, log: Log
) -> tuple[RowModel, Floats]:
    """Fit one logit, and return it with the chance of each row's observed outcome.

    The ``design`` is made here, so that it is freed before the fit. ``case`` has the rows' sampling weights.
    ``names`` are the model's own label, and those of the later outcomes.
    """
    weight = case / (total := case.sum())
    terms = Terms(design(), weight, slice(0, len(rows)), what, log)
    fit = fit_logit(terms.basis.values, outcome, weight, np.bincount(outcome, weight).astype(float))
    if not fit.converged:
        raise FitError(
            Message("The {what} did not converge.", "Use fewer covariates, or merge rare levels.", what=what)
        )
    if fit.flat.size:
        names_of_terms = terms.culprits(np.hstack(np.split(fit.flat, int(outcome.max()))))
        words = "The {what} is certain of some periods, through {names:covariates}. The limit of the fit is used."
        log.remark(Message(words, what=what, names=names_of_terms))
    later, chance = int(outcome.max()), np.take_along_axis(fit.point.state.scores, outcome[None], axis=0)[0]
    to_original = terms.each_to_original(later)
    labels = {key: [label for label in outcomes for _ in terms.names] for key, outcomes in names.items()}
    model = RowModel(
        rows=narrowed(rows),
        basis=terms.basis.values,
        residual=fit.point.state.residual * total,
        inverse=fit.inverse / total,
        labels=labels | {"term": terms.names * later},
        to_original=to_original,
        estimates=to_original @ fit.parameters,
        log_likelihood=float(weight @ np.log(np.maximum(chance, 1e-300)) / (weight @ weight)),
    )
    return model, chance


@dataclass(frozen=True)
class LaterModels:
    """One model for each treatment that needs one, and one over the chance of what each row did; 1 in other rows."""

    models: list[RowModel]
    inverse_chance: Floats


def _fits(trials: Trials, covariates: Covariates, used: Flags, lag: int, outcomes: Array, log: Log) -> LaterModels:
    """Fit a model for each treatment of the row ``lag`` before."""
    periods = trials.periods
    models, inverse, given = [], np.ones(len(periods)), np.roll(periods.treatment, lag)
    for code, label in enumerate(periods.treatments):
        model_rows = np.flatnonzero(used & (given == code))
        seen = np.bincount(outcome := outcomes.take(model_rows)) > 0
        if seen.sum() < 2:
            continue
        design = partial(_design, trials, covariates, model_rows, lag, log)
        chosen = [periods.treatments[code] for code in np.flatnonzero(seen)[1:]] if lag else [label]
        names = {"previous": [label] * len(chosen), "arm": chosen} if lag else {"arm": chosen}
        what = Message(("adherence model after" if lag else "censoring model under") + " {of:arm treatment}", of=label)
        case = (
            np.ones(len(model_rows)) if periods.weight is None else periods.weight.take(periods.patient_of(model_rows))
        )
        model, chance = _fit(design, model_rows, (np.cumsum(seen) - 1).take(outcome), case, names, what, log)
        inverse[model_rows] = 1 / chance
        models.append(model)
    return LaterModels(models, inverse)


def adherence_models(trials: Trials, covariates: Covariates, log: Log) -> LaterModels:
    return _fits(trials, covariates, trials.may_leave, 1, trials.periods.treatment, log)


def loss_models(trials: Trials, covariates: Covariates, log: Log) -> LaterModels:
    lost = np.zeros(len(trials.periods), np.int8)
    lost[trials.periods.bounds[1:] - 1] = 1
    return _fits(trials, covariates, trials.may_be_lost, 0, lost, log)


LATER_MODELS = {"adherence": adherence_models, "censoring": loss_models}
"""By their keywords."""


def no_models(trials: Trials) -> LaterModels:
    """Return what weighs every row by 1."""
    return LaterModels([], np.broadcast_to(1.0, len(trials.periods)))


def later_models(trials: Trials, plan: Plan, log: Log) -> dict[str, LaterModels]:
    """Fit the models that the plan asks for."""
    return {
        option: no_models(trials) if model is None else LATER_MODELS[option](trials, model, log)
        for option, model in options_of(plan).models.items()
    }
