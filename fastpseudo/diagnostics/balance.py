"""``balance``: after weighting, the arms differ in something that predicts the outcome.

A suspect is stripped of what the models' own terms explain. Its bias is its imbalance, times its slope in the log
hazard, times the estimate's sensitivity to the hazard.
"""

from functools import cached_property
from itertools import islice

import numpy as np

from fastpseudo_kernels.regression.products import combine, dot, project
from fastpseudo_kernels.runtime.arrays import Floats
from fastpseudo_kernels.screening.shapes import rough_z

from ..core.messages import shown
from ..estimators.base import HasResiduals, deviations
from .evidence import Evidence, worst
from .finding import MATERIAL, Finding, beyond_noise
from .prognosis import Prognosis, culprit
from .sums import powers, shares
from .suspects import suspects

_MOST_EXACT = 3
"""Of the suspects, those that get an exact look."""


class _Arms:
    """The weights that adjust. A method that standardizes has none, and relies on its model over the whole range."""

    def __init__(self, evidence: Evidence) -> None:
        assert evidence.analysis is not None
        cohort, self.evidence = evidence.cohort, evidence
        self.balancing = None if evidence.plan.method.standardizes else evidence.analysis.balancing
        self._population = evidence.analysis.balancing
        self.share, self.squares = evidence.share, 1 / evidence.effective_sizes
        if self.balancing is None:
            self.share, (self.squares, _) = shares(cohort.weight, cohort.bounds)

    @cached_property
    def target(self) -> Floats:
        return self._population.target()

    def imbalance(self, values: Floats) -> Floats:
        """Each arm's mean less the population's."""
        total, first, _ = powers(values, self._population.tilt, np.array([0, len(values)]))
        return powers(values, self.share, self.evidence.cohort.bounds)[1] - first / total

    def noise(self, values: Floats) -> Floats:
        """That of `imbalance`, through the propensity model."""
        evidence, values = self.evidence, values[None]
        by_row, centre = np.zeros((len(evidence.arms), len(self.share))), -deviations(values, self.target)
        for arm, rows in enumerate(evidence.arms):
            own = deviations(values[:, rows], self.share[rows])
            if self.balancing is None:
                by_row[arm] = centre[0]
                by_row[arm, rows] += own[0]
            else:
                self.balancing.pull_back(by_row[arm : arm + 1], own, rows, centre)
        noise = evidence.noise(by_row)
        if self.balancing is not None and evidence.plan.has_scores:
            # An arm may lack, by chance, the few rows that would have shown how noisy its mean is.
            tilt = self.balancing.expected_tilt
            noise = np.maximum(noise, np.sqrt(((values * tilt) ** 2 / self.balancing.scores).sum(axis=1)) / tilt.sum())
        return noise


def _less(values: Floats, by_arm: Floats, arms: list[slice]) -> Floats:
    out = np.empty(len(values))
    for rows, own in zip(arms, by_arm.tolist(), strict=True):
        np.subtract(values[rows], own, out=out[rows])
    return out


def _residuals(evidence: Evidence, found: Prognosis) -> list[tuple[Floats, Floats]]:
    """For each kind, each row's events less those that its covariates explain, and its expected events; weighted."""
    assert evidence.analysis is not None
    if isinstance(estimator := evidence.analysis.estimator, HasResiduals):
        weight, own = evidence.cohort.weight, estimator.residuals()
        return [((observed - expected) * weight, expected * weight) for observed, expected in own]
    pairs = []
    for score in found.scores:
        total, first, _ = powers(score.values, score.expected, evidence.cohort.bounds)
        residual = _less(score.values, first / (total + 1e-300) - 1, evidence.arms)
        residual *= score.expected
        pairs.append((np.subtract(score.observed, residual, out=residual), score.expected))
    return pairs


def _slope(evidence: Evidence, values: Floats, residual: Floats, expected: Floats) -> tuple[float, Floats]:
    """The log hazard ratio for one more of ``values``, within arms, and their mean in each."""
    total, first, second = powers(values, expected, evidence.cohort.bounds)
    means, whole = first / (total + 1e-300), second.sum()
    information = max(whole - means @ first, 1e-12 * whole, 1e-300)
    total, first, _ = powers(values, residual, evidence.cohort.bounds)
    return (first - means * total).sum() / information, means


def _in_errors(evidence: Evidence, biases: Floats) -> Floats:
    """Each arm's bias over its error; or, where that is more, its gap to another arm's bias over their joint error."""
    errors = evidence.errors
    gaps = np.abs(biases[:, None] - biases) / np.hypot(errors[:, None], errors)
    return np.maximum(np.abs(biases) / errors, gaps.max(axis=1))


