"""Who kept to each arm in each period: as a table, as a figure, and in a report."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from fastpseudo_kernels.runtime.arrays import Floats
from fastpseudo_kernels.survival.running_weights import LARGEST, TOTAL

from ...core.messages import capital
from ...reporting import style
from ...reporting.draft import Draft, Piece
from ...reporting.style import Canvas
from ...results.disclosure import hidden_at_risk
from ...results.journal import round_times
from ...results.labels import Labels
from ...results.masking import HIDDEN, Masking, count_text, hiding
from ...results.record import Record
from .clones import BaselineWeights
from .estimator import fit_of
from .options import options_of
from .weights import EmulatedTrials

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_PERIODS = 8


def _kept_to(record: Record, fit: EmulatedTrials, arm: int, masking: Masking) -> pd.DataFrame:
    table = fit.arms[arm]

    trials, count = table.trials, np.count_nonzero(table.count)
    left, lost, events = (
        np.bincount(trials.length[flags] - 1, minlength=count) for flags in (table.left, table.lost, trials.status > 0)
    )
    at_risk, sums = table.count[:count].astype(np.int64), table.sums[:count]
    ends = np.array([left, lost, events, -np.diff(at_risk, append=0) - left - lost - events])
    hidden = hidden_at_risk(record, arm, np.arange(1.0, count + 1), at_risk, masking)
    # The ends of all periods add up to totals that are shown elsewhere, so they are shown only if none is small.
    gone = np.full(count, masking.small(ends).any() or hidden.any())
    columns = {
        "arm": [record.cohort.arms[arm]] * count,
        "period": np.arange(1, count + 1),
        "at_risk": hiding(at_risk, hidden),
    }
    columns |= {name: hiding(counts, gone) for name, counts in (("left", left), ("lost", lost), ("events", events))}
    weights = {
        "mean_weight": sums[:, TOTAL] / table.size[:count],
        "largest_weight": sums[:, LARGEST],
        "effective_size": table.effective_size[:count],
        "effective_patients": fit.effective_patients(arm)[:count],
    }
    return pd.DataFrame(columns | {name: hiding(values, hidden) for name, values in weights.items()})


def adherence_table(record: Record, masking: Masking, until: float = np.inf) -> pd.DataFrame:
    """Tabulate each arm by period. The weights of a pooled fit are averaged over its imputations."""
    tables = [
        pd.concat([_kept_to(record, fit, arm, masking) for arm in range(len(fit.arms))], ignore_index=True)
        for fit in (fit_of(part.analysis).until(until) for part in record.each)
    ]
    weights = ["mean_weight", "largest_weight", "effective_size", "effective_patients"]
    return tables[0].assign(**{name: sum(table[name] for table in tables) / len(tables) for name in weights})


def by_trial(record: Record, values_of: Callable[[BaselineWeights], Floats]) -> tuple[Floats, pd.Index]:
    """Put values of the trials in the order of the user's rows at which they start, and give those rows' index."""
    values = np.mean([values_of(fit_of(part.analysis).baseline) for part in record.each], axis=0)
    source, index = fit_of(record.analysis).baseline.by_treatment.source, record.cohort.origin.index
    order = np.argsort(source, kind="stable")
    return values.T[order], pd.Index(source[order]) if index is None else index.take(source[order])


def plot_by_period(record: Record, canvas: Canvas, labels: Labels) -> "Axes":
    table, ax = adherence_table(record, Masking(), record.horizon), style.axes(canvas, 6.5, 4.0)

    handles, names = [], []
    for arm, (label, arm_table) in enumerate(table.groupby("arm", sort=False, observed=True)):
        arm_table, colour = arm_table[arm_table["period"] <= max(record.horizon, 1)], style.look(arm)["color"]
        for column, line, words in (
            ("at_risk", "-", f"{record.noun} still followed"),
            ("effective_patients", ":", "effective number of patients"),
        ):
            handles += ax.plot(
                arm_table["period"],
                arm_table[column],
                line,
                color=colour,
                linewidth=1.6,
                marker="." * (len(arm_table) < 3),
            )
            names.append(f"{labels.arm(label)}, {words}")
    ax.set(xlabel="Period of follow-up", ylabel="Patients" if record.noun == "patients" else "Number")
    ax.set_ylim(bottom=0)
    ax.locator_params(axis="x", integer=True)
    style.legend(ax, handles, names)
    return ax


def periods_for_readers(draft: Draft, table: pd.DataFrame) -> Piece:
    record = draft.brief.record
    last = int(max(min(record.horizon, table["period"].max()), 1))
    periods = (
        range(1, last + 1) if last <= _MOST_PERIODS else [1, *round_times(0, last, draft.brief.labels.unit, True), last]
    )
    table = table[table["period"].isin(periods)]
    counts = {"at_risk": f"{capital(record.noun)} at risk", "left": "Then left the strategy", "lost": "Then lost"}
    columns = {"Arm": list(map(draft.brief.labels.arm, table["arm"])), "Period": list(map(str, table["period"]))}
    columns |= {heading: list(map(count_text, table[name])) for name, heading in counts.items()}
    if not options_of(record.plan).per_protocol:
        del columns[counts["left"]]
    if not record.description.is_adjusted:
        return draft.table("adherence", "Who stayed in each arm, by period.", pd.DataFrame(columns))
    for name, heading in (("mean_weight", "Mean weight"), ("largest_weight", "Largest weight")):
        columns[heading] = [HIDDEN if pd.isna(value) else f"{value:,.2f}" for value in table[name]]
    columns["Effective number of patients"] = list(map(count_text, table["effective_patients"]))
    return draft.table(
        "adherence", "Who stayed on each strategy, and the spread of their weights, by period.", pd.DataFrame(columns)
    )
