"""The checked options of an analysis: those that all designs share, and the design with its own."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Protocol

from fastpseudo_kernels.runtime.arrays import Floats

from ..formulas.covariates import Covariates, variables_of
from .declarations import Method, Weighting
from .option import Chosen, Option, declared, option

EVERY_ROW_A_FOLD = 2**62


def name_of_flags(reason: Hashable) -> str:
    """Name the column that is made of an exclusion which was passed as an array."""
    return f"exclude: {reason}"


@dataclass(frozen=True, kw_only=True)
class Learning:
    """How a model is cross-fitted. The ``learner`` is the name of one of ours, or the user's object."""

    learner: Any
    folds: int
    seed: int
    n_jobs: int | None

    @property
    def name(self) -> str:
        return self.learner if isinstance(self.learner, str) else type(self.learner).__name__


@dataclass(frozen=True, kw_only=True)
class Imputing:
    """The checked settings of multiple imputation."""

    count: int
    seed: int
    auxiliary: Covariates | None
    n_jobs: int | None


class DesignOptions(Protocol):
    """What the intake and the models need to know of a study design. `designs.base` explains each member."""

    redeclared: ClassVar[Mapping[str, Option]]
    whole_periods: ClassVar[bool]
    splits_patients: ClassVar[bool]

    @property
    def made_columns(self) -> Mapping[Hashable, str]: ...


