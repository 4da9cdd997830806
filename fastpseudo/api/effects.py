"""`Effects`, the result of every comparison of arms."""

from collections.abc import Sequence

import pandas as pd

from ..core.messages import public_class
from ..inputs.options.aliases import Estimand, Label, RepeatedEstimand, Scale, Times
from ..reporting.methods import Methods
from ..reporting.summaries import summarise
from ..results import hazard_ratios, measures, quantiles, tables
from ..results.journal import Results, shown_times
from ..results.labels import GivenLabels, labels_for
from ..results.record import Record, asked_again, resampled
from ..results.tables import Intervals, Tests
from .effects_benefit import EffectsBenefit
from .effects_patients import EffectsPatients
from .effects_plots import EffectsPlots


@public_class
class Effects(EffectsPatients, EffectsPlots, EffectsBenefit):
    """Each arm's estimates over time, with their covariance. Print it for a summary.

    It is made by the entry points, `pool` and `Effects.bootstrap`, never directly. Tables are ordered by
    time as asked, and then by arm. Quantiles, hazard ratios and their tests are checked for themselves: a failure
    warns, and the table has the rows of `diagnostics` in ``attrs["diagnostics"]``.
    """

    def arms(self, level: float = 0.95, band: bool = False, *, small_sample: bool = False) -> pd.DataFrame:
        """Return each arm's estimate at each time.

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
        scale : {"difference", "ratio", "risk difference", "risk ratio"}
            The last two compare one minus survival, or the cumulative incidence. A ratio's interval and test are built
            on the log scale; its ``se`` is that of the ratio itself. Where an estimate is not positive there is no
            ratio, and the row is left out with a warning.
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

    def at(
        self,
        times: Times | None = None,
        *,
        estimand: Estimand | RepeatedEstimand | None = None,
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
        record.full_log().emit()
        return Effects(record)

    def quantiles(
        self, q: float | Sequence[float] = 0.5, level: float = 0.95, *, small_sample: bool = False
    ) -> pd.DataFrame:
        """Find when a share of each arm has had the event; by default the adjusted median.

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
        return self._emitted(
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
        return self._emitted(found.contrasts(scale, reference))

    def hazard_ratios(
        self, reference: Label = None, level: float = 0.95, *, until: float | None = None, subdistribution: bool = False
    ) -> pd.DataFrame:
        """Return marginal hazard ratios, from a Cox model on the arm alone.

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
        return self._emitted(hazard_ratios.hazard_ratios(self._record, reference, level, until, subdistribution))

    def logrank(self, until: float | None = None, *, subdistribution: bool = False) -> pd.DataFrame:
        """Return the weighted log-rank test that no arm differs: the score test of the model of `hazard_ratios`.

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
        return self._emitted(hazard_ratios.logrank(self._record, until, subdistribution))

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
        return self._emitted(hazard_ratios.proportional_hazards(self._record, until, subdistribution))

    def nnt(self, reference: Label = None, level: float = 0.95, *, small_sample: bool = False) -> pd.DataFrame:
        """Say how many must get the arm, in place of the reference, for one event fewer by each time.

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
        """Say how strongly an unmeasured confounder must go with both arm and event, as a risk ratio, to explain a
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
        """Return every check that applies to this fit, passed or not.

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

    def results_table(
        self,
        reference: Label = None,
        level: float = 0.95,
        *,
        labels: GivenLabels | None = None,
        min_count: int | None = None,
        small_sample: bool = False,
    ) -> pd.DataFrame:
        """Return the results as a journal prints them: a row for each arm and time, or for a few times of a curve.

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

    def methods(self, *, labels: GivenLabels | None = None, min_count: int | None = None) -> str:
        """Return a paragraph for a paper that says what this call did, and then its references.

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

    def summary(self) -> str:
        """Return the text that printing gives: what was done, the estimates, and any notes and warnings.

        Returns
        -------
        str
        """
        return summarise(self._record).text()

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return summarise(self._record).html()


def record_of(fit: Effects) -> Record:
    """Return the record behind a result, for the rest of the package."""
    return fit._record
