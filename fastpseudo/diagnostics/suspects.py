"""A rough search for imbalance beyond the means: in each covariate's square, its thresholds and its products."""

from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastpseudo_kernels.arrays import Floats, Ints
from fastpseudo_kernels.parallel import chunks, summed
from fastpseudo_kernels.products import grams
from fastpseudo_kernels.shapes import features, histogram

from ..inputs.messages import shown
from .evidence import Evidence
from .prognosis import Prognosis, parts_by_term

_BINS = 48
_CUTS = np.array([0.05, *np.arange(0.1, 0.95, 0.1), 0.95])
_SAMPLE = 2000
_SUSPECT = 2.5
"""The rough z-score of an imbalance that earns an exact look."""
_MOST_SUSPECTS = 3
_MOST_IN_PRODUCTS = 5
_FEWEST_FOR_A_SPLINE = 9
Columns = dict[Hashable, NDArray[Any]]


@dataclass(frozen=True)
class Suspect:
    """``what`` names it for the user, and ``term`` would allow for it in a formula."""

    z: float
    what: str
    term: str
    values: Callable[[], Floats]


def rough_z(means: Floats, variances: Floats) -> Floats:
    """For each feature, the largest z-score of an arm against the mean of the others. Arms are the first axis."""
    others = len(means) - 1
    gaps = means - (means.sum(axis=0) - means) / others
    noise = np.sqrt(np.maximum(variances + (variances.sum(axis=0) - variances) / others**2, 1e-300))
    return np.asarray((np.abs(gaps) / noise).max(axis=0))


def _written(name: Hashable) -> str:
    return str(name) if str(name).isidentifier() else f"`{name}`"


def _over_pieces(task: Callable[[slice, Ints], Floats], arms: Ints) -> Floats:
    """Sum over pieces of the rows. The task gets each, and where the ``arms`` start in it."""
    return summed(
        lambda rows: task(rows, np.minimum(np.maximum(arms, rows.start), rows.stop) - rows.start),
        chunks(0, int(arms[-1]), light=True),
    )


def _square(values: NDArray[Any], low: float, high: float, centre: float) -> Floats:
    out = values.astype(float)
    np.clip(out, low, high, out=out)
    out -= centre
    return np.square(out, out=out)


def _above(values: NDArray[Any], cut: float) -> Floats:
    return (values.astype(float, copy=False) > cut).view(np.uint8).astype(float)


def _shapes(arms: Ints, share: Floats, columns: Columns) -> tuple[list[Suspect], int]:
    """From each arm's histogram of each column, with the linear part taken out. The number compared is returned too."""
    some = np.array([values[:: max(len(share) // _SAMPLE, 1)] for values in columns.values()], float, ndmin=2)
    some.sort()
    if not some.size:
        return [], 0
    low, high = some[:, some.shape[1] // 200], some[:, -1 - some.shape[1] // 200]
    distinct = (some[:, 1:] != some[:, :-1]).sum(axis=1) + 1
    if not len(used := np.flatnonzero((distinct > 2) & (high > low))):
        return [], 0
    every = list(columns)
    names = [every[a] for a in used]
    ranges = list(zip([columns[name] for name in names], low[used].tolist(), high[used].tolist(), strict=True))

    def sums(rows: slice, groups: Ints) -> Floats:
        return np.array([histogram(own[rows], share[rows], groups, a, b, _BINS) for own, a, b in ranges])

    means, variances, cuts = features(_over_pieces(sums, arms), _CUTS)
    z = rough_z(means, variances)
    found = []
    for k in np.flatnonzero(z.max(axis=1) > _SUSPECT).tolist():
        name, a, best = names[k], used[k], int(z[k, 1:].argmax())
        term = f"C({_written(name)})" if distinct[a] < _FEWEST_FOR_A_SPLINE else f"cr({_written(name)}, df=6)"
        cut = low[a] + (cuts[k, best] + 0.5) * (high[a] - low[a]) / (_BINS - 1)
        square = partial(_square, columns[name], low[a], high[a], some[a].mean())
        where = f"the distribution of {shown(name)}, around {cut:.3g}"
        found.append(Suspect(z[k, 0], f"the spread of {shown(name)}", term, square))
        found.append(Suspect(z[k, 1 + best], where, term, partial(_above, columns[name], cut)))
    return found, len(names) + int(np.count_nonzero(cuts[:, 0] < _BINS - 1))


def _products(arms: Ints, share: Floats, squares: Floats, columns: Columns) -> Iterator[Suspect]:
    names, first = list(columns), [np.float64(values[0]) for values in columns.values()]

    def sums(rows: slice, groups: Ints) -> Floats:
        """The products about the first row's values, which is near enough for rounding."""
        values = np.empty((len(names) + 1, rows.stop - rows.start))
        values[0] = 1.0
        for own, column, centre in zip(values[1:], columns.values(), first, strict=True):
            np.subtract(column[rows], centre, out=own)
        return grams(values, share[rows], groups)

    def product(a: int, b: int) -> Floats:
        return (columns[names[a]] - (first[a] + means[a])) * (columns[names[b]] - (first[b] + means[b]))

    found = _over_pieces(sums, arms)
    means = (arms[1:] - arms[:-1]) / arms[-1] @ found[:, 0, 1:]
    centring = np.eye(len(names), len(names) + 1, 1)
    centring[:, 0] = -means
    moments = centring @ found @ centring.T
    variances = moments.sum(axis=0).diagonal() / len(moments)
    z = rough_z(moments, squares[:, None, None] * variances * variances[:, None])
    for a, b in combinations(range(len(names)), 2):
        if z[a, b] > _SUSPECT:
            what = f"the product of {shown(names[a])} and {shown(names[b])}"
            yield Suspect(z[a, b], what, f"{_written(names[a])}*{_written(names[b])}", partial(product, a, b))


def suspects(evidence: Evidence, found: Prognosis, share: Floats, squares: Floats) -> tuple[list[Suspect], int]:
    """The few that earn an exact look, and how many were compared.

    ``share`` adds up to 1 in each arm, and its square to ``squares``.
    """
    cohort, plan = evidence.cohort, evidence.plan
    columns = {name: cohort.variables[name] for name in plan.variables if name != plan.treatment}
    numbers = {name: column.values for name, column in columns.items() if not column.coded and not column.binary}
    chosen, count = _shapes(cohort.bounds, share, numbers)
    single = [name for name, column in columns.items() if len(column.levels) <= 2]
    if len(single) > _MOST_IN_PRODUCTS:
        slopes = found.scores[0].slopes.mean(axis=0)
        strength = parts_by_term(found.terms, slopes, slopes)
        strongest = sorted(single, key=lambda name: -abs(strength.get(str(name), np.inf)))[:_MOST_IN_PRODUCTS]
        single = [name for name in single if name in strongest]
    if len(single) > 1:
        chosen += _products(cohort.bounds, share, squares, {name: columns[name].values for name in single})
    chosen = sorted((suspect for suspect in chosen if suspect.z > _SUSPECT), key=lambda suspect: -suspect.z)
    return chosen[:_MOST_SUSPECTS], count + len(single) * (len(single) - 1) // 2
