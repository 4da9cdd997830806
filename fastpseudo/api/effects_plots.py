"""The members of `Effects` that draw."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal

from ..core.messages import public_class
from ..inputs.options.aliases import Data, File, Label, Scale
from ..reporting import figures
from ..reporting.style import finished
from ..results.labels import GivenLabels, labels_for
from ..results.tables import Intervals
from .effects_base import EffectsBase, check_no_data

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@public_class
class EffectsPlots(EffectsBase):
    """Each draws on one set of axes, and returns it."""

    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        level: float = 0.95,
        band: bool = False,
        at_risk: bool | Literal["weighted", "unweighted"] = True,
        events: bool = False,
        whole: bool = False,
        risk: bool = False,
        percent: bool = False,
        order: Sequence[Label] | None = None,
        labels: GivenLabels | None = None,
        colors: Mapping[Any, Any] | Sequence[Any] | None = None,
        ticks: Sequence[float] | None = None,
        save: File | None = None,
        min_count: int | None = None,
    ) -> "Axes":
        """Draw each arm's curve with its interval. A fit with fewer than six times is drawn as points.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            By default, a new figure.
        level, band
            As for `arms`.
        at_risk : bool or "weighted"
            Write the numbers at risk under the axis. Weighted ones are scaled to start at the arm's rows.
        events : bool
            Add the events so far to those numbers.
        whole : bool
            Draw the whole curve, to the end of the follow-up that the arms share, whatever the fit's times.
        risk, percent : bool
            Draw one minus survival; and label the axis in percent.
        order : list, optional
            The arms to draw.
        labels : dict, optional
            What to call the arms and the time column.
        colors : dict or list, optional
            By arm, or in the order drawn.
        ticks : list of float, optional
            Where the time axis has its ticks, and the table its columns.
        save : path, optional
            Also write the figure to a ``.pdf`` or ``.svg`` file, whose text stays text, or to a ``.png`` at 300 dpi.
        min_count : int, optional
            Hide the numbers at risk that are below this, or differ from another by less. The curves are not masked.

        Returns
        -------
        matplotlib.axes.Axes
        """
        record = figures.to_draw(self._record, whole)
        looks = figures.Looks(
            risk=risk,
            percent=percent,
            order=order,
            labels=labels_for(record, labels),
            colors=colors,
            ticks=ticks,
            at_risk=at_risk or False,
            events=events,
            masking=self._masking(min_count),
        )
        return finished(figures.curves(record, ax, Intervals(level=level, band=band), looks), save)

    def plot_contrasts(
        self,
        ax: "Axes | None" = None,
        *,
        scale: Scale = "difference",
        reference: Label = None,
        level: float = 0.95,
        band: bool = False,
        whole: bool = False,
        percent: bool = False,
        labels: GivenLabels | None = None,
        ticks: Sequence[float] | None = None,
        save: File | None = None,
    ) -> "Axes":
        """Draw the contrasts over time.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
        scale, reference, level, band
            As for `contrasts`. With more than four arms, ``reference`` is by default the first.
        whole, percent, labels, ticks, save
            As for `plot`.

        Returns
        -------
        matplotlib.axes.Axes
        """
        record = figures.to_draw(self._record, whole)
        looks = figures.Looks(percent=percent, labels=labels_for(record, labels), ticks=ticks)
        return finished(figures.contrasts(record, ax, scale, reference, Intervals(level=level, band=band), looks), save)

    def plot_balance(
        self,
        ax: "Axes | None" = None,
        *,
        data: Data | None = None,
        labels: GivenLabels | None = None,
        save: File | None = None,
        min_count: int | None = None,
        by_period: bool = False,
    ) -> "Axes":
        """Draw a love plot of the standardized differences, with a line at 0.1.

        With ``codes``, it draws the difference after weighting against that before, with a dot for each code.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
        data, min_count, by_period
            As for `balance`. By period, each arm has a line for its largest difference.
        labels : dict, optional
            What to call columns and levels.
        save
            As for `plot`.

        Returns
        -------
        matplotlib.axes.Axes
        """
        names = labels_for(self._record, labels, data)
        if by_period:
            check_no_data(data)
            return finished(self._design.plot_period_balance(self._record, ax, names, self._masking(min_count)), save)

        return finished(figures.love(self._record, ax, data, names, self._masking(min_count)), save)

    def plot_overlap(
        self,
        ax: "Axes | None" = None,
        *,
        mirrored: bool = False,
        labels: GivenLabels | None = None,
        save: File | None = None,
    ) -> "Axes":
        """Draw the distributions of the scores in each arm.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
        mirrored : bool
            For two arms: one above the axis and one below, before and after weighting.
        labels, save
            As for `plot`.

        Returns
        -------
        matplotlib.axes.Axes
        """
        return finished(figures.overlap(self._record, ax, mirrored, labels_for(self._record, labels)), save)

    def plot_flow(
        self,
        ax: "Axes | None" = None,
        *,
        labels: GivenLabels | None = None,
        save: File | None = None,
        min_count: int | None = None,
    ) -> "Axes":
        """Draw `flow` as a diagram that ends in the arms.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
        labels, save
            As for `plot`.
        min_count : int, optional
            As for `flow`.

        Returns
        -------
        matplotlib.axes.Axes
        """
        names = labels_for(self._record, labels)
        return finished(figures.flow_diagram(self._record, ax, names, self._masking(min_count)), save)

    def plot_adherence(
        self, ax: "Axes | None" = None, *, labels: GivenLabels | None = None, save: File | None = None
    ) -> "Axes":
        """Draw when each arm started; or for `emulate`, how many still follow each arm, and what they count as.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
        labels, save
            As for `plot`.

        Returns
        -------
        matplotlib.axes.Axes
        """
        return finished(self._design.plot_adherence(self._record, ax, labels_for(self._record, labels)), save)

    def plot_states(
        self, ax: "Axes | None" = None, *, labels: GivenLabels | None = None, save: File | None = None
    ) -> "Axes":
        """Draw each arm's states in a history, stacked, up to the last of the fit's times.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
        labels, save
            As for `plot`.

        Returns
        -------
        matplotlib.axes.Axes
        """
        return finished(self._design.plot_states(self._record, ax, labels_for(self._record, labels)), save)
