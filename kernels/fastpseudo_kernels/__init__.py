"""Survival kernels for other libraries: arrays in, arrays out, on numpy and numba alone.

The names listed here are public, and check their arguments. The submodules are private, and trust their callers.
"""

from .cox import CoxFit
from .exponential import CensoringOperator
from .parallel import threads
from .pseudo import first_derivative, pseudo_observations, second_derivative
from .risk_sets import RiskTable, risk_table

__all__ = [
    "CensoringOperator",
    "CoxFit",
    "RiskTable",
    "first_derivative",
    "pseudo_observations",
    "risk_table",
    "second_derivative",
    "threads",
]
