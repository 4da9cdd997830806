"""The kernels that exist, found without being listed."""

import importlib
import pkgutil
from typing import Any

from numba.extending import is_jitted


def called_from_python() -> dict[str, Any]:
    """Return each kernel by its full name, without those that are only parts of other kernels."""
    package = importlib.import_module(__name__.partition(".")[0])
    found: dict[str, Any] = {}
    for entry in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
        members = vars(importlib.import_module(entry.name))
        defined = {
            name: value for name, value in members.items() if is_jitted(value) and value.__module__ == entry.name
        }
        parts = {name for value in defined.values() for name in value.py_func.__code__.co_names}
        found |= {f"{entry.name}.{name}": value for name, value in defined.items() if name not in parts}
    return found
