"""`Analyses`, the result of `analyses`."""

from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING

import pandas as pd

from ..inputs.options.aliases import File, ForestScale, Label, Scale
from ..reporting import forests, style
from ..reporting.summaries import summarise_analyses
from ..results.analyses import Variants
from ..results.labels import GivenLabels, labels_for
from ..results.masking import Masking
from ..results.tables import Intervals, checks_table, contrasts_table
from .effects import Effects, record_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes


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
        """Each analysis's contrasts.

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

    def diagnostics(self, *, min_count: int | None = None) -> pd.DataFrame:
        """Each analysis's checks.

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
    """The one way in, for the rest of the package."""
    return Variants({name: record_of(fit) for name, fit in analyses.fits.items()}, analyses.failures)
