"""Which entry point some keywords are meant for."""

import inspect
from typing import Any

from ..core.errors import InputError
from ..core.messages import listing, unknown_option
from ..inputs.options.keywords import Keywords
from .emulate import EMULATE
from .estimate import ESTIMATE
from .fitting import EntryPoint
from .history import HISTORY
from .trial import TRIAL

_OF_TRIALS = {"covariates", "learner", "estimator", "predictions"}
_MARKS = [({"period"}, EMULATE), ({"id", "terminal"}, HISTORY), (_OF_TRIALS, TRIAL)]
"""Keywords that only one entry point has."""


def chosen(caller: str, keywords: Keywords) -> tuple[EntryPoint, dict[str, Any]]:
    """Return the entry point, and all of its keywords."""
    entry = next((entry for marks, entry in _MARKS if marks & keywords.keys()), ESTIMATE)
    parameters = {
        name: parameter for name, parameter in inspect.signature(entry.function).parameters.items() if name != "data"
    }
    for name in keywords.keys() - parameters.keys():
        raise unknown_option(caller, name, parameters)
    if lacking := [
        name for name, parameter in parameters.items() if parameter.default is parameter.empty and name not in keywords
    ]:
        raise InputError(f"{caller} needs {listing(lacking)}, as {entry.function.__name__} does.")
    return entry, {name: keywords.get(name, parameter.default) for name, parameter in parameters.items()}
