"""The types of the public options, for editors and type checkers."""

import os
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, Literal, Protocol

from numpy.typing import ArrayLike

from fastpseudo_kernels.runtime.arrays import Floats


class Frame(Protocol):
    """A pandas or polars DataFrame, or an Arrow table."""

    def __len__(self) -> int: ...

    def __getitem__(self, key: object, /) -> Any: ...


class SurvivalLearner(Protocol):
    """A model with scikit-survival's interface."""

    def fit(self, covariates: Any, outcomes: Any, /) -> Any: ...

    def predict_survival_function(self, covariates: object, /) -> Any: ...


class Classifier(Protocol):
    """A model with scikit-learn's interface."""

    def fit(self, covariates: Any, classes: Any, /) -> Any: ...

    def predict_proba(self, covariates: object, /) -> Any: ...


Data = Frame | Mapping[Any, ArrayLike]
Label = Hashable
"""A value of a column: an arm, a cause or a status code."""
Censored = Label | Sequence[Label]
ColumnName = Hashable
File = str | os.PathLike[str]
Formula = str | Sequence[ColumnName]
Times = ArrayLike | Literal["max"]
Estimand = Literal["survival", "rmst", "cif", "rmtl", "cumhaz"]
RepeatedEstimand = Literal["count", "rate", "state", "time-in-state"]
MethodName = (
    Literal[
        "pseudo",
        "kaplan-meier",
        "nelson-aalen",
        "pseudo-standardized",
        "cox-standardized",
        "weighted-cox",
        "spline-hazard",
        "doubly-robust",
    ]
    | str
)
"""The names are only for completion. Any registered method is accepted."""
Weights = (
    Literal["overlap", "ipw", "treated", "matching", "entropy", "ATE", "ATT", "ATC", "ATO", "ATM"]
    | Callable[[Floats], ArrayLike]
)
Trim = tuple[Literal["symmetric", "asymmetric", "truncate"], float] | Sequence[str | float]
Link = Literal["identity", "log", "logit", "cloglog"]
Missing = Literal["raise", "drop", "indicator", "impute"]
Exclusions = Mapping[str, Any]
"""Reasons, each with a boolean column or its name."""
Unit = Literal["days", "weeks", "months", "years"]
Scale = Literal["difference", "ratio", "risk difference", "risk ratio"]
ForestScale = Literal[Scale, "hazard ratio"]
