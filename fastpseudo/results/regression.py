"""`Regression`, the result of `regress`."""

import pandas as pd

from fastpseudo_kernels.arrays import Floats

from ..errors import InputError
from ..estimators.base import Setting
from ..inputs.messages import Log, listing
from . import wording
from .inference import Inference
from .report import Report
from .tables import coefficient_table


class Regression:
    """A regression of pseudo-observations. Print it for a summary.

    It is made by `regress` and `pool`, never directly.
    """

    def __init__(
        self, setting: Setting, terms: list[str], inference: Inference, by_row: Floats | None, log: Log
    ) -> None:
        self._setting, self._terms, self._inference, self._by_row, self._log = setting, terms, inference, by_row, log

    def coefficients(self, level: float = 0.95, exponentiate: bool = False) -> pd.DataFrame:
        """The coefficient table.

        Parameters
        ----------
        level : float
            The confidence level.
        exponentiate : bool
            Give ratios of means (log link), of odds (logit) or of cumulative hazards (cloglog).

        Returns
        -------
        DataFrame
            ``term``, ``estimate``, ``se``, ``lower``, ``upper``, ``p_value``. The intercepts come first, in the order
            of time.
        """
        if exponentiate and self._setting.plan.link == "identity":
            raise InputError("With link='identity' the coefficients are differences. For ratios, use link='log'.")
        return coefficient_table({"term": self._terms}, self._inference, level, exponentiate)

    def covariance(self) -> pd.DataFrame:
        """The covariance of the coefficients.

        Returns
        -------
        DataFrame
            Labelled by term in both directions.
        """
        return pd.DataFrame(self._inference.covariance[0].copy(), self._terms, self._terms)

    def influence(self) -> Floats:
        """Each row's derivative of each coefficient, with respect to the log of its case weight.

        Returns
        -------
        ndarray of shape (rows used, terms)
            In the order of the user's rows.
        """
        if self._by_row is None:
            raise InputError("influence belongs to one imputed data set. Use it on the fits that went into pool.")
        return self._by_row.T[self._setting.cohort.in_user_order()]

    def _report(self) -> Report:
        setting = self._setting
        title = f"{wording.quantity(setting.cohort, setting.plan)} at {listing(setting.times)}: regression"
        tables = {"Coefficients, with 95% intervals": self.coefficients()}
        return Report(title, wording.facts(setting, self._inference), tables, wording.notes(self._log), same_unit=False)

    def __repr__(self) -> str:
        return self._report().text()

    def _repr_html_(self) -> str:
        return self._report().html()
