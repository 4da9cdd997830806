"""The part of a report on who benefits."""

from collections.abc import Hashable, Iterator

import numpy as np
import pandas as pd

from ..core.log import Log
from ..core.messages import lower, series
from ..inputs.options.estimands import AREAS
from ..results.masking import HIDDEN
from ..results.modification import Modified
from . import modification_plot, style
from .differences import differences
from .document import Text
from .draft import Draft, Piece, grouped, problems
from .numbers import p_text

_FOLDS = 5


def _too_few(draft: Draft, modified: Modified) -> set[Hashable]:
    """Return the variables with a part in which masking would hide some arm's patients or events."""
    cohort, masking = modified.record.cohort, draft.brief.masking
    had_event = cohort.of_cause & (cohort.time <= modified.record.stop(modified.record.horizon))
    cells = 2 * cohort.arm + had_event
    counts = ((part, np.bincount(cells.take(part.rows), cohort.portion.take(part.rows))) for part in modified.parts)
    return {part.variable for part, count in counts if masking.small(count).any()}


def _value(draft: Draft, modified: Modified, log: Log) -> Iterator[Piece]:
    brief, record = draft.brief, modified.record
    table, is_area = modified.value(_FOLDS, 0, brief.intervals.level, log), record.plan.estimand in AREAS
    scale, form = (1.0, "z.3g") if is_area else (-100.0 if record.plan.estimand == "survival" else 100.0, "z.1f")
    moved, kept = np.array([table["share"], 1 - table["share"]]) * len(record.cohort.patients) * (1 - 1 / _FOLDS)
    is_hidden = brief.masking.small(moved) | brief.masking.small(kept)
    rows = []
    for row, hidden in zip(table.itertuples(), is_hidden, strict=True):
        low, high = sorted([scale * row.lower, scale * row.upper])
        cells = [
            f"{row.share:.0%}",
            f"{scale * row.estimate:{form}} ({low:{form}} to {high:{form}})",
            p_text(row.p_value) if row.share else "",
        ]
        rows.append([brief.labels.arm(row.reference), *([HIDDEN] * 3 if hidden else cells)])
    points = "" if is_area else ", percentage points"
    heads = ["Against giving everyone", "Given another arm", f"Difference{points} ({brief.level} CI)", "P value"]
    effect = lower(modification_plot.effect_name(modified, brief.labels, True))
    yield draft.table(
        "rule",
        f"Giving each patient the arm with the best prediction: the {effect}.",
        pd.DataFrame(rows, columns=heads),
    )
    yield Text(
        "Each patient's arm came from a rule that had been learned from other patients. The rule still needs a test "
        "in new data.",
        "note",
    )


def benefit(draft: Draft, modified: Modified) -> Iterator[Piece]:
    brief, labels, record, log = draft.brief, draft.brief.labels, modified.record, modified.log.joined()
    variables, told = list(modified.design.variables), problems(draft.verdicts)
    names = series([labels.column(name) for name in variables] or ["no variable"])
    effect = lower(modification_plot.effect_name(modified, labels, True))
    yield Text(f"This part asks whether the {effect} varies with {names}. {modification_plot.CAUTION}")
    if others := differences(record, brief.record, labels, False):
        yield Text(f"It rests on another analysis than the main one, which differs in {'; '.join(others)}.")
    tests = modified.tests()
    if len(tests):
        columns = {
            "Variable": [*map(labels.column, tests["term"][:-1]), "All together"],
            "Degrees of freedom": tests["df"],
        }
        caption = "Tests that the difference does not vary. A large P value does not show that it is the same for all."
        yield draft.table("modification", caption, pd.DataFrame(columns | {"P value": tests["p_value"].map(p_text)}))
    hidden, averaged = _too_few(draft, modified), ", averaged over the other variables" * (len(variables) > 1)
    for name in variables:
        if name in hidden:
            yield Text(
                f"The figure for {labels.column(name)} is left out, since a part of it rests on few patients.", "note"
            )
            continue
        drawn = modification_plot.draw(
            style.Detached(), modified, name, brief.reference, brief.intervals.level, labels, True, not brief.masking
        )
        yield draft.picture(f"The {effect}, by {labels.column(name)}{averaged}.", drawn)
    if variables:
        yield from _value(draft, modified, log)
    yield from grouped(draft.judge("who benefits", record, (*record.findings, *modified.findings), log), told)
    draft.more_methods.append(
        f"To see who benefits, each arm's outcome was approximated by weighted least squares on "
        f"{draft.reader.terms(modified.design.covariates.terms)}, with errors through every fitted model, and Wald's "
        f"tests without a correction for multiple testing. The rule was validated in sequence: of {_FOLDS} random "
        "folds, "
        "each from the second on was assigned by a rule fitted to the folds before it."
    )
