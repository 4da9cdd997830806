"""The checks of an emulation: its weights over time, the patients who still follow each arm, and its models'
covariates.
"""

from collections.abc import Hashable
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import special

from fastpseudo_kernels.regression.basis import orthonormal
from fastpseudo_kernels.runtime.arrays import Floats, Ints
from fastpseudo_kernels.survival.running_weights import TOTAL

from ...core.errors import FitError, InputError
from ...core.log import Log
from ...diagnostics.counts import few_events
from ...diagnostics.evidence import Evidence, Spot
from ...diagnostics.finding import EARLIER_TIME, MATERIAL, Finding, Remedy, adding
from ...diagnostics.kinds import FEW_EVENTS, OVERLAP_OF_ARMS, Fault
from ...diagnostics.overlap import dominance, overlap
from ...inputs.formulas.covariates import Covariates, extended, parse_covariates, written
from .at_start import (
    CLOSING_DATE,
    at_the_start,
    end_of_follow_up,
    first_treatment_matters,
    forget_the_start,
    of_the_fit,
    tells_the_closing_date,
)
from .estimator import EMULATED, PooledTrials, fit_of
from .later_models import LATER_MODELS, LaterModels, no_models, variables_at
from .options import options_of
from .weights import ArmTable, EmulatedTrials

ADHERENCE = Fault(
    "adherence", "Adherence", "Those who left a strategy differ in prognosis in a way that is not allowed for.", True
)
_REMEDIES = (EARLIER_TIME, Remedy("a strategy that more patients follow"))
_FEWEST_FOLLOWING = 20
_UNEVEN = 0.3
"""The weights are to blame only if their effective size is below this share of the trials."""
_FEWEST_EFFECTIVE = 40.0
_OTHER_RISK = 0.5
"""Those whom nobody stands in for are taken to differ from the rest by this share of the risk."""
_MOVED = 2.58
"""In errors of the move itself. It is lenient, since the covariate has already been seen to predict leaving."""

_BEYOND_CHANCE = 0.01


def periods_to(evidence: Evidence, table: ArmTable) -> Ints:
    """Say how many lie up to each judged time."""
    return np.clip(evidence.times.astype(np.int64), 1, np.count_nonzero(table.count))


def _unaccounted(table: ArmTable, fit: EmulatedTrials) -> Floats:
    """Return for each period the share of the arm that the weights have lost so far, or if negative invented.

    Those who stay stand in for those who leave, so apart from events and plain censoring the total should not change.
    """
    modelled = table.lost & bool(fit.later["censoring"].models)
    expected = table.sums[:, TOTAL] - table.weight_of(table.trials.ended & ~modelled)
    total = table.sums[:, TOTAL]
    ratios = np.divide(total[1:], expected[:-1], out=np.ones(len(expected) - 1), where=expected[:-1] > 1e-9 * total[0])
    return 1 - np.append(1.0, np.cumprod(ratios))


def trial_weights(evidence: Evidence) -> Finding | None:
    """Check that the weight is spread over many patients in every period.

    ``value`` is an effective size, a share of the variance, or a bias in standard errors.
    """
    fit = fit_of(evidence.analysis)
    strategies = len(fit.trials.periods.demands) > 0
    start = at_the_start(evidence) if strategies else evidence
    if first_treatment_matters(start) and (found := overlap(start)) is not None and not found.passed:
        return replace(found, arm=None) if strategies else found
    effective, uneven, lost = np.zeros((3, *evidence.errors.shape))
    loss_model = options_of(evidence.plan).loss_model
    counted = fit
    if fit.later["censoring"].models and loss_model and tells_the_closing_date(evidence, loss_model.variables):
        # Nobody can stand in for those who meet a closing date, and another check says if that matters.
        counted = fit.with_models({"censoring": no_models(fit.trials)})
    for arm, table in enumerate(fit.arms):
        sizes, periods = table.effective_size, periods_to(evidence, table)
        effective[arm] = np.minimum.accumulate(fit.effective_patients(arm))[periods - 1]
        uneven[arm] = np.minimum.accumulate(sizes / np.maximum(table.count, 1))[periods - 1]
        risk = -np.diff(np.cumprod(1 - table.hazard(None)), prepend=1.0)
        lost[arm] = np.cumsum(_unaccounted(counted.arms[arm], counted) * risk)[periods - 1]
    ratios = _OTHER_RISK * np.abs(lost) * evidence.scale(evidence.times) / evidence.errors
    judged = np.isfinite(evidence.errors) & (uneven < _UNEVEN)
    fewest = evidence.worst(np.where(judged, -effective, -np.inf))
    share = 0.0
    if (spot := dominance(evidence, judged.any(axis=1))) is not None:
        words = "A few patients dominate the variance: the five largest carry {value:.0%} of it in {arm:arm}"
    elif -fewest.value < _FEWEST_EFFECTIVE:
        spot = evidence.spot(*fewest.cell, -fewest.value, _FEWEST_EFFECTIVE)
        words = "A few patients carry the weight: in some period, those who still follow {arm:arm} count as {value:.0f}"
    elif (spot := evidence.worst(ratios)).value > MATERIAL:
        table = counted.arms[spot.cell[0]]
        share = 1 - _unaccounted(table, counted)[periods_to(evidence, table)[spot.position] - 1]
        words = (
            "Those who keep to {arm:arm} should stand in for all who leave it, but their weights add up to {share:.0%} "
            "of that. Some kinds of patient hardly ever keep to it, or the adherence model does not fit"
        )
    else:
        fewest = evidence.worst(-effective)
        words = "The weights are even enough: in every period, the patients in {arm:arm} count as {value:,.0f} or more."
        return evidence.passes(OVERLAP_OF_ARMS, Spot(-fewest.value, _FEWEST_EFFECTIVE, fewest.arm), words)
    words += ". The interval at {time:time} may be too narrow, or off centre."
    return evidence.fails(OVERLAP_OF_ARMS, spot, words, _REMEDIES, share=share)


