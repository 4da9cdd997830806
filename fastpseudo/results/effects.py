"""`Effects`, the result of every comparison of arms."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from fastpseudo_kernels.arrays import Floats, Ints

from ..errors import InputError
from ..estimators.analysis import Analysis
from ..estimators.weighted_cox import WeightedCox
from ..inputs.messages import Log, choice, shown
from ..inputs.times import asked_times
from ..models.terms import Coefficients
from . import balance, plots, wording
from .bootstrap import bootstrap
from .derivatives import derivatives_of
from .inference import Inference, Pooled, sandwich
from .report import Report
from .small_sample import SmallSample
from .tables import Curves, Tests, coefficient_table

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Effects:
    """Each arm's estimates over time, with their covariance. Print it for a summary.

    It is made by `estimate`, `estimate_trial`, `pool` and `Effects.bootstrap`, never directly. Tables are ordered by
    time as asked, and then by arm.
    """

    def __init__(self, analysis: Analysis, inference: Inference, log: Log) -> None:
        self._analysis, self._log = analysis, log
        self._cohort, self._plan, grid = analysis.setting.cohort, analysis.setting.plan, analysis.grid
        self._curves = Curves(inference, self._cohort.arms, self._plan.estimand, grid.times, grid.asked, grid.place)

    def _view(self, small_sample: bool) -> Curves:
        curves = self._curves
        return replace(curves, inference=SmallSample(curves.inference, self._analysis)) if small_sample else curves

    def arms(self, level: float = 0.95, band: bool = False, *, small_sample: bool = False) -> pd.DataFrame:
        """Each arm's estimate at each time.

        Parameters
        ----------
        level : float
            The confidence level.
        band : bool
            Make each arm's intervals simultaneous over the times.
        small_sample : bool
            Correct the standard errors for leverage, and use Satterthwaite's degrees of freedom. That improves coverage
            where few rows carry the weight, and changes little elsewhere.

        Returns
        -------
        DataFrame
            ``arm``, ``time``, ``estimate``, ``se``, ``lower``, ``upper``. Intervals stay in the estimand's range.
        """
        return self._view(small_sample).arms_table(level, band)

    def contrasts(
        self,
        scale: str = "difference",
        reference: Any = None,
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
        log = Log()
        table = self._view(small_sample).contrasts_table(scale, reference, level, band, log)
        log.emit()
        return table

    def average(
        self, start: float | None = None, stop: float | None = None, scale: str = "difference", reference: Any = None,
        level: float = 0.95,
    ) -> pd.DataFrame:  # fmt: skip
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
        times = self._curves.times
        low, high = np.asarray(asked_times([times[0] if start is None else start, times[-1] if stop is None else stop]))
        if not times[0] * (1 - 1e-9) <= low <= high <= times[-1] * (1 + 1e-9):
            raise InputError(
                f"start and stop must lie, in that order, within the fit's times: {times[0]:g} to {times[-1]:g}."
            )
        # Each node's value is interpolated between two times, so it hands its weight on to those.
        nodes = np.concatenate([[low], times[(low < times) & (times < high)], [high]])
        widths = np.diff(nodes) / (high - low) if high > low else np.ones(1)
        mass, place = (np.append(widths, 0) + np.append(0, widths)) / 2, np.interp(nodes, times, np.arange(len(times)))
        weights = np.zeros(len(times))
        np.add.at(weights, np.floor(place).astype(int), mass * (1 - place % 1))
        np.add.at(weights, np.ceil(place).astype(int), mass * (place % 1))
        end, inference = np.array([high]), self._curves.inference.averaged(weights)
        curves = replace(self._curves, inference=inference, times=end, asked=end, place=np.zeros(1, int))
        table = curves.contrasts_table(scale, reference, level, False, log := Log()).rename(columns={"time": "stop"})
        table.insert(2, "start", low)
        log.emit()
        return table

    def test(self) -> Tests:
        """Test that all arms are equal at each time, and that each pair's whole curves are equal.

        Returns
        -------
        Tests
            A named pair of DataFrames, ``at_times`` and ``curves``.
        """
        return self._curves.tests()

    def _single(self, member: str) -> Analysis:
        if isinstance(self._curves.inference, Pooled):
            raise InputError(f"{member} belongs to one imputed data set. Use it on the fits that went into pool.")
        return self._analysis

    def _rows(self) -> tuple[Ints, pd.Index]:
        """The order that puts the rows used as the user had them, and their index."""
        order, index = self._cohort.in_user_order(), self._cohort.origin.index
        index = pd.RangeIndex(self._cohort.origin.rows) if index is None else index
        return order, index if len(order) == len(index) else index.take(self._cohort.source[order])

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
        analysis = self._single("influence")
        if self._plan.trial is not None and self._plan.trial.estimator == "model":
            raise InputError(
                "estimator='model' has no influence function; its errors come from the bootstrap. Use 'residual'."
            )
        place = analysis.grid.find(time)
        return derivatives_of(analysis).at(slice(place, place + 1))[1][:, 0].T[self._cohort.in_user_order()]

    @property
    def weights(self) -> pd.Series:
        """Each used row's balancing weight ``h / e``, without its sampling weight, indexed like the user's rows."""
        order, index = self._rows()
        return pd.Series((self._single("weights").balancing.weight / self._cohort.weight)[order], index, name="weight")

    @property
    def scores(self) -> pd.DataFrame:
        """The propensity scores of each row used, one column for each arm, indexed like the user's rows."""
        order, index = self._rows()
        return pd.DataFrame(self._single("scores").balancing.scores.T[order], index, list(self._cohort.arms))

    @property
    def predictions(self) -> Floats:
        """A trial's predictions, of shape (rows used, arms, times), as `estimate_trial` takes them."""
        predictions = getattr(self._single("predictions").estimator, "predictions", None)
        if predictions is None:
            raise InputError("This fit used no predictions. They come from estimate_trial with covariates.")
        return predictions[:, self._curves.place].transpose(2, 0, 1)[self._cohort.in_user_order()]

    def balance(self, data: Any = None) -> pd.DataFrame:
        """Covariate balance, before trimming and weighting and after.

        Parameters
        ----------
        data : table, optional
            Covariates for the rows of the table that was analysed. By default, those of the propensity model, or
            of the other models if it has none.

        Returns
        -------
        DataFrame
            A row for each number and each level of a factor (the second, if there are two): ``covariate``; each arm's
            mean, as ``before_<arm>`` and ``after_<arm>``; the largest absolute standardized difference between two
            arms, ``smd_before`` and ``smd_after``; and the largest Kolmogorov-Smirnov distance, ``ks_before`` and
            ``ks_after``.
        """
        return balance.balance_table(self._single("balance"), data)

    def overlap(self) -> pd.DataFrame:
        """The scores and weights of each arm.

        Returns
        -------
        DataFrame
            ``arm``; ``rows`` used and ``trimmed``; Kish's ``effective_size``; the ``largest_weight``, and the
            ``largest_share`` of the arm's total; the range of the arm's score in its own rows, ``own_score_min`` and
            ``own_score_max``, and in all rows, ``score_min`` and ``score_max``.
        """
        return balance.overlap_table(self._single("overlap"))

    def censoring(self) -> pd.DataFrame:
        """How far the censoring model is stretched. For its coefficients see `coefficients`.

        Returns
        -------
        DataFrame
            ``arm``, the number ``censored``, and the ``smallest_probability`` of being uncensored that was used.
        """
        return balance.censoring_table(self._single("censoring"))

    def _table(self, coefficients: Coefficients, level: float, exponentiate: bool = False) -> pd.DataFrame:
        return coefficient_table(coefficients.labels, sandwich(coefficients, self._cohort)[0], level, exponentiate)

    def coefficients(self, model: str = "propensity", level: float = 0.95) -> pd.DataFrame:
        """A fitted model's coefficients, with robust standard errors.

        Parameters
        ----------
        model : {"propensity", "censoring", "outcome"}
            The first gives each later arm's log odds against the first arm, or the probit's coefficients. The others
            give log hazard ratios; ``"outcome"`` is the Cox model of the two Cox methods.
        level : float
            The confidence level.

        Returns
        -------
        DataFrame
            ``arm`` where there is a model for each, ``term``, ``estimate``, ``se``, ``lower``, ``upper``, ``p_value``.
        """
        analysis = self._single("coefficients")
        models = {
            "propensity": analysis.balancing.model,
            "censoring": analysis.setting.censoring,
            "outcome": analysis.estimator,
        }
        method = getattr(models[choice("model", model, models)], "coefficients", None)
        if method is None:
            remedy = (
                "They exist for the Cox methods; see also fp.regress."
                if model == "outcome"
                else f"Pass a formula as {model}=."
            )
            raise InputError(f"This fit has no {model} model with one set of coefficients. {remedy}")
        return self._table(method(), level)

    def hazard_ratios(self, reference: Any = None, level: float = 0.95) -> pd.DataFrame:
        """The marginal hazard ratios of ``method="weighted-cox"``, with closed-form standard errors.

        Parameters
        ----------
        reference, level
            As for `contrasts`.

        Returns
        -------
        DataFrame
            As for `contrasts` on the ratio scale, without ``time``.
        """
        inference = self._curves.inference
        if isinstance(inference, Pooled) or not isinstance(estimator := self._analysis.estimator, WeightedCox):
            self._single("hazard_ratios")
            raise InputError(f"Hazard ratios come from method='weighted-cox', not {shown(self._plan.method)}.")
        return self._table(estimator.log_ratios(self._curves.pairs(reference)), level, exponentiate=True)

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
        analysis, log = self._single("bootstrap"), Log()
        inference = bootstrap(analysis, self._curves.inference.estimates, n, seed, n_jobs, log)
        log.emit()
        return Effects(analysis, inference, analysis.setting.log.joined(log))

    def _axis_names(self) -> tuple[str, str]:
        unit = " (days)" * self._cohort.origin.days
        return f"{self._plan.time}{unit}", wording.quantity(self._cohort, self._plan)

    @property
    def _steps(self) -> bool:
        return self._plan.estimand not in ("rmst", "rmtl") and self._plan.method != "spline-hazard"

    def plot(
        self, ax: "Axes | None" = None, *, level: float = 0.95, band: bool = False, at_risk: bool = True
    ) -> "Axes":
        """Draw each arm's curve with its interval.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            By default, a new figure.
        level, band
            As for `arms`.
        at_risk : bool
            Write the unweighted numbers at risk under the axis.

        Returns
        -------
        matplotlib.axes.Axes
        """
        room = 0.17 * (len(self._cohort.arms) + 1) * at_risk
        axes = plots.lines(ax, self.arms(level, band), ["arm"], self._steps, self._axis_names(), room)
        if at_risk:
            plots.numbers_at_risk(axes, self._cohort)
        return axes

    def plot_contrasts(
        self, ax: "Axes | None" = None, *, scale: str = "difference", reference: Any = None, level: float = 0.95,
        band: bool = False,
    ) -> "Axes":  # fmt: skip
        """Draw the contrasts over time.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
        scale, reference, level, band
            As for `contrasts`. With more than four arms, ``reference`` is by default the first.

        Returns
        -------
        matplotlib.axes.Axes
        """
        if reference is None and len(self._cohort.arms) > 4:
            reference = self._cohort.arms[0]
        table, (time, quantity) = self.contrasts(scale, reference, level, band), self._axis_names()
        axes = plots.lines(ax, table, ["arm", "reference"], self._steps, (time, f"{quantity}: {scale}"))
        axes.axhline(float(scale == "ratio"), color="0.4", linewidth=0.8, zorder=1)
        if scale == "ratio":
            axes.set_yscale("log")
        return axes

    def plot_balance(self, ax: "Axes | None" = None, *, data: Any = None) -> "Axes":
        """Draw a love plot of the standardized differences, with a line at 0.1.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
        data
            As for `balance`.

        Returns
        -------
        matplotlib.axes.Axes
        """
        return plots.love(ax, self.balance(data))

    def plot_overlap(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the distributions of the scores in each arm.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.axes.Axes
        """
        return plots.score_distributions(ax, self._cohort, self._single("plot_overlap").balancing.scores)

    def _report(
        self, scale: str = "difference", reference: Any = None, level: float = 0.95, band: bool = False,
        small_sample: bool = False, every_time: bool = False,
    ) -> Report:  # fmt: skip
        curves, notes, log = self._view(small_sample), wording.notes(self._log), Log()
        if len(curves.asked) > 8 and not every_time:
            some = np.argsort(curves.asked)[np.arange(1, 6) * len(curves.asked) // 5 - 1]
            notes.insert(0, f"Note: 5 of the {len(curves.asked):,} times are shown.")
            curves = replace(curves, asked=curves.asked[some], place=curves.place[some])
        arms, contrasts = curves.arms_table(level, band), curves.contrasts_table(scale, reference, level, band, log)
        log.emit()
        intervals = f"{100 * level:g}% {'small-sample ' * small_sample}{'simultaneous bands' if band else 'intervals'}"
        heading = "Ratios, arm over reference" if scale == "ratio" else "Differences, arm minus reference"
        tables = {f"Arms, with {intervals}": arms, heading: contrasts}
        if self._plan.method == "weighted-cox" and not isinstance(curves.inference, Pooled):
            tables["Hazard ratios, with closed-form errors"] = self.hazard_ratios(reference, level)
        title = f"{wording.quantity(self._cohort, self._plan)}, by {self._plan.treatment}"
        return Report(title, wording.facts(self._analysis.setting, curves.inference), tables, notes)

    def __repr__(self) -> str:
        return self._report().text()

    def _repr_html_(self) -> str:
        return self._report().html()
