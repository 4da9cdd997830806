"""Tables from files."""

from .reader import read

__all__ = ["read"]
