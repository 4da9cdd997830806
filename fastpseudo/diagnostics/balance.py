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

from ..core.voice import Message
from ..estimators.base import HasResiduals, deviations
from ..inputs.formulas.covariates import written
from .codes import code_balance
from .evidence import Evidence, Spot
from .finding import MATERIAL, OVERLAP_UNTRIMMED, OVERLAP_WEIGHTS, Finding, Remedy, adding, beyond_noise
from .kinds import BALANCE
from .prognosis import Prognosis, culprit
from .sums import powers, shares
from .support import USUAL_DIFFERENCE, differences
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
        """Return each arm's mean less the population's."""
        total, first, _ = powers(values, self._population.tilt, np.array([0, len(values)]))
        return powers(values, self.share, self.evidence.cohort.bounds)[1] - first / total

    def noise(self, values: Floats) -> Floats:
        """Return the noise of `imbalance`, through the propensity model."""
        evidence, values = self.evidence, values[None]
        by_row, centre = np.zeros((len(evidence.arms), len(self.share))), -deviations(values, self.target)
        for arm, rows in enumerate(evidence.arms):
            on_weight = deviations(values[:, rows], self.share[rows])
            if self.balancing is None:
                by_row[arm] = centre[0]
                by_row[arm, rows] += on_weight[0]
            else:
                self.balancing.pull_back(by_row[arm : arm + 1], on_weight, rows, centre)
        noise = evidence.noise(by_row)
        if self.balancing is not None and evidence.plan.has_scores:
            # An arm may lack, by chance, the few rows that would have shown how noisy its mean is.
            tilt = self.balancing.expected_tilt
            noise = np.maximum(noise, np.sqrt(((values * tilt) ** 2 / self.balancing.scores).sum(axis=1)) / tilt.sum())
        return noise


def _less(values: Floats, by_arm: Floats, arms: list[slice]) -> Floats:
    out = np.empty(len(values))
    for rows, arm_value in zip(arms, by_arm.tolist(), strict=True):
        np.subtract(values[rows], arm_value, out=out[rows])
    return out


def _residuals(evidence: Evidence, found: Prognosis) -> list[tuple[Floats, Floats]]:
    """Return for each kind of event each row's weighted residual and its weighted expected events."""
    assert evidence.analysis is not None
    if isinstance(estimator := evidence.analysis.estimator, HasResiduals):
        weight, by_kind = evidence.cohort.weight, estimator.residuals()
        return [((observed - expected) * weight, expected * weight) for observed, expected in by_kind]
    pairs = []
    for score in found.scores:
        total, first, _ = powers(score.values, score.expected, evidence.cohort.bounds)
        residual = _less(score.values, first / (total + 1e-300) - 1, evidence.arms)
        residual *= score.expected
        pairs.append((np.subtract(score.observed, residual, out=residual), score.expected))
    return pairs


def _slope(evidence: Evidence, values: Floats, residual: Floats, expected: Floats) -> tuple[float, Floats]:
    """Return the log hazard ratio for one more of ``values``, within arms, and their mean in each."""
    total, first, second = powers(values, expected, evidence.cohort.bounds)
    means, whole = first / (total + 1e-300), second.sum()
    information = max(whole - means @ first, 1e-12 * whole, 1e-300)
    total, first, _ = powers(values, residual, evidence.cohort.bounds)
    return (first - means * total).sum() / information, means


def _failed(evidence: Evidence, ratios: Floats, what: Message, remedy: Remedy) -> Finding:
    weighted = evidence.plan.weighs and not evidence.plan.method.standardizes
    start = "After weighting, the arms still differ" if weighted else "The arms differ"
    words = (
        "{start} in {what}, which predicts the outcome in a way that is not allowed for. At {time:time} that is likely "
        "to bias {arm:arm} or its contrasts by {value:.1f} standard errors."
    )
    return evidence.fails(BALANCE, evidence.worst(ratios), words, [remedy], start=start, what=what)


def _means(arms: _Arms, found: Prognosis, sensitivity: Floats) -> tuple[Floats, Finding | None]:
    """Return the imbalance of the prognostic score, whose noise is taken without the propensity model, and so
    overstated.
    """
    evidence, slopes = arms.evidence, [score.mean_slopes for score in found.scores]
    scores = [
        score.values if score.pooled else combine(mean_slopes[None], found.basis)[0]
        for score, mean_slopes in zip(found.scores, slopes, strict=True)
    ]
    means = np.array([arms.imbalance(values) for values in scores]).T
    ratios = evidence.in_errors((sensitivity @ means[:, :, None])[:, :, 0])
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
            remedy = Remedy("{calibrate}", calibrate=term)
            if not plan.weighs or (plan.propensity is not None and term not in map(str, plan.propensity.terms)):
                remedy = adding(propensity=[written(term) if term in plan.variables else term])
            elif not plan.weights.bounded:
                remedy = OVERLAP_UNTRIMMED if plan.trim else OVERLAP_WEIGHTS
            return ratios, _failed(evidence, ratios, Message("the mean of {term:covariate}", term=term), remedy)
    return ratios, None


