"""Causal comparisons of survival outcomes, with closed-form standard errors, in linear time."""

from .errors import DiagnosticWarning, FitError, InputError

__version__ = "0.1.0"
__all__ = ["DiagnosticWarning", "FitError", "InputError"]
