"""When each arm started its treatment: as a table, as a figure, and in a report."""

from typing import TYPE_CHECKING, cast

import numpy as np
import pandas as pd

from fastpseudo_kernels.runtime.arrays import Floats

from ...core.voice import Message
from ...inputs.options.plan import Plan
from ...reporting import style, wording
from ...reporting.draft import Draft, Piece
from ...reporting.style import Canvas
from ...results.journal import interval_texts
from ...results.labels import Labels
from ...results.masking import HIDDEN, Masking, count_text, hiding
from ...results.record import Record
from ...results.tables import arm_labels
from .shares import waiting_rows
from .starts import GraceCohort

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_POINTS = 600


def before_starting(plan: Plan) -> Message:
    """Say what befell those who are shared among the arms."""
    return Message("{event:fate} or were censored before starting", event=plan.event)


def starts_by_arm(record: Record) -> list[Floats]:
    """Return the starts of the patients who are known to be in each arm, in order.

    The untreated arm's come after the grace period.
    """
    cohort, start, waiting = record.cohort, record.cohort.each_row.carried["start"], waiting_rows(record.cohort)
    return [np.sort(start[rows][np.isfinite(start[rows]) & ~waiting[rows]]) for rows in cohort.rows]


def starts_table(record: Record, masking: Masking) -> pd.DataFrame:
    cohort, starts, waiting = record.cohort, starts_by_arm(record), waiting_rows(record.cohort)

    known = np.bincount(cohort.arm[~waiting])
    shared = cohort.count(waiting)
    started = np.array([len(times) for times in starts])
    hidden = masking.parts(shared[:, None]) | masking.small(known)
    few = hidden | masking.small(started) | masking.small(known - started)
    table = pd.DataFrame(
        {
            "arm": arm_labels(cohort.arms, range(len(starts))),
            "patients": hiding(known, hidden),
            "shared": hiding(shared, hidden),
            "started": hiding(started, few),
        }
    )
    quartiles = [np.quantile(times, [0.5, 0.25, 0.75]) if len(times) else np.full(3, np.inf) for times in starts]
    table[["median", "lower_quartile", "upper_quartile"]] = np.where(masking.small(started)[:, None], np.nan, quartiles)
    return table


def plot_starts(record: Record, length: float, canvas: Canvas, labels: Labels) -> "Axes":
    ax, handles, names = style.axes(canvas, 6.5, 4.0), [], []
    for arm, times in enumerate(starts_by_arm(record)):
        if arm != cast(GraceCohort, record.cohort).untreated:
            steps = np.unique([0.0, *times[:: len(times) // _POINTS + 1], times[-1], length])
            shares = 100 * times.searchsorted(steps, "right") / len(times)
            handles += ax.plot(steps, shares, drawstyle="steps-post", linewidth=1.6, **style.look(arm))
            names.append(labels.arm(record.cohort.arms[arm]))
    time = wording.axis_names(record, labels)[0]
    ax.set(xlim=(0, length), ylim=(0, 102), xlabel=style.text(time), ylabel="Started, % of the arm's starters")
    style.legend(ax, handles, names)
    return ax


def starts_for_readers(draft: Draft, table: pd.DataFrame) -> Piece:
    quartiles = table[["median", "lower_quartile", "upper_quartile"]].set_axis(["estimate", "lower", "upper"], axis=1)
    cells = interval_texts(quartiles, 0 if quartiles["upper"].min() >= 20 else 1)
    unit = draft.brief.labels.unit
    columns = {
        "Arm": list(map(draft.brief.labels.arm, table["arm"])),
        "Patients known to be in it": list(map(count_text, table["patients"])),
        f"Its share of those who {draft.reader.say(before_starting(draft.brief.record.plan))}": list(
            map(count_text, table["shared"])
        ),
        "Started a treatment": list(map(count_text, table["started"])),
        f"Median time to the start{f', {unit}' if unit else ''} (IQR)": [
            HIDDEN if np.isnan(middle) else cell if np.isfinite(middle) else "none"
            for middle, cell in zip(table["median"], cells, strict=True)
        ],
    }
    return draft.table(
        "adherence",
        "When treatment started. In an untreated arm, that is after the grace period.",
        pd.DataFrame(columns),
    )
