"""A member's table, together with the findings about its own numbers."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace

import pandas as pd

from ..core.log import Log
from ..diagnostics.checks import with_findings
from ..diagnostics.finding import Finding, Remedy
from .tables import findings_table


@dataclass(frozen=True)
class Answer:
    """This is a table with the findings about its numbers. ``log`` holds what is said beside the findings."""

    table: pd.DataFrame
    findings: tuple[Finding, ...] = ()
    log: Log = field(default_factory=Log)

    def full_log(self) -> Log:
        return with_findings(self.log, self.findings)

    def emitted(self, arms: tuple[Hashable, ...]) -> pd.DataFrame:
        """Raise the warnings, and give the table with every check in its ``attrs``."""
        self.full_log().emit()
        self.table.attrs["diagnostics"] = findings_table(self.findings, arms).to_dict("records")
        return self.table


def about(
    subject: str, findings: tuple[Finding, ...], instead: Callable[[Remedy], Remedy | None] = lambda remedy: remedy
) -> tuple[Finding, ...]:
    """Say which number the findings are about. ``instead`` gives the remedy that its member takes, or None."""
    return tuple(
        replace(finding, subject=subject, remedies=tuple(dict.fromkeys(filter(None, map(instead, finding.remedies)))))
        for finding in findings
    )
