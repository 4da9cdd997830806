"""The design of `estimate` with ``started`` and ``grace``."""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, ClassVar, cast

import numpy as np
import pandas as pd

from fastpseudo_kernels.runtime.arrays import Flags

from ...core.errors import InputError
from ...core.log import Log
from ...core.messages import counted, real_number, shown
from ...core.voice import Message
from ...diagnostics.checks import Check
from ...estimators.analysis import Analysis, analyse
from ...inputs.formulas.covariates import Covariates
from ...inputs.options.keywords import Call, Keywords
from ...inputs.options.option import option
from ...inputs.options.plan import Plan
from ...inputs.options.times import Grid, one_time
from ...inputs.tables.admitted import Admitted
from ...inputs.tables.cohort import Cohort
from ...inputs.tables.table import Table
from ...models.imputation import completed
from ...models.terms import Coefficients
from ...reporting.draft import Draft, Piece
from ...reporting.style import Canvas, Detached
from ...results.description import Description, FittedModel
from ...results.labels import Labels
from ...results.masking import Masking, hiding
from ...results.record import Record
from ..base import StudyDesign, given_scores
from ..protocol import protocol_rows, protocol_table
from .checks import check_timing
from .exhibits import before_starting, plot_starts, starts_for_readers, starts_table
from .shares import Split, Timing, split, waiting_rows
from .starts import GraceCohort, admit_with_starts

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_WANIS = (
    "Wanis KN, Sarvet AL, Wen L, Block JP, Rifas-Shiman SL, Robins JM, Young JG. Grace periods in comparative "
    "effectiveness studies of sustained treatments. Journal of the Royal Statistical Society, Series A. "
    "doi:10.1093/jrsssa/qnae002."
)


