"""``balance``: after weighting, the arms differ in something that predicts the outcome.

Histograms pick a few suspects among each covariate's square, its thresholds and its products with others. A suspect
is then stripped of what the models' own terms explain. Its bias is its imbalance, times its slope in the log hazard,
times the estimate's sensitivity to the hazard.
"""

from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import combinations

import numpy as np

from fastpseudo_kernels.arrays import Floats
from fastpseudo_kernels.binning import histogram
from fastpseudo_kernels.parallel import chunks, run
from fastpseudo_kernels.products import combine, gram, project

from ..estimators.base import HasResiduals, deviations
from ..inputs.messages import shown
from .evidence import Evidence, worst
from .finding import MATERIAL, Finding, beyond_noise
from .prognosis import Prognosis, culprit, parts_by_term, predictor

_BINS = 48
_SUSPECT = 2.5
"""The rough z-score of an imbalance that earns an exact look."""
_MOST_SUSPECTS = 3
_MOST_IN_PRODUCTS = 5


@dataclass(frozen=True)
class _Suspect:
    z: float
    what: str
    term: str
    values: Callable[[], Floats]


def _written(name: Hashable) -> str:
    return str(name) if str(name).isidentifier() else f"`{name}`"


class _Arms:
    """The weights that adjust. A method that standardizes has none, and relies on its model over the whole range."""

    def __init__(self, evidence: Evidence) -> None:
        assert evidence.analysis is not None
        cohort, self.evidence = evidence.cohort, evidence
        self.balancing = None if evidence.plan.method.standardizes else evidence.analysis.balancing
        own = (
            [cohort.weight[rows] / cohort.weight[rows].sum() for rows in evidence.arms]
            if self.balancing is None
            else evidence.shares
        )
        self.share, self.target = np.concatenate(own), evidence.analysis.balancing.target()

    def rough_z(self, means: Floats, variances: Floats) -> Floats:
        """For each feature, the largest z-score of an arm against the mean of the others. Arms are the first axis."""
        others = len(means) - 1
        gaps = means - (means.sum(axis=0) - means) / others
        return (
            np.abs(gaps) / np.sqrt(np.maximum(variances + (variances.sum(axis=0) - variances) / others**2, 1e-300))
        ).max(axis=0)

    def imbalance(self, values: Floats) -> Floats:
        """Each arm's mean less the population's."""
        means = [np.einsum("i,i", values[rows], self.share[rows]) for rows in self.evidence.arms]
        return np.array(means) - np.einsum("i,i", values, self.target)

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


