"""The user's own learner: a fresh copy of it for each fold, and the covariates in the form that it takes."""

import copy
import inspect
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from fastpseudo_kernels.runtime.arrays import Floats

from ..core.extras import require
from ..core.messages import label_text
from ..inputs.formulas.covariates import Covariates
from ..inputs.tables.cohort import Cohort


def fresh_copy(learner: Any, seed: int) -> Any:
    """Return the user's model without what it has learnt, and with every seed that it leaves open set from ours."""
    if hasattr(learner, "get_params"):
        model = require("sklearn.base", "learners", "A learner of your own").clone(learner)
    else:
        model = copy.deepcopy(learner)
        # By scikit-learn's convention, names that end in an underscore hold the fit.
        for name, value in list(getattr(model, "__dict__", {}).items()):
            if name.endswith("_") and not name.startswith("__") and value is not None:
                delattr(model, name)
    if hasattr(model, "get_params") and hasattr(model, "set_params"):
        open_seeds = [
            name for name, value in model.get_params().items() if name.endswith("random_state") and value is None
        ]
        model.set_params(**dict.fromkeys(open_seeds, seed))
    return model


@dataclass(frozen=True)
class Naming:
    """The ``names`` of a learner's columns, and for each factor its levels and the position of its first indicator."""

    names: list[str]
    factors: dict[Hashable, tuple[tuple[Any, ...], int]]

    @classmethod
    def of(cls, cohort: Cohort, covariates: Covariates) -> "Naming":
        names, factors = cohort.design(covariates, scaled=False).names[1:], {}
        for term in covariates.terms:
            levels = () if term in covariates.computed else covariates.reading(cohort.variables[term]).levels
            if len(levels) > 1:
                factors[term] = levels, names.index(f"{term}[T.{label_text(levels[1])}]")
        return cls(names, factors)

    def frame(self, matrix: Floats) -> Any:
        """Make a DataFrame with each factor as one categorical column, under its name."""
        import pandas as pd

        frame = pd.DataFrame(matrix, columns=self.names)
        for name, (levels, first) in self.factors.items():
            codes = matrix[:, first : first + len(levels) - 1] @ np.arange(1, len(levels))
            frame = frame.drop(columns=self.names[first : first + len(levels) - 1])
            frame[name] = pd.Categorical.from_codes(codes.astype(int), list(levels))
        return frame


class Fitted:
    """This is a fitted copy of the user's learner.

    It is given an array; or, if it fails on that, a DataFrame, since it may select columns by name.
    """

    def __init__(
        self, learner: Any, seed: int, naming: Naming | None, covariates: Floats, outcomes: Any, **keywords: Any
    ) -> None:
        self._model, self._form = fresh_copy(learner, seed), cast(Callable[[Floats], Any], np.asarray)
        try:
            self._model.fit(covariates, outcomes, **keywords)
        except (ValueError, IndexError, KeyError, TypeError, AttributeError):
            if naming is None:
                raise
            self._model, self._form = fresh_copy(learner, seed), naming.frame
            self._model.fit(naming.frame(covariates), outcomes, **keywords)

    def predict_proba(self, covariates: Floats) -> Any:
        return self._model.predict_proba(self._form(covariates))

    def predict_survival_function(self, covariates: Floats) -> Any:
        return self._model.predict_survival_function(self._form(covariates))


def weight_keyword(learner: Any) -> str | None:
    """Return what its ``fit`` calls sampling weights.

    A pipeline hands them to its last step, and a search to what it tunes.
    """
    if steps := getattr(learner, "steps", None):
        return (inner := weight_keyword(steps[-1][1])) and f"{steps[-1][0]}__{inner}"
    parameters = inspect.signature(learner.fit).parameters
    if "sample_weight" in parameters:
        return "sample_weight"
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
        return (
            weight_keyword(learner.estimator)
            if hasattr(getattr(learner, "estimator", None), "fit")
            else "sample_weight"
        )
    return None
