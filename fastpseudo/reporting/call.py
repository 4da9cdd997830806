"""The call that a plan stands for, and the versions that ran it."""

import platform
from importlib.metadata import version
from typing import Any

import numpy as np

from fastpseudo_kernels.runtime.arrays import Floats

from .. import __version__
from ..inputs.formulas.covariates import Covariates
from ..inputs.options.option import Chosen
from ..inputs.options.plan import EVERY_ROW_A_FOLD, Learning, Plan, name_of_flags

_MOST_LISTED = 12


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


def _learning(learning: Learning) -> dict[str, object]:
    learner = learning.learner if isinstance(learning.learner, str) else _Code(f"{learning.name}(...)")
    return {"learner": learner, "folds": "loo" if learning.folds >= EVERY_ROW_A_FOLD else learning.folds}


def _object(kind: str, *first: object, **settings: object) -> _Code:
    arguments = [*map(repr, first), *(f"{name}={value!r}" for name, value in settings.items() if value is not None)]
    return _Code(f"fp.{kind}({', '.join(arguments)})")


def _model(plan: Plan, keyword: str, model: Covariates) -> object:
    """Write a model as its formula, or as its object if it has more settings."""
    settings = {
        part.option.keyword: part.value for part in plan.options if part.option.part_of == keyword and part.is_given
    }
    if (learning := plan.learners.get(keyword)) is not None:
        settings |= _learning(learning) | {"seed": learning.seed}
    return _object(keyword.capitalize(), _formula(model), **settings) if settings else _formula(model)


def _times(times: Floats | str) -> object:
    if isinstance(times, str) or len(times) <= _MOST_LISTED:
        return _plain(times)
    if np.array_equal(times, np.linspace(times[0], times[-1], len(times))):
        return _Code(f"np.linspace({times.item(0)!r}, {times.item(-1)!r}, {len(times)})")
    return times.tolist()


def _plain(value: object) -> object:
    """Turn numpy's types, and a blank, into what can be typed."""
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, np.ndarray | np.generic):
        return _plain(value.tolist())
    return _Code("np.nan") if isinstance(value, float) and np.isnan(value) else value


def _written(plan: Plan, chosen: Chosen) -> dict[str, object]:
    keyword, value = chosen.option.keyword, chosen.value
    match chosen.option.kind:
        case "model":
            value = _model(plan, keyword, value)
        case "times":
            value = _times(value)
        case "array":
            value = _Code("scores" if keyword == "propensity" else keyword)
        case "method" | "weights":
            value = value.name if getattr(value, "piecewise", True) else _Code("function")
        case "learner":
            return _learning(value)
        case "imputation":
            auxiliary = value.auxiliary and _formula(value.auxiliary)
            value = _object("Imputation", count=value.count, seed=value.seed, auxiliary=auxiliary)
        case "named columns" if keyword == "exclude":
            value = {why: _Code("...") if name == name_of_flags(why) else name for why, name in value.items()}
        case "columns" | "label" | "labels":
            value = _plain(value)
    return {keyword: value}


def call(plan: Plan) -> str:
    """Write the call. Arrays are named, and never shown, since they hold patients' rows."""
    keywords: dict[str, object] = {}
    for chosen in plan.options:
        if chosen.is_given and chosen.option.keyword in plan.accepted and not chosen.option.part_of:
            keywords |= _written(plan, chosen)
    lines = "".join(f"    {keyword}={value!r},\n" for keyword, value in keywords.items())
    if any(name == name_of_flags(why) for why, name in plan.exclude.items()):
        lines += "    # Each ... stands for the flags that were passed there.\n"
    return f"fp.{plan.function}(\n    data,\n{lines})"


def versions() -> str:
    others = ", ".join(f"{name} {version(name)}" for name in ("numpy", "numba", "scipy", "pandas", "formulaic"))
    return f"fastpseudo {__version__} on Python {platform.python_version()}, with {others}."
