"""`Effects`, the result of every comparison of arms."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, Literal

import pandas as pd

from fastpseudo_kernels.runtime.arrays import Floats

from ..inputs.options.aliases import Data, Estimand, File, HistoryEstimand, Label, Scale, Times
from ..reporting import figures, over_time_plots
from ..reporting.methods import Methods
from ..reporting.style import finished
from ..reporting.summaries import summarise
from ..results import balance, description, hazard_ratios, measures, over_time, quantiles, rows, tables
from ..results.answers import Answer
from ..results.coefficients import model_table
from ..results.journal import Results, shown_times
from ..results.labels import GivenLabels, labels_for
from ..results.masking import Masking
from ..results.record import Record, asked_again, resampled
from ..results.table_one import table_one
from ..results.tables import Intervals, Tests

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Effects:
    """Each arm's estimates over time, with their covariance. Print it for a summary.

    It is made by the entry points, `pool` and `Effects.bootstrap`, never directly. Tables are ordered by
    time as asked, and then by arm. Quantiles, hazard ratios and their tests are checked for themselves: a failure
    warns, and the table has the rows of `diagnostics` in ``attrs["diagnostics"]``.
    """

    def __init__(self, record: Record) -> None:
        self._record = record

    def _told(self, answer: Answer) -> pd.DataFrame:
        return answer.told(self._record.cohort.arms)

    def _masking(self, min_count: int | None) -> Masking:
        return Masking(min_count).checked(self._record.cohort)

    def arms(self, level: float = 0.95, band: bool = False, *, small_sample: bool = False) -> pd.DataFrame:
        """Each arm's estimate at each time.

        Parameters
        ----------
        level : float
            The confidence level.
        band : bool
            Make each arm's intervals simultaneous over the times at which it has enough events and rows at risk for a
            normal approximation. The columns ``band_start`` and ``band_stop`` give those. At the others the band spans
            the whole range.
        small_sample : bool
            Correct the standard errors for leverage, and use Satterthwaite's degrees of freedom. That improves coverage
            where few rows carry the weight, and changes little elsewhere.

        Returns
        -------
        DataFrame
            ``arm``, ``time``, ``estimate``, ``se``, ``lower``, ``upper``. Intervals stay in the estimand's range.
        """
        return tables.arms_table(self._record, Intervals(level=level, band=band, small_sample=small_sample))

    def contrasts(
        self,
        scale: Scale = "difference",
        reference: Label = None,
        level: float = 0.95,
        band: bool = False,
        *,
        small_sample: bool = False,
    ) -> pd.DataFrame:
        """Compare the arms in pairs at each time.

        Parameters
        ----------
        scale : {"difference", "ratio"}
            A ratio's interval and test are built on the log scale; its ``se`` is that of the ratio itself. Where an
            estimate is not positive there is no ratio, and the row is left out with a warning.
        reference : label, optional
            Compare every other arm with this one. By default each later arm is compared with each earlier one.
        level, band, small_sample
            As for `arms`. The p-values stay pointwise.

        Returns
        -------
        DataFrame
            ``arm``, ``reference``, ``time``, ``estimate``, ``se``, ``lower``, ``upper``, ``p_value``.
        """
        return tables.contrasts_table(
            self._record, scale, reference, Intervals(level=level, band=band, small_sample=small_sample)
        )

    def average(
        self,
        start: float | None = None,
        stop: float | None = None,
        scale: Scale = "difference",
        reference: Label = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Compare the arms' estimates averaged over a range of times, by the trapezoid rule on the fit's times.

        Parameters
        ----------
        start, stop : float, optional
            The range, which by default runs from the fit's first time to its last.
        scale, reference, level
            As for `contrasts`.

        Returns
        -------
        DataFrame
            As for `contrasts`, with ``start`` and ``stop`` in place of ``time``.
        """
        return tables.average_table(self._record, (start, stop), scale, reference, level)

    def test(self) -> Tests:
        """Test that all arms are equal at each time, and that each pair's whole curves are equal.

        Returns
        -------
        Tests
            A named pair of DataFrames, ``at_times`` and ``curves``.
        """
        return tables.tests(self._record)

    def influence(self, time: float) -> Floats:
        """Each row's derivative of each arm's estimate, with respect to the log of its case weight.

        Parameters
        ----------
        time : float
            One of the fit's times.

        Returns
        -------
        ndarray of shape (rows used, arms)
            ``d``, in the order of `weights`. ``d.T @ d`` is the closed-form covariance of independent rows. With
            clusters, sum ``d`` within each first.
        """
        return rows.influence(self._record, time)

    @property
    def weights(self) -> pd.Series:
        """Each used row's balancing weight ``h / e``, without its sampling weight, indexed like the user's rows."""
        return rows.weights(self._record)

    @property
    def scores(self) -> pd.DataFrame:
        """The propensity scores of each row used, one column for each arm, indexed like the user's rows."""
        return rows.scores(self._record)

    @property
    def predictions(self) -> Floats:
        """A trial's predictions, of shape (rows used, arms, times), as `estimate_trial` takes them."""
        return rows.predictions(self._record)

    def balance(self, data: Data | None = None, *, min_count: int | None = None) -> pd.DataFrame:
        """Covariate balance, before trimming and weighting and after.

        Parameters
        ----------
        data : table, optional
            Covariates for the rows of the table that was analysed. By default, those of the propensity model, or
            of the other models if it has none.
        min_count : int, optional
            Leave out the levels that `table_one` would hide.

        Returns
        -------
        DataFrame
            A row for each number and each level of a factor (the second, if there are two): ``covariate``; each arm's
            mean, as ``before_<arm>`` and ``after_<arm>``; the largest absolute standardized difference between two
            arms, ``smd_before`` and ``smd_after``; and the largest Kolmogorov-Smirnov distance, ``ks_before`` and
            ``ks_after``.
        """
        return tables.averaged(
            self._record, partial(balance.balance_table, data=data, masking=self._masking(min_count))
        )

    def overlap(self, *, min_count: int | None = None) -> pd.DataFrame:
        """The scores and weights of each arm.

        Parameters
        ----------
        min_count : int, optional
            Hide every count below this, and whatever would reveal one.

        Returns
        -------
        DataFrame
            ``arm``; ``rows`` used and ``trimmed``; Kish's ``effective_size``; the ``largest_weight``, and the
            ``largest_share`` of the arm's total; the range of the arm's score in its own rows, ``own_score_min`` and
            ``own_score_max``, and in all rows, ``score_min`` and ``score_max``.
        """
        return balance.masked_overlap(self._record, self._masking(min_count))

    def censoring(self, *, min_count: int | None = None) -> pd.DataFrame:
        """How far the censoring model is stretched. For its coefficients see `coefficients`.

        Parameters
        ----------
        min_count : int, optional
            Hide every count below this, and whatever would reveal one.

        Returns
        -------
        DataFrame
            ``arm``, the number ``censored``, and the ``smallest_probability`` of being uncensored that was used.
        """
        return balance.masked_censoring(self._record, self._masking(min_count))

    def coefficients(
        self, model: Literal["propensity", "censoring", "outcome", "adherence"] = "propensity", level: float = 0.95
    ) -> pd.DataFrame:
        """A fitted model's coefficients, with robust standard errors.

        Parameters
        ----------
        model : {"propensity", "censoring", "outcome", "adherence"}
            The first gives each later arm's log odds against the first arm, or the probit's coefficients. The others
            give log hazard ratios; ``"outcome"`` is the Cox model of the two Cox methods. For `emulate`, the
            censoring models give log odds of being lost, and the adherence models those of each treatment after the
            ``previous`` one.
        level : float
            The confidence level.

        Returns
        -------
        DataFrame
            ``arm`` where there is a model for each, ``term``, ``estimate``, ``se``, ``lower``, ``upper``, ``p_value``.
        """
        return model_table(self._record, model, level)

    def at(
        self,
        times: Times | None = None,
        *,
        estimand: Estimand | HistoryEstimand | None = None,
        cause: Label | Sequence[Label] = None,
    ) -> "Effects":
        """Ask another question of the same rows, weights and models.

        Parameters
        ----------
        times, estimand, cause
            As for `estimate`. What is not given stays as it is. For a history, the code for censored is the first
            state, which is also the default when going from a count to a state.

        Returns
        -------
        Effects
            What `estimate` would give, with its own diagnostics. A bootstrap is drawn again, with the same seed.
        """
        record = asked_again(self._record, times, estimand, cause)
        record.said().emit()
        return Effects(record)

    def quantiles(
        self, q: float | Sequence[float] = 0.5, level: float = 0.95, *, small_sample: bool = False
    ) -> pd.DataFrame:
        """When a share of each arm has had the event; by default the adjusted median.

        It is read off the whole curve, whatever the fit's times. For a fit about one cause, the event is that cause.

        Parameters
        ----------
        q : float or sequence of float
            The share.
        level, small_sample
            As for `arms`. The limits are the first times at which the curve's own limits reach the share.

        Returns
        -------
        DataFrame
            ``arm``, ``q``, ``estimate``, ``lower``, ``upper``. Infinity means that follow-up ends first.
        """
        return self._told(
            quantiles.Quantiles(self._record, q, Intervals(level=level, small_sample=small_sample)).arms()
        )

    def quantile_contrasts(
        self,
        q: float | Sequence[float] = 0.5,
        scale: Scale = "difference",
        reference: Label = None,
        level: float = 0.95,
        *,
        small_sample: bool = False,
    ) -> pd.DataFrame:
        """Compare the arms' `quantiles` in pairs. A pair with an infinite one is left out, with a warning.

        Parameters
        ----------
        q, level, small_sample
            As for `quantiles`.
        scale, reference
            As for `contrasts`.

        Returns
        -------
        DataFrame
            ``arm``, ``reference``, ``q``, ``estimate``, ``lower``, ``upper``.
        """
        found = quantiles.Quantiles(self._record, q, Intervals(level=level, small_sample=small_sample))
        return self._told(found.contrasts(scale, reference))

    def hazard_ratios(
        self, reference: Label = None, level: float = 0.95, *, until: float | None = None, subdistribution: bool = False
    ) -> pd.DataFrame:
        """Marginal hazard ratios, from a Cox model on the arm alone.

        Whatever the method, they use its balancing weights alone, without its censoring or outcome model, and their
        errors are in closed form, through the propensity model. For a fit about one cause they are cause-specific.

        Parameters
        ----------
        reference, level
            As for `contrasts`.
        until : float, optional
            Use only the follow-up to this time.
        subdistribution : bool
            Give Fine and Gray's ratios for the fit's cause, with a censoring curve for each arm.

        Returns
        -------
        DataFrame
            As for `contrasts` on the ratio scale, without ``time``, and with ``until``.
        """
        return self._told(hazard_ratios.hazard_ratios(self._record, reference, level, until, subdistribution))

    def logrank(self, until: float | None = None, *, subdistribution: bool = False) -> pd.DataFrame:
        """The weighted log-rank test that no arm differs: the score test of the model of `hazard_ratios`.

        Parameters
        ----------
        until : float, optional
            Use only the follow-up to this time.
        subdistribution : bool
            Test Fine and Gray's model, and not the cause-specific one. The log-rank test is then Gray's.

        Returns
        -------
        DataFrame
            One row: ``statistic``, ``df``, ``p_value``.
        """
        return self._told(hazard_ratios.logrank(self._record, until, subdistribution))

    def proportional_hazards(self, until: float | None = None, *, subdistribution: bool = False) -> pd.DataFrame:
        """Test that the `hazard_ratios` are constant, against a trend in the pooled risk so far.

        Parameters
        ----------
        until : float, optional
            Use only the follow-up to this time.
        subdistribution : bool
            Test Fine and Gray's model, and not the cause-specific one. The log-rank test is then Gray's.

        Returns
        -------
        DataFrame
            One row: ``statistic``, ``df``, ``p_value``.
        """
        return self._told(hazard_ratios.proportional_hazards(self._record, until, subdistribution))

    def nnt(self, reference: Label = None, level: float = 0.95, *, small_sample: bool = False) -> pd.DataFrame:
        """How many must get the arm, in place of the reference, for one event fewer by each time.

        Parameters
        ----------
        reference, level, small_sample
            As for `contrasts`.

        Returns
        -------
        DataFrame
            ``arm``, ``reference``, ``time``, ``estimate`` (negative for harm), ``lower``, ``upper``, and
            ``through_infinity``. Where that is True, the interval runs from a benefit of ``lower`` through infinity to
            a harm of ``upper``.
        """
        return measures.nnt(self._record, reference, Intervals(level=level, small_sample=small_sample))

    def e_values(self, reference: Label = None, level: float = 0.95, *, small_sample: bool = False) -> pd.DataFrame:
        """How strongly an unmeasured confounder must go with both arm and event, as a risk ratio, to explain a
        contrast.

        Parameters
        ----------
        reference, level, small_sample
            As for `contrasts`.

        Returns
        -------
        DataFrame
            ``arm``, ``reference``, ``time``, ``risk_ratio``, its E-value ``estimate``, and the ``limit``: that of the
            confidence limit nearer 1, or 1 if the interval holds it.
        """
        return measures.e_values(self._record, reference, Intervals(level=level, small_sample=small_sample))

    def bootstrap(self, n: int, seed: int | None = None, n_jobs: int | None = None) -> "Effects":
        """Resample the rows, or the clusters, and refit every model, trimming included.

        Parameters
        ----------
        n : int
            The number of replicates. Those that fail are counted, reported and left out.
        seed : int, optional
            One seed gives one result, whatever the number of workers.
        n_jobs : int, optional
            Workers, as in joblib, whose selected backend is used.

        Returns
        -------
        Effects
            The same estimates, with every standard error, band and test taken from the replicates.
        """
        return Effects(resampled(self._record, n, seed, n_jobs))

    def diagnostics(self, *, min_count: int | None = None) -> pd.DataFrame:
        """Every check that applies to this fit, passed or not.

        A check fails when its fault is both material and more than noise, so one can pass with a ``value`` beyond its
        ``limit``. Confounding by what was not measured cannot be seen.

        Parameters
        ----------
        min_count : int, optional
            Give messages without numbers, and no ``value`` that is a count.

        Returns
        -------
        DataFrame
            ``check``, ``passed``, the ``arm`` and ``time`` at which it is worst (missing where it is about none), its
            ``value`` and ``limit``, and a ``message``.
        """
        return tables.checks_table(self._record, min_count)

    def table_one(
        self,
        data: Data | None = None,
        *,
        labels: GivenLabels | None = None,
        min_count: int | None = None,
        compact: bool = False,
    ) -> pd.DataFrame:
        """The patients in each arm before and after weighting, as journals print them.

        The first columns count patients, without any sampling weights. A pooled fit gives means over its data sets.

        Parameters
        ----------
        data : table, optional
            As for `balance`. It may have gaps.
        labels : dict, optional
            What to call columns, arms and causes. A nested dict names one column's levels, and under the column's own
            name the column. A key that matches nothing is an error.
        min_count : int, optional
            Hide every count below this, and whatever would reveal one. Trimmed patients are then left out.
        compact : bool
            As the report has it: yes or no on one line, levels in their natural order, and no weighted counts.

        Returns
        -------
        DataFrame
            Of text: mean (SD), or median (IQR) for a skewed number; count (%) for every level, and for gaps; and the
            largest standardized difference between two arms. A weighted count is the share times the effective size.
        """
        return table_one(self._record, data, labels_for(self._record, labels, data), self._masking(min_count), compact)

    def results_table(
        self,
        reference: Label = None,
        level: float = 0.95,
        *,
        labels: GivenLabels | None = None,
        min_count: int | None = None,
        small_sample: bool = False,
    ) -> pd.DataFrame:
        """The results as a journal prints them: a row for each arm and time, or for a few times of a curve.

        Parameters
        ----------
        reference : label, optional
            By default the first arm.
        level, small_sample
            As for `arms`.
        labels, min_count
            As for `table_one`.

        Returns
        -------
        DataFrame
            Of text: the time, if there are several; the arm; its events by then and its patients; its crude and
            adjusted estimates; and its difference from the reference, and its ratio to it. Survival is given as risk.
        """
        record, intervals = self._record, Intervals(level=level, small_sample=small_sample)
        found = Results(record, reference, intervals, self._masking(min_count), shown_times(record))
        return found.table(labels_for(record, labels))

    def follow_up(self, *, until: float | None = None, min_count: int | None = None) -> pd.DataFrame:
        """How long each arm was followed, without weights.

        Parameters
        ----------
        until : float, optional
            Count the events and the person-time up to this time.
        min_count : int, optional
            Hide every count below this, and whatever would reveal one.

        Returns
        -------
        DataFrame
            ``arm``, ``rows``, ``events`` (of the fit's cause), ``person_time``, ``rate``; and the ``median``,
            ``lower_quartile`` and ``upper_quartile`` of the reverse Kaplan-Meier curve, infinite if not reached.
            With entry times, those are of the time under observation. A grace period adds the patients who are
            ``shared``. For `emulate` the rows are trials, and ``patients`` and ``distinct_events`` follow.
        """
        return description.follow_up_table(self._record, self._masking(min_count), until)

    def flow(self, *, min_count: int | None = None) -> pd.DataFrame:
        """The table as it was given, and then each exclusion that removed a row.

        Parameters
        ----------
        min_count : int, optional
            Hide every count below this, and whatever would reveal one.

        Returns
        -------
        DataFrame
            ``step``, the ``rows`` that are left, and those ``excluded``.
        """
        return description.flow_table(self._record, self._masking(min_count))

    def adherence(self, *, min_count: int | None = None) -> pd.DataFrame:
        """With a grace period, when each arm started. For `emulate`, who kept to each arm, by period.

        Parameters
        ----------
        min_count : int, optional
            Hide every count below this, and whatever would reveal one.

        Returns
        -------
        DataFrame
            With a grace period: ``arm``; the ``patients`` who are known to be in it, and its part of those ``shared``;
            how many ``started``, which in the untreated arm is after the grace period; and the ``median``,
            ``lower_quartile`` and ``upper_quartile`` of their starts, infinite if there are none. For `emulate`:
            ``arm``, ``period``, the trials ``at_risk``; those that then ``left`` the arm, were ``lost``, or had
            ``events``; and the ``mean_weight``, ``largest_weight`` and ``effective_size``.
        """
        return over_time.adherence_table(self._record, self._masking(min_count))

    def transitions(self, *, until: float | None = None, min_count: int | None = None) -> pd.DataFrame:
        """For `estimate_history`: the moves that were seen, without weights.

        Parameters
        ----------
        until : float, optional
            Use only the follow-up to this time.
        min_count : int, optional
            Hide every count below this, and whatever would reveal one.

        Returns
        -------
        DataFrame
            ``arm``, ``from``, ``to`` and ``count``. All begin in ``"start"``, and end in a terminal state or
            ``"censored"``. An event that recurs goes from its state to itself.
        """
        return over_time.transitions_table(self._record, self._masking(min_count), until)

    def methods(self, *, labels: GivenLabels | None = None, min_count: int | None = None) -> str:
        """A paragraph for a paper that says what this call did, and then its references.

        Parameters
        ----------
        labels : dict, optional
            What to call columns and arms.
        min_count : int, optional
            Hide every count below this, and whatever would reveal one.

        Returns
        -------
        str
        """
        return Methods(self._record, labels_for(self._record, labels), self._masking(min_count)).text()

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
    ) -> "Axes":
        """Draw a love plot of the standardized differences, with a line at 0.1.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
        data, min_count
            As for `balance`.
        labels : dict, optional
            What to call columns and levels.
        save
            As for `plot`.

        Returns
        -------
        matplotlib.axes.Axes
        """
        names = labels_for(self._record, labels, data)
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
        return finished(over_time_plots.adherence(self._record, ax, labels_for(self._record, labels)), save)

    def plot_states(
        self, ax: "Axes | None" = None, *, labels: GivenLabels | None = None, save: File | None = None
    ) -> "Axes":
        """For `estimate_history`: draw each arm's states, stacked, up to the last of the fit's times.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
        labels, save
            As for `plot`.

        Returns
        -------
        matplotlib.axes.Axes
        """
        return finished(over_time_plots.states(self._record, ax, labels_for(self._record, labels)), save)

    def __repr__(self) -> str:
        return summarise(self._record).text()

    def _repr_html_(self) -> str:
        return summarise(self._record).html()


def record_of(fit: Effects) -> Record:
    """The one way in, for the rest of the package."""
    return fit._record
