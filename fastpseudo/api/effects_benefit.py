"""The members of `Effects` that ask who benefits."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from ..core.messages import public_class
from ..diagnostics.checks import with_findings
from ..inputs.options.aliases import Data, Formula
from ..results import benefit
from ..results.modification import Modified
from ..results.record import Record
from .effects_base import EffectsBase
from .modification import Modification


@public_class
class EffectsBenefit(EffectsBase):
    """These need ``method="pseudo"`` or ``"doubly-robust"``.

    They refit nothing, and their errors are in closed form.
    """

    def _at_one_time(self, time: float | None, name: str) -> Record:
        """Return the fit at one time, with any warnings about that time that the fit did not give."""
        record = benefit.at_one_time(self._record, time, name)
        log, told = record.full_log(), self._record.full_log().warnings
        log.warnings = {message: check for message, check in log.warnings.items() if message not in told}
        log.emit()
        return record

    def modification(self, by: Formula, data: Data | None = None, *, time: float | None = None) -> Modification:
        """Estimate how the effect varies with some variables.

        Each arm's outcome is approximated by weighted least squares on their terms, in the fit's population.

        Parameters
        ----------
        by : str or list
            The right side of a formula, or column names. With ``"1"`` the result is the fit's own.
        data : table, optional
            For columns that the fit did not use, as in `balance`.
        time : float, optional
            By default the last of the fit's.

        Returns
        -------
        Modification
        """
        modified = Modified(self._at_one_time(time, "modification"), by, data)
        with_findings(modified.log, modified.findings).emit()
        return Modification(modified)

    def value(
        self, rules: Mapping[Any, Any], data: Data | None = None, *, time: float | None = None, level: float = 0.95
    ) -> pd.DataFrame:
        """Estimate the outcome if every patient got the arm that a rule gives them, such as a guideline's.

        A rule that was learned from these patients looks too good here; use `Modification.value` for that.

        Parameters
        ----------
        rules : dict
            Each rule's name, with a column's name or an array that holds an arm for every row of the table.
        data, time
            As for `modification`.
        level : float

        Returns
        -------
        DataFrame
            For each ``rule`` and each arm as ``reference``: the rule's ``value``, the ``share`` of the population to
            whom it gives another arm, and its value less that of giving everyone ``reference``, as ``estimate``,
            ``se``, ``lower``, ``upper`` and ``p_value``. Where that share is 0, so is the gain, and the p-value is
            blank.
        """
        return benefit.values_of_rules(self._at_one_time(time, "value"), rules, data, level)

    def pseudo_outcomes(self, time: float | None = None) -> pd.DataFrame:
        """Return each patient's pseudo-outcome under every arm, for a regressor of your own.

        Regressing the difference of two columns, with the ``weight``, is the DR-learner. A column's weighted mean is
        near the fit's estimate, and not equal to it. The errors that your regressor reports do not allow for the fit's
        models.

        Parameters
        ----------
        time : float, optional
            By default the last of the fit's.

        Returns
        -------
        DataFrame
            It is indexed like your rows, with a column for each arm and ``weight``.
        """
        return benefit.pseudo_outcomes(self._at_one_time(time, "pseudo_outcomes"))
