"""``dependent-censoring``: those who leave differ in prognosis from those who stay.

When a row of weight ``w`` leaves at time u, the mean log hazard of the weight ``Y`` that is left falls by
``w (z - mean z) / Y``, where ``z`` is its prognostic score. The bias adds that up over the censorings, each times the
estimate's sensitivity to the hazard after u. With a censoring model, what the model expected is subtracted.
"""

import numpy as np

from fastpseudo_kernels.arrays import Floats, Ints
from fastpseudo_kernels.binning import sum_tails
from fastpseudo_kernels.products import combine, project
from fastpseudo_kernels.risk_sets import RiskSets

from ..inputs.messages import shown
from .evidence import Evidence, worst
from .finding import MATERIAL, Finding, beyond_noise
from .follow_up import reach
from .prognosis import Prognosis, culprit, predictor
from .remedies import outcome_model

_STEPS = 12
"""Under a censoring model the sensitivity is taken as constant on this many stretches of time."""


class _Departures:
    """One arm's censorings, less those that the method expects. `amounts` times the scores is the bias."""

    def __init__(self, evidence: Evidence, arm: int) -> None:
        cohort, rows, self._share = evidence.cohort, evidence.arms[arm], evidence.shares[arm]
        self._evidence, self._arm, self._time = evidence, arm, cohort.time[rows]
        self._failed = cohort.status[rows] > 0
        self._model = evidence.censoring
        if self._model is not None:
            return
        left = ~self._failed & (self._time < evidence.times[-1])
        strata = None if cohort.strata is None else cohort.strata[rows]
        sets = RiskSets.of(self._time, left, None, strata).entering(cohort.entry_of(rows))
        self._sets = sets = sets.leaving_first(self._time, self._failed)
        self._leaving = self._share * left
        lost, at_risk = sets.total(self._leaving), np.maximum(sets.at_risk(self._share), 1e-300)
        self._hazard = np.where(lost > 0, lost / at_risk, 0.0)
        staying = at_risk - lost
        if strata is not None:
            staying = np.append(sum_tails(self._share), 0.0)[np.searchsorted(self._time, sets.time, "right")]
        self._inverse = np.divide(1, np.maximum(staying, lost), out=np.zeros_like(lost), where=lost > 0)
        self._next = self._next_steps(sets.time)

    def _next_steps(self, times: Floats) -> Ints:
        return np.searchsorted(self._evidence.curves[self._arm].sets.time, times, "right")

    def _later(self, sensitivity: Floats, steps: Ints) -> Floats:
        """The sensitivity to the log hazard from each of the curve's ``steps`` on."""
        return np.append(sum_tails(sensitivity), 0.0).take(steps)

    def amounts(self, sensitivity: Floats, time: float) -> Floats:
        if self._model is None:
            effect = -self._later(sensitivity, self._next) * self._inverse
            own = (effect.take(self._sets.slot) * self._leaving)[None]
            return self._sets.add_exposure(own, -(effect * self._hazard)[None], self._share)[0]
        fit, rows = self._model.of(self._evidence.arms[self._arm])
        curve, risk = self._evidence.curves[self._arm], fit.risk[rows]
        edges = (
            np.quantile(self._time[self._time <= time], np.arange(_STEPS + 1) / _STEPS)
            if self._time[0] < time
            else [0, time]
        )
        edges = np.unique(np.concatenate([[0.0], np.linspace(0, time, 4), edges]))
        middles = (edges[:-1] + edges[1:]) / 2
        alive = curve.curve.survival(middles)
        effect = np.append(-self._later(sensitivity, self._next_steps(middles)) / np.maximum(alive, 0.01), 0.0)
        # A row's weight 1 / G has mean 1 at all times under the model, until an event freezes it.
        amounts, starts = np.full(len(risk), effect[0]), np.searchsorted(self._time, edges[1:])
        for start, hazard, change in zip(starts, fit.hazard[fit.before(edges[1:])], np.diff(effect), strict=True):
            amounts[start:] += change * np.exp(np.minimum(hazard * risk[start:], 50.0))
        frozen = effect.take(np.searchsorted(edges[1:], self._time, "right")) * self._failed
        return (amounts - frozen * np.exp(np.minimum(fit.hazard.take(fit.slot[rows]) * risk, 50.0))) * self._share


