"""The path that every entry point takes: from a table and keywords, through its design, to a record."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeVar, cast

from ..core.limits import check_memory
from ..core.log import Log
from ..core.progress import with_progress
from ..core.workers import map_in_threads
from ..designs.base import StudyDesign, design_of
from ..inference.bootstrap import worth_threads
from ..inputs.options.aliases import Data
from ..inputs.options.keywords import Call, Keywords, Names
from ..inputs.options.plan import Plan, name_of_flags
from ..inputs.tables.admitted import Admitted
from ..inputs.tables.cohort import Cohort
from ..inputs.tables.grid import lay_grid
from ..inputs.tables.several_rows import check_one_row_each
from ..inputs.tables.table import Table
from ..results.record import Record, pooled
from .effects import Effects

Result = TypeVar("Result")


@dataclass(frozen=True)
class EntryPoint:
    """The steps of one public ``function``, which `subgroups` and `analyses` take one at a time.

    Its design is the first of ``designs`` that the keywords ask for.
    """

    function: Callable[..., Effects]
    designs: tuple[type[StudyDesign], ...]

    def plan(self, names: Names, keywords: Keywords) -> Plan:
        design = next(design for design in self.designs if design.is_asked_for(keywords))
        return design.plan(Call(self.function.__name__, keywords, names, design.reserved))

    @with_progress("Reading the table")
    def __call__(self, data: Data, keywords: Keywords) -> Effects:
        table, keywords = with_exclusions(Table(data), keywords)
        plan, log = self.plan(table.names, keywords), Log()
        record = record_for(admit(table, plan, keywords, log)[1], plan, log)
        record.full_log().emit()
        return Effects(record)


def with_exclusions(table: Table, keywords: Keywords) -> tuple[Table, Keywords]:
    """Make columns of the exclusions that were passed as arrays."""
    if not isinstance(exclude := keywords.get("exclude"), Mapping):
        return table, keywords
    arrays: dict[Hashable, object] = {
        name_of_flags(why): given
        for why, given in exclude.items()
        if hasattr(given, "__len__") and not isinstance(given, str | tuple)
    }
    names = {why: name if (name := name_of_flags(why)) in arrays else given for why, given in exclude.items()}
    return table.adding(arrays), {**keywords, "exclude": names}


def admit(table: Table, plan: Plan, keywords: Keywords, log: Log) -> tuple[Table, Admitted]:
    """Return the table as the design opened it, and its patients."""
    design = design_of(plan)
    table = design.open(table, plan, log)
    return table, design.admit(table, plan, keywords, log)


@with_progress("Fitting the models")
def record_for(patients: Admitted, plan: Plan, log: Log) -> Record:
    check_memory(
        design_of(plan).numbers_needed(patients, plan),
        f"A fit of {patients.rows_read:,} rows, with what this process already holds,",
        "Use fewer covariates or a larger machine, or analyse a random sample of the patients.",
        with_held=True,
    )
    check_one_row_each(patients, plan, log)
    with log.raised_on_error():
        parts = each_imputation(design_of(plan).record, patients, plan, log)
    return parts[0] if len(parts) == 1 else pooled(parts)


def _on_completed(
    fit: Callable[[Any, Plan, Log], Result], patients: Admitted, plan: Plan, log: Log, number: int
) -> Result:

    return fit(design_of(plan).completed(patients, plan, number), plan, log.joined())


def each_imputation(fit: Callable[[Any, Plan, Log], Result], cohort: Admitted, plan: Plan, log: Log) -> list[Result]:
    """Return the fit of each completed cohort; or the one fit, where there is nothing to impute."""
    gappy = [name for name, column in cohort.variables.items() if column.filled is not None and name in plan.variables]
    if (imputation := plan.imputation) is None or not gappy:
        return [fit(cohort, plan, log)]
    check_memory(
        imputation.count * cohort.rows_read * (40 + 3 * len(cohort.variables)),
        f"{imputation.count} imputations",
        "Use fewer, with missing=fp.Imputation(count=5).",
    )
    if plan.times is None and plan.trim is not None:  # Each keeps other rows, but all must share their times.
        plan = replace(plan, times=lay_grid(cast(Cohort, cohort), plan).asked)
    shared, at_once = (fit, cohort, plan, log), 4 if worth_threads(cohort, plan) else 1
    return map_in_threads(_on_completed, shared, imputation.count, imputation.n_jobs, "Imputation", at_once)
