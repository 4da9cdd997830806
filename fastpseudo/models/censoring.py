"""The chance of staying uncensored (Cao, Web Appendices 4.2 and 5.4).

    G(t | x) = exp(-L(t) exp(x'b))

``L`` is kept as ``hazard``, and each row's ``exp(x'b)`` as ``risk``.
"""

from collections.abc import Sequence
from copy import copy
from typing import Any

import numpy as np

from fastpseudo_kernels.runtime.arrays import Flags, Floats
from fastpseudo_kernels.runtime.binning import look_up, sum_tails, tally
from fastpseudo_kernels.runtime.parallel import run
from fastpseudo_kernels.survival.cox import Cox
from fastpseudo_kernels.survival.risk_sets import RiskSets

from ..core.errors import FitError, InputError
from ..core.log import Log
from ..core.messages import shown
from ..core.voice import Message
from ..inputs.formulas.covariates import Covariates
from ..inputs.formulas.design import Design
from ..inputs.options.plan import Plan
from ..inputs.tables.cohort import Cohort
from .terms import Coefficients, Terms, arm_model, check_cox, cox_coefficients, empty_levels

_LARGEST_EXPONENT = 300.0  # The variance holds the square of a weight.


class CensoringFit:
    """One model, for some ``rows``. By itself it is the reverse Kaplan-Meier curve.

    ``hazard`` is cumulative, at each slot of the censoring times. A row's ``slot`` is the last at which it could have
    been censored, and ``censored`` flags the censorings that count.
    """

    def __init__(self, cohort: Cohort, rows: slice, label: Any, weight: Floats | None = None) -> None:
        time, failed = cohort.time[rows], cohort.status[rows] > 0
        self.rows, self.label, self._weight = rows, label, (cohort.weight if weight is None else weight)[rows]
        # At the last time everyone leaves, which says nothing about who is censored sooner.
        self.censored: Flags = ~failed & (time < time.max())
        pooled = cohort.arm[rows.start] != cohort.arm[rows.stop - 1]
        sets = RiskSets.of(time, self.censored, np.argsort(time, kind="stable") if pooled else None)
        self.times = sets.time[1:]
        self.slot, self._entered = sets.leaving_first(time, failed).slot, sets.entering(cohort.entry_of(rows)).entered
        self.risk, self.hazard = self._fit()

    def _fit(self) -> tuple[Floats, Floats]:
        size = len(self.times) + 1
        self._lost = tally(self.slot, size, self._weight * self.censored)
        self._staying = sum_tails(tally(self.slot, size, self._weight * ~self.censored))
        self._staying[:-1] += sum_tails(self._lost)[1:]
        return np.ones(len(self.slot)), np.cumsum(np.log1p(self._lost / self._staying))

    def before(self, times: Floats) -> Any:
        """Return the slot that holds the hazard just before each time."""
        return np.searchsorted(self.times, times)

    def pull_back(self, on_hazard: Floats, on_log_risk: Floats, rows: slice, out: Floats) -> None:
        """Pull back derivatives in the hazard and the log risks.

        ``rows`` are those of ``on_log_risk``, counted from this model's first.
        """
        on_jump = sum_tails(on_hazard) / self._staying
        passing = -np.cumsum(on_jump * self._lost / (self._lost + self._staying), axis=1)
        look_up(out, passing, self.slot, self._weight, self.rows.start)
        look_up(out, on_jump, self.slot, self._weight * self.censored, self.rows.start)

    def coefficients(self) -> Coefficients:
        return Coefficients({"arm": [], "term": []}, np.empty(0), lambda out: None)


