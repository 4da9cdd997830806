"""The members of `Effects` that describe the patients and the fitted models."""

from functools import partial
from typing import Literal, get_args

import pandas as pd

from fastpseudo_kernels.runtime.arrays import Floats

from ..core.messages import choice, public_class
from ..inputs.options.aliases import Data
from ..results import balance, rows, tables
from ..results.coefficients import model_table
from ..results.follow_up import flow_table, follow_up_table
from ..results.labels import GivenLabels, labels_for
from ..results.table_one import table_one
from .effects_base import EffectsBase, check_no_data

ModelName = Literal["propensity", "censoring", "outcome", "adherence", "timing"]


@public_class
class EffectsPatients(EffectsBase):
    """None of these compares the arms' outcomes."""

    def influence(self, time: float) -> Floats:
        """Return each row's derivative of each arm's estimate, with respect to the log of its case weight.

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
        """Return each used row's balancing weight ``h / e``, without its sampling weight, indexed like the
        user's rows.
        """
        return self._design.weights(self._record)

    @property
    def scores(self) -> pd.DataFrame:
        """Return the propensity scores of each row used, one column for each arm, indexed like the user's rows."""
        return self._design.scores(self._record)

    @property
    def predictions(self) -> Floats:
        """Return a trial's predictions, of shape (rows used, arms, times), as `estimate_trial` takes them."""
        return self._design.predictions(self._record)

    def period_weights(self) -> pd.DataFrame:
        """Write out the weights of `emulate`, with a row for each trial, arm and period up to the last of the times.

        Returns
        -------
        DataFrame
            The patient's ``id``; the trial's ``start``, as the table has it; the ``arm``; the ``period`` of follow-up,
            from 1; and the ``weight``, after any cap, and without the sampling weight or the share in ``followed``.
        """
        return self._design.period_weights(self._record)

    def balance(
        self, data: Data | None = None, *, min_count: int | None = None, by_period: bool = False
    ) -> pd.DataFrame:
        """Return covariate balance, before trimming and weighting and after.

        Parameters
        ----------
        data : table, optional
            Covariates for the rows of the table that was analysed. By default, those of the propensity model, or
            of the other models if it has none.
        min_count : int, optional
            Leave out the levels that `table_one` would hide.
        by_period : bool
            For `emulate` per protocol: compare, in each arm and period, those who keep to the arm with all who could
            have left it then. In the first period those are all the trials.

        Returns
        -------
        DataFrame
            A row for each number and each level of a factor (the second, if there are two): ``covariate``; each arm's
            mean, as ``before_<arm>`` and ``after_<arm>``; the largest absolute standardized difference between two
            arms, ``smd_before`` and ``smd_after``; and the largest Kolmogorov-Smirnov distance, ``ks_before`` and
            ``ks_after``. By period: ``arm``, ``period`` and ``covariate``; ``mean_all``; the mean of those who keep to
            the arm, without that period's weights and with them, ``mean_before`` and ``mean_after``; and their
            standardized differences from the first, ``smd_before`` and ``smd_after``.
        """
        if by_period:
            check_no_data(data)
            return self._design.period_balance(self._record, self._masking(min_count))
        return tables.averaged(
            self._record, partial(balance.balance_table, data=data, masking=self._masking(min_count))
        )

    def overlap(self, *, min_count: int | None = None) -> pd.DataFrame:
        """Return the scores and weights of each arm.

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
        """Say how far the censoring model is stretched. For its coefficients see `coefficients`.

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

    def coefficients(self, model: ModelName = "propensity", level: float = 0.95) -> pd.DataFrame:
        """Return a fitted model's coefficients, with robust standard errors.

        Parameters
        ----------
        model : {"propensity", "censoring", "outcome", "adherence", "timing"}
            The first gives each later arm's log odds against the first arm, or the probit's coefficients. The others
            give log hazard ratios; ``"outcome"`` is the Cox model of the two Cox methods. For `emulate`, the
            censoring models give log odds of being lost, and the adherence models those of each treatment after the
            ``previous`` one. With a grace period, ``"timing"`` gives each arm's log hazard ratios of starting,
            in each stretch from ``start`` to ``stop``.
        level : float
            The confidence level.

        Returns
        -------
        DataFrame
            ``arm`` where there is a model for each, ``term``, ``estimate``, ``se``, ``lower``, ``upper``, ``p_value``.
        """
        return model_table(self._record, choice("model", model, get_args(ModelName)), level, self._design.coefficients)

    def table_one(
        self,
        data: Data | None = None,
        *,
        labels: GivenLabels | None = None,
        min_count: int | None = None,
        compact: bool = False,
    ) -> pd.DataFrame:
        """Return the patients in each arm before and after weighting, as journals print them.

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

    def follow_up(self, *, until: float | None = None, min_count: int | None = None) -> pd.DataFrame:
        """Say how long each arm was followed, without weights.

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
            ``shared``. For `emulate` the rows are trials, and ``patients``, ``distinct_events`` and the patients who
            were ``lost`` follow. With entry times the last is ``late_entries``.
        """
        return follow_up_table(self._record, self._masking(min_count), until)

    def flow(self, *, min_count: int | None = None) -> pd.DataFrame:
        """Return the table as it was given, and then each exclusion that removed a row.

        Parameters
        ----------
        min_count : int, optional
            Hide every count below this, and whatever would reveal one.

        Returns
        -------
        DataFrame
            ``step``, the ``rows`` that are left, and those ``excluded``.
        """
        return flow_table(self._record, self._masking(min_count))

    def adherence(self, *, min_count: int | None = None) -> pd.DataFrame:
        """Say when each arm started, with a grace period. For `emulate`, who kept to each arm, by period.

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
            ``events``; and the ``mean_weight``, ``largest_weight`` and ``effective_size``, which counts trials, and
            ``effective_patients``.
        """
        return self._design.adherence(self._record, self._masking(min_count))

    def transitions(self, *, until: float | None = None, min_count: int | None = None) -> pd.DataFrame:
        """Count the moves that were seen in a history, without weights.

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
        return self._design.transitions(self._record, self._masking(min_count), until)
