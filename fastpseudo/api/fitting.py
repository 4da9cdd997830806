"""The path that every entry point takes: from a table and keywords, through a cohort, to a record."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeVar

from ..core.limits import check_memory
from ..core.log import Log
from ..core.workers import map_in_threads
from ..inference.bootstrap import worth_threads
from ..inputs.options.keywords import Keywords, Names
from ..inputs.options.plan import Plan
from ..inputs.tables.cohort import Cohort
from ..inputs.tables.grid import lay_grid
from ..inputs.tables.history_intake import PatientTable
from ..inputs.tables.table import Table
from ..models.imputation import completed
from ..results.record import Record, pooled
from .effects import Effects

Result = TypeVar("Result")


@dataclass(frozen=True)
class EntryPoint:
    """The steps of one public ``function``, which `subgroups` and `analyses` take one at a time."""

    function: Callable[..., Any]
    plan: Callable[[Names, Keywords], Plan]
    admit: Callable[[Table, Plan, Keywords, Log], Cohort]
    fit: Callable[[Cohort, Plan, Log], Record]

    def record(self, cohort: Cohort, plan: Plan, log: Log) -> Record:
        with log.raised_on_error():
            parts = each_imputation(self.fit, cohort, plan, log)
        return parts[0] if len(parts) == 1 else pooled(parts)

    def __call__(self, data: Any, keywords: Keywords) -> Effects:
        table, plan = opened(Table(data), keywords, self.plan)
        record = self.record(self.admit(table, plan, keywords, log := Log()), plan, log)
        record.said().emit()
        return Effects(record)


def opened(table: Table, keywords: Keywords, plan_for: Callable[[Names, Keywords], Plan]) -> tuple[Table, Plan]:
    """With the exclusions that were passed as arrays made columns, and with each row as often as its frequency."""
    if isinstance(exclude := keywords.get("exclude"), Mapping):
        arrays: dict[Hashable, Any] = {
            f"exclude: {why}": own
            for why, own in exclude.items()
            if hasattr(own, "__len__") and not isinstance(own, str | tuple)
        }
        names = {why: name if (name := f"exclude: {why}") in arrays else own for why, own in exclude.items()}
        table, keywords = table.adding(arrays), {**keywords, "exclude": names}
    plan = plan_for(table.names, keywords)
    if plan.histories is not None:
        return PatientTable(table, plan), plan
    return table if plan.by_period else table.counted(plan.frequency), plan


def _on_completed(
    fit: Callable[[Cohort, Plan, Log], Result], cohort: Cohort, plan: Plan, log: Log, number: int
) -> Result:
    assert plan.imputation is not None
    return fit(completed(cohort, plan.imputation.seed, number), plan, log.joined())


def each_imputation(fit: Callable[[Cohort, Plan, Log], Result], cohort: Cohort, plan: Plan, log: Log) -> list[Result]:
    """The fit of each completed cohort; or the one fit, where there is nothing to impute."""
    if (imputation := plan.imputation) is None or all(cohort.variables[name].filled is None for name in plan.variables):
        return [fit(cohort, plan, log)]
    check_memory(
        imputation.count * len(cohort) * (40 + 3 * len(cohort.variables)),
        f"{imputation.count} imputations",
        "Use fewer, with missing=fp.Imputation(count=5).",
    )
    if plan.times is None and plan.trim is not None:  # Each keeps other rows, but all must share their times.
        plan = replace(plan, times=lay_grid(cohort, plan).asked)
    shared, at_once = (fit, cohort, plan, log), 4 if worth_threads(cohort, plan) else 1
    return map_in_threads(_on_completed, shared, imputation.count, imputation.n_jobs, "Imputation", at_once)
