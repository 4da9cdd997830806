"""The design of `estimate` and `regress`, which is the common one with two pieces of advice."""

from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from ...core.log import Log
from ...core.voice import Message
from ...diagnostics.evidence import Evidence
from ...diagnostics.finding import Finding, Remedy
from ...diagnostics.kinds import IMMORTAL_TIME
from ...inputs.options.keywords import Call, Keywords
from ...inputs.options.plan import Plan
from ...inputs.tables.admitted import Admitted
from ...inputs.tables.cohort import Cohort
from ...inputs.tables.table import Table
from ..base import StudyDesign


@dataclass(frozen=True, kw_only=True)
class Baseline(StudyDesign):
    """The arms are known at time 0.

    With entry times, the rows of one cluster ``may_be_stretches`` of one patient's follow-up.
    """

    may_be_stretches: bool = False

    @classmethod
    def plan(cls, call: Call) -> Plan:
        plan = super().plan(call)
        return replace(plan, design=cls(may_be_stretches=plan.entry is not None and plan.cluster is not None))

    @property
    def noun(self) -> str:
        return "records" if self.may_be_stretches else "patients"

    def admit(self, table: Table, plan: Plan, keywords: Keywords, log: Log) -> Admitted:
        cohort = cast(Cohort, super().admit(table, plan, keywords, log))
        _check_stretches(cohort, plan, log)
        return cohort

    def adapted(self, finding: Finding, evidence: Evidence) -> Finding:
        if finding.fault != IMMORTAL_TIME:
            return finding
        grace = Remedy("a grace period ({started} and {grace})", started=..., grace=...)
        return replace(finding, remedies=(grace, *finding.remedies))


def _check_stretches(cohort: Cohort, plan: Plan, log: Log) -> None:
    """Remark on rows that take up where another of their cluster ends, which are stretches of one patient."""
    if cohort.entry is None or cohort.cluster is None:
        return
    if cohort.continues.sum() > 0.9 * np.count_nonzero(cohort.entry):
        words = (
            "The {size:,} {rows} seem to be stretches of the follow-up of {patients:,} patients in {name:covariate}, "
            "and all counts and weights are of {rows}."
        )
        advice = "Keep one row for each patient, or for events that recur use fp.estimate_history."
        if plan.weighs:
            words += " Those who live longer have more of them, which distorts the weights."
        (log.warn if plan.weighs else log.remark)(
            Message(words, advice, size=len(cohort), patients=cohort.clusters, name=plan.cluster)
        )
