"""The options of `emulate` that no other entry point has."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import ClassVar, cast

from ...inputs.formulas.covariates import Covariates, variables_of
from ...inputs.options.option import Option, option
from ...inputs.options.plan import Plan
from ..base import StudyDesign

DURATION = "duration"


@dataclass(frozen=True, kw_only=True)
class EmulationOptions(StudyDesign):
    """These are the options of an emulation.

    ``counts_duration`` says that ``duration`` is ours to count, and no column of the table.
    """

    redeclared: ClassVar[Mapping[str, Option]] = {
        "time": Option("column", "periods", "evenly spaced numbers or dates", "period", is_role=True)
    }
    reserved: ClassVar[tuple[str, ...]] = ("period", "eligible", "strategies", "lost", "followed")
    whole_periods: ClassVar[bool] = True

    eligible: Hashable | None = option(
        "column", "eligibility", "start a trial wherever this is true (default: at each first row)"
    )
    adherence_model: Covariates | None = option(
        "model", "adherence model", "covariates of keeping to an arm, for the per-protocol effect", keyword="adherence"
    )
    loss_model: Covariates | None = option(
        "model", "censoring model", "covariates of a logit for loss to follow-up; 1 for none", keyword="censoring"
    )
    strategies: dict[Hashable, Hashable] = option(
        "named columns", "strategies", "the treatment that each demands, or a column that holds it", {}
    )
    cap: float | None = option("number", "cap on the weights", "the most that a weight may be of its period's mean")
    lost: Hashable | None = option(
        "column", "losses to follow-up", "in a last row: true for a loss, false where the study ended"
    )
    followed: Hashable | None = option(
        "column", "share of the last period", "in a last row: the share of that period which was followed"
    )
    counts_duration: bool = True

    @property
    def per_protocol(self) -> bool:
        return self.adherence_model is not None

    @property
    def models(self) -> dict[str, Covariates | None]:
        """Return the covariates of the models of later periods, by their keywords."""
        return {"adherence": self.adherence_model, "censoring": self.loss_model}

    @property
    def made_columns(self) -> Mapping[Hashable, str]:
        return {DURATION: "the number of periods on the treatment"} if self.counts_duration else {}

    @property
    def variables(self) -> list[Hashable]:
        """List the table's columns in the models of later periods."""
        return [name for name in variables_of(self.models.values()) if name not in self.made_columns]


def options_of(plan: Plan) -> EmulationOptions:
    return cast(EmulationOptions, plan.design)
