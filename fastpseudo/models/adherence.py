"""The models of later periods: who stays on a treatment, and who stays in follow-up. Each is fitted on a row once."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastpseudo_kernels.regression.blocks import Matrix
from fastpseudo_kernels.regression.multinomial import fit_logit
from fastpseudo_kernels.regression.products import as_dense
from fastpseudo_kernels.runtime.arrays import Flags, Floats, Ints

from ..core.errors import FitError
from ..core.log import Log
from ..core.messages import listing, shown
from ..inputs.formulas.covariates import Covariates
from ..inputs.formulas.design import Design, build_design
from ..inputs.formulas.variables import for_models
from ..inputs.tables.columns import Column
from ..inputs.tables.periods import Trials
from .terms import Terms


@dataclass(frozen=True, kw_only=True)
class RowModel:
    """A logit on some ascending ``rows`` of the periods. A row's score is its ``residual`` times its ``basis``.

    ``inverse`` inverts the total information. ``labels`` name the coefficients, which ``to_original`` gives.
    """

    rows: Ints
    basis: Matrix
    residual: Floats
    inverse: Floats
    labels: dict[str, list[Any]]
    to_original: Floats
    estimates: Floats
    log_likelihood: float = 0.0

    def products(self, multipliers: Floats, own: slice) -> Floats:
        """The basis times each of some multipliers, such as the ``residual``; (rows, coefficients)."""
        basis = as_dense(self.basis, own)
        return (multipliers[:, None, own] * basis).reshape(len(self.inverse), -1).T


def variables_at(
    trials: Trials, model: Covariates, rows: Ints, durations: Ints | None, log: Log
) -> dict[Hashable, Column]:
    """The covariates of some rows. ``duration`` is counted up to the rows ``durations``."""
    columns = trials.periods.columns
    return {
        name: for_models(columns[name], rows, [model], log)
        if name in columns or durations is None
        else Column(name, trials.duration(durations))
        for name in model.variables
    }


def _fit(
    design: Design, rows: Ints, outcome: Ints, names: dict[str, Any], what: str, log: Log
) -> tuple[RowModel, Floats]:
    """With the chance of each row's own outcome.

    ``names`` are the model's own label, and those of the later outcomes.
    """
    weight = np.full(len(rows), 1 / len(rows))
    terms = Terms(design, weight, slice(0, len(rows)), what, log)
    fit = fit_logit(terms.basis.values, outcome, weight, np.bincount(outcome) / len(rows))
    if not fit.converged:
        raise FitError(f"The {what} did not converge. Use fewer covariates, or merge rare levels.")
    if fit.flat.size:
        culprits = listing(terms.culprits(np.hstack(np.split(fit.flat, int(outcome.max())))))
        log.remark(f"The {what} is certain of some rows, through {culprits}. The limit of the fit is used.")
    later = int(outcome.max())
    to_original = terms.each_to_original(later)
    labels = {key: [label for label in own for _ in terms.names] for key, own in names.items()}
    model = RowModel(
        rows=rows,
        basis=terms.basis.values,
        residual=fit.point.state.residual * len(rows),
        inverse=fit.inverse / len(rows),
        labels=labels | {"term": terms.names * later},
        to_original=to_original,
        estimates=to_original @ fit.parameters,
        log_likelihood=fit.point.value * len(rows),
    )
    return model, np.take_along_axis(fit.point.state.scores, outcome[None], axis=0)[0]


@dataclass(frozen=True)
class LaterModels:
    """One model for each treatment that needs one, and one over the chance of what each row did; 1 in other rows."""

    models: list[RowModel]
    inverse_chance: Floats


def _fits(
    trials: Trials, covariates: Covariates, used: Flags, lag: int, outcomes: NDArray[Any], log: Log
) -> LaterModels:
    """By the treatment of the row ``lag`` before."""
    periods, rows = trials.periods, np.flatnonzero(used)
    models, inverse, given = [], np.ones(len(periods)), periods.treatment.take(rows - lag)
    for code, label in enumerate(periods.treatments):
        own = rows[given == code]
        seen = np.bincount(outcome := outcomes.take(own)) > 0
        if seen.sum() < 2:
            continue
        design = build_design(
            covariates, variables_at(trials, covariates, own, own - lag, log), len(own), True, "codes"
        )
        chosen = [periods.treatments[code] for code in np.flatnonzero(seen)[1:]] if lag else [label]
        names = {"previous": [label] * len(chosen), "arm": chosen} if lag else {"arm": chosen}
        what = f"{'adherence model after' if lag else 'censoring model under'} treatment {shown(label)}"
        model, chance = _fit(design, own, (np.cumsum(seen) - 1).take(outcome), names, what, log)
        inverse[own] = 1 / chance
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
