"""``dependent-censoring``: those who leave differ in prognosis from those who stay.

When a row of weight ``w`` leaves at time u, the mean log hazard of the weight ``Y`` that is left falls by
``w (z - mean z) / Y``, where ``z`` is its prognostic score. The bias adds that up over the censorings, each times the
estimate's sensitivity to the hazard after u. With a censoring model, what the model expected is subtracted.
"""

import numpy as np

from fastpseudo_kernels.regression.products import combine, dot, project
from fastpseudo_kernels.runtime.arrays import Floats
from fastpseudo_kernels.runtime.binning import sum_tails
from fastpseudo_kernels.runtime.parallel import chunks, run
from fastpseudo_kernels.screening.departures import departures

from ..inputs.formulas.covariates import written
from .evidence import Evidence, Spot
from .finding import MATERIAL, Finding, Remedy, adding, beyond_noise
from .follow_up import reach
from .kinds import DEPENDENT_CENSORING
from .prognosis import Prognosis, culprit, predictor
from .remedies import outcome_model

_STEPS = 12
"""Under a censoring model the sensitivity is taken as constant on this many stretches of time."""


def _later(sensitivity: Floats) -> Floats:
    """Return the sensitivity to the log hazard after each of the curve's slots."""
    return np.append(sum_tails(sensitivity[1:]), 0.0)


def _plain_amounts(evidence: Evidence, arm: int, sensitivity: Floats) -> Floats:
    """Return one arm's censorings, less those that the method expects. These times the scores add up to the bias."""
    cohort, rows = evidence.cohort, evidence.arms[arm]
    effect = (-_later(sensitivity)).take(evidence.curves.slot_of(rows) - evidence.curves.bounds[arm])
    strata = None if cohort.strata is None else cohort.strata[rows]
    return departures(
        cohort.time[rows], evidence.ignorable[rows], evidence.shares[arm], effect, strata, cohort.entry_of(rows)
    )


def _modelled_amounts(evidence: Evidence, arm: int, sensitivity: Floats, time: float) -> Floats:
    """Return the same as `_plain_amounts`, under a censoring model."""
    assert evidence.censoring is not None
    (fit, rows), curves = evidence.censoring.of(evidence.arms[arm]), evidence.curves
    ends, risk = evidence.cohort.time[evidence.arms[arm]], fit.risk[rows]
    quantiles = np.quantile(ends[: max(int(np.searchsorted(ends, time, "right")), 1)], np.linspace(0, 1, _STEPS + 1))
    edges = np.unique(np.append(np.linspace(0, time, 4), quantiles[quantiles <= time]))
    middles = (edges[:-1] + edges[1:]) / 2
    later = _later(sensitivity).take(curves.slot_at(arm, middles) - curves.bounds[arm])
    effect = np.append(-later / np.maximum(curves.survival(arm, middles), 0.01), 0.0)
    steps = list(zip(np.searchsorted(ends, edges[1:]), fit.hazard[fit.before(edges[1:])], np.diff(effect), strict=True))
    amounts, slot, status = np.full(len(risk), effect[0]), fit.slot[rows], evidence.cohort.status[evidence.arms[arm]]

    def fill(piece: slice) -> None:
        # A row's weight 1 / G has mean 1 at all times under the model, until an event freezes it.
        for start, hazard, change in steps:
            later_rows = slice(max(start, piece.start), piece.stop)
            amounts[later_rows] += change * np.exp(np.minimum(hazard * risk[later_rows], 50.0))
        frozen = effect.take(np.searchsorted(edges[1:], ends[piece], "right")) * (status[piece] > 0)
        amounts[piece] -= frozen * np.exp(np.minimum(fit.hazard.take(slot[piece]) * risk[piece], 50.0))
        amounts[piece] *= evidence.shares[arm][piece]

    run(fill, chunks(0, len(risk)))
    return amounts