def few_follow(evidence: Evidence) -> Finding:
    """Check that there are enough patients and distinct events, however many trials they are in."""
    fit = fit_of(evidence.analysis)
    for arm, table in enumerate(fit.arms):
        asked = np.flatnonzero(evidence.asked[arm]) if not evidence.open_ended else evidence.positions
        if len(asked) and (time := np.floor(evidence.sample.times[asked[-1]])) <= table.trials.length.max():
            count = int(np.count_nonzero(np.diff(table.trials.patient[table.trials.length >= time], prepend=-1)))
            if count < _FEWEST_FOLLOWING and not evidence.focus.summed:
                words = (
                    "Only {value:count patient} still follow {arm:arm} at {time:time}, too few for a normal interval."
                )
                return evidence.fails(FEW_EVENTS, Spot(count, _FEWEST_FOLLOWING, arm, float(time)), words, _REMEDIES)
    return few_events(evidence)


def _candidates(evidence: Evidence, fit: EmulatedTrials, option: str, model: Covariates | None) -> list[Hashable]:
    """Return the covariates that some model has and this one lacks, and that are known in all of its rows.

    One that tells who meets the closing date is of no use to a model for loss.
    """
    periods, trials = fit.trials.periods, fit.trials
    rows = trials.may_leave if option == "adherence" else trials.may_be_lost
    return [
        name
        for name, column in periods.columns.items()
        if name not in (*(model.variables if model else ()), evidence.plan.time)
        and (column.missing is None or not (column.missing & rows).any())
        and not (option == "censoring" and tells_the_closing_date(evidence, (name,)))
    ]


def _squares(fit: EmulatedTrials, option: str, model: Covariates | None) -> list[str]:
    """Return the squares of a model's numbers that a score test shows to be lacking."""
    plain = (
        [] if model is None else [name for name in model.variables if name in model.terms and name not in model.in_code]
    )
    scores = dict[Hashable, list[float]]()
    for fitted in fit.later[option].models if plain else ():
        rows, lag = fitted.rows.astype(np.int64), int(option == "adherence")
        numbers = {
            name: column.numbers()
            for name, column in variables_at(
                fit.trials, Covariates(option, variables=tuple(plain)), rows, rows - lag, Log()
            ).items()
            if not column.coded and not column.binary
        }
        for residual in fitted.residual if numbers else ():
            basis = orthonormal(fitted.basis, variance := residual**2 / (residual @ residual))
            for name, values in numbers.items():
                square = ((values - values.mean()) / (values.std() or 1.0)) ** 2
                terms = basis.unexplained(square, variance) * residual
                if terms @ terms > 1e-9 * (residual @ residual):
                    scores.setdefault(name, []).append(terms.sum() ** 2 / (terms @ terms))
    real = [
        name for name, parts in scores.items() if special.chdtrc(len(parts), sum(parts)) < _BEYOND_CHANCE / len(scores)
    ]
    return [f"I({written(name)}**2)" for name in real]


def _likelihood(later: LaterModels) -> tuple[float, int]:
    return sum(model.log_likelihood for model in later.models), sum(len(model.inverse) for model in later.models)


