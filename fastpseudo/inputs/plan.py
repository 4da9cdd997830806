"""The options of an analysis, checked against each other and against the table's column names."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np

from fastpseudo_kernels.arrays import Floats
from fastpseudo_kernels.estimands import ESTIMANDS

from ..errors import InputError
from .covariates import Covariates, parse_covariates
from .messages import choice, listing, shown, whole_number
from .options import Censoring, Outcome, Propensity
from .outcomes import check_cause
from .table import check_name
from .times import asked_times

METHODS = {
    "pseudo": ("censoring", "strata", "outcome"),
    "nelson-aalen": ("censoring", "cumhaz"),
    "kaplan-meier": ("censoring", "cumhaz"),
    "pseudo-standardized": ("censoring", "strata", "outcome"),
    "cox-standardized": ("outcome",),
    "weighted-cox": (),
    "spline-hazard": (),
}
"""Each method of `estimate`, with what it takes beyond the options that all share."""
WEIGHTS = ("overlap", "ipw", "treated", "matching", "entropy")
TRIMS = ("symmetric", "asymmetric", "truncate")
TRIAL_ESTIMATORS = ("crude", "model", "augmented", "residual")
LEARNERS = ("cox", "lasso", "forest")


@dataclass(frozen=True)
class Trial:
    """``learner`` is None where no prediction has to be made."""

    estimator: str
    learner: Any
    folds: int
    seed: int
    n_jobs: int | None


@dataclass(frozen=True)
class Plan:
    """The checked keywords of an entry point. ``outcome`` also holds the covariates of a trial or a regression."""

    time: Hashable
    event: Hashable
    treatment: Hashable | None
    method: str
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
    weights: str | Callable[[Floats], Any] = "overlap"
    focal: Any = None
    trim: tuple[str, float] | None = None
    trial: Trial | None = None

    @property
    def models(self) -> list[Covariates]:
        return [model for model in (self.propensity, self.outcome, self.censoring) if model is not None]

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


def base_plan(
    names: Sequence[Hashable], *, method: str, time: Any, event: Any, treatment: Any, times: Any, estimand: Any,
    cause: Any, censoring: Any, outcome: Any, strata: Any, cluster: Any, sample_weight: Any, censored: Any,
    missing: Any,
) -> Plan:  # fmt: skip
    """Check what all entry points share."""
    roles = {"time": time, "event": event} | ({} if method == "regression" else {"treatment": treatment})
    for role, name in roles.items():
        check_name(role, name, names)
    if len(set(roles.values())) < len(roles):
        raise InputError(f"{', '.join(roles)} must be different columns, not {listing(roles.values())}.")
    if choice("estimand", estimand, (*ESTIMANDS, "cumhaz")) == "cumhaz" and "cumhaz" not in METHODS.get(method, ()):
        raise InputError(f"estimand='cumhaz' needs method 'nelson-aalen' or 'kaplan-meier', not {method!r}.")
    check_cause(estimand, cause)
    strata = [] if strata is None else strata if isinstance(strata, list | tuple) else [strata]
    if strata and censoring is not None:
        raise InputError(
            "strata would be ignored with censoring, whose weights replace the Kaplan-Meier pseudo-observations. "
            "Add those columns to the censoring model instead."
        )
    plan = Plan(
        time, event, treatment, method, estimand, cause, None if times is None else asked_times(times), censored,
        choice("missing", missing, ("raise", "drop")) == "drop",
        tuple(check_name("strata", name, names) for name in strata),
        None if cluster is None else check_name("cluster", cluster, names),
        None if sample_weight is None else check_name("sample_weight", sample_weight, names),
    )  # fmt: skip
    if censoring is not None:
        given = censoring if isinstance(censoring, Censoring) else Censoring(censoring)
        covariates = plan.covariates("censoring", given.formula, names, with_arm=not given.by_arm)
        plan = replace(plan, censoring=covariates, by_arm=given.by_arm)
    if outcome is not None:
        model = outcome if isinstance(outcome, Outcome) else Outcome(outcome)
        if model.link in ("logit", "cloglog") and estimand in ("rmst", "rmtl"):
            raise InputError(
                f"link={model.link!r} is for probabilities, not for estimand={estimand!r}. Use 'identity' or 'log'."
            )
        option = "outcome" if method in METHODS else "covariates"
        plan = replace(plan, outcome=plan.covariates(option, model.formula, names), link=model.link)
    return plan


def are_scores(propensity: Any, names: Sequence[Hashable]) -> bool:
    """Whether ``propensity`` is an array of known scores rather than a model."""
    if isinstance(propensity, str) or not hasattr(propensity, "__len__") or not getattr(propensity, "ndim", 1):
        return False
    if hasattr(propensity, "columns"):
        return True
    first = next(iter(propensity), "")
    return not isinstance(first, str) and not (isinstance(first, int | np.integer | tuple) and first in names)


def check_target(weights: Any, focal: Any, trim: Any) -> tuple[str, float] | None:
    """Check the options that set the target population, and return ``trim``."""
    if not callable(weights):
        if not isinstance(weights, str):
            raise InputError(
                f"weights names the population: {listing(WEIGHTS)}, or a function. "
                "For sampling weights pass sample_weight=, and for known scores propensity=."
            )
        choice("weights", weights, WEIGHTS)
    if weights == "treated" and focal is None:
        raise InputError("weights='treated' needs focal=, the label of the arm whose population is the target.")
    if weights != "treated" and focal is not None:
        raise InputError(f"weights={shown(weights)} would ignore focal. Leave it out, or use weights='treated'.")
    if trim is None:
        return None
    if not isinstance(trim, list | tuple) or len(trim) != 2:
        raise InputError(f"trim must be a pair such as ('symmetric', 0.1), not {shown(trim)}.")
    kind, amount = choice("trim", trim[0], TRIMS), trim[1]
    if not isinstance(amount, Real) or not 0 <= float(amount) < 0.5:
        raise InputError(f"The amount in trim must be at least 0 and below 0.5, such as 0.1, not {shown(amount)}.")
    return kind, float(amount)


def weighting_plan(
    names: Sequence[Hashable], *, propensity: Any, weights: Any, focal: Any, trim: Any, **shared: Any
) -> Plan:
    """Check the keywords of `estimate`."""
    method = choice("method", shared["method"], METHODS)
    for option in ("censoring", "strata", "outcome"):
        if shared[option] is not None and option not in METHODS[method]:
            takers = [name for name, takes in METHODS.items() if option in takes]
            raise InputError(f"method={method!r} would ignore {option}. Leave it out, or use {listing(takers)}.")
    if method.endswith("standardized") and shared["outcome"] is None:
        raise InputError(
            f"method={method!r} adjusts through its outcome model. Pass outcome=, or outcome='1' for the arm alone."
        )
    plan = base_plan(names, **shared)
    if method == "cox-standardized" and plan.link != "identity":
        raise InputError(f"method={method!r} would ignore the outcome's link={plan.link!r}. Pass the formula alone.")
    trim = check_target(weights, focal, trim)
    if trim is not None and propensity is None:
        raise InputError(
            "trim would be ignored with propensity=None, where all rows have the same scores. Pass a propensity."
        )
    if callable(weights):
        from joblib import wrap_non_picklable_objects

        weights = wrap_non_picklable_objects(weights)  # So that a result made with a lambda can still go to a worker.
    plan = replace(plan, weights=weights, focal=focal, trim=trim)
    if propensity is None or are_scores(propensity, names):
        return plan
    model = propensity if isinstance(propensity, Propensity) else Propensity(propensity)
    return replace(plan, propensity=plan.covariates("propensity", model.formula, names), propensity_link=model.link)


def check_jobs(n_jobs: Any) -> int | None:
    if n_jobs is not None and (not isinstance(n_jobs, int | np.integer) or n_jobs == 0):
        raise InputError(f"n_jobs must be None, a number of workers, or -1 for one on each core, not {shown(n_jobs)}.")
    return None if n_jobs is None else int(n_jobs)


def check_seed(seed: Any) -> int:
    """A seed as a number. None draws a fresh one."""
    if seed is None or isinstance(seed, np.random.Generator):
        return int(np.random.default_rng(seed).integers(2**63))
    return whole_number("seed", seed, 0)


def trial_plan(
    names: Sequence[Hashable], *, covariates: Any, learner: Any, estimator: Any, predicted: bool, folds: Any, seed: Any,
    n_jobs: Any, **shared: Any,
) -> Plan:  # fmt: skip
    """Check the keywords of `estimate_trial`."""
    choice("estimator", estimator, TRIAL_ESTIMATORS)
    if isinstance(learner, str):
        choice("learner", learner, LEARNERS)
    elif isinstance(learner, type) or not (hasattr(learner, "fit") and hasattr(learner, "predict_survival_function")):
        raise InputError(
            f"learner must be one of {listing(LEARNERS)}, or an instance with the methods fit and "
            f"predict_survival_function, not {shown(learner)}."
        )
    if predicted and covariates is not None:
        raise InputError("covariates would be ignored, since predictions are given. Pass one or the other.")
    learns = estimator != "crude" and not predicted
    if learns and covariates is None:
        raise InputError(
            f"estimator={estimator!r} needs covariates= or predictions=. Without either, use estimator='crude'."
        )
    plan = base_plan(names, method="trial", outcome=covariates, strata=None, **shared)
    if plan.link != "identity":
        raise InputError("A learner would ignore the link. Pass covariates as a formula or a list.")
    count = 2**62 if isinstance(folds, str) and choice("folds", folds, ["loo"]) else whole_number("folds", folds, 2)
    return replace(
        plan, trial=Trial(estimator, learner if learns else None, count, check_seed(seed), check_jobs(n_jobs))
    )
