"""`Regression`, the result of `regress`."""

from dataclasses import dataclass

import pandas as pd

from fastpseudo_kernels.runtime.arrays import Floats

from ..core.errors import InputError
from ..core.log import Log
from ..core.messages import listing, public_class
from ..diagnostics.checks import with_findings
from ..diagnostics.finding import Finding
from ..estimators.base import AnalysisSet
from ..inference.covariance import Inference
from ..reporting import wording
from ..reporting.summary import Section, Summary
from ..results.coefficients import coefficient_table
from ..results.description import describe
from ..results.tables import findings_table


@dataclass(frozen=True, kw_only=True)
class RegressionRecord:
    """What stands behind a `Regression`.

    ``by_row`` holds the coefficients' derivatives. A pooled fit has none, and counts its ``imputations``.
    """

    sample: AnalysisSet
    terms: list[str]
    inference: Inference
    by_row: Floats | None
    log: Log
    findings: tuple[Finding, ...]
    imputations: int = 0


@public_class
class Regression:
    """A regression of pseudo-observations. Print it for a summary.

    It is made by `regress` and `pool`, never directly.
    """

    def __init__(self, record: RegressionRecord) -> None:
        self._record = record

    def coefficients(self, level: float = 0.95, exponentiate: bool = False) -> pd.DataFrame:
        """Return the coefficient table.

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
        record = self._record
        if exponentiate and record.sample.plan.link == "identity":
            raise InputError("With link='identity' the coefficients are differences. For ratios, use link='log'.")
        return coefficient_table({"term": record.terms}, record.inference, level, exponentiate)

    def covariance(self) -> pd.DataFrame:
        """Return the covariance of the coefficients.

        Returns
        -------
        DataFrame
            Labelled by term in both directions.
        """
        return pd.DataFrame(self._record.inference.covariance[0].copy(), self._record.terms, self._record.terms)

    def influence(self) -> Floats:
        """Return each row's derivative of each coefficient, with respect to the log of its case weight.

        Returns
        -------
        ndarray of shape (rows used, terms)
            In the order of the user's rows.
        """
        if self._record.by_row is None:
            raise InputError("influence belongs to one imputed data set. Use it on the fits that went into pool.")
        return self._record.by_row.T[self._record.sample.cohort.in_user_order()]

    def diagnostics(self) -> pd.DataFrame:
        """Return every check that applies to this fit, passed or not.

        Returns
        -------
        DataFrame
            As for `Effects.diagnostics`. Biases are those of the cohort's own curve, in its standard errors.
        """
        return findings_table(self._record.findings, (None,))

    def _summary(self) -> Summary:
        record, sample = self._record, self._record.sample
        times, description = listing(sample.cohort.clock(sample.times)), describe(sample)
        log = with_findings(record.log, record.findings)
        return Summary(
            title=f"{description.quantity} at {times}: regression",
            facts=wording.facts(sample, description, record.findings, record.imputations),
            sections=[Section("coefficients", "term", "Coefficients, with 95% intervals", self.coefficients())],
            notes=wording.notes(log),
            warnings=wording.warnings(log),
            same_scale=False,
        )

    def __repr__(self) -> str:
        return self._summary().text()

    def _repr_html_(self) -> str:
        return self._summary().html()


def regression_record_of(fit: Regression) -> RegressionRecord:
    """Return the record behind a result, for the rest of the package."""
    return fit._record