@dataclass(frozen=True, kw_only=True)
class Plan:
    """The checked keywords of an entry point.

    ``function`` is its name, and ``accepted`` are the names of all the keywords that it takes. ``watched`` are
    covariates at time 0 that none of the models here has, but that the checks should look at.
    """

    design: DesignOptions
    function: str
    accepted: frozenset[str]
    watched: tuple[Covariates, ...] = ()

    id: Hashable | None = option("column", "patients", "the patient", must_agree=False, changes_scores=True)
    time: Hashable = option("column", "follow-up time", "the follow-up time", is_role=True)
    event: Hashable = option(
        "column", "outcome", "0 or no for censored; 1, yes or a cause's code for an event", is_role=True
    )
    treatment: Hashable | None = option("column", "treatment", "the arm", is_role=True, changes_scores=True)
    times: Floats | str | None = option(
        "times", "times", "numbers, a range such as 0:60:12, or max (default: a whole curve)", must_agree=False
    )
    estimand: str = option("choice", "estimand", "survival (default), rmst, cif, rmtl or cumhaz")
    cause: Any = option("label", "cause", "the event of interest, for cif, rmtl and cumhaz", must_agree=False)
    method: Method = option("method", "method", "the estimator")
    propensity: Covariates | None = option(
        "model", "propensity model", "the confounders (default: no adjustment)", changes_scores=True
    )
    propensity_link: str = option(
        "choice", "propensity link", default="logit", part_of="propensity", keyword="link", changes_scores=True
    )
    codes: tuple[Hashable, ...] = option(
        "columns", "codes", "lists of codes, which all join the propensity model", (), changes_scores=True
    )
    known_scores: bool = option("array", "known scores", default=False, keyword="propensity")
    weights: Weighting = option("weights", "weights", "the target population")
    focal: Hashable = option("label", "focal arm", "the target arm of --weights treated")
    trim: tuple[str, float] | None = option("trim", "trimming", "symmetric, asymmetric or truncate, and such as 0.1")
    calibrate: Covariates | None = option(
        "model", "calibration", "means to balance exactly (default: the propensity model's)"
    )
    outcome: Covariates | None = option("model", "outcome model", "covariates of the outcome model")
    link: str = option("choice", "link", default="identity", part_of="outcome")
    strata: tuple[Hashable, ...] = option(
        "columns", "strata", "compute the pseudo-observations within these", (), is_role=True
    )
    censoring: Covariates | None = option(
        "model", "censoring model", "covariates of a Cox model for censoring in each arm; 1 for none"
    )
    by_arm: bool = option("choice", "censoring model by arm", default=True, part_of="censoring")
    learners: dict[str, Learning] = option("learners", "learners", default={})
    cluster: Hashable | None = option("column", "clusters", "such as the hospital", is_role=True)
    sample_weight: Hashable | None = option(
        "column", "sampling weights", "sampling weights", is_role=True, changes_scores=True
    )
    censored: object = option("labels", "codes for censored", "the values that mean censored; '' for a blank", 0)
    origin: Hashable | None = option(
        "column", "origin", "the dates from which the other times, then dates too, are counted", is_role=True
    )
    unit: str | None = option("choice", "unit of time", "days, weeks, months or years")
    date_format: str | None = option(
        "choice", "format of dates", "such as %%d/%%m/%%Y, where the order cannot be told", must_agree=False
    )
    entry: Hashable | None = option("column", "entry", "when observation began", is_role=True)
    landmark: float | None = option("number", "landmark", "compare only the rows that are followed past this time")
    frequency: Hashable | None = option(
        "column", "frequencies", "how many patients each row stands for", must_agree=False, changes_scores=True
    )
    exclude: dict[str, Hashable] = option(
        "named columns", "exclusions", "leave out the patients for whom a column is true", {}, must_agree=False
    )
    missing: str = option(
        "choice", "missing values", "raise (default), drop, impute or indicator", "raise", must_agree=False
    )
    imputation: Imputing | None = option("imputation", "imputation", keyword="missing", must_agree=False)

    @cached_property
    def options(self) -> list[Chosen]:
        """List every option of the entry point with its value, the design's last."""
        holders = [(self, self.design.redeclared), (self.design, None)]
        return [
            Chosen(declaration, getattr(holder, name), default)
            for holder, instead in holders
            for name, declaration, default in declared(holder, instead)
        ]

    @property
    def columns(self) -> list[Hashable]:
        """List the columns to read from the table."""
        names = dict.fromkeys(name for chosen in self.options for name in chosen.columns)
        return [name for name in names if name not in self.design.made_columns]

    @property
    def roles(self) -> list[Hashable]:
        """List the columns that every analysed row needs, other than covariates."""
        return [name for chosen in self.options if chosen.option.is_role for name in chosen.columns]

    @property
    def models(self) -> list[Covariates]:
        """List the covariates at time 0, model by model."""
        models = (self.propensity, self.outcome, self.censoring, self.calibrate, *self.watched)
        return [model for model in models if model is not None]

    @property
    def auxiliary(self) -> list[Covariates]:
        return [self.imputation.auxiliary] if self.imputation and self.imputation.auxiliary else []

    @property
    def variables(self) -> list[Hashable]:
        return variables_of(self.models)

    @property
    def weighed(self) -> list[Hashable]:
        """List the variables that the weights are meant to balance."""
        return variables_of([self.propensity, self.calibrate])

    @property
    def has_scores(self) -> bool:
        return self.known_scores or bool(self.codes or (self.propensity and self.propensity.terms))

    @property
    def weighs(self) -> bool:
        """Say whether the weights can differ between the rows of an arm."""
        return self.has_scores or self.calibrate is not None

    @property
    def learns(self) -> bool:
        """Say whether a learner is fitted. One is not known to be safe in threads."""
        return bool(self.learners) or self.method.learns

    @property
    def weighs_censoring(self) -> bool:
        """Say whether the estimator divides by a chance of staying uncensored."""
        return self.censoring is not None or self.method.pools_censoring or self.method.censoring_curves

    @property
    def case_weighted(self) -> bool:
        """Say whether a row can count as more or less than one patient."""
        return self.sample_weight is not None or self.design.splits_patients

    @property
    def observes_tilt(self) -> bool:
        """Say whether the population is weighed by the observed arm. Without scores, only that singles out an arm."""
        asked = self.method.observes_tilt or self.calibrate is not None
        return asked or (self.weights.needs_focal and not self.has_scores)
