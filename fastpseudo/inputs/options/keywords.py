"""An entry point's keywords, checked against each other and against the table's column names, become a plan."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any, get_args

import numpy as np

from ...core.errors import InputError
from ...core.messages import choice, listing, real_number, shown, whole_number
from ...core.spelling import check_name
from ..formulas.covariates import Covariates
from ..tables.outcomes import check_cause
from .aliases import Estimand, Missing, Unit
from .declarations import Method, Weighting
from .estimands import COUNTS
from .models import Censoring, Imputation, Outcome, Propensity
from .plan import Imputing, Learning, Plan
from .times import asked_times, one_time

Keywords = Mapping[str, Any]
Names = Sequence[Hashable]
TRIMS = ("symmetric", "asymmetric", "truncate")
LEARNERS = ("cox", "lasso", "forest")
_ONE_ROW_A_FOLD = 2**62


def check_method(method: Method, given: Keywords, others: Mapping[str, Method]) -> None:
    """Refuse what a method would ignore or cannot give, and name those of the ``others`` that take it."""
    estimand = choice("estimand", given["estimand"], method.estimands if method.of_histories else get_args(Estimand))
    if estimand not in method.estimands:
        takers = " or ".join(repr(name) for name, other in others.items() if estimand in other.estimands)
        raise InputError(f"estimand={estimand!r} needs method {takers}, not {method.name!r}.")
    for option in dict.fromkeys(option for other in others.values() for option in other.options):
        # A trial has a learner of its own, and a regression a link.
        passed = option not in ("learner", "link") and given.get(option) is not None and given[option] is not False
        if passed and option not in method.options:
            takers = listing(name for name, other in others.items() if option in other.options)
            verb = "cannot take" if option == "entry" else "would ignore"
            raise InputError(f"method={method.name!r} {verb} {option}. Leave it out, or use {takers}.")
    for option in method.required:
        if given[option] is None:
            raise InputError(
                f"method={method.name!r} adjusts through its {option} model. Pass {option}=, or {option}='1' for the "
                "arm alone."
            )


def _optional_column(option: str, given: Keywords, names: Names) -> Hashable | None:
    return None if given.get(option) is None else check_name(option, given[option], names)


def _with_clock(plan: Plan, given: Keywords, names: Names) -> Plan:
    origin, entry = (_optional_column(option, given, names) for option in ("origin", "entry"))
    unit, landmark, date_format = given["unit"], given["landmark"], given["date_format"]
    if plan.time in (origin, entry):
        raise InputError(f"origin and entry must be other columns than time, {shown(plan.time)}.")
    if date_format is not None and origin is None:
        raise InputError("date_format would be ignored without origin=, the column of start dates.")
    if landmark is not None:
        real_number("landmark", landmark)
        if landmark < 0 or isinstance(landmark, bool):
            raise InputError(f"landmark must be a time, 0 or more, not {shown(landmark)}.")
    return replace(
        plan,
        origin=origin,
        entry=entry,
        unit=None if unit is None else choice("unit", unit, get_args(Unit)),
        date_format=date_format,
        landmark=None if landmark is None else one_time(landmark),
    )


def _with_learner(plan: Plan, option: str, model: Propensity | Censoring | Outcome) -> Plan:
    learner, needs = model.learner, "predict_proba" if option == "propensity" else "predict_survival_function"
    if learner is None:
        if (model.folds, model.seed, model.n_jobs) != (5, 0, None):
            raise InputError(
                f"folds, seed and n_jobs would be ignored in {option}, which has no learner. Leave them out."
            )
        return plan
    if "learner" not in plan.method.options:
        raise InputError(
            f"{plan.method.name!r} has no valid closed-form error with a learner in {option}. "
            "Use method='doubly-robust' in fp.estimate, or a formula alone."
        )
    if isinstance(learner, str):
        choice("learner", learner, ["boosting"])
    elif isinstance(learner, type) or not (hasattr(learner, "fit") and hasattr(learner, needs)):
        raise InputError(
            f"The learner in {option} must be 'boosting', or an instance with the methods fit and {needs}, not "
            f"{shown(learner)}."
        )
    if getattr(model, "link", "logit") == "probit" or not getattr(model, "by_arm", True):
        raise InputError(
            f"The learner in {option} would ignore {'by_arm=False' if option == 'censoring' else 'link'}. Leave it out."
        )
    if not getattr(plan, option).terms:
        raise InputError(f"The learner in {option} has no covariates to learn from. List some.")
    folds, seed = whole_number("folds", model.folds, 2), check_seed(model.seed)
    learning = Learning(learner=learner, folds=folds, seed=seed, n_jobs=check_jobs(model.n_jobs))
    return replace(plan, learners=plan.learners | {option: learning})


def _with_censoring(plan: Plan, censoring: Any, names: Names) -> Plan:
    if censoring is None:
        return plan
    if plan.strata:
        raise InputError(
            "strata would be ignored with censoring, whose weights replace the Kaplan-Meier pseudo-observations. "
            "Add those columns to the censoring model instead."
        )
    model = censoring if isinstance(censoring, Censoring) else Censoring(censoring)
    covariates = plan.covariates("censoring", model.formula, names, with_arm=not model.by_arm)
    return _with_learner(replace(plan, censoring=covariates, by_arm=model.by_arm), "censoring", model)


def _check_link(link: str, estimand: str) -> None:
    if link in ("logit", "cloglog") and estimand in ("rmst", "rmtl"):
        raise InputError(f"link={link!r} is for probabilities, not for estimand={estimand!r}. Use 'identity' or 'log'.")


def another_question(plan: Plan, times: Any, estimand: Any, cause: Any, others: Mapping[str, Method]) -> Plan:
    """What is None stays as it was."""
    estimand = plan.estimand if estimand is None else estimand
    check_method(plan.method, {"estimand": estimand} | dict.fromkeys(plan.method.required, True), others)
    check_cause(estimand, cause)
    _check_link(plan.link, estimand)
    alike = (estimand in COUNTS) == (plan.estimand in COUNTS)  # A counted event is no state.
    if cause is None and estimand not in ("survival", "rmst") and alike:
        cause = plan.cause
    return replace(plan, estimand=estimand, cause=cause, times=plan.times if times is None else asked_times(times))


def with_outcome(plan: Plan, option: str, outcome: Any, names: Names) -> Plan:
    if outcome is None:
        return plan
    model = outcome if isinstance(outcome, Outcome) else Outcome(outcome)
    if model.link != "identity" and "link" not in plan.method.options:
        raise InputError(
            f"method={plan.method.name!r} would ignore the outcome's link={model.link!r}. Pass the formula alone."
        )
    _check_link(model.link, plan.estimand)
    plan = replace(plan, outcome=plan.covariates(option, model.formula, names), link=model.link)
    return _with_learner(plan, "outcome", model)


def _exclusions(exclude: Any, names: Names) -> dict[str, Hashable]:
    if exclude is not None and not isinstance(exclude, Mapping):
        raise InputError("exclude must be a dict from each reason to a boolean column, as in {'under 18': 'child'}.")
    return {str(reason): check_name("exclude", name, names) for reason, name in (exclude or {}).items()}


def _with_imputation(plan: Plan, given: Imputation, names: Names) -> Plan:
    auxiliary = None if given.auxiliary is None else plan.covariates("auxiliary", given.auxiliary, names)
    seed, n_jobs = check_seed(given.seed), check_jobs(given.n_jobs)
    return replace(plan, imputation=Imputing(count=given.count, seed=seed, auxiliary=auxiliary, n_jobs=n_jobs))


def base_plan(names: Names, given: Keywords, method: Method, weights: Weighting) -> Plan:
    """Check what all entry points share."""
    roles = {role: check_name(role, given[role], names) for role in ("time", "event", "treatment") if role in given}
    if len(set(roles.values())) < len(roles):
        raise InputError(f"{', '.join(roles)} must be different columns, not {listing(roles.values())}.")
    check_cause(given["estimand"], given["cause"])
    strata, missing = given.get("strata"), given["missing"]
    if not isinstance(strata, list | tuple):
        strata = [] if strata is None else [strata]
    plan = Plan(
        time=roles["time"],
        event=roles["event"],
        treatment=roles.get("treatment"),
        method=method,
        weights=weights,
        estimand=given["estimand"],
        cause=given["cause"],
        times=None if given["times"] is None else asked_times(given["times"]),
        censored=given["censored"],
        missing="impute" if isinstance(missing, Imputation) else choice("missing", missing, get_args(Missing)),
        frequency=_optional_column("frequency", given, names),
        exclude=_exclusions(given.get("exclude"), names),
        strata=tuple(check_name("strata", name, names) for name in strata),
        cluster=_optional_column("cluster", given, names),
        sample_weight=_optional_column("sample_weight", given, names),
        unlisted=tuple(given.get("unlisted") or [given.get("started")]),
        by_period="period" in given,
    )
    if plan.missing == "impute":
        plan = _with_imputation(plan, missing if isinstance(missing, Imputation) else Imputation(), names)
    return _with_censoring(_with_clock(plan, given, names), given["censoring"], names)


def are_scores(propensity: Any, names: Sequence[Hashable]) -> bool:
    """Whether ``propensity`` is an array of known scores rather than a model."""
    if isinstance(propensity, str) or not hasattr(propensity, "__len__") or not getattr(propensity, "ndim", 1):
        return False
    if hasattr(propensity, "columns") or isinstance(propensity, Mapping):
        return True
    first = next(iter(propensity), "")
    return not isinstance(first, str) and not (isinstance(first, int | np.integer | tuple) and first in names)


def check_trim(trim: Any) -> tuple[str, float] | None:
    if trim is None:
        return None
    if not isinstance(trim, list | tuple) or len(trim) != 2:
        raise InputError(f"trim must be a pair such as ('symmetric', 0.1), not {shown(trim)}.")
    kind, amount = choice("trim", trim[0], TRIMS), trim[1]
    if not isinstance(amount, Real) or not 0 <= float(amount) < 0.5:
        raise InputError(f"The amount in trim must be at least 0 and below 0.5, such as 0.1, not {shown(amount)}.")
    return kind, float(amount)


def weighting_plan(names: Names, given: Keywords, method: Method, weights: Weighting) -> Plan:
    """Check the keywords of `estimate`."""
    plan = with_outcome(base_plan(names, given, method, weights), "outcome", given["outcome"], names)
    propensity, trim = given["propensity"], check_trim(given["trim"])
    if trim is not None and propensity is None:
        raise InputError(
            "trim would be ignored with propensity=None, where all rows have the same scores. Pass a propensity."
        )
    plan = replace(plan, focal=given["focal"], trim=trim)
    if propensity is None or are_scores(propensity, names):
        plan = replace(plan, known_scores=propensity is not None)
    else:
        model = propensity if isinstance(propensity, Propensity) else Propensity(propensity)
        plan = replace(plan, propensity=plan.covariates("propensity", model.formula, names), propensity_link=model.link)
        plan = _with_learner(plan, "propensity", model)
    for option in method.borrowed:
        if getattr(plan, option) is None:
            borrowed: dict[str, Any] = {option: replace(plan.propensity or Covariates(option), option=option)}
            plan = replace(plan, **borrowed)
    return _with_calibration(plan, given["calibrate"], names)


def _with_calibration(plan: Plan, calibrate: Any, names: Names) -> Plan:
    if calibrate is None or calibrate is False:
        return plan
    if calibrate is not True:
        return replace(plan, calibrate=plan.covariates("calibrate", calibrate, names))
    if plan.propensity is None or not plan.propensity.terms:
        raise InputError(
            "calibrate=True takes the propensity model's covariates, and there are none. List them instead."
        )
    return replace(plan, calibrate=replace(plan.propensity, option="calibrate"))


def check_jobs(n_jobs: Any) -> int | None:
    if n_jobs is not None and (not isinstance(n_jobs, int | np.integer) or n_jobs == 0):
        raise InputError(f"n_jobs must be None, a number of workers, or -1 for one on each core, not {shown(n_jobs)}.")
    return None if n_jobs is None else int(n_jobs)


def check_seed(seed: Any) -> int:
    """A seed as a number. None draws a fresh one."""
    if seed is None or isinstance(seed, np.random.Generator):
        return int(np.random.default_rng(seed).integers(2**63))
    return whole_number("seed", seed, 0)


def trial_plan(names: Names, given: Keywords, method: Method, weights: Weighting) -> Plan:
    """Check the keywords of `estimate_trial`."""
    learner, covariates, folds = given["learner"], given["covariates"], given["folds"]
    predicted = given["predictions"] is not None
    if isinstance(learner, str):
        choice("learner", learner, LEARNERS)
    elif isinstance(learner, type) or not (hasattr(learner, "fit") and hasattr(learner, "predict_survival_function")):
        raise InputError(
            f"learner must be one of {listing(LEARNERS)}, or an instance with the methods fit and "
            f"predict_survival_function, not {shown(learner)}."
        )
    if predicted and covariates is not None:
        raise InputError("covariates would be ignored, since predictions are given. Pass one or the other.")
    learns = "predictions" in method.options and not predicted
    if learns and covariates is None:
        raise InputError(
            f"estimator={method.name!r} needs covariates= or predictions=. Without either, use estimator='crude'."
        )
    if isinstance(covariates, Outcome) and covariates.link != "identity":
        raise InputError("A learner would ignore the link. Pass covariates as a formula or a list.")
    if isinstance(folds, str):
        choice("folds", folds, ["loo"])
    trial = Learning(
        learner=learner if learns else None,
        folds=_ONE_ROW_A_FOLD if isinstance(folds, str) else whole_number("folds", folds, 2),
        seed=check_seed(given["seed"]),
        n_jobs=check_jobs(given["n_jobs"]),
        replicates=whole_number("replicates", given["replicates"], 2),
    )
    plan = with_outcome(base_plan(names, given, method, weights), "covariates", covariates, names)
    return replace(plan, trial=trial, randomized=True)
