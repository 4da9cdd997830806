"""The methods of `estimate`. A file in this folder joins them by listing its declarations in ``METHODS``."""

import importlib
import pkgutil
from functools import cache

from .. import estimators
from ..inputs.options.declarations import Method


@cache
def methods() -> dict[str, Method]:
    """Return the methods by name, in alphabetical order."""
    modules = [
        importlib.import_module(f".{found.name}", __package__) for found in pkgutil.iter_modules(estimators.__path__)
    ]
    declared = [method for module in modules for method in getattr(module, "METHODS", [])]
    return {method.name: method for method in sorted(declared, key=lambda method: method.name)}
