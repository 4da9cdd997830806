"""Survival kernels for other libraries: arrays in, arrays out, on numpy and numba alone.

The names listed here are public, and check their arguments. The submodules are private, and trust their callers.
"""

from .regression.logit_fit import LogitFit
from .runtime.parallel import threads
from .survival.censoring_operator import CensoringOperator
from .survival.cox_fit import CoxFit
from .survival.hazards import HazardFit
from .survival.pseudo import first_derivative, pseudo_observations, second_derivative
from .survival.risk_sets import RiskTable, risk_table

__all__ = [
    "CensoringOperator",
    "CoxFit",
    "HazardFit",
    "LogitFit",
    "RiskTable",
    "first_derivative",
    "pseudo_observations",
    "risk_table",
    "second_derivative",
    "threads",
]
