"""The checked options of an analysis."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any

from fastpseudo_kernels.runtime.arrays import Floats

from ..formulas.covariates import Covariates, parse_covariates
from .declarations import Method, Weighting

DURATION = "duration"


@dataclass(frozen=True, kw_only=True)
class Learning:
    """How a model is cross-fitted. In a trial that needs no prediction, ``learner`` is None."""

    learner: Any
    folds: int
    seed: int
    n_jobs: int | None
    replicates: int = 0


@dataclass(frozen=True, kw_only=True)
class Imputing:
    count: int
    seed: int
    auxiliary: Covariates | None
    n_jobs: int | None


@dataclass(frozen=True, kw_only=True)
class Grace:
    """``started`` is a column, and ``length`` that of the grace period."""

    started: Hashable
    length: float
    timing: Covariates


@dataclass(frozen=True, kw_only=True)
class Emulation:
    """The keywords of `emulate`. ``loss`` is its censoring model, and ``strategies`` has a column for each name."""

    id: Hashable
    eligible: Hashable | None
    adherence: Covariates | None
    loss: Covariates | None
    strategies: dict[Any, Hashable]
    cap: float | None
    counts_duration: bool
    """Whether ``duration`` is ours to count, and no column of the table."""

    @property
    def models(self) -> dict[str, Covariates | None]:
        """Those of later periods, by their keywords."""
        return {"adherence": self.adherence, "censoring": self.loss}

    @property
    def variables(self) -> list[Hashable]:
        """The table's columns in those models."""
        names = [name for model in self.models.values() if model is not None for name in model.variables]
        return [name for name in dict.fromkeys(names) if name != DURATION or not self.counts_duration]

    @property
    def columns(self) -> list[Hashable]:
        return [self.id, *[self.eligible] * (self.eligible is not None), *self.strategies.values(), *self.variables]


@dataclass(frozen=True, kw_only=True)
class Histories:
    """The keywords of `estimate_history`."""

    id: Hashable
    terminal: tuple[Any, ...]


@dataclass(frozen=True, kw_only=True)
class Plan:
    """The checked keywords of an entry point. ``outcome`` also holds the covariates of a trial or a regression."""

    time: Hashable
    event: Hashable
    treatment: Hashable | None
    method: Method
    estimand: str
    cause: Any
    times: Floats | str | None
    censored: Any
    missing: str
    strata: tuple[Hashable, ...]
    cluster: Hashable | None
    sample_weight: Hashable | None
    origin: Hashable | None = None
    unit: str | None = None
    date_format: str | None = None
    entry: Hashable | None = None
    landmark: float | None = None
    censoring: Covariates | None = None
    by_arm: bool = True
    outcome: Covariates | None = None
    link: str = "identity"
    propensity: Covariates | None = None
    propensity_link: str = "logit"
    weights: Weighting
    focal: Any = None
    trim: tuple[str, float] | None = None
    known_scores: bool = False
    calibrate: Covariates | None = None
    learners: dict[str, Learning] = field(default_factory=dict)
    trial: Learning | None = None
    randomized: bool = False
    frequency: Hashable | None = None
    exclude: dict[str, Hashable] = field(default_factory=dict)
    imputation: Imputing | None = None
    unlisted: tuple[Hashable, ...] = ()
    """More columns that "." leaves out."""
    grace: Grace | None = None
    emulation: Emulation | None = None
    histories: Histories | None = None
    by_period: bool = False
    """Whether ``time`` numbers the periods, and so may be a covariate."""
    watched: tuple[Covariates, ...] = ()
    """Covariates that no model of this question has, but that the checks should look at."""

    @property
    def models(self) -> list[Covariates]:
        timing = None if self.grace is None or self.grace.timing is self.propensity else self.grace.timing
        models = (self.propensity, self.outcome, self.censoring, self.calibrate, timing, *self.watched)
        return [model for model in models if model is not None]

    @property
    def auxiliary(self) -> list[Covariates]:
        return [self.imputation.auxiliary] if self.imputation and self.imputation.auxiliary else []

    @property
    def weighs(self) -> bool:
        """Whether the weights can differ between the rows of an arm."""
        return self.has_scores or self.calibrate is not None

    @property
    def arm_may_wait(self) -> bool:
        """Whether the arm could have been settled after time 0, with nothing in the call that allows for it."""
        return not self.randomized and self.landmark is self.entry is self.grace is self.emulation is None

    @property
    def case_weighted(self) -> bool:
        """Whether rows can count as more or less than one patient."""
        return self.sample_weight is not None or self.grace is not None

    @property
    def noun(self) -> str:
        """What an arm's rows are. With entry times, the rows of one cluster may be stretches of one patient."""
        if self.emulation is not None:
            return "patients" if self.emulation.eligible is None else "person-trials"
        return "records" if self.entry is not None and self.cluster is not None else "patients"

    @property
    def has_subdistribution(self) -> bool:
        """Whether Fine and Gray's risk sets can be formed."""
        return self.entry is None and self.emulation is None

    @property
    def has_scores(self) -> bool:
        return self.known_scores or bool(self.propensity and self.propensity.terms)

    @property
    def observes_tilt(self) -> bool:
        """Whether the population is weighed by the observed arm. Without scores, only that can single out one arm."""
        asked = self.method.observes_tilt or self.calibrate is not None
        return asked or (self.weights.needs_focal and not self.has_scores)

    @property
    def variables(self) -> list[Hashable]:
        return list(dict.fromkeys(name for model in self.models for name in model.variables))

    @property
    def weighed(self) -> list[Hashable]:
        """The variables that the weights are meant to balance."""
        models = [model for model in (self.propensity, self.calibrate) if model is not None]
        return list(dict.fromkeys(name for model in models for name in model.variables))

    @property
    def roles(self) -> list[Hashable]:
        """The columns that are used as something other than covariates."""
        roles = [
            self.time,
            self.event,
            self.treatment,
            *self.strata,
            self.cluster,
            self.sample_weight,
            self.origin,
            self.entry,
        ]
        return [name for name in roles if name is not None]

    @property
    def columns(self) -> list[Hashable]:
        more = [name for model in self.auxiliary for name in model.variables] + list(self.exclude.values())
        more += [] if self.grace is None else [self.grace.started]
        more += (self.emulation.columns if self.emulation else []) + ([self.histories.id] if self.histories else [])
        return list(dict.fromkeys(self.roles + self.variables + more + [self.frequency] * (self.frequency is not None)))

    def covariates(self, option: str, given: Any, names: Sequence[Hashable], with_arm: bool = False) -> Covariates:
        barred = (
            ({} if self.by_period else {self.time: "follow-up time"})
            | {self.event: "event"}
            | ({} if with_arm else {self.treatment: "treatment"})
        )
        # The dates of the clock are no covariates for ".", though they may be named.
        return parse_covariates(
            option,
            given,
            names,
            barred,
            (self.origin, self.entry, self.frequency, *self.exclude.values(), *self.unlisted),
        )
