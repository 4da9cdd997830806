"""``method="spline-hazard"``: in each arm, a weighted penalised spline for the log hazard.

This is Mao's estimator as Zeng gives it in Appendix B. With ``U(t)`` the splines and ``w`` the balancing weights, ``a``
maximises

    sum_i w_i (event_i U(time_i)'a - integral from 0 to time_i of exp(U(t)'a))  -  penalty(a)

The spline is cubic, with knots at quantiles of the event times, and is taken as constant on short bins, so the fit
needs only each bin's weighted events and person-time. Its second differences are penalised. The penalty is the one
on a fixed grid with the best AIC.
"""

from functools import partial

import numpy as np

from fastpseudo_kernels.regression.newton import Point, maximise
from fastpseudo_kernels.runtime.arrays import Floats, Ints
from fastpseudo_kernels.runtime.binning import look_up, sum_tails, tally
from fastpseudo_kernels.runtime.parallel import run

from ..core.errors import FitError
from ..core.messages import shown
from ..inputs.options.declarations import Method
from ..models.balancing import Balancing
from .base import AnalysisSet, Block
from .hazards import less_kaplan_meier

_MOST_INTERVALS = 20
_BINS = 16
_PENALTIES = 10.0 ** np.arange(4, -2, -1)


def bin_edges(time: Floats, event_times: Floats, start: float) -> Floats:
    """Return equal bins between knots. A knot has at least four distinct event times, so ties cannot become spikes."""
    intervals = int(np.clip((np.count_nonzero(np.diff(event_times)) + 1) // 4, 1, _MOST_INTERVALS))
    inner = event_times[np.arange(1, intervals) * len(event_times) // intervals]
    knots = np.unique(np.concatenate([[start], inner, time[-1:]]))
    # The small offset keeps times that are recorded as round numbers off the edges, where rounding would pick their
    # bin.
    edges = np.interp(np.arange((len(knots) - 1) * _BINS + 1) / _BINS + 1e-6, np.arange(len(knots)), knots)
    edges[0] = start
    return edges


def spline_basis(bins: int) -> tuple[Floats, Floats]:
    """Return uniform cubic B-splines at the bins' middles, (bins, splines), and the differences that are penalised."""
    from scipy.interpolate import BSpline

    intervals = bins // _BINS
    basis = BSpline.design_matrix((np.arange(bins) + 0.5) / _BINS, np.arange(-3.0, intervals + 4), 3).toarray()
    first, second = (np.diff(np.eye(intervals + 3), order, axis=0) for order in (1, 2))
    # A trace of the first differences keeps the fit finite when all events fall at one end.
    return basis, np.vstack([second, np.sqrt(1e-3) * first])


class _Arm:
    def __init__(self, sample: AnalysisSet, balancing: Balancing, arm: int) -> None:
        self.rows = rows = sample.cohort.rows[arm]
        time, weight, label = sample.cohort.time[rows], balancing.share(rows), sample.cohort.arms[arm]
        failed = (sample.cohort.status[rows] > 0) & (weight > 0)
        self._edges, self._rate = np.array([0.0, time[-1]]), np.zeros(1)
        if not failed.any():
            return
        if not time[weight > 0].any():
            raise FitError(f"Arm {shown(label)} has no follow-up after time 0 to fit a hazard to. Use another method.")
        entry = sample.cohort.entry_of(rows)
        self._edges = bin_edges(time, time[failed], 0.0 if entry is None else entry.min())
        width = np.diff(self._edges)
        self._weight = weight / weight[failed].sum()
        self._failing = self._weight * failed
        # A row's time at risk is that up to its exit, less that up to its entry.
        self._ends = [self._located(time, self._weight)]
        if entry is not None:
            self._ends.append(self._located(entry, -self._weight))
        events, exposure = tally(self._ends[0][0], len(width), self._failing), np.zeros(len(width))
        for index, inside, whole in self._ends:
            exposure += tally(index, len(width), inside)
            exposure[:-1] += sum_tails(tally(index, len(width), whole))[1:] * width[:-1]
        self._basis, roughness = spline_basis(len(width))
        if not self._choose(events, exposure, roughness, int(failed.sum()), 1 / np.square(self._failing).sum()):
            raise FitError(f"The spline for arm {shown(label)} did not converge. Use method='kaplan-meier'.")

    def _located(self, time: Floats, weight: Floats) -> tuple[Ints, Floats, Floats]:
        """Return each time's bin, its weighted time inside that bin, and its weight in the earlier ones."""
        index = np.maximum(np.searchsorted(self._edges, time) - 1, 0)
        return index, weight * (time - self._edges.take(index)), weight

    def _choose(self, events: Floats, exposure: Floats, roughness: Floats, count: int, effective: float) -> bool:
        """Fit from the smoothest penalty down. The likelihood is per event; ``effective`` is Kish's count of them."""
        basis, base = self._basis, -np.log(exposure.sum())
        best, parameters = np.inf, np.zeros(basis.shape[1])
        for penalty in _PENALTIES:
            root = roughness * np.sqrt(penalty / count)
            matrix = root.T @ root

            def objective(parameters: Floats, root: Floats = root) -> Point[tuple[Floats, float]]:
                # Differencing first keeps the rounding error of a heavy penalty out of the line search.
                eta, bends = basis @ parameters, root @ parameters
                rate = np.exp(base + eta)
                fit = float(events @ eta - exposure @ rate)
                information = (basis.T * (exposure * rate)) @ basis + root.T @ root
                gradient = (events - exposure * rate) @ basis - bends @ root
                return Point(fit - float(bends @ bends) / 2, gradient, information, (rate, fit))

            optimum = maximise(objective, parameters)
            if not optimum.converged:
                break
            parameters, (rate, fit) = optimum.parameters, optimum.point.state
            criterion = len(matrix) - np.sum(optimum.inverse * matrix) - effective * fit
            if criterion < best - 1e-6:
                best, self._rate, self._inverse, self._pull = criterion, rate, optimum.inverse, matrix @ parameters
        return bool(np.isfinite(best))

    def values(self, estimand: str, times: Floats) -> tuple[Floats, Floats]:
        """Return the estimates, and their derivatives with respect to each bin's log hazard."""
        lengths = np.clip(times[:, None] - self._edges[:-1], 0.0, np.diff(self._edges))
        steps = lengths * self._rate
        survival = np.exp(-np.cumsum(steps, axis=1))
        value, gradient = survival[:, -1], -steps * survival[:, -1:]
        if estimand in ("rmst", "rmtl"):
            safe = np.maximum(steps, 1e-300)
            areas = np.hstack([np.ones((len(times), 1)), survival[:, :-1]]) * lengths * (-np.expm1(-safe) / safe)
            value = areas.sum(axis=1) + value * np.maximum(times - self._edges[-1], 0.0)
            gradient = survival * lengths - areas - steps * (value[:, None] - np.cumsum(areas, axis=1))
            value = value + np.minimum(times, self._edges[0])
        if estimand in ("survival", "rmst"):
            return value, gradient
        return (1.0 if estimand == "cif" else times) - value, -gradient

    def pull_back(self, on_log_rate: Floats) -> Floats:
        out = np.zeros((len(on_log_rate), self.rows.stop - self.rows.start))
        if not self._rate.any():
            return out
        solved = on_log_rate @ self._basis @ self._inverse
        curve = solved @ self._basis.T
        whole = curve * (self._rate * np.diff(self._edges))
        # An event adds to the likelihood's denominator as well, which shifts its balance with the penalty.
        look_up(out, curve - (solved @ self._pull)[:, None], self._ends[0][0], self._failing)
        for index, inside, weight in self._ends:
            look_up(out, -curve * self._rate, index, inside)
            look_up(out, whole - np.cumsum(whole, axis=1), index, weight)
        return out

    def risk(self, times: Floats) -> Floats:
        return -np.expm1(-np.interp(times, self._edges, np.append(0.0, np.cumsum(self._rate * np.diff(self._edges)))))


class SplineHazard:
    def __init__(self, sample: AnalysisSet, balancing: Balancing) -> None:
        self._sample, self._balancing, cohort = sample, balancing, sample.cohort
        fit = partial(run, lambda arm: _Arm(sample, balancing, arm), range(len(cohort.arms)), rows=len(cohort) // 8)
        self._arms: list[_Arm] = sample.once("splines", fit)

    def _at(self, times: Floats, out: Floats | None) -> Floats:
        estimates = []
        for position, arm in enumerate(self._arms):
            values, gradient = arm.values(self._sample.plan.estimand, times)
            estimates.append(values)
            if out is not None:
                self._balancing.pull_back(out[position], arm.pull_back(gradient), arm.rows)
        return np.array(estimates)

    def evaluate(self, block: Block, out: Floats | None) -> Floats:
        return self._at(self._sample.times[block], out)

    def whole_curves(self, times: Floats) -> Floats:
        return np.array([arm.risk(times) for arm in self._arms])

    def departure(self, times: Floats, out: Floats | None) -> Floats:
        return less_kaplan_meier(self._at(times, out), self._sample, self._balancing, times, out)


METHODS = [
    Method(
        name="spline-hazard",
        build=SplineHazard,
        wording="{weighted}penalised spline for each arm's log hazard",
        options=("calibrate", "entry"),
        competing_risks=False,
        papers=("zeng",),
        censoring_given="arm",
        smooth=True,
        holds_fixed="the spline's knots and penalty",
        misfit="the spline is too smooth there, as at the first events or at tied ones",
    )
]
