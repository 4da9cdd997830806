"""The checks of an emulation: its weights over time, the patients who still follow each arm, and its models'
covariates.
"""

from collections.abc import Hashable
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import cast

import numpy as np
from scipy import special

from fastpseudo_kernels.runtime.arrays import Floats, Ints
from fastpseudo_kernels.runtime.binning import tally

from ..core.errors import FitError, InputError
from ..core.log import Log
from ..core.messages import counted, listing, shown
from ..estimators.emulation import EMULATED, PooledTrials
from ..inputs.formulas.covariates import Covariates, extended
from ..models.adherence import LATER_MODELS, LaterModels
from ..models.trials import ArmTable, Emulated
from .counts import few_events
from .evidence import Evidence, worst
from .finding import MATERIAL, Finding
from .overlap import dominance, overlap

_FEWEST_FOLLOWING = 20
_UNEVEN = 0.3
"""The weights are to blame only if their effective size is below this share of the trials."""
_FEWEST_EFFECTIVE = 40.0
_OTHER_RISK = 0.5
"""Those whom nobody stands in for are taken to differ from the rest by this share of the risk."""
_MOVED = 2.58
"""In errors of the move itself. It is lenient, since the covariate has already been seen to predict leaving."""

_BEYOND_CHANCE = 0.01


def _fit_of(evidence: Evidence) -> Emulated:
    return cast(Emulated, evidence.sample.fitted[EMULATED])


def _periods(evidence: Evidence, table: ArmTable) -> Ints:
    """How many lie up to each judged time."""
    return np.clip(evidence.times.astype(np.int64), 1, np.count_nonzero(table.count))


def _unaccounted(table: ArmTable, fit: Emulated) -> Floats:
    """By period, the share of the arm that the weights have lost so far, or if negative invented.

    Those who stay stand in for those who leave, so apart from events and plain censoring the total should not change.
    """
    periods, trials = fit.trials.periods, table.trials
    gone = table.ended & (
        (trials.status > 0) | periods.closing.take(table.patient) | (not fit.later["censoring"].models)
    )
    expected = table.at_risk - tally(trials.length - 1, len(table.count), table.last * gone)
    ratios = np.divide(
        table.at_risk[1:], expected[:-1], out=np.ones(len(expected) - 1), where=expected[:-1] > 1e-9 * table.at_risk[0]
    )
    return 1 - np.append(1.0, np.cumprod(ratios))


def trial_weights(evidence: Evidence) -> Finding | None:
    """``overlap``. ``value`` is an effective size, a share of the variance, or a bias in standard errors."""
    fit = _fit_of(evidence)
    if (start := overlap(evidence)) is not None and not start.passed and not len(fit.trials.periods.demands):
        return start
    effective, uneven, lost = np.zeros((3, *evidence.errors.shape))
    for arm, table in enumerate(fit.arms):
        sizes, own = table.effective_size, _periods(evidence, table)
        effective[arm] = np.minimum.accumulate(sizes)[own - 1]
        uneven[arm] = np.minimum.accumulate(sizes / np.maximum(table.count, 1))[own - 1]
        risk = -np.diff(np.cumprod(1 - table.hazard(None)), prepend=1.0)
        lost[arm] = np.cumsum(_unaccounted(table, fit) * risk)[own - 1]
    ratios = _OTHER_RISK * np.abs(lost) * evidence.scale(evidence.times) / evidence.errors
    judged = np.isfinite(evidence.errors) & (uneven < _UNEVEN)
    if (found := dominance(evidence, judged.any(axis=1))) is not None:
        arm, b, value, limit = found
        words = (
            f"A few patients dominate the variance: the five largest carry {value:.0%} of it in {evidence.name(arm)}"
        )
    elif (judged & (effective < _FEWEST_EFFECTIVE)).any():
        arm, b = worst(np.where(judged, -effective, -np.inf))
        value, limit = effective[arm, b], _FEWEST_EFFECTIVE
        words = (
            f"A few patients carry the weight: in some period, those who still follow {evidence.name(arm)} count as "
            f"{value:.0f}"
        )
    elif ratios.max() > MATERIAL:
        (arm, b), value, limit = worst(ratios), ratios.max(), MATERIAL
        share = _unaccounted(fit.arms[arm], fit)[_periods(evidence, fit.arms[arm])[b] - 1]
        words = (
            f"Those who keep to {evidence.name(arm)} should stand in for all who leave it, but their weights add up to "
            f"{1 - share:.0%} of that. Some kinds of patient hardly ever keep to it, or the adherence model does not "
            "fit"
        )
    else:
        arm, b = worst(-effective)
        words = (
            f"The weight is spread over many in every period: those in {evidence.name(arm)} count as "
            f"{effective[arm, b]:,.0f} or more."
        )
        return Finding(
            check="overlap", passed=True, arm=arm, value=effective[arm, b], limit=_FEWEST_EFFECTIVE, words=words
        )
    words += f". The interval at time {evidence.when(b):g} may be too narrow, or off centre."
    remedies = ("an earlier time", "a strategy that more patients follow")
    return Finding(
        check="overlap",
        passed=False,
        arm=arm,
        time=evidence.when(b),
        value=value,
        limit=limit,
        words=words,
        remedies=remedies,
    )