def _shapes(arms: _Arms, name: Hashable, values: Floats) -> Iterator[_Suspect]:
    some = np.sort(values[:: max(len(values) // 2000, 1)])
    low, high = float(some[len(some) // 200]), float(some[-1 - len(some) // 200])
    if np.count_nonzero(np.diff(some)) < 2 or high <= low:
        return
    values = values.astype(float, copy=False)
    mass, squares = np.stack(
        [histogram(values[rows], arms.share[rows], low, high, _BINS) for rows in arms.evidence.arms], 1
    )
    pooled, bins = mass.mean(axis=0), np.arange(_BINS)
    cuts = np.unique(np.searchsorted(np.cumsum(pooled), [0.05, *np.arange(0.1, 0.95, 0.1), 0.95]))
    x, cuts = bins - bins @ pooled, cuts[cuts < _BINS - 1]
    features = np.vstack([x**2, bins > cuts[:, None]])
    features -= (features @ pooled)[:, None]
    features -= np.outer(features @ (x * pooled) / max(x**2 @ pooled, 1e-300), x)
    z = arms.rough_z(mass @ features.T, squares @ features.T**2) * (features**2 @ pooled > 1e-9)
    spline, centre = f"cr({_written(name)}, df=6)", some.mean()
    if np.count_nonzero(np.diff(some)) < 8:
        spline = f"C({_written(name)})"
    yield _Suspect(z[0], f"the spread of {shown(name)}", spline, lambda: (np.clip(values, low, high) - centre) ** 2)
    if len(cuts):
        cut = low + (cuts[z[1:].argmax()] + 0.5) * (high - low) / (_BINS - 1)
        yield _Suspect(
            z[1:].max(), f"the distribution of {shown(name)}, around {cut:.3g}", spline, lambda: (values > cut) * 1.0
        )


def _products(arms: _Arms, columns: dict[Hashable, Floats]) -> Iterator[_Suspect]:
    evidence, names = arms.evidence, list(columns)
    means = np.array([np.einsum("i,i", values, arms.target) for values in columns.values()])

    def summed(rows: slice) -> Floats:
        values = np.array([column[rows] for column in columns.values()], float)
        values -= means[:, None]
        return gram(values, arms.share[rows])[0]

    def product(a: int, b: int) -> Floats:
        return (columns[names[a]] - means[a]) * (columns[names[b]] - means[b])

    moments = np.array([np.sum(run(summed, chunks(rows.start, rows.stop)), axis=0) for rows in evidence.arms])
    sizes = np.array([np.einsum("i,i", arms.share[rows], arms.share[rows]) for rows in evidence.arms])
    variances = moments.mean(axis=0).diagonal()
    z = arms.rough_z(moments, sizes[:, None, None] * np.outer(variances, variances))
    for a, b in combinations(range(len(names)), 2):
        what, term = (
            f"the product of {shown(names[a])} and {shown(names[b])}",
            f"{_written(names[a])}:{_written(names[b])}",
        )
        yield _Suspect(z[a, b], what, term, partial(product, a, b))


def _suspects(arms: _Arms, found: Prognosis) -> list[_Suspect]:
    cohort, plan = arms.evidence.cohort, arms.evidence.plan
    columns = {name: cohort.variables[name] for name in plan.variables if name != plan.treatment}
    suspects = [
        suspect
        for name, column in columns.items()
        if not column.coded and column.values.dtype.kind != "b" and not column.binary
        for suspect in _shapes(arms, name, column.values)
    ]
    slopes = found.scores[0].slopes.mean(axis=0)
    strength = parts_by_term(found.terms, slopes, slopes)
    single = [name for name, column in columns.items() if len(column.levels) <= 2]
    strongest = sorted(single, key=lambda name: -abs(strength.get(str(name), np.inf)))[:_MOST_IN_PRODUCTS]
    if len(strongest) > 1:
        suspects += _products(arms, {name: columns[name].values for name in single if name in strongest})
    return suspects


def _residuals(evidence: Evidence, found: Prognosis) -> list[tuple[Floats, Floats]]:
    """Each row's events less those that its covariates explain, and its expected events, for each kind."""
    assert evidence.analysis is not None
    if isinstance(estimator := evidence.analysis.estimator, HasResiduals):
        return [(observed - expected, expected) for observed, expected in estimator.residuals()]
    pairs = []
    for score in found.scores:
        z = predictor(found, evidence.cohort, score.slopes)
        for rows in evidence.arms:
            z[rows] -= np.einsum("i,i", z[rows], score.expected[rows]) / max(score.expected[rows].sum(), 1e-300)
        pairs.append((score.observed - score.expected * (1 + z), score.expected))
    return pairs


def _slope(evidence: Evidence, values: Floats, residual: Floats, expected: Floats) -> tuple[float, float]:
    """The log hazard ratio for one more of ``values``, within arms, and its z-score."""
    exposure, centred = expected * evidence.cohort.weight, values.copy()
    for rows in evidence.arms:
        centred[rows] -= np.einsum("i,i", values[rows], exposure[rows]) / max(exposure[rows].sum(), 1e-300)
    terms = residual * evidence.cohort.weight * centred
    total, information = terms.sum(), np.einsum("i,i,i", centred, centred, exposure)
    return total / max(information, 1e-300), abs(total) / max(float(evidence.noise(terms)), 1e-300)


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
    evidence, slopes = arms.evidence, np.array([score.slopes.mean(axis=0) for score in found.scores])
    scores = combine(slopes, found.basis)
    scores -= np.einsum("ki,i->k", scores, arms.target)[:, None]
    terms = scores * arms.share
    means = np.array([terms[:, rows].sum(axis=1) for rows in evidence.arms])
    ratios = _in_errors(evidence, np.einsum("jk,jbk->jb", means, sensitivity))
    if ratios.max() > MATERIAL:
        variances = np.array(
            [np.square(deviations(scores[:, rows], arms.share[rows])).sum(axis=1) for rows in evidence.arms]
        )
        z = arms.rough_z(means, variances)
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
                remedies = ["overlap weights (weights='overlap')"]
            return ratios, _failed(evidence, ratios, f"the mean of {shown(term)}", tuple(remedies))
    return ratios, None


def balance(evidence: Evidence) -> Finding | None:
    """``value`` is the likely bias in standard errors."""
    plan, found = evidence.plan, evidence.prognosis
    if evidence.analysis is None or plan.trial is not None or found is None or not (plan.weighs or plan.outcome):
        return None
    arms, largest = _Arms(evidence), np.zeros(evidence.errors.shape)
    sensitivity = np.array(
        [
            [[kind.sum() for kind in evidence.sensitivity(arm, time)] for time in evidence.times]
            for arm in range(len(largest))
        ]
    )
    if plan.outcome is None:
        largest, failure = _means(arms, found, sensitivity)
        if failure is not None:
            return failure
    suspects = _suspects(arms, found)
    critical = beyond_noise(np.sqrt(len(suspects)) * (len(largest) - 1))
    chosen = [
        suspect for suspect in sorted(suspects, key=lambda suspect: -suspect.z)[:_MOST_SUSPECTS] if suspect.z > _SUSPECT
    ]
    residuals, failures = _residuals(evidence, found) if chosen else [], []
    for suspect in chosen:
        values = suspect.values()
        size = np.einsum("i,i", values, values)
        values = found.terms.basis.unexplained(values, evidence.cohort.weight)
        if np.einsum("i,i", values, values) < 1e-12 * size:
            continue
        gaps, (slopes, z) = arms.imbalance(values), np.array([_slope(evidence, values, *pair) for pair in residuals]).T
        ratios = _in_errors(evidence, gaps[:, None] * (sensitivity @ slopes))
        if ratios.max() > MATERIAL and z.max() > critical and (np.abs(gaps) > critical * arms.noise(values)).any():
            option = "outcome" if plan.method.standardizes or plan.propensity is None else "propensity"
            option = "calibrate" if plan.calibrate is not None and plan.propensity is None else option
            remedy = "another learner" if option in plan.learners else f"adding {suspect.term} to {option}="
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
