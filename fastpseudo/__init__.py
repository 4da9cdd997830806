"""Causal comparisons of survival outcomes, with closed-form standard errors, in linear time.

The names in ``__all__`` are public. The modules behind them are private, and are imported on first use.
"""

import importlib
from typing import TYPE_CHECKING, Any

from .core.errors import DiagnosticWarning, FitError, InputError

if TYPE_CHECKING:
    from fastpseudo_kernels import threads

    from . import simulate
    from .api.analyses import analyses
    from .api.analysis_fits import Analyses
    from .api.effects import Effects
    from .api.emulate import emulate
    from .api.estimate import estimate
    from .api.history import estimate_history
    from .api.modification import Modification
    from .api.pool import pool
    from .api.pseudo import pseudo
    from .api.records import Records
    from .api.regress import regress
    from .api.regression import Regression
    from .api.report import report
    from .api.subgroup_fits import Subgroups
    from .api.subgroups import subgroups
    from .api.timeline import Timeline
    from .api.trial import estimate_trial
    from .files import read
    from .inputs.options.models import Censoring, Imputation, Outcome, Propensity

__version__ = "0.4.0"
__all__ = [
    "Analyses",
    "Censoring",
    "DiagnosticWarning",
    "Effects",
    "FitError",
    "Imputation",
    "InputError",
    "Modification",
    "Outcome",
    "Propensity",
    "Records",
    "Regression",
    "Subgroups",
    "Timeline",
    "analyses",
    "emulate",
    "estimate",
    "estimate_history",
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
    "Analyses": ".api.analysis_fits",
    "analyses": ".api.analyses",
    "Censoring": ".inputs.options.models",
    "Effects": ".api.effects",
    "Imputation": ".inputs.options.models",
    "Modification": ".api.modification",
    "Outcome": ".inputs.options.models",
    "Propensity": ".inputs.options.models",
    "Records": ".api.records",
    "Regression": ".api.regression",
    "Timeline": ".api.timeline",
    "emulate": ".api.emulate",
    "estimate": ".api.estimate",
    "estimate_history": ".api.history",
    "estimate_trial": ".api.trial",
    "pool": ".api.pool",
    "pseudo": ".api.pseudo",
    "read": ".files",
    "regress": ".api.regress",
    "report": ".api.report",
    "subgroups": ".api.subgroups",
    "Subgroups": ".api.subgroup_fits",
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
