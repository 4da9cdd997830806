"""A member's table, together with the findings about its own numbers."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd

from ..core.log import Log
from ..diagnostics.checks import with_findings
from ..diagnostics.finding import Finding
from .tables import findings_table


@dataclass(frozen=True)
class Answer:
    """``log`` holds what is said beside the findings."""

    table: pd.DataFrame
    findings: tuple[Finding, ...] = ()
    log: Log = field(default_factory=Log)

    def said(self) -> Log:
        return with_findings(self.log, self.findings)

    def told(self, arms: tuple[Any, ...]) -> pd.DataFrame:
        """Raise the warnings, and give the table with every check in its ``attrs``."""
        self.said().emit()
        self.table.attrs["diagnostics"] = findings_table(self.findings, arms).to_dict("records")
        return self.table


def about(subject: str, findings: tuple[Finding, ...], remedies: Mapping[str, str]) -> tuple[Finding, ...]:
    """Say which number the findings are about, and keep to the remedies that its member takes.

    ``remedies`` maps a pattern to what replaces it, or to "" to drop a remedy that it starts.
    """

    def adapted(remedy: str) -> str:
        for pattern, replacement in remedies.items():
            if found := re.match(pattern, remedy):
                return found.expand(replacement)
        return remedy

    return tuple(
        replace(finding, subject=subject, remedies=tuple(dict.fromkeys(filter(None, map(adapted, finding.remedies)))))
        for finding in findings
    )
