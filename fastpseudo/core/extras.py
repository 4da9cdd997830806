"""Optional packages."""

import importlib
from types import ModuleType


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import a module, or say how to get it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = {
            "sksurv": "scikit-survival",
            "sklearn": "scikit-learn",
            "docx": "python-docx",
            "python_calamine": "python-calamine",
        }.get(top := module.partition(".")[0], top)
        raise ImportError(
            f"{purpose} needs {package}, which is in the extra fastpseudo[{extra}]. "
            f'Run `pip install {package}`, or `pip install ".[{extra}]"` in a clone of fastpseudo.'
        ) from error
