"""An entry point's keywords, checked against each other and against the table's column names, become a plan."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, get_args

import numpy as np

from ...core.errors import InputError
from ...core.messages import choice, listing, real_number, shown, whole_number
from ...core.spelling import check_name
from ..formulas.covariates import Covariates, parse_covariates
from ..tables.outcomes import check_cause
from .aliases import Formula, Missing, Unit
from .declarations import Method, Weighting
from .estimands import COUNTS
from .models import Censoring, Imputation, Outcome, Propensity
from .plan import DesignOptions, Imputing, Learning, Plan
from .times import asked_times, one_time

Keywords = Mapping[str, Any]
Names = Sequence[Hashable]
TRIMS = ("symmetric", "asymmetric", "truncate")


@dataclass(frozen=True)
class Call:
    """The ``keywords`` of a ``function``, with the ``names`` of the table's columns that they are checked against.

    ``reserved`` are the keywords of a design whose columns a formula's "." leaves out.
    """

    function: str
    keywords: Keywords
    names: Names
    reserved: tuple[str, ...] = ()

    def __getitem__(self, keyword: str) -> Any:
        """Return a keyword's value, or None if the entry point does not take it."""
        return self.keywords.get(keyword)

    def column(self, keyword: str) -> Hashable | None:
        return None if self[keyword] is None else check_name(keyword, self[keyword], self.names)

    def covariates(self, keyword: str, formula: object, with_arm: bool = False) -> Covariates:
        """Parse the right side of a model. The dates of the clock may be named, but are no part of "."."""
        roles = {"time": "follow-up time", "event": "event"} | ({} if with_arm else {"treatment": "treatment"})
        barred = {self.column(role): words for role, words in roles.items() if role in self.keywords}
        unlisted = list(self.columns("codes"))
        for other in ("id", "origin", "entry", "frequency", "exclude", *self.reserved):
            unlisted += self[other].values() if isinstance(self[other], Mapping) else [self.column(other)]
        return parse_covariates(keyword, formula, self.names, barred, unlisted)

    def columns(self, keyword: str) -> tuple[Hashable, ...]:
        """Return the names in a keyword that takes one column or several."""
        given = self[keyword] if isinstance(self[keyword], list | tuple) else [self[keyword]]
        return tuple(dict.fromkeys(check_name(keyword, name, self.names) for name in given if name is not None))

    def model(self, keyword: str) -> Covariates | None:
        return None if self[keyword] is None else self.covariates(keyword, self[keyword])


def check_method(method: Method, given: Keywords, others: Mapping[str, Method]) -> None:
    """Refuse what a method would ignore or cannot give, and name those of the ``others`` that take it."""
    alike = [other for other in (method, *others.values()) if set(other.estimands) & set(method.estimands)]
    estimand = choice("estimand", given["estimand"], dict.fromkeys(name for other in alike for name in other.estimands))
    if estimand not in method.estimands:
        takers = " or ".join(repr(name) for name, other in others.items() if estimand in other.estimands)
        raise InputError(f"estimand={estimand!r} needs method {takers}, not {method.name!r}.")
    for option in dict.fromkeys(option for other in others.values() for option in other.options):
        # These two are parts of a model in most entry points, and keywords with another meaning in the rest.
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


def _with_clock(plan: Plan, call: Call) -> Plan:
    origin, entry = call.column("origin"), call.column("entry")
    unit, landmark, date_format = call["unit"], call["landmark"], call["date_format"]
    if plan.time in (origin, entry):
        raise InputError(f"origin and entry must be other columns than time, {shown(plan.time)}.")
    if date_format is not None and origin is None and not plan.design.whole_periods:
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


def with_censoring(plan: Plan, call: Call) -> Plan:
    """Add the Cox model or the learner for censoring."""
    if (censoring := call["censoring"]) is None:
        return plan
    if plan.strata:
        raise InputError(
            "strata would be ignored with censoring, whose weights replace the Kaplan-Meier pseudo-observations. "
            "Add those columns to the censoring model instead."
        )
    model = censoring if isinstance(censoring, Censoring) else Censoring(censoring)
    covariates = call.covariates("censoring", model.formula, with_arm=not model.by_arm)
    return _with_learner(replace(plan, censoring=covariates, by_arm=model.by_arm), "censoring", model)


def _check_link(link: str, estimand: str) -> None:
    if link in ("logit", "cloglog") and estimand in ("rmst", "rmtl"):
        raise InputError(f"link={link!r} is for probabilities, not for estimand={estimand!r}. Use 'identity' or 'log'.")


def another_question(plan: Plan, times: Any, estimand: Any, cause: object, others: Mapping[str, Method]) -> Plan:
    """Change the times, the estimand or the cause of a plan. What is None stays as it was."""
    estimand = plan.estimand if estimand is None else estimand
    check_method(plan.method, {"estimand": estimand} | dict.fromkeys(plan.method.required, True), others)
    check_cause(estimand, cause)
    _check_link(plan.link, estimand)
    alike = (estimand in COUNTS) == (plan.estimand in COUNTS)  # A counted event is no state.
    if cause is None and estimand not in ("survival", "rmst") and alike:
        cause = plan.cause
    return replace(plan, estimand=estimand, cause=cause, times=plan.times if times is None else asked_times(times))


