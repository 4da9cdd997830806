"""Simulated data: the papers' designs with their true values, a registry-sized cohort, and a study runner."""

from .admissions import Admissions
from .closing_date import ClosingDate
from .cohort import registry
from .design import Design
from .insurance import Claims, claims
from .late_start import LateStart
from .papers import Cao, Dai, Deng, Zeng
from .runner import study
from .visits import Visits

__all__ = [
    "Admissions",
    "Cao",
    "Claims",
    "ClosingDate",
    "Dai",
    "Deng",
    "Design",
    "LateStart",
    "Visits",
    "Zeng",
    "claims",
    "registry",
    "study",
]
