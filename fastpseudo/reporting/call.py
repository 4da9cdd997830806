"""The call that a plan stands for, and the versions that ran it."""

import platform
from importlib.metadata import version
from typing import Any

from .. import __version__
from ..inputs.formulas.covariates import Covariates
from ..inputs.options.plan import Plan
from .wording import learner_name


class _Code(str):
    def __repr__(self) -> str:
        return str(self)


def _formula(model: Covariates) -> Any:
    plain = all(term in model.computed or str(term).isidentifier() for term in model.terms)
    if plain or model.computed:
        return (
            " + ".join(
                str(term) if term in model.computed or str(term).isidentifier() else f"`{term}`" for term in model.terms
            )
            or "1"
        )
    return list(model.terms)


def _model(plan: Plan, option: str, **settings: Any) -> Any:
    """``settings`` that are None have their defaults."""
    if (model := getattr(plan, option)) is None:
        return None
    if (learning := plan.learners.get(option)) is not None:
        learner = (
            learning.learner if isinstance(learning.learner, str) else _Code(f"{learner_name(learning.learner)}(...)")
        )
        settings |= {"learner": learner, "folds": learning.folds, "seed": learning.seed}
    given = "".join(f", {name}={value!r}" for name, value in settings.items() if value is not None)
    return _Code(f"fp.{option.capitalize()}({_formula(model)!r}{given})") if given else _formula(model)


def _plain(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else value


def _over_time(plan: Plan, keywords: dict[str, Any]) -> tuple[str, dict[str, Any]]:
    """The entry point, and its keywords in place of those of `estimate`."""
    if (grace := plan.grace) is not None:
        keywords |= {"started": grace.started, "grace": grace.length, "timing": _formula(grace.timing)}
    if plan.histories is not None:
        own = {"id": plan.histories.id, "terminal": list(plan.histories.terminal) or None}
        return "estimate_history", own | keywords | {"method": None}
    if (trials := plan.emulation) is not None:
        keywords = {"id": trials.id, "period": plan.time} | keywords | {"time": None, "method": None}
        keywords |= {"eligible": trials.eligible, "strategies": trials.strategies or None, "cap": trials.cap}
        return "emulate", keywords | {option: model and _formula(model) for option, model in trials.models.items()}
    return "estimate" if plan.trial is None else "estimate_trial", keywords


def call(plan: Plan) -> str:
    """Arrays are named, and never shown, since they hold patients' rows."""
    times = _plain(plan.times)
    if isinstance(times, list) and len(times) > 12:
        times = _Code(f"[{times[0]:g}, {times[1]:g}, ..., {times[-1]:g}]")
    keywords = {
        "time": plan.time,
        "event": plan.event,
        "treatment": plan.treatment,
        "times": times,
        "estimand": plan.estimand,
        "cause": plan.cause,
    }
    if (trial := plan.trial) is not None:
        keywords |= {"estimator": plan.method.name, "covariates": _model(plan, "outcome")}
        if trial.learner is not None:
            learner = trial.learner if isinstance(trial.learner, str) else _Code(f"{learner_name(trial.learner)}(...)")
            keywords |= {"learner": learner, "folds": trial.folds if trial.folds < 2**62 else "loo", "seed": trial.seed}
        elif "predictions" in plan.method.options:
            keywords["predictions"] = _Code("predictions")
    else:
        keywords |= {
            "method": plan.method.name,
            "propensity": _Code("scores")
            if plan.known_scores
            else _model(plan, "propensity", link=None if plan.propensity_link == "logit" else plan.propensity_link),
            "weights": plan.weights.name if plan.weights.piecewise else _Code("function"),
            "focal": plan.focal,
            "trim": plan.trim,
            "calibrate": _model(plan, "calibrate"),
            "outcome": _model(plan, "outcome", link=None if plan.link == "identity" else plan.link),
            "strata": list(plan.strata) or None,
        }
    keywords["censoring"] = _model(plan, "censoring", by_arm=None if plan.by_arm else False)
    keywords |= {
        name: getattr(plan, name)
        for name in (
            "cluster",
            "sample_weight",
            "censored",
            "origin",
            "unit",
            "date_format",
            "entry",
            "landmark",
            "frequency",
        )
    }
    name, keywords = _over_time(plan, keywords)
    keywords |= {"exclude": plan.exclude or None, "missing": None if plan.missing == "raise" else plan.missing}
    if (own := plan.imputation) is not None:
        auxiliary = "" if own.auxiliary is None else f", auxiliary={_formula(own.auxiliary)!r}"
        keywords["missing"] = _Code(f"fp.Imputation(count={own.count}, seed={own.seed}{auxiliary})")
    lines = "".join(f"    {key}={_plain(value)!r},\n" for key, value in keywords.items() if value is not None)
    return f"fp.{name}(\n    data,\n{lines})"


def versions() -> str:
    others = ", ".join(f"{name} {version(name)}" for name in ("numpy", "numba", "scipy", "pandas", "formulaic"))
    return f"fastpseudo {__version__} on Python {platform.python_version()}, with {others}."