def with_outcome(plan: Plan, call: Call, option: str, outcome: Formula | Outcome | None) -> Plan:
    """Add the outcome model, which the keyword ``option`` gave."""
    if outcome is None:
        return plan
    model = outcome if isinstance(outcome, Outcome) else Outcome(outcome)
    if model.link != "identity" and "link" not in plan.method.options:
        raise InputError(
            f"method={plan.method.name!r} would ignore the outcome's link={model.link!r}. Pass the formula alone."
        )
    _check_link(model.link, plan.estimand)
    plan = replace(plan, outcome=call.covariates(option, model.formula), link=model.link)
    return _with_learner(plan, "outcome", model)


def base_plan(call: Call, design: DesignOptions, method: Method, weights: Weighting, time: str = "time") -> Plan:
    """Check what all entry points share, apart from their models. ``time`` is the keyword of the time column."""
    keywords = [role for role in ("id", time, "event", "treatment") if role in call.keywords]
    roles = {role: check_name(role, call[role], call.names) for role in keywords}
    if len(set(roles.values())) < len(roles):
        raise InputError(f"{', '.join(roles)} must be different columns, not {listing(roles.values())}.")
    check_cause(call["estimand"], call["cause"])
    missing, exclude = call["missing"], call["exclude"]
    if exclude is not None and not isinstance(exclude, Mapping):
        raise InputError("exclude must be a dict from each reason to a boolean column, as in {'under 18': 'child'}.")
    plan = Plan(
        design=design,
        function=call.function,
        accepted=frozenset(call.keywords),
        id=roles.get("id"),
        time=roles[time],
        event=roles["event"],
        treatment=roles.get("treatment"),
        method=method,
        weights=weights,
        estimand=call["estimand"],
        cause=call["cause"],
        times=None if call["times"] is None else asked_times(call["times"]),
        censored=call["censored"],
        missing="impute" if isinstance(missing, Imputation) else choice("missing", missing, get_args(Missing)),
        frequency=call.column("frequency"),
        exclude={str(reason): check_name("exclude", name, call.names) for reason, name in (exclude or {}).items()},
        strata=call.columns("strata"),
        cluster=call.column("cluster"),
        sample_weight=call.column("sample_weight"),
    )
    if plan.missing == "impute":
        given = missing if isinstance(missing, Imputation) else Imputation()
        auxiliary = None if given.auxiliary is None else call.covariates("auxiliary", given.auxiliary)
        seed, n_jobs = check_seed(given.seed), check_jobs(given.n_jobs)
        plan = replace(plan, imputation=Imputing(count=given.count, seed=seed, auxiliary=auxiliary, n_jobs=n_jobs))
    return _with_clock(plan, call)


def are_scores(propensity: Any, names: Sequence[Hashable]) -> bool:
    """Say whether ``propensity`` is an array of known scores rather than a model."""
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


def with_weights(plan: Plan, call: Call) -> Plan:
    """Add the propensity model, trimming and calibration."""
    propensity, trim = call["propensity"], check_trim(call["trim"])
    if trim is not None and propensity is None and not call.columns("codes"):
        raise InputError(
            "trim would be ignored with propensity=None, where all rows have the same scores. Pass a propensity."
        )
    plan = replace(plan, focal=call["focal"], trim=trim)
    if propensity is None or are_scores(propensity, call.names):
        plan = replace(plan, known_scores=propensity is not None)
    else:
        model = propensity if isinstance(propensity, Propensity) else Propensity(propensity)
        plan = replace(plan, propensity=call.covariates("propensity", model.formula), propensity_link=model.link)
        plan = _with_learner(plan, "propensity", model)
    for option in plan.method.borrowed:
        if getattr(plan, option) is None:
            borrowed: dict[str, Any] = {option: replace(plan.propensity or Covariates(option), option=option)}
            plan = replace(plan, **borrowed)
    return _with_codes(_with_calibration(plan, call), call)


def _with_codes(plan: Plan, call: Call) -> Plan:
    if not (codes := call.columns("codes")):
        return plan
    others = {
        "known scores": plan.known_scores,
        "a learner": plan.learners,
        "link='probit'": plan.propensity_link != "logit",
    }
    for other, is_given in others.items():
        if is_given:
            raise InputError(
                f"codes cannot be combined with {other}: they join a logistic model. Leave one of them out."
            )
    if used := [name for name in codes if name in plan.roles or name in plan.variables]:
        raise InputError(f"{shown(used[0])} holds the codes, so it cannot be in a model too. Name it in codes= alone.")
    return replace(plan, codes=codes)


def _with_calibration(plan: Plan, call: Call) -> Plan:
    if (calibrate := call["calibrate"]) is None or calibrate is False:
        return plan
    if calibrate is not True:
        return replace(plan, calibrate=call.model("calibrate"))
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
    """Return a seed as a number. None draws a fresh one."""
    if seed is None or isinstance(seed, np.random.Generator):
        return int(np.random.default_rng(seed).integers(2**63))
    return whole_number("seed", seed, 0)