class _Bias:
    def __init__(self, evidence: Evidence, found: Prognosis, allowed: int) -> None:
        self._evidence, self._found, self._allowed = evidence, found, allowed
        self._slopes = [score.slopes * (np.arange(score.slopes.shape[1]) >= allowed) for score in found.scores]
        self._scores = [predictor(found, evidence.cohort, slopes) for slopes in self._slopes]
        self._departures = [_Departures(evidence, arm) for arm in range(len(evidence.arms))]

    def _amounts(self, arm: int, time: float) -> list[Floats]:
        return [self._departures[arm].amounts(kind, time) for kind in self._evidence.sensitivity(arm, time)]

    def _centred(self, arm: int, values: Floats) -> Floats:
        return values - np.einsum("...i,i", values, self._evidence.shares[arm])[..., None]

    def size(self, arm: int, time: float) -> float:
        rows, amounts = self._evidence.arms[arm], self._amounts(arm, time)
        return float(
            sum(np.einsum("i,i", a, self._centred(arm, z[rows])) for a, z in zip(amounts, self._scores, strict=True))
        )

    def explain(self, arm: int, time: float) -> tuple[float, str]:
        """The noise of `size`, from the censorings and from the slopes; and the term that adds most to it."""
        evidence, found = self._evidence, self._found
        cohort, rows = evidence.cohort, evidence.arms[arm]
        by_row, names = np.zeros(len(cohort)), []
        for amounts, score, slopes, z in zip(
            self._amounts(arm, time), found.scores, self._slopes, self._scores, strict=True
        ):
            by_row[rows] += amounts * self._centred(arm, z[rows])
            sums = project((amounts - amounts.sum() * evidence.shares[arm])[None], found.basis, rows=rows)[0]
            solved = score.inverses[arm] @ (sums * (np.arange(len(sums)) >= self._allowed))
            for own in evidence.arms if score.pooled else [rows]:
                along, exposure = combine(solved[None], found.basis, own)[0], score.expected[own] * cohort.weight[own]
                along -= along @ exposure / max(exposure.sum(), 1e-300)
                by_row[own] += along * (score.observed[own] * cohort.weight[own] - exposure)
            names.append((abs(slopes[arm] @ sums), culprit(found.terms, slopes[arm], sums)))
        return float(evidence.noise(by_row)), max(names)[1]


def _remedies(evidence: Evidence, bias: _Bias, term: str, time: float) -> tuple[str, ...]:
    plan = evidence.plan
    if plan.method.censoring_given == "outcome":
        return (f"adding {shown(term)} to outcome=",)
    remedies = outcome_model(evidence)
    if not remedies and plan.censoring is None and "censoring" in plan.method.options and evidence.cohort.entry is None:
        short = reach(evidence, time)
        remedies = (f"a censoring model with {shown(term)} (censoring=)",) if short is None else ()
    return remedies + evidence.earlier_time(time, lambda arm, t, se: abs(bias.size(arm, t)) < 0.6 * MATERIAL * se)


def dependent_censoring(evidence: Evidence) -> Finding | None:
    """``value`` is the likely bias in standard errors."""
    found, check = evidence.prognosis, "dependent-censoring"
    if found is None:
        return None
    allowed = found.modelled if evidence.plan.method.censoring_given == "outcome" else 0
    if allowed == len(found.basis):
        words = "The outcome model lets censoring depend on every covariate."
        return Finding(check=check, passed=True, value=0.0, limit=MATERIAL, words=words)
    bias = _Bias(evidence, found, allowed)
    sizes = np.array([[bias.size(arm, time) for time in evidence.times] for arm in range(len(evidence.arms))])
    ratios = np.abs(sizes) / evidence.errors
    critical = beyond_noise(len(sizes) * np.sqrt(len(evidence.times)) / 2)
    for arm in np.argsort(-ratios.max(axis=1)).tolist():
        b = int(ratios[arm].argmax())
        if ratios[arm, b] <= MATERIAL:
            break
        noise, term = bias.explain(arm, evidence.times[b])
        if abs(sizes[arm, b]) > critical * noise:
            words = (
                f"Censoring depends on {shown(term)}, which also predicts the outcome, and this method does not allow "
                f"for that. The estimate for {evidence.name(arm)} at time {evidence.when(b):g} is likely too "
                f"{'high' if sizes[arm, b] > 0 else 'low'} by about {abs(sizes[arm, b]):.2g}, or {ratios[arm, b]:.1f} "
                "standard errors."
            )
            remedies = _remedies(evidence, bias, term, evidence.times[b])
            return Finding(
                check=check,
                passed=False,
                arm=arm,
                time=evidence.when(b),
                value=ratios[arm, b],
                limit=MATERIAL,
                words=words,
                remedies=remedies,
            )
    arm, b = worst(ratios)
    words = (
        "Those who are censored do not differ in prognosis from those who stay, by more than noise or enough to matter."
    )
    return Finding(
        check=check, passed=True, arm=arm, time=evidence.when(b), value=ratios[arm, b], limit=MATERIAL, words=words
    )
