"""``follow-up``: part of the population cannot be followed to the time."""

from collections.abc import Hashable
from dataclasses import dataclass
from itertools import product

import numpy as np

from fastpseudo_kernels.runtime.arrays import Floats, Ints
from fastpseudo_kernels.survival.estimands import EVENT_FREE, payoffs

from ..core.messages import label_text, listing, shown
from ..inputs.options.times import beyond
from ..inputs.tables.columns import Column
from ..models.values import WeightedOutcomes
from .evidence import Evidence, worst
from .finding import MATERIAL, SMALL_SAMPLE, Finding, beyond_noise
from .overlap import dominance
from .remedies import outcome_model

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
    """``who``, a ``share`` of the rows, are followed no further than ``last``. All can reach ``common``.

    ``name`` is the covariate that tells them apart, and ``closing`` the longest follow-up among those like each row.
    """

    name: Hashable
    closing: Floats
    who: str
    share: float
    last: float
    common: float


def _groups(column: Column) -> Ints:
    """A factor's levels, or tenths of a number."""
    if column.coded:
        return column.values.astype(np.int64)
    values = column.numbers()
    some = np.sort(values[:: max(len(values) // 20_000, 1)])
    cuts = np.unique(some)
    groups = np.zeros(len(values), np.uint8)
    for cut in cuts if len(cuts) <= 2 * _GROUPS else some[len(some) * np.arange(1, _GROUPS) // _GROUPS]:
        groups += (values > cut).view(np.uint8)  # For so few cuts, quicker than a search.
    return groups.astype(np.int64)


def reach(evidence: Evidence, time: float) -> Reach | None:
    """The covariate for which most rows are in groups whose follow-up closes before ``time``, if chance cannot
    explain it.
    """
    if ("reach", time) in evidence.kept:
        return evidence.kept["reach", time]
    cohort, best = evidence.cohort, None
    reaching = np.mean(cohort.time >= time)
    for name in evidence.plan.variables:
        column = cohort.variables[name]
        group = _groups(column)
        sizes, last, censored = np.bincount(group), np.zeros(group.max() + 1), np.zeros(group.max() + 1)
        np.maximum.at(last, group, cohort.time)
        np.maximum.at(censored, group, cohort.time * ~cohort.failed)
        short = (last < time) & (censored > 0.9 * last) & (sizes > 0)
        share = sizes[short].sum() / len(cohort)
        if sizes[short].sum() * reaching > 10 and (best is None or share > best.share):
            if column.coded:
                which = listing([column.levels[code] for code in np.flatnonzero(short)], 4)
            else:
                values = column.numbers()[short.take(group)]
                which = " to ".join(
                    dict.fromkeys(label_text(float(f"{end:.5g}")) for end in (values.min(), values.max()))
                )
            best = Reach(
                name,
                last.take(group),
                f"{shown(name)} of {which}",
                share,
                float(last[short].max()),
                float(last[short].min()),
            )
    evidence.kept["reach", time] = best
    return best


def _who(evidence: Evidence, time: float) -> str:
    short, cohort, model = reach(evidence, time), evidence.cohort, evidence.sample.censoring
    if short is not None:
        return (
            f"Rows with {short.who}, {short.share:.0%} of all, are followed no further than "
            f"{cohort.clock(short.last):.4g}; the last time that all can reach is {cohort.clock(short.common):.4g}."
        )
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
        which = shown(column.levels[np.bincount(column.values[top]).argmax()])
    else:
        which = " to ".join(dict.fromkeys(f"{end:.3g}" for end in np.quantile(column.numbers()[top], [0.05, 0.95])))
    return f"Those least likely to be followed have {shown(column.name)} of {which}."


class _Shortfall:
    def __init__(self, evidence: Evidence) -> None:
        assert evidence.sample.censoring is not None
        self._evidence, self._model = evidence, evidence.sample.censoring

    def _level(self, arm: int, time: float) -> float:
        """The outcome of those who are lost, for whom a weighted outcome counts 0."""
        evidence = self._evidence
        return float(
            payoffs(evidence.plan.estimand, np.array([time]))[0, EVENT_FREE] or evidence.plain_values(time)[arm]
        )

    def unseen(self, arm: int, time: float) -> tuple[float, float]:
        """The share of an arm that is still free of events when it goes out of reach, and the bias that this
        may cause.
        """
        evidence, rows = self._evidence, self._evidence.arms[arm]
        fit, own = self._model.of(rows)
        exponent = fit.hazard[fit.before(np.array([time]))] * fit.risk[own]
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
        """What an arm's censoring weights add up to, and the bias, if their distance from 1 is more than noise."""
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
    ends = cohort.time[[rows.stop - 1 for rows in evidence.arms]]
    latest = (times * evidence.asked).max(axis=1)
    arm = int((ends - latest).argmin())
    asked, last = (float(cohort.clock(own[arm])) for own in (latest, ends))
    passed = not beyond(latest[[arm]], ends[arm])
    words = f"Every arm is followed to time {asked:.12g}."
    if not passed:
        words = (
            f"{evidence.subject(arm)} is followed only to {last:.12g}, and time {asked:.12g} is past that. "
            "Later values are carried forward, or rest on the other arms."
        )
    remedies = () if passed else ("an earlier time",)
    return Finding(
        check="follow-up", passed=passed, arm=arm, time=asked, value=asked, limit=last, words=words, remedies=remedies
    )


def _resting_on_the_model(evidence: Evidence, past: Finding) -> Finding:
    """The outcome model stands in for those who cannot be followed. That is no fault, but it must be said."""
    time, model = evidence.times[-1], evidence.censoring
    arms = [] if model is None else range(len(evidence.arms))
    if all(_Shortfall(evidence).unseen(arm, time)[0] < _WORTH_A_NOTE for arm in arms) and reach(evidence, time) is None:
        return past
    words = f"{_who(evidence, time)} For them the result at time {evidence.when(-1):g} rests on the outcome model."
    return Finding(
        check="follow-up",
        passed=True,
        time=evidence.when(-1),
        value=past.value,
        limit=past.limit,
        words=words,
        noted=True,
    )


def _dominated(evidence: Evidence, chance: float, arm: int, b: int, share: float) -> str:
    return (
        f"The smallest censoring probability used in {evidence.name(arm)} is {chance:.2g}, and five rows carry "
        f"{share:.0%} of its variance at time {evidence.when(b):g}, so the standard errors may be too small."
    )


def _costly(evidence: Evidence) -> Finding | None:
    """Extreme censoring weights can leave an interval honest, and yet far wider than it need be."""
    model = evidence.sample.censoring
    if model is None or evidence.inference is None or model.smallest.min() >= _SMALL_CHANCE:
        return None
    cost = np.array(evidence.cost()) * (model.smallest < _SMALL_CHANCE)
    if cost[arm := int(cost.argmax())] <= _FAR_COSTLIER:
        return None
    words = (
        f"The smallest censoring probability used in {evidence.name(arm)} is {model.smallest[arm]:.2g}, which makes "
        f"its standard error at time {evidence.when(-1):g} {cost[arm]:.1f} times that of its own Kaplan-Meier curve."
    )
    remedies = ("an earlier time", "fewer covariates in censoring=")
    return Finding(
        check="follow-up",
        passed=False,
        arm=arm,
        time=evidence.when(-1),
        value=cost[arm],
        limit=_FAR_COSTLIER,
        words=words,
        remedies=remedies,
    )


def follow_up(evidence: Evidence) -> Finding:
    """``value`` is the time against the last one followed; or, with a censoring model, the bias in standard errors."""
    past, model = _past_an_arm(evidence), evidence.sample.censoring
    if past.passed and evidence.plan.method.censoring_given == "outcome":
        if model is not None and (found := dominance(evidence, model.smallest < _SMALL_CHANCE)) is not None:
            arm, b, value, limit = found
            words = _dominated(evidence, model.smallest[arm], arm, b, value)
            remedies = ("an earlier time", SMALL_SAMPLE)
            return Finding(
                check="follow-up",
                passed=False,
                arm=arm,
                time=evidence.when(b),
                value=value,
                limit=limit,
                words=words,
                remedies=remedies,
            )
        return _costly(evidence) or _resting_on_the_model(evidence, past)
    if not past.passed or model is None or evidence.plan.censoring is None:
        return past
    shortfall, errors = _Shortfall(evidence), evidence.errors
    critical, (beyond_reach, unseen, totals, missing) = beyond_noise(errors.size / 2), np.zeros((4, *errors.shape))
    for arm, b in product(range(len(errors)), range(len(evidence.times))):
        beyond_reach[arm, b], unseen[arm, b] = shortfall.unseen(arm, evidence.times[b])
        totals[arm, b], missing[arm, b] = shortfall.total(arm, evidence.times[b], errors[arm, b], critical)
    ratios: Floats = np.maximum(unseen, missing) / errors
    arm, b = worst(ratios)
    value, limit = ratios[arm, b], MATERIAL
    if missing[arm, b] > MATERIAL * errors[arm, b]:
        words = (
            f"At time {evidence.when(b):g} the censoring weights of {evidence.name(arm)} add up to "
            f"{totals[arm, b]:.3g} of it, and not to 1."
        )
    elif value > limit:
        words = (
            f"In {evidence.name(arm)}, {beyond_reach[arm, b]:.1%} of the population has almost no chance of being "
            f"followed to time {evidence.when(b):g}."
        )
    elif (found := dominance(evidence, model.smallest < _SMALL_CHANCE)) is not None:
        arm, b, value, limit = found
        words = _dominated(evidence, model.smallest[arm], arm, b, value)
    elif (costly := _costly(evidence)) is not None:
        return costly
    else:
        words = "The censoring weights add up to each arm, and too few of them are extreme to matter."
        return Finding(
            check="follow-up", passed=True, arm=arm, time=evidence.when(b), value=value, limit=limit, words=words
        )
    return Finding(
        check="follow-up",
        passed=False,
        arm=arm,
        time=evidence.when(b),
        value=value,
        limit=limit,
        words=f"{words} {_who(evidence, evidence.times[b])}",
        remedies=outcome_model(evidence) + evidence.earlier_time(evidence.times[b], shortfall.is_sound),
    )
