"""What a report says of negative controls: a sentence of the answer, a table and a figure."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from ..results.controls import Calibration
from ..results.disclosure import hidden_events
from ..results.masking import HIDDEN
from . import control_plot, style
from .document import Text
from .draft import Draft, Piece, grouped, problems

_MAIN = "Main outcome"
_ASSUMPTION = "Calibration assumes that the main outcome is biased as the controls are."


class ControlsPart:
    """This calibrates the main hazard ratios on a brief's controls."""

    def __init__(self, draft: Draft) -> None:
        assert draft.brief.controls is not None
        self._draft, brief, controls = draft, draft.brief, draft.brief.controls
        records = {f"{name} (control)" if name == _MAIN else name: one for name, one in controls.records.items()}
        names, records = [*records, *controls.failures], {_MAIN: brief.record, **records}
        self._calibration = Calibration(records, names, "hazard ratio", brief.reference, brief.until)
        self._hidden = [
            name
            for name, record in records.items()
            if brief.masking and hidden_events(record, np.array([record.stop(brief.until)]), brief.masking).any()
        ]
        table = self._calibration.calibrated(brief.intervals.level)
        self._main = table[~table["control"]]

    def _pair(self, row: pd.Series) -> str:
        return " against ".join(self._draft.brief.labels.arm(row[side]) for side in ("arm", "reference"))

    @property
    def answer(self) -> str:
        if _MAIN in self._hidden or not len(self._main):
            return ""
        brief, rows = self._draft.brief, [row for _, row in self._main.iterrows()]
        each = "; ".join(
            f"{row['estimate']:.2f} ({brief.level} CI {row['lower']:.2f} to {row['upper']:.2f}) for {self._pair(row)}"
            for row in rows
        )
        return (
            f"Calibrated on negative controls, the hazard ratio up to {brief.when(brief.until)} was {each}. "
            f"{_ASSUMPTION}"
        )

    def _table(self) -> pd.DataFrame:
        brief, errors = self._draft.brief, self._calibration.systematic_error(self._draft.brief.intervals.level)
        both = errors.merge(self._main, "left", on=["arm", "reference"])
        is_shown = both["estimate"].notna() & (_MAIN not in self._hidden)
        blank = HIDDEN if _MAIN in self._hidden else "none"
        return pd.DataFrame(
            {
                "Comparison": [self._pair(row) for _, row in both.iterrows()],
                "Controls used": both["controls"],
                "Their mean ratio": np.exp(both["mean"]).map("{:.2f}".format),
                "SD of the log bias": both["sd"].map("{:.2f}".format),
                "Their intervals that exclude 1": both["excluding_one"].map("{:.0%}".format),
                "Hazard ratio": both["uncalibrated"].map("{:.2f}".format).where(is_shown, blank),
                f"Calibrated ({brief.level} CI)": [
                    f"{row.estimate:.2f} ({row.lower:.2f} to {row.upper:.2f})" if shown else blank
                    for row, shown in zip(both.itertuples(), is_shown, strict=True)
                ],
            }
        )

    def pieces(self) -> Iterator[Piece]:
        draft, brief, calibration = self._draft, self._draft.brief, self._calibration
        told = problems(draft.verdicts)
        verdicts = draft.judge("the negative controls", brief.record, (), calibration.log)
        caption = f"The main hazard ratio up to {brief.when(brief.until)}, calibrated on negative controls."
        yield draft.table("calibrated", caption, self._table())
        yield Text(
            f"A negative control is an outcome that the treatment cannot cause, so its true ratio is 1. {_ASSUMPTION}",
            "note",
        )
        few = " Outcomes with few events are not drawn." if self._hidden else ""
        for contrast in calibration.contrasts:
            drawn = control_plot.draw(
                style.Detached(), contrast, "hazard ratio", brief.intervals.level, brief.labels, self._hidden
            )
            yield draft.picture(f"The hazard ratios of the negative controls and of the main outcome.{few}", drawn)
        yield from grouped(verdicts, told)
        draft.more_methods.append(
            f"We calibrated the hazard ratio on {len(calibration.controls)} negative control outcomes"
            f"{draft.methods.cite('schuemie')}, less any without a finite ratio. Their log ratios were taken as normal "
            "around a common bias, whose spread was estimated by restricted maximum likelihood. The calibrated "
            "interval allows for that spread and for the error of the mean bias, and uses Student's t."
        )
