"""`regress`, for regression of pseudo-observations."""

from collections.abc import Sequence

from ..core.errors import InputError
from ..core.log import Log
from ..core.messages import spell_checked
from ..core.progress import with_progress
from ..designs.baseline.design import Baseline
from ..diagnostics.checks import diagnose, with_findings
from ..diagnostics.evidence import Evidence, judged_times
from ..estimators.analysis import prepare
from ..estimators.registry import methods
from ..estimators.regression import REGRESSION
from ..inference.closed_form import sandwich
from ..inputs.options.aliases import (
    Censored,
    ColumnName,
    Data,
    Estimand,
    Exclusions,
    Formula,
    Label,
    Link,
    Missing,
    Times,
    Unit,
)
from ..inputs.options.keywords import Call, base_plan, check_method, with_censoring, with_outcome
from ..inputs.options.models import Censoring, Imputation, Outcome
from ..inputs.options.plan import Plan
from ..inputs.tables.cohort import Cohort
from ..inputs.tables.grid import lay_grid
from ..inputs.tables.table import Table
from ..models.weightings import OVERLAP
from .fitting import admit, each_imputation, with_exclusions
from .pool import pooled_regression
from .regression import Regression, RegressionRecord


@spell_checked
@with_progress("Fitting the regression")
def regress(
    data: Data,
    *,
    time: ColumnName,
    event: ColumnName,
    covariates: Formula,
    estimand: Estimand = "survival",
    times: Times,
    link: Link = "identity",
    cause: Label = None,
    censoring: Formula | Censoring | None = None,
    strata: ColumnName | Sequence[ColumnName] | None = None,
    cluster: ColumnName | None = None,
    sample_weight: ColumnName | None = None,
    censored: Censored = None,
    missing: Missing | Imputation = "raise",
    origin: ColumnName | None = None,
    unit: Unit | None = None,
    date_format: str | None = None,
    entry: ColumnName | None = None,
    landmark: float | None = None,
    frequency: ColumnName | None = None,
    exclude: Exclusions | None = None,
) -> Regression:
    """Regress pseudo-observations on covariates: ``link(E[value at t]) = intercept_t + slopes @ x``.

    The fit is by least squares. Its variance includes the second-order term that comes from the pseudo-observations
    being estimated, or the term of the censoring model.

    Parameters
    ----------
    data, time, event
        As for `estimate`.
    covariates : str or list
        The right side of a formula, or column names.
    estimand : {"survival", "rmst", "cif", "rmtl"}
    times : float, sequence of float or "max"
        Each distinct time has an intercept, and all share the slopes.
    link : {"identity", "log", "logit", "cloglog"}
        The last two are for probabilities. For survival, cloglog applies to ``1 - S``, so that the slopes are log
        hazard ratios.
    censoring : str, list or Censoring, optional
        Covariates of one Cox model for censoring, whose weights then replace the pseudo-observations.
    cause, strata, cluster, sample_weight, censored, missing
        As for `estimate`.
    origin, unit, date_format, landmark, frequency, exclude
        As for `estimate`.
    entry
        Refused, with the methods that take it named.

    Returns
    -------
    Regression
    """
    keywords = dict(locals())
    table, named = with_exclusions(Table(data), keywords)
    plan, log = _plan_for(Call("regress", named, table.names)), Log()
    parts = each_imputation(_fit, admit(table, plan, named, log)[1], plan, log)
    record = parts[0] if len(parts) == 1 else pooled_regression(parts)
    with_findings(record.log, record.findings).emit()
    return Regression(record)


def _plan_for(call: Call) -> Plan:
    if call["times"] is None:
        raise InputError("regress needs times=, a number or a list of a few.")
    check_method(REGRESSION, call.keywords, methods())
    plan = with_censoring(base_plan(call, Baseline(), REGRESSION, OVERLAP), call)
    return with_outcome(plan, call, "covariates", Outcome(call["covariates"], call["link"]))


def _fit(cohort: Cohort, plan: Plan, log: Log) -> RegressionRecord:
    sample = prepare(cohort, plan, lay_grid(cohort, plan), log)
    coefficients = REGRESSION.build(sample, None)
    inference, by_row = sandwich(coefficients, cohort)
    findings, terms = diagnose(Evidence(sample, judged_times(sample))), coefficients.labels["term"]
    return RegressionRecord(sample=sample, terms=terms, inference=inference, by_row=by_row, log=log, findings=findings)
