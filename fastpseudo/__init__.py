"""Causal comparisons of survival outcomes, with closed-form standard errors, in linear time.

The names in ``__all__`` are public. The modules behind them are private, and are imported on first use.
"""

import importlib
from typing import TYPE_CHECKING, Any

from .errors import DiagnosticWarning, FitError, InputError

if TYPE_CHECKING:
    from fastpseudo_kernels import threads

    from . import simulate
    from .api.estimate import estimate
    from .api.pseudo import pseudo
    from .api.regress import regress
    from .api.report import report
    from .api.subgroups import subgroups
    from .api.trial import estimate_trial
    from .inputs.files import read
    from .inputs.options import Censoring, Outcome, Propensity
    from .results.effects import Effects
    from .results.pooling import pool
    from .results.regression import Regression
    from .results.subgroups import Subgroups

__version__ = "0.2.0"
__all__ = [
    "Censoring",
    "DiagnosticWarning",
    "Effects",
    "FitError",
    "InputError",
    "Outcome",
    "Propensity",
    "Regression",
    "Subgroups",
    "estimate",
    "estimate_trial",
    "pool",
    "pseudo",
    "read",
    "regress",
    "report",
    "simulate",
    "subgroups",
    "threads",
]

_HOMES = {
    "Censoring": ".inputs.options",
    "Effects": ".results.effects",
    "Outcome": ".inputs.options",
    "Propensity": ".inputs.options",
    "Regression": ".results.regression",
    "estimate": ".api.estimate",
    "estimate_trial": ".api.trial",
    "pool": ".results.pooling",
    "pseudo": ".api.pseudo",
    "read": ".inputs.files",
    "regress": ".api.regress",
    "report": ".api.report",
    "subgroups": ".api.subgroups",
    "Subgroups": ".results.subgroups",
    "threads": "fastpseudo_kernels",
}


def __getattr__(name: str) -> Any:
    if name == "simulate":
        return importlib.import_module(".simulate", __name__)
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = getattr(importlib.import_module(_HOMES[name], __name__), name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
