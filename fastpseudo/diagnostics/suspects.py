"""A rough search for imbalance beyond the means: in each covariate's square, its thresholds and its products.

Each number is rounded to a few dozen even steps, so that all the sums are quick.
"""

from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from fastpseudo_kernels.regression.coded import Codes
from fastpseudo_kernels.regression.products import dot
from fastpseudo_kernels.runtime.arrays import Array, Floats, Ints
from fastpseudo_kernels.runtime.parallel import chunks, run
from fastpseudo_kernels.screening.shapes import BINS, coarsen, histograms, products, rough_z

from ..core.voice import Message
from ..inputs.formulas.covariates import written
from .evidence import Evidence
from .prognosis import Prognosis, parts_by_term

_STEPS = np.arange(BINS, dtype=float)
_CUTS = np.array([0.05, *np.arange(0.1, 0.95, 0.1), 0.95, np.inf])[:, None]
_FEATURES = np.vstack([np.triu(np.ones((BINS, BINS)), 1), _STEPS**2])
"""On the steps: being above each of them, and last the square, which the last of the cuts picks."""
_SAMPLE = 2000
_SUSPECT = 2.5
"""The rough z-score of an imbalance that makes a suspect."""
_MOST_SUSPECTS = 12
_MOST_IN_PRODUCTS = 5
_FEWEST_FOR_A_SPLINE = 9
_SKEWED = 1.5


@dataclass(frozen=True)
class Suspect:
    """A suspect is a function of the covariates that may be out of balance.

    ``z`` is of its imbalance. ``what`` names it for the user, and the ``term`` would allow for it in a formula.

    ``predicts`` takes the rows' residuals, and gives the rough z-score of its effect on them.
    """

    z: float
    what: Message
    term: Callable[[], str]
    values: Callable[[], Floats]
    predicts: Callable[[Floats], float]


def _size(total: float, variance: float) -> float:
    return float(abs(total) / (variance + 1e-300) ** 0.5)


