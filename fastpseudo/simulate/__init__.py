"""Simulated data: the papers' designs with their true values, a registry-sized cohort, and a study runner."""

from .closing_date import ClosingDate
from .cohort import registry
from .design import Design
from .papers import Cao, Dai, Deng, Zeng
from .runner import study

__all__ = ["Cao", "ClosingDate", "Dai", "Deng", "Design", "Zeng", "registry", "study"]