def _failed(evidence: Evidence, ratios: Floats, what: str, remedies: tuple[str, ...]) -> Finding:
    arm, b = worst(ratios)
    start = "The arms differ" if evidence.plan.method.standardizes else "After weighting, the arms still differ"
    words = (
        f"{start} in {what}, which predicts the outcome in a way that is not allowed for. At time {evidence.when(b):g} "
        f"that is likely to bias {evidence.name(arm)} or its contrasts by {ratios[arm, b]:.1f} standard errors."
    )
    return Finding(
        check="balance",
        passed=False,
        arm=arm,
        time=evidence.when(b),
        value=ratios[arm, b],
        limit=MATERIAL,
        words=words,
        remedies=remedies,
    )


def _means(arms: _Arms, found: Prognosis, sensitivity: Floats) -> tuple[Floats, Finding | None]:
    """The imbalance of the prognostic score, whose noise is taken without the propensity model, and so overstated."""
    evidence, slopes = arms.evidence, [score.mean_slopes for score in found.scores]
    scores = [
        score.values if score.pooled else combine(own[None], found.basis)[0]
        for score, own in zip(found.scores, slopes, strict=True)
    ]
    means = np.array([arms.imbalance(values) for values in scores]).T
    ratios = _in_errors(evidence, (sensitivity @ means[:, :, None])[:, :, 0])
    if ratios.max() > MATERIAL:
        variances = np.array(
            [[np.square(deviations(z[None, rows], arms.share[rows])).sum() for z in scores] for rows in evidence.arms]
        )
        z = rough_z(means, variances)
        if z.max() > beyond_noise(len(means) - 1):
            arm = int(np.abs(means[:, z.argmax()]).argmax())
            sums = (
                project(arms.share[None], found.basis, rows=evidence.arms[arm])[0]
                - project(arms.target[None], found.basis)[0]
            )
            term, plan = culprit(found.terms, slopes[z.argmax()], sums), evidence.plan
            remedies = [f"calibrate={term!r}"]
            if plan.propensity is not None and term not in map(str, plan.propensity.terms):
                remedies = [f"adding {shown(term)} to propensity="]
            elif not plan.weights.bounded:
                remedies = ["overlap weights (weights='overlap')" + (" without trimming" if plan.trim else "")]
            return ratios, _failed(evidence, ratios, f"the mean of {shown(term)}", tuple(remedies))
    return ratios, None


def balance(evidence: Evidence) -> Finding | None:
    """``value`` is the likely bias in standard errors."""
    plan, found = evidence.plan, evidence.prognosis
    if evidence.analysis is None or plan.trial is not None or found is None or not (plan.weighs or plan.outcome):
        return None
    arms, largest = _Arms(evidence), np.zeros(evidence.errors.shape)
    sensitivity = np.array([evidence.by_arm(evidence.sensitivity(time)) for time in evidence.times]).transpose(2, 0, 1)
    if plan.outcome is None:
        largest, failure = _means(arms, found, sensitivity)
        if failure is not None:
            return failure
    chosen, compared = suspects(evidence, found, arms.share, arms.squares)
    critical = beyond_noise(np.sqrt(compared) * (len(largest) - 1))
    residuals, failures = _residuals(evidence, found) if chosen else [], []
    # Most suspects are chance. A rough z-score falls to half the exact one only if the models' other terms explain
    # three quarters of the suspect, and then its imbalance is understated as much.
    likely = (suspect for suspect in chosen if any(suspect.predicts(own) > critical / 2 for own, _ in residuals))
    for suspect in islice(likely, _MOST_EXACT):
        values = suspect.values()
        size = dot(values, values)
        values = found.terms.basis.unexplained(values, evidence.cohort.weight)
        if dot(values, values) < 1e-12 * size:
            continue
        slopes, means = zip(*(_slope(evidence, values, *pair) for pair in residuals), strict=True)
        gaps = arms.imbalance(values)
        ratios = _in_errors(evidence, gaps[:, None] * (sensitivity @ slopes))
        terms = (_less(values, own, evidence.arms) * pair[0] for own, pair in zip(means, residuals, strict=True))
        if (
            ratios.max() > MATERIAL
            and any(abs(own.sum()) > critical * evidence.noise(own) for own in terms)
            and (np.abs(gaps) > critical * arms.noise(values)).any()
        ):
            option = "outcome" if plan.method.standardizes or plan.propensity is None else "propensity"
            option = "calibrate" if plan.calibrate is not None and plan.propensity is None else option
            remedy = "another learner" if option in plan.learners else f"adding {suspect.term()} to {option}="
            failures.append(_failed(evidence, ratios, suspect.what, (remedy,)))
        largest = np.maximum(largest, ratios)
    if failures:
        return max(failures, key=lambda failure: failure.value)
    arm, b = worst(largest)
    words = (
        "No mean, spread, threshold or product of the covariates is out of balance by more than noise and enough to "
        "matter."
    )
    return Finding(
        check="balance", passed=True, arm=arm, time=evidence.when(b), value=largest[arm, b], limit=MATERIAL, words=words
    )