class _Larger:
    """The models of one ``option``, ``fitted`` again with the covariates ``names`` too, or with such terms."""

    def __init__(self, fit: EmulatedTrials, option: str, model: Covariates | None, names: list[Hashable]) -> None:
        self._trials, self._option, self._model, self._names = fit.trials, option, model, names
        self._base = _likelihood(self._with([]) if model is None else fit.later[option])
        self.fitted = self._with(names)

    def _with(self, names: list[Hashable]) -> LaterModels:
        columns = self._trials.periods.columns
        model = extended(self._model, self._option, [name for name in names if name in columns])
        if terms := " + ".join(str(name) for name in names if name not in columns):
            more = parse_covariates(self._option, terms, list(model.variables), {})
            model = replace(model, terms=(*model.terms, *more.terms), computed=(*model.computed, *more.computed))
        return LATER_MODELS[self._option](self._trials, model, Log())

    def _p_value(self, later: LaterModels) -> float:
        value, size = _likelihood(later)
        return float(special.chdtrc(max(size - self._base[1], 1), max(2 * (value - self._base[0]), 0.0)))

    @property
    def predicts(self) -> bool:
        """Say whether together they predict leaving, beyond chance."""
        return self._p_value(self.fitted) <= _BEYOND_CHANCE

    @cached_property
    def strongest_first(self) -> list[Hashable]:
        """List the added covariates by how well they predict leaving.

        It takes a fit for each, so only a warning asks for it.
        """
        if len(self._names) > 1:
            with suppress(FitError, InputError):
                return sorted(self._names, key=lambda name: self._p_value(self._with([name])))
        return self._names


def _lacking(evidence: Evidence, fit: EmulatedTrials) -> dict[str, _Larger]:
    """Return the models that lack something which predicts leaving.

    Intention to treat has no use for one of adherence.
    """
    emulation = options_of(evidence.plan)
    options = ("censoring", "adherence") if emulation.per_protocol else ("censoring",)
    lacking = {option: _candidates(evidence, fit, option, emulation.models[option]) for option in options}
    forget_the_start(evidence)
    found = {}
    for option, names in lacking.items():
        names += _squares(fit, option, model := emulation.models[option])
        if names and (larger := _Larger(fit, option, model, names)).predicts:
            found[option] = larger
    return found


def _moved(evidence: Evidence, fit: EmulatedTrials, other: EmulatedTrials) -> Spot:
    """Find the largest gap between two fits' estimates. One that would matter counts only if it is more than noise."""
    analysis = evidence.analysis
    assert analysis is not None
    ours, theirs = (
        PooledTrials(replace(analysis.sample, fitted={EMULATED: one}), analysis.balancing) for one in (fit, other)
    )
    gaps = ours.evaluate(evidence.positions, None) - theirs.evaluate(evidence.positions, None)
    if (spot := evidence.worst(evidence.in_errors(gaps))).value <= MATERIAL:  # Their noise takes far longer to find.
        return spot
    on_ours, on_theirs = np.zeros((2, *evidence.errors.shape, len(analysis.admitted)))
    ours.evaluate(evidence.positions, on_ours)
    theirs.evaluate(evidence.positions, on_theirs)
    noise = np.linalg.norm(analysis.admitted.by_cluster(on_ours - on_theirs), axis=-1)
    return evidence.worst(evidence.in_errors(gaps * (np.abs(gaps) > _MOVED * noise)))


def left_out_of_a_model(evidence: Evidence) -> Finding | None:
    """Check that no covariate which a model lacks predicts both leaving and the outcome.

    The fit is made again with the covariates that its models lack, and ``value`` is how far it moves.
    """
    analysis, fit = evidence.analysis, fit_of(evidence.analysis)
    assert analysis is not None
    none = "No covariate that a model lacks predicts both leaving and the outcome, by enough to matter."
    try:
        if not (lacking := analysis.sample.once("lacking", lambda: _lacking(evidence, fit))):
            return evidence.passes(ADHERENCE, evidence.spot(0, 0, 0.0), none)
        larger = {option: models.fitted for option, models in lacking.items()}
        spot = _moved(evidence, fit, fit.with_models(larger))
    except (FitError, InputError):  # The larger models cannot be fitted, so nothing can be said.
        return None
    if spot.value <= MATERIAL:
        return evidence.passes(ADHERENCE, spot, none)
    option, what = (
        ("adherence", "leaving the strategy") if "adherence" in lacking else ("censoring", "loss to follow-up")
    )
    words = (
        "{name:covariate} predicts {what}, and the outcome too, but is not allowed for. With it, the {estimate} for "
        "{arm:arm} or its contrasts at {time:time} would move by {value:.1f} standard errors."
    )
    columns = fit.trials.periods.columns
    terms = {
        keyword: [written(name) if name in columns else str(name) for name in model.strongest_first]
        for keyword, model in lacking.items()
    }
    found = evidence.fails(
        ADHERENCE, spot, words, [adding(**terms)], name=lacking[option].strongest_first[0], what=what
    )
    return replace(found, follows=option == "censoring" and CLOSING_DATE in evidence.kept)


def censoring_of_trials(start: Evidence) -> Finding | None:
    """Check for dependent censoring. Where a model for loss lacks a covariate, `left_out_of_a_model` says it better."""
    found, evidence = end_of_follow_up(start), of_the_fit(start)
    if found is None or found.passed or CLOSING_DATE in evidence.kept:
        return found
    lacking = left_out_of_a_model(evidence)
    return replace(found, follows=lacking is not None and not lacking.passed)
