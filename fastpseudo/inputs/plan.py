"""The checked options of an analysis."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

from fastpseudo_kernels.arrays import Floats

from .covariates import Covariates, parse_covariates
from .declarations import Method, Weighting


@dataclass(frozen=True, kw_only=True)
class Trial:
    """``learner`` is None where no prediction has to be made."""

    learner: Any
    folds: int
    seed: int
    n_jobs: int | None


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
    drop_missing: bool
    strata: tuple[Hashable, ...]
    cluster: Hashable | None
    sample_weight: Hashable | None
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
    trial: Trial | None = None

    @property
    def models(self) -> list[Covariates]:
        return [model for model in (self.propensity, self.outcome, self.censoring) if model is not None]

    @property
    def weighs(self) -> bool:
        """Whether the weights can differ between the rows of an arm."""
        return self.known_scores or bool(self.propensity and self.propensity.terms)

    @property
    def observes_tilt(self) -> bool:
        """Whether the population is weighed by the observed arm. Without scores, only that can single out one arm."""
        return self.weights.needs_focal and not self.weighs

    @property
    def variables(self) -> list[Hashable]:
        return list(dict.fromkeys(name for model in self.models for name in model.variables))

    @property
    def columns(self) -> list[Hashable]:
        roles = [self.time, self.event, self.treatment, *self.strata, self.cluster, self.sample_weight]
        return list(dict.fromkeys([name for name in roles if name is not None] + self.variables))

    def covariates(self, option: str, given: Any, names: Sequence[Hashable], with_arm: bool = False) -> Covariates:
        barred = {self.time: "follow-up time", self.event: "event"} | (
            {} if with_arm else {self.treatment: "treatment"}
        )
        return parse_covariates(option, given, names, barred)
