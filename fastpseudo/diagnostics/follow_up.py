"""``follow-up``: part of the population cannot be followed to the time."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from fastpseudo_kernels.runtime.arrays import Floats, Ints
from fastpseudo_kernels.survival.estimands import EVENT_FREE, payoffs

from ..core.voice import Message
from ..inputs.options.times import beyond
from ..inputs.tables.columns import Column
from ..models.values import WeightedOutcomes
from .evidence import Evidence, Spot
from .finding import EARLIER_TIME, MATERIAL, SMALL_SAMPLE, Finding, Remedy, beyond_noise
from .kinds import FOLLOW_UP
from .overlap import dominance
from .remedies import outcome_model
from .support import with_levels

_RARE = 3.0
"""A chance below ``exp(-3)``, or 5%, of staying uncensored."""
_UNSEEN = 0.5
"""Rows are out of reach if, together, fewer than this many of them are expected to stay uncensored."""
_OTHER_PROGNOSIS = 0.15
"""Hazard methods lend the others' hazard to those out of reach. This is a typical error of that, in their survival."""
_SMALL_CHANCE = 0.01
_WORTH_A_NOTE = 0.05
_GROUPS = 10
_FAR_COSTLIER = 2.0


@dataclass(frozen=True)
class Reach:
    """Some patients cannot be followed for as long as the rest.

    ``who``, a ``share`` of the rows, are followed no further than ``last``. All can reach ``common``.

    ``name`` is the covariate that tells them apart, and ``closing`` the longest follow-up among those like each row.
    """

    name: Hashable
    closing: Floats
    who: Message
    share: float
    last: float
    common: float


