"""The keywords for treatment and events over time."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

from ...core.errors import InputError
from ...core.limits import MOST_ARMS
from ...core.messages import as_labels, real_number, shown
from ...core.spelling import check_name
from ..formulas.covariates import Covariates
from .declarations import Method, Weighting
from .keywords import Keywords, Names, are_scores, weighting_plan
from .plan import DURATION, Emulation, Grace, Histories, Plan
from .times import one_time


def with_grace(plan: Plan, given: Keywords, names: Names) -> Plan:
    started, length, timing = (given.get(name) for name in ("started", "grace", "timing"))
    if started is None:
        if length is not None or timing is not None:
            raise InputError(
                "grace and timing would be ignored without started=, the column of each treatment's start."
            )
        return plan
    if length is None:
        raise InputError("started needs grace=, the time within which a treatment must start to count.")
    real_number("grace", length)
    if length <= 0 or isinstance(length, bool):
        raise InputError(f"grace must be a time above 0, in the unit of the follow-up, not {shown(length)}.")
    for option in ("entry", "landmark"):
        if getattr(plan, option) is not None:
            raise InputError(
                f"grace and {option} cannot be combined: a grace period needs everyone followed from time 0. Leave one "
                "out."
            )
    if (started := check_name("started", started, names)) in plan.roles:
        raise InputError(f"started must be a column of its own, not {shown(started)}.")
    covariates = plan.propensity or Covariates("timing") if timing is None else plan.covariates("timing", timing, names)
    plan = replace(plan, grace=Grace(started=started, length=one_time(length), timing=covariates))
    if started in plan.variables:
        raise InputError(f"A model includes {shown(started)}, which is not known at time 0. Remove it there.")
    return plan


_ONLY_IN_ESTIMATE = dict.fromkeys(["origin", "date_format", "entry", "landmark", "outcome", "trim", "calibrate"])


def _strategies(given: Keywords, names: Names) -> dict[Any, Hashable]:
    if (strategies := given["strategies"]) is None:
        return {}
    if not isinstance(strategies, Mapping) or not 2 <= len(strategies) <= MOST_ARMS:
        raise InputError(
            "strategies must be a dict of two or more names, each with the column that holds the treatment it demands."
        )
    if given["adherence"] is None:
        raise InputError("strategies needs adherence=, the covariates that decide who keeps to one, or '1' for none.")
    return {name: check_name("strategies", column, names) for name, column in strategies.items()}


def emulation_plan(names: Names, given: Keywords, method: Method, weights: Weighting) -> Plan:
    """Check the keywords of `emulate`."""
    patient, period = (check_name(option, given[option], names) for option in ("id", "period"))
    if len({patient, period, *(check_name(role, given[role], names) for role in ("event", "treatment"))}) < 4:
        raise InputError("id, period, event and treatment must be four different columns.")
    eligible = None if given["eligible"] is None else check_name("eligible", given["eligible"], names)
    strategies, cap = _strategies(given, names), given["cap"]
    if strategies and weights.name != "ipw":
        raise InputError(
            f"weights={weights.name!r} cannot be combined with strategies, whose population is all who are eligible. "
            "Leave weights out."
        )
    if cap is not None and (isinstance(cap, bool) or not isinstance(cap, Real) or not float(cap) > 1):
        raise InputError(f"cap must be a number above 1, the most that a weight may be of its mean, not {shown(cap)}.")
    if given["propensity"] is not None and are_scores(given["propensity"], names):
        raise InputError("emulate fits its own propensity model, and takes no known scores. Pass its covariates.")
    unlisted = [patient, period, eligible, *strategies.values()]
    shared = {**given, **_ONLY_IN_ESTIMATE, "time": period, "censoring": None, "unlisted": unlisted}
    plan = weighting_plan(names, shared, method, weights)
    if plan.imputation is not None:
        raise InputError(
            "missing='impute' cannot be combined with emulate, whose covariates change over time. Carry the last value "
            "forward in the table, or use missing='indicator'."
        )

    def model(option: str) -> Covariates | None:
        known = names if DURATION in names else [*names, DURATION]
        return None if given[option] is None else plan.covariates(option, given[option], known)

    emulation = Emulation(
        id=patient,
        eligible=eligible,
        adherence=model("adherence"),
        loss=model("censoring"),
        strategies=strategies,
        cap=None if cap is None else float(cap),
        counts_duration=DURATION not in names,
    )
    later = tuple(name for name in emulation.variables if name not in (*plan.variables, period, DURATION))
    return replace(plan, emulation=emulation, watched=(Covariates("the checks", later, (), later),) if later else ())


def history_plan(names: Names, given: Keywords, method: Method, weights: Weighting) -> Plan:
    """Check the keywords of `estimate_history`."""
    patient, terminal = check_name("id", given["id"], names), given["terminal"]
    plan = weighting_plan(names, {**_ONLY_IN_ESTIMATE, **given, "unlisted": [patient]}, method, weights)
    if patient in (plan.time, plan.event, plan.treatment):
        raise InputError("id, time, event and treatment must be four different columns.")
    return replace(plan, histories=Histories(id=patient, terminal=() if terminal is None else as_labels(terminal)))
