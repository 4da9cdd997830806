"""What the three groups of members of `Effects` share."""

import pandas as pd

from ..core.errors import InputError
from ..designs.base import StudyDesign, design_of
from ..results.answers import Answer
from ..results.masking import Masking
from ..results.record import Record


class EffectsBase:
    """It holds the record of a fit, which its subclasses hand over to the code that does the work."""

    def __init__(self, record: Record) -> None:
        self._record = record

    @property
    def _design(self) -> StudyDesign:
        return design_of(self._record.plan)

    def _emitted(self, answer: Answer) -> pd.DataFrame:
        return answer.emitted(self._record.cohort.arms)

    def _masking(self, min_count: int | None) -> Masking:
        return Masking(min_count).checked(self._record.cohort)


def check_no_data(data: object) -> None:
    if data is not None:
        raise InputError("data cannot be combined with by_period, which compares the covariates of the models.")