def _groups(column: Column) -> Ints:
    """Return a factor's levels, or tenths of a number."""
    if column.coded:
        return column.values.astype(np.int64)
    values = column.numbers()
    some = np.sort(values[:: max(len(values) // 20_000, 1)])
    cuts = np.unique(some)
    groups = np.zeros(len(values), np.uint8)
    for cut in cuts if len(cuts) <= 2 * _GROUPS else some[len(some) * np.arange(1, _GROUPS) // _GROUPS]:
        groups += (values > cut).view(np.uint8)  # For so few cuts, quicker than a search.
    return groups.astype(np.int64)


def _between(name: Hashable, low: float, high: float, digits: int) -> Message:
    low, high = (float(f"{end:.{digits}g}") for end in (low, high))
    template = "{name:covariate} of {low:.15g}" + ("" if low == high else " to {high:.15g}")
    return Message(template, name=name, low=low, high=high)


def reach(evidence: Evidence, time: float, among: tuple[Hashable, ...] = ()) -> Reach | None:
    """Return the covariate for which most rows are in groups whose follow-up closes before ``time``, if chance cannot
    explain it. It is looked for ``among`` some, or else among all.
    """
    return evidence.once(("reach", time, among), lambda: _reach(evidence, time, among))


def _reach(evidence: Evidence, time: float, among: tuple[Hashable, ...]) -> Reach | None:
    cohort, best = evidence.cohort, None
    reaching = np.mean(cohort.time >= time)
    for name in among or evidence.plan.variables:
        column = cohort.variables[name]
        group = _groups(column)
        sizes, last, censored = np.bincount(group), np.zeros(group.max() + 1), np.zeros(group.max() + 1)
        np.maximum.at(last, group, cohort.time)
        np.maximum.at(censored, group, cohort.time * ~cohort.failed)
        short = (last < time) & (censored > 0.9 * last) & (sizes > 0)
        share = sizes[short].sum() / len(cohort)
        if sizes[short].sum() * reaching > 10 and (best is None or share > best.share):
            if column.coded:
                who = with_levels(column, np.flatnonzero(short))
            else:
                values = column.numbers()[short.take(group)]
                who = _between(name, values.min(), values.max(), 5)
            best = Reach(name, last.take(group), who, share, float(last[short].max()), float(last[short].min()))
    return best


def _who(evidence: Evidence, time: float) -> str:
    short, cohort, model = reach(evidence, time), evidence.cohort, evidence.sample.censoring
    if short is not None:
        words = (
            "{Rows} with {who}, {share:.0%} of all, are followed no further than {last:.4g}; the last time that all "
            "can reach is {common:.4g}."
        )
        last, common = cohort.clock(short.last), cohort.clock(short.common)
        return Message(words, who=short.who, share=short.share, last=last, common=common)
    assert model is not None and evidence.plan.censoring is not None
    log_risk = np.concatenate([np.log(fit.risk) for fit in model.fits])
    top, gaps = log_risk >= np.quantile(log_risk, 0.95), {}
    for name in evidence.plan.censoring.variables:
        values = cohort.variables[name].values.astype(float)
        gaps[name] = abs(values[top].mean() - values.mean()) / (values.std() or 1.0)
    if not gaps:
        return "Censoring may depend on covariates that its model lacks."
    column = cohort.variables[max(gaps, key=gaps.__getitem__)]
    if column.coded:
        who = with_levels(column, [int(np.bincount(column.values[top]).argmax())])
    else:
        low, high = np.quantile(column.numbers()[top], [0.05, 0.95])
        who = _between(column.name, low, high, 3)
    return Message("Those least likely to be followed have {who}.", who=who)


class _Shortfall:
    def __init__(self, evidence: Evidence) -> None:
        assert evidence.sample.censoring is not None
        self._evidence, self._model = evidence, evidence.sample.censoring

    def _level(self, arm: int, time: float) -> float:
        """Return the outcome of those who are lost, for whom a weighted outcome counts 0."""
        evidence = self._evidence
        return float(
            payoffs(evidence.plan.estimand, np.array([time]))[0, EVENT_FREE] or evidence.plain_values(time)[arm]
        )

    def unseen(self, arm: int, time: float) -> tuple[float, float]:
        """Return the share of an arm that is still free of events when it goes out of reach, and the bias that this may
        cause.
        """
        evidence, rows = self._evidence, self._evidence.arms[arm]
        fit, model_rows = self._model.of(rows)
        exponent = fit.hazard[fit.before(np.array([time]))] * fit.risk[model_rows]
        rare = np.flatnonzero(exponent > _RARE)
        ordered = np.sort(exponent[rare])[::-1]
        count = np.searchsorted(np.cumsum(np.exp(-ordered)), _UNSEEN)
        group = rare if count == len(rare) else rare[exponent[rare] > ordered[count]]
        if not len(group):
            return 0.0, 0.0
        share, ends = evidence.shares[arm][group], evidence.cohort.time[rows][group]
        failing = share * ((evidence.cohort.status[rows][group] > 0) & (ends <= time))
        event_free = share.sum() * np.prod(1 - failing / np.maximum(np.cumsum(share[::-1])[::-1], 1e-300))
        if evidence.plan.method.weighs_outcomes:
            return event_free, event_free * self._level(arm, time)
        gone = min(ends[-1], time) / time
        span = time * (1 - gone) ** 2 / 2 if evidence.plan.estimand in ("rmst", "rmtl") else 1 - gone
        return event_free, event_free * span * _OTHER_PROGNOSIS

    def total(self, arm: int, time: float, se: float, critical: float) -> tuple[float, float]:
        """Return what an arm's censoring weights add up to, and the bias, if their distance from 1 is more than
        noise.
        """
        evidence, rows = self._evidence, self._evidence.arms[arm]
        if not evidence.plan.method.weighs_outcomes:
            return 1.0, 0.0
        payoff, share = payoffs("survival", np.array([time])), evidence.shares[arm]
        outcomes = WeightedOutcomes(evidence.cohort, self._model)
        terms = outcomes.weights(payoff, rows) * share
        total = float(terms.sum())
        bias = abs(total - 1) * self._level(arm, time)
        if bias > MATERIAL * se:
            by_row = np.zeros((1, len(evidence.cohort)))
            outcomes.pull_back_weights(payoff, terms, rows, by_row)
            by_row[:, rows] += terms - total * share
            if abs(total - 1) < critical * evidence.noise(by_row)[0]:
                return total, 0.0
        return total, bias

    def is_sound(self, arm: int, time: float, se: float) -> bool:
        return max(self.unseen(arm, time)[1], self.total(arm, time, 0.0, 2.0)[1]) < 0.6 * MATERIAL * se


def _past_an_arm(evidence: Evidence) -> Finding:
    cohort, times = evidence.cohort, evidence.sample.times
    ends = cohort.last_times
    latest = (times * evidence.asked).max(axis=1)
    arm = int((ends - latest).argmin())
    asked, last = (float(cohort.clock(by_arm[arm])) for by_arm in (latest, ends))
    spot = Spot(asked, last, arm, asked)
    if not beyond(latest[[arm]], ends[arm]):
        return evidence.passes(FOLLOW_UP, spot, "Every arm is followed to {time:time .12g}.")
    words = (
        "{arm:Arm} is followed only to {last:.12g}, and {time:time .12g} is past that. Later values are carried "
        "forward, or rest on the other arms."
    )
    return evidence.fails(FOLLOW_UP, spot, words, [EARLIER_TIME], last=last)


def _resting_on_the_model(evidence: Evidence, past: Finding) -> Finding:
    """Note that the result rests on the outcome model.

    The outcome model stands in for those who cannot be followed. That is no fault, but it must be said.
    """
    time, model = evidence.times[-1], evidence.censoring
    arms = [] if model is None else range(len(evidence.arms))
    if all(_Shortfall(evidence).unseen(arm, time)[0] < _WORTH_A_NOTE for arm in arms) and reach(evidence, time) is None:
        return past
    words = "{who} For them the result at {time:time} rests on the outcome model."
    spot = evidence.spot(None, -1, past.value, past.limit)
    return replace(evidence.passes(FOLLOW_UP, spot, words, who=_who(evidence, time)), noted=True)


def _dominated(evidence: Evidence) -> Finding | None:
    """Fail if a tiny chance of staying uncensored lets five rows carry the variance."""
    model = evidence.sample.censoring
    if model is None or (spot := dominance(evidence, model.smallest < _SMALL_CHANCE)) is None:
        return None
    words = (
        "The smallest censoring probability used in {arm:arm} is {chance:.2g}, and five {rows} carry {value:.0%} of "
        "its variance at {time:time}, so the standard errors may be too small."
    )
    return evidence.fails(FOLLOW_UP, spot, words, chance=model.smallest[spot.cell[0]])


def _costly(evidence: Evidence) -> Finding | None:
    """Check that censoring weights do not cost too much precision.

    Extreme censoring weights can leave an interval honest, and yet far wider than it need be.
    """
    model = evidence.sample.censoring
    if model is None or evidence.inference is None or model.smallest.min() >= _SMALL_CHANCE:
        return None
    cost = np.array(evidence.cost()) * (model.smallest < _SMALL_CHANCE)
    if cost[arm := int(cost.argmax())] <= _FAR_COSTLIER:
        return None
    words = (
        "The smallest censoring probability used in {arm:arm} is {chance:.2g}, which makes its standard error at "
        "{time:time} {value:.1f} times that of its own Kaplan-Meier curve."
    )
    remedies = (EARLIER_TIME, Remedy("fewer covariates in {censoring}", censoring=...))
    spot = evidence.spot(arm, -1, cost[arm], _FAR_COSTLIER)
    return evidence.fails(FOLLOW_UP, spot, words, remedies, chance=model.smallest[arm])


def follow_up(evidence: Evidence) -> Finding:
    """Check that the whole population can be followed to the time.

    ``value`` is the time against the last one followed; or, with a censoring model, the bias in standard errors.
    """
    past, model = _past_an_arm(evidence), evidence.sample.censoring
    if past.passed and evidence.plan.method.censoring_given == "outcome":
        if (dominated := _dominated(evidence)) is not None:
            return replace(dominated, remedies=(EARLIER_TIME, SMALL_SAMPLE))
        return _costly(evidence) or _resting_on_the_model(evidence, past)
    if not past.passed or model is None or evidence.plan.censoring is None:
        return past
    shortfall, errors = _Shortfall(evidence), evidence.errors
    critical, (beyond_reach, unseen, totals, missing) = beyond_noise(errors.size / 2), np.zeros((4, *errors.shape))
    for arm, b in product(range(len(errors)), range(len(evidence.times))):
        beyond_reach[arm, b], unseen[arm, b] = shortfall.unseen(arm, evidence.times[b])
        totals[arm, b], missing[arm, b] = shortfall.total(arm, evidence.times[b], errors[arm, b], critical)
    spot = evidence.worst(np.maximum(unseen, missing) / errors)
    if missing[spot.cell] > MATERIAL * errors[spot.cell]:
        words = "At {time:time} the censoring weights of {arm:arm} add up to {total:.3g} of it, and not to 1."
        found = evidence.fails(FOLLOW_UP, spot, words, total=totals[spot.cell])
    elif spot.value > MATERIAL:
        words = "In {arm:arm}, {share:.1%} of the population has almost no chance of being followed to {time:time}."
        found = evidence.fails(FOLLOW_UP, spot, words, share=beyond_reach[spot.cell])
    elif (dominated := _dominated(evidence)) is not None:
        found = dominated
    else:
        words = "The censoring weights add up to each arm, and too few of them are extreme to matter."
        return _costly(evidence) or evidence.passes(FOLLOW_UP, spot, words)
    time = evidence.times[np.flatnonzero(evidence.cohort.clock(evidence.times) == found.time)[0]]
    remedies = outcome_model(evidence) + evidence.earlier_time(time, shortfall.is_sound)
    return replace(found.followed_by(_who(evidence, time)), remedies=remedies)
