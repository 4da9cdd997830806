"""Simulation studies: designs by estimators by replicates."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from fastpseudo_kernels.runtime.arrays import Floats

from ..api.effects import record_of
from ..api.entry_points import chosen
from ..core.errors import FitError, InputError
from ..core.log import Log, muted
from ..core.messages import fraction, shown, whole_number
from ..core.workers import map_tasks
from ..estimators.registry import methods
from ..inputs.options.keywords import check_jobs, check_seed

_TARGET = ("cause", "weights", "focal", "trim")


@dataclass(frozen=True)
class _Outcome:
    """One fit's estimate, se, lower and upper for each arm and contrast; or its error."""

    values: Floats | None
    warned: bool = False
    error: str = ""


def _fit(design: Any, sample: pd.DataFrame, keywords: dict[str, Any], level: float, rows: int) -> _Outcome:
    keywords = {name: value for name, value in keywords.items() if value is not None}
    report = {"level": level, "small_sample": keywords.pop("small_sample", False)}
    if isinstance(keywords.get("propensity"), str) and keywords["propensity"] == "true":
        keywords["propensity"] = design.scores(sample)
    try:
        with muted():
            fit = chosen("study", keywords)[0].function(sample, **keywords)
            tables = (fit.arms(**report), fit.contrasts(**report))
    except (FitError, InputError) as error:
        return _Outcome(None, error=str(error))
    values = np.hstack([[table[name].to_numpy() for name in ("estimate", "se", "lower", "upper")] for table in tables])
    return (
        _Outcome(values, bool(record_of(fit).full_log().warnings))
        if values.shape[1] == rows
        else _Outcome(None, error="An arm was not drawn.")
    )


def _replicate(level: float, seed: int, task: tuple[Any, list[tuple[dict[str, Any], int]], int]) -> list[_Outcome]:
    design, analyses, number = task
    sample = design.sample(int(np.random.SeedSequence([seed, number]).generate_state(1, np.uint64)[0]))
    return [_fit(design, sample, keywords, level, rows) for keywords, rows in analyses]


def truths_of(design: Any, keywords: dict[str, Any]) -> pd.DataFrame:
    """Return the arms, then the differences, in the order of `Effects`."""
    if keywords.get("times") is None:
        raise InputError("Every estimator in a study needs times, so that its replicates estimate the same thing.")
    target = {name: keywords[name] for name in _TARGET if keywords.get(name) is not None}
    if "period" in keywords:
        target = {"weights": "overlap" if keywords.get("strategies") is None else "ipw"} | target
        target |= {name: keywords.get(name) for name in ("strategies", "eligible", "adherence")}
    scores = keywords.get("propensity")
    if target.get("weights") != "treated" and (
        scores is None or (isinstance(scores, str | list) and scores in ("1", []))
    ):
        if (
            keywords.get("calibrate") or getattr(methods().get(keywords.get("method", "")), "observes_tilt", False)
        ) and target.get("weights") != "ipw":
            raise InputError("Without scores, this estimator's population has no true value here. Pass weights='ipw'.")
        target["weights"] = "ipw"  # Without scores there is no tilt, and the population is all patients.
    arms = design.truth(
        keywords["times"], keywords.get("estimand", "count" if "terminal" in keywords else "survival"), **target
    )
    labels = arms["arm"].drop_duplicates().tolist()
    records = [
        ("arm", arm, None, time, truth)
        for arm, time, truth in zip(arms["arm"], arms["time"], arms["truth"], strict=True)
    ]
    for time, truths in zip(
        arms["time"][:: len(labels)], arms["truth"].to_numpy().reshape(-1, len(labels)), strict=True
    ):
        pairs = combinations(range(len(labels)), 2)
        records += [("difference", labels[k], labels[j], time, truths[k] - truths[j]) for j, k in pairs]
    table = pd.DataFrame(records, columns=["kind", "arm", "reference", "time", "truth"], dtype=object)
    return table.astype({"time": float, "truth": float})