def few_follow(evidence: Evidence) -> Finding:
    """``few-events``, which counts patients and distinct events, however many trials they are in."""
    fit = _fit_of(evidence)
    for arm, table in enumerate(fit.arms):
        asked = np.flatnonzero(evidence.asked[arm]) if not evidence.open_ended else evidence.positions
        if len(asked) and (time := np.floor(evidence.sample.times[asked[-1]])) <= table.trials.length.max():
            count = len(np.unique(table.patient[table.trials.length >= time]))
            if count < _FEWEST_FOLLOWING and not evidence.focus.summed:
                words = (
                    f"Only {counted(count, 'patient')} still follow {evidence.name(arm)} at time {time:g}, too few "
                    "for a normal interval."
                )
                remedies = ("an earlier time", "a strategy that more patients follow")
                return Finding(
                    check="few-events",
                    passed=False,
                    arm=arm,
                    time=float(time),
                    value=count,
                    limit=_FEWEST_FOLLOWING,
                    words=words,
                    remedies=remedies,
                )
    return few_events(evidence)


def _candidates(evidence: Evidence, fit: Emulated, option: str, model: Covariates | None) -> list[Hashable]:
    """The covariates that some model has and this one lacks, and that are known in all of its rows."""
    periods, trials = fit.trials.periods, fit.trials
    rows = trials.may_leave if option == "adherence" else trials.may_be_lost
    return [
        name
        for name, column in periods.columns.items()
        if name not in (*(model.variables if model else ()), evidence.plan.time)
        and (column.missing is None or not (column.missing & rows).any())
    ]


def _likelihood(later: LaterModels) -> tuple[float, int]:
    return sum(model.log_likelihood for model in later.models), sum(len(model.inverse) for model in later.models)


class _Larger:
    """The models of one ``option``, ``fitted`` again with the covariates ``names`` too."""

    def __init__(self, fit: Emulated, option: str, model: Covariates | None, names: list[Hashable]) -> None:
        self._trials, self._option, self._model, self._names = fit.trials, option, model, names
        self._base = _likelihood(self._with([]) if model is None else fit.later[option])
        self.fitted = self._with(names)

    def _with(self, names: list[Hashable]) -> LaterModels:
        return LATER_MODELS[self._option](self._trials, extended(self._model, self._option, names), Log())

    def _p_value(self, later: LaterModels) -> float:
        value, size = _likelihood(later)
        return float(special.chdtrc(max(size - self._base[1], 1), max(2 * (value - self._base[0]), 0.0)))

    @property
    def predicts(self) -> bool:
        """Whether together they predict leaving, beyond chance."""
        return self._p_value(self.fitted) <= _BEYOND_CHANCE

    @cached_property
    def strongest_first(self) -> list[Hashable]:
        """It takes a fit for each, so only a warning asks for it."""
        if len(self._names) > 1:
            with suppress(FitError, InputError):
                return sorted(self._names, key=lambda name: self._p_value(self._with([name])))
        return self._names


def _lacking(evidence: Evidence, fit: Emulated) -> dict[str, _Larger]:
    """The models that lack something which predicts leaving. Intention to treat has no use for one of adherence."""
    emulation, found = evidence.plan.emulation, {}
    assert emulation is not None
    for option in ("censoring",) if emulation.adherence is None else ("censoring", "adherence"):
        names = _candidates(evidence, fit, option, model := emulation.models[option])
        if names and (larger := _Larger(fit, option, model, names)).predicts:
            found[option] = larger
    return found


def left_out_of_a_model(evidence: Evidence) -> Finding | None:
    """``adherence``.

    The fit is made again with the covariates that its models lack, and ``value`` is how far it moves.
    """
    analysis, fit = evidence.analysis, _fit_of(evidence)
    assert analysis is not None
    none = "No covariate that a model lacks predicts both leaving and the outcome, by enough to matter."
    try:
        if not (lacking := analysis.sample.once("lacking", lambda: _lacking(evidence, fit))):
            return evidence.finding("adherence", np.zeros(evidence.errors.shape), True, none)
        larger = {option: own.fitted for option, own in lacking.items()}
        other = analysis.sample.once("fuller", lambda: fit.with_models(larger))
    except (FitError, InputError):  # The larger models cannot be fitted, so nothing can be said.
        return None
    refitted = PooledTrials(replace(analysis.sample, fitted={EMULATED: other}), analysis.balancing)
    ours, theirs = np.zeros((2, *evidence.errors.shape, len(analysis.admitted)))
    gaps = analysis.estimator.evaluate(evidence.positions, ours) - refitted.evaluate(evidence.positions, theirs)
    noise = np.linalg.norm(analysis.admitted.by_cluster(ours - theirs), axis=-1)
    ratios = evidence.in_errors(gaps * (np.abs(gaps) > _MOVED * noise))
    if ratios.max() <= MATERIAL:
        return evidence.finding("adherence", ratios, True, none)
    (arm, b), option = worst(ratios), "adherence" if "adherence" in lacking else "censoring"
    words = (
        f"{shown(lacking[option].strongest_first[0])} predicts "
        f"{'leaving the strategy' if option == 'adherence' else 'loss to follow-up'}, and the outcome too, but is not "
        f"allowed for. With it, the estimate for {evidence.name(arm)} or its contrasts at time {evidence.when(b):g} "
        f"would move by {ratios[arm, b]:.1f} standard errors."
    )
    remedy = " and ".join(f"adding {listing(own.strongest_first, 4)} to {option}=" for option, own in lacking.items())
    return evidence.finding("adherence", ratios, False, words, (remedy,))