class CoxCensoringFit(CensoringFit):
    def __init__(
        self, cohort: Cohort, rows: slice, label: Any, covariates: Covariates, design: Design, log: Log
    ) -> None:
        super().__init__(cohort, rows, label)
        self._cox, count = None, int(self.censored.sum())
        if not count:
            return
        name = "censoring model" if rows == cohort.everyone else arm_model("censoring", label)
        self._terms = Terms(design, cohort.weight, rows, name, log)
        if (width := len(self._terms.names) - 1) > count:
            words = (
                "The {name} has {width:count covariate} but only {count:count censoring} before the end of follow-up."
            )
            advice = "Use fewer covariates, censoring='1', or one model for all arms with by_arm=False."
            raise FitError(Message(words, advice, name=name, width=width, count=count))
        self._cox = Cox(self._terms.basis.values[1:], self.slot, self.censored, self._weight, self._entered)
        check_cox(
            self._cox,
            self._terms,
            lambda: empty_levels(cohort, covariates, rows, self.censored),
            "nobody is censored",
            log,
        )
        self.risk, self.hazard = self._cox.risk, self._cox.hazard

    def _fit(self) -> tuple[Floats, Floats]:
        return np.ones(len(self.slot)), np.zeros(1)

    def pull_back(self, on_hazard: Floats, on_log_risk: Floats, rows: slice, out: Floats) -> None:
        if self._cox is not None:
            self._cox.pull_back(on_hazard, self._cox.project(on_log_risk, rows), out, self.rows.start)

    def coefficients(self) -> Coefficients:
        if self._cox is None:
            return super().coefficients()
        return cox_coefficients(self._cox, self._terms, self.rows.start, arm=self.label)


class CensoringModel:
    """A fit for each arm, or one for all. Without ``covariates`` it is the reverse Kaplan-Meier curve, over all arms or
    of each.

    A learner's predictions are not kept here, so it has no ``fits``.
    """

    def __init__(self, cohort: Cohort, plan: Plan, log: Log) -> None:
        covariates, by_arm = plan.censoring, plan.by_arm
        self._arms = cohort.arms
        self.smallest = np.ones(len(cohort.arms))
        self.fits: Sequence[CensoringFit]
        if covariates is None and plan.method.censoring_curves:
            self.fits = [CensoringFit(cohort, *group) for group in zip(cohort.rows, cohort.arms, strict=True)]
            return
        if covariates is None or "censoring" in plan.learners:
            self.fits = [] if covariates else [CensoringFit(cohort, cohort.everyone, "all")]
            return
        design = cohort.design(covariates)
        groups = (
            list(zip(cohort.rows, cohort.arms, strict=True))
            if by_arm and plan.treatment is not None
            else [(cohort.everyone, "all")]
        )
        self.fits = run(
            lambda group: CoxCensoringFit(cohort, *group, covariates, design, log), groups, rows=len(cohort)
        )

    def of(self, rows: slice) -> tuple[CensoringFit, slice]:
        """Return the fit that covers one arm's rows, and where they stand in it."""
        fit = next(fit for fit in self.fits if fit.rows.start <= rows.start < fit.rows.stop)
        return fit, slice(rows.start - fit.rows.start, rows.stop - fit.rows.start)

    def record(self, arm: int, exponent: float) -> None:
        """Keep the smallest chance, ``exp(-exponent)``, that an estimator divides by in an arm."""
        where = f" in arm {shown(self._arms[arm])}" if len(self._arms) > 1 else ""
        if not exponent <= _LARGEST_EXPONENT:
            raise FitError(
                f"A censoring probability{where} is exp(-{exponent:.0f}), too small to represent as a weight. "
                "Ask for an earlier time, or use fewer censoring covariates."
            )
        self.smallest[arm] = np.exp(-exponent)

    def unused(self) -> "CensoringModel":
        """Return the same fits, for another estimator to record its own smallest chances in."""
        model = copy(self)
        model.smallest = np.ones(len(self._arms))
        return model

    def coefficients(self) -> Coefficients:
        if not self.fits:
            raise InputError("This fit's censoring model is a learner, which has no coefficients.")
        return Coefficients.joined([fit.coefficients() for fit in self.fits])
