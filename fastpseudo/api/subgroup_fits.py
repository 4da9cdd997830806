"""`Subgroups`, the result of `subgroups`."""

import os
from collections.abc import Mapping
from typing import TYPE_CHECKING

import pandas as pd

from fastpseudo_kernels.runtime.arrays import Ints

from ..core.messages import public_class
from ..inputs.options.aliases import ForestScale, Label, Scale
from ..reporting import forests, style
from ..reporting.summaries import summarise_subgroups
from ..results.labels import GivenLabels, labels_for
from ..results.masking import Masking
from ..results.subgroups import Groups, Key
from ..results.tables import Intervals, checks_table
from .effects import Effects, record_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@public_class
class Subgroups:
    """One analysis within each subgroup. Print it for a summary. It is made by `subgroups`, never directly.

    Attributes
    ----------
    fits : dict
        The `Effects` of each subgroup, by ``(column, value)``.
    failures : dict
        Why each of the other subgroups could not be fitted.
    """

    def __init__(self, fits: Mapping[Key, Effects], failures: Mapping[Key, str], cluster: Ints | None) -> None:
        self.fits, self.failures, self._cluster = dict(fits), dict(failures), cluster

    def contrasts(
        self, scale: Scale = "difference", reference: Label = None, level: float = 0.95, *, small_sample: bool = False
    ) -> pd.DataFrame:
        """Return each subgroup's contrasts.

        Parameters
        ----------
        scale, reference, level, small_sample
            As for `Effects.contrasts`.

        Returns
        -------
        DataFrame
            ``subgroup``, which is the column, and its ``value``; then as for `Effects.contrasts`.
        """
        return groups_of(self).contrasts(scale, reference, Intervals(level=level, small_sample=small_sample))

    def hazard_ratios(
        self, reference: Label = None, level: float = 0.95, *, until: float | None = None
    ) -> pd.DataFrame:
        """Return each subgroup's hazard ratios.

        Parameters
        ----------
        reference, level, until
            As for `Effects.hazard_ratios`.

        Returns
        -------
        DataFrame
            ``subgroup`` and ``value``; then as for `Effects.hazard_ratios`.
        """
        return groups_of(self).stacked(lambda record: Effects(record).hazard_ratios(reference, level, until=until))

    def diagnostics(self, *, min_count: int | None = None) -> pd.DataFrame:
        """Return each subgroup's checks.

        Parameters
        ----------
        min_count : int, optional
            As for `Effects.diagnostics`.

        Returns
        -------
        DataFrame
            ``subgroup`` and ``value``; then as for `Effects.diagnostics`, whose ``value`` is here called ``found``.
        """
        return groups_of(self).stacked(
            lambda record: checks_table(record, min_count).rename(columns={"value": "found"})
        )

    def test(self, scale: Scale = "difference") -> pd.DataFrame:
        """Return wald's test, for each column and time, that the contrasts are equal across its subgroups.

        Parameters
        ----------
        scale : {"difference", "ratio"}
            Of the contrasts. They can be equal on one scale and differ on the other.

        Returns
        -------
        DataFrame
            ``subgroup``, ``time``, ``statistic``, ``df``, ``p_value``. A column with one fitted subgroup has no test.
        """
        return groups_of(self).tests(scale)

    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        time: float | None = None,
        scale: ForestScale = "difference",
        reference: Label = None,
        level: float = 0.95,
        labels: GivenLabels | None = None,
        save: str | os.PathLike[str] | None = None,
        risk: bool = False,
        min_count: int | None = None,
    ) -> "Axes":
        """Draw a forest plot. A dagger marks a subgroup that failed a check.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
        time : float, optional
            One of the fits' times. By default the last; or for a curve, the last that every subgroup supports.
        scale : {"difference", "ratio", "hazard ratio"}
            Hazard ratios use the follow-up to ``time``.
        level : float
            The confidence level.
        reference : label, optional
            By default the first arm.
        labels : dict, optional
            What to call the columns, their values and the arms.
        save : path, optional
            As for `Effects.plot`.
        risk : bool
            Compare risks in place of survival, and give differences in percentage points.
        min_count : int, optional
            Leave out the sizes, whose differences from other counts may be small.

        Returns
        -------
        matplotlib.axes.Axes
        """
        groups = groups_of(self)
        view = forests.View(time, scale, reference, Intervals(level=level, of_risks=risk), Masking(min_count))
        names = labels_for(groups.first, labels, more=[*groups.records, *groups.failures])
        return style.finished(forests.of_subgroups(groups, view, names).draw(ax), save)

    def __repr__(self) -> str:
        return summarise_subgroups(groups_of(self)).text()

    def _repr_html_(self) -> str:
        return summarise_subgroups(groups_of(self)).html()


def groups_of(subgroups: Subgroups) -> Groups:
    """Return the records behind a result, for the rest of the package."""
    return Groups({key: record_of(fit) for key, fit in subgroups.fits.items()}, subgroups.failures, subgroups._cluster)