def _in_prognosis(arms: _Arms, found: Prognosis) -> Finding:
    evidence, plan, largest = arms.evidence, arms.evidence.plan, np.zeros(arms.evidence.errors.shape)
    sensitivity = evidence.sensitivities
    if plan.outcome is None:
        largest, failure = _means(arms, found, sensitivity)
        if failure is not None:
            return failure
    chosen, compared = suspects(evidence, found, arms.share, arms.squares)
    critical = beyond_noise(np.sqrt(compared) * (len(largest) - 1))
    residuals, failures = _residuals(evidence, found) if chosen else [], []
    # Most suspects are chance. A rough z-score falls to half the exact one only if the models' other terms explain
    # three quarters of the suspect, and then its imbalance is understated as much.
    likely = (
        suspect for suspect in chosen if any(suspect.predicts(residual) > critical / 2 for residual, _ in residuals)
    )
    for suspect in islice(likely, _MOST_EXACT):
        values = suspect.values()
        size = dot(values, values)
        values = found.terms.basis.unexplained(values, evidence.cohort.weight)
        if dot(values, values) < 1e-12 * size:
            continue
        slopes, means = zip(*(_slope(evidence, values, *pair) for pair in residuals), strict=True)
        gaps = arms.imbalance(values)
        ratios = evidence.in_errors(gaps[:, None] * (sensitivity @ slopes))
        terms = (
            _less(values, arm_means, evidence.arms) * pair[0] for arm_means, pair in zip(means, residuals, strict=True)
        )
        if (
            ratios.max() > MATERIAL
            and any(abs(by_row.sum()) > critical * evidence.noise(by_row) for by_row in terms)
            and (np.abs(gaps) > critical * arms.noise(values)).any()
        ):
            option = "outcome" if plan.method.standardizes or plan.propensity is None else "propensity"
            option = option if option in plan.accepted else "propensity"
            option = "calibrate" if plan.calibrate is not None and plan.propensity is None else option
            learned = option in plan.learners
            remedy = Remedy("another learner", **{option: ...}) if learned else adding(**{option: [suspect.term()]})
            failures.append(_failed(evidence, ratios, suspect.what, remedy))
        largest = np.maximum(largest, ratios)
    if failures:
        return max(failures, key=lambda failure: failure.value)
    words = (
        "No mean, spread, threshold or product of the covariates is out of balance by more than noise and enough "
        "to matter."
    )
    return evidence.passes(BALANCE, evidence.worst(largest), words)


def _in_table_one(arms: _Arms) -> tuple[Finding | None, str]:
    """Check the means that Table 1 shows.

    A standardized difference above 0.1 fails if it is beyond chance, and is otherwise named.
    """
    evidence, plan = arms.evidence, arms.evidence.plan
    large = sorted(differences(evidence), key=lambda found: -found[0]) if arms.balancing is not None else []
    for size, what, name, values_of in large[:_MOST_EXACT]:
        values = values_of()
        values -= dot(values, arms.target)
        if (
            np.abs(arms.imbalance(values))
            > beyond_noise(len(plan.weighed) * (len(evidence.arms) - 1)) * arms.noise(values)
        ).any():
            words = "After weighting, the arms still differ in {what}: its standardized difference is {value:.2f}."
            remedies = [Remedy("{calibrate}", calibrate=written(name))] if "calibrate" in plan.method.options else []
            if plan.propensity is not None and "propensity" not in plan.learners and name not in plan.propensity.terms:
                remedies.insert(0, adding(propensity=[written(name)]))
            elif not plan.weights.bounded:
                remedies.insert(0, OVERLAP_WEIGHTS)
            return evidence.fails(BALANCE, Spot(size, USUAL_DIFFERENCE), words, remedies, what=what), ""
    words = "The standardized difference of {what} is {size:.2f}, which chance can explain."
    return None, Message(words, what=large[0][1], size=large[0][0]) if large else ""


def balance(evidence: Evidence, even_unadjusted: bool = False) -> Finding | None:
    """Check that the weighted arms are alike in what predicts the outcome.

    ``value`` is the likely bias in standard errors, or a standardized difference.
    """
    plan, prognostic, of_codes = evidence.plan, evidence.prognosis, code_balance(evidence)
    if evidence.analysis is None or prognostic is None or not (plan.weighs or plan.outcome or even_unadjusted):
        return of_codes
    if of_codes is not None and not of_codes.passed:
        return of_codes
    found = _in_prognosis(arms := _Arms(evidence), prognostic)
    if not found.passed:
        return found
    failure, remark = _in_table_one(arms)
    found = found.followed_by(remark)
    return failure or (found if of_codes is None else found.followed_by(of_codes.words))