def _performance(outcomes: Sequence[_Outcome], truth: Floats) -> dict[str, object]:
    """Return monte Carlo errors that assume no normal distribution, since weighted estimates have heavy tails."""
    good = [outcome.values for outcome in outcomes if outcome.values is not None]
    counts = {"replicates": len(good), "failed": len(outcomes) - len(good), "warned": sum(o.warned for o in outcomes)}
    estimate, se, lower, upper = np.stack(good, axis=1) if len(good) > 1 else np.full((4, 2, len(truth)), np.nan)
    count, noise = len(estimate), 1e-9 * np.abs(truth)
    per_replicate = {
        "bias": estimate - truth,
        "sd": (estimate - estimate.mean(axis=0)) ** 2 * count / (count - 1),
        "mean_se": se,
        "rmse": (estimate - truth) ** 2,
        "coverage": ((lower <= truth + noise) & (truth - noise <= upper)) + 0 * se,
    }
    columns: dict[str, Any] = {}
    for name, values in per_replicate.items():
        mean, error = values.mean(axis=0), values.std(axis=0, ddof=1) / np.sqrt(count)
        if name in ("sd", "rmse"):
            mean, error = np.sqrt(mean), error / np.maximum(2 * np.sqrt(mean), 1e-300)
        columns |= {name: mean, f"{name}_mcse": error}
    return columns | counts


def study(
    designs: Any,
    estimators: Mapping[str, Mapping[str, Any]],
    replicates: int = 1000,
    *,
    seed: int | None = 0,
    level: float = 0.95,
    n_jobs: int | None = None,
    **common: Any,
) -> pd.DataFrame:
    """Fit every estimator to the same samples of every design, and measure how it performs.

    Parameters
    ----------
    designs : Design, list of Design, or dict of name to Design
    estimators : dict of name to dict
        Keywords, which choose the entry point as for `subgroups`. They
        override ``common``, which overrides the design's ``options``; None removes a keyword.
        ``propensity="true"`` stands for the true scores, and ``small_sample`` goes to the intervals.
    replicates : int
    seed : int or None
        One seed gives one result, whatever the workers, and whatever else is in the study.
    level : float
        The confidence level.
    n_jobs : int, optional
        Workers, as in joblib, whose selected backend is used.
    **common
        Keywords for every estimator, such as ``times``.

    Returns
    -------
    DataFrame
        A row for each ``design``, ``estimator``, ``kind`` ("arm" or "difference"), ``arm``, ``reference`` and ``time``.
        It holds the ``truth``; the ``bias``, ``sd``, ``mean_se``, ``rmse`` and ``coverage``, each with its Monte Carlo
        error in ``<name>_mcse``; and the counts of ``replicates`` used, of fits that ``failed``, and of those that
        ``warned``.
    """
    if not isinstance(designs, Mapping):
        designs = {repr(design): design for design in (designs if isinstance(designs, list | tuple) else [designs])}
    if not designs or not all(hasattr(design, "sample") and hasattr(design, "truth") for design in designs.values()):
        raise InputError("designs must hold at least one design, such as fp.simulate.Cao(), and nothing else.")
    if (
        not isinstance(estimators, Mapping)
        or not estimators
        or not all(isinstance(v, Mapping) for v in estimators.values())
    ):
        raise InputError("estimators must map names to keywords, such as {'ipw': {'weights': 'ipw'}}.")
    count, shared = whole_number("replicates", replicates, 2), (fraction("level", level), check_seed(seed))
    tables, tasks = [], []
    for design in designs.values():
        defaults = design.options | common
        analyses = [defaults | dict(keywords) for keywords in estimators.values()]
        tables.append([truths_of(design, keywords) for keywords in analyses])
        sized = [(keywords, len(table)) for keywords, table in zip(analyses, tables[-1], strict=True)]
        tasks += [(design, sized, number) for number in range(count)]
    results, parts, log = map_tasks(_replicate, shared, tasks, check_jobs(n_jobs), "Study"), [], Log()
    for position, (design_name, truths) in enumerate(zip(designs, tables, strict=True)):
        by_estimator = zip(*results[position * count : (position + 1) * count], strict=True)
        for name, table, outcomes in zip(estimators, truths, by_estimator, strict=True):
            errors = Counter(outcome.error for outcome in outcomes if outcome.values is None)
            if errors.total() > count - 2:
                reason = errors.most_common(1)[0][0]
                problem = f"Estimator {shown(name)} failed on nearly every sample of {design_name}: {reason}"
                if len(designs) * len(estimators) == 1:
                    raise FitError(problem)
                log.warn(f"{problem} Its rows hold NaN.")
            labels = {"design": design_name, "estimator": name}
            parts.append(pd.DataFrame(labels | dict(table) | _performance(outcomes, table["truth"].to_numpy())))
    log.emit()
    return pd.concat(parts, ignore_index=True)