@dataclass(frozen=True, kw_only=True)
class GracePeriod(StudyDesign):
    """The arms are the strategies of starting each treatment within some time, and of starting none."""

    reserved: ClassVar[tuple[str, ...]] = ("started",)
    splits_patients: ClassVar[bool] = True

    started: Hashable = option("column", "start of treatment", "when treatment began; blank for never")
    length: float = option("number", "grace period", "the time within which it must begin", keyword="grace")
    timing: Covariates = option(
        "model", "timing model", "covariates of when it begins (default: the propensity model's)"
    )

    @classmethod
    def is_asked_for(cls, keywords: Keywords) -> bool:
        return any(keywords[name] is not None for name in ("started", "grace", "timing"))

    @classmethod
    def plan(cls, call: Call) -> Plan:
        plan, started, length = super().plan(call), call.column("started"), call["grace"]
        if started is None:
            raise InputError(
                "grace and timing would be ignored without started=, the column of each treatment's start."
            )
        if length is None:
            raise InputError("started needs grace=, the time within which a treatment must start to count.")
        real_number("grace", length)
        if length <= 0 or isinstance(length, bool):
            raise InputError(f"grace must be a time above 0, in the unit of the follow-up, not {shown(length)}.")
        for other in ("entry", "landmark"):
            if call[other] is not None:
                raise InputError(
                    f"grace and {other} cannot be combined: a grace period needs everyone followed from time 0. Leave "
                    "one out."
                )
        if started in plan.roles:
            raise InputError(f"started must be a column of its own, not {shown(started)}.")
        timing = call.model("timing") or plan.propensity or Covariates("timing")
        design = cls(started=started, length=one_time(length), timing=timing)
        plan = replace(plan, design=design, watched=() if timing is plan.propensity else (timing,))
        if started in plan.variables:
            raise InputError(f"A model includes {shown(started)}, which is not known at time 0. Remove it there.")
        return plan

    def admit(self, table: Table, plan: Plan, keywords: Keywords, log: Log) -> GraceCohort:
        return admit_with_starts(table, plan, self.started, self.length, given_scores(plan, keywords), log)

    def completed(self, patients: GraceCohort, plan: Plan, number: int) -> Cohort:
        """Impute from the wait too, of which the arm alone says nothing."""
        waited = np.log1p(np.minimum(patients.start, patients.time))
        return completed(patients, plan, number, {("waited", 0): waited, ("started", 0): np.isfinite(patients.start)})

    def numbers_needed(self, admitted: GraceCohort, plan: Plan) -> int:
        """Add the rows of those who are split between the arms, and the models of their waits."""
        return super().numbers_needed(admitted, plan) * 3 // 2

    def fit(self, admitted: GraceCohort, plan: Plan, log: Log, grid: Grid | None = None) -> Analysis:
        return analyse(admitted, plan, log, grid, partial(split, grace=Timing(self.length, self.timing), log=log))

    def coefficients(self, analysis: Analysis, model: str) -> tuple[Coefficients, Admitted]:
        if model != "timing":
            return super().coefficients(analysis, model)
        portions = cast(Split, analysis.sample.cohort.portions)
        if not portions.has_models:
            raise InputError(
                "This fit has no timing model, since none was needed: no patient had to be shared out by one."
            )
        return portions.coefficients(), portions.patients

    @property
    def checks(self) -> Mapping[str, Check]:
        return {"timing": partial(check_timing, grace=Timing(self.length, self.timing))}

    @property
    def exempt(self) -> Mapping[str, str]:
        return {"immortal-time": "Those who end while waiting count in every arm, so no time is immortal."}

    def _strategies(self, cohort: GraceCohort) -> list[str]:
        treated = "start {arm:called treatment} within {length:span}, at a time that is usual for such patients"
        untreated = "start no treatment within {length:span} ({arm:called})"
        return [
            Message(untreated if arm == cohort.untreated else treated, arm=label, length=self.length)
            for arm, label in enumerate(cohort.arms)
        ]

    def describe(self, analysis: Analysis) -> Description:
        common, cohort = super().describe(analysis), cast(GraceCohort, analysis.sample.cohort)
        strategies, shared = self._strategies(cohort), round(cohort.portion[waiting_rows(cohort)].sum())
        ended = before_starting(analysis.sample.plan)
        sharing = Message(
            "What was given after the grace period was left as it was. Patients who {ended}{shared:aside} were shared "
            "among the arms, by their chances of having gone on to each.",
            shared=shared,
            ended=ended,
        )
        use = "The chances of starting each treatment came from {model}."
        timing = FittedModel(role="Timing", use=use, name="Cox models", covariates=self.timing)
        fitted = (timing,) if cast(Split, cohort.portions).has_models else ()
        opening = "We compared these strategies from time 0, with a grace period{paper:cite}: {each:joined ;}."
        return replace(
            common,
            models=(*fitted, *common.models),
            compared="strategy",
            arm_names=tuple(
                Message(
                    "the strategy of "
                    + ("starting no treatment" if arm == cohort.untreated else "starting {arm:called treatment}"),
                    arm=label,
                )
                for arm, label in enumerate(cohort.arms)
            ),
            is_adjusted=common.is_adjusted or bool(fitted and self.timing.terms),
            conditions=(Message("The time of each start was taken from {name:column}.", name=self.started),),
            settings={**common.settings, "Grace period": f"{self.length:g}, for the starts in {self.started}"},
            counts=(*common.counts, f"{counted(shared, 'patient')} {ended}, and count in part in each arm"),
            fixed=(*common.fixed, "the cuts of the grace period") if fitted else common.fixed,
            strategies=(Message(opening, paper=[_WANIS], each=strategies), sharing),
            flow=Message(
                "The patients who {ended}{shared:aside} count in part in each arm, here and in every table.",
                shared=shared,
                ended=ended,
            ),
            protocol=protocol_rows(
                analysis.sample,
                common,
                eligibility="Every patient in the data, at time 0.",
                strategies=strategies,
                assignment="By the treatment that was started within the grace period.",
                follow_up="From time 0 until",
                contrast="The effect of starting within the grace period",
                assumptions=["the time of the start not decided by changes in health after time 0"],
                analysis=[
                    Message("The {name}.", name=common.estimator),
                    sharing,
                    *(model.sentence for model in fitted),
                ],
            ),
        )

    def follow_up_columns(self, cohort: Cohort, stop: float, masking: Masking, hidden: Flags) -> Mapping[str, object]:
        shared = cohort.count(waiting_rows(cohort))
        return {"shared": hiding(shared, masking.parts(shared[:, None]))}

    def adherence(self, record: Record, masking: Masking) -> pd.DataFrame:
        return starts_table(record, masking)

    def plot_adherence(self, record: Record, ax: Canvas, labels: Labels) -> "Axes":
        return plot_starts(record, self.length, ax, labels)

    def exhibits(self, draft: Draft, part: str) -> Iterator[Piece]:
        brief = draft.brief
        if part == "methods":
            yield protocol_table(draft)
        if part == "patients":
            yield starts_for_readers(draft, starts_table(brief.record, brief.masking))
            if not brief.masking:  # These lines are counts.
                drawn = self.plot_adherence(brief.record, Detached(), brief.labels)
                yield draft.picture("When each treatment started.", drawn)
