"""`Analyses`, the result of `analyses`."""

from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Literal

import pandas as pd

from ..core.messages import arm_position, fraction, public_class
from ..inputs.options.aliases import File, ForestScale, Label, Scale
from ..reporting import control_plot, forests, style
from ..reporting.summaries import summarise_analyses
from ..results.analyses import Variants
from ..results.controls import Calibration, control_names
from ..results.hazard_ratios import hazard_ratios
from ..results.labels import GivenLabels, labels_for
from ..results.masking import Masking
from ..results.tables import Intervals, checks_table, contrasts_table
from .effects import Effects, record_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes


RatioScale = Literal["hazard ratio", "risk ratio"]


@public_class
class Analyses:
    """Several analyses of one table. Print it for a summary. It is made by `analyses`, never directly.

    Attributes
    ----------
    fits : dict
        The `Effects` of each analysis, by its name.
    failures : dict
        Why each of the others could not be fitted.
    """

    def __init__(self, fits: Mapping[Hashable, Effects], failures: Mapping[Hashable, str]) -> None:
        self.fits, self.failures = dict(fits), dict(failures)

    def contrasts(
        self, scale: Scale = "difference", reference: Label = None, level: float = 0.95, *, small_sample: bool = False
    ) -> pd.DataFrame:
        """Return each analysis's contrasts.

        Parameters
        ----------
        scale, reference, level, small_sample
            As for `Effects.contrasts`.

        Returns
        -------
        DataFrame
            ``analysis``; then as for `Effects.contrasts`.
        """
        intervals = Intervals(level=level, small_sample=small_sample)
        return variants_of(self).stacked(lambda record: contrasts_table(record, scale, reference, intervals))

    def hazard_ratios(self, reference: Label = None, level: float = 0.95, until: float | None = None) -> pd.DataFrame:
        """Return each analysis's hazard ratios. An analysis without any event is left out, with a warning.

        Parameters
        ----------
        reference, level, until
            As for `Effects.hazard_ratios`.

        Returns
        -------
        DataFrame
            ``analysis``; then as for `Effects.hazard_ratios`.
        """
        return variants_of(self).answered(lambda record: hazard_ratios(record, reference, level, until))

    def _calibration(self, controls: Sequence[Hashable], scale: str, reference: Label) -> Calibration:
        variants = variants_of(self)
        calibration = Calibration(variants.records, control_names(variants, controls), scale, reference)
        calibration.log.emit()
        return calibration

    def calibrated(
        self,
        controls: Sequence[Hashable],
        *,
        scale: RatioScale = "hazard ratio",
        reference: Label = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Correct each analysis's ratio for the bias that some negative controls show.

        This assumes that an outcome is biased as the controls are. A control is itself calibrated on the others.

        Parameters
        ----------
        controls : list
            The names of the analyses whose true ratio is 1. Each must be about one cause. One without a finite ratio is
            left out and counted; at least 10 must remain, and 20 are advised.
        scale : {"hazard ratio", "risk ratio"}
            Either is taken at the last of an analysis's times. The hazard ratio is cause-specific.
        reference, level
            As for `Effects.contrasts`.

        Returns
        -------
        DataFrame
            ``analysis``, ``arm``, ``reference``, whether it is a ``control``, the ``uncalibrated`` ratio, and the
            calibrated ``estimate``, ``se``, ``lower``, ``upper`` and ``p_value``.
        """
        return self._calibration(controls, scale, reference).calibrated(level)

    def systematic_error(
        self,
        controls: Sequence[Hashable],
        *,
        scale: RatioScale = "hazard ratio",
        reference: Label = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Describe the bias that some negative controls show.

        Parameters
        ----------
        controls, scale, reference, level
            As for `calibrated`.

        Returns
        -------
        DataFrame
            For each ``arm`` and ``reference``: the ``controls`` used and those ``left_out``; the ``mean``, the ``sd``
            and the ``expected_absolute_error`` of the bias, on the log scale; and as ``excluding_one`` the share of
            their uncalibrated intervals that exclude 1.
        """
        return self._calibration(controls, scale, reference).systematic_error(level)

    def plot_controls(
        self,
        controls: Sequence[Hashable],
        ax: "Axes | None" = None,
        *,
        scale: RatioScale = "hazard ratio",
        reference: Label = None,
        arm: Label = None,
        level: float = 0.95,
        labels: GivenLabels | None = None,
        save: File | None = None,
    ) -> "Axes":
        """Draw the ratios against their errors, with the regions of significance before and after calibration.

        Parameters
        ----------
        controls, scale, reference, level
            As for `calibrated`.
        ax : matplotlib.axes.Axes, optional
        arm : label, optional
            With more than two arms, the one to draw. By default the first that is compared.
        labels, save
            As for `Effects.plot`.

        Returns
        -------
        matplotlib.axes.Axes
        """
        contrasts = self._calibration(controls, scale, reference).contrasts
        position = 0 if arm is None else arm_position("arm", arm, [contrast.pair[0] for contrast in contrasts])
        names = labels_for(variants_of(self).first, labels)
        return style.finished(control_plot.draw(ax, contrasts[position], scale, fraction("level", level), names), save)

    def diagnostics(self, *, min_count: int | None = None) -> pd.DataFrame:
        """Return each analysis's checks.

        Parameters
        ----------
        min_count : int, optional
            As for `Effects.diagnostics`.

        Returns
        -------
        DataFrame
            ``analysis``; then as for `Effects.diagnostics`.
        """
        return variants_of(self).stacked(lambda record: checks_table(record, min_count))

    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        time: float | None = None,
        scale: ForestScale = "difference",
        reference: Label = None,
        level: float = 0.95,
        labels: GivenLabels | None = None,
        save: File | None = None,
        risk: bool = False,
        min_count: int | None = None,
    ) -> "Axes":
        """Draw a forest plot. A dagger marks an analysis that failed a check.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
        time : float, optional
            A time that all the analyses have. By default the last of each.
        scale, reference, level, labels, save, risk, min_count
            As for `Subgroups.plot`.

        Returns
        -------
        matplotlib.axes.Axes
        """
        variants = variants_of(self)
        view = forests.View(time, scale, reference, Intervals(level=level, of_risks=risk), Masking(min_count))
        return style.finished(forests.of_analyses(variants, view, labels_for(variants.first, labels)).draw(ax), save)

    def __repr__(self) -> str:
        return summarise_analyses(variants_of(self)).text()

    def _repr_html_(self) -> str:
        return summarise_analyses(variants_of(self)).html()


def variants_of(analyses: Analyses) -> Variants:
    """Return the records behind a result, for the rest of the package."""
    return Variants({name: record_of(fit) for name, fit in analyses.fits.items()}, analyses.failures)
