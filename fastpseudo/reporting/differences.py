"""How one analysis differs from another, in words. It comes from their declared options."""

import numpy as np

from ..core.messages import as_labels, counted, label_text, lower, series
from ..inputs.options.option import Chosen
from ..inputs.options.plan import EVERY_ROW_A_FOLD, Learning
from ..results.comparison import meaning_of, options_by_name
from ..results.journal import shown_times
from ..results.labels import Labels
from ..results.record import Record
from .reader import Reader

_GAPS = {"raise": "none", "drop": "left out", "indicator": "indicators", "impute": "imputed"}


def _learning(learning: Learning) -> str:
    folds = "one fold for each row" if learning.folds >= EVERY_ROW_A_FOLD else f"{learning.folds} folds"
    return f"{learning.name} ({folds}, seed {learning.seed})"


def _in_words(chosen: Chosen, record: Record, reader: Reader) -> str:
    value, description = chosen.value if chosen.is_given else chosen.default, record.description
    if chosen.option.keyword in ("estimand", "cause"):
        return lower(reader.say(description.quantity))
    if isinstance(value, bool):
        return "yes" if value else "no"
    match chosen.option.kind if chosen.is_given or isinstance(value, str) or chosen.option.kind == "times" else None:
        case None:
            return "none"
        case "column":
            return reader.column(value)
        case "columns":
            return reader.terms(chosen.columns)
        case "named columns" if chosen.option.keyword == "exclude":
            return series([label_text(reason) for reason in chosen.value])
        case "times":
            return series([reader.time(time) for time in shown_times(record)])
        case "named columns":
            return series([f"{label_text(name)} ({reader.column(column)})" for name, column in chosen.value.items()])
        case "model" if (
            chosen.option.keyword != "propensity"
            and (borrowed := record.plan.propensity)
            and len(borrowed.terms) > 2
            and chosen.value.terms == borrowed.terms
        ):
            return "the propensity model's covariates"
        case "model":
            return reader.terms(chosen.value.terms)
        case "label" | "labels":
            return reader.events(as_labels(value))
        case "method":
            return reader.say(description.estimator)
        case "weights":
            return reader.say(description.population)
        case "trim":
            return description.trimming
        case "learner":
            return _learning(chosen.value)
        case "learners":
            return series([f"{_learning(learning)} for the {model}" for model, learning in chosen.value.items()])
        case "imputation":
            return f"{counted(chosen.value.count, 'data set')}, seed {chosen.value.seed}" + (
                f", also from {reader.terms(chosen.columns)}" if chosen.columns else ""
            )
    return _GAPS[chosen.value] if chosen.option.keyword == "missing" else label_text(value)


def _compared(chosen: Chosen, record: Record, reader: Reader) -> object:
    """Return all of an option that can change a result."""
    if chosen.option.kind in ("learner", "learners", "imputation"):
        return _in_words(chosen, record, reader)
    if chosen.option.keyword == "exclude":
        return chosen.meaning, [record.cohort.left_out.get(reason) for reason in chosen.value]
    return record.horizon if chosen.option.kind == "times" else meaning_of(chosen, len(record.cohort.arms))


def differences(record: Record, main: Record, labels: Labels, with_times: bool = True) -> list[str]:
    """List the options in which a fit departs from the ``main`` one. Subgroups are compared without their times."""
    ours, theirs = (options_by_name(fit.analysis.sample) for fit in (main, record))
    reader, found = Reader(record, labels), []
    for name in {**theirs, **ours}:
        if name not in theirs:
            found += [f"{name}: none"] if ours[name].is_given else []
        elif name not in ours:
            found += [f"{name}: {_in_words(theirs[name], record, reader)}"] if theirs[name].is_given else []
        elif not with_times and (theirs[name].option.kind == "times" or theirs[name].option.keyword == "exclude"):
            same = theirs[name].option.kind == "times" or theirs[name].meaning == ours[name].meaning
            found += [] if same else [f"{name}: {_in_words(theirs[name], record, reader)}"]
        elif _compared(theirs[name], record, reader) != _compared(ours[name], main, reader):
            found.append(f"{name}: {_in_words(theirs[name], record, reader)}")
    if (
        with_times
        and not found
        and not np.allclose(record.inference.estimates[-1], main.inference.estimates[-1], 1e-9, 0)
    ):
        return ["the data, or the scores or predictions that were supplied"]
    return found