class _Bias:
    def __init__(self, evidence: Evidence, found: Prognosis, allowed: int) -> None:
        self._evidence, self._found, self._allowed = evidence, found, allowed
        self._slopes, self._scores = [score.slopes for score in found.scores], [score.values for score in found.scores]
        if allowed:
            self._slopes = [slopes * (np.arange(slopes.shape[1]) >= allowed) for slopes in self._slopes]
            self._scores = [predictor(found.basis, evidence.cohort, slopes) for slopes in self._slopes]

    def _amounts(self, arm: int, time: float) -> list[Floats]:
        evidence, kinds = self._evidence, self._evidence.sensitivity(time)[:, self._evidence.curves.slots[arm]]
        if evidence.censoring is None:
            return [_plain_amounts(evidence, arm, kind) for kind in kinds]
        return [_modelled_amounts(evidence, arm, kind, time) for kind in kinds]

    def sizes(self) -> Floats:
        """Return the biases at the judged times, (arms, times)."""
        evidence = self._evidence
        return np.array(evidence.each_arm(lambda arm: [self.size(arm, time) for time in evidence.times]))

    def size(self, arm: int, time: float) -> float:

        rows, share = self._evidence.arms[arm], self._evidence.shares[arm]
        pairs = zip(self._amounts(arm, time), self._scores, strict=True)
        return sum(dot(amounts, z[rows]) - amounts.sum() * dot(share, z[rows]) for amounts, z in pairs)

    def explain(self, arm: int, time: float) -> tuple[float, str]:
        """Return the noise of `size`, from the censorings and from the slopes; and the term that adds most to it."""
        evidence, found = self._evidence, self._found
        rows, share = evidence.arms[arm], evidence.shares[arm]
        by_row, names = np.zeros(len(evidence.cohort)), []
        for amounts, score, slopes, z in zip(
            self._amounts(arm, time), found.scores, self._slopes, self._scores, strict=True
        ):
            by_row[rows] += amounts * (z[rows] - dot(z[rows], share))
            sums = project((amounts - amounts.sum() * share)[None], found.basis, rows=rows)[0]
            solved = score.solve(arm, sums * (np.arange(len(sums)) >= self._allowed))
            for fitted_rows in evidence.arms if score.pooled else [rows]:
                along, expected = combine(solved[None], found.basis, fitted_rows)[0], score.expected[fitted_rows]
                along -= dot(along, expected) / max(expected.sum(), 1e-300)
                along *= score.observed[fitted_rows] - expected
                by_row[fitted_rows] += along
            names.append((abs(slopes[arm] @ sums), culprit(found.terms, slopes[arm], sums)))
        return float(evidence.noise(by_row)), max(names)[1]


def _remedies(evidence: Evidence, bias: _Bias, term: str, time: float) -> tuple[Remedy, ...]:
    plan = evidence.plan
    formula = written(term) if term in plan.variables else term
    if plan.method.censoring_given == "outcome":
        return (adding(outcome=[formula]),)
    remedies = outcome_model(evidence)
    may_model = plan.censoring is None and "censoring" in plan.method.options and evidence.cohort.entry is None
    if not remedies and may_model and reach(evidence, time) is None:
        remedies = (Remedy("a censoring model ({censoring})", censoring=formula),)
    return remedies + evidence.earlier_time(time, lambda arm, t, se: abs(bias.size(arm, t)) < 0.6 * MATERIAL * se)


def dependent_censoring(evidence: Evidence) -> Finding | None:
    """Check that those who are censored have the prognosis of those who stay.

    ``value`` is the likely bias in standard errors.
    """
    if (found := evidence.prognosis) is None:
        return None
    allowed = found.modelled if evidence.plan.method.censoring_given == "outcome" else 0
    if allowed == len(found.basis):
        words = "The outcome model lets censoring depend on every covariate."
        return evidence.passes(DEPENDENT_CENSORING, Spot(0.0), words)
    bias = _Bias(evidence, found, allowed)
    sizes = bias.sizes()
    ratios = np.abs(sizes) / evidence.errors
    material = {arm: ratio for arm, by_time in enumerate(ratios.tolist()) if (ratio := max(by_time)) > MATERIAL}
    for arm in sorted(material, key=lambda arm: -material[arm]):
        b, critical = int(ratios[arm].argmax()), beyond_noise(len(sizes) * np.sqrt(len(evidence.times)) / 2)
        noise, term = bias.explain(arm, evidence.times[b])
        if abs(sizes[arm, b]) > critical * noise:
            words = (
                "Censoring depends on {term:covariate}, which also predicts the outcome, and this method does not "
                "allow for that. The {estimate} for {arm:arm} at {time:time} is likely too {bias:side high/low} by "
                "about {bias:amount}, or {value:.1f} standard errors."
            )
            spot, remedies = evidence.spot(arm, b, ratios[arm, b]), _remedies(evidence, bias, term, evidence.times[b])
            return evidence.fails(DEPENDENT_CENSORING, spot, words, remedies, term=term, bias=sizes[arm, b])
    words = (
        "Those who are censored do not differ in prognosis from those who stay, by more than noise or enough to matter."
    )
    return evidence.passes(DEPENDENT_CENSORING, evidence.worst(ratios), words)