class _Covariate:
    """A number, whose steps leave out the extremes of a ``sample`` of it; or else one that is only 0 or 1.

    ``coarse`` is where `fill` puts each row's number of steps.
    """

    def __init__(self, name: Hashable, values: Array, binary: bool, coarse: Codes) -> None:
        self.name, self.values, self.coarse = name, values, coarse
        self.low, self.step, self.sample = 0.0, 1.0, _STEPS[:0]
        if not binary:
            self.sample = values[:: max(len(values) // _SAMPLE, 1)].astype(float)
            self.sample.sort()
            self.low, high = self.sample.item(len(self.sample) // 200), self.sample.item(-1 - len(self.sample) // 200)
            if self.low == high:
                self.low, high = float(values.min()), float(values.max())
            self.step = (high - self.low) / (BINS - 1) or 1.0

    def fill(self, rows: slice) -> None:
        if len(self.sample):
            coarsen(self.values[rows], self.low, self.step, self.coarse[rows])
        else:
            self.coarse[rows] = self.values[rows]

    def at(self, steps: float) -> float:
        return self.low + steps * self.step

    def flexible(self) -> str:
        """Return the term that allows for any shape."""
        few = np.count_nonzero(self.sample[1:] != self.sample[:-1]) + 1 < _FEWEST_FOR_A_SPLINE
        name, centred = written(self.name), (self.sample - self.sample.mean()) / self.step
        # A spline is linear beyond its last knot, and in a long tail that makes a few scores extreme.
        if not few and np.mean(centred**3) > _SKEWED * centred.std() ** 3 and (lowest := self.values.min()) >= 0:
            name = f"np.log({name})" if lowest > 0 else f"np.log1p({name})"
        return f"C({name})" if few else f"cr({name}, df=6)"

    def predicts(self, feature: Floats, residual: Floats) -> float:
        """Do what `Suspect.predicts` does, for a function of the steps."""
        first, second = histograms(self.coarse[None], residual, np.array([0, len(residual)]))[0, 0].T
        return _size(feature @ first, feature * feature @ second)

    def about(self, steps: float) -> Floats:
        """Return the exact values less a centre, in steps, so that no unit can overflow a product."""
        out = np.subtract(self.values, self.at(steps), dtype=float)
        out /= self.step
        return out

    def square(self) -> Floats:
        centre = (self.sample.mean() - self.low) / self.step
        out = self.about(centre)
        return np.square(np.clip(out, -centre, BINS - 1 - centre, out=out), out=out)

    def above(self, cut: float) -> Floats:
        return (self.values.astype(float, copy=False) > cut).view(np.uint8).astype(float)


def _sums(
    covariates: list[_Covariate], coarse: Codes, numbers: int, crossed: list[int], share: Floats, arms: Ints
) -> list[Floats]:
    """Return each arm's histograms of the first few, which are ``numbers``, and its products of those ``crossed``."""

    def part(rows: slice) -> list[Floats]:
        for covariate in covariates:
            covariate.fill(rows)
        groups = np.array([min(max(start, rows.start), rows.stop) for start in arms.tolist()])
        return [histograms(coarse[:numbers], share, groups), products(coarse, np.array(crossed), share, groups)]

    return [sum(rest, first) for first, *rest in zip(*run(part, chunks(0, len(share), light=True)), strict=True)]


def _shapes(numbers: list[_Covariate], sums: Floats) -> tuple[list[Suspect], int]:
    """Return each number's square and thresholds, less their linear parts. The number compared is returned too."""
    pooled = sums[..., 0].sum(axis=0) / len(sums)
    chosen = (pooled.cumsum(axis=1)[:, None] < _CUTS).sum(axis=2)
    features, centred = _FEATURES[chosen], _STEPS - (pooled @ _STEPS)[:, None]
    tilted = pooled * centred
    tilted /= (tilted * centred).sum(axis=1, keepdims=True) + 1e-300
    features -= features @ pooled[:, :, None] + features @ tilted[:, :, None] * centred[:, None]
    squares = features * features
    bent = (squares @ pooled[:, :, None])[..., 0] > 1e-9
    z = rough_z(features @ sums[..., :1], squares @ sums[..., 1:])[..., 0] * bent
    found = []
    for number, shapes, cuts, (*above, square) in zip(numbers, features, chosen, z.tolist(), strict=True):
        if square > _SUSPECT:
            what = Message("the spread of {name:covariate}", name=number.name)
            predicts = partial(number.predicts, shapes[-1])
            found.append(Suspect(square, what, number.flexible, number.square, predicts))
        if above[best := above.index(max(above))] > _SUSPECT:
            cut, predicts = number.at(cuts.item(best) + 0.5), partial(number.predicts, shapes[best])
            what = Message("the distribution of {name:covariate}, around {cut:.3g}", name=number.name, cut=cut)
            found.append(Suspect(above[best], what, number.flexible, partial(number.above, cut), predicts))
    return found, sum(square + any(above) for *above, square in bent.tolist())


def _products(crossed: list[_Covariate], sums: Floats, squares: Floats, arms: Ints) -> Iterator[Suspect]:
    def product(a: int, b: int) -> Floats:
        return crossed[a].about(means[a]) * crossed[b].about(means[b])

    def predicts(a: int, b: int, residual: Floats) -> float:
        terms = product(a, b) * residual
        return _size(terms.sum(), dot(terms, terms))

    arm_means = sums[:, -1, :-1]
    means = (arms[1:] - arms[:-1]) @ arm_means / arms[-1]
    half = (arm_means - means / 2)[:, None] * means[:, None]
    moments = sums[:, :-1, :-1] - half - half.transpose(0, 2, 1)
    # A constant has only rounding error, which the floor makes harmless.
    variances = np.maximum(moments.sum(axis=0).diagonal() / len(moments), 1e-5 * means * means)
    for b, row in enumerate(rough_z(moments, squares[:, None, None] * (variances * variances[:, None])).tolist()):
        for a, z in enumerate(row[:b]):
            if z > _SUSPECT:
                what = Message("the product of {a:covariate} and {b:covariate}", a=crossed[a].name, b=crossed[b].name)
                term = partial("{}*{}".format, written(crossed[a].name), written(crossed[b].name))
                yield Suspect(z, what, term, partial(product, a, b), partial(predicts, a, b))


def suspects(evidence: Evidence, found: Prognosis, share: Floats, squares: Floats) -> tuple[list[Suspect], int]:
    """Return those most out of balance, the worst first, and how many were compared.

    ``share`` adds up to 1 in each arm, and its square to ``squares``.
    """
    cohort, plan = evidence.cohort, evidence.plan
    columns = {name: cohort.variables[name] for name in plan.variables if name != plan.treatment}
    single = [name for name, column in columns.items() if len(column.levels) <= 2]
    numbers = [name for name in single if not columns[name].coded and not columns[name].binary]
    if len(single) > _MOST_IN_PRODUCTS:
        slopes = found.scores[0].mean_slopes
        strength = parts_by_term(found.terms, slopes, slopes)
        strongest = sorted(single, key=lambda name: -abs(strength.get(str(name), np.inf)))[:_MOST_IN_PRODUCTS]
        single = [name for name in single if name in strongest]
    if not numbers and len(single) < 2:
        return [], 0
    names = list(dict.fromkeys(numbers + single))
    coarse = np.ones((len(names) + 1, len(cohort)), np.uint8)  # The last stays 1, and its products are the means.
    covariates = [_Covariate(name, columns[name].values, a >= len(numbers), coarse[a]) for a, name in enumerate(names)]
    crossed = [names.index(name) for name in single]
    by_step, by_pair = _sums(covariates, coarse, len(numbers), [*crossed, len(names)], share, cohort.bounds)
    chosen, count = _shapes(covariates[: len(numbers)], by_step) if numbers else ([], 0)
    chosen += _products([covariates[place] for place in crossed], by_pair, squares, cohort.bounds)
    chosen.sort(key=lambda suspect: -suspect.z)
    return chosen[:_MOST_SUSPECTS], count + len(single) * (len(single) - 1) // 2
